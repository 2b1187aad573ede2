//! Finds the query in any statement that `EXPLAIN` takes, and the values of its parameters.

use super::shield;
use crate::error::Error;
use crate::pg::Oid;
use crate::pg::access::{Lock, Table};
use crate::pg::list::items;
use crate::pg::nodes::text;
use pgrx::pg_sys::{self, Datum, Node, NodeTag, ParamListInfo, RawStmt};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

pub(super) struct Parsed {
    /// The text that the query's locations refer to.
    pub text: CString,
    pub query: *mut pg_sys::Query,
    /// The options for the planner.
    pub options: i32,
    pub parameter_count: usize,
    /// Null if none were given.
    pub values: ParamListInfo,
}

// SAFETY of all below: each cast follows a tag, and the trees lie in the current memory context.

/// Lends the result to `work`, which for a `REFRESH` runs as the view's owner, as all of that statement does.
pub(super) fn with_parsed<R>(
    text: &CStr,
    values: Option<&[Option<CString>]>,
    work: &mut dyn FnMut(Parsed) -> Result<R, Error>,
) -> Result<R, Error> {
    unsafe {
        let statements: Vec<_> = items::<RawStmt>(pg_sys::pg_parse_query(text.as_ptr())).collect();
        let statement = match statements[..] {
            [] => return Err(Error::EmptyQuery),
            [only] => only,
            _ => return Err(Error::SeveralStatements(statements.len())),
        };
        let options = unwrap(statement);
        let node = (*statement).stmt;
        match (*node).type_ {
            NodeTag::T_ExecuteStmt if values.is_none_or(<[_]>::is_empty) => {
                return work(of_prepared(&*node.cast(), text, options)?);
            }
            NodeTag::T_RefreshMatViewStmt => {
                let view = open_view(&*node.cast())?;
                return view.as_owner(|| with_parsed(&definition_of(&view)?, values, work));
            }
            _ => {}
        }
        let (mut parsed, types) = analyze(statement, text, &[], options)?;
        if let Some(values) = values {
            check_count(&types, values.len())?;
            parsed.values =
                parameter_list(types.iter().zip(values).map(|(&of, value)| (of, read_value(of, value.as_deref()))));
        }
        work(parsed)
    }
}

/// Replaces a statement that only wraps a query with that query, and returns the options that it would be planned with.
unsafe fn unwrap(statement: *mut RawStmt) -> i32 {
    let mut options = pg_sys::CURSOR_OPT_PARALLEL_OK as i32;
    unsafe {
        loop {
            let node = (*statement).stmt;
            (*statement).stmt = match (*node).type_ {
                NodeTag::T_ExplainStmt => (*node.cast::<pg_sys::ExplainStmt>()).query,
                NodeTag::T_CreateTableAsStmt => (*node.cast::<pg_sys::CreateTableAsStmt>()).query,
                NodeTag::T_DeclareCursorStmt => {
                    options = (*node.cast::<pg_sys::DeclareCursorStmt>()).options;
                    (*node.cast::<pg_sys::DeclareCursorStmt>()).query
                }
                NodeTag::T_SelectStmt => {
                    // The INTO of a set operation stands in its first branch.
                    let first_branch =
                        |&branch: &*mut pg_sys::SelectStmt| Some((*branch).larg).filter(|it| !it.is_null());
                    std::iter::successors(Some(node.cast()), first_branch)
                        .for_each(|branch| (*branch).intoClause = null_mut());
                    return options;
                }
                _ => return options,
            };
        }
    }
}

/// Returns the query and the types of its parameters, which are inferred beyond the `declared` ones.
unsafe fn analyze(
    statement: *mut RawStmt,
    text: &CStr,
    declared: &[Oid],
    options: i32,
) -> Result<(Parsed, Vec<Oid>), Error> {
    use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
    unsafe {
        if !matches!(
            (*(*statement).stmt).type_,
            T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt
        ) {
            return Err(Error::NotAQuery(text::from_c(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(
                (*statement).stmt,
            )))));
        }
        // The parser may enlarge the array, which so must be Postgres's own.
        let (mut types, mut count) = (pg_sys::palloc(size_of_val(declared)).cast::<Oid>(), declared.len() as i32);
        types.copy_from(declared.as_ptr(), declared.len());
        let rewritten =
            pg_sys::pg_analyze_and_rewrite_varparams(statement, text.as_ptr(), &mut types, &mut count, null_mut());
        let [query] = items::<pg_sys::Query>(rewritten).collect::<Vec<_>>()[..] else {
            return Err(Error::RewrittenByRules);
        };
        if (*query).commandType == pg_sys::CmdType::CMD_UTILITY {
            return Err(Error::RewrittenByRules);
        }
        let types = std::slice::from_raw_parts(types, count as usize).to_vec();
        Ok((Parsed { text: text.into(), query, options, parameter_count: types.len(), values: null_mut() }, types))
    }
}

