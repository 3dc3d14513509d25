//! A plan, as the planner returns it.

use std::ffi::c_int;

use pgrx::pg_sys::{self, NodeTag, PlanInvalItem, PlannedStmt, RangeTblEntry};

use crate::pg::compat::{self, raw};
use crate::pg::patches::permission_hook::Unaudited;
use crate::pg::{Oid, list};

/// What a number in a plan stands for. It is kept as a dependency on the catalog cache of this id.
/// There is none such, so no invalidation message matches it.
#[derive(Clone, Copy)]
pub enum Annotation {
    /// Why a client's statement bypasses the cache.
    Bypass = -0x5143,
    /// What a body's statement that has no text is remembered by.
    History = -0x5144,
}

/// What the plan cache adds to a custom plan's cost for having planned it.
pub(super) fn planning_cost(plan: &PlannedStmt) -> f64 {
    // SAFETY: a setting, and the plan's own list.
    unsafe { 1000.0 * pg_sys::cpu_operator_cost * (list::cells(plan.rtable).len() + 1) as f64 }
}

/// A planned statement.
#[derive(Clone, Copy)]
pub struct Plan(pub(in crate::pg) *mut PlannedStmt);

impl Plan {
    /// # Safety
    /// `plan` is a planned statement that outlives the result.
    #[inline]
    pub unsafe fn new(plan: *mut PlannedStmt) -> Plan {
        Plan(plan)
    }

    #[inline]
    pub fn into_raw(self) -> *mut PlannedStmt {
        self.0
    }

    #[inline]
    pub(in crate::pg) fn get(&self) -> &PlannedStmt {
        // SAFETY: `new`'s promise.
        unsafe { &*self.0 }
    }

    #[inline]
    pub(super) fn top(&self) -> &pg_sys::Plan {
        // SAFETY: every plan that is not a utility statement has a top node.
        unsafe { &*self.get().planTree }
    }

    /// The planner's estimate for running it.
    #[inline]
    pub fn estimate(self) -> f64 {
        self.top().total_cost
    }

    /// The cost that the plan cache counts for it as a custom plan.
    pub fn cost(self) -> f64 {
        self.estimate() + planning_cost(self.get())
    }

    /// Whether a fetch without a limit runs it in parallel mode.
    pub fn is_parallel(self) -> bool {
        self.get().parallelModeNeeded
    }

    /// The relations in its range table: their 1-based places, OIDs, and whether they are checked.
    pub fn relations(&self) -> impl Iterator<Item = (u32, Oid, bool)> {
        // SAFETY: a range table holds range table entries.
        let entries =
            unsafe { list::items::<RangeTblEntry>(self.get().rtable).map(|entry| &*entry) };
        (1..)
            .zip(entries)
            .filter(|(_, entry)| compat::is_relation(entry))
            .map(|(place, entry)| (place, entry.relid.to_u32(), compat::is_checked(entry)))
    }

    /// Whether the current role may read what it reads. No other extension hears the question.
    pub fn is_readable(self) -> bool {
        let _unaudited = Unaudited::begin();
        // SAFETY: `new`'s promise.
        unsafe { compat::may_read(self.get()) }
    }

    /// Leaves a number in a real plan, for much less than a wrapper plan costs. An error may jump over
    /// the caller, which must have nothing to drop.
    #[inline]
    pub fn annotate(self, kind: Annotation, number: u32) {
        // SAFETY: the plan was just made, in the current memory context.
        unsafe {
            let item = raw::palloc(size_of::<PlanInvalItem>());
            item.cast::<PlanInvalItem>().write(PlanInvalItem {
                type_: NodeTag::T_PlanInvalItem,
                cacheId: kind as c_int,
                hashValue: number,
            });
            (*self.0).invalItems = raw::lappend((*self.0).invalItems, item);
        }
    }

    #[inline]
    pub fn annotation(self, kind: Annotation) -> Option<u32> {
        // SAFETY: the plan's own list of such items.
        unsafe {
            list::items::<PlanInvalItem>(self.get().invalItems)
                .find_map(|item| ((*item).cacheId == kind as c_int).then_some((*item).hashValue))
        }
    }
}
