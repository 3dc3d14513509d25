//! The statements in which every plan evaluates the same calls.
//!
//! A custom plan folds what has only parameters, even in a branch that is never taken, and drops the
//! other arguments of a strict call that has a NULL. Neither can happen in a chain of calls.

use pgrx::pg_sys::{self, Node, NodeTag};

use crate::pg::{Expression, catalog, is_builtin, list};

const MAX_DEPTH: usize = 16;

/// Whether the statement is a lone chain of calls and casts.
pub fn is_straight(statement: Expression) -> bool {
    // SAFETY: a statement is a query, whose target list holds target entries.
    unsafe {
        let query = &*statement.as_ptr().cast::<pg_sys::Query>();
        let filter = query.jointree.as_ref().map(|from| from.quals);
        let clauses = [query.limitCount, query.limitOffset, query.havingQual];
        query.rtable.is_null()
            && !query.hasTargetSRFs
            && clauses.into_iter().chain(filter).all(<*mut Node>::is_null)
            && list::items::<pg_sys::TargetEntry>(query.targetList)
                .all(|column| is_chain((*column).expr.cast(), MAX_DEPTH))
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
        let call = |function: pg_sys::Oid, arguments| {
            let function = function.to_u32();
            let is_inlined = !is_builtin(function)
                && catalog::routine(function).is_none_or(|it| it.may_be_inlined);
            let varying = Vec::from_iter(
                list::items(arguments).filter(|&it| !list::is_a(it, NodeTag::T_Const)),
            );
            !is_inlined
                && match varying[..] {
                    [only] => inner(only),
                    _ => varying.iter().all(|&it| list::is_a(it, NodeTag::T_Param)),
                }
        };
        match (*node).type_ {
            NodeTag::T_Param | NodeTag::T_Const => true,
            NodeTag::T_FuncExpr => call(it!(FuncExpr).funcid, it!(FuncExpr).args),
            NodeTag::T_OpExpr => call(pg_sys::get_opcode(it!(OpExpr).opno), it!(OpExpr).args),
            NodeTag::T_RelabelType => inner(it!(RelabelType).arg),
            NodeTag::T_CoerceViaIO => inner(it!(CoerceViaIO).arg),
            NodeTag::T_CoerceToDomain => inner(it!(CoerceToDomain).arg),
            _ => false,
        }
    }
}
