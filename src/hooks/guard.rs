//! The boundary between a hook and the Rust code that it calls.

/// Runs `work` so that its errors and panics become PostgreSQL's.
#[inline(always)]
pub fn guarded<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: only hooks call this, as the outermost Rust frame that has anything to drop.
    unsafe { pgrx::pg_sys::submodules::panic::pgrx_extern_c_guard(work) }
}
