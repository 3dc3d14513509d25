//! The statements in which every plan evaluates the same calls.
//!
//! A custom plan folds what has only parameters: even in a branch that is never taken, and ahead of
//! the calls to its left. Any plan drops the other arguments of a strict call that has a NULL. None
//! of that can happen in one chain of calls without a NULL.

use pgrx::pg_sys::CoercionForm::{COERCE_EXPLICIT_CAST, COERCE_IMPLICIT_CAST};
use pgrx::pg_sys::{self, Node, NodeTag};

use super::calls::{has_cast_function, is_value, takes_defaults};
use crate::pg::{Expression, catalog, list};

const MAX_DEPTH: usize = 16;

/// Whether the statement is a lone chain of compiled calls and casts.
pub fn is_straight(statement: Expression) -> bool {
    // SAFETY: a statement is a query, whose target list holds target entries.
    unsafe {
        let query = &*statement.as_ptr().cast::<pg_sys::Query>();
        let filter = query.jointree.as_ref().map(|from| from.quals);
        let clauses = [query.limitCount, query.limitOffset, query.havingQual];
        let lists = [query.rtable, query.cteList, query.windowClause];
        let mut columns = list::items::<pg_sys::TargetEntry>(query.targetList);
        !query.hasTargetSRFs
            && lists.into_iter().all(<*mut pg_sys::List>::is_null)
            && clauses.into_iter().chain(filter).all(<*mut Node>::is_null)
            && (columns.next()).is_some_and(|it| is_chain((*it).expr.cast(), MAX_DEPTH))
            && columns.next().is_none()
    }
}

/// # Safety
/// `node` is an analysed expression.
unsafe fn is_chain(node: *mut Node, depth: usize) -> bool {
    macro_rules! it {
        ($kind:ident) => {
            &*node.cast::<pg_sys::$kind>()
        };
    }
    // SAFETY: each cast is to the struct that the tag names.
    unsafe {
        let inner = |part: *mut pg_sys::Expr| depth > 0 && is_chain(part.cast(), depth - 1);
        let call = |function: pg_sys::Oid, arguments, is_cast: bool| {
            // An SQL function may be inlined, a built-in too.
            let is_compiled = catalog::function(function.to_u32()).is_some_and(|it| it.is_compiled);
            let varying = Vec::from_iter(list::items(arguments).filter(|&it| !is_value(it)));
            (is_compiled || only_concatenates(function, arguments))
                // A support function may drop the call with its arguments. That of a cast keeps them.
                && (is_cast || pg_sys::get_func_support(function) == pg_sys::InvalidOid)
                && !takes_defaults(function, arguments)
                && match varying[..] {
                    [only] => inner(only),
                    _ => varying.iter().all(|&it| list::is_a(it, NodeTag::T_Param)),
                }
        };
        match (*node).type_ {
            NodeTag::T_Param => true,
            NodeTag::T_Const => depth == MAX_DEPTH || is_value(node.cast()),
            NodeTag::T_FuncExpr => {
                let node = it!(FuncExpr);
                let is_cast =
                    matches!(node.funcformat, COERCE_EXPLICIT_CAST | COERCE_IMPLICIT_CAST);
                call(node.funcid, node.args, is_cast)
            }
            NodeTag::T_OpExpr => call(
                pg_sys::get_opcode(it!(OpExpr).opno),
                it!(OpExpr).args,
                false,
            ),
            NodeTag::T_RelabelType => inner(it!(RelabelType).arg),
            NodeTag::T_CoerceViaIO => inner(it!(CoerceViaIO).arg),
            // Planning its checks may fail, before or after a call under it would.
            NodeTag::T_CoerceToDomain => list::is_a(it!(CoerceToDomain).arg, NodeTag::T_Param),
            _ => false,
        }
    }
}

/// Whether it is `||` of a string and a value that its type's output function prints.
///
/// # Safety
/// They are the function and the arguments of an analysed call.
unsafe fn only_concatenates(function: pg_sys::Oid, arguments: *const pg_sys::List) -> bool {
    let is_printed = |argument| {
        // SAFETY: the caller's promise.
        let from = unsafe { pg_sys::exprType(argument) };
        from == pg_sys::TEXTOID || !has_cast_function(from.to_u32(), pg_sys::TEXTOID.to_u32())
    };
    matches!(function.to_u32(), pg_sys::F_TEXTANYCAT | pg_sys::F_ANYTEXTCAT)
        // SAFETY: the caller's promise.
        && unsafe { list::items::<Node>(arguments) }.all(|it| is_printed(it))
}
