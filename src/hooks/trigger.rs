//! The trigger that `track()` installs.

use pgrx::{pg_guard, pg_sys};

use crate::pg::regions::report_fired;
use crate::{shared, writes};

/// The trigger. Written out, since `#[pg_trigger]` would cost each row more than the work does.
#[unsafe(no_mangle)]
#[pg_guard]
unsafe extern "C-unwind" fn query_cache_note_row(call: pg_sys::FunctionCallInfo) -> pg_sys::Datum {
    // A write never fails because of the cache, so without the preload this does nothing.
    // SAFETY: PostgreSQL passes the running call.
    unsafe {
        report_fired(call, |row| {
            if shared::is_attached() {
                writes::note_row(row)
            }
        })
    }
}

#[unsafe(no_mangle)]
extern "C" fn pg_finfo_query_cache_note_row() -> &'static pg_sys::Pg_finfo_record {
    &pg_sys::Pg_finfo_record { api_version: 1 }
}
