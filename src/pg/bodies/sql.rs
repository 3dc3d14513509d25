//! Analyses the body of an SQL function as the planner does before it inlines one, which no hook
//! sees. Any other body is seen when it runs.

use std::ffi::{CString, c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Node, NodeTag, TypeFuncClass, ffi::pg_guard_ffi_boundary};

use super::calls::{Call, may_be_constant};
use super::harmless::Harmless;
use crate::pg::Expression;
use crate::pg::catalog::{self, Routine};
use crate::pg::compat::{self, raw};
use crate::pg::wait::timeouts::without_lock_waits;
use crate::pg::{Oid, list, subtransaction};

const VOID: Oid = pg_sys::VOIDOID.to_u32();
const RECORD: Oid = pg_sys::RECORDOID.to_u32();

pub enum Inlined<'a> {
    /// The planner leaves the call as it is.
    Never,
    Query {
        tree: Expression<'a>,
        /// The types of the query's columns, each with the type that the function returns it as.
        conversions: Vec<(Oid, Oid)>,
        /// Whether a result may be the same whatever the arguments.
        may_be_constant: bool,
    },
    /// It names this relation, so analysing it would take a lock.
    Reads(Oid),
    /// It cannot be analysed now, or not without waiting.
    Unknown,
}

/// Runs no user's function, takes no lock that lasts, waits for none, and raises no error but a
/// cancellation.
pub fn inlined_body<'a>(function: Oid, routine: &Routine, call: Option<Call>) -> Inlined<'a> {
    if !routine.may_be_inlined || (call.is_none() && routine.is_polymorphic) {
        return Inlined::Never;
    }
    let analyse = || {
        let _harmless = Harmless::start();
        without_lock_waits(|| {
            // SAFETY: the row is that of an SQL function, and the call is of that function.
            catalog::with_function_row(function, |row| unsafe {
                analyse(function, row, routine, call)
            })
        })
    };
    match routine.source {
        // A stored tree needs no names resolved.
        None if !routine.is_polymorphic && !subtransaction::is_possible() => analyse(),
        _ => subtransaction::unless_it_fails(analyse).flatten(),
    }
    .unwrap_or(Inlined::Unknown)
}

/// # Safety
/// `row` is the pinned row of `function`, which is written in SQL, and `call` calls it.
unsafe fn analyse<'a>(
    function: Oid,
    row: pg_sys::HeapTuple,
    routine: &Routine,
    call: Option<Call>,
) -> Inlined<'a> {
    // SAFETY: the steps of `inline_function`, on nodes in the current memory context.
    unsafe {
        let call = call.map_or(null_mut(), |call| {
            let mut call = call.as_function(function);
            call.args =
                pg_sys::expand_function_arguments(call.args, false, call.funcresulttype, row);
            list::allocate(call)
        });
        let query = match &routine.source {
            None => catalog::stored_queries(function),
            Some(source) => match parse(source, row, call) {
                Ok(query) => query,
                Err(relation) => return Inlined::Reads(relation),
            },
        };
        let [query] = query[..] else {
            return Inlined::Never;
        };
        let values: Vec<*mut Node> = list::items::<pg_sys::TargetEntry>((*query).targetList)
            .filter(|&column| !(*column).resjunk)
            .map(|column| (*column).expr.cast())
            .collect();
        let columns = values.iter().map(|&value| pg_sys::exprType(value).to_u32());
        let columns: Vec<Oid> = columns.collect();
        let (mut result, mut description) = Default::default();
        let class = match call.is_null() {
            true => pg_sys::get_func_result_type(function.into(), &mut result, &mut description),
            false => pg_sys::get_expr_result_type(call.cast(), &mut result, &mut description),
        };
        let result = result.to_u32();
        // One column becomes the whole of a row if it can, and otherwise its only field.
        let is_whole = |&column: &Oid| {
            let context = pg_sys::CoercionContext::COERCION_ASSIGNMENT;
            pg_sys::can_coerce_type(1, &column.into(), &result.into(), context)
        };
        let targets = match class {
            _ if result == VOID || columns == [result] => Vec::new(),
            // The caller's column definition list says what the columns become.
            TypeFuncClass::TYPEFUNC_RECORD if routine.returns_set => return Inlined::Unknown,
            TypeFuncClass::TYPEFUNC_RECORD => return Inlined::Never,
            _ if description.is_null() || matches!(&columns[..], [only] if is_whole(only)) => {
                vec![result]
            }
            _ => compat::column_types(description),
        };
        let mut conversions = Vec::new();
        let mut pairs = values.iter().zip(targets);
        if !pairs.all(|(&value, target)| add_conversions(value, target, &mut conversions)) {
            return Inlined::Unknown;
        }
        Inlined::Query {
            tree: Expression::new(query.cast()),
            conversions,
            may_be_constant: values.into_iter().any(|value| may_be_constant(value)),
        }
    }
}

