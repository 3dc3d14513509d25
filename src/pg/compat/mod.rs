//! Every difference between PostgreSQL 15 and 18.

use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, Datum, List, NodeTag, PlannedStmt, RangeTblEntry};

use super::{Oid, list};

/// Compiles a block for the majors that it applies to.
macro_rules! by_major {
    (since 16 $new:block else $old:block) => { by_major!(@ (not(feature = "pg15")) $new $old) };
    (since 17 $new:block else $old:block) => { by_major!(@ (any(feature = "pg17", feature = "pg18")) $new $old) };
    (since 18 $new:block else $old:block) => { by_major!(@ (feature = "pg18") $new $old) };
    (@ ($($when:tt)*) $new:block $old:block) => {{
        #[cfg($($when)*)]
        let value = $new;
        #[cfg(not($($when)*))]
        let value = $old;
        value
    }};
}

mod bodies;
pub mod raw;

pub use bodies::*;

/// This backend's index among all `PGPROC`s.
#[inline]
pub fn process_number() -> usize {
    // SAFETY: set before a backend runs any statement.
    unsafe {
        by_major!(since 17 { pg_sys::MyProcNumber } else { (*pg_sys::MyProc).pgprocno }) as usize
    }
}

/// The index of the backend that this parallel worker works for.
pub fn leader_number() -> usize {
    // SAFETY: a worker has joined its leader's lock group, and both are in the same array.
    unsafe {
        (*pg_sys::MyProc)
            .lockGroupLeader
            .offset_from_unsigned((*pg_sys::ProcGlobal).allProcs)
    }
}

/// The next transaction id, read without its lock: good for telling the epoch.
#[inline]
pub fn next_xid() -> u64 {
    // SAFETY: an aligned word in shared memory, which is attached in every backend.
    unsafe {
        let variables =
            by_major!(since 17 { pg_sys::TransamVariables } else { pg_sys::ShmemVariableCache });
        (&raw const (*variables).nextXid.value).read_volatile()
    }
}

#[inline]
pub fn counted_relation(status: &pg_sys::PgStat_TableStatus) -> Oid {
    by_major!(since 16 { status.id } else { status.t_id }).to_u32()
}

/// The database and the file number of a block that a WAL record changes.
#[inline]
pub fn file_of_block(block: &pg_sys::DecodedBkpBlock) -> (Oid, Oid) {
    let (database, file) = by_major!(since 16 {
        (block.rlocator.dbOid, block.rlocator.relNumber)
    } else {
        (block.rnode.dbNode, block.rnode.relNode)
    });
    (database.to_u32(), file.to_u32())
}

/// Every setting that is defined so far.
pub fn all_settings() -> &'static [*mut pg_sys::config_generic] {
    // SAFETY: each returns an array of that length, which nothing frees while it is read.
    unsafe {
        by_major!(since 16 {
            let mut count = 0;
            let settings = pg_sys::get_guc_variables(&mut count);
            std::slice::from_raw_parts(settings, count as usize)
        } else {
            std::slice::from_raw_parts(pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions() as usize)
        })
    }
}

pub fn may_execute(function: Oid) -> bool {
    // SAFETY: set before any statement runs.
    may_execute_as(unsafe { raw::GetUserId() }.to_u32(), function)
}

pub fn may_execute_as(role: Oid, function: Oid) -> bool {
    let (role, function, mode) = (
        role.into(),
        function.into(),
        pg_sys::ACL_EXECUTE as pg_sys::AclMode,
    );
    // SAFETY: plain catalog look-ups.
    let result = unsafe {
        by_major!(since 16 {
            pg_sys::object_aclcheck(pg_sys::ProcedureRelationId, function, role, mode)
        } else {
            pg_sys::pg_proc_aclcheck(function, role, mode)
        })
    };
    result == pg_sys::AclResult::ACLCHECK_OK
}

pub fn owns_relation(relation: Oid) -> bool {
    // SAFETY: plain catalog look-ups.
    unsafe {
        by_major!(since 16 {
            pg_sys::object_ownercheck(pg_sys::RelationRelationId, relation.into(), pg_sys::GetUserId())
        } else {
            pg_sys::pg_class_ownercheck(relation.into(), pg_sys::GetUserId())
        })
    }
}

