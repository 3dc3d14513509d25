//! Keeps the analysis of a body, which PostgreSQL might never have made, from having an effect.

use std::ffi::c_int;

use pgrx::pg_sys;

use crate::pg::patches::object_access::Ban;

/// While it lives, it is an error to write, to wait for a lock, or to evaluate a call, as a
/// domain's check does for a literal array.
pub struct Harmless {
    lock_timeout: c_int,
    was_read_only: bool,
    _calls: Ban,
}

impl Harmless {
    pub fn start() -> Harmless {
        // SAFETY: settings' variables, which `drop` puts back before anyone can show them.
        unsafe {
            Harmless {
                lock_timeout: (&raw mut pg_sys::LockTimeout).replace(1),
                was_read_only: (&raw mut pg_sys::XactReadOnly).replace(true),
                _calls: Ban::start(),
            }
        }
    }
}

impl Drop for Harmless {
    fn drop(&mut self) {
        // SAFETY: puts back what `start` found.
        unsafe {
            pg_sys::LockTimeout = self.lock_timeout;
            pg_sys::XactReadOnly = self.was_read_only;
        }
    }
}
