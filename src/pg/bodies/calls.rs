//! A call of a function in an analysed tree, and the casts that no tree shows.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag};

use crate::pg::Expression;
use crate::pg::{Oid, catalog, list, value};

/// A function's or an operator's node.
#[derive(Clone, Copy)]
pub struct Call<'a>(Expression<'a>);

impl<'a> Call<'a> {
    /// `node` is a `FuncExpr`, or has the layout of an `OpExpr`.
    pub fn new(node: Expression<'a>) -> Self {
        Call(node)
    }

    fn as_operator(&self) -> Option<&pg_sys::OpExpr> {
        let node = self.0.as_ptr();
        // SAFETY: a call that is no `FuncExpr` has the layout of an `OpExpr`.
        unsafe { (!list::is_a(node, NodeTag::T_FuncExpr)).then(|| &*node.cast()) }
    }

    /// The call as a function's, as the planner presents it when it inlines one.
    pub(super) fn as_function(self, function: Oid) -> pg_sys::FuncExpr {
        match self.as_operator() {
            Some(operator) => pg_sys::FuncExpr {
                xpr: pg_sys::Expr {
                    type_: NodeTag::T_FuncExpr,
                },
                funcid: function.into(),
                funcresulttype: operator.opresulttype,
                funcretset: operator.opretset,
                inputcollid: operator.inputcollid,
                args: operator.args,
                ..Default::default()
            },
            // SAFETY: it is not an operator's node.
            None => unsafe { *self.0.as_ptr().cast() },
        }
    }

    fn arguments(self) -> impl Iterator<Item = *mut Node> + 'a {
        // SAFETY: the arguments are a list of expressions that lives as long as the tree.
        unsafe { list::items(self.as_function(0).args) }
    }

    /// All that the analysis of a polymorphic body takes from its call.
    pub fn signature(self) -> Vec<Oid> {
        let call = self.as_function(0);
        let mut signature = vec![call.funcresulttype.to_u32(), call.inputcollid.to_u32()];
        for argument in self.arguments() {
            // SAFETY: an analysed expression, and the tag says whether it is named.
            unsafe {
                if list::is_a(argument, NodeTag::T_NamedArgExpr) {
                    signature.push((*argument.cast::<pg_sys::NamedArgExpr>()).argnumber as Oid);
                }
                signature.push(pg_sys::exprType(argument).to_u32());
            }
        }
        signature
    }

    pub fn result_type(self) -> Oid {
        self.as_function(0).funcresulttype.to_u32()
    }

    /// For each argument, whether the planner may be able to compute it.
    pub fn constant_arguments(self) -> impl Iterator<Item = bool> + 'a {
        // SAFETY: each argument is an expression.
        (self.arguments()).map(|argument| unsafe { may_be_constant(argument) })
    }

    pub fn operator_name(self) -> Option<String> {
        // SAFETY: a catalog look-up that returns a C string or null.
        let name = unsafe { value::c_bytes(pg_sys::get_opname(self.as_operator()?.opno)) };
        Some(catalog::to_utf8(name))
    }
}

/// Whether it is a constant other than NULL.
///
/// # Safety
/// `argument` is an analysed expression.
pub(super) unsafe fn is_value(argument: *mut pg_sys::Expr) -> bool {
    // SAFETY: the tag says whether it is a constant.
    unsafe {
        list::is_a(argument, NodeTag::T_Const) && !(*argument.cast::<pg_sys::Const>()).constisnull
    }
}

/// Whether the planner adds arguments, any of which may be NULL.
///
/// # Safety
/// They are the function and the arguments of an analysed call.
pub(super) unsafe fn takes_defaults(function: pg_sys::Oid, arguments: *const pg_sys::List) -> bool {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::get_func_nargs(function) as usize > list::cells(arguments).len() }
}

/// False only for an expression that is sure to need a parameter. Others may lose theirs to a
/// constant condition, and a column may be a constant of a subquery.
///
/// # Safety
/// `expression` is an analysed expression.
pub(super) unsafe fn may_be_constant(expression: *mut Node) -> bool {
    const MAX_DEPTH: usize = 8;
    unsafe fn varies(node: *mut Node, depth: usize) -> bool {
        macro_rules! it {
            ($kind:ident) => {
                &*node.cast::<pg_sys::$kind>()
            };
        }
        // SAFETY: each cast is to the struct that the tag names.
        unsafe {
            let inner = |part: *mut pg_sys::Expr| depth > 0 && varies(part.cast(), depth - 1);
            // A strict call is folded to NULL if another of its arguments is.
            let call = |arguments| {
                let mut others = list::items(arguments)
                    .filter(|&it| !is_value(it))
                    .peekable();
                others.peek().is_some() && others.all(inner)
            };
            match (*node).type_ {
                NodeTag::T_Param | NodeTag::T_CoerceToDomainValue => true,
                NodeTag::T_FuncExpr => {
                    let arguments = it!(FuncExpr).args;
                    !takes_defaults(it!(FuncExpr).funcid, arguments) && call(arguments)
                }
                NodeTag::T_OpExpr => call(it!(OpExpr).args),
                NodeTag::T_NamedArgExpr => inner(it!(NamedArgExpr).arg),
                NodeTag::T_RelabelType => inner(it!(RelabelType).arg),
                NodeTag::T_CoerceViaIO => inner(it!(CoerceViaIO).arg),
                NodeTag::T_CoalesceExpr => (list::items::<Node>(it!(CoalesceExpr).args).next())
                    .is_some_and(|first| list::is_a(first, NodeTag::T_Param)),
                _ => false,
            }
        }
    }
    // SAFETY: the caller's promise.
    !unsafe { varies(expression, MAX_DEPTH) }
}

/// The expression with which PL/pgSQL turns a value of type `from` into one of type `to`. It
/// includes the casts that are allowed for the result of an SQL function. `None` if it goes through
/// text only because there is nothing to look up, as for an anonymous record.
pub fn conversion<'a>(from: Oid, to: Oid) -> Option<Expression<'a>> {
    let (from, to) = (pg_sys::Oid::from(from), pg_sys::Oid::from(to));
    if matches!(from, pg_sys::UNKNOWNOID | pg_sys::RECORDOID) {
        return None;
    }
    let placeholder = list::allocate(pg_sys::CaseTestExpr {
        xpr: pg_sys::Expr {
            type_: NodeTag::T_CaseTestExpr,
        },
        typeId: from,
        typeMod: -1,
        collation: pg_sys::InvalidOid,
    });
    // SAFETY: builds an expression in the current memory context, as `get_cast_hashentry` does.
    unsafe {
        let cast = pg_sys::coerce_to_target_type(
            null_mut(),
            placeholder.cast(),
            from,
            to,
            -1,
            pg_sys::CoercionContext::COERCION_PLPGSQL,
            pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
            -1,
        );
        (!cast.is_null()).then(|| Expression::new(cast))
    }
}

pub fn has_cast_function(from: Oid, to: Oid) -> bool {
    let (context, mut function) = (
        pg_sys::CoercionContext::COERCION_ASSIGNMENT,
        pg_sys::InvalidOid,
    );
    // SAFETY: a look-up of two types that exist.
    catalog::type_name(from)
        .and(catalog::type_name(to))
        .is_some()
        && unsafe { pg_sys::find_coercion_pathway(to.into(), from.into(), context, &mut function) }
            != pg_sys::CoercionPathType::COERCION_PATH_NONE
        && function != pg_sys::InvalidOid
}
