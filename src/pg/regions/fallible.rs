//! Whether an expression or a part of a plan can raise an error on some row.
//!
//! A hit must not hide an error that a new row outside its region would raise. So a condition
//! narrows a region only if nothing that can fail is evaluated before it.

use super::{Expr, Node, NodeKind, Plan};
use crate::pg::list::{self, items};
use crate::pg::subtransaction::unless_it_fails;
use crate::pg::{catalog, value};
use pgrx::pg_sys::{self, NodeTag, Oid};

const MAX_DEPTH: usize = 32;

/// Common built-in functions that accept every argument, though they are not marked leakproof.
const TOTAL: &str = "lower upper btrim ltrim rtrim textcat jsonb_object_field jsonb_object_field_text \
    jsonb_exists jsonb_exists_any jsonb_exists_all";

/// Built-in functions that fail only by recursing too deep, and the operands that bound how deep.
const RECURSIVE: [&str; 2] = [
    "jsonb_contains jsonb_contained ts_match_qv",
    "jsonb_contains jsonb_contained ts_match_vq",
];
/// More stack than one of these, or a match, takes for each byte of its constant.
const STACK_PER_BYTE: usize = 256;

/// Built-in functions of a string and a pattern, which fail only if the pattern or collation is bad.
const MATCHING: &str = "textlike textnlike texticlike texticnlike bpcharlike bpcharnlike bpchariclike \
    bpcharicnlike textregexeq textregexne texticregexeq texticregexne";

impl<'plan> Plan<'plan> {
    /// False only if no row makes `expr` raise an error.
    pub fn can_fail(&self, expr: Expr<'plan>) -> bool {
        // SAFETY: an expression of this plan.
        !unsafe { self.is_safe(expr.0, MAX_DEPTH) }
    }

    /// False only if running `node` and its inputs raises no error, whatever the tables hold.
    pub fn can_run_fail(&self, node: Node<'plan>) -> bool {
        !self.is_safe_node(node, MAX_DEPTH)
    }

    /// Whether rows that the node passes on and a join then drops can still make it fail: by how
    /// they compare in a sort, or by how far ahead it reads.
    pub fn can_ordering_fail(&self, node: Node<'plan>) -> bool {
        // SAFETY: a node of this plan.
        let reads_ahead = matches!(
            unsafe { (*node.0).type_ },
            NodeTag::T_IncrementalSort | NodeTag::T_GatherMerge | NodeTag::T_Gather
        );
        !has_safe_keys(node) || (reads_ahead && self.can_run_fail(node))
    }

    fn is_safe_node(&self, node: Node<'plan>, depth: usize) -> bool {
        if let Some(&can_fail) = self.fallible.borrow().get(&node) {
            return !can_fail;
        }
        let Some(depth) = depth.checked_sub(1) else {
            return false;
        };
        pgrx::check_for_interrupts!();
        // SAFETY: only this node's expressions are passed.
        let one = |expr: Expr<'plan>| unsafe { self.is_safe(expr.0, depth) };
        let input = |input| self.is_safe_node(input, depth);
        // SAFETY: the tag says what the node is.
        let is_start_safe = unsafe {
            match (*node.0).type_ {
                NodeTag::T_SampleScan | NodeTag::T_TidScan | NodeTag::T_TidRangeScan => false,
                NodeTag::T_Result => {
                    let filter = (*node.0.cast::<pg_sys::Result>()).resconstantqual;
                    Expr::list(filter.cast()).into_iter().all(one)
                }
                _ => true,
            }
        };
        let is_safe = is_start_safe
            && node.expressions().all(one)
            && match self.kind(node) {
                NodeKind::Scan(scan) => scan.conditions.into_iter().chain(scan.on_any_row).all(one),
                NodeKind::Join(join) => {
                    join.conditions.into_iter().all(one) && input(join.outer) && input(join.inner)
                }
                NodeKind::RowByRow(inputs) => has_safe_keys(node) && inputs.into_iter().all(input),
                NodeKind::Other(_) | NodeKind::Unknown => false,
            };
        self.fallible.borrow_mut().insert(node, !is_safe);
        is_safe
    }

    /// An InitPlan runs for the first row that needs it, and most kinds fail on a second row.
    fn is_safe_param(&self, param: &pg_sys::Param, depth: usize) -> bool {
        param.paramkind != pg_sys::ParamKind::PARAM_EXEC
            || self.init_plan(param.paramid).is_none_or(|link| {
                self.body_of(link).is_some_and(|body| {
                    (link.subLinkType == pg_sys::SubLinkType::EXISTS_SUBLINK || body.is_lone())
                        && link.subLinkType != pg_sys::SubLinkType::ARRAY_SUBLINK
                        && self.is_safe_node(body, depth)
                })
            })
    }

