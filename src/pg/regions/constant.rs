//! Evaluates an expression that is the same for every row.

use super::{Constant, Expr, Plan};
use crate::pg::list::{cells, items};
use crate::pg::subtransaction::unless_it_fails;
use pgrx::pg_catalog::pg_proc::PgProc;
use pgrx::pg_sys::{self, NodeTag};

const INTERNAL_LANGUAGE: u32 = 12;
const MAX_DEPTH: usize = 12;
/// How many evaluated expressions a plan remembers.
const REMEMBERED: usize = 64;

impl<'plan> Plan<'plan> {
    /// `None` if the expression varies, runs a user's code, or raises an error.
    pub fn constant(&self, expr: Expr<'plan>) -> Option<Constant> {
        let node = expr.0;
        // SAFETY: the node belongs to this plan, and the parameters to its execution.
        unsafe {
            if (*node).type_ == NodeTag::T_Const {
                let node = &*node.cast::<pg_sys::Const>();
                let datum = (!node.constisnull).then_some(node.constvalue);
                return Some(Constant { datum });
            }
            let mut evaluated = self.evaluated.borrow_mut();
            if let Some((_, value)) = evaluated.iter().find(|known| known.0.is_same(expr)) {
                return *value;
            }
            let value = match (*node).type_ {
                _ if !is_fixed(node, MAX_DEPTH) => return None,
                NodeTag::T_Param => Some(evaluate(node, self.params)),
                // The query itself may never reach the expression, so its error must not be ours.
                _ => unless_it_fails(|| evaluate(node, self.params)),
            };
            if evaluated.len() < REMEMBERED {
                evaluated.push((expr, value));
            }
            value
        }
    }

    /// The elements of a constant array. A NULL array has none.
    pub fn elements(&self, expr: Expr<'plan>) -> Option<Vec<Constant>> {
        let Some(datum) = self.constant(expr)?.datum else {
            return Some(Vec::new());
        };
        let (mut length, mut by_value, mut align) = (0, false, 0);
        let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        // SAFETY: only the right operand of ANY is passed, which is an array.
        unsafe {
            let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            let element = (*array).elemtype;
            pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut align);
            pg_sys::deconstruct_array(
                array,
                element,
                length.into(),
                by_value,
                align,
                &mut values,
                &mut nulls,
                &mut count,
            );
            let at = |i| Constant {
                datum: (!*nulls.add(i)).then(|| *values.add(i)),
            };
            let elements = (0..count as usize).map(at).collect();
            pg_sys::pfree(values.cast());
            pg_sys::pfree(nulls.cast());
            Some(elements)
        }
    }
}

/// Whether `node` is made of constants, parameters and built-in functions that are not volatile.
///
/// # Safety
/// `node` is an expression.
unsafe fn is_fixed(node: *mut pg_sys::Node, depth: usize) -> bool {
    // SAFETY: the tag says what the node is.
    unsafe {
        let one = |node: *mut pg_sys::Expr| depth > 0 && is_fixed(node.cast(), depth - 1);
        let all = |list| items(list).all(one);
        // Outside a plan, a call may still lack its default arguments.
        let call = |function, arguments| {
            is_harmless(function)
                && pg_sys::get_func_nargs(function) as usize <= cells(arguments).len()
                && all(arguments)
        };
        match (*node).type_ {
            NodeTag::T_Const | NodeTag::T_SQLValueFunction => true,
            NodeTag::T_Param => {
                (*node.cast::<pg_sys::Param>()).paramkind == pg_sys::ParamKind::PARAM_EXTERN
            }
            NodeTag::T_RelabelType => one((*node.cast::<pg_sys::RelabelType>()).arg),
            NodeTag::T_CoerceViaIO => {
                let node = &*node.cast::<pg_sys::CoerceViaIO>();
                has_plain_input(node.resulttype) && one(node.arg)
            }
            NodeTag::T_ArrayExpr => all((*node.cast::<pg_sys::ArrayExpr>()).elements),
            NodeTag::T_CoalesceExpr => all((*node.cast::<pg_sys::CoalesceExpr>()).args),
            NodeTag::T_FuncExpr => {
                let node = &*node.cast::<pg_sys::FuncExpr>();
                !node.funcretset && call(node.funcid, node.args)
            }
            NodeTag::T_OpExpr | NodeTag::T_NullIfExpr => {
                let node = &*node.cast::<pg_sys::OpExpr>();
                !node.opretset && call(node.opfuncid, node.args)
            }
            NodeTag::T_ArrayCoerceExpr => {
                let node = &*node.cast::<pg_sys::ArrayCoerceExpr>();
                one(node.arg) && is_fixed_cast(node.elemexpr.cast())
            }
            _ => false,
        }
    }
}

/// Whether it is built in, compiled and not volatile. One written in SQL can call a user's cast.
fn is_harmless(function: pg_sys::Oid) -> bool {
    function.to_u32() < pg_sys::FirstGenbkiObjectId
        && PgProc::new(function).is_some_and(|row| row.prolang().to_u32() == INTERNAL_LANGUAGE)
        // SAFETY: a catalog look-up of a function that exists.
        && unsafe { pg_sys::func_volatile(function) } as u8 != pg_sys::PROVOLATILE_VOLATILE
}

/// Whether reading a value of the type from text checks no domain, which would run a user's code.
fn has_plain_input(type_oid: pg_sys::Oid) -> bool {
    // SAFETY: catalog look-ups of a type that exists.
    let kind = unsafe {
        match pg_sys::get_element_type(type_oid) {
            pg_sys::InvalidOid => pg_sys::get_typtype(type_oid),
            element => pg_sys::get_typtype(element),
        }
    };
    matches!(kind as u8, pg_sys::TYPTYPE_BASE | pg_sys::TYPTYPE_ENUM)
}

/// Whether the cast of each element of an array runs no code of a user's.
///
/// # Safety
/// `node` is the `elemexpr` of an `ArrayCoerceExpr`.
unsafe fn is_fixed_cast(node: *mut pg_sys::Node) -> bool {
    // SAFETY: the tag says what the node is.
    unsafe {
        let operand = match (*node).type_ {
            NodeTag::T_RelabelType => (*node.cast::<pg_sys::RelabelType>()).arg,
            NodeTag::T_CoerceViaIO => match &*node.cast::<pg_sys::CoerceViaIO>() {
                cast if has_plain_input(cast.resulttype) => cast.arg,
                _ => return false,
            },
            NodeTag::T_FuncExpr => match &*node.cast::<pg_sys::FuncExpr>() {
                cast if is_harmless(cast.funcid) => items(cast.args).next().unwrap_or(node.cast()),
                _ => return false,
            },
            _ => return false,
        };
        (*operand).type_ == NodeTag::T_CaseTestExpr
    }
}

/// # Safety
/// `node` reads no column, and no parameter but those in `params`.
unsafe fn evaluate(node: *mut pg_sys::Node, params: pg_sys::ParamListInfo) -> Constant {
    // SAFETY: the state and the context are made in the current memory context and freed with it.
    unsafe {
        let state = pg_sys::ExecInitExprWithParams(node.cast(), params);
        let context = pg_sys::CreateStandaloneExprContext();
        (*context).ecxt_param_list_info = params;
        let run = (*state).evalfunc.expect("a ready expression");
        let mut is_null = false;
        let datum = pg_sys::ffi::pg_guard_ffi_boundary(|| run(state, context, &mut is_null));
        Constant {
            datum: (!is_null).then_some(datum),
        }
    }
}
