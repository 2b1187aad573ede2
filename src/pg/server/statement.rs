//! Parses, plans and runs the query that `rowcast.explain` is given.

use super::plan_tree::{Counts, Plan};
use super::shield;
use crate::error::Error;
use crate::pg::list::items;
use crate::pg::planning::StatementHash;
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

pub struct Statement {
    text: CString,
    query: *mut pg_sys::Query,
    pub has_parameters: bool,
}

impl Statement {
    /// `text` is in the server's encoding.
    pub fn parse(text: &CStr) -> Result<Self, Error> {
        let text = CString::from(text);
        // SAFETY: each cast follows a tag. Nothing is run.
        unsafe {
            let statements: Vec<_> = items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(text.as_ptr())).collect();
            let statement = match statements[..] {
                [] => return Err(Error::EmptyQuery),
                [only] => only,
                _ => return Err(Error::SeveralStatements(statements.len())),
            };
            if (*(*statement).stmt).type_ == NodeTag::T_ExplainStmt {
                (*statement).stmt = (*(*statement).stmt.cast::<pg_sys::ExplainStmt>()).query;
            }
            use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
            let refusal = || {
                Error::NotAQuery(crate::pg::nodes::text::from_c(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(
                    (*statement).stmt,
                ))))
            };
            if !matches!(
                (*(*statement).stmt).type_,
                T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt
            ) {
                return Err(refusal());
            }
            let (mut types, mut parameters) = (null_mut(), 0);
            let rewritten = pg_sys::pg_analyze_and_rewrite_varparams(
                statement,
                text.as_ptr(),
                &mut types,
                &mut parameters,
                null_mut(),
            );
            match items::<pg_sys::Query>(rewritten).collect::<Vec<_>>()[..] {
                [query] if (*query).commandType == pg_sys::CmdType::CMD_UTILITY => {
                    Err(Error::NotAQuery("SELECT INTO".into()))
                }
                [query] => Ok(Self { text, query, has_parameters: parameters > 0 }),
                _ => Err(Error::RewrittenByRules),
            }
        }
    }

    pub fn hash(&self) -> StatementHash {
        // SAFETY: only copies of the query are planned.
        unsafe { StatementHash::of(self.query) }
    }

    /// Raises the error that EXPLAIN would if the user lacks a privilege.
    pub fn plan(&self) -> Plan {
        // SAFETY: the planner scribbles on its input, so it gets a copy.
        unsafe {
            let copy = pg_sys::copyObjectImpl(self.query.cast()).cast();
            let planned =
                pg_sys::pg_plan_query(copy, self.text.as_ptr(), pg_sys::CURSOR_OPT_PARALLEL_OK as i32, null_mut());
            #[cfg(feature = "pg15")]
            pg_sys::ExecCheckRTPerms((*planned).rtable, true);
            #[cfg(not(feature = "pg15"))]
            pg_sys::ExecCheckPermissions((*planned).rtable, (*planned).permInfos, true);
            Plan(planned)
        }
    }

    /// Runs the plan to its end, drops its result, and rolls back whatever it wrote.
    pub fn run(&self, plan: &Plan) -> Counts {
        // SAFETY: the steps of EXPLAIN ANALYZE. After an error the abort cleans up.
        shield::undoing(|| unsafe {
            pg_sys::PushCopiedSnapshot(pg_sys::GetActiveSnapshot());
            pg_sys::UpdateActiveSnapshotCommandId();
            let (snapshot, rows) = (pg_sys::GetActiveSnapshot(), pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32);
            let query = pg_sys::CreateQueryDesc(
                plan.0,
                self.text.as_ptr(),
                snapshot,
                null_mut(),
                pg_sys::None_Receiver,
                null_mut(),
                null_mut(),
                rows,
            );
            pg_sys::ExecutorStart(query, 0);
            pg_sys::ExecutorRun(
                query,
                pg_sys::ScanDirection::ForwardScanDirection,
                0,
                #[cfg(not(feature = "pg18"))]
                true,
            );
            pg_sys::ExecutorFinish(query);
            let counts = Counts::collect((*query).planstate);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            pg_sys::PopActiveSnapshot();
            counts
        })
    }
}
