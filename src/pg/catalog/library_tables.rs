//! The tables that other libraries read for themselves.

use std::ffi::CStr;

use pgrx::pg_sys::{self, SysCacheIdentifier as Cache};

use super::Row;
use crate::pg::Oid;

pub fn is_named(table: Oid, schema: &CStr, name: &CStr) -> bool {
    // SAFETY: look-ups that allow a missing name, and check no privilege.
    unsafe {
        let schema = pg_sys::get_namespace_oid(schema.as_ptr(), true);
        pg_sys::get_relname_relid(name.as_ptr(), schema).to_u32() == table
    }
}

/// Whether every role may read it, and sees the same rows.
pub fn is_open_to_all(table: Oid) -> bool {
    let Some(row) = Row::find(Cache::RELOID, table) else {
        return false;
    };
    let (public, mode) = (pg_sys::InvalidOid, pg_sys::ACL_SELECT as pg_sys::AclMode);
    let mut is_missing = false;
    // SAFETY: a pg_class row, and a look-up that does not fail if it has just been dropped.
    unsafe {
        !row.form::<pg_sys::FormData_pg_class>().relrowsecurity
            && pg_sys::pg_class_aclcheck_ext(table.into(), public, mode, &mut is_missing)
                == pg_sys::AclResult::ACLCHECK_OK
    }
}
