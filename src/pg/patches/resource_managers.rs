//! Shows a [`Follower`] the WAL records that a standby replays.
//!
//! **Why.** A standby runs no transaction callback for the primary's commits, and replay has no
//! hook. Only the startup process of a hot standby changes its redo functions, so crash recovery
//! tells only of its end.
//!
//! **Assumes, of 15 to 18.** `RmgrTable` is writable, and replay reads it anew for each record. The
//! heap's `rm_startup` runs after `standbyState` is set and before the first record, and its
//! `rm_cleanup` after the last. The record types in `wal.rs` have the values of `heapam_xlog.h`.

use std::cell::Cell;

use pgrx::pg_sys::{self, RmgrIds::*, XLogReaderState};

use crate::pg::wal::{self, Follower, Record};
use crate::pg::{Local, compat};

type Redo = unsafe extern "C-unwind" fn(*mut XLogReaderState);

static NEXT_STARTUP: Local<Cell<Option<unsafe extern "C-unwind" fn()>>> =
    Local::new(Cell::new(None));
static NEXT_CLEANUP: Local<Cell<Option<unsafe extern "C-unwind" fn()>>> =
    Local::new(Cell::new(None));
/// By resource manager.
static NEXT_REDO: Local<[Cell<Option<Redo>>; RM_HEAP_ID as usize + 1]> =
    Local::new([const { Cell::new(None) }; _]);

fn manager(id: Type) -> *mut pg_sys::RmgrData {
    (&raw mut pg_sys::RmgrTable)
        .cast::<pg_sys::RmgrData>()
        .wrapping_add(id as usize)
}

pub fn follow<F: Follower>() {
    // SAFETY: the postmaster is loading libraries, one at a time.
    unsafe {
        NEXT_STARTUP.set((*manager(RM_HEAP_ID)).rm_startup.replace(startup::<F>));
        NEXT_CLEANUP.set((*manager(RM_HEAP_ID)).rm_cleanup.replace(cleanup::<F>));
    }
}

/// Runs after the last record has been replayed, if there was any.
unsafe extern "C-unwind" fn cleanup<F: Follower>() {
    // SAFETY: the previous function is called where it would have been.
    NEXT_CLEANUP.get().inspect(|next| unsafe { next() });
    F::end(compat::next_xid());
}

/// Runs before the first record is replayed. An error ends the startup process without unwinding,
/// so nothing here needs a guard.
unsafe extern "C-unwind" fn startup<F: Follower>() {
    let wrappers: [(Type, Redo); 4] = [
        (RM_HEAP_ID, redo::<F, RM_HEAP_ID>),
        (RM_HEAP2_ID, redo::<F, RM_HEAP2_ID>),
        (RM_XACT_ID, redo::<F, RM_XACT_ID>),
        (RM_STANDBY_ID, redo::<F, RM_STANDBY_ID>),
    ];
    // SAFETY: the previous function is called where it would have been; the table is this process's own.
    unsafe {
        NEXT_STARTUP.get().inspect(|next| next());
        if pg_sys::standbyState == pg_sys::HotStandbyState::STANDBY_DISABLED {
            return;
        }
        F::begin(compat::next_xid());
        for (id, wrapper) in wrappers {
            NEXT_REDO[id as usize].set((*manager(id)).rm_redo.replace(wrapper));
        }
    }
}

unsafe extern "C-unwind" fn redo<F: Follower, const MANAGER: Type>(reader: *mut XLogReaderState) {
    // SAFETY: the reader is on the record to replay, and goes to the function that this one replaced.
    unsafe {
        let record = Record::new(reader);
        let apply = || {
            _ = NEXT_REDO[MANAGER as usize]
                .get()
                .inspect(|next| next(reader))
        };
        match MANAGER {
            RM_HEAP_ID => wal::heap::<F>(record, apply),
            RM_HEAP2_ID => wal::heap2::<F>(record, apply),
            RM_XACT_ID => wal::transaction::<F>(record, apply),
            _ => wal::standby::<F>(record, apply),
        }
    }
}
