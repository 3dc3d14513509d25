//! Keeps time that only the cache spends from counting towards the session's timeouts.

use std::ffi::c_int;
use std::panic::AssertUnwindSafe;

use pgrx::{PgSqlErrorCode, PgTryBuilder, check_for_interrupts, pg_sys};

use crate::pg::compat::TIMEOUTS;
use crate::pg::compat::raw;

/// While this lives, `statement_timeout` and `transaction_timeout` stand still. It holds the
/// microseconds that each has left.
pub struct Suspended(Vec<(c_int, i64)>);

impl Suspended {
    pub fn new() -> Suspended {
        // SAFETY: the ids are built in. One that fires before it is disabled has no time left, and is raised below.
        let suspended = unsafe {
            let now = pg_sys::GetCurrentTimestamp();
            let active = TIMEOUTS.iter().filter(|&&id| raw::get_timeout_active(id));
            let suspend = |&id| {
                raw::disable_timeout(id, true);
                (id, raw::get_timeout_finish_time(id) - now)
            };
            Suspended(active.map(suspend).collect())
        };
        check_for_interrupts!();
        suspended
    }

    /// The time that was left until the first of them.
    pub fn least_left_us(&self) -> u64 {
        let left = self.0.iter().map(|&(_, left)| left.max(0) as u64);
        left.min().unwrap_or(u64::MAX)
    }
}

/// Runs `work`, which belongs to an earlier message, while the timeouts stand still. It waits for
/// no lock for longer than they had left.
pub fn outside_timeouts<T>(work: impl FnOnce() -> T) -> T {
    let suspended = Suspended::new();
    match c_int::try_from(suspended.least_left_us().div_ceil(1000)) {
        Ok(left_ms) if !limits_lock_waits() => with_lock_timeout(left_ms.max(1), work),
        _ => work(),
    }
}

/// Runs `work` with a `statement_timeout` of its own, and then lets the statement's go on. `None`
/// if it takes longer. `work` must clean up after an error, as a subtransaction does.
pub fn with_own_timeout<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    let (suspended, id) = (Suspended::new(), TIMEOUTS[0]);
    // SAFETY: reads the clock and a setting.
    let (now, length) = unsafe { (|| pg_sys::GetCurrentTimestamp(), pg_sys::StatementTimeout) };
    if length == 0 || suspended.0.iter().all(|it| it.0 != id) {
        return work();
    }
    let deadline = now() + i64::from(length) * 1000;
    PgTryBuilder::new(AssertUnwindSafe(|| {
        // SAFETY: the timeout was active before, and `suspended` sets it again.
        unsafe { raw::enable_timeout_at(id, deadline) };
        let result = work();
        // SAFETY: as above.
        unsafe { raw::disable_timeout(id, true) };
        check_for_interrupts!();
        result
    }))
    .catch_when(PgSqlErrorCode::ERRCODE_QUERY_CANCELED, |error| {
        match now() >= deadline {
            true => None,
            false => error.rethrow(),
        }
    })
    .execute()
}

impl Drop for Suspended {
    fn drop(&mut self) {
        for &(id, left) in &self.0 {
            // SAFETY: the timeout was active before.
            unsafe { raw::enable_timeout_at(id, pg_sys::GetCurrentTimestamp() + left) }
        }
    }
}

/// Whether the session has a `lock_timeout`, which only PostgreSQL's own wait can raise.
pub fn limits_lock_waits() -> bool {
    // SAFETY: reads a setting's variable.
    unsafe { pg_sys::LockTimeout > 0 }
}

/// Runs `work`, in which it is an error to wait for a lock.
pub fn without_lock_waits<T>(work: impl FnOnce() -> T) -> T {
    with_lock_timeout(1, work)
}

fn with_lock_timeout<T>(ms: c_int, work: impl FnOnce() -> T) -> T {
    struct Restore(c_int);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: puts back what was found.
            unsafe { pg_sys::LockTimeout = self.0 }
        }
    }
    // SAFETY: a setting's variable, which is put back before any statement can set it.
    let _restore = Restore(unsafe { (&raw mut pg_sys::LockTimeout).replace(ms) });
    let result = work();
    // The timer of a lock that was granted at the last moment must not fail what comes next.
    check_for_interrupts!();
    result
}