/// Whether this backend holds a lock of exactly that mode on a relation of this database.
pub fn holds_lock(relation: Oid, mode: u32) -> bool {
    // SAFETY: a look-up in the backend's own table of locks.
    unsafe {
        let tag = pg_sys::LOCKTAG {
            locktag_field1: pg_sys::MyDatabaseId.to_u32(),
            locktag_field2: relation,
            locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
            ..Default::default()
        };
        by_major!(since 17 {
            pg_sys::LockHeldByMe(&tag, mode as i32, false)
        } else {
            pg_sys::LockHeldByMe(&tag, mode as i32)
        })
    }
}

/// Whether the current role passes the plan's table and column checks.
///
/// # Safety
/// `plan` has a valid range table.
pub unsafe fn may_read(plan: &PlannedStmt) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        by_major!(since 16 {
            pg_sys::ExecCheckPermissions(plan.rtable, plan.permInfos, false)
        } else {
            pg_sys::ExecCheckRTPerms(plan.rtable, false)
        })
    }
}

/// Whether the entry stands for a table or view. Since 16 an expanded view is a subquery that keeps
/// its OID and lock; in 15 it keeps the OID alone, and an entry inside it stands for the view.
#[inline]
pub fn is_relation(entry: &RangeTblEntry) -> bool {
    entry.rellockmode != 0
}

/// Whether the executor checks privileges for this entry.
pub fn is_checked(entry: &RangeTblEntry) -> bool {
    by_major!(since 16 { entry.perminfoindex != 0 } else { entry.requiredPerms != 0 })
}

/// An empty SELECT in which the checked entries of `plan` find their privileges.
pub fn select_with_permissions_of(plan: &PlannedStmt) -> pg_sys::Query {
    let query = pg_sys::Query {
        type_: NodeTag::T_Query,
        commandType: pg_sys::CmdType::CMD_SELECT,
        ..Default::default()
    };
    by_major!(since 16 { pg_sys::Query { rteperminfos: plan.permInfos, ..query } } else { _ = plan; query })
}

/// Adds to `plan` a copy of `entry`, of `query`, that serves for locks and privileges alone.
///
/// # Safety
/// `entry` names a relation, and is in the range table of `query` if it is checked.
pub unsafe fn add_relation(
    plan: &mut PlannedStmt,
    entry: &RangeTblEntry,
    query: *const pg_sys::Query,
) {
    let mut copy = *entry;
    copy.rtekind = pg_sys::RTEKind::RTE_RELATION;
    (copy.subquery, copy.tablesample, copy.securityQuals) = Default::default();
    // SAFETY: the caller's promise; the lists are the plan's own.
    unsafe {
        by_major!(since 16 {
            if copy.perminfoindex != 0 {
                let info = list::cells((*query).rteperminfos)[copy.perminfoindex as usize - 1].ptr_value;
                list::push(&mut plan.permInfos, info);
                copy.perminfoindex = (*plan.permInfos).length as u32;
            }
        } else {
            _ = query;
        });
        list::push(&mut plan.rtable, list::allocate(copy));
    }
}

/// Leaves `plan` with nothing to prune, and with no relations unless `keep_relations`.
pub fn strip_plan(plan: &mut PlannedStmt, keep_relations: bool) {
    by_major!(since 18 { (plan.partPruneInfos, plan.unprunableRelids) = Default::default(); } else {});
    if !keep_relations {
        plan.rtable = std::ptr::null_mut();
        by_major!(since 16 { plan.permInfos = std::ptr::null_mut(); } else {});
    }
}

/// Leaves the executor no table privileges to check. The lists that `plan` shares stay as they are.
///
/// # Safety
/// `plan` has a valid range table.
pub unsafe fn waive_privileges(plan: &mut PlannedStmt) {
    // SAFETY: the caller's promise; the new list is the plan's own.
    unsafe {
        let shared = std::mem::take(&mut plan.rtable);
        for entry in super::list::items::<RangeTblEntry>(shared) {
            let mut copy = *entry;
            by_major!(since 16 { copy.perminfoindex = 0; } else { copy.requiredPerms = 0; });
            super::list::push(&mut plan.rtable, super::list::allocate(copy));
        }
    }
    by_major!(since 16 { plan.permInfos = std::ptr::null_mut(); } else {});
}

