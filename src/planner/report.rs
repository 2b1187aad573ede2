//! Matches the nodes of a finished plan with the estimates that were made on the way to it.

use super::reasoning::{Account, Method, Notes, Step, counted, listed};
use super::run::{Level, Purpose, Run};
use crate::pg::planning::{Query, Rel, RelSet};
use crate::pg::server::plan_tree::PlanNode;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// The final size of each scan and join of a query level.
#[derive(Default)]
pub struct Records {
    of_rels: RefCell<FxHashMap<RelSet, Record>>,
    /// The level's place among those with records, from 1, which does not depend on the estimates.
    number: Cell<usize>,
}

#[derive(Clone)]
struct Record {
    rows: f64,
    /// For each set of outer relations that can drive it.
    rows_per_loop: Vec<(RelSet, f64)>,
}

pub struct Recording(Rc<Run>);

pub struct Line {
    pub relation: String,
    pub stock_rows: Option<f64>,
    pub rows: f64,
    pub method: Method,
    pub is_accurate: bool,
    pub steps: Vec<Step>,
}

/// `plan` calls the planner once. The recording is valid as long as the memory in which it planned.
pub fn recording<R>(purpose: Purpose, plan: impl FnOnce() -> R) -> (R, Recording) {
    let run = Run::new(purpose);
    (run.serve(plan), Recording(run))
}

pub fn record(level: &Level, rel: Rel) {
    if level.records.number.get() == 0 {
        level
            .records
            .number
            .set(1 + level.run().levels.borrow().iter().filter(|level| level.records.number.get() > 0).count());
    }
    let rows_per_loop = rel.parameterizations().into_iter().map(|each| (each.outer_rels(), each.rows())).collect();
    level.records.of_rels.borrow_mut().insert(rel.members(), Record { rows: rel.rows(), rows_per_loop });
}

impl Recording {
    pub fn describe(&self, node: &PlanNode, stock: &Self) -> Line {
        let levels = self.levels();
        let Some((position, members, record)) = self.locate(&levels, node) else {
            let steps = Notes::new(true);
            steps.say("stock", || "rowcast has no estimate of its own for this node.".into());
            let relation = listed(node.relations.iter().map(|relation| relation.1.clone()));
            return Line {
                relation,
                stock_rows: None,
                rows: node.planned_rows,
                method: Method::Default,
                is_accurate: false,
                steps: steps.steps(),
            };
        };
        let level = &levels[position];
        let account = match members[..] {
            [only] => level.sizes.of(only).map(|size| size.account),
            _ => level.joins().and_then(|joins| joins.account(&members)),
        };
        let account = account.unwrap_or_else(|| {
            let notes = Notes::new(true);
            notes.say("stock", || "This is Postgres's own estimate, as rowcast is off or does not handle it.".into());
            Account { method: Method::Default, is_accurate: false, notes }
        });

        let stock_record =
            stock.levels().get(position).and_then(|level| level.records.of_rels.borrow().get(&members).cloned());
        let (mut rows, mut stock_rows) = (record.rows, stock_record.as_ref().map(|record| record.rows));
        if node.is_parameterized {
            let outer = record.rows_per_loop.iter().find(|each| each.1 == node.planned_rows).map(|each| &each.0);
            let of_stock =
                stock_record.iter().flat_map(|record| &record.rows_per_loop).find(|each| Some(&each.0) == outer);
            (rows, stock_rows) = (
                node.planned_rows,
                of_stock.map(|each| each.1).or(stock_rows.filter(|_| record.rows == node.planned_rows)),
            );
            let text = || {
                format!(
                    "It runs once for each outer row of a nested loop, and returns {} each time.",
                    counted(rows, "row")
                )
            };
            account.notes.say("loop", text);
        }
        let names: Vec<String> = members.iter().filter_map(|&id| Some(level.query.rel(id)?.name())).collect();
        Line {
            relation: names.join(" JOIN "),
            stock_rows,
            rows,
            method: account.method,
            is_accurate: account.is_accurate,
            steps: account.notes.steps(),
        }
    }

    fn levels(&self) -> Vec<Rc<Level>> {
        let mut levels: Vec<_> =
            self.0.levels.borrow().iter().filter(|level| level.records.number.get() > 0).cloned().collect();
        levels.sort_by_key(|level| level.records.number.get());
        levels
    }

    /// The level, and the relations in it, that the node stands for. The plan may have dropped the scans of
    /// subqueries, so a node's relations can lie in levels below.
    fn locate(&self, levels: &[Rc<Level>], node: &PlanNode) -> Option<(usize, RelSet, Record)> {
        let all_rels = || levels.iter().flat_map(|level| level.query.all_rels());
        let reader_of = |query: Query| {
            let mut queries = std::iter::successors(Some(query), |query| query.parent());
            queries.find_map(|query| {
                all_rels().find(|rel| rel.subquery() == Some(query) && Some(rel.query) == query.parent())
            })
        };
        let chain = |identity: usize| {
            std::iter::successors(all_rels().find(|rel| rel.identity() == identity), |rel| reader_of(rel.query))
        };
        let chains: Vec<Vec<Rel>> = node.relations.iter().map(|relation| chain(relation.0).collect()).collect();
        chains.first()?.iter().find_map(|first| {
            let rels: Vec<Rel> = chains
                .iter()
                .map(|chain| chain.iter().copied().find(|rel| rel.query == first.query))
                .collect::<Option<_>>()?;
            let position = levels.iter().position(|level| level.query == first.query)?;
            let as_they_are = rels.iter().map(|rel| rel.id()).collect();
            let as_parents = rels.iter().flat_map(|rel| rel.parent_members().unwrap_or(vec![rel.id()])).collect();
            [as_they_are, as_parents].into_iter().find_map(|mut members: RelSet| {
                members.sort_unstable();
                members.dedup();
                let record = levels[position].records.of_rels.borrow().get(&members).cloned()?;
                (node.is_join == (members.len() > 1)).then_some((position, members, record))
            })
        })
    }
}
