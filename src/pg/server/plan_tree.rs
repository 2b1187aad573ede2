//! The scans, joins and groupings of a finished plan.

use super::execution::states_below;
use crate::pg::Oid;
use crate::pg::list::{items, members};
use crate::pg::nodes::text;
use pgrx::pg_sys::{self, NodeTag, PlanState};
use rustc_hash::FxHashMap;
use serde::Serialize;

pub struct Plan(pub(in crate::pg) *mut pg_sys::PlannedStmt);

pub struct PlanNode {
    pub id: i32,
    pub kind: PlanNodeKind,
    /// The relations that it scans or joins.
    pub relations: Vec<PlanRelation>,
    /// The planned rows for each loop, and for each worker.
    pub planned_rows: f64,
    /// It runs once for each row of a nested loop's outer side, with values from that row.
    pub is_parameterized: bool,
    /// The counted rows for each loop, and for all workers together. `None` if it did not run.
    pub actual_rows: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum PlanNodeKind {
    Scan,
    Join,
    /// It finishes a GROUP BY or a DISTINCT, or removes repeats for a semi join or a set operation.
    Group,
}

#[derive(Clone)]
pub struct PlanRelation {
    /// The relation's identity, as `Rel::identity` gives it.
    pub identity: usize,
    pub alias: String,
    /// `None` for a subquery, a function or the like.
    pub table: Option<Oid>,
}

/// The rows and loops of each node that ran.
#[derive(Default)]
pub struct Counts(FxHashMap<i32, (f64, f64)>);

impl Counts {
    /// # Safety
    /// `top` has run with instrumentation, and has not ended.
    pub(super) unsafe fn collect(top: *mut PlanState) -> Self {
        let (mut counts, mut pending) = (Self::default(), vec![top]);
        while let Some(state) = pending.pop() {
            unsafe {
                if let Some(instrument) = (*state).instrument.as_mut() {
                    pg_sys::InstrEndLoop(instrument);
                    counts.0.insert((*(*state).plan).plan_node_id, (instrument.ntuples, instrument.nloops));
                }
                pending.extend(states_below(state));
            }
        }
        counts
    }

    /// How often the node with this ID has run.
    pub fn loops(&self, node: i32) -> f64 {
        self.0.get(&node).map_or(0.0, |counts| counts.1)
    }

    fn of(&self, node: &pg_sys::Plan) -> Option<(f64, f64)> {
        self.0.get(&node.plan_node_id).copied().filter(|counts| counts.1 > 0.0)
    }
}

/// What a node's ancestors say about it.
#[derive(Clone, Default)]
struct Surroundings {
    loop_parameters: Vec<u32>,
    /// The loops of the Gather above, if the node makes only a fraction of its rows in each worker.
    gather_loops: Option<f64>,
    enclosing_gather_loops: Option<f64>,
    grouping_above: GroupingAbove,
}

/// Whether a node's rows go on to a grouping through nothing but sorts, Gathers and Appends.
#[derive(Clone, Copy, Default, PartialEq)]
enum GroupingAbove {
    #[default]
    None,
    Direct,
    /// That grouping combines the rows of several workers or partitions, so a grouping here is only a partial one.
    Combining,
}

impl Plan {
    /// # Safety
    /// `plan` is finished, and outlives the result.
    pub unsafe fn from_raw(plan: *mut pg_sys::PlannedStmt) -> Self {
        Self(plan)
    }

    /// Inputs come before the joins that they feed, and subplans before the main plan.
    pub fn nodes(&self, counts: &Counts) -> Vec<PlanNode> {
        let mut nodes = Vec::new();
        // SAFETY: a finished plan. Subplans that it does not use are null.
        unsafe {
            for top in
                items::<pg_sys::Plan>((*self.0).subplans).chain([(*self.0).planTree]).filter_map(|top| top.as_ref())
            {
                self.visit(top, &Surroundings::default(), counts, &mut nodes);
            }
        }
        nodes
    }

