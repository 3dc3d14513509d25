//! Makes the top node of a started real plan send stored rows.
//!
//! **Why.** A portal that stays open needs its real plan started, so that it holds what PostgreSQL's
//! would. The fetch must still go through every extension's `ExecutorRun` hook.
//!
//! **Assumes, of 15 to 18.** The executor asks a node for rows only through `ExecProcNode`. Only the
//! wrappers that this replaces read `ExecProcNodeReal`, so that can hold the sender meanwhile.

use pgrx::pg_guard;
use pgrx::pg_sys::{ExecProcNodeMtd, PlanState, TupleTableSlot};

use crate::pg::cached_scan::node::{self, Sender};

/// Makes `top` call `sender` if `fetch` asks it for rows.
///
/// # Safety
/// `top` is the top node of a started executor, and `fetch` runs that executor once.
pub unsafe fn replace(top: *mut PlanState, mut sender: Sender, fetch: impl FnOnce()) {
    struct Restore(*mut PlanState, ExecProcNodeMtd, ExecProcNodeMtd);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the node outlives the fetch, even one that fails.
            unsafe { ((*self.0).ExecProcNode, (*self.0).ExecProcNodeReal) = (self.1, self.2) }
        }
    }
    // SAFETY: the caller's promise. `Restore` removes the pointer before the sender goes.
    let _restore = unsafe {
        let restore = Restore(top, (*top).ExecProcNode, (*top).ExecProcNodeReal);
        (*top).ExecProcNode = Some(send);
        place_of_sender(top).write((&raw mut sender).cast());
        restore
    };
    fetch();
}

/// # Safety
/// `top` is a started node.
unsafe fn place_of_sender(top: *mut PlanState) -> *mut *mut Sender<'static> {
    // SAFETY: the caller's promise. The field has the size of a pointer.
    unsafe { (&raw mut (*top).ExecProcNodeReal).cast() }
}

#[pg_guard]
unsafe extern "C-unwind" fn send(top: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: installed only while `replace` is on the stack with the sender.
    unsafe { node::send(top, *place_of_sender(top).read()) }
}
