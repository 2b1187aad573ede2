//! Which sample, if any, may speak for a table, and how that table has changed since.

use super::access::{self, ColumnAccess};
use super::{Budget, SampledRows, Sources};
use crate::pg::nodes::Column;
use crate::pg::planning::{Clause, Rel};
use crate::pg::{ColumnNumber, Oid};
use crate::summary::{Change, DeltaSampler, Key, TableState, Writes, WrittenTable, cached, dynamic_sample};
use once_cell::unsync::OnceCell;
use rowcast_core::change::Survival;
use rowcast_core::model::{AskedRanges, RangeModel};
use rowcast_core::sample::Bitmap;
use std::rc::Rc;

pub struct Sample {
    pub rows: SampledRows,
    /// How the table's size has changed since the sample was taken.
    pub change: Change,
    writes: OnceCell<Writes>,
}

/// Samples of the rows that are newer than a table's stored sample, one for each region of its pages.
pub struct DeltaSample {
    /// Each stratum comes with the relative standard error of its population.
    pub strata: Vec<(SampledRows, f64)>,
    pub taken_by: DeltaSampler,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NoSample {
    /// A subquery, a function or the like.
    NotATable,
    /// Only partitioned tables have a sample of their whole family.
    InheritanceParent,
    Disabled,
    /// The statement reads so few rows that no estimate could pay for reading one.
    ShortStatement,
    /// The query scans so many partitions that their parent's sample speaks for them.
    OneOfManyPartitions,
    /// Privileges, row security or a security barrier hide some of the table.
    Hidden,
    /// It was taken from a foreign server through a user mapping that this role does not have.
    OtherUserMapping,
    StorageLocked,
    /// The table has statistics, but no summary.
    NotBuilt,
    /// Too many of the query's tables have been sampled at plan time already.
    OutOfBudget,
    /// The table is excluded, or the pages that were read hold no live row.
    NoRows,
    /// Newer statistics disagree with it.
    Contradicted,
}

impl Sample {
    /// The sample that may speak for the rows of `rel` that pass `clauses`. Under row security, it shows only the rows that
    /// pass the policy.
    pub(super) fn find(sources: &Sources, rel: Rel, clauses: &[Clause]) -> Result<Rc<Self>, NoSample> {
        let table = rel.table().ok_or(NoSample::NotATable)?;
        if rel.is_parent() && !rel.is_partitioned() {
            return Err(NoSample::InheritanceParent);
        }
        if !sources.settings.uses_samples {
            return Err(NoSample::Disabled);
        }
        let policy = sources.policy(rel);
        if !access::may_count(rel, clauses, policy.as_deref()) {
            return Err(NoSample::Hidden);
        }
        let Some(policy) = policy else { return Self::load(&sources.budget, rel, table).map(Rc::new) };
        sources.restricted_samples.get_or_make((rel.query, rel.id()), || {
            let mut sample = Self::load(&sources.budget, rel, table)?;
            sample.rows.raw = policy.restrict(&sample.rows.raw).ok_or(NoSample::Hidden)?;
            Ok(Rc::new(sample))
        })
    }

    /// Whether it was read at plan time.
    pub fn is_dynamic(&self) -> bool {
        self.rows.raw.summary.is_dynamic()
    }

    /// Whether it held all rows of the table.
    pub fn is_whole(&self) -> bool {
        self.rows.coverage() >= 1.0
    }

    /// Whether it consists of a few whole pages, whose rows are likely to be alike.
    pub fn is_clustered(&self) -> bool {
        self.is_dynamic() && !self.is_whole()
    }

    /// Whether it shows only the rows that pass a policy.
    pub fn is_restricted(&self) -> bool {
        self.rows.visible().is_some()
    }

    /// Whether the table is known to be as the sample shows it.
    pub fn is_untouched(&self) -> bool {
        matches!(self.writes(), Writes::None)
    }

    /// The time of the sample, in Postgres's microseconds.
    pub fn taken_at(&self) -> i64 {
        self.rows.raw.summary.header.built_at
    }

    /// Whether an ANALYZE that built no summary has seen this column since.
    pub fn predates_statistics(&self, column: Column) -> bool {
        self.rows.raw.summary.predates_statistics(column.number)
    }

