//! Tells from a row's header whether a summary's build could have seen it. That needs no WAL, so it also works for
//! unlogged and temporary tables.

use serde::{Deserialize, Serialize};

/// The build's snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Horizon {
    /// The rows of this transaction and later ones are new, unless it is among `open`.
    pub first_unseen: u32,
    pub open: Vec<OpenTransaction>,
}

/// One that was running during the build. Only the build's own has commands that it saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenTransaction {
    pub id: u32,
    pub first_unseen_command: u32,
}

impl Horizon {
    /// Whether IDs can still be compared with it, where the next one to be given out is `next_transaction`.
    pub fn is_usable(&self, next_transaction: u32) -> bool {
        next_transaction.wrapping_sub(self.first_unseen) < 1 << 30
    }

    /// Whether the row that this command of `writer` wrote is new.
    pub fn is_new(&self, writer: u32, command: u32, next_transaction: u32) -> bool {
        /// Lower IDs stand for rows that are older than all transactions.
        const FIRST_NORMAL_ID: u32 = 3;
        /// The margin allows for transactions that have started since `next_transaction` was read.
        const MARGIN: u32 = 1 << 16;
        if let Some(open) = self.open.iter().find(|open| open.id == writer) {
            return command >= open.first_unseen_command;
        }
        // A frozen row keeps its ID, which may by now seem to lie in the future. So new IDs have an upper end too.
        let given_out = next_transaction.wrapping_sub(self.first_unseen).saturating_add(MARGIN);
        writer >= FIRST_NORMAL_ID && writer.wrapping_sub(self.first_unseen) < given_out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_compared_across_the_wraparound() {
        let horizon = Horizon { first_unseen: u32::MAX - 10, open: Vec::new() };
        let verdicts = [u32::MAX - 11, u32::MAX - 10, 2, 3, 99, 1 << 29].map(|writer| horizon.is_new(writer, 0, 100));
        assert_eq!(verdicts, [false, true, false, true, true, false]);
        assert!(horizon.is_usable(100) && !horizon.is_usable(u32::MAX - 11));
    }

    #[test]
    fn the_build_saw_its_own_earlier_commands_and_nothing_of_other_open_transactions() {
        let open = |id, first_unseen_command| OpenTransaction { id, first_unseen_command };
        let horizon = Horizon { first_unseen: 100, open: vec![open(90, 0), open(105, 7)] };
        let verdicts = [(89, 0), (90, 0), (105, 6), (105, 7)].map(|(id, command)| horizon.is_new(id, command, 110));
        assert_eq!(verdicts, [false, true, false, true]);
    }
}
