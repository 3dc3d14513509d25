//! Keeps the analysis of a body, which PostgreSQL might never have made, from having an effect.

use pgrx::pg_sys;

use crate::pg::patches::object_access::Ban;

/// While it lives, it is an error to write, or to evaluate a call, as a
/// domain's check does for a literal array.
pub struct Harmless {
    was_read_only: bool,
    _calls: Ban,
}

impl Harmless {
    pub fn start() -> Harmless {
        // SAFETY: a setting's variable, which `drop` puts back before anyone can show it.
        unsafe {
            Harmless {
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
            pg_sys::XactReadOnly = self.was_read_only;
        }
    }
}