    /// # Safety
    /// `node` is null or an expression of this plan.
    unsafe fn is_safe(&self, node: *mut pg_sys::Node, depth: usize) -> bool {
        if node.is_null() {
            return true;
        }
        // SAFETY: the tag says what the node is.
        unsafe {
            let one = |node: *mut pg_sys::Expr| depth > 0 && self.is_safe(node.cast(), depth - 1);
            let all = |list| items(list).all(one);
            // Where two collations conflict a call gets none, and fails once it meets a string.
            let operand = |node: *mut pg_sys::Expr, collation: Oid| {
                (collation != Oid::INVALID
                    || !pg_sys::type_is_collatable(pg_sys::exprType(node.cast())))
                    && one(node)
            };
            let operands = |list, collation| items(list).all(|node| operand(node, collation));
            let compares = |operator, list| {
                items(list)
                    .next()
                    .is_some_and(|left| is_comparison(operator, left))
            };
            let is_safe = match (*node).type_ {
                NodeTag::T_Var | NodeTag::T_Const | NodeTag::T_CaseTestExpr => true,
                NodeTag::T_Param => self.is_safe_param(&*node.cast(), depth),
                NodeTag::T_RelabelType => one((*node.cast::<pg_sys::RelabelType>()).arg),
                NodeTag::T_NullTest => one((*node.cast::<pg_sys::NullTest>()).arg),
                NodeTag::T_BooleanTest => one((*node.cast::<pg_sys::BooleanTest>()).arg),
                NodeTag::T_BoolExpr => all((*node.cast::<pg_sys::BoolExpr>()).args),
                NodeTag::T_CoalesceExpr => all((*node.cast::<pg_sys::CoalesceExpr>()).args),
                NodeTag::T_RowCompareExpr => {
                    let node = &*node.cast::<pg_sys::RowCompareExpr>();
                    let pairs = items(node.largs).zip(items(node.rargs));
                    list::oids(node.opnos)
                        .zip(items(node.largs))
                        .all(|(operator, left)| is_comparison(operator.into(), left))
                        && pairs.zip(list::oids(node.inputcollids)).all(
                            |((left, right), collation)| {
                                operand(left, collation.into()) && operand(right, collation.into())
                            },
                        )
                }
                NodeTag::T_CaseExpr => {
                    let node = &*node.cast::<pg_sys::CaseExpr>();
                    let arm = |arm: *mut pg_sys::CaseWhen| one((*arm).expr) && one((*arm).result);
                    one(node.arg) && one(node.defresult) && items(node.args).all(arm)
                }
                NodeTag::T_FuncExpr => {
                    let node = &*node.cast::<pg_sys::FuncExpr>();
                    is_total(node.funcid, node.inputcollid) && operands(node.args, node.inputcollid)
                }
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    let node = &*node.cast::<pg_sys::OpExpr>();
                    (is_total(node.opfuncid, node.inputcollid)
                        || compares(node.opno, node.args)
                        || self.is_match(node)
                        || self.is_shallow(node))
                        && operands(node.args, node.inputcollid)
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let node = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                    (is_total(node.opfuncid, node.inputcollid) || compares(node.opno, node.args))
                        && operands(node.args, node.inputcollid)
                }
                _ => false,
            };
            is_safe || self.constant(Expr::new(node)).is_some()
        }
    }

    /// Whether it recurses no deeper than a small constant does.
    ///
    /// # Safety
    /// `call` is an expression of this plan.
    unsafe fn is_shallow(&self, call: &pg_sys::OpExpr) -> bool {
        // SAFETY: these functions take two values of variable length.
        let is_small = |side: usize| unsafe {
            let fits = |it| value::with_bytes(it, -1, false, fits_the_stack);
            (self.constant(Expr::list(call.args)[side])).is_some_and(|it| it.datum.is_none_or(fits))
        };
        (0..2).any(|side| is_listed(call.opfuncid, RECURSIVE[side]) && is_small(side))
    }

    /// Whether it matches a string against a constant pattern that is well formed.
    ///
    /// # Safety
    /// `call` is an expression of this plan.
    unsafe fn is_match(&self, call: &pg_sys::OpExpr) -> bool {
        if !is_listed(call.opfuncid, MATCHING) {
            return false;
        }
        // SAFETY: these functions take two strings, and return NULL for a NULL.
        unsafe {
            let Some(pattern) = self.constant(Expr::list(call.args)[1]) else {
                return false;
            };
            pattern.datum.is_none_or(|pattern| {
                let (function, collation) = (call.opfuncid, call.inputcollid);
                let empty = pg_sys::cstring_to_text(c"".as_ptr()).into();
                let try_it = || pg_sys::OidFunctionCall2Coll(function, collation, empty, pattern);
                // LIKE refuses a final escape character only when a string takes it that far.
                let is_plain = |bytes: &[u8]| !bytes.ends_with(b"\\") && fits_the_stack(bytes);
                value::with_bytes(pattern, -1, false, is_plain) && unless_it_fails(try_it).is_some()
            })
        }
    }
}

