//! Tells whether the client was sent a notice or warning.
//!
//! **Why.** A hit would not send it again, so such a result must not be stored. `emit_log_hook`
//! sees only what also goes to the server's log, so this listens on the connection.
//!
//! **Assumes, of 15 to 18.** `PQcommMethods` has six functions, of which `putmessage` is the fifth,
//! and every notice goes through it as a message of type `N`.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::ptr::null;

use crate::pg::Local;
use crate::pg::compat::raw::{CommMethods, PqCommMethods};

static REAL: Local<Cell<*const CommMethods>> = Local::new(Cell::new(null()));
static LISTENING: Local<Cell<Option<CommMethods>>> = Local::new(Cell::new(None));
static SENT: Local<Cell<u64>> = Local::new(Cell::new(0));

unsafe extern "C-unwind" fn put_message(kind: c_char, body: *const c_char, length: usize) -> c_int {
    SENT.set(SENT.get() + u64::from(kind as u8 == b'N'));
    // SAFETY: installed only while `REAL` is set; this frame has nothing to drop.
    unsafe { ((*REAL.get()).put_message)(kind, body, length) }
}

/// Listens until it is dropped. Listeners may nest.
pub struct Listener {
    outer: *const CommMethods,
    sent_before: u64,
}

impl Listener {
    pub fn start() -> Listener {
        // SAFETY: the methods in force are valid, and our copy of them is static.
        unsafe {
            let outer = PqCommMethods;
            if REAL.get().is_null() {
                REAL.set(outer);
                LISTENING.set(Some(CommMethods {
                    put_message,
                    ..*outer
                }));
                PqCommMethods = (*LISTENING.as_ptr())
                    .as_ref()
                    .map_or(outer, |methods| methods);
            }
            Listener {
                outer,
                sent_before: SENT.get(),
            }
        }
    }

    pub fn has_heard(&self) -> bool {
        SENT.get() != self.sent_before
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if REAL.get() == self.outer {
            // SAFETY: puts back the methods that `start` found.
            unsafe { PqCommMethods = REAL.replace(null()) };
        }
    }
}
