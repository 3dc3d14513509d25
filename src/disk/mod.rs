//! The disk tier: results that are costly to compute and do not fit in memory.
//!
//! ```text
//! memory --evicted--> outbox --worker--> files <--as it runs-- a result too large for memory
//!    ^                   |                 |
//!    +-------- hit ------+-----------------+
//! ```
//! An entry keeps its stamps wherever it is, and the reader validates it in the same way. Any fault
//! here is a log line and a miss. [`restart`] carries both tiers over a clean shutdown.

mod read;
pub mod restart;
pub mod worker;
mod write;

use std::cell::Cell;
use std::io;
use std::path::Path;

use query_cache_core::disk::{Filed, Tier};

pub use read::{Found, fetch, for_each};
pub use write::{Overflow, forget, keep, on_eviction};

use crate::pg::{self, Local, files, report};
use crate::{settings, shared};

/// In the data directory. Base backups skip any name that starts with `pgsql_tmp`, and the
/// server empties only a directory of exactly that name.
const DIRECTORY: &str = "pgsql_tmp.query_cache";
const MAX_MARGIN_BYTES: u64 = 4 << 30;
const LOG_INTERVAL_US: u64 = 60_000_000;

#[inline]
pub fn tier() -> Tier<'static> {
    let disk = shared::disk::get();
    Tier {
        directory: Path::new(DIRECTORY),
        totals: &disk.fixed.totals,
        slots: disk.slots,
        spare_bytes: &spare_bytes,
        now: pg::now_us,
    }
}

#[inline]
fn is_on() -> bool {
    shared::disk::get().fixed.totals.is_on()
}

/// What is free where the files are, beyond a margin and the room that WAL may need there.
fn spare_bytes() -> i64 {
    let space = |path: &str| files::space(Path::new(path));
    // The directory may be a link or a mount point, or may have yet to be made.
    let Some(own) = space(DIRECTORY).or_else(|| space(".")) else {
        return 0;
    };
    let is_shared = |path| space(path).is_none_or(|other| other.is_shared_with(&own));
    let for_wal = match is_shared(".") || is_shared("pg_wal") {
        true => files::max_wal_bytes(),
        false => 0,
    };
    own.free as i64 - (for_wal + (own.total / 20).min(MAX_MARGIN_BYTES)) as i64
}

/// Removes the cache's own files that are in no use.
fn remove_strays() {
    if let Err(error) = tier().remove_strays()
        && error.kind() != io::ErrorKind::NotFound
    {
        report::log(format!(
            "pg_query_cache could not clear \"{DIRECTORY}\": {error}"
        ));
    }
}

/// Gives the tier the size that is set. Only the postmaster and then the worker call it.
fn apply_size() {
    let size = settings::disk_bytes();
    if size > 0 {
        shared::disk::get().prepare_index();
        if let Err(error) = files::make_private_directory(Path::new(DIRECTORY)) {
            log_failed_write(&error);
        }
    }
    tier().set_size(size);
}

/// A full disk fails every write, so each process says so once a minute.
fn log_failed_write(error: &io::Error) {
    static LOGGED_AT: Local<Cell<Option<u64>>> = Local::new(Cell::new(None));
    let now = pg::now_us();
    let is_due = LOGGED_AT.get().is_none_or(|at| now - at >= LOG_INTERVAL_US);
    let is_over_limit =
        error.kind() == io::ErrorKind::QuotaExceeded && error.raw_os_error().is_none();
    if is_due && !is_over_limit {
        LOGGED_AT.set(Some(now));
        report::log(format!(
            "pg_query_cache could not write in \"{DIRECTORY}\": {error}"
        ));
    }
}

/// Drops a file that could not be read, unless that was because it had just been evicted.
fn drop_faulty(filed: &Filed, error: &io::Error) {
    if tier().doom(filed) {
        let path = tier().path(filed.id);
        report::log(format!(
            "pg_query_cache dropped \"{}\": {error}",
            path.display()
        ));
        shared::disk::get().wake_worker();
    }
}