    /// A model has learned from all rows, so there is none under row security.
    pub fn may_have_models(&self) -> bool {
        !self.is_restricted() && self.rows.raw.summary.may_have_models()
    }

    /// The model for a conjunction that had too few hits.
    pub fn range_model(&self, asked: AskedRanges) -> Option<Rc<RangeModel>> {
        self.may_have_models().then(|| self.rows.raw.summary.range_model(asked))?
    }

    /// The fraction of the table's pages that may hold changes. `None` if there are none, or they cannot be seen.
    pub fn suspect_fraction(&self) -> Option<f64> {
        self.written().map(WrittenTable::suspect_fraction)
    }

    /// Looks some of these sampled rows up where they lay. `None` if the table is unchanged, or its changes cannot be seen.
    pub fn survival(&self, budget: &Budget, hits: &Bitmap) -> Option<Survival> {
        let written = self.written()?;
        budget.survival.spend_buffers(|| written.survival(hits, budget.survival.left()))
    }

    /// Keeps a column's NDV for as long as the summary lasts, with whether an index gave it. `None` unless the role may read
    /// all rows.
    pub fn cached_distinct(
        &self,
        column: Column,
        may_dive: bool,
        count: impl FnOnce() -> Option<(f64, bool)>,
    ) -> Option<(f64, bool)> {
        if self.is_restricted() || !self.rows.access.allows(column) {
            return None;
        }
        let key = Key::Distinct { build: self.rows.id().0, column: column.number, may_dive };
        cached(key, || Some((count()?, 0))).map(|found| *found)
    }

    pub(super) fn delta(&self, budget: &Budget, columns: &[ColumnNumber]) -> Option<DeltaSample> {
        let new_rows = self.written()?.new_rows(columns, || budget.plan_time_samples.take_one())?;
        let stratum = |(rows, error): &(_, f64)| {
            Some((
                SampledRows { raw: self.rows.raw.restrict_alike(rows)?, access: Rc::clone(&self.rows.access) },
                *error,
            ))
        };
        Some(DeltaSample {
            strata: new_rows.strata.iter().map(stratum).collect::<Option<_>>()?,
            taken_by: new_rows.sampler,
        })
    }

    /// The stored sample if it is current enough, and otherwise one that is taken now, unless the statistics will do.
    fn load(budget: &Budget, rel: Rel, table: Oid) -> Result<Self, NoSample> {
        let sample = |raw, change| Self {
            rows: SampledRows { raw, access: ColumnAccess::new(rel) },
            change,
            writes: OnceCell::new(),
        };
        let state = TableState::of(table).ok_or(NoSample::StorageLocked)?;
        let mut is_small = false;
        if let Some(summary) = &state.summary {
            if !summary.may_serve(rel.acting_role()) {
                return Err(NoSample::OtherUserMapping);
            }
            let change = Change::since_summary(summary, rel.size());
            let is_current = summary.own_rows().count() > 0 && !change.is_drastic();
            if is_current && !summary.header.is_read_in_planning() {
                return Ok(sample(summary.own_rows(), change));
            }
            is_small = is_current;
        } else {
            let has_current_statistics =
                |size| state.has_statistics && !Change::since_statistics(table, size).is_some_and(Change::is_drastic);
            if rel.size().is_none_or(has_current_statistics) {
                return Err(NoSample::NotBuilt);
            }
        }
        // Reading a small table stands in for loading its summary, which costs no budget either.
        if !is_small && !budget.plan_time_samples.take_one() {
            return Err(NoSample::OutOfBudget);
        }
        let columns: Vec<_> = rel.used_columns().iter().map(|column| column.number).collect();
        let summary =
            dynamic_sample(table, &columns).filter(|summary| summary.own_rows().count() > 0).ok_or(NoSample::NoRows)?;
        Ok(sample(summary.own_rows(), Change::since_summary(&summary, None)))
    }

    fn writes(&self) -> &Writes {
        self.writes.get_or_init(|| Writes::since(&self.rows.raw.summary))
    }

    fn written(&self) -> Option<&WrittenTable> {
        if let Writes::Possible(written) = self.writes() { Some(written) } else { None }
    }
}
