//! The background worker: it writes what is in the outbox, and removes invalid and surplus files.

use pgrx::pg_sys;
use query_cache_core::disk::Description;
use query_cache_core::store::{Copied, NewEntry};
use rustc_hash::FxHashMap;

use super::{apply_size, drop_faulty, log_failed_write, remove_strays, spare_bytes, tier};
use crate::pg::{self, background, files, report};
use crate::shared::{self, versions};

const TIDY_INTERVAL_MS: u64 = 1000;
/// How often files that could not be removed are tried again.
const RETRY_INTERVAL_US: u64 = 60_000_000;

pub fn register() {
    background::register("pg_query_cache disk", "query_cache_disk_worker");
}

#[pgrx::pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn query_cache_disk_worker(_arg: pg_sys::Datum) {
    background::handle_signals();
    shared::disk::get().enlist_worker();
    let mut worker = Worker::default();
    loop {
        let is_last_round = background::should_stop();
        let is_reloaded = background::reload_if_asked();
        apply_size();
        write_outbox();
        let now = pg::now_us();
        if is_last_round || is_reloaded || now - worker.tidied_at >= TIDY_INTERVAL_MS * 1000 {
            worker.tidied_at = now;
            worker.tidy();
        }
        let is_due = is_reloaded || now - worker.retried_at >= RETRY_INTERVAL_US;
        if is_due && tier().stuck_bytes() > 0 {
            worker.retried_at = now;
            remove_strays();
        }
        if is_last_round {
            background::stop();
        }
        let is_idle = tier().size() == 0 && tier().used_bytes() == tier().stuck_bytes();
        pg::wait::sleep(if is_idle { 3_600_000 } else { TIDY_INTERVAL_MS });
    }
}

fn are_current(stamps: &[u64]) -> bool {
    stamps.iter().all(|&stamp| versions::is_current(stamp))
}

fn write_outbox() {
    let outbox = &shared::disk::get().outbox;
    let (mut key, mut entry) = (Vec::new(), Copied::default());
    outbox.for_each(|hash, _, listed| {
        let id = listed.header.id;
        // What is left at a shutdown is saved with the entries in memory.
        if background::should_stop() {
            return;
        }
        let is_wanted =
            are_current(&listed.stamps) && outbox.get_by_id(hash, id, true, &mut key, &mut entry);
        let filed = is_wanted.then(|| {
            let description = Description::of(id, &NewEntry::of(hash, &key, &entry));
            tier()
                .write(&description, &entry.body)
                .inspect_err(log_failed_write)
                .ok()
        });
        // If it has gone, it was replaced or dropped manually in the meantime.
        if !outbox.remove(hash, id) {
            filed.flatten().inspect(|filed| _ = tier().doom(filed));
        }
    });
}

#[derive(Default)]
struct Worker {
    /// The stamps of each file, by its id, so that a file is read once.
    stamps: FxHashMap<u64, Vec<u64>>,
    tidied_at: u64,
    retried_at: u64,
    was_short: bool,
}

impl Worker {
    fn tidy(&mut self) {
        let mut known = std::mem::take(&mut self.stamps);
        for filed in tier().all().take_while(|_| tier().size() > 0) {
            let read = || tier().open(filed).map(|file| file.description.stamps);
            match known.remove(&filed.id).map_or_else(read, Ok) {
                Ok(stamps) if are_current(&stamps) => _ = self.stamps.insert(filed.id, stamps),
                Ok(_) => _ = tier().doom(&filed),
                Err(error) => drop_faulty(&filed, &error),
            }
        }
        let is_short = tier().size() > 0 && spare_bytes() < 0;
        if is_short && !self.was_short {
            report::log(
                "pg_query_cache is shrinking its disk tier: the file system is short of room for max_wal_size",
            );
        }
        self.was_short = is_short;
        tier().tidy(files::is_alive);
        shared::disk::get().fixed.speed.relent();
    }
}
