//! The stand-in plan: how what the planner hook learned reaches the executor hook.
//!
//! The plan cache copies plans and keeps them for any length of time, so everything travels in
//! nodes. A stand-in looks like the real plan to whatever reads it before execution (columns, cost,
//! locks, invalidation) and carries a note and either the real plan or the query still to plan.
//! The executor hook always swaps it for something that can run.

pub mod locks;
pub mod nodes;

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{self, CustomScan, NodeTag, PlanInvalItem, PlannedStmt, RangeTblEntry};
use query_cache_core::hint;

use super::executor::portal::Bind;
use super::params::Params;
use super::tree::{Expression, Relations};
use super::{Oid, compat, list, replay, value};

/// The cursor options of a statement that a client sent.
pub const CLIENT_OPTIONS: c_int = pg_sys::CURSOR_OPT_PARALLEL_OK as c_int;
/// The same, with a bit that PostgreSQL does not use, for a deferred query that is planned after all.
pub const REPLACEMENT_OPTIONS: c_int = CLIENT_OPTIONS | 1 << 30;

/// What a number in a plan stands for. It is kept as a dependency on the catalog cache of this id.
/// There is none such, so no invalidation message matches it.
#[derive(Clone, Copy)]
pub enum Mark {
    /// Why a client's statement is left alone.
    Bypass = -0x5143,
    /// What a body's statement that has no text is remembered by.
    History = -0x5144,
}

/// Where a statement is in the text that the client sent.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub text: &'a [u8],
    pub location: i32,
    pub length: i32,
}

impl Source<'_> {
    /// Reads no further into `text` than the next statement: measuring a long message for each of
    /// its statements would be quadratic.
    ///
    /// # Safety
    /// `text` is a C string that outlives the result, and the statement lies within it.
    #[inline]
    pub unsafe fn new(text: *const c_char, location: i32, length: i32) -> Self {
        // SAFETY: the caller's promise; `strnlen` stops at the end of the string.
        let text = unsafe {
            match (usize::try_from(location), usize::try_from(length)) {
                (Ok(start), Ok(length @ 1..)) => {
                    let (end, mut window) = (start + length, 64);
                    loop {
                        let tail = libc::strnlen(text.add(end), window);
                        let known = std::slice::from_raw_parts(text.cast::<u8>(), end + tail);
                        if tail < window || hint::shows_next_statement(&known[end..]) {
                            break known;
                        }
                        window *= 4;
                    }
                }
                _ => value::c_bytes(text),
            }
        };
        Source {
            text,
            location,
            length,
        }
    }
}

/// A query on its way into the planner, which will scribble on it.
pub struct Query {
    pub(super) tree: *mut pg_sys::Query,
    pub(super) text: *const c_char,
    pub(super) params: pg_sys::ParamListInfo,
}

impl Query {
    /// # Safety
    /// The arguments are those of a planner hook that is still running, and `text` is not null.
    pub unsafe fn new(
        tree: *mut pg_sys::Query,
        text: *const c_char,
        params: pg_sys::ParamListInfo,
    ) -> Query {
        Query { tree, text, params }
    }

    fn tree(&self) -> &pg_sys::Query {
        // SAFETY: `new`'s promise.
        unsafe { &*self.tree }
    }

