//! The wrapper plan: how what the planner hook learned reaches the executor hook.
//!
//! The plan cache copies plans and keeps them for any length of time, so everything travels in
//! nodes. A wrapper plan looks like the real plan to whatever reads it before execution (columns,
//! cost, locks, invalidation). It carries the plan data, and either the real plan or the query
//! still to plan. The executor hook always swaps it for something that can run.

use pgrx::pg_sys::{self, CustomScan, NodeTag, PlannedStmt, RangeTblEntry};

use super::planned::{Plan, planning_cost};
use super::query::Query;
use crate::pg::cached_scan::node;
use crate::pg::{Oid, RangeEntries, compat, list};

#[derive(Clone, Copy)]
pub struct WrapperPlan {
    /// For its range table; it may have no nodes.
    pub plan: Plan,
    top: *const CustomScan,
    data: *const pg_sys::varlena,
    payload: *mut pg_sys::Node,
}

impl WrapperPlan {
    #[inline]
    pub fn data(&self) -> &[u8] {
        // SAFETY: a plain bytea that lives as long as the plan.
        unsafe {
            std::slice::from_raw_parts(
                self.data.cast::<u8>().add(pg_sys::VARHDRSZ),
                pgrx::varsize_4b(self.data) - pg_sys::VARHDRSZ,
            )
        }
    }

    /// Whether the planner was skipped, so that it holds the query.
    #[inline]
    pub fn is_deferred(self) -> bool {
        self.real().is_none()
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
    pub(in crate::pg) fn copy_query(self) -> *mut pg_sys::Query {
        assert!(self.is_deferred());
        // SAFETY: the payload is not a plan, so it is the query.
        unsafe { pg_sys::copyObjectImpl(self.payload.cast()).cast() }
    }

    pub(in crate::pg) fn target_list(self) -> *mut pg_sys::List {
        // SAFETY: the node lives as long as the plan.
        unsafe { (*self.top).scan.plan.targetlist }
    }
}

impl Query {
    /// A wrapper plan for one run, which is planned only if that run does not hit.
    ///
    /// `cost` is what [`Plan::cost`] said of the real plan, so that the plan cache chooses as it
    /// would have.
    pub fn defer(&self, data: &[u8], relations: &RangeEntries, cost: f64) -> Plan {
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
        wrapper(plan, top, data, self.tree.cast())
    }
}

impl Plan {
    /// A wrapper plan for this real plan.
    pub fn wrap(self, data: &[u8]) -> Plan {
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
        wrapper(plan, top, data, self.0.cast())
    }

    /// For a wrapper plan that will be saved. The plan cache locks the relations of the query, `named`
    /// in order, and then those of the plan; the second time is a tenth of a hit. So it is shown
    /// only the others, and the whole range table moves to a third private node.
    pub fn lock_once(self, named: &[Oid]) -> Plan {
        assert!(self.as_wrapper().is_some());
        // SAFETY: a wrapper plan that was made in this call of the planner, with a range table of entries.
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
    pub fn as_wrapper(self) -> Option<WrapperPlan> {
        let top = self.get().planTree.cast::<CustomScan>();
        // SAFETY: the tag is checked first, and `wrapper` gave our scans these private nodes.
        unsafe {
            if !list::is_a(top, NodeTag::T_CustomScan) || (*top).methods != node::methods() {
                return None;
            }
            let [data, payload, whole @ ..] = list::cells((*top).custom_private) else {
                return None;
            };
            Some(WrapperPlan {
                plan: whole
                    .first()
                    .map_or(self, |whole| Plan(whole.ptr_value.cast())),
                top,
                data: (*data.ptr_value.cast::<pg_sys::Const>())
                    .constvalue
                    .cast_mut_ptr(),
                payload: payload.ptr_value.cast(),
            })
        }
    }
}

fn wrapper(
    mut plan: PlannedStmt,
    top: pg_sys::Plan,
    data: &[u8],
    payload: *mut pg_sys::Node,
) -> Plan {
    let mut scan = CustomScan {
        methods: node::methods(),
        ..Default::default()
    };
    scan.scan.plan = pg_sys::Plan {
        type_: NodeTag::T_CustomScan,
        ..top
    };
    // SAFETY: a bytea of the size that is written to it, in a constant that says so.
    unsafe {
        let bytes = pg_sys::palloc(data.len() + pg_sys::VARHDRSZ).cast::<u8>();
        pgrx::set_varsize_4b(bytes.cast(), (data.len() + pg_sys::VARHDRSZ) as i32);
        bytes
            .add(pg_sys::VARHDRSZ)
            .copy_from_nonoverlapping(data.as_ptr(), data.len());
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
