//! The tables that other libraries read for themselves, and the parts of text search that they add.

use std::ffi::CStr;

use pgrx::pg_sys::{self, SysCacheIdentifier as Cache};

use super::syscache::Row;
use crate::pg::{Oid, is_builtin, relation};

pub fn is_named(table: Oid, schema: &CStr, name: &CStr) -> bool {
    // SAFETY: look-ups that allow a missing name, and check no privilege.
    unsafe {
        let schema = pg_sys::get_namespace_oid(schema.as_ptr(), true);
        pg_sys::get_relname_relid(name.as_ptr(), schema).to_u32() == table
    }
}

pub fn schema_of_table(table: Oid) -> Option<Oid> {
    // SAFETY: a look-up that gives 0 for a table that is gone.
    Some(unsafe { pg_sys::get_rel_namespace(table.into()) }.to_u32()).filter(|&oid| oid != 0)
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

/// The functions of text search parsers and dictionary templates that are not built in.
pub fn text_search_functions() -> Vec<Oid> {
    let mut functions = Vec::new();
    // In pg_ts_parser and pg_ts_template, they are all the columns after the third.
    for catalog in [3601, 3764] {
        relation::scan_catalog(catalog, |row| {
            functions.extend(row[3..].iter().map(|it| it.value() as Oid));
        });
    }
    functions.retain(|&function| !is_builtin(function));
    functions
}

/// The functions of conversions between encodings that are not built in.
pub fn conversion_functions() -> Vec<Oid> {
    let mut functions = Vec::new();
    // pg_conversion.conproc.
    relation::scan_catalog(2607, |row| functions.push(row[6].value() as Oid));
    functions.retain(|&function| !is_builtin(function));
    functions
}
