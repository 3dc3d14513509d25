//! The tables and indexes that the planner locks.

use std::cell::RefCell;
use std::ffi::c_int;

use pgrx::pg_sys;
use pgrx::pg_sys::ConstraintExclusionType::{CONSTRAINT_EXCLUSION_OFF, CONSTRAINT_EXCLUSION_ON};
use rustc_hash::FxHashSet;

use super::Plan;
use crate::pg::{Oid, catalog, list};

#[derive(Default)]
pub struct PlannerLocks {
    locked: RefCell<Vec<Oid>>,
    tables: RefCell<Vec<PlannedTable>>,
}

#[derive(Clone, Copy)]
pub struct PlannedTable {
    pub oid: Oid,
    /// The planner expands it, and reads its bounds if it is a partition too.
    pub is_parent: bool,
    /// Whether the planner may exclude it by its constraints.
    pub uses_constraints: bool,
}

impl PlannerLocks {
    /// # Safety
    /// The planner has just locked the relation, and has it open.
    pub unsafe fn add(&self, oid: pg_sys::Oid, is_parent: bool, info: &pg_sys::RelOptInfo) {
        let mut indexes = std::ptr::null_mut();
        // SAFETY: the caller's promise. The planner's own list lacks the invalid indexes, which it locks too.
        unsafe {
            if !is_parent || !info.indexlist.is_null() {
                let relation = pg_sys::relation_open(oid, pg_sys::NoLock as c_int);
                indexes = pg_sys::RelationGetIndexList(relation);
                pg_sys::relation_close(relation, pg_sys::NoLock as c_int);
            }
            let mut locked = self.locked.borrow_mut();
            locked.push(oid.to_u32());
            locked.extend(list::oids(indexes));
            let uses_constraints = match pg_sys::constraint_exclusion as u32 {
                CONSTRAINT_EXCLUSION_ON => true,
                CONSTRAINT_EXCLUSION_OFF => false,
                _ => info.reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL,
            };
            let oid = oid.to_u32();
            self.tables.borrow_mut().push(PlannedTable {
                oid,
                is_parent,
                uses_constraints,
            });
        }
    }

    pub fn take_tables(&self) -> Vec<PlannedTable> {
        self.tables.take()
    }

    /// What the planner locked to make `plan`, besides `named`, which is sorted.
    pub fn finish(self, plan: Plan, named: &[Oid]) -> Vec<Oid> {
        let mut locked = self.locked.into_inner();
        // Another extension may have expanded a table in its own way.
        locked.extend(plan.relations().map(|(_, oid, _)| oid));
        let mut seen = FxHashSet::default();
        locked.retain(|&oid| named.binary_search(&oid).is_err() && seen.insert(oid));
        locked
    }
}

/// Whether the planner reads the bounds of a table that a query names. It then locks the tables
/// above it, unless the session has read them before, so no list can say what it would lock.
pub fn reads_bounds(named: Oid) -> bool {
    let excludes = excludes_named_tables();
    catalog::relation(named)
        .is_some_and(|it| it.is_partition && (excludes || it.kind == catalog::Kind::Partitioned))
}

/// Whether the planner tests the constraints of the tables that a query names.
pub fn excludes_named_tables() -> bool {
    // SAFETY: reads a setting.
    let setting = unsafe { pg_sys::constraint_exclusion };
    setting as u32 == CONSTRAINT_EXCLUSION_ON
}

/// Takes the recorded locks again. It takes none if one is not free, as only the planner knows what
/// it does and holds before it waits, or if messages arrived, after which it might take others.
pub fn take(locks: impl Iterator<Item = Oid> + Clone) -> bool {
    // SAFETY: reads a global.
    let messages = || unsafe { pg_sys::SharedInvalidMessageCounter };
    let before = messages();
    catalog::try_lock_all(locks, || messages() == before)
}
