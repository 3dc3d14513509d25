//! A background worker that uses shared memory and no database.

use std::time::Duration;

use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};

use super::compat::raw;
use pgrx::pg_sys;

/// Starts `function` of this library with the server, and again if it fails.
pub fn register(name: &str, function: &str) {
    BackgroundWorkerBuilder::new(name)
        .set_library("pg_query_cache")
        .set_function(function)
        .enable_shmem_access(None)
        .set_start_time(BgWorkerStartTime::ConsistentState)
        .set_restart_time(Some(Duration::from_secs(5)))
        .load();
}

/// Makes the signals to reload and to stop set a flag and wake the worker.
pub fn handle_signals() {
    // SAFETY: PostgreSQL's own handlers, without pgrx's guard, which must not run in one. They are
    // installed while signals are still blocked.
    unsafe {
        libc::signal(
            libc::SIGHUP,
            raw::SignalHandlerForConfigReload as *const () as usize,
        );
        libc::signal(
            libc::SIGTERM,
            raw::SignalHandlerForShutdownRequest as *const () as usize,
        );
        pg_sys::BackgroundWorkerUnblockSignals();
    }
}

pub fn should_stop() -> bool {
    // SAFETY: reads a flag that a signal handler sets.
    unsafe { (&raw const pg_sys::ShutdownRequestPending).read_volatile() != 0 }
}

/// Reads the configuration again if a signal has asked for that, and says whether one had.
pub fn reload_if_asked() -> bool {
    // SAFETY: what every worker's loop does.
    unsafe {
        let is_asked = (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0;
        if is_asked {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
        is_asked
    }
}

/// Exits so that the worker is started again, unless the server is stopping.
pub fn stop() -> ! {
    // SAFETY: the ordinary end of a process.
    unsafe { pg_sys::proc_exit(1) };
    #[allow(unreachable_code, reason = "the bindings for 18 do not say so")]
    {
        unreachable!("the process has exited")
    }
}
