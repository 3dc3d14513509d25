//! Tracking columns, for row-level invalidation.

use pgrx::PgSqlErrorCode::ERRCODE_NULL_VALUE_NOT_ALLOWED;
use pgrx::prelude::*;

use crate::pg::regions::Names;
use crate::pg::report;
use crate::regions;

#[pg_extern]
fn track(table: pg_sys::Oid, columns: Names) {
    super::enter();
    super::require_primary("track");
    super::require_owner(table.to_u32());
    let Some(columns) = columns.0.into_iter().collect::<Option<Vec<_>>>() else {
        report::fail(
            ERRCODE_NULL_VALUE_NOT_ALLOWED,
            "column name must not be NULL",
            "Name each column to track.",
        );
    };
    regions::track(table.to_u32(), &columns);
}

#[pg_extern]
fn untrack(table: pg_sys::Oid) {
    super::enter();
    super::require_primary("untrack");
    super::require_owner(table.to_u32());
    regions::untrack(table.to_u32());
}
