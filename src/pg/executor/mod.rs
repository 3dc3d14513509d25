//! A statement in the executor, and the portal that runs it.

pub mod portal;

use std::ffi::{c_int, c_void};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, QueryDesc, ffi::pg_guard_ffi_boundary};

use super::compat::{self, raw};
use super::list;
use super::params::Params;
use super::plan::{Plan, REPLACEMENT_OPTIONS, WrapperPlan};
use super::snapshot::Snapshot;

/// Tells the portal that is running from the others, and from earlier ones at the same address.
#[derive(Clone, Copy, PartialEq)]
pub struct PortalId(usize, i64, pg_sys::CommandTag::Type);

impl PortalId {
    pub const NONE: PortalId = PortalId(0, 0, 0);

    #[inline]
    pub fn active() -> PortalId {
        // SAFETY: null, or a portal that lives while it is active.
        unsafe { pg_sys::ActivePortal.as_ref() }.map_or(Self::NONE, |portal| {
            PortalId(
                (&raw const *portal).addr(),
                portal.creation_time,
                portal.commandTag,
            )
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Executor(pub(super) *mut QueryDesc);

impl Executor {
    /// # Safety
    /// `desc` is the argument of an executor hook, and the result is used only in hooks given the same.
    #[inline]
    pub unsafe fn new(desc: *mut QueryDesc) -> Executor {
        Executor(desc)
    }

    #[inline]
    pub(super) fn get(&self) -> &QueryDesc {
        // SAFETY: `new`'s promise.
        unsafe { &*self.0 }
    }

    #[inline]
    pub fn plan(self) -> Plan {
        Plan(self.get().plannedstmt)
    }

    /// Replaces the plan of an executor that has not started.
    #[inline]
    pub fn set_plan(self, plan: Plan) {
        // SAFETY: `new`'s promise.
        unsafe { (*self.0).plannedstmt = plan.0 }
    }

    pub fn text(&self) -> &[u8] {
        // SAFETY: null, or a C string that lives as long as the executor.
        unsafe { super::value::c_bytes(self.get().sourceText) }
    }

    pub fn params(self) -> Params {
        Params(self.get().params)
    }

    pub fn has_params(self) -> bool {
        !self.get().params.is_null()
    }

    pub fn snapshot(&self) -> Snapshot<'_> {
        // SAFETY: the descriptor keeps its snapshot registered.
        Snapshot::new(unsafe { &*self.get().snapshot })
    }

    /// The active portal, if this is its own SELECT and not a query that it caused.
    #[inline]
    fn portal(&self) -> Option<&pg_sys::PortalData> {
        // SAFETY: an active portal lives while it starts or runs its statements.
        unsafe {
            let portal = pg_sys::ActivePortal.as_ref()?;
            let is_own = matches!(list::cells(portal.stmts), [only] if only.ptr_value == self.get().plannedstmt.cast());
            (is_own && self.is_select()).then_some(portal)
        }
    }

    #[inline]
    pub fn is_select(self) -> bool {
        self.get().operation == pg_sys::CmdType::CMD_SELECT
    }

    /// Ask before the plan is replaced.
    #[inline]
    pub fn is_portal_select(self) -> bool {
        self.portal().is_some()
    }

    /// Whether a client's prepared statement is being run from a plan that was saved earlier.
    #[inline]
    pub fn is_prepared_select(self) -> bool {
        self.portal().is_some_and(|portal| {
            !portal.cplan.is_null() && (!portal.prepStmtName.is_null() || !portal.visible)
        })
    }

    /// Whether this is a parallel worker's part of its leader's plan.
    pub fn is_parallel_part(self) -> bool {
        // SAFETY: a descriptor has a receiver.
        unsafe { (*self.get().dest).mydest == pg_sys::CommandDest::DestTupleQueue }
    }

    /// Plans a deferred query after all, through every planner hook.
    pub fn plan_now(self, deferred: WrapperPlan) -> Plan {
        // SAFETY: the planner gets a private copy, under the snapshot that starting the executor pushed.
        unsafe {
            let (query, desc) = (deferred.copy_query(), self.get());
            let plan = pg_sys::planner(query, desc.sourceText, REPLACEMENT_OPTIONS, desc.params);
            Plan(plan)
        }
    }

    /// The real plan of a wrapper plan, made now if it was deferred.
    #[inline]
    pub fn real_plan(self, wrapper: WrapperPlan) -> Plan {
        #[cold]
        fn unwrap(plan: Plan) -> Plan {
            plan.as_wrapper()
                .and_then(WrapperPlan::real)
                .unwrap_or(plan)
        }
        wrapper
            .real()
            .unwrap_or_else(|| unwrap(self.plan_now(wrapper)))
    }

    /// Whether starting the real plan opened the relation at this place of its range table.
    /// A partition that was pruned by a parameter stays closed.
    pub fn has_opened(self, place: u32) -> bool {
        // SAFETY: the executor has started, and has a cell for each place.
        unsafe {
            let state = &*self.get().estate;
            place <= state.es_range_table_size
                && !(*state.es_relations.add(place as usize - 1)).is_null()
        }
    }

    /// The type modifier of each column of the result.
    pub fn type_modifiers(&self) -> impl Iterator<Item = i32> {
        let description = self.get().tupDesc;
        // SAFETY: the executor has started, so it has described its result.
        unsafe {
            (0..(*description).natts as usize)
                .map(move |index| (*compat::column(description, index)).atttypmod)
        }
    }

    /// The rows that the last run sent.
    pub fn processed(self) -> u64 {
        // SAFETY: the executor has started.
        unsafe { (*self.get().estate).es_processed }
    }

    /// Calls `ended` when the executor's memory goes, whether it finished or failed.
    pub fn on_end(self, ended: fn(Executor)) {
        #[repr(C)]
        struct Callback(pg_sys::MemoryContextCallback, fn(Executor), Executor);
        #[pg_guard]
        unsafe extern "C-unwind" fn call(callback: *mut c_void) {
            // SAFETY: the argument is the `Callback`, whose context is only about to be freed.
            let Callback(_, ended, executor) = unsafe { &*callback.cast::<Callback>() };
            ended(*executor);
        }
        // SAFETY: the callback lives in the context that calls it.
        unsafe {
            let context = (*self.get().estate).es_query_cxt;
            let place =
                pg_sys::MemoryContextAlloc(context, size_of::<Callback>()).cast::<Callback>();
            let link = pg_sys::MemoryContextCallback {
                func: Some(call),
                arg: place.cast(),
                next: std::ptr::null_mut(),
            };
            place.write(Callback(link, ended, self));
            pg_sys::MemoryContextRegisterResetCallback(context, place.cast());
        }
    }
}

/// Makes the plan cache plan the active portal's statement afresh the next time.
pub fn discard_saved_plan() {
    // SAFETY: the portal holds a reference to the plan; the plan cache's own callbacks clear this flag the same way.
    unsafe {
        if let Some(plan) = pg_sys::ActivePortal
            .as_ref()
            .and_then(|portal| portal.cplan.as_mut())
        {
            plan.is_valid = false;
        }
    }
}

/// Whether a hook has yet to call the next one.
#[derive(PartialEq)]
pub enum Next {
    Call,
    Called,
}

/// The rest of the ExecutorStart chain.
#[derive(Clone, Copy)]
pub struct Start(unsafe extern "C-unwind" fn(*mut QueryDesc, c_int), c_int);

impl Start {
    /// # Safety
    /// `next` is the previous hook and `flags` the argument of the one that is running.
    pub unsafe fn new(
        next: unsafe extern "C-unwind" fn(*mut QueryDesc, c_int),
        flags: c_int,
    ) -> Start {
        Start(next, flags)
    }

    /// Whether the rows will be read once, forwards.
    pub fn is_plain(self) -> bool {
        self.1 == 0
    }

    pub fn call(self, executor: Executor) {
        // SAFETY: `new`'s promise.
        unsafe { pg_guard_ffi_boundary(|| self.0(executor.0, self.1)) }
    }
}

/// The rest of the ExecutorRun chain.
#[derive(Clone, Copy)]
pub struct Run {
    pub(super) next: raw::RunHook,
    pub(super) direction: pg_sys::ScanDirection::Type,
    /// The most rows to send; 0 is all.
    pub count: u64,
    pub(super) once: raw::RunOnce,
}

impl Run {
    /// # Safety
    /// `next` is the previous hook and the rest are the arguments of the one that is running.
    pub unsafe fn new(
        next: raw::RunHook,
        direction: pg_sys::ScanDirection::Type,
        count: u64,
        once: raw::RunOnce,
    ) -> Run {
        Run {
            next,
            direction,
            count,
            once,
        }
    }

    pub fn is_forward(self) -> bool {
        self.direction == pg_sys::ScanDirection::ForwardScanDirection
    }

    pub fn call(self, executor: Executor) {
        // SAFETY: `new`'s promise.
        unsafe {
            pg_guard_ffi_boundary(|| (self.next)(executor.0, self.direction, self.count, self.once))
        }
    }
}
