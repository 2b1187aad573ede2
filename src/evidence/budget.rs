//! What one call of the planner may spend on evidence.
//!
//! All kinds of work draw on one balance, in the planner's cost units, which each query level fills by its stakes. Each kind also
//! has a ceiling, which holds however high those are. The core's `stakes` and `effort` have the figures and their reasons.

use crate::pg::nodes::Expr;
use crate::pg::planning::Rel;
use crate::pg::server::process;
use rowcast_core::effort::limits;
use rowcast_core::stakes::{self, Stakes, prices};
use std::cell::Cell;
use std::rc::Rc;

/// A costly expression is run only if the budget covers so many calls. Fewer would say less than its statistics do.
const MIN_COSTLY_CALLS: f64 = 128.0;

/// It counts work, not time, so that the machine's load changes no estimate.
pub struct Budget {
    account: Rc<Account>,
    /// Buffers for counting key ranges.
    pub(super) dives: Allowance,
    /// Buffers for the first rows of ordered scans and of subqueries.
    pub(super) endpoints: Allowance,
    /// Buffers for checking whether sampled rows have changed. They lie on pages that were written to, and so are mostly cached.
    pub(super) survival: Allowance,
    /// Buffers for heap rows that are drawn from an index, or looked up by a join key.
    pub(super) heap_rows: Allowance,
    pub(super) plan_time_samples: Allowance,
    pub expression_calls: Allowance,
    /// Estimates of other sets of clauses than a relation's own filters.
    pub extra_scans: Allowance,
    /// Sampled rows that are joined with other samples.
    pub joined_rows: Allowance,
    /// Stars have rows of their own, since their largest sets come last and must not find the allowance spent.
    pub star_rows: Allowance,
}

/// How the budget stands, in the planner's cost units.
#[derive(Clone, Copy, Default)]
pub struct Balance {
    /// Infinite if evidence is gathered whatever the stakes.
    pub granted: f64,
    pub spent: f64,
    pub stakes: f64,
    /// Some level is sure to be stopped early by a LIMIT.
    pub stops_early: bool,
    /// Some evidence was left out or cut short, since too little was left.
    pub has_run_out: bool,
}

#[derive(Default)]
struct Account {
    balance: Cell<Balance>,
    base_grants: Cell<usize>,
    /// What is left of the base grants. Only heap rows draw on it, so that a vague estimate always gets a few dozen of them.
    reserve: Cell<f64>,
    /// The joins that may still look up a few rows when nothing is left. Without any, a join can be a hundred times off.
    free_lookups: Cell<usize>,
    /// The stakes and the relations of the levels that stop early, beyond what has been granted for.
    withheld: Cell<(f64, usize)>,
}

/// What is left of one kind of work.
pub struct Allowance {
    ceiling: Cell<isize>,
    price: f64,
    priority: Priority,
    account: Rc<Account>,
}

/// Cheap evidence comes before costly evidence, even where the planner asks for it later.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Priority {
    /// It is cheap, and the stakes or the plan's safety rest on it. It is paid for, but only its ceiling stops it.
    Essential,
    /// Its own rules keep it to a small part of a whole run. So the budget stops it only where a LIMIT cuts the run short.
    Cheap,
    Costly,
}

impl Budget {
    /// Without `follows_stakes`, only the ceilings hold.
    pub fn new(follows_stakes: bool) -> Self {
        let account = Rc::<Account>::default();
        account.change(|balance| balance.granted = if follows_stakes { 0.0 } else { f64::INFINITY });
        let allowance = |ceiling: usize, price, priority| Allowance {
            ceiling: Cell::new(ceiling as isize),
            price,
            priority,
            account: Rc::clone(&account),
        };
        Self {
            dives: allowance(limits::DIVE_BUFFERS, prices::BUFFER, Priority::Essential),
            endpoints: allowance(limits::ENDPOINT_BUFFERS, prices::BUFFER, Priority::Essential),
            survival: allowance(limits::SURVIVAL_BUFFERS, prices::BUFFER, Priority::Essential),
            heap_rows: allowance(limits::HEAP_ROW_BUFFERS, prices::BUFFER, Priority::Costly),
            plan_time_samples: allowance(limits::PLAN_TIME_SAMPLES, prices::PLAN_TIME_SAMPLE, Priority::Essential),
            expression_calls: allowance(limits::EXPRESSION_CALLS, prices::CALL, Priority::Cheap),
            extra_scans: allowance(limits::EXTRA_SCANS, prices::EXTRA_SCAN, Priority::Essential),
            joined_rows: allowance(limits::JOINED_ROWS, prices::JOINED_ROW, Priority::Cheap),
            star_rows: allowance(2 * limits::JOINED_ROWS, prices::JOINED_ROW, Priority::Cheap),
            account,
        }
    }

    pub fn follows_stakes(&self) -> bool {
        self.balance().granted.is_finite()
    }

    pub fn balance(&self) -> Balance {
        self.account.balance.get()
    }

    /// Whether more has been spent than was granted. The caller then leaves some evidence out.
    pub fn is_overdrawn(&self) -> bool {
        !self.account.suffices(self.balance().spent < self.balance().granted)
    }

    /// Whether it is so far overdrawn that samples are joined only in pairs.
    pub fn is_exhausted(&self) -> bool {
        self.balance().spent > self.balance().granted + stakes::MAX_OVERDRAFT
    }

    /// So many sampled `rows`, or a part of them once it is overdrawn.
    pub fn thinned(&self, rows: usize) -> usize {
        const FACTOR: usize = 8;
        if self.is_overdrawn() { rows / FACTOR } else { rows }
    }

