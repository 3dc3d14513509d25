//! The current transaction: its id, and which tables it has written.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_guard;
use pgrx::pg_sys;
use query_cache_core::versions::Writer;

use super::compat::{self, raw};
use super::{Local, Oid, snapshot::widen};

/// A transaction that has an id, which it gets when it first writes.
#[derive(Clone, Copy)]
pub struct Transaction(u64);

impl Transaction {
    #[inline]
    pub fn current() -> Option<Transaction> {
        // SAFETY: reads a global and cannot fail.
        Some(unsafe { raw::GetTopFullTransactionIdIfAny() })
            .filter(|&xid| xid != 0)
            .map(Transaction)
    }

    /// Whether there is a current one, without a call. Not for the end of a commit, nor for a parallel worker.
    #[inline]
    pub fn has_id() -> bool {
        // SAFETY: only this backend sets its own id.
        unsafe { (*pg_sys::MyProc).xid != pg_sys::InvalidTransactionId }
    }
}

pub fn is_running(xid: u64) -> bool {
    // SAFETY: any normal id may be asked about; one from an earlier epoch has ended long ago.
    compat::next_xid().saturating_sub(xid) < 1 << 31
        && unsafe { pg_sys::TransactionIdIsInProgress((xid as u32).into()) }
}

/// Every transaction below the result has ended. `recent` is a recent id, and the most that it can be.
#[inline]
pub fn oldest_running(recent: u64) -> u64 {
    // SAFETY: reads a global, which has this first value until a snapshot is taken.
    match unsafe { pg_sys::RecentXmin } {
        pg_sys::FirstNormalTransactionId => 1,
        xmin => widen(xmin, recent).min(recent),
    }
}

impl Writer for Transaction {
    #[inline]
    fn xid(&self) -> u64 {
        self.0
    }

    #[inline]
    fn oldest_running(&self) -> u64 {
        oldest_running(self.0)
    }

    fn has_ended(&self, xid: u64) -> bool {
        !is_running(xid)
    }
}

/// What one level of the transaction did to a table, by PostgreSQL's own statistics.
#[derive(Clone, Copy)]
pub struct Written<'a>(&'a pg_sys::PgStat_TableXactStatus);

impl Written<'_> {
    #[inline]
    pub fn relation(self) -> Oid {
        // SAFETY: the counts point to their table's entry until the transaction ends.
        compat::counted_relation(unsafe { &*self.0.parent })
    }

    /// How many rows were inserted, updated or deleted, since the last truncation if there was one.
    #[inline]
    pub fn rows(self) -> u64 {
        (self.0.tuples_inserted + self.0.tuples_updated + self.0.tuples_deleted) as u64
    }

    pub fn was_truncated(self) -> bool {
        self.0.truncdropped
    }
}

