//! Finds the scans that other extensions have put in a plan.

use pgrx::pg_sys::{self, NodeTag};

use super::plan::{Plan, nodes};
use super::{catalog, value};

/// The name of a custom scan that has no plan below it, so that its rows may come from anywhere.
/// Sharding extensions read other servers this way, under the name of a local table.
pub fn find_opaque(plan: Plan) -> Option<String> {
    let mut name = None;
    // SAFETY: the cast is to the type that the tag names, and a custom scan has methods.
    nodes::walk(plan, &mut |node| unsafe {
        if name.is_none() && (*node).type_ == NodeTag::T_CustomScan {
            let scan = &*node.cast::<pg_sys::CustomScan>();
            if scan.custom_plans.is_null() && (*node).lefttree.is_null() {
                name = Some(catalog::to_utf8(value::c_bytes((*scan.methods).CustomName)));
            }
        }
    });
    name
}