/// The prepared statement, with the values that the `EXECUTE` in `text` gives it.
unsafe fn of_prepared(execute: &pg_sys::ExecuteStmt, text: &CStr, options: i32) -> Result<Parsed, Error> {
    unsafe {
        // An argument may call a function that deallocates the statement, so all of it is copied first.
        let source = &*(*pg_sys::FetchPreparedStatement(execute.name, true)).plansource;
        let declared: Vec<Oid> = (0..source.num_params as usize).map(|at| *source.param_types.add(at)).collect();
        let own_text = CString::from(CStr::from_ptr(source.query_string));
        let statement = pg_sys::copyObjectImpl(
            source.raw_parse_tree.as_ref().map(std::ptr::from_ref).ok_or(Error::EmptyQuery)?.cast(),
        )
        .cast();
        unwrap(statement);
        let (mut parsed, types) = analyze(statement, &own_text, &declared, options)?;
        let arguments: Vec<*mut Node> = items(execute.params).collect();
        check_count(&types, arguments.len())?;
        let values = arguments.into_iter().zip(types).map(|(argument, of)| Ok((of, evaluate(argument, of, text)?)));
        parsed.values = parameter_list(values.collect::<Result<Vec<_>, Error>>()?.into_iter());
        Ok(parsed)
    }
}

unsafe fn evaluate(argument: *mut Node, wanted: Oid, text: &CStr) -> Result<Option<Datum>, Error> {
    unsafe {
        let state = pg_sys::make_parsestate(null_mut());
        (*state).p_sourcetext = text.as_ptr();
        let given = pg_sys::transformExpr(state, argument, pg_sys::ParseExprKind::EXPR_KIND_EXECUTE_PARAMETER);
        let (context, form) =
            (pg_sys::CoercionContext::COERCION_ASSIGNMENT, pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
        let cast = pg_sys::coerce_to_target_type(state, given, pg_sys::exprType(given), wanted, -1, context, form, -1);
        if cast.is_null() {
            return Err(Error::ParameterType(text::from_c(pg_sys::format_type_be(wanted))));
        }
        pg_sys::assign_expr_collations(state, cast);
        let run =
            || pg_sys::evaluate_expr(pg_sys::expression_planner(cast.cast()), wanted, -1, pg_sys::exprCollation(cast));
        let value = &*shield::undoing(run).cast::<pg_sys::Const>();
        Ok((!value.constisnull).then_some(value.constvalue))
    }
}

unsafe fn open_view(refresh: &pg_sys::RefreshMatViewStmt) -> Result<Table, Error> {
    unsafe {
        let oid = pg_sys::RangeVarGetRelidExtended(refresh.relation, pg_sys::AccessShareLock as _, 0, None, null_mut());
        let is_materialized = pg_sys::get_rel_relkind(oid) as u8 == pg_sys::RELKIND_MATVIEW;
        let view = Table::open(oid, Lock::Held).filter(|_| is_materialized);
        let view = view.ok_or_else(|| Error::NotMaterialized(text::from_c(pg_sys::get_rel_name(oid))))?;
        if view.is_owned() { Ok(view) } else { Err(Error::NotOwner(view.name())) }
    }
}

unsafe fn definition_of(view: &Table) -> Result<CString, Error> {
    unsafe {
        let definition = pgrx::direct_function_call_as_datum(pg_sys::pg_get_viewdef, &[Some(view.oid().into())]);
        let definition = definition.ok_or_else(|| Error::NotMaterialized(view.name()))?;
        Ok(CStr::from_ptr(pg_sys::text_to_cstring(definition.cast_mut_ptr())).into())
    }
}

fn check_count(types: &[Oid], given: usize) -> Result<(), Error> {
    if types.len() == given { Ok(()) } else { Err(Error::ParameterCount { wanted: types.len(), given }) }
}

/// A NULL goes through the input function too, since a domain may refuse it.
unsafe fn read_value(of: Oid, value: Option<&CStr>) -> Option<Datum> {
    let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
    unsafe {
        pg_sys::getTypeInputInfo(of, &mut function, &mut parameter);
        // A value may point into its text, which so must outlast the statement.
        let text = value.map_or(null_mut(), |value| pg_sys::pstrdup(value.as_ptr()));
        Some(pg_sys::OidInputFunctionCall(function, text, parameter, -1)).filter(|_| value.is_some())
    }
}

unsafe fn parameter_list(values: impl ExactSizeIterator<Item = (Oid, Option<Datum>)>) -> ParamListInfo {
    unsafe {
        let list = pg_sys::makeParamList(values.len() as i32);
        for (at, (ptype, value)) in values.enumerate() {
            let (isnull, pflags) = (value.is_none(), pg_sys::PARAM_FLAG_CONST as u16);
            let parameter = pg_sys::ParamExternData { value: value.unwrap_or(Datum::null()), isnull, pflags, ptype };
            (*list).params.as_mut_ptr().add(at).write(parameter);
        }
        list
    }
}
