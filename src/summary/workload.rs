//! What this database's schema and statements ask of summaries, read once for a whole command.

use super::edges::Edges;
use super::usage::RecordedUses;
use crate::pg::Oid;
use once_cell::unsync::OnceCell;
use rowcast_core::summary::{Header, Usage};

#[derive(Default)]
pub struct Workload {
    pub edges: Edges,
    uses: OnceCell<RecordedUses>,
}

impl Workload {
    /// `stored` is the header of the summary that the table has now.
    pub(super) fn usage(&self, table: Oid, stored: Option<&Header>) -> Usage {
        self.uses.get_or_init(RecordedUses::read).of(table, stored)
    }
}
