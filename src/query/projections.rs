//! PostGIS's table of coordinate systems, which its IMMUTABLE functions read.
//!
//! A backend keeps each projection that it has read until it ends, whatever happens to the table.
//! So a result depends on the table, and only a backend that has read no other version of it may
//! store or be served one.

use std::cell::Cell;
use std::hash::BuildHasher;

use query_cache_core::versions::{Object, SlotId};
use rustc_hash::FxBuildHasher;

use super::{Inputs, relations};
use crate::pg::catalog::{self, Kind};
use crate::pg::snapshot::Snapshot;
use crate::pg::{Local, Oid, compat, relation, session};
use crate::reason::{Cause, Reason};
use crate::shared::versions;
use crate::standby::RecoveryState;
use crate::writes::OwnWrites;

pub const TABLE: &[u8] = b"spatial_ref_sys";

/// What this backend has read of the table.
#[derive(Clone, Copy, PartialEq)]
enum Read {
    Nothing,
    /// The slot of its rows, their version, and [`shape`].
    Version(SlotId, u64, u64),
    /// Several versions, an old one, or rows that were not committed.
    Unknown,
}

static READ: Local<Cell<Read>> = Local::new(Cell::new(Read::Nothing));

/// The names of coordinate systems are kept with the expression that asked for them. In a query
/// that ends with the query, and the watch on nested reads sees it; in PL/pgSQL it lasts longer.
#[inline]
pub fn are_read(inputs: Inputs) -> bool {
    inputs.contains(Inputs::PROJECTIONS) || inputs.contains(Inputs::SRS_NAMES | Inputs::BODY)
}

#[cold]
pub fn depend(objects: &mut Vec<Object>) -> Result<(), Reason> {
    for table in catalog::relations_named(TABLE) {
        let found = relations::check(table)?;
        if found.kind != Kind::Stored || found.has_children || !catalog::is_open_to_all(table) {
            return Err(Cause::HiddenRead.of_relation(table));
        }
        objects.extend([Object::Definition(table), Object::Rows(table)]);
        objects.extend(catalog::schema_of_table(table).map(Object::Definition));
    }
    objects.sort_unstable();
    objects.dedup();
    Ok(())
}

/// A hash of what DDL can change about the rows that PostGIS finds under this name. The version of
/// the definition will not do, as every ANALYZE raises it.
fn shape() -> u64 {
    let mut tables = catalog::relations_named(TABLE);
    tables.sort_unstable();
    let describe = |table| {
        let found = catalog::relation(table)?;
        let names = (1..=found.columns).map(|column| relation::column_name(table, column));
        let place = (table, found.file, catalog::schema_of_table(table));
        Some((place, found.has_children, Vec::from_iter(names)))
    };
    FxBuildHasher.hash_one(Vec::from_iter(tables.into_iter().map(describe)))
}

/// For each SELECT of the table that is planned, as PostGIS's are at every read.
#[cold]
pub fn note_read(table: Oid) {
    let id = RecoveryState::now().slot_of(Object::Rows(table));
    let seen = versions::slot(id).observe();
    let is_latest = Snapshot::is_any_active()
        && seen.is_settled(&Snapshot::active())
        && OwnWrites::now().is_ok_and(|own| !own.contains(id));
    let now = Read::Version(id, seen.version, shape());
    READ.set(match READ.get() {
        earlier if is_latest && (earlier == Read::Nothing || earlier == now) => now,
        _ => Read::Unknown,
    });
}

/// For when a view stands in the table's place, so that any table may be behind it.
pub fn note_read_of_view() {
    READ.set(Read::Unknown);
}

/// Refuses a role that could not look the table up, and a backend that may remember projections
/// that the table no longer has.
pub fn require_current() -> Result<(), Reason> {
    let tables = catalog::relations_named(TABLE).into_iter();
    let may_use = |schema| compat::may_use_schema_as(session::role(), schema);
    if !tables.filter_map(catalog::schema_of_table).all(may_use) {
        return Err(Cause::Denied.into());
    }
    match READ.get() {
        Read::Nothing => Ok(()),
        Read::Version(id, version, read)
            if versions::slot(id).version() == version && read == shape() =>
        {
            Ok(())
        }
        _ => Err(Cause::OldProjections.into()),
    }
}
