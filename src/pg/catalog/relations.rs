//! Tables and views.

use std::ffi::c_int;

use pgrx::pg_sys::{self, SysCacheIdentifier as Cache, ffi::pg_guard_ffi_boundary};

use super::syscache::{Row, name, named};
use crate::pg::{Oid, compat, is_builtin, list};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A table or materialized view.
    Stored,
    Partitioned,
    View,
    Foreign,
    Sequence,
    Other,
}

pub struct Relation {
    pub kind: Kind,
    pub is_temporary: bool,
    pub is_heap: bool,
    pub has_children: bool,
    pub is_partition: bool,
    pub is_populated: bool,
    /// The number of the file that holds its rows.
    pub file: Oid,
    pub columns: i16,
}

impl Relation {
    /// Whether it has a column that has not been dropped.
    pub fn has_columns(&self, oid: Oid) -> bool {
        // SAFETY: a catalog look-up. A dropped column has no type.
        (1..=self.columns)
            .any(|column| unsafe { pg_sys::get_atttype(oid.into(), column) } != pg_sys::InvalidOid)
    }
}

pub fn relation(oid: Oid) -> Option<Relation> {
    let row = Row::find(Cache::RELOID, oid)?;
    // SAFETY: a pg_class row.
    let form = unsafe { row.form::<pg_sys::FormData_pg_class>() };
    Some(Relation {
        kind: match form.relkind as u8 {
            b'r' | b'm' => Kind::Stored,
            b'p' => Kind::Partitioned,
            b'v' => Kind::View,
            b'f' => Kind::Foreign,
            b'S' => Kind::Sequence,
            _ => Kind::Other,
        },
        is_temporary: form.relpersistence as u8 == b't',
        is_heap: form.relam == pg_sys::HEAP_TABLE_AM_OID,
        has_children: form.relhassubclass,
        is_partition: form.relispartition,
        is_populated: form.relispopulated,
        file: form.relfilenode.to_u32(),
        columns: form.relnatts,
    })
}

/// A partitioned table's default partition; 0 if it has none.
pub fn default_partition(parent: Oid) -> Oid {
    // partdefid, which pgrx has no struct for.
    (Row::find(Cache::PARTRELID, parent).and_then(|row| row.column(4)))
        .map_or(0, |it| it.value() as Oid)
}

/// The schema of a relation; 0 if it is gone.
pub fn relation_schema(oid: Oid) -> Oid {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::get_rel_namespace(oid.into()) }.to_u32()
}

/// A relation's name for a message; its OID if it is gone.
pub fn relation_name(oid: Oid) -> String {
    // SAFETY: a pg_class row.
    Row::find(Cache::RELOID, oid).map_or_else(
        || oid.to_string(),
        |row| name(unsafe { &row.form::<pg_sys::FormData_pg_class>().relname }),
    )
}

pub fn relations_named(name: &[u8]) -> Vec<Oid> {
    named(Cache::RELNAMENSP, name)
}

/// The relation and all that inherit from it, unlocked.
pub fn with_descendants(oid: Oid) -> Vec<Oid> {
    // SAFETY: returns a list of OIDs; guarded because it is declared by hand.
    unsafe {
        list::oids(pg_guard_ffi_boundary(|| {
            compat::raw::find_all_inheritors(oid.into(), 0, std::ptr::null_mut())
        }))
        .collect()
    }
}

/// Takes the lock that reading the relation would.
pub fn lock_for_reading(oid: Oid) {
    // SAFETY: any OID may be locked.
    unsafe { pg_sys::LockRelationOid(oid.into(), pg_sys::AccessShareLock as c_int) }
}

/// The same for all of these or for none: for none if one is not free, or if `keeps` then says no.
#[inline]
pub fn try_lock_all(oids: impl Iterator<Item = Oid> + Clone, keeps: impl FnOnce() -> bool) -> bool {
    let (mode, mut taken) = (pg_sys::AccessShareLock as c_int, 0);
    let are_free = oids.clone().all(|oid| {
        // SAFETY: any OID may be locked.
        let is_free = unsafe { pg_sys::ConditionalLockRelationOid(oid.into(), mode) };
        taken += usize::from(is_free);
        is_free
    });
    if are_free && keeps() {
        return true;
    }
    // SAFETY: each was granted just now. Locks are counted, so an earlier one stays.
    (oids.take(taken)).for_each(|oid| unsafe { pg_sys::UnlockRelationOid(oid.into(), mode) });
    false
}

/// Whether a table's out-of-line values can be read now without waiting for a lock. The caller has
/// locked the table itself, and no other lock is kept.
pub fn is_toast_free(table: Oid) -> bool {
    let mode = pg_sys::AccessShareLock as c_int;
    // SAFETY: any id may be locked, and each lock that was granted is released.
    let when_locked = |oid: Oid, then: &dyn Fn() -> bool| unsafe {
        pg_sys::ConditionalLockRelationOid(oid.into(), mode) && {
            let result = then();
            pg_sys::UnlockRelationOid(oid.into(), mode);
            result
        }
    };
    let toast = Row::find(Cache::RELOID, table).map_or(0, |row| {
        // SAFETY: a pg_class row.
        let form = unsafe { row.form::<pg_sys::FormData_pg_class>() };
        form.reltoastrelid.to_u32()
    });
    // SAFETY: the relation is open, and the routine returns a list of OIDs.
    let listed = |open| unsafe { list::oids(pg_sys::RelationGetIndexList(open)) };
    let are_free = || with_open(toast, listed).all(|index| when_locked(index, &|| true));
    toast == 0 || when_locked(toast, &are_free)
}

pub(super) fn with_open<R>(oid: Oid, read: impl FnOnce(pg_sys::Relation) -> R) -> R {
    // SAFETY: opening takes the lock again, so the relation stays as it is until it is closed.
    unsafe {
        let relation = pg_sys::relation_open(oid.into(), pg_sys::AccessShareLock as c_int);
        let result = read(relation);
        pg_sys::relation_close(relation, pg_sys::AccessShareLock as c_int);
        result
    }
}

/// Whether `DETACH PARTITION CONCURRENTLY` is half done on this partitioned table.
pub fn is_detaching(partitioned: Oid) -> bool {
    // SAFETY: the relation is open and partitioned.
    with_open(partitioned, |relation| unsafe {
        (*pg_sys::RelationGetPartitionDesc(relation, false)).detached_exist
    })
}

/// Whether the table has an index of an extension's kind that can order rows by distance.
pub fn has_foreign_ordering_index(table: Oid) -> bool {
    // SAFETY: the relation is open, and its list holds the OIDs of indexes.
    with_open(table, |relation| unsafe {
        list::oids(pg_sys::RelationGetIndexList(relation))
            .filter_map(|index| Row::find(Cache::RELOID, index))
            .any(|row| {
                let method = row.form::<pg_sys::FormData_pg_class>().relam;
                !is_builtin(method.to_u32())
                    && (*pg_sys::GetIndexAmRoutineByAmId(method, false)).amcanorderbyop
            })
    })
}
