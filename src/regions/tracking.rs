//! Starting and ending the tracking of a table, and keeping its column names up to date.

use crate::pg::catalog::{self, Kind, relation_name, to_utf8};
use crate::pg::regions::{self as pg, Column, ColumnRename, Unsuitable, tracking_of};
use crate::pg::report::fail;
use crate::pg::{Oid, is_builtin};
use pgrx::PgSqlErrorCode as Code;
use query_cache_core::region::MAX_COLUMNS;
use std::ffi::CString;

/// The caller owns `table`.
pub fn track(table: Oid, columns: &[CString]) {
    check_table(table);
    pg::lock_against_writers(table);
    check_table(table);
    check_columns(table, columns);
    refuse_tracked_partition(table);
    // A partitioned table hands its trigger down by itself. A parent by inheritance does not.
    let tables = match kind(table) {
        Some(Kind::Partitioned) => vec![table],
        _ => catalog::with_descendants(table)
            .into_iter()
            .filter(|table| kind(*table) == Some(Kind::Stored))
            .collect(),
    };
    for table in tables {
        pg::lock_against_writers(table);
        let existing = tracking_of(table);
        pg::create_trigger(
            table,
            existing.first().map(|tracking| &*tracking.name),
            columns,
        );
    }
}

/// The caller owns `table`.
pub fn untrack(table: Oid) {
    check_table(table);
    pg::lock_against_writers(table);
    refuse_tracked_partition(table);
    for table in catalog::with_descendants(table) {
        catalog::lock_for_reading(table);
        for tracking in tracking_of(table)
            .iter()
            .filter(|tracking| !tracking.is_inherited)
        {
            pg::drop_trigger(table, &tracking.name);
        }
    }
}

/// A trigger's arguments are plain strings, which PostgreSQL does not rename.
pub fn follow_rename(rename: &ColumnRename) {
    for table in catalog::with_descendants(rename.table) {
        for mut tracking in tracking_of(table) {
            if let Some(column) = tracking
                .columns
                .iter_mut()
                .find(|name| name.as_c_str() == rename.from)
            {
                *column = rename.to.into();
                pg::set_tracked_columns(table, tracking.trigger, &tracking.columns);
            }
        }
    }
}

fn kind(table: Oid) -> Option<Kind> {
    catalog::relation(table).map(|relation| relation.kind)
}

fn check_table(table: Oid) {
    const HINT: &str = "Only an ordinary or partitioned table can be tracked. For a view, track the tables under it.";
    let Some(relation) = catalog::relation(table) else {
        fail(
            Code::ERRCODE_UNDEFINED_TABLE,
            format!("relation with OID {table} does not exist"),
            HINT,
        );
    };
    let fault = match relation.kind {
        _ if is_builtin(table) => "a system table",
        _ if relation.is_temporary => "temporary, so it is never cached",
        Kind::Stored if pg::is_materialized_view(table) => "not a table",
        Kind::Stored if !relation.is_heap => "not a heap table, so it is never cached",
        Kind::Stored | Kind::Partitioned => return,
        _ => "not a table",
    };
    fail(
        Code::ERRCODE_WRONG_OBJECT_TYPE,
        format!(
            "cannot track relation \"{}\": it is {fault}",
            relation_name(table)
        ),
        HINT,
    );
}

fn check_columns(table: Oid, columns: &[CString]) {
    if !(1..=MAX_COLUMNS).contains(&columns.len()) {
        fail(
            Code::ERRCODE_INVALID_PARAMETER_VALUE,
            format!(
                "number of tracked columns must be 1 to {MAX_COLUMNS}, not {}",
                columns.len()
            ),
            "Name the columns that queries restrict most, such as the tenant and the date.",
        );
    }
    for (index, name) in columns.iter().enumerate() {
        let refuse = |code, why: &dyn std::fmt::Display, hint| {
            let (column, table) = (to_utf8(name.as_bytes()), relation_name(table));
            fail(
                code,
                format!("cannot track column \"{column}\" of relation \"{table}\": {why}"),
                hint,
            )
        };
        if columns[..index].contains(name) {
            refuse(
                Code::ERRCODE_DUPLICATE_COLUMN,
                &"it is named twice",
                "Name each column once.",
            );
        }
        match Column::find(table, name) {
            Ok(_) => {}
            Err(why @ Unsuitable::Missing) => refuse(
                Code::ERRCODE_UNDEFINED_COLUMN,
                &why,
                "Give the name in its stored letter case, without double quotes.",
            ),
            Err(why) => refuse(
                Code::ERRCODE_FEATURE_NOT_SUPPORTED,
                &why,
                "Track a stored column of a scalar type, such as an integer, text, uuid, date or timestamp.",
            ),
        }
    }
}

fn refuse_tracked_partition(table: Oid) {
    if tracking_of(table)
        .iter()
        .any(|tracking| tracking.is_inherited)
    {
        fail(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!(
                "cannot change tracking of partition \"{}\": it is tracked through its parent",
                relation_name(table)
            ),
            "Call the function on the partitioned table.",
        );
    }
}
