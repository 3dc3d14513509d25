//! Manual invalidation. Raising a version invalidates the entries at once, with those being computed;
//! the sweep that follows only frees and counts them.

use pgrx::PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE;
use pgrx::prelude::*;
use query_cache_core::hint::MAX_TAG_BYTES;
use query_cache_core::versions::Object;

use crate::pg::{catalog, report, session};
use crate::result::Head;
use crate::shared::manual;
use crate::tiers;
use crate::writes;

/// Drops this database's entries, and returns how many.
#[pg_extern]
fn invalidate_database() -> i64 {
    super::enter();
    writes::invalidate(Object::Database);
    tiers::sweep(|entry| entry.header.meta.database == session::database()) as i64
}

/// Drops the entries that read a table, its partitions or a view, and returns how many.
#[pg_extern]
fn invalidate_relation(relation: Option<pg_sys::Oid>) -> i64 {
    super::enter();
    let relation = super::required(relation, "relation");
    super::require_owner(relation.to_u32());
    let mut family = catalog::with_descendants(relation.to_u32());
    family.sort_unstable();
    family
        .iter()
        .for_each(|&oid| writes::invalidate(Object::Definition(oid)));
    let is_read = |oid| family.binary_search(&oid).is_ok();
    tiers::sweep(|entry| {
        entry.header.meta.database == session::database()
            && Head::read(&entry.head).relations().any(is_read)
    }) as i64
}

/// Drops the entries of every database, and returns how many.
#[pg_extern]
fn invalidate_all() -> i64 {
    super::enter();
    writes::invalidate(Object::Cluster);
    tiers::sweep(|_| true) as i64
}

/// Drops this database's entries that were stored with this tag, and returns how many.
#[pg_extern]
fn invalidate_tag(tag: Option<&[u8]>) -> i64 {
    super::enter();
    let tag = super::required(tag, "tag");
    if !(1..=MAX_TAG_BYTES).contains(&tag.len()) {
        report::fail(
            ERRCODE_INVALID_PARAMETER_VALUE,
            format!(
                "tag must be 1 to {MAX_TAG_BYTES} bytes long, not {}",
                tag.len()
            ),
            "Give the name that follows tag= in the hint.",
        );
    }
    manual::note_tag(tag);
    writes::invalidate(manual::tag_object(tag));
    tiers::sweep(|entry| {
        entry.header.meta.database == session::database()
            && Head::read(&entry.head).tag == Some(tag)
    }) as i64
}

/// Drops one of this database's entries. Returns 1, or 0 if it has gone already.
#[pg_extern]
fn invalidate_entry(id: Option<i64>) -> i64 {
    super::enter();
    let Ok(id @ 1..) = u64::try_from(super::required(id, "id")) else {
        report::fail(
            ERRCODE_INVALID_PARAMETER_VALUE,
            "entry ID must be greater than zero",
            "Take it from query_cache.entries() or query_cache.last_query().",
        );
    };
    tiers::remove(|entry| {
        entry.header.id == id && entry.header.meta.database == session::database()
    }) as i64
}
