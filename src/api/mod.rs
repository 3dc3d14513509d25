//! The SQL functions. `sql/` declares them and holds their grants.

mod advice;
mod entries;
mod explain;
mod invalidate;
mod invalidate_region;
mod last_query;
mod policy;
mod regions;
mod stats;
mod tables;

use pgrx::PgSqlErrorCode::*;
use pgrx::datum::Interval;

use crate::cache::context::CONTEXT;
use crate::pg::{Oid, catalog, compat, report};
use crate::shared;

/// The first call of every function.
fn enter() {
    if !shared::is_attached() {
        report::fail(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "pg_query_cache must be loaded by shared_preload_libraries",
            "Add the line shared_preload_libraries = 'pg_query_cache' to postgresql.conf, and restart the server.",
        );
    }
    CONTEXT.statuses.forget_running();
    shared::apply_reload();
    crate::standby::invalidate_after_promotion();
}

/// For the functions that change a table's definition.
fn require_primary(function: &str) {
    if crate::pg::session::is_in_recovery() {
        report::fail(
            ERRCODE_READ_ONLY_SQL_TRANSACTION,
            format!("cannot execute query_cache.{function}() on a standby"),
            "Call it on the primary, and the change is replicated.",
        );
    }
}

/// Left STRICT, a call with a name that `to_regclass` did not find would quietly do nothing.
fn required<T>(argument: Option<T>, name: &str) -> T {
    argument.unwrap_or_else(|| {
        report::fail(
            ERRCODE_NULL_VALUE_NOT_ALLOWED,
            format!("argument \"{name}\" must not be NULL"),
            "Check the expression that gives it.",
        )
    })
}

fn milliseconds(microseconds: u64) -> f64 {
    microseconds as f64 / 1000.0
}

fn require_owner(relation: Oid) {
    if catalog::relation(relation).is_none() {
        report::fail(
            ERRCODE_UNDEFINED_TABLE,
            format!("relation with OID {relation} does not exist"),
            "Name a table or a view.",
        );
    }
    if !compat::owns_relation(relation) {
        let name = catalog::relation_name(relation);
        report::fail(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("must be owner of relation {name}"),
            "Ask its owner or a superuser.",
        );
    }
}

fn interval(microseconds: u64) -> Option<Interval> {
    Interval::new(0, 0, microseconds as i64).ok()
}