    #[inline]
    pub fn source(&self) -> Source<'_> {
        // SAFETY: `new`'s promise.
        unsafe { Source::new(self.text, self.tree().stmt_location, self.tree().stmt_len) }
    }

    /// All of the text that it was parsed from.
    pub fn text(&self) -> &[u8] {
        // SAFETY: `new`'s promise.
        unsafe { value::c_bytes(self.text) }
    }

    /// The tables and views that it writes, or names in its own `FROM`.
    #[inline]
    pub fn own_relations(&self) -> impl Iterator<Item = Oid> {
        // SAFETY: a range table holds range table entries.
        unsafe { list::items::<RangeTblEntry>(self.tree().rtable).map(|entry| (*entry).relid) }
            .map(pg_sys::Oid::to_u32)
            .filter(|&oid| oid != 0)
    }

    #[inline]
    pub fn table_count(&self) -> usize {
        // SAFETY: `new`'s promise.
        unsafe { list::cells(self.tree().rtable).len() }
    }

    pub fn expression(&self) -> Expression<'_> {
        // SAFETY: `new`'s promise.
        unsafe { Expression::new(self.tree.cast()) }
    }

    pub fn params(&self) -> Params {
        Params(self.params)
    }

    /// Whether a column of the result is an anonymous record, whose type only this backend knows.
    pub fn returns_records(&self) -> bool {
        // SAFETY: a target list holds target entries.
        unsafe {
            list::items::<pg_sys::TargetEntry>(self.tree().targetList)
                .filter(|&target| !(*target).resjunk)
                .any(|target| {
                    matches!(
                        pg_sys::exprType((*target).expr.cast()),
                        pg_sys::RECORDOID | pg_sys::RECORDARRAYOID
                    )
                })
        }
    }

    /// Whether the plan will be run at once and, unless the unnamed statement is bound a second
    /// time, never again. `is_saved` says that the plan cache will keep it.
    #[inline]
    pub fn is_for_one_run(&self, is_saved: bool) -> bool {
        Bind::current().map_or(!is_saved, |bind| {
            // SAFETY: Bind plans through the plan cache.
            !bind.has_named_portal()
                && (!is_saved || unsafe { bind.has_unnamed_statement(self.text) })
        })
    }

    /// A stand-in for one run, which is planned only if that run does not hit.
    ///
    /// `cost` is what [`Plan::cost`] said of the real plan, so that the plan cache chooses as it
    /// would have.
    pub fn defer(&self, note: &[u8], relations: &Relations, cost: f64) -> Plan {
        let query = self.tree();
        let mut plan = PlannedStmt {
            type_: NodeTag::T_PlannedStmt,
            commandType: query.commandType,
            queryId: query.queryId,
            canSetTag: query.canSetTag,
            stmt_location: query.stmt_location,
            stmt_len: query.stmt_len,
            ..Default::default()
        };
        // SAFETY: the walk took `relations` from this query.
        unsafe {
            relations
                .0
                .iter()
                .for_each(|&(entry, query)| compat::add_relation(&mut plan, &*entry, query));
        }
        let top = pg_sys::Plan {
            targetlist: query.targetList,
            total_cost: cost - planning_cost(&plan),
            ..Default::default()
        };
        stand_in(plan, top, note, self.tree.cast())
    }
}

/// What the plan cache adds to a custom plan's cost for having planned it.
fn planning_cost(plan: &PlannedStmt) -> f64 {
    // SAFETY: a setting, and the plan's own list.
    unsafe { 1000.0 * pg_sys::cpu_operator_cost * (list::cells(plan.rtable).len() + 1) as f64 }
}

fn stand_in(
    mut plan: PlannedStmt,
    top: pg_sys::Plan,
    note: &[u8],
    payload: *mut pg_sys::Node,
) -> Plan {
    let mut scan = CustomScan {
        methods: replay::scan_methods(),
        ..Default::default()
    };
    scan.scan.plan = pg_sys::Plan {
        type_: NodeTag::T_CustomScan,
        ..top
    };
    // SAFETY: a bytea of the size that is written to it, in a constant that says so.
    unsafe {
        let bytes = pg_sys::palloc(note.len() + pg_sys::VARHDRSZ).cast::<u8>();
        pgrx::set_varsize_4b(bytes.cast(), (note.len() + pg_sys::VARHDRSZ) as i32);
        bytes
            .add(pg_sys::VARHDRSZ)
            .copy_from_nonoverlapping(note.as_ptr(), note.len());
        list::push(
            &mut scan.custom_private,
            pg_sys::makeConst(
                pg_sys::BYTEAOID,
                -1,
                pg_sys::InvalidOid,
                -1,
                bytes.into(),
                false,
                false,
            ),
        );
        list::push(&mut scan.custom_private, payload);
    }
    plan.planTree = list::allocate(scan).cast();
    Plan(list::allocate(plan))
}

