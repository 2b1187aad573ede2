//! The nodes of a finished plan, by what each does to the rows of its inputs.

use super::plan_tree::{Plan, inputs_of, is_partly_grouped};
use crate::pg::list::{items, members};
use crate::pg::planning::Stage;
use pgrx::pg_sys::{self, NodeTag};

#[derive(Clone, Copy)]
pub struct PlanStep<'a> {
    plan: &'a Plan,
    node: &'a pg_sys::Plan,
}

pub enum StepKind {
    /// `identity` is as `Rel::identity` gives it. A scan of a CTE reads the subplan at this position.
    Scan {
        identity: usize,
        subplan: Option<usize>,
    },
    /// A nested loop passes these parameters to its second input.
    Join {
        parameters: Vec<u32>,
    },
    Append,
    Gather,
    /// It does the first of these that its level has and no node below has done. If there is none, it makes the right side
    /// of a semi join distinct.
    Stage(&'static [Stage]),
    /// It returns the rows of its one input.
    Same,
    Other,
}

impl Plan {
    /// The top of each subplan, which is `None` if it is not used, and then that of the main plan.
    pub fn tops(&self) -> impl Iterator<Item = Option<PlanStep<'_>>> {
        // SAFETY: a finished plan.
        let tops = unsafe { items::<pg_sys::Plan>((*self.0).subplans).chain([(*self.0).planTree]) };
        tops.map(|top| unsafe { top.as_ref() }.map(|node| PlanStep { plan: self, node }))
    }
}

impl PlanStep<'_> {
    pub fn id(self) -> i32 {
        self.node.plan_node_id
    }

    /// The planned rows for each loop, and for each worker.
    pub fn planned_rows(self) -> f64 {
        self.node.plan_rows
    }

    /// Whether parallel workers divide its rows among them.
    pub fn is_shared_out(self) -> bool {
        self.node.parallel_aware
    }

    /// Whether its rows are groups that a node above will combine.
    pub fn is_partly_grouped(self) -> bool {
        // SAFETY: a node of a finished plan.
        unsafe { is_partly_grouped(self.node) }
    }

    /// The parameters that it gets from nodes above it.
    pub fn parameters(self) -> Vec<u32> {
        // SAFETY: null or a valid set.
        unsafe { members(self.node.extParam) }
    }

    pub fn inputs(self) -> Vec<Self> {
        // SAFETY: a node of a finished plan.
        unsafe { inputs_of(self.node) }.into_iter().map(|node| Self { node, ..self }).collect()
    }

    pub fn kind(self) -> StepKind {
        use NodeTag::*;
        let node = std::ptr::from_ref(self.node);
        // SAFETY: each cast follows the tag.
        unsafe {
            match self.node.type_ {
                T_NestLoop => {
                    let parameters = items::<pg_sys::NestLoopParam>((*node.cast::<pg_sys::NestLoop>()).nestParams);
                    StepKind::Join { parameters: parameters.map(|parameter| (*parameter).paramno as u32).collect() }
                }
                T_HashJoin | T_MergeJoin => StepKind::Join { parameters: Vec::new() },
                T_Append | T_MergeAppend | T_RecursiveUnion => StepKind::Append,
                T_Gather | T_GatherMerge => StepKind::Gather,
                T_Agg => StepKind::Stage(&[Stage::Groups, Stage::Distinct, Stage::SetOperation]),
                T_Group => StepKind::Stage(&[Stage::Groups]),
                T_Unique => StepKind::Stage(&[Stage::Distinct, Stage::SetOperation]),
                T_SetOp => StepKind::Stage(&[Stage::SetOperation]),
                T_WindowAgg => StepKind::Stage(&[Stage::Windows]),
                T_ProjectSet => StepKind::Stage(&[Stage::Expansion]),
                T_Limit => StepKind::Stage(&[Stage::Limit]),
                T_Sort | T_IncrementalSort | T_Hash | T_Material | T_Memoize | T_Result | T_LockRows => StepKind::Same,
                // A custom scan may be anything, and a foreign one may do more than scan if it has no relation of its own.
                T_CustomScan => StepKind::Other,
                tag => {
                    let subplan = (tag == T_CteScan).then(|| (*node.cast::<pg_sys::CteScan>()).ctePlanId as usize - 1);
                    let relation = self.plan.scanned_relation(self.node);
                    relation.map_or(StepKind::Other, |entry| StepKind::Scan { identity: entry.eref as usize, subplan })
                }
            }
        }
    }
}
