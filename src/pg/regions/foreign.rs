//! Keeps the tracking trigger from having any effect on a foreign partition.
//!
//! PostgreSQL copies a row trigger to every partition. On a foreign one its mere presence, even
//! disabled, changes the remote statements: `postgres_fdw` then updates and deletes row by row, by
//! a `ctid` that need not be unique, adds `RETURNING`, and does not batch. So each copy is turned
//! into a row trigger for `TRUNCATE`, which never fires. The statement that made the copy changes it
//! in the catalog; the row stays, because a dump may name it. `patches::trigger_lists` deals with a
//! copy that was made by 0.1.0 or without the preload.

use super::ddl::{locked_table, update_trigger};
use super::layout::{is_named_as_ours, tracking_of};
use super::trigger::NEVER_FIRES;
use super::{all_tracked, lock_against_writers};
use crate::pg::{Oid, catalog, compat, list, value};
use pgrx::pg_sys::{self, NodeTag};

/// Whether a statement of this kind can give a foreign table a tracking trigger, or updates the extension.
#[inline]
pub fn may_copy_trigger(tag: NodeTag) -> bool {
    matches!(
        tag,
        NodeTag::T_CreateTrigStmt
            | NodeTag::T_CreateForeignTableStmt
            | NodeTag::T_AlterTableStmt
            | NodeTag::T_AlterExtensionStmt
    )
}

/// # Safety
/// `statement` is a utility statement that has just run.
pub unsafe fn silence_copies(statement: *const pg_sys::Node) {
    // SAFETY: the caller's promise.
    let tables = unsafe { tables_reached(statement) };
    for table in tables.into_iter().filter(|&table| is_foreign(table)) {
        for tracking in tracking_of(table) {
            if tracking.is_inherited && tracking.calls_our_function() {
                let change = (pg_sys::Anum_pg_trigger_tgtype, NEVER_FIRES.into());
                update_trigger(table, tracking.trigger, [change]);
            }
        }
    }
}

/// The tables that may have got a copy. The foreign ones are locked against writers.
///
/// # Safety
/// As for [`silence_copies`].
unsafe fn tables_reached(statement: *const pg_sys::Node) -> Vec<Oid> {
    // SAFETY: the tag says what the node is, and only names that the statement reached are looked up.
    unsafe {
        let family = |name, mode| {
            let mut tables = locked_table(name, mode).map_or(Vec::new(), catalog::with_descendants);
            // A child by plain inheritance gets no copy, and has not been locked.
            tables.retain(|&table| compat::holds_lock(table, mode));
            tables
        };
        match (*statement).type_ {
            NodeTag::T_CreateTrigStmt => match &*statement.cast::<pg_sys::CreateTrigStmt>() {
                create if create.row && is_named_as_ours(create.trigname) => {
                    family(create.relation, pg_sys::ShareRowExclusiveLock)
                }
                _ => Vec::new(),
            },
            NodeTag::T_CreateForeignTableStmt => {
                let create = &(*statement.cast::<pg_sys::CreateForeignTableStmt>()).base;
                if create.partbound.is_null() {
                    return Vec::new();
                }
                let schema = pg_sys::RangeVarGetCreationNamespace(create.relation);
                let table = pg_sys::get_relname_relid((*create.relation).relname, schema);
                // With IF NOT EXISTS, it may have been there before.
                let is_locked =
                    |&table: &Oid| compat::holds_lock(table, pg_sys::AccessExclusiveLock);
                Vec::from_iter(Some(table.to_u32()).filter(is_locked))
            }
            NodeTag::T_AlterTableStmt => {
                let alter = &*statement.cast::<pg_sys::AlterTableStmt>();
                list::items::<pg_sys::AlterTableCmd>(alter.cmds)
                    .filter(|&step| (*step).subtype == pg_sys::AlterTableType::AT_AttachPartition)
                    .filter(|_| {
                        locked_table(alter.relation, pg_sys::ShareUpdateExclusiveLock).is_some()
                    })
                    .map(|step| (*(*step).def.cast::<pg_sys::PartitionCmd>()).name)
                    .flat_map(|name| family(name, pg_sys::AccessExclusiveLock))
                    .collect()
            }
            NodeTag::T_AlterExtensionStmt => {
                let name = (*statement.cast::<pg_sys::AlterExtensionStmt>()).extname;
                match value::c_bytes(name) {
                    b"pg_query_cache" => (all_tracked().into_keys())
                        .filter(|&table| is_foreign(table))
                        .inspect(|&table| lock_against_writers(table))
                        .collect(),
                    _ => Vec::new(),
                }
            }
            _ => Vec::new(),
        }
    }
}

fn is_foreign(table: Oid) -> bool {
    // SAFETY: a catalog look-up that allows a missing table.
    unsafe { pg_sys::get_rel_relkind(table.into()) as u8 == pg_sys::RELKIND_FOREIGN_TABLE }
}
