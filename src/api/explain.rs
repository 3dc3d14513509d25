use std::ffi::CString;

use pgrx::PgSqlErrorCode::*;
use pgrx::prelude::*;

use crate::cache::forecast::{Expected, Forecast};
use crate::pg::report;
use crate::pg::statement::{self, Parsed};
use crate::pg::text::{RegClass, Text};

/// What the cache would do with a statement, which is planned but not run.
#[pg_extern]
#[expect(
    clippy::type_complexity,
    reason = "pgrx reads the columns from the signature"
)]
fn explain(
    sql: Option<&[u8]>,
) -> TableIterator<
    'static,
    (
        name!(eligible, bool),
        name!(status, &'static str),
        name!(reason, Option<Text>),
        name!(would_hit, bool),
        name!(would_store, Option<bool>),
        name!(tables, Vec<RegClass>),
        name!(depends_on, Vec<Text>),
        name!(entry_id, Option<i64>),
    ),
> {
    super::enter();
    let sql = CString::new(super::required(sql, "sql")).expect("a text has no zero byte");
    let forecast = statement::with_parsed(&sql, |parsed| match parsed {
        Parsed::Execute => report::fail(
            ERRCODE_FEATURE_NOT_SUPPORTED,
            "query_cache.explain() does not support EXECUTE",
            "Set query_cache.explain to on, and run EXPLAIN EXECUTE.",
        ),
        parsed => Forecast::of(parsed, None),
    });
    let forecast = forecast.unwrap_or_else(|count| {
        report::fail(
            ERRCODE_INVALID_PARAMETER_VALUE,
            format!("query_cache.explain() must be given one statement, not {count}"),
            "Give it the text of one SELECT.",
        )
    });
    let expected = forecast.expected;
    let entry_id = match expected {
        Expected::Hit { entry_id } => Some(entry_id as i64),
        _ => None,
    };
    TableIterator::once((
        forecast.is_eligible,
        expected.status(),
        expected.reason().map(|reason| reason.to_string().into()),
        entry_id.is_some(),
        expected.would_store(),
        forecast.relations.into_iter().map(Into::into).collect(),
        forecast.inputs.into_iter().map(Into::into).collect(),
        entry_id,
    ))
}
