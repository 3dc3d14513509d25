use pgrx::datum::TimestampWithTimeZone;
use pgrx::prelude::*;

use crate::disk;
use crate::pg::text::{self, Text};
use crate::reason::Cause;
use crate::shared::counters::{self, Counter, Counts};
use crate::shared::{self, advisor, tables};

/// The counters of the whole server.
#[pg_extern]
#[expect(
    clippy::type_complexity,
    reason = "pgrx reads the columns from the signature"
)]
fn stats() -> TableIterator<
    'static,
    (
        name!(entries, i64),
        name!(used_bytes, i64),
        name!(capacity_bytes, i64),
        name!(hits, i64),
        name!(misses, i64),
        name!(bypasses, i64),
        name!(stores, i64),
        name!(evictions, i64),
        name!(invalidations, i64),
        name!(shared_waits, i64),
        name!(hit_ratio, Option<f64>),
        name!(saved_ms, f64),
        name!(stats_reset, Option<TimestampWithTimeZone>),
        name!(disk_entries, i64),
        name!(disk_used_bytes, i64),
        name!(disk_capacity_bytes, i64),
        name!(disk_hits, i64),
    ),
> {
    super::enter();
    let usage = shared::get().store.usage();
    let counts = counters::by_database()
        .values()
        .fold(Counts::default(), Counts::plus);
    let (hits, misses) = (counts.get(Counter::Hits), counts.get(Counter::Misses));
    TableIterator::once((
        usage.entries as i64,
        usage.used_bytes as i64,
        usage.capacity_bytes as i64,
        hits,
        misses,
        counts.bypasses(),
        counts.get(Counter::Stores),
        counts.get(Counter::Evictions),
        counts.get(Counter::Invalidations),
        counts.get(Counter::SharedWaits),
        (hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64),
        counts.get(Counter::SavedMicroseconds) as f64 / 1000.0,
        TimestampWithTimeZone::try_from(counters::reset_at()).ok(),
        disk::tier().entries() as i64,
        disk::tier().used_bytes() as i64,
        disk::tier().limit() as i64,
        counts.get(Counter::DiskHits),
    ))
}

/// The same for each database that has entries or counts.
#[pg_extern]
#[expect(
    clippy::type_complexity,
    reason = "pgrx reads the columns from the signature"
)]
fn database_counts() -> TableIterator<
    'static,
    (
        name!(datid, pg_sys::Oid),
        name!(entries, i64),
        name!(used_bytes, i64),
        name!(hits, i64),
        name!(misses, i64),
        name!(bypasses, i64),
        name!(stores, i64),
        name!(evictions, i64),
        name!(invalidations, i64),
        name!(shared_waits, i64),
        name!(recomputed, i64),
        name!(saved_ms, f64),
    ),
> {
    super::enter();
    let (store, mut all) = (&shared::get().store, counters::by_database());
    all.retain(|_, counts| !counts.is_zero());
    for (database, ..) in store.databases() {
        all.entry(database).or_default();
    }
    TableIterator::new(all.into_iter().map(|(database, counts)| {
        let usage = store.databases().find(|usage| usage.0 == database);
        let (_, entries, bytes) = usage.unwrap_or_default();
        (
            database.into(),
            entries as i64,
            bytes as i64,
            counts.get(Counter::Hits),
            counts.get(Counter::Misses),
            counts.bypasses(),
            counts.get(Counter::Stores),
            counts.get(Counter::Evictions),
            counts.get(Counter::Invalidations),
            counts.get(Counter::SharedWaits),
            counts.get(Counter::Recomputed),
            counts.get(Counter::SavedMicroseconds) as f64 / 1000.0,
        )
    }))
}

/// A database's name as valid text, whatever encoding it was given in.
#[pg_extern]
fn database_name(datid: pg_sys::Oid) -> Option<Text> {
    super::enter();
    text::database_name(datid.to_u32())
}

/// The bypasses of each database, by reason.
#[pg_extern]
fn bypass_counts() -> TableIterator<
    'static,
    (
        name!(datid, pg_sys::Oid),
        name!(reason, &'static str),
        name!(bypasses, i64),
    ),
> {
    super::enter();
    let rows = counters::by_database()
        .into_iter()
        .flat_map(|(database, counts)| {
            Cause::ALL.iter().filter_map(move |&cause| {
                let count = counts.get(Counter::Bypasses(cause));
                (count > 0).then_some((database.into(), cause.name(), count))
            })
        });
    TableIterator::new(rows)
}

#[pg_extern]
fn reset_stats() {
    super::enter();
    counters::reset();
    tables::reset();
    advisor::reset();
}
