//! `invalidate_region()`. One step under the logs' locks invalidates the entries, with those being
//! computed. The sweep that follows only frees and counts them.

use std::collections::BTreeMap;

use pgrx::PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
use pgrx::prelude::*;
use query_cache_core::region::Region;
use query_cache_core::versions::Object;

use crate::pg::catalog::{self, Kind};
use crate::pg::regions::{Json, layout_of};
use crate::pg::report::fail;
use crate::pg::{Oid, session};
use crate::regions::{Regions, description};
use crate::result::Head;
use crate::shared::{manual, regions as logs, versions};

/// Drops the entries that might hold a row of the region, and returns how many.
#[pg_extern]
fn invalidate_region(table: pg_sys::Oid, region: Json) -> i64 {
    super::enter();
    super::require_owner(table.to_u32());
    invalidate(table.to_u32(), &region) as i64
}

fn invalidate(root: Oid, wanted: &Json) -> u64 {
    catalog::lock_for_reading(root);
    let Some(layout) = layout_of(root) else {
        fail(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!(
                "relation \"{}\" is not tracked",
                catalog::relation_name(root)
            ),
            "Call query_cache.track() first, or invalidate all of it with query_cache.invalidate().",
        );
    };
    description::check_columns(wanted, root, &layout);
    if description::region(wanted, &layout) == Region::nothing() {
        return 0;
    }

    // Each table that holds rows, and what an entry that read all of it depends on.
    let mut family = BTreeMap::new();
    for oid in catalog::with_descendants(root) {
        catalog::lock_for_reading(oid);
        if catalog::relation(oid).is_some_and(|relation| relation.kind == Kind::Stored) {
            let (layout_hash, region, whole) = match layout_of(oid) {
                Some(layout) => (
                    layout.hash,
                    description::region(wanted, &layout),
                    Object::WholeTable(oid),
                ),
                None => (0, Region::everything(), Object::Definition(oid)),
            };
            family.insert(
                oid,
                (
                    logs::table(oid, layout_hash),
                    region,
                    [whole, Object::Rows(oid)].map(versions::id_of),
                ),
            );
        }
    }
    let members: Vec<_> = family.values().collect();
    let tables: Vec<_> = members.iter().map(|member| member.0).collect();
    manual::note();
    logs::write_together(&tables, |place, log| {
        let (table, region, slots) = members[place];
        log.append(*table, None, region.as_ref(), |_| false);
        slots
            .iter()
            .for_each(|&slot| versions::slot(slot).invalidate());
    });

    crate::tiers::remove(|entry| {
        let head = Head::read(&entry.head);
        let is_hit = |oid| {
            family.get(&oid).is_some_and(|(table, region, _)| {
                let narrowed = Regions(head.regions)
                    .iter()
                    .find(|dependency| dependency.relation == oid);
                narrowed.is_none_or(|dependency| dependency.may_overlap(*table, region.as_ref()))
            })
        };
        entry.header.meta.database == session::database() && head.relations().any(is_hit)
    })
}
