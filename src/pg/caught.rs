//! Tells of the errors that a function raised and then caught.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_sys::{self, ErrorContextCallback};

use super::report;

#[repr(C)]
struct Link {
    callback: ErrorContextCallback,
    has_heard: Cell<bool>,
}

/// Listens until it is dropped. A handler that does nothing runs no statement, so this is a context
/// callback, which PostgreSQL calls for every report.
pub struct Errors(Box<Link>);

impl Errors {
    pub fn listen() -> Errors {
        unsafe extern "C-unwind" fn hear(link: *mut c_void) {
            // SAFETY: the argument is the link, which is alive while it is on the stack, and a report
            // is being made.
            unsafe {
                // Only the parser gives a position, and a statement that it refused leaves no tree.
                let is_parsers =
                    pg_sys::geterrposition() > 0 || pg_sys::getinternalerrposition() > 0;
                if is_parsers || !depends_on_values_alone(super::compat::raw::geterrcode()) {
                    (*link.cast::<Link>()).has_heard.set(true);
                }
            }
        }
        // SAFETY: the link does not move, and `drop` takes it off the stack.
        unsafe {
            let mut link = Box::new(Link {
                callback: ErrorContextCallback {
                    previous: pg_sys::error_context_stack,
                    callback: Some(hear),
                    arg: std::ptr::null_mut(),
                },
                has_heard: Cell::new(false),
            });
            link.callback.arg = (&raw mut *link).cast();
            pg_sys::error_context_stack = &raw mut link.callback;
            Errors(link)
        }
    }

    /// Whether there was one that the same values might not raise again: a timeout, a lack of
    /// memory or of a privilege, or a statement that could not be parsed.
    pub fn has_heard_of_one_by_chance(&self) -> bool {
        self.0.has_heard.get()
    }
}

impl Drop for Errors {
    fn drop(&mut self) {
        // SAFETY: puts back what `listen` found.
        unsafe { pg_sys::error_context_stack = self.0.callback.previous }
    }
}

fn depends_on_values_alone(code: i32) -> bool {
    match &report::class(code) {
        // Messages that are no errors, and what is wrong with data.
        b"00" | b"01" | b"02" | b"20" | b"21" | b"22" | b"23" => true,
        b"F0" | b"HV" | b"XX" => false,
        // PL/pgSQL's own class, and those that are left to users.
        [first, _] => first.is_ascii_uppercase(),
    }
}
