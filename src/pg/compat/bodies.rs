//! The differences that bear on the bodies of functions.

use pgrx::pg_sys;

use crate::pg::Oid;

/// Whether an SQL function keeps its plans from one query to the next.
pub const SAVES_SQL_PLANS: bool = cfg!(feature = "pg18");

/// # Safety
/// `function` is a compiled function.
pub unsafe fn plpgsql_use_count(function: *mut pg_sys::PLpgSQL_function) -> *mut u64 {
    // SAFETY: the caller's promise.
    unsafe {
        by_major!(since 18 {
            &raw mut (*function).cfunc.use_count
        } else {
            &raw mut (*function).use_count
        })
    }
}

pub fn may_use_schema_as(role: Oid, schema: Oid) -> bool {
    let (role, schema, mode) = (
        role.into(),
        schema.into(),
        pg_sys::ACL_USAGE as pg_sys::AclMode,
    );
    // SAFETY: plain catalog look-ups, the second of a schema that the first has just found.
    unsafe {
        !pg_sys::get_namespace_name(schema).is_null()
            && by_major!(since 16 {
                pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, role, mode)
            } else {
                pg_sys::pg_namespace_aclcheck(schema, role, mode)
            }) == pg_sys::AclResult::ACLCHECK_OK
    }
}

/// The types of the columns that have not been dropped.
///
/// # Safety
/// `description` is not null.
pub unsafe fn column_types(description: pg_sys::TupleDesc) -> Vec<Oid> {
    // SAFETY: it has that many columns.
    unsafe {
        (0..(*description).natts as usize)
            .map(|index| &*super::column(description, index))
            .filter(|column| !column.attisdropped)
            .map(|column| column.atttypid.to_u32())
            .collect()
    }
}
