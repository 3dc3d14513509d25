//! The custom scan node of a hit. A wrapper plan has one too, which never runs.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, CustomScanState, NodeTag, PlanState, TupleTableSlot};

use crate::pg::{Local, list};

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

/// Sends the rows of one fetch and returns how many.
pub type Sender<'a> = &'a mut dyn FnMut() -> u64;

#[derive(Clone, Copy)]
#[repr(C)]
struct State {
    scan: CustomScanState,
    /// Set as each fetch begins, and taken when it sends its rows.
    sender: *mut Sender<'static>,
}

/// A started node of ours.
#[derive(Clone, Copy)]
pub struct Scan(*mut State);

#[inline]
pub fn methods() -> *const pg_sys::CustomScanMethods {
    &raw const *SCAN
}

/// Lets a plan with our node be read back from text, as builds that test the node support do.
pub fn register() {
    // SAFETY: the methods are static.
    unsafe { pg_sys::RegisterCustomScanMethods(methods()) }
}

impl Scan {
    /// # Safety
    /// `node` is a started node that outlives the result.
    #[inline]
    pub unsafe fn of(node: *mut PlanState) -> Option<Scan> {
        // SAFETY: the tag is checked before the cast.
        let is_ours = unsafe {
            (*node).type_ == NodeTag::T_CustomScanState
                && (*node.cast::<CustomScanState>()).methods == &raw const *EXEC
        };
        is_ours.then_some(Scan(node.cast()))
    }

    /// Makes the node call `sender` if `fetch` asks it for rows.
    #[inline]
    pub fn with_sender(self, mut sender: Sender, fetch: impl FnOnce()) {
        struct Clear(Scan);
        impl Drop for Clear {
            fn drop(&mut self) {
                // SAFETY: the node outlives the fetch, even one that fails.
                unsafe { (*self.0.0).sender = null_mut() }
            }
        }
        // SAFETY: `of`'s promise. `Clear` removes the pointer before the sender goes.
        unsafe { (*self.0).sender = (&raw mut sender).cast() };
        let _clear = Clear(self);
        fetch();
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn create(scan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    assert!(
        // SAFETY: the executor passes the plan node.
        unsafe { (*scan).custom_private.is_null() },
        "a wrapper plan was run without the ExecutorStart hook"
    );
    let mut scan = CustomScanState {
        methods: &raw const *EXEC,
        ..Default::default()
    };
    scan.ss.ps.type_ = NodeTag::T_CustomScanState;
    let sender = null_mut();
    list::allocate(State { scan, sender }).cast()
}

unsafe extern "C-unwind" fn begin(_: *mut CustomScanState, _: *mut pg_sys::EState, _: c_int) {}

unsafe extern "C-unwind" fn end(_: *mut CustomScanState) {}

#[pg_guard]
unsafe extern "C-unwind" fn scan(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the executor passes our own node, and `with_sender` is on the stack with the sender.
    unsafe {
        let sender = std::mem::take(&mut (*node.cast::<State>()).sender).as_mut();
        let sender = sender.expect("a cached result was run without the ExecutorRun hook");
        send(node.cast(), *sender)
    }
}

/// Sends the rows in a node's place, and counts them as the executor would have.
///
/// # Safety
/// `node` is the top node of an executor that is running.
#[inline]
pub unsafe fn send(node: *mut PlanState, sender: Sender) -> *mut TupleTableSlot {
    let rows = sender();
    // SAFETY: the caller's promise.
    unsafe {
        (*(*node).state).es_processed = rows;
        if let Some(instrument) = (*node).instrument.as_mut() {
            instrument.tuplecount += rows as f64;
        }
    }
    null_mut()
}