/// Whether `old_snapshot_threshold`, which 17 removed, may fail a scan under an old snapshot.
#[inline]
pub fn limits_snapshot_age() -> bool {
    // SAFETY: reads a setting.
    by_major!(since 17 { false } else { unsafe { pg_sys::old_snapshot_threshold >= 0 } })
}

/// The number of `pg_constraint.conrelid`.
pub const CONSTRAINT_TABLE_COLUMN: u32 = by_major!(since 18 { 9 } else { 8 });

/// The `TimeoutId`s of `statement_timeout` and, since 17, `transaction_timeout`.
pub const TIMEOUTS: &[c_int] = by_major!(since 17 { &[3, 8] } else { &[3] });

/// # Safety
/// `values` and `nulls` hold a row of `description`.
pub unsafe fn form_tuple(
    description: pg_sys::TupleDesc,
    values: *mut Datum,
    nulls: *mut bool,
) -> pg_sys::MinimalTuple {
    // SAFETY: the caller's promise.
    unsafe {
        by_major!(since 18 {
            pg_sys::heap_form_minimal_tuple(description, values, nulls, 0)
        } else {
            pg_sys::heap_form_minimal_tuple(description, values, nulls)
        })
    }
}

/// # Safety
/// `description` has more than `index` columns.
#[inline]
pub unsafe fn column(
    description: pg_sys::TupleDesc,
    index: usize,
) -> *mut pg_sys::FormData_pg_attribute {
    // SAFETY: the caller's promise. In 18 the full columns follow the compact ones.
    unsafe {
        by_major!(since 18 {
            let compact = (*description).compact_attrs.as_mut_ptr();
            compact.add((*description).natts as usize).cast::<pg_sys::FormData_pg_attribute>().add(index)
        } else {
            (*description).attrs.as_mut_ptr().add(index)
        })
    }
}

/// Appends `text` with its length, in the client's encoding.
///
/// # Safety
/// `buffer` is initialised.
pub unsafe fn send_text(buffer: pg_sys::StringInfo, text: &CStr) {
    let length = text.count_bytes() as c_int;
    // SAFETY: the caller's promise.
    unsafe {
        by_major!(since 17 {
            pg_sys::pq_sendcountedtext(buffer, text.as_ptr(), length);
        } else {
            pg_sys::pq_sendcountedtext(buffer, text.as_ptr(), length, false);
        });
    }
}

/// What `pg_stat_activity` shows while a session waits for another's result.
pub fn wait_event() -> u32 {
    by_major!(since 17 {
        // SAFETY: registers the name, or finds it if it is there.
        unsafe { pg_sys::WaitEventExtensionNew(c"QueryCacheSharedResult".as_ptr()) }
    } else {
        pg_sys::PG_WAIT_EXTENSION
    })
}

/// The expressions of a table's virtual generated columns, which 18's planner puts in their place.
#[inline]
pub fn virtual_columns(entry: &RangeTblEntry) -> Option<*mut List> {
    by_major!(since 18 {
        if entry.rtekind != pg_sys::RTEKind::RTE_RELATION {
            return None;
        }
        let mut expressions = std::ptr::null_mut();
        // SAFETY: the relation is pinned while it is read, and each number is one of its columns.
        unsafe {
            let relation = pg_sys::RelationIdGetRelation(entry.relid).as_mut()?;
            if (*relation.rd_att).constr.as_ref().is_some_and(|constraints| constraints.has_generated_virtual) {
                for number in 1..=(*relation.rd_att).natts {
                    if (*column(relation.rd_att, number as usize - 1)).attgenerated as u8 == pg_sys::ATTRIBUTE_GENERATED_VIRTUAL {
                        list::push(&mut expressions, pg_sys::build_generation_expression(relation, number));
                    }
                }
            }
            pg_sys::RelationClose(relation);
        }
        (!expressions.is_null()).then_some(expressions)
    } else {
        _ = entry;
        None
    })
}
