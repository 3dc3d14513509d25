use pgrx::datum::Interval;
use pgrx::prelude::*;

use crate::cache::context::CONTEXT;
use crate::cache::report::status::{Source, Status};
use crate::pg::text::Text;

/// What the cache did with the session's previous SELECT. No row if there was none.
#[pg_extern]
#[expect(
    clippy::type_complexity,
    reason = "pgrx reads the columns from the signature"
)]
fn last_query() -> TableIterator<
    'static,
    (
        name!(status, &'static str),
        name!(reason, Option<Text>),
        name!(stored, bool),
        name!(source, Option<&'static str>),
        name!(rows, Option<i64>),
        name!(bytes, Option<i64>),
        name!(age, Option<Interval>),
        name!(entry_id, Option<i64>),
    ),
> {
    super::enter();
    TableIterator::new(CONTEXT.statuses.latest().map(|latest| {
        let (status, reason, source, rows, entry) = match latest {
            Status::Hit(entry, source) => {
                ("hit", None, Some(source), Some(entry.rows), Some(entry))
            }
            Status::Miss {
                reason,
                rows,
                stored,
            } => ("miss", Some(reason), None, rows, stored),
            Status::Bypass(reason) => ("bypass", Some(reason), None, None, None),
        };
        (
            status,
            reason.map(|reason| reason.to_string().into()),
            source.is_none() && entry.is_some(),
            source.map(|source| match source {
                Source::Memory => "memory",
                Source::Disk => "disk",
                Source::Shared => "shared",
            }),
            rows.map(|rows| rows as i64),
            entry.map(|entry| entry.bytes as i64),
            entry.and_then(|entry| super::interval(entry.age_us)),
            entry.map(|entry| entry.id as i64),
        )
    }))
}
