//! Records the tables and indexes that the planner locks, in its order.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo};
use rustc_hash::FxHashSet;

use crate::pg::plan::Plan;
use crate::pg::{Local, Oid, list};

static NEXT: Local<Cell<pg_sys::get_relation_info_hook_type>> = Local::new(Cell::new(None));
static LOCKED: Local<RefCell<Option<Vec<Oid>>>> = Local::new(RefCell::new(None));

pub fn install() {
    // SAFETY: the postmaster is loading libraries, one at a time.
    NEXT.set(unsafe { (&raw mut pg_sys::get_relation_info_hook).replace(Some(on_relation)) });
}

/// The planner calls this for each relation, just after it has locked it and its indexes.
unsafe extern "C-unwind" fn on_relation(
    root: *mut PlannerInfo,
    relation: pg_sys::Oid,
    is_parent: bool,
    info: *mut RelOptInfo,
) {
    // SAFETY: the arguments are the planner's, and this frame has nothing to drop during a call.
    unsafe {
        if LOCKED.borrow().is_some() {
            note(relation, !is_parent || !(*info).indexlist.is_null());
        }
        if let Some(next) = NEXT.get() {
            next(root, relation, is_parent, info);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn note(oid: pg_sys::Oid, with_indexes: bool) {
    let mut indexes = std::ptr::null_mut();
    // SAFETY: the planner has the relation open. Its own list lacks the invalid indexes, which it locks too.
    unsafe {
        if with_indexes {
            let relation = pg_sys::relation_open(oid, pg_sys::NoLock as c_int);
            indexes = pg_sys::RelationGetIndexList(relation);
            pg_sys::relation_close(relation, pg_sys::NoLock as c_int);
        }
        if let Some(locked) = &mut *LOCKED.borrow_mut() {
            locked.push(oid.to_u32());
            locked.extend(list::oids(indexes));
        }
    }
}

/// Runs the planner. Returns its plan, and what it locked besides `named`, which is sorted.
pub fn record(named: &[Oid], plan: impl FnOnce() -> Plan) -> (Plan, Vec<Oid>) {
    struct Outer(Option<Vec<Oid>>);
    impl Drop for Outer {
        fn drop(&mut self) {
            LOCKED.replace(self.0.take());
        }
    }
    let _outer = Outer(LOCKED.replace(Some(Vec::new())));
    let plan = plan();
    let mut locked = LOCKED.take().unwrap_or_default();
    // Another extension may have expanded a table in its own way.
    locked.extend(plan.relations().map(|(_, oid, _)| oid));
    let mut seen = FxHashSet::default();
    locked.retain(|&oid| named.binary_search(&oid).is_err() && seen.insert(oid));
    (plan, locked)
}

/// Takes the recorded locks again. False if invalidation messages arrived meanwhile, so that the
/// planner might now take others.
pub fn take(locks: impl Iterator<Item = Oid>) -> bool {
    // SAFETY: reads a global.
    let messages = || unsafe { pg_sys::SharedInvalidMessageCounter };
    let before = messages();
    locks.for_each(crate::pg::catalog::lock_for_reading);
    messages() == before
}
