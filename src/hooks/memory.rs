use std::cell::Cell;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

use crate::pg::Local;
use crate::{disk, shared, writes};

type Hook = Local<Cell<Option<unsafe extern "C-unwind" fn()>>>;

static NEXT_REQUEST: Hook = Local::new(Cell::new(None));
static NEXT_STARTUP: Hook = Local::new(Cell::new(None));

pub fn install() {
    // SAFETY: the postmaster is loading libraries, one at a time.
    unsafe {
        NEXT_REQUEST.set((&raw mut pg_sys::shmem_request_hook).replace(Some(request)));
        NEXT_STARTUP.set((&raw mut pg_sys::shmem_startup_hook).replace(Some(startup)));
    }
}

fn call(next: &Hook) {
    // SAFETY: the previous hook, called where it would have been.
    next.get()
        .into_iter()
        .for_each(|next| unsafe { pg_guard_ffi_boundary(|| next()) });
}

#[pg_guard]
unsafe extern "C-unwind" fn request() {
    call(&NEXT_REQUEST);
    shared::request();
}

#[pg_guard]
unsafe extern "C-unwind" fn startup() {
    call(&NEXT_STARTUP);
    shared::attach(disk::on_eviction);
    writes::at_start();
    disk::restart::start();
}
