use std::collections::BTreeMap;

use pgrx::prelude::*;

use crate::pg::text::{RegClass, Text};
use crate::pg::{Oid, catalog, compat, regions, relation, session};
use crate::query::policy;
use crate::result::Head;
use crate::shared::tables::{self, TableCounts};
use crate::tiers;

/// Whether the current role may learn how a relation is used.
pub(super) fn is_visible(oid: Oid) -> bool {
    catalog::relation(oid).is_some()
        && (session::may_read_all_stats()
            || relation::is_readable(oid)
            || compat::owns_relation(oid))
}

/// This database's counts. A hit counts for the relations that its query names and an invalidation
/// for the one that was written, so a partition's are added to the tables above it.
pub(super) fn counts() -> BTreeMap<Oid, TableCounts> {
    let mut counts = tables::of_database(|oid| catalog::relation(oid).is_some());
    for (oid, own) in counts.clone() {
        for parent in relation::partitioned_above(oid) {
            let sum = counts.entry(parent).or_default();
            sum.invalidations += own.invalidations;
            sum.recompute_us += own.recompute_us;
        }
    }
    counts
}

/// The tables and views of this database that have entries, counts, a policy or tracked columns.
#[pg_extern]
#[expect(
    clippy::type_complexity,
    reason = "pgrx reads the columns from the signature"
)]
fn tables() -> TableIterator<
    'static,
    (
        name!(relation, RegClass),
        name!(entries, i64),
        name!(hits, i64),
        name!(invalidations, i64),
        name!(saved_ms, f64),
        name!(recompute_ms, f64),
        name!(policy, Text),
        name!(tracked_columns, Vec<Text>),
    ),
> {
    super::enter();
    let (mut counts, mut entries) = (counts(), BTreeMap::<Oid, i64>::new());
    tiers::for_each(|_, entry, _| {
        if entry.header.meta.database == session::database() {
            let read = Head::read(&entry.head).relations();
            read.for_each(|oid| *entries.entry(oid).or_default() += 1);
        }
    });
    let mut tracked = regions::all_tracked();
    let others = entries.keys().chain(tracked.keys()).copied();
    for oid in others.chain(policy::relations()) {
        counts.entry(oid).or_default();
    }
    let visible = counts.into_iter().filter(|&(oid, _)| is_visible(oid));
    let rows = visible.map(|(oid, counts)| {
        (
            oid.into(),
            entries.get(&oid).copied().unwrap_or(0),
            counts.hits as i64,
            counts.invalidations as i64,
            super::milliseconds(counts.saved_us),
            super::milliseconds(counts.recompute_us),
            Text::of(policy::of(oid).word().to_bytes()),
            tracked
                .remove(&oid)
                .into_iter()
                .flatten()
                .map(|column| Text::of(&column))
                .collect(),
        )
    });
    TableIterator::new(rows.collect::<Vec<_>>())
}
