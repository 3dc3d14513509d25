//! Points at which a test can stop a backend, to force a race. A release has none.

#[cfg(not(feature = "pause_points"))]
#[inline(always)]
pub fn at(_point: &str) {}

#[cfg(feature = "pause_points")]
pub use enabled::{at, define};

#[cfg(feature = "pause_points")]
mod enabled {
    use std::ffi::CString;
    use std::{path::Path, thread, time::Duration};

    use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, IntoDatum, pg_sys};

    static POINT: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);

    pub fn define() {
        let (name, description) = (c"query_cache.pause_at", c"For tests: where to pause.");
        GucRegistry::define_string_guc(
            name,
            description,
            c"",
            &POINT,
            GucContext::Userset,
            GucFlags::default(),
        );
    }

    /// If `query_cache.pause_at` names this point, waits for advisory lock 7777.
    pub fn at(point: &str) {
        if POINT
            .get()
            .is_none_or(|chosen| chosen.as_bytes() != point.as_bytes())
        {
            return;
        }
        // No lock can be taken after a commit, nor by the startup process.
        if matches!(point, "before_invalidations" | "after_unlocking")
            || point.starts_with("replay_")
        {
            while Path::new("query_cache.pause").exists() {
                thread::sleep(Duration::from_millis(2));
            }
            return;
        }
        // SAFETY: both functions take one bigint.
        unsafe {
            pgrx::direct_function_call_as_datum(
                pg_sys::pg_advisory_lock_shared_int8,
                &[7777i64.into_datum()],
            );
            pgrx::direct_function_call_as_datum(
                pg_sys::pg_advisory_unlock_shared_int8,
                &[7777i64.into_datum()],
            );
        }
    }
}