/// Shows `see` each table that this transaction and its live subtransactions have changed, while
/// `track_counts` was on.
#[inline]
pub fn written_tables(_: Transaction, mut see: impl FnMut(Written<'_>)) {
    // SAFETY: asking for the current level keeps the stack in order; the lists end in null. It
    // fails only for want of memory, before `see` has run, so no caller has anything to drop yet.
    unsafe {
        let depth = raw::GetCurrentTransactionNestLevel();
        let mut next_level = raw::pgstat_get_xact_stack_level(depth);
        while let Some(level) = next_level.as_ref() {
            let mut next = level.first;
            while let Some(table) = next.as_ref() {
                see(Written(table));
                next = table.next;
            }
            next_level = level.outer;
        }
    }
}

/// Calls `done` after this transaction has sent its invalidation messages, or has aborted.
pub fn after_end(done: fn()) {
    #[pg_guard]
    unsafe extern "C-unwind" fn call(done: *mut c_void) {
        // SAFETY: the argument is the function given below.
        unsafe { std::mem::transmute::<*mut c_void, fn()>(done)() }
    }
    // SAFETY: the callback lives in the context that calls it, which is reset last at either end.
    unsafe {
        let place = pg_sys::MemoryContextAlloc(
            pg_sys::TopTransactionContext,
            size_of::<pg_sys::MemoryContextCallback>(),
        )
        .cast::<pg_sys::MemoryContextCallback>();
        place.write(pg_sys::MemoryContextCallback {
            func: Some(call),
            arg: done as *mut c_void,
            next: std::ptr::null_mut(),
        });
        pg_sys::MemoryContextRegisterResetCallback(pg_sys::TopTransactionContext, place);
    }
}

/// Calls `done` once, when this transaction has sent its invalidation messages or has aborted, and
/// before it releases its locks. Call it at most once, just before the commit.
pub fn before_unlocking(done: fn()) {
    type Done = fn();
    static DONE: Local<Cell<Option<Done>>> = Local::new(Cell::new(None));
    fn call() {
        DONE.take().into_iter().for_each(|done| done());
    }
    #[pg_guard]
    unsafe extern "C-unwind" fn on_release(
        phase: pg_sys::ResourceReleasePhase::Type,
        _is_commit: bool,
        is_top_level: bool,
        _arg: *mut c_void,
    ) {
        if is_top_level && phase == pg_sys::ResourceReleasePhase::RESOURCE_RELEASE_LOCKS {
            call();
        }
    }
    after_end(|| {
        super::pause::at("after_unlocking");
        call();
        // SAFETY: no release is under way by now, and a callback that is not registered is ignored.
        unsafe { pg_sys::UnregisterResourceReleaseCallback(Some(on_release), std::ptr::null_mut()) }
    });
    DONE.set(Some(done));
    // SAFETY: the callback is static, and the transaction deletes its owner's children. Callbacks
    // follow each owner's own release, so only a child's comes before the transaction's locks go.
    unsafe {
        let name = c"pg_query_cache".as_ptr();
        pg_sys::ResourceOwnerCreate(pg_sys::TopTransactionResourceOwner, name);
        pg_sys::RegisterResourceReleaseCallback(Some(on_release), std::ptr::null_mut());
    }
}

/// How deep in subtransactions this is: 1 outside any.
pub fn level() -> i32 {
    // SAFETY: reads a global.
    unsafe { raw::GetCurrentTransactionNestLevel() }
}

/// One of this transaction's subtransactions, or its top level.
#[derive(Clone, Copy)]
pub struct Subtransaction(pg_sys::SubTransactionId);

impl Subtransaction {
    pub fn current() -> Subtransaction {
        // SAFETY: reads a global.
        Subtransaction(unsafe { pg_sys::GetCurrentSubTransactionId() })
    }

    pub fn is_open(self) -> bool {
        // SAFETY: it reads the stack of subtransactions.
        unsafe { pg_sys::SubTransactionIsActive(self.0) }
    }
}

#[inline]
pub fn has_used_temporary_objects() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::MyXactFlags as u32 & pg_sys::XACT_FLAGS_ACCESSEDTEMPNAMESPACE != 0 }
}

/// Whether a parallel plan is running.
pub fn is_parallel() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::IsInParallelMode() }
}

/// Whether an earlier statement may have run in this transaction.
pub fn may_have_earlier_statements() -> bool {
    // SAFETY: reads globals.
    unsafe {
        pg_sys::IsTransactionBlock()
            || pg_sys::MyXactFlags as u32 & pg_sys::XACT_FLAGS_PIPELINING != 0
    }
}

/// Whether the whole transaction is being rolled back.
pub fn is_aborting() -> bool {
    // SAFETY: reads globals.
    unsafe { !pg_sys::IsTransactionState() && !pg_sys::IsSubTransaction() }
}

#[inline]
pub fn is_serializable() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// Whether the transaction is `REPEATABLE READ` or stricter.
pub fn keeps_snapshot() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

pub fn started_at() -> i64 {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() }
}

/// Microseconds since the transaction began, which is what `now()` returns.
pub fn age_us() -> u64 {
    // SAFETY: reads the clock and a global.
    unsafe {
        (pg_sys::GetCurrentTimestamp() - pg_sys::GetCurrentTransactionStartTimestamp()).max(0)
            as u64
    }
}
