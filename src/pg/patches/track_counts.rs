//! Tells whether `track_counts` was off at any time in a transaction.
//!
//! **Why.** A commit learns what it wrote from PostgreSQL's row counts, which miss the writes made
//! while the setting was off. A function's `SET` clause can turn it off and on again without any
//! statement, and only the setting's assign hook hears of that.
//!
//! **Assumes, of 15 to 18.** `track_counts` is a boolean setting whose `config_bool` is writable,
//! and the hook is called before the variable changes.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_sys;

use crate::pg::Local;
use crate::pg::guc::Setting;

static WAS_OFF: Local<Cell<bool>> = Local::new(Cell::new(false));

/// Makes [`was_off`] notice even a function that turns `track_counts` off for itself.
pub fn install() {
    static PREVIOUS: Local<Cell<pg_sys::GucBoolAssignHook>> = Local::new(Cell::new(None));
    unsafe extern "C-unwind" fn assign(on: bool, extra: *mut c_void) {
        // SAFETY: reads the value that is being replaced, and chains to a hook of the same setting.
        unsafe {
            WAS_OFF.set(was_off() || !on);
            PREVIOUS.get().inspect(|previous| previous(on, extra));
        }
    }
    let setting = Setting::all()
        .find(|setting| setting.name() == b"track_counts")
        .expect("track_counts is built in")
        .as_ptr();
    // SAFETY: it is a boolean setting, and static.
    PREVIOUS.set(unsafe {
        (*setting.cast::<pg_sys::config_bool>())
            .assign_hook
            .replace(assign)
    });
}

/// Whether `track_counts` has been off at any time since [`forget`].
#[inline]
pub fn was_off() -> bool {
    // SAFETY: reads a setting.
    WAS_OFF.get() || !unsafe { pg_sys::pgstat_track_counts }
}

#[inline]
pub fn forget() {
    WAS_OFF.set(false);
}