/// A planned statement.
#[derive(Clone, Copy)]
pub struct Plan(pub(super) *mut PlannedStmt);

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
    pub(super) fn get(&self) -> &PlannedStmt {
        // SAFETY: `new`'s promise.
        unsafe { &*self.0 }
    }

    #[inline]
    fn top(&self) -> &pg_sys::Plan {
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

    /// Leaves a number in a real plan, for much less than a stand-in costs. An error may jump over
    /// the caller, which must have nothing to drop.
    #[inline]
    pub fn set_mark(self, mark: Mark, number: u32) {
        unsafe extern "C-unwind" {
            fn palloc(size: usize) -> *mut c_void;
            fn lappend(list: *mut pg_sys::List, item: *mut c_void) -> *mut pg_sys::List;
        }
        // SAFETY: the plan was just made, in the current memory context.
        unsafe {
            let item = palloc(size_of::<PlanInvalItem>());
            item.cast::<PlanInvalItem>().write(PlanInvalItem {
                type_: NodeTag::T_PlanInvalItem,
                cacheId: mark as c_int,
                hashValue: number,
            });
            (*self.0).invalItems = lappend((*self.0).invalItems, item);
        }
    }

    #[inline]
    pub fn mark(self, mark: Mark) -> Option<u32> {
        // SAFETY: the plan's own list of such items.
        unsafe {
            list::items::<PlanInvalItem>(self.get().invalItems)
                .find_map(|item| ((*item).cacheId == mark as c_int).then_some((*item).hashValue))
        }
    }

    /// A stand-in for this real plan.
    pub fn wrap(self, note: &[u8]) -> Plan {
        let real = self.top();
        let top = pg_sys::Plan {
            targetlist: real.targetlist,
            startup_cost: real.startup_cost,
            total_cost: real.total_cost,
            ..Default::default()
        };
        let mut plan = *self.get();
        (plan.subplans, plan.rewindPlanIDs, plan.appendRelations) = Default::default();
        compat::strip_plan(&mut plan, true);
        stand_in(plan, top, note, self.0.cast())
    }

    /// For a stand-in that will be saved. The plan cache locks the relations of the query, `named`
    /// in order, and then those of the plan; the second time is a tenth of a hit. So it is shown
    /// only the others, and the whole range table moves to a third private node.
    pub fn lock_once(self, named: &[Oid]) -> Plan {
        assert!(self.as_stand_in().is_some());
        // SAFETY: a stand-in that was made in this call of the planner, with a range table of entries.
        unsafe {
            let plan = &mut *self.0;
            let whole = list::allocate(PlannedStmt {
                planTree: std::ptr::null_mut(),
                ..*plan
            });
            list::push(
                &mut (*plan.planTree.cast::<CustomScan>()).custom_private,
                whole,
            );
            compat::strip_plan(plan, false);
            for entry in list::items::<RangeTblEntry>((*whole).rtable) {
                if compat::is_relation(&*entry)
                    && named.binary_search(&(*entry).relid.to_u32()).is_err()
                {
                    list::push(&mut plan.rtable, entry);
                }
            }
        }
        self
    }

    #[inline]
    pub fn as_stand_in(self) -> Option<StandIn> {
        let top = self.get().planTree.cast::<CustomScan>();
        // SAFETY: the tag is checked first, and `stand_in` gave our scans these private nodes.
        unsafe {
            if !list::is_a(top, NodeTag::T_CustomScan) || (*top).methods != replay::scan_methods() {
                return None;
            }
            let [note, payload, whole @ ..] = list::cells((*top).custom_private) else {
                return None;
            };
            Some(StandIn {
                plan: whole
                    .first()
                    .map_or(self, |whole| Plan(whole.ptr_value.cast())),
                top,
                note: (*note.ptr_value.cast::<pg_sys::Const>())
                    .constvalue
                    .cast_mut_ptr(),
                payload: payload.ptr_value.cast(),
            })
        }
    }
}

/// While it lives, no other extension hears of a check of table privileges.
pub(super) struct Unaudited(pg_sys::ExecutorCheckPerms_hook_type);

impl Unaudited {
    #[inline]
    pub fn begin() -> Unaudited {
        // SAFETY: a global of the backend's one thread.
        Unaudited(unsafe { (&raw mut pg_sys::ExecutorCheckPerms_hook).replace(None) })
    }
}

impl Drop for Unaudited {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: puts back what was taken.
        unsafe { pg_sys::ExecutorCheckPerms_hook = self.0 }
    }
}

#[derive(Clone, Copy)]
pub struct StandIn {
    /// For its range table; it may have no nodes.
    pub plan: Plan,
    top: *const CustomScan,
    note: *const pg_sys::varlena,
    payload: *mut pg_sys::Node,
}

impl StandIn {
    #[inline]
    pub fn note(&self) -> &[u8] {
        // SAFETY: a plain bytea that lives as long as the plan.
        unsafe {
            std::slice::from_raw_parts(
                self.note.cast::<u8>().add(pg_sys::VARHDRSZ),
                pgrx::varsize_4b(self.note) - pg_sys::VARHDRSZ,
            )
        }
    }

    /// The real plan, unless planning was deferred.
    #[inline]
    pub fn real(self) -> Option<Plan> {
        // SAFETY: the payload is a node.
        unsafe {
            list::is_a(self.payload, NodeTag::T_PlannedStmt).then_some(Plan(self.payload.cast()))
        }
    }

    /// A copy of the deferred query, for the planner to scribble on.
    pub(super) fn copy_query(self) -> *mut pg_sys::Query {
        assert!(self.real().is_none());
        // SAFETY: the payload is not a plan, so it is the query.
        unsafe { pg_sys::copyObjectImpl(self.payload.cast()).cast() }
    }

    pub(super) fn target_list(self) -> *mut pg_sys::List {
        // SAFETY: the node lives as long as the plan.
        unsafe { (*self.top).scan.plan.targetlist }
    }
}
