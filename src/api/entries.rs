use pgrx::datum::Interval;
use pgrx::prelude::*;

use crate::pg::text::{RegClass, Text};
use crate::pg::{self, session};
use crate::query::text_of_key;
use crate::regions::Regions;
use crate::result::Head;
use crate::tiers;

/// The entries of this database. As in `pg_stat_statements`, what another role ran is masked.
#[pg_extern]
#[expect(
    clippy::type_complexity,
    reason = "pgrx reads the columns from the signature"
)]
fn entries() -> TableIterator<
    'static,
    (
        name!(id, Option<i64>),
        name!(query, Text),
        name!(role, pg_sys::Oid),
        name!(tables, Option<Vec<RegClass>>),
        name!(tag, Option<Text>),
        name!(rows, Option<i64>),
        name!(bytes, Option<i64>),
        name!(hits, i64),
        name!(compute_ms, f64),
        name!(age, Option<Interval>),
        name!(valid, bool),
        name!(tier, &'static str),
    ),
> {
    super::enter();
    let (now, sees_all, mut rows) = (pg::now_us(), session::may_read_all_stats(), Vec::new());
    tiers::for_each(|key, entry, tier| {
        let (header, meta) = (entry.header, entry.header.meta);
        if meta.database != session::database() {
            return;
        }
        let head = (sees_all || meta.role == session::role()).then(|| Head::read(&entry.head));
        let shown = |number: u64| head.as_ref().map(|_| number as i64);
        rows.push((
            shown(header.id),
            head.as_ref()
                .map_or("<insufficient privilege>".into(), |_| {
                    Text::of(text_of_key(key))
                }),
            meta.role.into(),
            head.as_ref()
                .map(|head| head.relations().map(Into::into).collect()),
            head.as_ref().and_then(|head| head.tag).map(Text::of),
            shown(meta.rows),
            shown(header.bytes),
            header.hits as i64,
            meta.compute_us as f64 / 1000.0,
            super::interval(now.saturating_sub(meta.stored_at)),
            // Another role's regions could tell which values were written.
            crate::cache::is_current(entry)
                && (head.is_some()
                    || Regions(Head::read_regions(&entry.head)).are_tables_unwritten()),
            tier,
        ));
    });
    TableIterator::new(rows)
}
