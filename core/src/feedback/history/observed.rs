//! What one call of the planner and one run tell a statement's history.

use crate::feedback::RunCost;
use bytemuck::{Pod, Zeroable};

/// Whose estimates a plan rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Planner {
    Rowcast,
    Stock,
}

/// What the planner knows of a statement's tables without any evidence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct TableStamp {
    /// The pages that they have gained since `ANALYZE` or `VACUUM` counted them.
    pub new_pages: f32,
    /// A checksum of the rows that were counted then.
    pub counted_rows: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct StockPlan {
    pub cost: f32,
    pub tables: TableStamp,
}

impl StockPlan {
    /// Costs are compared by their ratios, and a plan that reads nothing costs nothing. So each gets one unit more.
    #[inline]
    pub fn new(cost: f64, tables: TableStamp) -> Self {
        Self { cost: 1.0 + cost as f32, tables }
    }
}

/// The outcome of planning one statement both ways.
#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    pub is_same: bool,
    /// The microseconds that Postgres's plan is expected to take beyond rowcast's, by rowcast's estimates.
    pub risk: f32,
    /// The microseconds that rowcast's planning took beyond Postgres's.
    pub overhead: f32,
    /// Set if both are custom plans: each planner's cost as the plan cache counts it.
    pub custom_costs: Option<[f32; 2]>,
}

/// The call of the planner that a run's plan has come from.
#[derive(Clone, Copy, Debug)]
pub struct Planning {
    /// The time of the planner whose plan runs.
    pub microseconds: f32,
    /// The part of that which rowcast's hooks took, and the time of the planner whose plan does not run.
    pub in_hooks: f32,
    pub discarded: f32,
    /// The statement has parameters, and the plan is for any values.
    pub is_generic: bool,
    /// The plan cache may keep it.
    pub may_be_reused: bool,
    pub stock: Option<StockPlan>,
    pub comparison: Option<Comparison>,
}

#[derive(Clone, Copy, Debug)]
pub struct FinishedRun {
    pub planner: Planner,
    /// The history's epoch when the plan was made.
    pub epoch: u8,
    /// `None` if the plan has run before.
    pub planning: Option<Planning>,
    /// Both planners gave this plan.
    pub is_shared_plan: bool,
    pub cost: RunCost,
    pub rows: f32,
    /// It was cancelled, or ended in an error.
    pub has_failed: bool,
    /// Feedback has gained from its rows, and would from those of further values.
    pub is_instructive: bool,
}

/// How the plan cache's choices under the two planners differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GenericChoice {
    /// It goes on with custom plans under both, or keeps the same generic plan.
    Same,
    OnlyStockIsGeneric,
    /// It keeps rowcast's generic plan, where Postgres has another one or custom plans.
    OtherPlan,
}

impl Planner {
    pub fn other(self) -> Self {
        if self == Self::Rowcast { Self::Stock } else { Self::Rowcast }
    }
}

impl GenericChoice {
    /// `is_kept` tells for each planner whether the cache would keep its generic plan.
    pub fn of(is_kept: [bool; 2], is_same_plan: bool) -> Self {
        match is_kept {
            [false, false] => Self::Same,
            [true, true] if is_same_plan => Self::Same,
            [false, true] => Self::OnlyStockIsGeneric,
            [true, _] => Self::OtherPlan,
        }
    }
}

impl FinishedRun {
    #[inline]
    pub(super) fn is_stock_plan(&self) -> bool {
        self.planner == Planner::Stock || self.is_shared_plan
    }

    /// Whether both planners have just given this plan, for these very values.
    #[inline]
    pub(super) fn has_confirmed_plan(&self) -> bool {
        self.is_shared_plan && self.planning.is_some()
    }

    pub(super) fn stock(&self) -> Option<StockPlan> {
        self.planning?.stock
    }

    pub(super) fn comparison(&self) -> Option<Comparison> {
        self.planning?.comparison
    }
}
