use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_sys::{self, XactEvent};

use super::guard::guarded;
use crate::pg::patches::track_counts;
use crate::pg::transaction::{self, Transaction};
use crate::pg::{Local, define, pause};
use crate::query;
use crate::writes::{self, Ending};

/// Callbacks run in the reverse order of their registration, so no other follows the first library's.
static IS_CALLED_LAST: Local<Cell<bool>> = Local::new(Cell::new(false));

pub fn install() {
    IS_CALLED_LAST.set(define::is_preloaded_first());
    // SAFETY: the callback is static. pgrx's helper would not do: it does not clear at PREPARE.
    unsafe { pg_sys::RegisterXactCallback(Some(on_event), std::ptr::null_mut()) }
}

/// A transaction that only reads pays for the first two arms.
unsafe extern "C-unwind" fn on_event(event: XactEvent::Type, _: *mut c_void) {
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT if !Transaction::has_id() => {}
        XactEvent::XACT_EVENT_COMMIT if !writes::is_committing() => track_counts::forget(),
        _ => on_other_event(event),
    }
}

#[inline(never)]
fn on_other_event(event: XactEvent::Type) {
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT => before_end(Ending::Commit),
        XactEvent::XACT_EVENT_PRE_PREPARE => before_end(Ending::Prepare),
        XactEvent::XACT_EVENT_PARALLEL_PRE_COMMIT => {}
        _ => {
            if let Some(transaction) =
                writes::take_committing().filter(|_| event == XactEvent::XACT_EVENT_COMMIT)
            {
                if transaction::has_used_temporary_objects() {
                    guarded(|| writes::register_late_drops(transaction));
                }
                if !IS_CALLED_LAST.get() {
                    guarded(|| writes::after_commit(transaction));
                }
                if cfg!(feature = "pause_points") {
                    guarded(|| pause::at("before_invalidations"));
                }
            }
            query::bodies::history::after_transaction();
            // The rollback of some changes reaches no listener.
            if writes::forget_transaction() {
                query::forget_facts();
            }
        }
    }
}

#[inline]
fn before_end(ending: Ending) {
    if let Some(transaction) = Transaction::current() {
        guarded(|| writes::before_commit(transaction, ending));
    }
}
