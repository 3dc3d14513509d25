//! Questions about the nodes of a real plan.

use pgrx::pg_sys::{self, NodeTag};

use crate::pg::executor::Executor;
use crate::pg::list::{self, items};
use crate::pg::plan::Plan;
use crate::pg::{Oid, value};

/// Shows `see` each node, in the order in which the executor initialises them.
pub(in crate::pg) fn walk(plan: Plan, see: &mut dyn FnMut(*mut pg_sys::Plan)) {
    /// The planner has recursed as deep, with larger frames.
    unsafe fn node(plan: *mut pg_sys::Plan, see: &mut dyn FnMut(*mut pg_sys::Plan)) {
        if plan.is_null() {
            return;
        }
        see(plan);
        // SAFETY: a plan node; each cast is to the type that the tag names.
        unsafe {
            let members = match (*plan).type_ {
                NodeTag::T_Append => (*plan.cast::<pg_sys::Append>()).appendplans,
                NodeTag::T_MergeAppend => (*plan.cast::<pg_sys::MergeAppend>()).mergeplans,
                NodeTag::T_BitmapAnd => (*plan.cast::<pg_sys::BitmapAnd>()).bitmapplans,
                NodeTag::T_BitmapOr => (*plan.cast::<pg_sys::BitmapOr>()).bitmapplans,
                NodeTag::T_CustomScan => (*plan.cast::<pg_sys::CustomScan>()).custom_plans,
                NodeTag::T_SubqueryScan => {
                    return node((*plan.cast::<pg_sys::SubqueryScan>()).subplan, see);
                }
                _ => std::ptr::null_mut(),
            };
            let children = items(members).chain([(*plan).lefttree, (*plan).righttree]);
            children.for_each(|child| node(child, see));
        }
    }
    let statement = plan.get();
    // SAFETY: a plan's own nodes; a subplan that is not used is null.
    unsafe {
        let tops = items(statement.subplans).chain([statement.planTree]);
        tops.for_each(|top| node(top, see));
    }
}

/// The table and the index of each index scan.
pub fn index_scans(plan: Plan) -> Vec<(Oid, Oid)> {
    let mut scans = Vec::new();
    // SAFETY: each cast is to the type that the tag names, and a scan has a place in the range table.
    walk(plan, &mut |node| unsafe {
        let index = match (*node).type_ {
            NodeTag::T_IndexScan => (*node.cast::<pg_sys::IndexScan>()).indexid,
            NodeTag::T_IndexOnlyScan => (*node.cast::<pg_sys::IndexOnlyScan>()).indexid,
            NodeTag::T_BitmapIndexScan => (*node.cast::<pg_sys::BitmapIndexScan>()).indexid,
            _ => return,
        };
        scans.push((table_of(plan, node), index.to_u32()));
    });
    scans
}

/// The tables that a node of the plan reads, sorted.
pub fn scanned_tables(plan: Plan) -> Vec<Oid> {
    use NodeTag::{T_BitmapHeapScan, T_IndexOnlyScan, T_IndexScan, T_SampleScan, T_SeqScan};
    let mut tables = Vec::new();
    // SAFETY: each of these kinds is a scan of a table.
    walk(plan, &mut |node| unsafe {
        if let T_SeqScan | T_SampleScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan =
            (*node).type_
        {
            tables.push(table_of(plan, node));
        }
    });
    tables.sort_unstable();
    tables
}

/// # Safety
/// `scan` is a node of the plan that scans a table or its index.
unsafe fn table_of(plan: Plan, scan: *mut pg_sys::Plan) -> Oid {
    // SAFETY: such a node has a place in the range table.
    unsafe {
        let place = (*scan.cast::<pg_sys::Scan>()).scanrelid as usize;
        let entry = list::cells(plan.get().rtable)[place - 1].ptr_value;
        (*entry.cast::<pg_sys::RangeTblEntry>()).relid.to_u32()
    }
}

/// Whether the first fetch computes every row, so that nothing later can change one.
pub fn computes_all_at_once(plan: Plan) -> bool {
    let mut node = plan.get().planTree;
    // SAFETY: a plan's own nodes; these two kinds have a child, and pass its rows on unchanged.
    unsafe {
        while matches!((*node).type_, NodeTag::T_Limit | NodeTag::T_Unique) {
            node = (*node).lefttree;
        }
        match (*node).type_ {
            NodeTag::T_Sort => true,
            NodeTag::T_Agg => {
                let aggregate = &*node.cast::<pg_sys::Agg>();
                aggregate.aggstrategy == pg_sys::AggStrategy::AGG_PLAIN
                    && aggregate.groupingSets.is_null()
            }
            _ => false,
        }
    }
}

/// Whether `WHERE CURRENT OF` may find a table's row under the top node, as `search_plan_tree` does.
pub fn has_current_row(plan: Plan) -> bool {
    use NodeTag::*;
    let mut node = plan.get().planTree;
    // SAFETY: a plan's own nodes; each cast is to the type that the tag names.
    unsafe {
        while let Some(it) = node.as_ref() {
            node = match it.type_ {
                T_Result | T_Limit => it.lefttree,
                T_SubqueryScan => (*node.cast::<pg_sys::SubqueryScan>()).subplan,
                T_SeqScan | T_SampleScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan
                | T_TidScan | T_TidRangeScan | T_CustomScan | T_Append => return true,
                _ => break,
            };
        }
    }
    false
}

/// Whether the statement has a `WHERE CURRENT OF` that names this portal.
pub fn is_current_of(executor: Executor, portal: &[u8]) -> bool {
    let mut is_found = false;
    // SAFETY: each cast is to the type that the tag names. The planner gives the clause a TID scan.
    walk(executor.plan(), &mut |node| unsafe {
        if (*node).type_ == NodeTag::T_TidScan {
            is_found |= items::<pg_sys::CurrentOfExpr>((*node.cast::<pg_sys::TidScan>()).tidquals)
                .filter(|&clause| list::is_a(clause, NodeTag::T_CurrentOfExpr))
                .any(|clause| names(&*clause, executor.get().params, portal));
        }
    });
    is_found
}

/// # Safety
/// `params` are those of the statement that has the clause.
unsafe fn names(
    clause: &pg_sys::CurrentOfExpr,
    params: pg_sys::ParamListInfo,
    portal: &[u8],
) -> bool {
    // SAFETY: the caller's promise; a parameter is read as the executor reads it, and a refcursor is text.
    unsafe {
        // PostgreSQL's look-up cuts a long name short.
        let leads_to_portal = |name| {
            (pg_sys::GetPortalByName(name).as_ref())
                .is_some_and(|it| value::c_bytes(it.name) == portal)
        };
        if !clause.cursor_name.is_null() {
            return leads_to_portal(clause.cursor_name);
        }
        let number = clause.cursor_param;
        if params.is_null() || !(1..=(*params).numParams).contains(&number) {
            return false;
        }
        let mut space = pg_sys::ParamExternData::default();
        let param = match (*params).paramFetch {
            Some(fetch) => {
                *pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(params, number, false, &mut space))
            }
            None => *(*params).params.as_ptr().add(number as usize - 1),
        };
        param.ptype == pg_sys::REFCURSOROID
            && !param.isnull
            && leads_to_portal(pg_sys::text_to_cstring(param.value.cast_mut_ptr()))
    }
}
