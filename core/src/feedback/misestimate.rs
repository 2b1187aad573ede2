//! The estimates that were far off in statements that ran, each with the time of those runs.

use super::fingerprint::{Obstacle, mix};
use super::learn::{Count, Execution, Finding};
use super::memory::Memory;
use super::recall::Recalled;
use super::slots::Label;
use crate::Method;
use bytemuck::{Pod, Zeroable};
use rustc_hash::FxHashMap;
use std::f64::consts::LN_2;

/// An estimate is listed if it is off by this factor, on more than [`MIN_ROWS`], and its inputs do not explain that.
const MIN_FACTOR: f64 = 4.0;
const MIN_ROWS: f64 = 100.0;
const MAX_OBJECTS: usize = 7;
/// A statement's further misestimates mostly go with these, and would hide other statements'.
const MAX_OF_ONE_STATEMENT: usize = 3;

#[derive(Clone, Copy, Debug)]
pub struct Misestimate {
    pub role: u32,
    /// 0 if the server computes none.
    pub query_id: u64,
    pub kind: NodeKind,
    pub objects: Objects,
    /// These four are of the latest run in which it was far off.
    pub estimated_rows: f64,
    pub actual_rows: f64,
    pub is_lower_bound: bool,
    pub method: Method,
    /// These two are of all such runs.
    pub calls: u64,
    pub microseconds: u64,
    pub outcome: Outcome,
    /// Its counts are of rows that not every user of the role may see, or the statement was too large to check that.
    pub is_confidential: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeKind {
    Scan,
    Join,
    Groups,
    Result,
}

/// What has become of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Corrected,
    /// Only a lower bound is known, or the counts so far are too few.
    Learning,
    /// The same fingerprint has other rows from run to run.
    Varies,
    /// Each run has new constants, whose errors are unlike those before.
    NewConstants,
    /// It is Postgres's own, as rowcast only observes.
    Observed,
    Blocked(Obstacle),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    Table(u32),
    Function(u32),
}

/// A node of a plan that Postgres has made by itself.
pub struct CountedEstimate {
    pub kind: NodeKind,
    pub tables: Vec<u32>,
    pub estimated_rows: f64,
    pub count: Count,
}

/// The first few tables and functions that a node reads. Those of a join's smaller input come first.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Objects {
    oids: [u32; MAX_OBJECTS],
    /// It has a bit for each that is a function.
    functions: u16,
    /// The number of tables, including those that are left out.
    count: u16,
}

/// A misestimate as it is stored. Each enum is its position in one of the lists below.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Entry {
    query_id: u64,
    /// The number of its statement's hash.
    statement: u64,
    calls: u64,
    microseconds: u64,
    objects: Objects,
    estimated_rows: f64,
    actual_rows: f64,
    role: u32,
    /// The runs that missed since the last run in which it was right.
    misses: u32,
    /// The kind, the method and the outcome.
    codes: [u16; 3],
    is_lower_bound: u8,
    is_confidential: u8,
}

const KINDS: [NodeKind; 4] = [NodeKind::Scan, NodeKind::Join, NodeKind::Groups, NodeKind::Result];
const METHODS: [Method; 8] = {
    use Method::*;
    [Default, Uniform, Statistics, Sample, Model, Index, Feedback, Logic]
};
const OUTCOMES: [Outcome; 10] = [
    Outcome::Corrected,
    Outcome::Learning,
    Outcome::Varies,
    Outcome::NewConstants,
    Outcome::Observed,
    Outcome::Blocked(Obstacle::TooLarge),
    Outcome::Blocked(Obstacle::LeftAlone),
    Outcome::Blocked(Obstacle::Temporary),
    Outcome::Blocked(Obstacle::NoStatistics),
    Outcome::Blocked(Obstacle::Hidden),
];

fn code<T: PartialEq>(all: &[T], one: &T) -> u16 {
    all.iter().position(|other| other == one).expect("the lists are complete") as u16
}

impl Objects {
    pub fn add(&mut self, object: Object) {
        let (Object::Table(oid) | Object::Function(oid)) = object;
        if let Some(place) = self.oids.get_mut(usize::from(self.count)) {
            *place = oid;
            self.functions |= u16::from(object == Object::Function(oid)) << self.count;
        }
        self.count = self.count.saturating_add(1);
    }

    pub fn named(&self) -> impl Iterator<Item = Object> {
        let object = |(at, &oid): (usize, &u32)| {
            if self.functions >> at & 1 == 1 { Object::Function(oid) } else { Object::Table(oid) }
        };
        self.oids.iter().take(self.count.into()).enumerate().map(object)
    }

    pub fn left_out(&self) -> usize {
        usize::from(self.count).saturating_sub(MAX_OBJECTS)
    }
}

