//! Notices calls of functions that no statement makes: a fast-path call, or the check of a domain
//! as a parameter is bound. They can change a setting between Bind and Execute. It also lists the
//! functions that a miss calls, which the planner may have derived from others.
//!
//! **Why.** Only `object_access_hook` hears of them. Every statement would pay for a hook that
//! stayed, so ours is there only while a portal, a list or a [`Ban`] needs it.
//!
//! **Assumes, of 15 to 18.** The executor and the fast path announce each function before they call
//! it, and a library that takes the hook meanwhile calls the one that it found.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, ObjectAccessType, object_access_hook_type};

use crate::pg::{Local, Oid};

static NEXT: Local<Cell<object_access_hook_type>> = Local::new(Cell::new(None));
/// How many need the hook. One that could not take it out stays counted.
static LISTENERS: Local<Cell<u32>> = Local::new(Cell::new(0));
static HEARD: Local<Cell<u64>> = Local::new(Cell::new(0));
static IS_BANNED: Local<Cell<bool>> = Local::new(Cell::new(false));
static LISTED: Local<RefCell<Option<Vec<Oid>>>> = Local::new(RefCell::new(None));
static BEFORE_CALL: Local<Cell<fn()>> = Local::new(Cell::new(|| ()));
/// One address for the hook, which a function's name does not promise.
static HOOK: object_access_hook_type = Some(on_access);

unsafe extern "C-unwind" fn on_access(
    access: ObjectAccessType::Type,
    class: pg_sys::Oid,
    object: pg_sys::Oid,
    part: c_int,
    argument: *mut c_void,
) {
    #[pg_guard]
    extern "C-unwind" fn refuse() {
        pgrx::error!("cannot call a function while the body of another is being analysed");
    }
    #[pg_guard]
    extern "C-unwind" fn announce() {
        // SAFETY: reads globals.
        if unsafe { pg_sys::ActivePortal.is_null() && pg_sys::IsTransactionState() } {
            BEFORE_CALL.get()();
        }
        HEARD.set(HEARD.get() + 1);
    }
    if access == ObjectAccessType::OAT_FUNCTION_EXECUTE {
        if let Some(listed) = &mut *LISTED.borrow_mut()
            && let Err(place) = listed.binary_search(&object.to_u32())
        {
            listed.insert(place, object.to_u32());
        }
        match IS_BANNED.get() {
            true => refuse(),
            false => announce(),
        }
    }
    if let Some(next) = NEXT.get() {
        // SAFETY: the arguments are passed on as they came; this frame has nothing to drop.
        unsafe { next(access, class, object, part, argument) }
    }
}

/// Has `listener` run before each call outside any portal, while there is a [`Listener`].
pub fn before_calls(listener: fn()) {
    BEFORE_CALL.set(listener);
}

/// A number that each call raises while there is a [`Listener`].
#[inline]
pub fn heard() -> u64 {
    HEARD.get()
}

/// Lists the functions whose privileges are checked, until it is dropped.
pub struct Calls {
    outer: Option<Vec<Oid>>,
    _listener: Listener,
}

impl Calls {
    pub fn list() -> Calls {
        Calls {
            outer: LISTED.replace(Some(Vec::new())),
            _listener: Listener::start(),
        }
    }

    pub fn take(&self) -> Vec<Oid> {
        LISTED.take().unwrap_or_default()
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        LISTED.replace(self.outer.take());
    }
}

/// Listens until it is dropped.
pub struct Listener(());

impl Listener {
    #[inline]
    pub fn start() -> Listener {
        if LISTENERS.replace(LISTENERS.get() + 1) == 0 {
            // SAFETY: a global of the backend's one thread.
            NEXT.set(unsafe { (&raw mut pg_sys::object_access_hook).replace(HOOK) });
        }
        Listener(())
    }
}

impl Drop for Listener {
    #[inline]
    fn drop(&mut self) {
        let address = |hook: object_access_hook_type| hook.map(|hook| hook as *const ());
        // SAFETY: a global of the backend's one thread.
        unsafe {
            match LISTENERS.get() {
                // A library that was loaded meanwhile calls our hook from its own.
                1 if address(pg_sys::object_access_hook) != address(HOOK) => return,
                1 => pg_sys::object_access_hook = NEXT.get(),
                _ => {}
            }
        }
        LISTENERS.set(LISTENERS.get() - 1);
    }
}

/// Makes each call an error until it is dropped.
pub struct Ban {
    was_banned: bool,
    _listener: Listener,
}

impl Ban {
    pub fn start() -> Ban {
        Ban {
            was_banned: IS_BANNED.replace(true),
            _listener: Listener::start(),
        }
    }
}

impl Drop for Ban {
    fn drop(&mut self) {
        IS_BANNED.set(self.was_banned);
    }
}