/// Adds the conversions by which `value` becomes a `target`. An anonymous row is converted field by
/// field. False if its fields cannot be told.
///
/// # Safety
/// `value` is an analysed expression.
unsafe fn add_conversions(
    value: *mut Node,
    target: Oid,
    conversions: &mut Vec<(Oid, Oid)>,
) -> bool {
    // SAFETY: the tag is checked before the cast, and a row's arguments are expressions.
    unsafe {
        let own = pg_sys::exprType(value).to_u32();
        if own != RECORD || target == RECORD || !catalog::is_row_type(target) {
            conversions.push((own, target));
            return true;
        }
        // The checks of a domain over the row.
        conversions.push((pg_sys::getBaseType(target.into()).to_u32(), target));
        list::is_a(value, NodeTag::T_RowExpr)
            && list::items((*value.cast::<pg_sys::RowExpr>()).args)
                .zip(catalog::field_types(target))
                .all(|(field, target)| add_conversions(field, target, conversions))
    }
}

/// Whether each statement of an SQL function is a SELECT. `None` if that cannot be told now.
pub fn has_only_selects(function: Oid, routine: &Routine) -> Option<bool> {
    const COMMANDS: [&[u8]; 4] = [b"insert", b"update", b"delete", b"merge"];
    let Some(source) = &routine.source else {
        // SAFETY: the queries were just read from the catalog.
        let is_select = |query: *mut pg_sys::Query| unsafe { (*query).commandType } == pg_sys::CmdType::CMD_SELECT;
        return Some(catalog::stored_queries(function).into_iter().all(is_select));
    };
    // Parsing may fail, so it takes a subtransaction. A utility command is noticed when it runs.
    let mut words = source.as_bytes().split(|byte| !byte.is_ascii_alphabetic());
    if !words.any(|word| COMMANDS.iter().any(|it| word.eq_ignore_ascii_case(it))) {
        return Some(true);
    }
    // SAFETY: the parser returns a list of raw statements.
    subtransaction::unless_it_fails(|| unsafe {
        let parsed = pg_sys::raw_parser(source.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
        list::items::<pg_sys::RawStmt>(parsed)
            .all(|it| list::is_a((*it).stmt, NodeTag::T_SelectStmt))
    })
}

/// The analysed statement if the body is one SELECT, and nothing otherwise; or a relation that it
/// names.
///
/// # Safety
/// `row` is the function's, and `call` is null or a call with all of its arguments in order.
unsafe fn parse(
    source: &CString,
    row: pg_sys::HeapTuple,
    call: *mut pg_sys::FuncExpr,
) -> Result<Vec<*mut pg_sys::Query>, Oid> {
    #[pg_guard]
    unsafe extern "C-unwind" fn find_relation(node: *mut Node, found: *mut c_void) -> bool {
        // SAFETY: PostgreSQL passes null or a node of the raw tree, and `found` is the caller's OID.
        unsafe {
            if !list::is_a(node, NodeTag::T_RangeVar) {
                return !node.is_null()
                    && pg_guard_ffi_boundary(|| raw::walk_raw_tree(node, find_relation, found));
            }
            let (lock, flags) = (pg_sys::NoLock as c_int, pg_sys::RVROption::RVR_MISSING_OK);
            let oid = pg_sys::RangeVarGetRelidExtended(node.cast(), lock, flags, None, null_mut());
            *found.cast() = oid;
            oid != pg_sys::InvalidOid
        }
    }
    // SAFETY: the caller's promise. The parser gets a copy of the text, which its tree points into.
    unsafe {
        let source = pg_sys::pstrdup(source.as_ptr());
        let statements = pg_sys::raw_parser(source, pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
        let [only] = list::cells(statements) else {
            return Ok(Vec::new());
        };
        let only = only.ptr_value.cast::<pg_sys::RawStmt>();
        if !list::is_a((*only).stmt, NodeTag::T_SelectStmt) {
            return Ok(Vec::new());
        }
        let mut relation: Oid = 0;
        if pg_guard_ffi_boundary(|| find_relation((*only).stmt, (&raw mut relation).cast())) {
            return Err(relation);
        }
        let collation = call.as_ref().map_or(pg_sys::InvalidOid, |c| c.inputcollid);
        let state = pg_sys::make_parsestate(null_mut());
        (*state).p_sourcetext = source;
        pg_guard_ffi_boundary(|| {
            let info = raw::prepare_sql_fn_parse_info(row, call.cast(), collation);
            raw::sql_fn_parser_setup(state, info);
        });
        let query = pg_sys::transformTopLevelStmt(state, only);
        pg_sys::free_parsestate(state);
        Ok(vec![query])
    }
}
