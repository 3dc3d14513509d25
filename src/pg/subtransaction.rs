//! Work of the cache's own, whose failure must not fail the query.

use std::panic::AssertUnwindSafe;

use pgrx::PgTryBuilder;
use pgrx::pg_sys::{self, panic::CaughtError};

use super::{report, transaction};

/// Whether one can begin now. Newer majors allow it in parallel mode, but it cannot always end there.
pub fn is_possible() -> bool {
    !transaction::is_parallel()
}

/// Runs `work` in a subtransaction, without its notices. `None` if it fails or none can begin.
pub fn unless_it_fails<T>(work: impl FnOnce() -> T) -> Option<T> {
    with_errors_caught(|| attempt(true, || quietly(work)))
}

/// The same with its notices. It is read-only, and is rolled back even if it succeeds.
pub fn and_undo<T>(work: impl FnOnce() -> T) -> Option<T> {
    let read_only = || {
        // SAFETY: the end of the subtransaction puts the setting back.
        unsafe { pg_sys::XactReadOnly = true };
        work()
    };
    with_errors_caught(|| attempt(false, read_only))
}

/// Lets `work` catch errors although `exit_on_error` is on. One that it passes on ends the session.
pub fn with_errors_caught<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: a setting's variable, which is put back on each path.
    let set = |exits| unsafe { (&raw mut pg_sys::ExitOnAnyError).replace(exits) };
    if !set(false) {
        return work();
    }
    let result = PgTryBuilder::new(AssertUnwindSafe(work))
        .catch_others(|error| {
            set(true);
            match &error {
                CaughtError::PostgresError(it) => report::repeat(it.sql_error_code(), it.message()),
                _ => error.rethrow(),
            }
        })
        .execute();
    set(true);
    result
}

/// An error that is meant for the whole statement, such as a cancellation or a conflict with
/// recovery, is passed on.
fn attempt<T>(keeps_effects: bool, work: impl FnOnce() -> T) -> Option<T> {
    if !is_possible() {
        return None;
    }
    // SAFETY: the subtransaction is ended on each path, and the caller's context and owner restored.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        let restore = move || {
            pg_sys::CurrentMemoryContext = context;
            pg_sys::CurrentResourceOwner = owner;
        };
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        PgTryBuilder::new(AssertUnwindSafe(|| {
            let result = work();
            match keeps_effects {
                true => pg_sys::ReleaseCurrentSubTransaction(),
                false => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
            }
            restore();
            Some(result)
        }))
        .catch_others(|error| {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
            restore();
            match &error {
                CaughtError::PostgresError(failure)
                    if !matches!(
                        &report::class(failure.sql_error_code() as i32),
                        b"57" | b"40"
                    ) =>
                {
                    None
                }
                _ => error.rethrow(),
            }
        })
        .execute()
    }
}

/// Runs `work`, which sets no setting, with no message below an error sent or logged.
fn quietly<T>(work: impl FnOnce() -> T) -> T {
    struct Levels(i32, i32);
    impl Drop for Levels {
        fn drop(&mut self) {
            // SAFETY: puts back two settings, on the backend's one thread.
            unsafe { (pg_sys::client_min_messages, pg_sys::log_min_messages) = (self.0, self.1) }
        }
    }
    let error = pg_sys::PGERROR as i32;
    // SAFETY: as above.
    let _levels = unsafe {
        Levels(
            (&raw mut pg_sys::client_min_messages).replace(error),
            (&raw mut pg_sys::log_min_messages).replace(error),
        )
    };
    work()
}
