//! Plans and runs the query that `rowcast.explain` or `rowcast.compare` is given.

use super::parsing::{self, Parsed};
use super::plan_tree::{Counts, Plan};
use super::{process, shield};
use crate::error::Error;
use crate::pg::nodes::text;
use crate::pg::planning::StatementHash;
use pgrx::pg_sys::{self, QueryDesc};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;
use std::time::{Duration, Instant};

pub struct Statement(Parsed);

impl Statement {
    /// `text` and the `values` of its parameters are in the server's encoding.
    pub fn with_parsed<R>(
        text: &CStr,
        values: Option<&[Option<CString>]>,
        mut work: impl FnMut(&Self) -> Result<R, Error>,
    ) -> Result<R, Error> {
        parsing::with_parsed(text, values, &mut |parsed| work(&Self(parsed)))
    }

    /// It has parameters without values, and so gets a generic plan and cannot run.
    pub fn lacks_values(&self) -> bool {
        self.0.parameter_count > 0 && self.0.values.is_null()
    }

    pub fn hash(&self) -> StatementHash {
        // SAFETY: only copies of the query are planned.
        unsafe { StatementHash::of(self.0.query) }
    }

    /// Raises the error that EXPLAIN would if the user lacks a privilege.
    pub fn plan(&self) -> Plan {
        let Parsed { text, query, options, values, .. } = &self.0;
        // SAFETY: the planner scribbles on its input, so it gets a copy.
        unsafe {
            let planned = pg_sys::pg_plan_query(
                pg_sys::copyObjectImpl(query.cast()).cast(),
                text.as_ptr(),
                *options,
                *values,
                #[cfg(feature = "since-pg19")]
                null_mut(),
            );
            #[cfg(feature = "pg15")]
            pg_sys::ExecCheckRTPerms((*planned).rtable, true);
            #[cfg(not(feature = "pg15"))]
            pg_sys::ExecCheckPermissions((*planned).rtable, (*planned).permInfos, true);
            Plan(planned)
        }
    }

    pub fn run(&self, plan: &Plan) -> Counts {
        // SAFETY: the plan has run with its rows counted.
        self.execute(plan, |query| unsafe { Counts::collect((*query).planstate) })
    }

    /// Returns the plan as `EXPLAIN (ANALYZE, TIMING OFF)` prints it, and the time and the buffers of its run.
    pub fn run_and_print(&self, plan: &Plan) -> (String, Duration, usize) {
        let (buffers, started) = (process::buffers_used(), Instant::now());
        // SAFETY: the steps of EXPLAIN, whose state has a text buffer from the start.
        self.execute(plan, |query| unsafe {
            let (time, buffers, output) =
                (started.elapsed(), process::buffers_used() - buffers, pg_sys::NewExplainState());
            (*output).analyze = true;
            pg_sys::ExplainPrintPlan(output, query);
            pg_sys::ExplainPrintJITSummary(output, query);
            (text::from_c((*(*output).str_).data).trim_end().into(), time, buffers)
        })
    }

    /// Runs the plan to its end, drops its result, lends it to `look`, and rolls back whatever it wrote.
    fn execute<R>(&self, plan: &Plan, look: impl FnOnce(*mut QueryDesc) -> R) -> R {
        // SAFETY: the steps of EXPLAIN ANALYZE. After an error the abort cleans up.
        shield::undoing(|| unsafe {
            pg_sys::PushCopiedSnapshot(pg_sys::GetActiveSnapshot());
            pg_sys::UpdateActiveSnapshotCommandId();
            let (snapshot, rows) = (pg_sys::GetActiveSnapshot(), pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32);
            let (text, nowhere) = (self.0.text.as_ptr(), pg_sys::None_Receiver);
            let query =
                pg_sys::CreateQueryDesc(plan.0, text, snapshot, null_mut(), nowhere, self.0.values, null_mut(), rows);
            pg_sys::ExecutorStart(query, 0);
            pg_sys::ExecutorRun(
                query,
                pg_sys::ScanDirection::ForwardScanDirection,
                0,
                #[cfg(not(feature = "since-pg18"))]
                true,
            );
            pg_sys::ExecutorFinish(query);
            let result = look(query);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            pg_sys::PopActiveSnapshot();
            result
        })
    }
}
