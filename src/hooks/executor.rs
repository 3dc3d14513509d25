use std::cell::Cell;
use std::ffi::c_int;

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

use super::guard::guarded;
use crate::cache::context::CONTEXT;
use crate::cache::{driver, watch};
use crate::pg::Local;
use crate::pg::compat::raw::{self, RunHook, RunOnce};
use crate::pg::executor::{Executor, Next, Run, Start};
use crate::pg::patches::trigger_conditions::{report_early, writes_tracked_table};
use crate::pg::wait::Process;
use crate::writes;

static NEXT_START: Local<Cell<unsafe extern "C-unwind" fn(*mut QueryDesc, c_int)>> =
    Local::new(Cell::new(raw::standard_ExecutorStart));
static NEXT_RUN: Local<Cell<RunHook>> = Local::new(Cell::new(raw::standard_ExecutorRun));

pub fn install() {
    // SAFETY: the postmaster is loading libraries, one at a time.
    unsafe {
        (&raw mut pg_sys::ExecutorStart_hook)
            .replace(Some(start))
            .inspect(|&next| NEXT_START.set(next));
        (&raw mut raw::ExecutorRun_hook)
            .replace(Some(run))
            .inspect(|&next| NEXT_RUN.set(next));
    }
}

unsafe extern "C-unwind" fn start(desc: *mut QueryDesc, flags: c_int) {
    // SAFETY: the arguments are the executor's, and are passed on as they came.
    unsafe {
        let executor = Executor::new(desc);
        let ours = move || driver::start(executor, Start::new(NEXT_START.get(), flags));
        if driver::is_unconcerned(executor) || guarded(ours) == Next::Call {
            NEXT_START.get()(desc, flags);
        }
    }
}

unsafe extern "C-unwind" fn run(
    desc: *mut QueryDesc,
    direction: ScanDirection::Type,
    count: u64,
    once: RunOnce,
) {
    #[inline(never)]
    unsafe extern "C-unwind" fn ours(
        desc: *mut QueryDesc,
        direction: ScanDirection::Type,
        count: u64,
        once: RunOnce,
    ) {
        // SAFETY: the arguments are the executor's, and are passed on as they came.
        unsafe {
            if let Some(leader) = Process::leader() {
                let (executor, next) = (
                    Executor::new(desc),
                    Run::new(NEXT_RUN.get(), direction, count, once),
                );
                if executor.is_parallel_part() {
                    return guarded(|| watch::run_for(leader, || next.call(executor)));
                }
            }
            if writes_tracked_table(Executor::new(desc)) {
                guarded(|| report_early(Executor::new(desc), writes::note_row));
            }
            if guarded(|| {
                driver::run(
                    Executor::new(desc),
                    Run::new(NEXT_RUN.get(), direction, count, once),
                )
            }) == Next::Call
            {
                NEXT_RUN.get()(desc, direction, count, once);
            }
        }
    }
    // SAFETY: as above.
    let next = if CONTEXT.is_any_running()
        || Process::leader().is_some()
        || writes_tracked_table(unsafe { Executor::new(desc) })
    {
        ours
    } else {
        NEXT_RUN.get()
    };
    // SAFETY: as above.
    unsafe { next(desc, direction, count, once) }
}