fn fits_the_stack(constant: &[u8]) -> bool {
    // SAFETY: reads a setting, which is in kilobytes.
    constant.len() * STACK_PER_BYTE <= unsafe { pg_sys::max_stack_depth } as usize * 1024
}

/// Whether the keys that the node sorts or merges by, if any, can always be compared.
fn has_safe_keys(node: Node) -> bool {
    macro_rules! keys {
        ($kind:ident) => {{
            let node = &*node.0.cast::<pg_sys::$kind>();
            (node.numCols, node.sortColIdx, node.sortOperators)
        }};
    }
    // SAFETY: the tag says what the node is, and each key is one of its output columns.
    unsafe {
        let (count, columns, operators) = match (*node.0).type_ {
            NodeTag::T_Sort | NodeTag::T_IncrementalSort => keys!(Sort),
            NodeTag::T_MergeAppend => keys!(MergeAppend),
            NodeTag::T_GatherMerge => keys!(GatherMerge),
            _ => return true,
        };
        (0..count as usize).all(|key| {
            node.output(*columns.add(key))
                .is_some_and(|column| is_comparison(*operators.add(key), column.0.cast()))
        })
    }
}

/// Searching a string fails under a collation that is not deterministic, leakproof or not.
fn is_total(function: Oid, collation: Oid) -> bool {
    // SAFETY: catalog look-ups of a function that the plan calls, and of its collation.
    unsafe {
        (collation == Oid::INVALID || pg_sys::get_collation_isdeterministic(collation))
            && ((pg_sys::get_func_leakproof(function) && is_compiled(function))
                || is_listed(function, TOTAL))
    }
}

/// PostgreSQL checks no label or operator class against a body, which can raise any error.
fn is_compiled(function: Oid) -> bool {
    let function = function.to_u32();
    crate::pg::is_builtin(function) || catalog::function(function).is_some_and(|it| it.is_compiled)
}

fn is_listed(function: Oid, names: &str) -> bool {
    // SAFETY: a catalog look-up, which returns a C string or null.
    let name = || unsafe { value::c_bytes(pg_sys::get_func_name(function)) };
    function.to_u32() < pg_sys::FirstGenbkiObjectId && {
        let name = name();
        names.split(' ').any(|listed| listed.as_bytes() == name)
    }
}

/// Whether it is one of a type's default B-tree operators, or the negation of one. An index has
/// to order any two values. Records, arrays and a user's ranges are compared by what they hold,
/// which may have no order.
///
/// # Safety
/// `operand` is the expression that the operator is applied to.
unsafe fn is_comparison(operator: Oid, operand: *mut pg_sys::Expr) -> bool {
    let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: catalog look-ups of an operator that the plan calls. Type cache entries are never freed.
    unsafe {
        pg_sys::op_input_types(operator, &mut left, &mut right);
        let is_ordered = match left {
            Oid::INVALID | pg_sys::RECORDOID | pg_sys::ANYARRAYOID => false,
            pg_sys::ANYRANGEOID | pg_sys::ANYMULTIRANGEOID => {
                crate::pg::is_builtin(pg_sys::exprType(operand.cast()).to_u32())
            }
            _ => true,
        };
        if !is_ordered || !is_compiled(pg_sys::get_opcode(operator)) {
            return false;
        }
        let entry = pg_sys::lookup_type_cache(left, pg_sys::TYPECACHE_BTREE_OPFAMILY as i32);
        [operator, pg_sys::get_negator(operator)]
            .into_iter()
            .any(|operator| pg_sys::op_in_opfamily(operator, (*entry).btree_opf))
    }
}
