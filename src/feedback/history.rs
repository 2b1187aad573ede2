//! This connection's access to the statements' histories, and the notes that travel from planning to the run.

use super::{minute, owner};
use crate::pg::server::shared_memory;
use crate::settings;
use rowcast_core::feedback::history::{Histories, Planner, Planning, StatementHistory, StockPlan, class_of};
use rowcast_core::feedback::{Memory, Owner};
use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

/// The statements that a connection remembers if the library is not preloaded. They take 160 kB.
const PRIVATE_STATEMENTS: usize = 1024;
/// A plan mostly starts right after it is made. Only the functions that its planning calls come in between.
const PENDING_PLANS: usize = 8;

/// What a plan says of its making. It fits in the one number of a mark.
#[derive(Clone, Copy)]
pub struct Provenance {
    pub planner: Planner,
    /// Both planners gave it.
    pub is_shared_plan: bool,
    /// Feedback would count its rows after a long run.
    pub is_countable: bool,
    pub epoch: u8,
    owner_tag: u8,
    /// Finds its [`Planning`].
    serial: u16,
}

thread_local! {
    static PENDING: [Cell<Option<(u16, Planning)>>; PENDING_PLANS] = const { [const { Cell::new(None) }; PENDING_PLANS] };
    static LAST_SERIAL: Cell<u16> = const { Cell::new(0) };
}

/// `None` if no statement may rest or be reverted.
#[inline]
pub fn of(statement: u32) -> Option<StatementHistory> {
    settings::keeps_history().then(|| histories().get(owner(), statement))
}

/// The history that decides for the values that Postgres gives this cost, with its number.
pub fn of_class(statement: u32, stock: &StockPlan) -> (u32, StatementHistory) {
    class_of(statement, stock.cost, |number| histories().get(owner(), number))
}

/// Returns the history as it is after the `change`.
#[inline]
pub fn update(owner: Owner, statement: u32, change: impl Fn(&mut StatementHistory)) -> StatementHistory {
    histories().update((owner, statement), minute, change)
}

#[inline]
fn histories() -> Histories<'static> {
    static PRIVATE: OnceLock<Vec<AtomicU64>> = OnceLock::new();
    let blank = || (0..Histories::words_for(PRIVATE_STATEMENTS)).map(|_| AtomicU64::new(0)).collect();
    shared_memory::FEEDBACK.words().map_or_else(|| Histories::new(PRIVATE.get_or_init(blank)), Memory::histories)
}

impl Provenance {
    const SERIAL_BITS: u32 = 13;

    /// Keeps `planning` for the plan's first run. A plan that is only explained teaches nothing.
    #[inline]
    pub fn new(planner: Planner, epoch: u8, planning: Planning, is_countable: bool) -> Self {
        let serial = (LAST_SERIAL.get() + 1) % (1 << Self::SERIAL_BITS);
        LAST_SERIAL.set(serial);
        PENDING.with(|pending| pending[usize::from(serial) % PENDING_PLANS].set(Some((serial, planning))));
        let is_shared_plan = planning.comparison.is_some_and(|comparison| comparison.is_same);
        Self { planner, is_shared_plan, is_countable, epoch, owner_tag: tag_of(owner()), serial }
    }

    /// Whether the plan has just been compared with the other planner's, and has not run since.
    pub fn awaits_compared_run(self) -> bool {
        let pending = PENDING.with(|pending| pending[usize::from(self.serial) % PENDING_PLANS].get());
        pending.is_some_and(|(serial, planning)| serial == self.serial && planning.comparison.is_some())
    }

    /// `None` if the plan has run before.
    #[inline]
    pub fn take_planning(self) -> Option<Planning> {
        PENDING.with(|pending| {
            let place = &pending[usize::from(self.serial) % PENDING_PLANS];
            place.get().filter(|&(serial, _)| serial == self.serial)?;
            place.take().map(|(_, planning)| planning)
        })
    }

    /// A connection that changes its role keeps its cached plans, which another role's history has steered.
    #[inline]
    pub fn is_of(self, owner: Owner) -> bool {
        self.owner_tag == tag_of(owner)
    }

    #[inline]
    pub fn to_number(self) -> u32 {
        let flags = [self.planner == Planner::Stock, self.is_shared_plan, self.is_countable];
        let rest = flags.into_iter().fold(self.serial, |bits, flag| bits << 1 | u16::from(flag));
        u32::from(rest) << 16 | u32::from(self.epoch) << 8 | u32::from(self.owner_tag)
    }

    #[inline]
    pub fn from_number(number: u32) -> Self {
        let flag = |bit: u32| number >> (16 + bit) & 1 == 1;
        Self {
            planner: if flag(2) { Planner::Stock } else { Planner::Rowcast },
            is_shared_plan: flag(1),
            is_countable: flag(0),
            epoch: (number >> 8) as u8,
            owner_tag: number as u8,
            serial: (number >> (32 - Self::SERIAL_BITS)) as u16,
        }
    }
}

fn tag_of(owner: Owner) -> u8 {
    (owner.role.wrapping_add(owner.caller << 1).wrapping_mul(0x9E37_79B9) >> 24) as u8
}
