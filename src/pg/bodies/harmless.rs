//! Keeps the analysis of a body, which PostgreSQL might never have made, from having an effect.

use std::cell::Cell;
use std::ffi::{c_int, c_void};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, ObjectAccessType, ffi::pg_guard_ffi_boundary, object_access_hook_type};

use crate::pg::Local;

static NEXT: Local<Cell<object_access_hook_type>> = Local::new(Cell::new(None));
/// The hook stays if a library that the analysis loaded has chained its own to it.
static IS_HOOKED: Local<Cell<bool>> = Local::new(Cell::new(false));
static IS_ACTIVE: Local<Cell<bool>> = Local::new(Cell::new(false));

/// While it lives, it is an error to write, to wait for a lock, or to evaluate a call, as a
/// domain's check does for a literal array.
pub struct Harmless {
    lock_timeout: c_int,
    was_read_only: bool,
    was_active: bool,
}

impl Harmless {
    pub fn start() -> Harmless {
        // SAFETY: a hook and settings' variables, which `drop` puts back before anyone can show them.
        unsafe {
            if !IS_HOOKED.replace(true) {
                NEXT.set((&raw mut pg_sys::object_access_hook).replace(Some(on_access)));
            }
            Harmless {
                lock_timeout: (&raw mut pg_sys::LockTimeout).replace(1),
                was_read_only: (&raw mut pg_sys::XactReadOnly).replace(true),
                was_active: IS_ACTIVE.replace(true),
            }
        }
    }
}

impl Drop for Harmless {
    fn drop(&mut self) {
        IS_ACTIVE.set(self.was_active);
        // SAFETY: puts back what `start` found.
        unsafe {
            pg_sys::LockTimeout = self.lock_timeout;
            pg_sys::XactReadOnly = self.was_read_only;
            let first = (&raw const pg_sys::object_access_hook).read();
            let is_ours = first.is_some_and(|hook| hook as *const () == on_access as *const ());
            if is_ours && !self.was_active {
                pg_sys::object_access_hook = NEXT.get();
                IS_HOOKED.set(false);
            }
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn on_access(
    access: ObjectAccessType::Type,
    class: pg_sys::Oid,
    object: pg_sys::Oid,
    part: c_int,
    argument: *mut c_void,
) {
    if IS_ACTIVE.get() && access == ObjectAccessType::OAT_FUNCTION_EXECUTE {
        pgrx::error!("analysing the body of a function would call another");
    }
    if let Some(next) = NEXT.get() {
        // SAFETY: passes the event on as it came.
        unsafe { pg_guard_ffi_boundary(|| next(access, class, object, part, argument)) }
    }
}
