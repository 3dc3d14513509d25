//! Carries the cache over a clean shutdown. The postmaster does both halves, with nobody else running.
//!
//! Two things are proved:
//! - *Each entry was valid at the shutdown.* The versions are saved too, so stamps keep their
//!   meaning. Every writer has ended by then, or is prepared and has raised its versions already.
//! - *Nothing has changed since.* Every start of a server rewrites `pg_control`, with or without
//!   this library, so the same file with the same bytes means that none has run.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use query_cache_core::disk::{Description, Filed, SavedReader, SavedWriter};
use query_cache_core::store::{Body, Copied, NewEntry};
use serde::{Deserialize, Serialize};

use super::{apply_size, remove_strays, tier};
use crate::pg::{self, cluster, report, two_phase};
use crate::result::Head;
use crate::settings;
use crate::shared::{self, manual, versions};

/// The longest that saving may hold up a shutdown.
const SAVE_TIME: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct Shutdown {
    control: u64,
    build: u64,
    clock_us: u64,
    time: SystemTime,
    last_id: u64,
    versions: Vec<u64>,
    tags_invalidated_at: Vec<u64>,
}

fn path() -> PathBuf {
    tier().saved_path()
}

/// For `shmem_startup_hook`, at a start and after a crash.
pub fn start() {
    tier().seed_ids(cluster::random());
    if !cluster::is_postmaster() {
        return;
    }
    apply_size();
    // A standby's entries hang on more than versions.
    let is_recovering = cluster::is_set_to_recover();
    if tier().size() > 0 {
        match restore(is_recovering) {
            Ok(entries) => report::log(format!("pg_query_cache restored {entries} entries")),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                report::log("pg_query_cache starts empty: nothing was saved at a clean shutdown");
            }
            Err(error) => report::log(format!("pg_query_cache dropped saved entries: {error}")),
        }
    }
    remove_strays();
    if !is_recovering {
        // Noted now: what counts is the code that computed the entries, not what is installed by the end.
        let build = cluster::build();
        cluster::at_clean_exit(move || {
            if let Err(error) = save(build) {
                _ = tier().remove_strays();
                report::log(format!(
                    "pg_query_cache could not save its entries: {error}"
                ));
            }
        });
    }
}

fn restore(is_recovering: bool) -> io::Result<u64> {
    let mut saved = SavedReader::open(&path())?;
    let shutdown: Shutdown = saved.read_value()?;
    let refuse = |why| Err(io::Error::other(why));
    if is_recovering || cluster::control_if_shut_down() != Some(shutdown.control) {
        return refuse("the data directory has been used, copied or restored since");
    }
    if shutdown.build != cluster::build() {
        return refuse("the server or one of its libraries has changed");
    }
    if two_phase::has_state_files() {
        return refuse("a prepared transaction is open");
    }
    let Ok(downtime) = shutdown.time.elapsed() else {
        return refuse("the clock has gone back");
    };
    // Ages go on from where they were, even if the machine has restarted.
    pg::advance_clock_to(shutdown.clock_us + downtime.as_micros() as u64);
    versions::restore(&shutdown.versions);
    manual::restore(&shutdown.tags_invalidated_at);
    shared::get().store.number_from(shutdown.last_id);

    let files: Vec<Filed> = saved.read_value()?;
    let mut entries = files.iter().filter(|filed| tier().adopt(filed)).count() as u64;
    let (store, mut body) = (&shared::get().store, Body::default());
    store.configure(settings::capacity_bytes(), settings::eviction(), |_| true);
    while let Some(description) = saved.read_entry(&mut body)? {
        let new = description.with_body(&body);
        let is_new = tier().find(new.hash).is_none();
        // The most useful come first, so none may evict another.
        let usage = store.usage();
        let fits = usage.used_bytes + (new.key.len() + body.len()) as u64 <= usage.capacity_bytes;
        let is_kept = fits && store.insert_as(description.id, &new, |_| true).is_ok();
        entries += u64::from(is_new && (is_kept || super::keep(description.id, &new).is_some()));
    }
    Ok(entries)
}

/// Whether an entry is valid, and its stamps are all that it takes to know: the logs of regions are not saved.
fn outlives_restart(entry: &Copied) -> bool {
    Head::read_regions(&entry.head).is_empty()
        && entry
            .stamps
            .iter()
            .all(|&stamp| versions::is_current(stamp))
}

fn save(build: u64) -> io::Result<()> {
    let Some(control) = cluster::control_if_shut_down().filter(|_| tier().size() > 0) else {
        return Ok(());
    };
    let deadline = Instant::now() + SAVE_TIME;
    let stores = [&shared::get().store, &shared::disk::get().outbox];
    let mut kept = Vec::new();
    for store in stores {
        store.for_each(|hash, _, entry| {
            if outlives_restart(entry) {
                kept.push((store, hash, entry.header));
            }
        });
    }
    kept.sort_by_cached_key(|&(_, hash, header)| {
        let saving = (header.hits + 1).saturating_mul(header.meta.compute_us << 10) / header.bytes;
        (tier().find(hash).is_some(), std::cmp::Reverse(saving))
    });

    let limit = tier().limit();
    let unfiled = kept
        .iter()
        .filter(|(_, hash, _)| tier().find(*hash).is_none());
    let wanted: u64 = unfiled.map(|(_, _, header)| header.bytes).sum();
    tier().tidy(|_| false);
    tier().shrink_to(limit - wanted.min(limit / 2));
    let mut entry = Copied::default();
    let files = tier()
        .all()
        .take_while(|_| Instant::now() + SAVE_TIME / 2 < deadline);
    let files: Vec<Filed> = files
        .filter(|&filed| {
            tier().open(filed).is_ok_and(|file| {
                file.describe(&mut entry);
                outlives_restart(&entry)
            })
        })
        .collect();

    let mut saved = SavedWriter::create(&path(), limit.saturating_sub(tier().used_bytes()))?;
    saved.write_value(&Shutdown {
        control,
        build,
        clock_us: pg::now_us(),
        time: SystemTime::now(),
        last_id: shared::get().store.new_id(),
        versions: versions::save(),
        tags_invalidated_at: manual::save(),
    })?;
    saved.write_value(&files)?;
    let mut key = Vec::new();
    for (store, hash, header) in kept.into_iter().take_while(|_| Instant::now() < deadline) {
        if store.get_by_id(hash, header.id, true, &mut key, &mut entry) {
            saved.write_entry(
                &Description::of(header.id, &NewEntry::of(hash, &key, &entry)),
                &entry.body,
            )?;
        }
    }
    saved.finish()
}
