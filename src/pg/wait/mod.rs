//! Waiting for another backend, and seeing what that one waits for.

pub mod timeouts;

use pgrx::{Array, IntoDatum, check_for_interrupts, pg_sys};

use super::compat;

/// A backend, by its index among all `PGPROC`s.
#[derive(Clone, Copy, PartialEq)]
pub struct Process(pub usize);

#[derive(PartialEq)]
pub enum Activity {
    Working,
    WaitsForClient,
    WaitsForLock,
}

impl Process {
    #[inline]
    pub fn me() -> Process {
        Process(compat::process_number())
    }

    /// The backend that this one is a parallel worker for.
    #[inline]
    pub fn leader() -> Option<Process> {
        // SAFETY: reads a global.
        (unsafe { compat::raw::ParallelWorkerNumber } >= 0)
            .then(|| Process(compat::leader_number()))
    }

    /// How many backends there can be.
    pub fn count() -> usize {
        // SAFETY: set before shared memory is sized.
        unsafe { pg_sys::MaxBackends as usize }
    }

    fn entry(self) -> *mut pg_sys::PGPROC {
        assert!(self.0 < Self::count());
        // SAFETY: the array begins with the backends.
        unsafe { (*pg_sys::ProcGlobal).allProcs.add(self.0) }
    }

    pub fn pid(self) -> i32 {
        // SAFETY: one aligned word of shared memory.
        unsafe { (&raw const (*self.entry()).pid).read_volatile() }
    }

    pub fn wake(self) {
        // SAFETY: anyone may set a latch at any time.
        unsafe { pg_sys::SetLatch(&raw mut (*self.entry()).procLatch) }
    }

    pub fn activity(self) -> Activity {
        // SAFETY: one aligned word, read unlocked as `pg_stat_activity` does.
        match unsafe { (&raw const (*self.entry()).wait_event_info).read_volatile() } & 0xFF00_0000
        {
            pg_sys::PG_WAIT_CLIENT => Activity::WaitsForClient,
            pg_sys::PG_WAIT_LOCK => Activity::WaitsForLock,
            _ => Activity::Working,
        }
    }
}

/// The processes that keep `pid` from getting a lock.
pub fn blockers(pid: i32) -> Vec<i32> {
    // SAFETY: the function takes an integer and returns an array of them.
    let pids = unsafe {
        pgrx::direct_function_call::<Array<i32>>(pg_sys::pg_blocking_pids, &[pid.into_datum()])
    };
    pids.map(|pids| pids.iter().flatten().collect())
        .unwrap_or_default()
}

/// Sleeps until woken or for `milliseconds`, and raises a cancel or timeout that came meanwhile.
pub fn sleep(milliseconds: u64) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: waits on this backend's own latch.
    unsafe {
        pg_sys::WaitLatch(
            pg_sys::MyLatch,
            events as i32,
            milliseconds as _,
            compat::wait_event(),
        );
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    check_for_interrupts!();
}