impl Memory<'_> {
    /// The database's misestimates, the one with the most time at stake first.
    pub fn misestimates(&self, database: u32) -> Vec<Misestimate> {
        let describe = |entry: Entry| {
            let [kind, method, outcome] = entry.codes.map(usize::from);
            Misestimate {
                role: entry.role,
                query_id: entry.query_id,
                kind: KINDS[kind],
                objects: entry.objects,
                estimated_rows: entry.estimated_rows,
                actual_rows: entry.actual_rows,
                is_lower_bound: entry.is_lower_bound == 1,
                method: METHODS[method],
                calls: entry.calls,
                microseconds: entry.microseconds,
                outcome: OUTCOMES[outcome],
                is_confidential: entry.is_confidential == 1,
            }
        };
        let mut entries = self.misestimates.entries(|label| label.database() == database);
        let factor = |it: &Entry| (it.estimated_rows.max(1.0) / it.actual_rows.max(1.0)).ln().abs();
        entries.sort_by(|a, b| b.microseconds.cmp(&a.microseconds).then(factor(b).total_cmp(&factor(a))));
        let mut listed = FxHashMap::<_, usize>::default();
        entries.retain(|entry| {
            let count = listed
                .entry((entry.role, if entry.query_id == 0 { entry.statement } else { entry.query_id }))
                .or_default();
            *count += 1;
            *count <= MAX_OF_ONE_STATEMENT
        });
        entries.into_iter().map(describe).collect()
    }

    /// Notes how far Postgres's own estimates were from the counts. The `nodes` of a plan come before those that they feed.
    pub fn note_stock_estimates(&self, execution: &Execution, nodes: &[CountedEstimate]) {
        let mut listed = Vec::<(&CountedEstimate, f64)>::new();
        for node @ &CountedEstimate { kind, ref tables, estimated_rows, count } in nodes {
            let error = count.error_of(estimated_rows);
            let is_below = |other: &CountedEstimate| other.tables.iter().all(|table| tables.contains(table));
            let inherited: f64 =
                listed.iter().filter(|it| is_below(it.0) && it.1 * error > 0.0).map(|it| it.1.abs()).sum();
            if error.abs() - inherited < MIN_FACTOR.ln() || count.rows.max(estimated_rows * count.loops) <= MIN_ROWS {
                continue;
            }
            listed.push((node, error - inherited.copysign(error)));
            let (mut objects, mut key) = (Objects::default(), mix(execution.statement.into(), execution.query_id));
            for &table in tables {
                objects.add(Object::Table(table));
                key = key.wrapping_add(mix(table.into(), kind as u64));
            }
            self.misestimates.update(execution.owner.key(key), |known| {
                let known = known.unwrap_or(Entry::zeroed());
                let entry = Entry {
                    objects,
                    estimated_rows,
                    codes: [code(&KINDS, &kind), code(&METHODS, &Method::Default), code(&OUTCOMES, &Outcome::Observed)],
                    // Nothing has checked which of the counted rows the role may know of.
                    is_confidential: 1,
                    ..known.with_count(execution, count)
                };
                Some((
                    entry,
                    Label { owner: execution.owner.word(), worth: entry.worth(execution), sources: Default::default() },
                ))
            });
        }
    }

    /// `next` is what a new plan would get in the place of this estimate.
    pub(super) fn note_estimate(&self, execution: &Execution, finding: &Finding, next: Option<Recalled>) {
        let Finding { probe, error, own_error, .. } = *finding;
        let is_miss = error.abs() >= MIN_FACTOR.ln() && own_error.abs() > LN_2 && finding.stake() > MIN_ROWS;
        let is_mended = probe.uses_feedback && error.abs() <= LN_2;
        if !is_miss && !is_mended {
            return;
        }
        let fingerprint = &probe.question.fingerprint;
        let of_fingerprint =
            if fingerprint.has_parameters { probe.question.shape_key() } else { fingerprint.key.exact };
        let varies = self.facts.get(execution.owner.key(of_fingerprint)).is_some_and(|fact| fact.shown.varies());
        let key = mix(fingerprint.key.shape, mix(execution.statement.into(), execution.query_id));
        self.misestimates.update(execution.owner.key(key), |known| {
            let entry = match is_miss {
                true => known.unwrap_or(Entry::zeroed()).with_miss(execution, finding, next, varies),
                false => known.filter(|entry| entry.misses > 0 && !varies)?.mended(),
            };
            Some((entry, execution.owner.label(fingerprint, entry.worth(execution))))
        });
    }
}

impl Entry {
    fn with_miss(
        self,
        execution: &Execution,
        &Finding { probe, count, .. }: &Finding,
        next: Option<Recalled>,
        varies: bool,
    ) -> Self {
        /// It takes up to three cases to learn a factor for other constants.
        const MAX_MISSES: u32 = 3;
        let outcome = match (probe.question.fingerprint.obstacle, next) {
            (Some(obstacle), _) => Outcome::Blocked(obstacle),
            _ if varies => Outcome::Varies,
            _ if self.misses >= MAX_MISSES && probe.question.fingerprint.has_parameters => Outcome::Varies,
            _ if self.misses >= MAX_MISSES && count.is_complete => Outcome::NewConstants,
            (_, Some(next)) if count.is_complete && count.error_of(next.rows.value).abs() <= LN_2 => Outcome::Corrected,
            _ => Outcome::Learning,
        };
        Self {
            objects: probe.objects,
            estimated_rows: probe.planned.value,
            codes: [code(&KINDS, &probe.kind), code(&METHODS, &probe.planned.method), code(&OUTCOMES, &outcome)],
            is_confidential: (probe.question.fingerprint.has_policy
                || matches!(outcome, Outcome::Blocked(Obstacle::Hidden | Obstacle::TooLarge)))
            .into(),
            ..self.with_count(execution, count)
        }
    }

    fn with_count(self, execution: &Execution, count: Count) -> Self {
        Self {
            query_id: execution.query_id,
            statement: execution.statement.into(),
            calls: self.calls + 1,
            microseconds: self.microseconds + execution.cost.microseconds,
            actual_rows: count.rows / count.loops,
            role: execution.owner.role,
            misses: self.misses.saturating_add(1),
            is_lower_bound: (!count.is_complete).into(),
            ..self
        }
    }

    /// Twice the time at stake is worth as much as being a day newer.
    fn worth(self, execution: &Execution) -> u64 {
        execution.minute + 24 * 60 * u64::from((self.microseconds + 1).ilog2())
    }

    fn mended(mut self) -> Self {
        self.codes[2] = code(&OUTCOMES, &Outcome::Corrected);
        Self { misses: 0, ..self }
    }
}