    /// Returns the relations whose rows make up the node's.
    unsafe fn visit(
        &self,
        node: &pg_sys::Plan,
        around: &Surroundings,
        counts: &Counts,
        nodes: &mut Vec<PlanNode>,
    ) -> Vec<PlanRelation> {
        use NodeTag::*;
        unsafe {
            pg_sys::check_stack_depth();
            let pointer = std::ptr::from_ref(node);
            let is_join = matches!(node.type_, T_NestLoop | T_HashJoin | T_MergeJoin);
            let groups = match node.type_ {
                T_Agg => (*pointer.cast::<pg_sys::Agg>()).aggstrategy != pg_sys::AggStrategy::AGG_PLAIN,
                tag => matches!(tag, T_Group | T_Unique),
            };
            let grouping_above = match node.type_ {
                _ if groups && around.grouping_above != GroupingAbove::Combining => GroupingAbove::Direct,
                T_Gather | T_GatherMerge | T_Append | T_MergeAppend if around.grouping_above != GroupingAbove::None => {
                    GroupingAbove::Combining
                }
                T_Sort | T_IncrementalSort | T_Result => around.grouping_above,
                _ => GroupingAbove::None,
            };
            let mut relations = Vec::new();
            for child in inputs_of(node) {
                let mut inner = Surroundings { grouping_above, ..around.clone() };
                if matches!(node.type_, T_Gather | T_GatherMerge) {
                    inner.enclosing_gather_loops = counts.of(node).map(|counts| counts.1);
                    inner.gather_loops = inner.enclosing_gather_loops;
                }
                if is_join && std::ptr::eq(child, node.righttree) {
                    inner.gather_loops = around.enclosing_gather_loops.filter(|_| child.parallel_aware);
                    if node.type_ == T_NestLoop {
                        let parameters =
                            items::<pg_sys::NestLoopParam>((*pointer.cast::<pg_sys::NestLoop>()).nestParams);
                        inner.loop_parameters.extend(parameters.map(|parameter| (*parameter).paramno as u32));
                    }
                }
                relations.extend(self.visit(child, &inner, counts, nodes));
            }

            let scanned: Vec<_> = match node.type_ {
                T_ForeignScan => {
                    let positions = members((*pointer.cast::<pg_sys::ForeignScan>()).fs_relids);
                    positions.into_iter().filter_map(|position| self.entry(position)).collect()
                }
                _ => self.scanned_relation(node).into_iter().collect(),
            };
            let describe = |entry: &pg_sys::RangeTblEntry| PlanRelation {
                identity: entry.eref as usize,
                alias: text::from_c((*entry.eref).aliasname),
                table: (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(entry.relid),
            };
            let scanned: Vec<_> = scanned.into_iter().map(describe).collect();
            let is_scan = !scanned.is_empty();
            if is_scan {
                relations = scanned;
            }
            let is_grouping = groups && around.grouping_above != GroupingAbove::Combining;
            let kind = match () {
                () if !is_scan && is_partly_grouped(node) => None,
                () if is_join || is_scan && relations.len() > 1 => Some(PlanNodeKind::Join),
                () if is_scan => Some(PlanNodeKind::Scan),
                () => is_grouping.then_some(PlanNodeKind::Group),
            };
            if let Some(kind) = kind {
                let is_parameterized =
                    members(node.extParam).iter().any(|parameter| around.loop_parameters.contains(parameter));
                nodes.push(PlanNode {
                    id: node.plan_node_id,
                    kind,
                    relations: relations.clone(),
                    planned_rows: node.plan_rows,
                    is_parameterized,
                    actual_rows: counts.of(node).map(|(rows, loops)| rows / around.gather_loops.unwrap_or(loops)),
                });
            }
            relations
        }
    }

    /// `None` unless the node scans one relation.
    pub(super) unsafe fn scanned_relation(&self, node: &pg_sys::Plan) -> Option<&pg_sys::RangeTblEntry> {
        use NodeTag::*;
        let is_scan = matches!(
            node.type_,
            T_SeqScan
                | T_SampleScan
                | T_IndexScan
                | T_IndexOnlyScan
                | T_BitmapHeapScan
                | T_TidScan
                | T_TidRangeScan
                | T_SubqueryScan
                | T_FunctionScan
                | T_ValuesScan
                | T_TableFuncScan
                | T_CteScan
                | T_NamedTuplestoreScan
                | T_WorkTableScan
                | T_ForeignScan
                | T_CustomScan
        );
        is_scan.then(|| unsafe { self.entry((*std::ptr::from_ref(node).cast::<pg_sys::Scan>()).scanrelid) })?
    }

    unsafe fn entry(&self, position: u32) -> Option<&pg_sys::RangeTblEntry> {
        let entry =
            unsafe { &*items::<pg_sys::RangeTblEntry>((*self.0).rtable).nth((position as usize).checked_sub(1)?)? };
        (entry.rtekind != pg_sys::RTEKind::RTE_JOIN).then_some(entry)
    }
}

/// Whether it is a partial grouping, or joins the rows of one, as Postgres may from version 19 on. No estimate is for those rows.
pub(super) unsafe fn is_partly_grouped(node: &pg_sys::Plan) -> bool {
    use NodeTag::*;
    let mut pending = Vec::from_iter(cfg!(feature = "since-pg19").then_some(node));
    while let Some(node) = pending.pop() {
        match node.type_ {
            // SAFETY: the cast follows the tag.
            T_Agg
                if unsafe { (*std::ptr::from_ref(node).cast::<pg_sys::Agg>()).aggsplit }
                    & pg_sys::AGGSPLITOP_SKIPFINAL
                    != 0 =>
            {
                return true;
            }
            T_NestLoop | T_HashJoin | T_MergeJoin | T_Append | T_MergeAppend | T_Gather | T_GatherMerge | T_Sort
            | T_IncrementalSort | T_Hash | T_Material | T_Memoize | T_Result => {
                pending.extend(unsafe { inputs_of(node) })
            }
            _ => {}
        }
    }
    false
}

/// The nodes whose rows make up its own.
pub(super) unsafe fn inputs_of(node: &pg_sys::Plan) -> Vec<&pg_sys::Plan> {
    use NodeTag::*;
    let pointer = std::ptr::from_ref(node);
    unsafe {
        let inputs: Vec<*mut pg_sys::Plan> = match node.type_ {
            T_Append => items((*pointer.cast::<pg_sys::Append>()).appendplans).collect(),
            T_MergeAppend => items((*pointer.cast::<pg_sys::MergeAppend>()).mergeplans).collect(),
            T_CustomScan => items((*pointer.cast::<pg_sys::CustomScan>()).custom_plans).collect(),
            T_SubqueryScan => vec![(*pointer.cast::<pg_sys::SubqueryScan>()).subplan],
            T_BitmapHeapScan | T_ForeignScan => Vec::new(),
            _ => vec![node.lefttree, node.righttree],
        };
        inputs.into_iter().filter_map(|input| input.as_ref()).collect()
    }
}
