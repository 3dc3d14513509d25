//! Hides a check of table privileges from other extensions.
//!
//! **Why.** An auditing extension logs a statement when it hears of that check. The cache makes the
//! check an extra time for deferred planning, and when a portal's real plan starts late.
//!
//! **Assumes, of 15 to 18.** PostgreSQL makes its own checks first, and skips a hook that is null.

use pgrx::pg_sys;

/// While it lives, no other extension hears of a check of table privileges.
pub struct Unaudited(pg_sys::ExecutorCheckPerms_hook_type);

impl Unaudited {
    #[inline]
    pub fn begin() -> Unaudited {
        // SAFETY: a global of the backend's one thread.
        Unaudited(unsafe { (&raw mut pg_sys::ExecutorCheckPerms_hook).replace(None) })
    }
}

impl Drop for Unaudited {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: puts back what was taken.
        unsafe { pg_sys::ExecutorCheckPerms_hook = self.0 }
    }
}
