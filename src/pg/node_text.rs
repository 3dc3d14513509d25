//! Trees as PostgreSQL writes them out, with every field. It is slow, and for rare cases only.

use std::ffi::c_void;

use pgrx::pg_sys;

use super::Expression;
use super::plan::Plan;
use super::value;

/// # Safety
/// `node` is null or a node.
unsafe fn with_text<R>(node: *const c_void, read: impl FnOnce(&[u8]) -> R) -> R {
    // SAFETY: the caller's promise; the string is ours to free.
    unsafe {
        let text = pg_sys::nodeToString(node);
        let result = read(value::c_bytes(text));
        pg_sys::pfree(text.cast());
        result
    }
}

/// Whether the tree has a node whose name starts with one of these.
pub fn has_node(tree: Expression<'_>, names: &[&str]) -> bool {
    let is_wanted = |node: &[u8]| names.iter().any(|it| node.starts_with(it.as_bytes()));
    // SAFETY: an expression is a node.
    unsafe {
        with_text(tree.as_ptr().cast(), |text| {
            text.split(|&byte| byte == b'{').any(is_wanted)
        })
    }
}

const UNTYPED: &str = "CONST :consttype 705 ";

/// Whether the tree has a constant whose type is still unknown.
pub fn has_untyped_constant(tree: Expression<'_>) -> bool {
    has_node(tree, &[UNTYPED])
}

/// The same, of a constant that is not NULL.
pub fn has_untyped_literal(tree: Expression<'_>) -> bool {
    let is_one = |node: &[u8]| {
        let is_null = node.windows(17).any(|field| field == b":constisnull true");
        node.starts_with(UNTYPED.as_bytes()) && !is_null
    };
    // SAFETY: an expression is a node.
    unsafe {
        with_text(tree.as_ptr().cast(), |text| {
            text.split(|&byte| byte == b'{').any(is_one)
        })
    }
}

/// What a plan does, without the estimates that led to it or its places in the statement's text.
pub fn of_plan(plan: Plan) -> Vec<u8> {
    const LEFT_OUT: [&[u8]; 8] = [
        b":startup_cost",
        b":total_cost",
        b":per_call_cost",
        b":plan_rows",
        b":plan_width",
        b":rows_total",
        b":numGroups",
        b":location",
    ];
    let mut spelled = Vec::new();
    let mut add = |text: &[u8]| {
        let mut words = text.split(|&byte| byte == b' ');
        while let Some(word) = words.next() {
            if LEFT_OUT.contains(&word) {
                // The last value of a node has the brackets that close it.
                let closing = words.next().unwrap_or_default().iter();
                spelled.extend(closing.filter(|byte| b"})".contains(byte)));
            } else {
                spelled.extend_from_slice(word);
            }
            spelled.push(b' ');
        }
    };
    // SAFETY: both are parts of the plan.
    unsafe {
        with_text(plan.get().planTree.cast(), &mut add);
        with_text(plan.get().subplans.cast(), &mut add);
    }
    spelled
}