    /// Adds the part for a query level with these stakes and so many `relations`.
    pub fn grant(&self, stakes: Stakes, relations: usize) {
        let Some(early_cost) = stakes.early_cost else { return self.account.add(stakes.cost, relations) };
        self.account.add(early_cost, 0);
        self.account.withheld.update(|(cost, count)| (cost + stakes.cost - early_cost, count + relations));
        self.account.change(|balance| balance.stops_early = true);
    }

    /// Call when evidence shows that the run may read these `rows` too, which the level's stakes have left out.
    pub fn raise_stakes(&self, rows: f64) {
        self.account.add(Stakes::of_rows(rows).cost, 0);
    }

    /// Grants so many `buffers` of heap rows, and nothing else.
    pub fn reserve_heap_rows(&self, buffers: usize) {
        let cost = prices::BUFFER * buffers as f64;
        self.account.reserve.update(|reserve| reserve + cost);
        self.account.change(|balance| balance.granted += cost);
    }

    /// Whether so many `buffers` may be spent on looking up the rows of a join.
    pub(super) fn covers_lookups(&self, buffers: usize) -> bool {
        self.heap_rows.covers(buffers)
            || self.heap_rows.ceiling.get() >= buffers as isize && self.account.free_lookups.get() > 0
    }

    /// Call when a join has looked up rows.
    pub(super) fn note_lookups(&self) {
        self.account.free_lookups.update(|joins| joins.saturating_sub(1));
    }

    /// Call once it is in doubt whether a LIMIT finds its rows soon.
    pub fn release_withheld(&self) {
        let (cost, relations) = self.account.withheld.take();
        self.account.add(cost, relations);
        self.account.change(|balance| balance.stops_early = false);
    }

    /// Whether this filter of `rel` may be run on some rows. A costly one needs a budget for that where an index or a LIMIT lets
    /// the statement itself run it on next to none.
    pub(super) fn can_run(&self, rel: Rel, filter: Expr) -> bool {
        let Balance { granted, stops_early, .. } = self.balance();
        let weight = if granted.is_finite() { rel.weight_of(filter) } else { 1 };
        weight == 1
            || !stops_early && !rel.may_index(filter)
            || self.account.suffices(granted >= MIN_COSTLY_CALLS * prices::CALL * weight as f64)
    }
}

impl Account {
    fn add(&self, stakes: f64, relations: usize) {
        let bases = relations.min(stakes::MAX_BASE_GRANTS - self.base_grants.get());
        self.base_grants.update(|grants| grants + bases);
        self.free_lookups.update(|joins| joins + bases.saturating_sub(1));
        self.reserve.update(|reserve| reserve + stakes::BASE_GRANT * bases as f64);
        self.change(|balance| {
            balance.granted += stakes::FRACTION * stakes + stakes::BASE_GRANT * bases as f64;
            balance.stakes += stakes;
        });
    }

    fn change(&self, change: impl FnOnce(&mut Balance)) {
        let mut balance = self.balance.get();
        change(&mut balance);
        self.balance.set(balance);
    }

    /// Returns `is_enough`, and notes it for the reasoning.
    fn suffices(&self, is_enough: bool) -> bool {
        self.change(|balance| balance.has_run_out |= !is_enough);
        is_enough
    }
}

impl Allowance {
    /// One that stands apart from any budget.
    pub(super) fn new(ceiling: usize) -> Self {
        Self { ceiling: Cell::new(ceiling as isize), price: 0.0, priority: Priority::Essential, account: Rc::default() }
    }

    pub fn is_spent(&self) -> bool {
        !self.covers(1)
    }

    /// Whether this much is left.
    pub fn covers(&self, work: usize) -> bool {
        self.ceiling.get() >= work as isize && self.account.suffices(self.affordable() >= work)
    }

    pub fn left(&self) -> usize {
        self.affordable().min(self.ceiling.get().max(0) as usize)
    }

    pub fn spend(&self, work: usize) {
        self.ceiling.update(|left| left - work as isize);
        self.pay_for(work);
    }

    /// Pays for work that has a limit of its own, and so does not count toward the ceiling.
    pub fn pay_for(&self, work: usize) {
        self.pay(self.price * work as f64);
    }

    fn pay(&self, cost: f64) {
        self.account.change(|balance| balance.spent += cost);
        if self.priority == Priority::Costly {
            self.account.reserve.update(|reserve| (reserve - cost).max(0.0));
        }
    }

    /// Spends the buffers that `work` uses. A page from disk costs what the planner says, unless the run would read it anyway.
    pub(super) fn spend_buffers<R>(&self, work: impl FnOnce() -> R) -> R {
        let (used, read) = (process::buffers_used(), process::buffers_read());
        let result = work();
        self.spend(process::buffers_used() - used);
        if self.priority == Priority::Costly && self.account.balance.get().stops_early {
            self.pay((process::buffers_read() - read) as f64 * process::random_page_cost());
        }
        result
    }

    /// Spends one unit, if there is one.
    pub fn take_one(&self) -> bool {
        let has_one = !self.is_spent();
        self.spend(usize::from(has_one));
        has_one
    }

    pub fn raise_ceiling(&self, work: usize) {
        self.ceiling.update(|left| left + work as isize);
    }

    fn affordable(&self) -> usize {
        let Balance { granted, spent, stops_early, .. } = self.account.balance.get();
        match self.priority {
            Priority::Essential => usize::MAX,
            Priority::Cheap if !stops_early => usize::MAX,
            Priority::Cheap => ((2.0 * granted.max(stakes::BASE_GRANT) - spent) / self.price) as usize,
            Priority::Costly => ((granted - spent).max(self.account.reserve.get()) / self.price) as usize,
        }
    }
}
