//! The expressions of a finished plan, as far as they can restrict a column.

use crate::pg::list::items;
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::marker::PhantomData;

#[derive(Clone, Copy)]
pub struct Expr<'plan>(pub(super) *mut pg_sys::Node, PhantomData<&'plan ()>);

pub enum ExprKind<'plan> {
    And(Vec<Expr<'plan>>),
    Or(Vec<Expr<'plan>>),
    /// `left operator right`, or with `any`, `left operator ANY (right)`.
    Compare {
        operator: Operator,
        left: Expr<'plan>,
        right: Expr<'plan>,
        any: bool,
    },
    IsNull(Expr<'plan>, bool),
    /// `NOT x`, `x IS TRUE` or `x IS FALSE`.
    Is(Expr<'plan>, bool),
    Column(Source, i16),
    /// A value that another part of the plan supplies.
    Param(i32),
    /// `(SELECT expression)`, in a policy or a view that has not been planned.
    Subquery(Expr<'plan>),
    Other,
}

/// An operator, and the collation that it is called with.
#[derive(Clone, Copy, PartialEq)]
pub struct Operator {
    pub(super) operator: Oid,
    pub(super) collation: Oid,
}

/// Where a node reads a column from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Outer,
    Inner,
    Index,
    Scanned,
}

impl<'plan> Expr<'plan> {
    /// # Safety
    /// `node` is an expression that lives as long as the plan.
    pub(super) unsafe fn new(mut node: *mut pg_sys::Node) -> Self {
        // SAFETY: the tag says what the node is. A relabelling changes no value.
        unsafe {
            while (*node).type_ == NodeTag::T_RelabelType {
                node = (*node.cast::<pg_sys::RelabelType>()).arg.cast();
            }
        }
        Expr(node, PhantomData)
    }

    /// # Safety
    /// `list` is null or a list of expressions that lives as long as the plan.
    pub(super) unsafe fn list(list: *mut pg_sys::List) -> Vec<Self> {
        // SAFETY: as the caller promised.
        unsafe { items(list).map(|node| Expr::new(node)).collect() }
    }

    /// Whether the two are the same expression, wherever they stand.
    pub fn is_same(self, other: Self) -> bool {
        // SAFETY: both are nodes.
        unsafe { pg_sys::equal(self.0.cast(), other.0.cast()) }
    }

    /// The operands of an AND, and of those within it, or else the expression itself.
    pub fn conjuncts(self) -> Vec<Self> {
        let (mut found, mut rest) = (Vec::new(), vec![self]);
        while let Some(next) = rest.pop() {
            match next.kind() {
                ExprKind::And(parts) => rest.extend(parts),
                _ => found.push(next),
            }
        }
        found
    }

    /// Whether it is the constant `true`, or an OR with that among its operands.
    pub fn is_true(self) -> bool {
        // SAFETY: the tag says what the node is. A condition is a boolean.
        let is_constant = |expr: &Self| unsafe {
            let node = expr.0.cast::<pg_sys::Const>();
            (*expr.0).type_ == NodeTag::T_Const
                && !(*node).constisnull
                && (*node).constvalue.value() as u8 != 0
        };
        match self.kind() {
            ExprKind::Or(parts) => parts.iter().any(is_constant),
            _ => is_constant(&self),
        }
    }

    pub fn kind(self) -> ExprKind<'plan> {
        use pg_sys::{BoolExprType, BoolTestType, NullTestType, ParamKind};
        let compare = |operator, collation, operands: Vec<Self>, any| match operands[..] {
            [left, right] => ExprKind::Compare {
                operator: Operator {
                    operator,
                    collation,
                },
                left,
                right,
                any,
            },
            _ => ExprKind::Other,
        };
        // SAFETY: the tag says what the node is, and its children live as long as it does.
        unsafe {
            match (*self.0).type_ {
                NodeTag::T_BoolExpr => {
                    let node = &*self.0.cast::<pg_sys::BoolExpr>();
                    let operands = Expr::list(node.args);
                    match node.boolop {
                        BoolExprType::AND_EXPR => ExprKind::And(operands),
                        BoolExprType::OR_EXPR => ExprKind::Or(operands),
                        _ => ExprKind::Is(operands[0], false),
                    }
                }
                NodeTag::T_OpExpr => {
                    let node = &*self.0.cast::<pg_sys::OpExpr>();
                    compare(node.opno, node.inputcollid, Expr::list(node.args), false)
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    match &*self.0.cast::<pg_sys::ScalarArrayOpExpr>() {
                        node if node.useOr => {
                            compare(node.opno, node.inputcollid, Expr::list(node.args), true)
                        }
                        _ => ExprKind::Other,
                    }
                }
                NodeTag::T_NullTest => match &*self.0.cast::<pg_sys::NullTest>() {
                    node if node.argisrow => ExprKind::Other,
                    node => ExprKind::IsNull(
                        Expr::new(node.arg.cast()),
                        node.nulltesttype == NullTestType::IS_NULL,
                    ),
                },
                NodeTag::T_BooleanTest => {
                    let node = &*self.0.cast::<pg_sys::BooleanTest>();
                    match node.booltesttype {
                        BoolTestType::IS_TRUE => ExprKind::Is(Expr::new(node.arg.cast()), true),
                        BoolTestType::IS_FALSE => ExprKind::Is(Expr::new(node.arg.cast()), false),
                        _ => ExprKind::Other,
                    }
                }
                NodeTag::T_Var => {
                    let node = &*self.0.cast::<pg_sys::Var>();
                    let source = match node.varno {
                        pg_sys::OUTER_VAR => Source::Outer,
                        pg_sys::INNER_VAR => Source::Inner,
                        pg_sys::INDEX_VAR => Source::Index,
                        _ => Source::Scanned,
                    };
                    ExprKind::Column(source, node.varattno)
                }
                NodeTag::T_Param => match &*self.0.cast::<pg_sys::Param>() {
                    node if node.paramkind == ParamKind::PARAM_EXEC => {
                        ExprKind::Param(node.paramid)
                    }
                    _ => ExprKind::Other,
                },
                NodeTag::T_SubLink => {
                    lone_expression(&*self.0.cast()).map_or(ExprKind::Other, ExprKind::Subquery)
                }
                _ => ExprKind::Other,
            }
        }
    }
}

/// # Safety
/// `link` has been analysed, and lives as long as the plan.
unsafe fn lone_expression<'plan>(link: &pg_sys::SubLink) -> Option<Expr<'plan>> {
    // SAFETY: an analysed link holds a query, with a join tree and a target list.
    unsafe {
        let query = &*link.subselect.cast::<pg_sys::Query>();
        let clauses = [
            (*query.jointree).quals,
            query.havingQual,
            query.limitCount,
            query.limitOffset,
        ];
        let is_lone = link.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK
            && query.rtable.is_null()
            && clauses.iter().all(|clause| clause.is_null());
        let target = items::<pg_sys::TargetEntry>(query.targetList).next()?;
        is_lone.then(|| Expr::new((*target).expr.cast()))
    }
}

/// The value of an expression that is the same for every row. It lives
/// in the memory context that was current when it was computed.
#[derive(Clone, Copy)]
pub struct Constant {
    pub(super) datum: Option<pg_sys::Datum>,
}

impl Constant {
    pub fn is_null(&self) -> bool {
        self.datum.is_none()
    }
}
