//! `EXPLAIN (ROWCAST)`, for which Postgres has hooks from version 18 on.
//!
//! The reasoning is put into words as soon as the plan is made, since the planner's memory may be gone by the time it is printed.

use super::frames;
use super::run::{Purpose, Run};
use crate::explain::{self, Annotation};
use crate::pg::access::Storage;
use crate::pg::nodes::text;
use crate::pg::server::guard::{entry, survive_bugs};
use crate::pg::server::plan_marks::Mark;
use crate::pg::server::plan_tree::Plan;
use crate::pg::server::process;
use crate::pg::writing;
use pgrx::pg_sys::{self, ExplainState, NodeTag};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char};
use std::ptr::null;

static mut PER_NODE: pg_sys::explain_per_node_hook_type = None;

/// An `EXPLAIN` that is running. One can run another from a function.
struct Request {
    transaction_depth: i32,
    /// Null unless the option is on.
    output: *const ExplainState,
    /// The text that the planner will be given for it, which tells its plans from those of functions that it calls.
    text: *const c_char,
    /// The annotations by the plan's mark, and then by the node's ID.
    plans: FxHashMap<u32, FxHashMap<i32, Annotation>>,
}

thread_local! {
    static REQUESTS: RefCell<Vec<Request>> = const { RefCell::new(Vec::new()) };
    static LAST_MARK: Cell<u32> = const { Cell::new(0) };
}

/// Call once, when the library is loaded.
pub fn install() {
    // SAFETY: a backend has one thread, and the name and the callbacks last as long as the process.
    unsafe {
        pg_sys::RegisterExtensionExplainOption(
            c"rowcast".as_ptr(),
            Some(option_given),
            #[cfg(feature = "since-pg19")]
            Some(option_checked),
        );
        PER_NODE = (&raw mut pg_sys::explain_per_node_hook).replace(Some(node_printed));
    }
}

/// Call before an `EXPLAIN` with this text runs, and [`end`] after it.
///
/// # Safety
/// Its query has been analysed.
pub unsafe fn begin(statement: &pg_sys::ExplainStmt, text: *const c_char) {
    // SAFETY: each cast follows a tag. A prepared statement is planned with the text of its PREPARE.
    let of_prepared = unsafe {
        let query = statement.query.cast::<pg_sys::Query>().as_ref().filter(|query| query.type_ == NodeTag::T_Query);
        let execute = query.and_then(|query| query.utilityStmt.cast::<pg_sys::ExecuteStmt>().as_ref());
        let execute = execute.filter(|execute| execute.type_ == NodeTag::T_ExecuteStmt);
        let prepared = execute.and_then(|execute| pg_sys::FetchPreparedStatement(execute.name, false).as_ref());
        prepared.map(|prepared| (*prepared.plansource).query_string)
    };
    let (transaction_depth, text) = (process::transaction_depth(), of_prepared.unwrap_or(text));
    REQUESTS.with_borrow_mut(|all| {
        all.push(Request { transaction_depth, output: null(), text, plans: FxHashMap::default() })
    });
}

pub fn end() {
    REQUESTS.with_borrow_mut(Vec::pop);
}

/// Call when the (sub)transaction at this depth aborts.
pub fn abandon(transaction_depth: i32) {
    REQUESTS.with_borrow_mut(|all| all.retain(|request| request.transaction_depth < transaction_depth));
}

/// Call when the planner is called with this text.
pub fn prepare_for(text: *const c_char, statement: u32) {
    let is_wanted = REQUESTS.with_borrow(|all| all.last().is_some_and(|it| !it.output.is_null() && it.text == text));
    if is_wanted && Storage::exists() {
        frames::prepare(Run::new(Purpose::Annotate, statement));
    }
}

