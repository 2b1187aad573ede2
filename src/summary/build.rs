//! Builds one table's summary, or those of its parts that have aged.

use super::change::Aged;
use super::edges::Edge;
use super::keys::{KeyColumn, KeyedRows};
use super::pace::Pace;
use super::scope::{Scope, When};
use super::source::Source;
use super::store::Store;
use super::workload::Workload;
use super::{links, matches, models, sampling};
use crate::error::Error;
use crate::pg::ColumnNumber;
use crate::pg::access::{Snapshot, Table, TableKind, catalog};
use crate::pg::server::process;
use crate::pg::server::progress::{self, Phase};
use crate::settings;

use rowcast_core::summary::{Draft, Footprint, Header, Usage};

/// Fixed, so that the same data gives the same plans, and the same parts, which then need not be written again.
pub const SEED: u64 = 0x726f_7763_6173;

/// Planning reads a table of this size in a few tenths of a millisecond, once for each connection and change.
const MAX_PAGES_READ_IN_PLANNING: u32 = 8;
const MAX_VALUES_READ_IN_PLANNING: usize = 4096;

/// What the steps of one build share.
pub struct Build<'a> {
    pub table: &'a Table,
    pub source: Source<'a>,
    pub scope: &'a Scope,
    pub workload: &'a Workload,
    pub usage: Usage,
    /// The table's joins that may get a link.
    pub edges: Vec<Edge>,
    pub snapshot: Snapshot,
    pub pace: &'a Pace<'a>,
}

/// `None` if the table is excluded from sampling. It writes nothing, and may be abandoned by `pace`.
pub fn build(
    table: &Table,
    scope: &Scope,
    workload: &Workload,
    snapshot: Snapshot,
    pace: &Pace,
) -> Result<Option<Draft>, Error> {
    progress::enter(Phase::Sampling);
    let Some(source) = Source::open(table, |column| scope.includes(column))? else { return Ok(None) };
    let store = Store::open().ok_or(Error::StorageBusy)?;
    let stored = store.header(table).and_then(|(_, header)| header.ok());
    let edges = if table.is_temporary() { Vec::new() } else { workload.edges.from(table.oid()) };
    let usage = workload.usage(table.oid(), stored.as_ref());
    let build = Build { table, source, scope, workload, usage, edges, snapshot, pace };

    let read = |part| Some(store.read(table.oid(), part)?.1);
    let kept =
        stored.filter(|_| scope.aged < Aged::Sample).and_then(|it| Draft::load(table.oid().to_u32(), &it, &read));
    // Holding the storage's lock any longer would keep a DROP EXTENSION waiting for the whole build.
    drop(store);
    let (mut draft, keys, aged) = match kept.and_then(|draft| Some((build.stored_keys(&draft)?, draft))) {
        Some((keys, draft)) => (draft, keys, scope.aged),
        None => sampling::take_sample(&build).map(|(draft, keys)| (draft, keys, Aged::Sample))?,
    };
    build.add_models_and_links(&mut draft, &keys, aged)?;
    let is_read_in_planning = build.may_be_read_in_planning(&draft);
    let upkeep = draft.header.upkeep.get_or_insert_default();
    upkeep.usage = if aged < Aged::Models { build.usage.with_ranges_of(&upkeep.usage) } else { build.usage };
    upkeep.is_read_in_planning = is_read_in_planning;
    Ok(Some(draft))
}

impl Build<'_> {
    pub fn footprint(&self, header: &Header, sample_rows: usize) -> Footprint {
        let is_local = self.source.members.iter().all(|member| member.kind == TableKind::Heap);
        Footprint::new(is_local.then(|| u64::from(header.table_pages) * process::PAGE_BYTES), sample_rows)
    }

    pub fn wants_links(&self) -> bool {
        let has_large_partner = || self.edges.iter().any(|edge| !links::is_sampled_whole(edge.to));
        self.scope.models_and_links != When::Never && settings::ENABLE_JOINS.get() && has_large_partner()
    }

    /// Whether a link would start from this column.
    pub fn is_link_key(&self, column: ColumnNumber) -> bool {
        links::is_key_of(&self.edges, column)
    }

    fn add_models_and_links(&self, draft: &mut Draft, keys: &KeyedRows, aged: Aged) -> Result<(), Error> {
        let (when, started) = (self.scope.models_and_links, process::now());
        if when == When::Now && aged >= Aged::Models {
            progress::enter(Phase::Training);
            models::train(self, draft)?;
        }
        if when == When::Later && (self.wants_links() || models::are_wanted(self, draft)) {
            draft.header.edges_considered = vec![Header::UNFINISHED];
        } else if when == When::Now && self.wants_links() {
            progress::enter(Phase::Linking);
            links::update_links(self, draft, keys);
            // Where the pace has given up the whole build, and not just one link, it ends here.
            self.pace.step();
        } else {
            draft.rows.links.clear();
            // Otherwise the worker would take these joins for new, and build again in every round.
            let considered = self.edges.iter().filter(|_| when == When::Never || settings::ENABLE_JOINS.get());
            draft.header.edges_considered = considered.map(Edge::fingerprint).collect();
        }
        draft.header.upkeep.get_or_insert_default().linked_at = started;
        Ok(())
    }

    /// The keys of a stored sample. `None` if links cannot be made from them, and so need a new sample.
    fn stored_keys(&self, draft: &Draft) -> Option<KeyedRows> {
        let is_stored = |number| draft.rows.columns.iter().any(|column| column.0.number == number);
        let keys =
            self.source.columns.iter().filter(|it| self.is_link_key(it.column.number) && is_stored(it.column.number));
        let columns: Vec<KeyColumn> =
            keys.map(|source| KeyColumn::stored(&draft.rows, source)).collect::<Option<_>>()?;
        let is_hashed = |number| columns.iter().any(|key| key.is_hashed && key.source.column.number == number);
        let needs_values = |edge: &Edge| edge.key.iter().any(|part| is_hashed(part.0)) && !matches::may_scan(edge.to);
        (!self.edges.iter().any(needs_values)).then_some(KeyedRows {
            table: self.table.oid(),
            rows: draft.rows.count,
            columns,
        })
    }

    /// A partition's summary is stored anyway, since it tells which of its rows are newer than its parent's sample.
    fn may_be_read_in_planning(&self, draft: &Draft) -> bool {
        self.scope.may_omit_small_table
            && draft.header.table_pages <= MAX_PAGES_READ_IN_PLANNING
            && draft.rows.count as f64 >= draft.header.table_rows
            && draft.rows.count * draft.rows.columns.len() <= MAX_VALUES_READ_IN_PLANNING
            && draft.rows.links.is_empty()
            && !draft.header.is_unfinished()
            && self.table.kind() == TableKind::Heap
            && catalog::ancestors(self.table.oid()).is_empty()
    }
}
