//! How a hit runs: as a plan of one scan node that sends stored rows, or as the real plan with its
//! top node replaced for the length of a fetch.
//!
//! Both go through the ordinary executor, so other extensions' hooks see a hit as a statement,
//! whichever was loaded first.

pub mod position;

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::{NonNull, null_mut};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, CustomScanState, NodeTag, PlanState};

use super::executor::portal::Portal;
use super::executor::{Executor, Run, Start};
use super::plan::{Plan, StandIn, Unaudited};
use super::receiver::{self, Client};
use super::tuples::Row;
use super::{Local, compat, list};

static SCAN: Local<pg_sys::CustomScanMethods> = Local::new(pg_sys::CustomScanMethods {
    CustomName: c"Query Cache".as_ptr(),
    CreateCustomScanState: Some(create),
});

static EXEC: Local<pg_sys::CustomExecMethods> = Local::new(pg_sys::CustomExecMethods {
    CustomName: c"Query Cache".as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(scan),
    EndCustomScan: Some(end),
    // SAFETY: the other methods are optional function pointers, and the node is never rescanned.
    ..unsafe { std::mem::zeroed() }
});

/// Sends the rows of one run and returns how many.
type Sender<'a> = dyn FnMut(Client) -> u64 + 'a;

type Sending = (Executor, NonNull<Sender<'static>>);

/// The run under way. Its node takes it, so nothing that the rows cause can see it.
static SENDER: Local<Cell<Option<Sending>>> = Local::new(Cell::new(None));

#[inline]
pub(super) fn scan_methods() -> *const pg_sys::CustomScanMethods {
    &raw const *SCAN
}

/// Lets a plan with our node be read back from text, as builds that test the node support do.
pub fn register() {
    // SAFETY: the methods are static.
    unsafe { pg_sys::RegisterCustomScanMethods(scan_methods()) }
}

#[pg_guard]
unsafe extern "C-unwind" fn create(scan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    assert!(
        // SAFETY: the executor passes the plan node.
        unsafe { (*scan).custom_private.is_null() },
        "a stand-in plan was run without the ExecutorStart hook"
    );
    let mut state = CustomScanState {
        methods: &raw const *EXEC,
        ..Default::default()
    };
    state.ss.ps.type_ = NodeTag::T_CustomScanState;
    list::allocate(state).cast()
}

unsafe extern "C-unwind" fn begin(_: *mut CustomScanState, _: *mut pg_sys::EState, _: c_int) {}

unsafe extern "C-unwind" fn end(_: *mut CustomScanState) {}

unsafe extern "C-unwind" fn scan(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: the executor passes its own node.
    unsafe { send(node.cast()) }
}

#[pg_guard]
unsafe extern "C-unwind" fn send(node: *mut PlanState) -> *mut pg_sys::TupleTableSlot {
    let (executor, mut sender) = SENDER
        .take()
        .expect("a cached result was run without the ExecutorRun hook");
    // SAFETY: `run` is on the stack and keeps the sender alive; the node is the executor's own.
    unsafe {
        let rows = sender.as_mut()(Client::of(executor));
        (*(*node).state).es_processed = rows;
        if let Some(instrument) = (*node).instrument.as_mut() {
            instrument.tuplecount += rows as f64;
        }
    }
    null_mut()
}

/// Starts `executor` on the scan node. `is_checked` says that the table privileges have been
/// checked already; `type_modifiers` correct those of a query that was never planned.
pub fn start(
    executor: Executor,
    stand_in: StandIn,
    is_checked: bool,
    type_modifiers: impl Iterator<Item = i32>,
    next: Start,
) {
    let mut scan = pg_sys::CustomScan {
        methods: scan_methods(),
        ..Default::default()
    };
    scan.scan.plan.type_ = NodeTag::T_CustomScan;
    let mut plan = *stand_in.plan.get();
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
        let description = pg_sys::ExecCleanTypeFromTL(stand_in.target_list());
        if stand_in.real().is_none() {
            for (index, modifier) in (0..(*description).natts as usize).zip(type_modifiers) {
                (*compat::column(description, index)).atttypmod = modifier;
            }
        }
        (*executor.0).tupDesc = description;
    }
}

/// Runs the rest of the hook chain, in which the top node, whatever it is, calls `sender`.
#[inline]
pub fn run(executor: Executor, next: Run, sender: &mut Sender<'_>) {
    struct Restore(*mut PlanState, pg_sys::ExecProcNodeMtd);
    impl Drop for Restore {
        fn drop(&mut self) {
            SENDER.set(None);
            // SAFETY: the node outlives the run, even one that fails.
            unsafe { (*self.0).ExecProcNode = self.1 }
        }
    }
    let top = executor.get().planstate;
    // SAFETY: the executor has started. Only the sender's lifetime changes, and `Restore` removes
    // the pointer before it ends.
    let _restore = unsafe {
        SENDER.set(Some((
            executor,
            std::mem::transmute::<NonNull<Sender<'_>>, NonNull<Sender<'static>>>(sender.into()),
        )));
        Restore(top, (*top).ExecProcNode)
    };
    // SAFETY: as above. Our own node is left as it is, so that the executor times it if asked to.
    unsafe {
        if (*top).type_ != NodeTag::T_CustomScanState
            || (*top.cast::<CustomScanState>()).methods != &raw const *EXEC
        {
            (*top).ExecProcNode = Some(send);
        }
    }
    next.call(executor);
}

/// Moves the executor of the active `portal` from the scan node to the real plan, under the same
/// snapshot. Other extensions have seen the statement start, and do not see it again. The table
/// privileges were checked then, too.
pub fn restart(executor: Executor, portal: Portal, real: Plan) {
    // SAFETY: a second executor like the first, in the portal's memory. Once it has started, the
    // two descriptors trade contents, so that the portal's own has the new one and the old one ends.
    unsafe {
        let desc = executor.0;
        let mut plan = *real.get();
        compat::waive_privileges(&mut plan);
        let other = pg_sys::CreateQueryDesc(
            list::allocate(plan),
            (*desc).sourceText,
            (*desc).snapshot,
            null_mut(),
            (*desc).dest,
            (*desc).params,
            (*desc).queryEnv,
            0,
        );
        let unaudited = Unaudited::begin();
        pg_sys::standard_ExecutorStart(other, 0);
        drop(unaudited);
        desc.swap(other);
        (*portal.0).tupDesc = (*desc).tupDesc;
        pg_sys::standard_ExecutorFinish(other);
        pg_sys::standard_ExecutorEnd(other);
        pg_sys::FreeQueryDesc(other);
    }
}

/// Runs the real plan from its start for `count` rows (0: all), which only `see` gets.
pub fn rerun(executor: Executor, count: u64, see: &mut dyn FnMut(&Row)) {
    // SAFETY: the executor has started on a SELECT, and each fetch sets the receiver anew. The zero
    // says that more runs may follow, and a count keeps the plan serial, as a fetch in parts is.
    unsafe {
        pg_sys::ExecutorRewind(executor.0);
        (*executor.0).dest = pg_sys::None_Receiver;
        let run = Run::new(
            compat::raw::standard_ExecutorRun,
            pg_sys::ScanDirection::ForwardScanDirection,
            if count == 0 { u64::MAX } else { count },
            std::mem::zeroed(),
        );
        receiver::run_tapped(executor, run, see);
    }
}
