//! Creating, changing and dropping the tracking trigger. Names stay in the database's encoding.

use super::layout::TRIGGER_PREFIX;
use crate::pg::value::c_bytes;
use crate::pg::{Oid, compat, list};
use pgrx::{IntoDatum, Spi, pg_sys};
use std::ffi::{CStr, CString};

/// Takes the lock that `CREATE TRIGGER` takes.
pub fn lock_against_writers(table: Oid) {
    // SAFETY: any id may be locked.
    unsafe { pg_sys::LockRelationOid(table.into(), pg_sys::ShareRowExclusiveLock as i32) }
}

/// The table that a finished statement found under `name` and locked in `mode`. One that `IF EXISTS`
/// skipped has locked nothing, and another session may have taken the name since.
///
/// # Safety
/// `name` is one that the statement looked up.
pub(super) unsafe fn locked_table(name: *const pg_sys::RangeVar, mode: u32) -> Option<Oid> {
    let (lock, missing_ok) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: the caller's promise. So this look-up raises no error either.
    let table = unsafe {
        pg_sys::RangeVarGetRelidExtended(name, lock, missing_ok, None, std::ptr::null_mut())
    };
    Some(table.to_u32()).filter(|&table| compat::holds_lock(table, mode))
}

pub fn is_materialized_view(relation: Oid) -> bool {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::get_rel_relkind(relation.into()) as u8 == pg_sys::RELKIND_MATVIEW }
}

/// Creates a tracking trigger, or replaces the one called `name`.
pub fn create_trigger(table: Oid, name: Option<&CStr>, columns: &[CString]) {
    // A name of its own lets a tracked table be attached to a tracked partitioned table.
    let name = name.map_or_else(
        || format!("{TRIGGER_PREFIX}{table}").into_bytes(),
        identifier,
    );
    // SAFETY: it takes a C string and returns one.
    let literal = |name: &CString| unsafe { c_bytes(pg_sys::quote_literal_cstr(name.as_ptr())) };
    execute(&[
        b"CREATE OR REPLACE TRIGGER ",
        &name,
        b" AFTER INSERT OR UPDATE OR DELETE ON ",
        &qualified(table),
        b" FOR EACH ROW EXECUTE FUNCTION query_cache.note_row(",
        &columns.iter().map(literal).collect::<Vec<_>>().join(&b','),
        b")",
    ]);
}

pub fn drop_trigger(table: Oid, name: &CStr) {
    execute(&[
        b"DROP TRIGGER ",
        &identifier(name),
        b" ON ",
        &qualified(table),
    ]);
}

fn identifier(name: &CStr) -> Vec<u8> {
    // SAFETY: it takes a C string and returns one.
    unsafe { c_bytes(pg_sys::quote_identifier(name.as_ptr())).to_vec() }
}

fn qualified(table: Oid) -> Vec<u8> {
    // SAFETY: the table is locked, so it and its schema have names.
    unsafe {
        let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(table.into()));
        c_bytes(pg_sys::quote_qualified_identifier(
            schema,
            pg_sys::get_rel_name(table.into()),
        ))
        .to_vec()
    }
}

fn execute(parts: &[&[u8]]) {
    let statement = CString::new(parts.concat()).expect("names hold no zero byte");
    // SAFETY: SPI is connected, and raises any error.
    Spi::connect_mut(|_| unsafe { pg_sys::SPI_execute(statement.as_ptr(), false, 0) });
}

/// Replaces the arguments of a trigger of `table`, on which the caller holds an exclusive lock.
/// `CREATE OR REPLACE TRIGGER` would enable it again, and could be refused.
pub fn set_tracked_columns(table: Oid, trigger: Oid, columns: &[CString]) {
    let arguments: Vec<u8> = columns
        .iter()
        .flat_map(|name| name.as_bytes_with_nul())
        .copied()
        .collect();
    let changes = [
        (
            pg_sys::Anum_pg_trigger_tgnargs,
            (columns.len() as i16).into(),
        ),
        (
            pg_sys::Anum_pg_trigger_tgargs,
            arguments.into_datum().expect("not NULL"),
        ),
    ];
    update_trigger(table, trigger, changes);
}

/// Sets columns of a trigger's row of `pg_trigger`, each to a value of its type. The caller has
/// locked `table` against writers.
pub(super) fn update_trigger<const N: usize>(
    table: Oid,
    trigger: Oid,
    changes: [(u32, pg_sys::Datum); N],
) {
    let mut numbers = changes.map(|(number, _)| number as i32);
    let mut values = changes.map(|(_, value)| value);
    let mut nulls = [false; N];
    let lock = pg_sys::RowExclusiveLock as i32;
    // SAFETY: an ordinary catalog update, with values of the columns' types.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::TriggerRelationId, lock);
        let old = pg_sys::get_catalog_object_by_oid(
            catalog,
            pg_sys::Anum_pg_trigger_oid as i16,
            trigger.into(),
        );
        if !old.is_null() {
            let new = pg_sys::heap_modify_tuple_by_cols(
                old,
                (*catalog).rd_att,
                N as i32,
                numbers.as_mut_ptr(),
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            pg_sys::CatalogTupleUpdate(catalog, &raw mut (*old).t_self, new);
            pg_sys::CacheInvalidateRelcacheByRelid(table.into());
        }
        pg_sys::table_close(catalog, lock);
        pg_sys::CommandCounterIncrement();
    }
}

/// `ALTER TABLE ... RENAME COLUMN`.
pub struct ColumnRename<'a> {
    pub table: Oid,
    pub from: &'a CStr,
    pub to: &'a CStr,
}

impl ColumnRename<'_> {
    /// # Safety
    /// `statement` is a utility statement that has just run, and outlives the result.
    pub unsafe fn of(statement: *const pg_sys::Node) -> Option<Self> {
        // SAFETY: the tag says what the node is. The statement has locked the table, if there is one.
        unsafe {
            let rename = list::is_a(statement, pg_sys::NodeTag::T_RenameStmt)
                .then(|| &*statement.cast::<pg_sys::RenameStmt>())?;
            if rename.renameType != pg_sys::ObjectType::OBJECT_COLUMN {
                return None;
            }
            Some(ColumnRename {
                table: locked_table(rename.relation, pg_sys::AccessExclusiveLock)?,
                from: CStr::from_ptr(rename.subname),
                to: CStr::from_ptr(rename.newname),
            })
        }
    }
}
