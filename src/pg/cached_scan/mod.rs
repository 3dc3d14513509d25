//! The cached scan: how a hit runs. Its plan is one node that sends stored rows, or the real plan
//! with its top node replaced for the length of a fetch.
//!
//! Both go through the ordinary executor, so other extensions' hooks see a hit as a statement,
//! whichever was loaded first.

pub mod node;
pub mod takeover;

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::executor::{Executor, Run, Start};
use super::patches::top_node;
use super::plan::{Plan, WrapperPlan};
use super::receiver::Client;
use super::{compat, list};

/// Starts `executor` on the scan node. `is_checked` says that the table privileges have been
/// checked already; `type_modifiers` correct those of a query that was never planned.
pub fn start(
    executor: Executor,
    wrapper: WrapperPlan,
    is_checked: bool,
    type_modifiers: impl Iterator<Item = i32>,
    next: Start,
) {
    let mut scan = pg_sys::CustomScan {
        methods: node::methods(),
        ..Default::default()
    };
    scan.scan.plan.type_ = NodeTag::T_CustomScan;
    let mut plan = *wrapper.plan.get();
    (plan.planTree, plan.paramExecTypes, plan.rowMarks) =
        (list::allocate(scan).cast(), null_mut(), null_mut());
    (plan.parallelModeNeeded, plan.jitFlags) = (false, 0);
    // SAFETY: reads a hook pointer. An auditing extension has to see the tables either way.
    let is_audited = unsafe { (&raw const pg_sys::ExecutorCheckPerms_hook).read() }.is_some();
    compat::strip_plan(&mut plan, !is_checked || is_audited);
    executor.set_plan(Plan(list::allocate(plan)));
    next.call(executor);
    // SAFETY: the executor has started. The node has no columns, which saves building a projection, so describe the result here.
    unsafe {
        let description = pg_sys::ExecCleanTypeFromTL(wrapper.target_list());
        if wrapper.is_deferred() {
            for (index, modifier) in (0..(*description).natts as usize).zip(type_modifiers) {
                (*compat::column(description, index)).atttypmod = modifier;
            }
        }
        (*executor.0).tupDesc = description;
    }
}

/// Runs the rest of the hook chain, in which the top node, whatever it is, calls `send`. That sends
/// the rows of one fetch, and returns how many.
#[inline]
pub fn run(executor: Executor, next: Run, mut send: impl FnMut(Client) -> u64) {
    // SAFETY: the executor has started, and a node is asked for rows only inside a run.
    unsafe {
        let top = executor.get().planstate;
        let sender: node::Sender = &mut || send(Client::of(executor));
        match node::Scan::of(top) {
            Some(scan) => scan.with_sender(sender, || next.call(executor)),
            None => top_node::replace(top, sender, || next.call(executor)),
        }
    }
}