/// # Safety
/// The planner has just returned `plan` from `run`, in the current memory context.
pub unsafe fn annotate(run: &Run, plan: *mut pg_sys::PlannedStmt) {
    let Some(recorder) = run.recorder.as_ref().filter(|_| run.purpose == Purpose::Annotate) else { return };
    let Some(nodes) = survive_bugs(|| explain::annotate(&unsafe { Plan::from_raw(plan) }, recorder, run.levels()))
    else {
        return;
    };
    LAST_MARK.set(LAST_MARK.get().wrapping_add(1));
    unsafe { writing::set_mark(plan, Mark::Reasoning, LAST_MARK.get()) };
    REQUESTS.with_borrow_mut(|all| all.last_mut().map(|request| request.plans.insert(LAST_MARK.get(), nodes)));
}

// SAFETY of all below: Postgres passes the valid state of a running EXPLAIN, and no frame holds anything to drop when it calls a
// predecessor.

unsafe extern "C-unwind" fn option_given(
    output: *mut ExplainState,
    option: *mut pg_sys::DefElem,
    _: *mut pg_sys::ParseState,
) {
    unsafe {
        entry(|| {
            let output = if pg_sys::defGetBoolean(option) { output.cast_const() } else { null() };
            REQUESTS.with_borrow_mut(|all| all.last_mut().map(|request| request.output = output));
        });
    }
}

/// Lets a setting such as `auto_explain.log_extension_options` name the option.
#[cfg(feature = "since-pg19")]
unsafe extern "C-unwind" fn option_checked(name: *const c_char, value: *const c_char, kind: NodeTag) -> bool {
    unsafe { entry(|| pg_sys::GUCCheckBooleanExplainOption(name, value, kind)) }
}

unsafe extern "C-unwind" fn node_printed(
    node: *mut pg_sys::PlanState,
    ancestors: *mut pg_sys::List,
    relationship: *const c_char,
    plan_name: *const c_char,
    output: *mut ExplainState,
) {
    unsafe {
        if let Some(previous) = PER_NODE {
            previous(node, ancestors, relationship, plan_name, output);
        }
        entry(|| {
            let (mark, id) = (Plan::from_raw((*output).pstmt).mark(Mark::Reasoning), (*(*node).plan).plan_node_id);
            let find = |request: &Request| match mark.and_then(|mark| request.plans.get(&mark)) {
                Some(nodes) => nodes.get(&id).cloned().map(Ok),
                None => ancestors.is_null().then_some(Err(explain::NOT_ANNOTATED)),
            };
            match REQUESTS.with_borrow(|all| all.last().filter(|request| request.output == output).and_then(find)) {
                Some(Ok(annotation)) => print(&annotation, output),
                Some(Err(reason)) => print_text(c"Rowcast Reasoning", reason, output),
                None => {}
            }
        });
    }
}

unsafe fn print(annotation: &Annotation, output: *mut ExplainState) {
    let Annotation { method, low_rows, high_rows, accurate, reasoning } = annotation;
    unsafe {
        if (*output).format == pg_sys::ExplainFormat::EXPLAIN_FORMAT_TEXT {
            print_text(
                c"Rowcast",
                &format!("method={method} rows={low_rows:.0}..{high_rows:.0} accurate={accurate}"),
                output,
            );
        } else {
            print_text(c"Rowcast Method", method, output);
            pg_sys::ExplainPropertyFloat(c"Rowcast Low Rows".as_ptr(), null(), *low_rows, 0, output);
            pg_sys::ExplainPropertyFloat(c"Rowcast High Rows".as_ptr(), null(), *high_rows, 0, output);
            pg_sys::ExplainPropertyBool(c"Rowcast Accurate".as_ptr(), *accurate, output);
        }
        print_text(c"Rowcast Reasoning", reasoning, output);
    }
}

unsafe fn print_text(label: &CStr, value: &str, output: *mut ExplainState) {
    unsafe { pg_sys::ExplainPropertyText(label.as_ptr(), text::from_utf8(value).as_ptr(), output) };
}
