//! What two plans of one statement are compared by.

use super::plan_tree::{Plan, inputs_of};
use crate::pg::list::items;
use crate::pg::planning::StatementHash;
use pgrx::pg_sys::{self, NodeTag};

impl Plan {
    /// A hash of all that decides how it runs: its nodes, their tables and indexes, and the order of their filters. Rows and
    /// costs are no part of it.
    pub fn shape(&self) -> u32 {
        let mut hash = StatementHash::default();
        // SAFETY: a finished plan, in which subplans that it does not use are null. Each cast follows the tag.
        unsafe {
            hash.add((*self.0).jitFlags as u32);
            let mut pending: Vec<*const pg_sys::Plan> = items::<pg_sys::Plan>((*self.0).subplans)
                .chain([(*self.0).planTree])
                .map(<*mut _>::cast_const)
                .collect();
            while let Some(pointer) = pending.pop() {
                let Some(node) = pointer.as_ref() else { continue };
                macro_rules! node {
                    ($kind:ident) => {
                        (*pointer.cast::<pg_sys::$kind>())
                    };
                }
                let mut add_all = |list| pending.extend(items::<pg_sys::Plan>(list).map(<*mut _>::cast_const));
                let detail = match node.type_ {
                    NodeTag::T_IndexScan => node!(IndexScan).indexid.to_u32() ^ node!(IndexScan).indexorderdir as u32,
                    NodeTag::T_IndexOnlyScan => node!(IndexOnlyScan).indexid.to_u32(),
                    NodeTag::T_BitmapIndexScan => node!(BitmapIndexScan).indexid.to_u32(),
                    NodeTag::T_Agg => node!(Agg).aggstrategy,
                    NodeTag::T_SetOp => node!(SetOp).strategy,
                    NodeTag::T_Gather => node!(Gather).num_workers as u32,
                    NodeTag::T_GatherMerge => node!(GatherMerge).num_workers as u32,
                    NodeTag::T_NestLoop | NodeTag::T_HashJoin | NodeTag::T_MergeJoin => {
                        hash.add_tree(node!(Join).joinqual.cast(), 0);
                        node!(Join).jointype
                    }
                    NodeTag::T_BitmapAnd => {
                        add_all(node!(BitmapAnd).bitmapplans);
                        0
                    }
                    NodeTag::T_BitmapOr => {
                        add_all(node!(BitmapOr).bitmapplans);
                        0
                    }
                    NodeTag::T_BitmapHeapScan | NodeTag::T_ForeignScan => {
                        pending.push(node.lefttree);
                        0
                    }
                    _ => 0,
                };
                let relation = if self.scanned_relation(node).is_some() { node!(Scan).scanrelid } else { 0 };
                [node.type_ as u32, detail, relation].into_iter().for_each(|number| hash.add(number));
                hash.add_tree(node.qual.cast(), 0);
                pending.extend(inputs_of(node).into_iter().map(std::ptr::from_ref));
            }
        }
        hash.number()
    }

    #[inline]
    pub fn cost(&self) -> f64 {
        // SAFETY: a finished plan, as below.
        unsafe { (*self.0).planTree.as_ref() }.map_or(0.0, |top| top.total_cost)
    }

    /// What the plan cache counts for it as a custom plan: its cost, and a charge for planning each relation.
    pub fn cost_with_planning(&self) -> f64 {
        const OPERATORS_PER_RELATION: f64 = 1000.0;
        let (relations, operator) = unsafe { (items::<()>((*self.0).rtable).len(), pg_sys::cpu_operator_cost) };
        self.cost() + OPERATORS_PER_RELATION * operator * (relations + 1) as f64
    }

    /// Whether its expressions are compiled, and whether they are also optimised or inlined.
    pub fn jit(&self) -> [bool; 2] {
        let flags = unsafe { (*self.0).jitFlags } as u32;
        [pg_sys::PGJIT_PERFORM, pg_sys::PGJIT_OPT3 | pg_sys::PGJIT_INLINE].map(|wanted| flags & wanted != 0)
    }
}
