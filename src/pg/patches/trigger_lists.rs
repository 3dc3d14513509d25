//! Hides a tracking trigger in a relation's list of triggers.
//!
//! **Why.** On a foreign table the mere presence of a row trigger changes the remote statements
//! (see `regions::foreign`), and a copy that 0.1.0 made is still a real trigger in the catalog. A
//! partition can also have two tracking triggers, of which only one may report its rows.
//!
//! **Assumes, of 15 to 18.** The planner asks `has_row_triggers()` no earlier than the final upper
//! relation, and the answer comes from the `trig_*_after_row` flags. Each running statement has a
//! copy of the list, and finds a trigger's state by its place in it.

use pgrx::{PgRelation, pg_sys};

use crate::pg::regions::layout_of;
use crate::pg::regions::trigger::{NEVER_FIRES, is_after_row};
use crate::pg::{Oid, list};

/// Makes `all` read as if the chosen AFTER ROW triggers did not exist. Each keeps its place, by
/// which the executor finds its state.
///
/// # Safety
/// `all` is a valid descriptor.
pub(super) unsafe fn silence(all: &mut pg_sys::TriggerDesc, is_chosen: impl Fn(Oid) -> bool) {
    let mut events = 0;
    // SAFETY: the caller's promise.
    let triggers =
        unsafe { std::slice::from_raw_parts_mut(all.triggers, all.numtriggers as usize) };
    for trigger in triggers.iter_mut().filter(|trigger| is_after_row(trigger)) {
        if is_chosen(trigger.tgoid.to_u32()) {
            trigger.tgtype = NEVER_FIRES;
        }
        events |= trigger.tgtype as u32;
    }
    all.trig_insert_after_row &= events & pg_sys::TRIGGER_TYPE_INSERT != 0;
    all.trig_update_after_row &= events & pg_sys::TRIGGER_TYPE_UPDATE != 0;
    all.trig_delete_after_row &= events & pg_sys::TRIGGER_TYPE_DELETE != 0;
}

/// The foreign tables that a query writes.
///
/// # Safety
/// `query` is being planned, and its partitions have been added to its range table.
#[inline]
pub unsafe fn foreign_targets(query: &pg_sys::Query) -> impl Iterator<Item = Oid> {
    // SAFETY: a range table holds range table entries.
    unsafe { list::items::<pg_sys::RangeTblEntry>(query.rtable).map(|entry| &*entry) }
        .filter(|entry| {
            entry.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE
                && entry.rellockmode == pg_sys::RowExclusiveLock as i32
        })
        .map(|entry| entry.relid.to_u32())
}

/// For a foreign table that the caller has locked. It lasts until the cache's entry is rebuilt,
/// so the executor's copy of the triggers is silenced too.
pub fn silence_in_relation_cache(table: Oid) {
    let Some(layout) = layout_of(table) else {
        return;
    };
    // SAFETY: the table is locked and open. Its triggers belong to this backend, and every
    // running statement has its own copy of them.
    unsafe {
        let relation = PgRelation::open(table.into());
        if let Some(triggers) = relation.trigdesc.as_mut() {
            silence(triggers, |trigger| layout.our_triggers.contains(&trigger));
        }
    }
}
