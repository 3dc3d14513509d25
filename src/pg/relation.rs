//! What the functions that report on tables ask about one.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, AclMaskHow, AclResult, Datum, ffi::pg_guard_ffi_boundary};

use super::Expression;
use super::{Oid, catalog, list, value};
use crate::pg::compat::raw;

/// Whether the current role may read any of its columns.
pub fn is_readable(relation: Oid) -> bool {
    let (relation, mode) = (relation.into(), pg_sys::ACL_SELECT as pg_sys::AclMode);
    let mut is_missing = false;
    // SAFETY: catalog look-ups, neither of which fails for a relation that has just been dropped.
    unsafe {
        let role = pg_sys::GetUserId();
        pg_sys::pg_class_aclcheck_ext(relation, role, mode, &mut is_missing)
            == AclResult::ACLCHECK_OK
            || pg_sys::pg_attribute_aclcheck_all(relation, role, mode, AclMaskHow::ACLMASK_ANY)
                == AclResult::ACLCHECK_OK
    }
}

pub fn column_name(relation: Oid, number: i16) -> Option<String> {
    // SAFETY: returns a C string, or null if there is no such column or it was dropped.
    unsafe {
        let name = pg_sys::get_attname(relation.into(), number, true);
        let is_live = !name.is_null() && pg_sys::get_attnum(relation.into(), name) == number;
        is_live.then(|| catalog::to_utf8(value::c_bytes(name)))
    }
}

/// Shows `read` the query of a view, in which other views are not expanded.
pub fn with_view_query<R>(view: Oid, read: impl FnOnce(Expression<'_>) -> R) -> R {
    let lock = pg_sys::AccessShareLock as c_int;
    // SAFETY: the view is open while it is copied, as its own query may go at any look-up.
    unsafe {
        let relation = pg_sys::relation_open(view.into(), lock);
        let query = pg_sys::copyObjectImpl(pg_sys::get_view_query(relation).cast());
        pg_sys::relation_close(relation, lock);
        read(Expression::new(query.cast()))
    }
}

/// The partitioned tables above a partition, the nearest first, up to a link whose detach is
/// pending. None for any other relation.
pub fn partitioned_above(relation: Oid) -> Vec<Oid> {
    // SAFETY: catalog look-ups; the second returns a list of OIDs, and is guarded by hand.
    unsafe {
        if !pg_sys::get_rel_relispartition(relation.into()) {
            return Vec::new();
        }
        list::oids(pg_guard_ffi_boundary(|| {
            raw::get_partition_ancestors(relation.into())
        }))
        .collect()
    }
}

/// Shows `see` the columns of each row of a catalog. One that is null has no particular value.
pub(super) fn scan_catalog(catalog: Oid, mut see: impl FnMut(&[Datum])) {
    let lock = pg_sys::AccessShareLock as c_int;
    // SAFETY: a scan under the catalog snapshot, with a place for each column.
    unsafe {
        let table = pg_sys::table_open(catalog.into(), lock);
        let (description, count) = ((*table).rd_att, (*(*table).rd_att).natts as usize);
        let (mut row, mut nulls) = (vec![Datum::null(); count], vec![false; count]);
        let scan =
            pg_sys::systable_beginscan(table, pg_sys::InvalidOid, false, null_mut(), 0, null_mut());
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            pg_sys::heap_deform_tuple(tuple, description, row.as_mut_ptr(), nulls.as_mut_ptr());
            see(&row);
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
    }
}
