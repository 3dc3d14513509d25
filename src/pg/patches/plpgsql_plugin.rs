//! PL/pgSQL's plugin hooks, which tell of each function and statement that runs.
//!
//! **Why.** A simple expression runs without the executor, so no other hook hears of it. There is
//! one place for a plugin. Ours takes it only while somebody listens, and passes each event on to
//! the debugger or checker that had it.
//!
//! **Assumes, of 15 to 18.** PL/pgSQL reads the pointer anew for each event, and writes its own
//! routines into the plugin just before it calls `func_setup`.

use std::cell::Cell;
use std::ptr::null_mut;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, PLpgSQL_execstate, PLpgSQL_function, PLpgSQL_plugin, PLpgSQL_stmt};

use crate::pg::Local;
use crate::pg::bodies::{Compiled, Statement};

type Listeners = (fn(&Compiled), fn(&Compiled, Statement));

static PLACE: Local<Cell<*mut *mut PLpgSQL_plugin>> = Local::new(Cell::new(null_mut()));
// SAFETY: a plugin is nothing but optional function pointers.
static OURS: Local<Cell<PLpgSQL_plugin>> = Local::new(Cell::new(unsafe { std::mem::zeroed() }));
static OTHER: Local<Cell<*mut PLpgSQL_plugin>> = Local::new(Cell::new(null_mut()));
static LISTENERS: Local<Cell<Listeners>> = Local::new(Cell::new((|_| (), |_, _| ())));
/// A library took the place while ours had it, and may pass events on to ours in its turn.
static WAS_DISPLACED: Local<Cell<bool>> = Local::new(Cell::new(false));

/// Listens until it is dropped. Only the outermost of several does anything.
pub struct Plugin {
    is_outermost: bool,
}

impl Plugin {
    /// `on_statement` must not call PostgreSQL.
    pub fn start(on_call: fn(&Compiled), on_statement: fn(&Compiled, Statement)) -> Plugin {
        // SAFETY: the place lasts as long as the backend, and holds null or a plugin that does.
        unsafe {
            if PLACE.get().is_null() {
                PLACE.set(pg_sys::find_rendezvous_variable(c"PLpgSQL_plugin".as_ptr()).cast());
            }
            let other = *PLACE.get();
            let is_outermost = other != OURS.as_ptr() && !WAS_DISPLACED.get();
            if is_outermost {
                OURS.set(PLpgSQL_plugin {
                    func_setup: other.as_ref().and(Some(set_up)),
                    func_beg: Some(begin_function),
                    stmt_beg: Some(begin_statement),
                    ..other.as_ref().copied().unwrap_or_default()
                });
                OTHER.set(other);
                LISTENERS.set((on_call, on_statement));
                *PLACE.get() = OURS.as_ptr();
            }
            Plugin { is_outermost }
        }
    }

    /// Whether every event has been heard.
    pub fn is_in_place(&self) -> bool {
        // SAFETY: `start` found the place.
        unsafe { *PLACE.get() == OURS.as_ptr() }
    }
}

impl Drop for Plugin {
    fn drop(&mut self) {
        match (self.is_outermost, self.is_in_place()) {
            // SAFETY: puts back what `start` found.
            (true, true) => unsafe { *PLACE.get() = OTHER.get() },
            (true, false) => WAS_DISPLACED.set(true),
            _ => {}
        }
    }
}

/// PL/pgSQL has just told the plugin in place of its own routines, which the other one may call.
unsafe extern "C-unwind" fn set_up(state: *mut PLpgSQL_execstate, function: *mut PLpgSQL_function) {
    // SAFETY: installed only while there is another plugin. This frame has nothing to drop.
    unsafe {
        let other = *OTHER.get();
        *OTHER.get() = PLpgSQL_plugin {
            func_setup: other.func_setup,
            func_beg: other.func_beg,
            stmt_beg: other.stmt_beg,
            ..OURS.get()
        };
        other.func_setup.inspect(|next| next(state, function));
    }
}

unsafe extern "C-unwind" fn begin_function(
    state: *mut PLpgSQL_execstate,
    function: *mut PLpgSQL_function,
) {
    #[pg_guard]
    unsafe extern "C-unwind" fn tell(function: *mut PLpgSQL_function) {
        // SAFETY: the function is running.
        LISTENERS.get().0(&*unsafe { Compiled::running(function) });
    }
    // SAFETY: the arguments are PL/pgSQL's. This frame has nothing to drop.
    unsafe {
        tell(function);
        let next = OTHER.get().as_ref().and_then(|other| other.func_beg);
        next.inspect(|next| next(state, function));
    }
}

unsafe extern "C-unwind" fn begin_statement(
    state: *mut PLpgSQL_execstate,
    statement: *mut PLpgSQL_stmt,
) {
    // SAFETY: the statement is one of the running function's. This frame has nothing to drop.
    unsafe {
        LISTENERS.get().1(&Compiled::running((*state).func), Statement::new(statement));
        let next = OTHER.get().as_ref().and_then(|other| other.stmt_beg);
        next.inspect(|next| next(state, statement));
    }
}
