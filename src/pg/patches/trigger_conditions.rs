//! Reports a statement's rows as they are written, so that the trigger queues no event.
//!
//! **Why.** A queued event can change a write. The events of a foreign key's cascade outlive the cascade,
//! and until they fire the table cannot be dropped, altered or truncated. They also double what
//! tracking costs a small write. PostgreSQL evaluates two kinds of condition while it has the rows at
//! hand, and one statement's copy of the table gets one that reports the row in the trigger's place:
//!
//! - a WHEN condition of the trigger, which is false;
//! - or for a plain UPDATE, which then need not read the old row again, a check option that is true.
//!   That saves about 1,800 instructions for each row, a third of what tracking would cost it.
//!
//! COPY, and the partitions that rows are routed to, fire the trigger: the executor opens those as
//! it goes, with no hook. A statement keeps the table open until its events have fired, which rules
//! out the same commands. A cascade does not. If it moves a row, the foreign key queues a check of
//! its own, but if a rule makes it insert through a partitioned table, only our event is pending.
//!
//! **Assumes, of 15 to 18.** `TriggerEnabled()` evaluates a compiled condition that it finds in
//! `ri_TrigWhenExprs`, with the old row as the inner tuple and the new one as the outer. View check
//! options run once for each updated row, while `ri_oldTupleSlot` holds the row that it replaced.
//! If either stops being called, the rows do not add up at commit, and the whole table counts as written.

use super::trigger_lists::silence;
use crate::pg::executor::Executor;
use crate::pg::list;
use crate::pg::regions::layout::is_named_as_ours;
use crate::pg::regions::trigger::layout_for;
use crate::pg::regions::{WrittenRow, layout_of};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, NodeTag, ResultRelInfo};

#[derive(Clone, Copy)]
#[repr(C)]
struct Condition {
    state: pg_sys::ExprState,
    target: *const ResultRelInfo,
    is_check: bool,
    see: fn(&WrittenRow),
}

/// Whether a statement that has started writes a table with a tracking trigger. It cannot fail.
#[inline]
pub fn writes_tracked_table(executor: Executor) -> bool {
    // SAFETY: a started executor lists its result relations, each with its triggers or null.
    unsafe {
        let targets = (*executor.get().estate).es_opened_result_relations;
        list::items::<ResultRelInfo>(targets)
            .filter_map(|target| (*target).ri_TrigDesc.as_ref())
            .flat_map(|all| std::slice::from_raw_parts(all.triggers, all.numtriggers as usize))
            .any(|trigger| is_named_as_ours(trigger.tgname))
    }
}

/// For a statement that has started. `see` is shown each row once.
pub fn report_early(executor: Executor, see: fn(&WrittenRow)) {
    let query = executor.get();
    // SAFETY: each result relation has its own copy of the triggers, and a place for the compiled
    // WHEN condition of each. With that place filled, the condition's text only has to be there.
    unsafe {
        let estate = &*query.estate;
        let targets = list::items::<ResultRelInfo>(estate.es_opened_result_relations);
        let is_lone_update = query.operation == pg_sys::CmdType::CMD_UPDATE && targets.len() == 1;
        for target in targets {
            let relation = &*(*target).ri_RelationDesc;
            let Some(triggers) = (*target).ri_TrigDesc.as_mut() else {
                continue;
            };
            let Some(layout) = layout_of(relation.rd_id.to_u32()) else {
                continue;
            };
            let is_foreign = !(*target).ri_FdwRoutine.is_null();
            if is_foreign || triggers.numtriggers > 1 {
                silence(triggers, |trigger| {
                    (is_foreign || trigger != layout.trigger)
                        && layout.our_triggers.contains(&trigger)
                });
            }
            for index in 0..triggers.numtriggers as usize {
                let trigger = &mut *triggers.triggers.add(index);
                if !trigger.tgqual.is_null()
                    || !layout.our_triggers.contains(&trigger.tgoid.to_u32())
                    || layout_for(relation, trigger).is_none()
                {
                    continue;
                }
                // No other trigger, partition or transition table may have a part in the update.
                let is_check = is_lone_update
                    && triggers.numtriggers == 1
                    && triggers.trig_update_after_row
                    && !(triggers.trig_update_old_table || triggers.trig_update_new_table)
                    && (*target).ri_RootResultRelInfo.is_null()
                    && is_enabled(trigger);
                let outer = (&raw mut pg_sys::CurrentMemoryContext).replace(estate.es_query_cxt);
                let state = pg_sys::ExprState {
                    type_: NodeTag::T_ExprState,
                    flags: pg_sys::EEO_FLAG_IS_QUAL as u8,
                    evalfunc: Some(report),
                    ..Default::default()
                };
                let condition = list::allocate(Condition {
                    state,
                    target,
                    is_check,
                    see,
                });
                if is_check {
                    triggers.trig_update_after_row = false;
                    add_check(&mut *target, condition.cast());
                } else {
                    *(*target).ri_TrigWhenExprs.add(index) = condition.cast();
                    trigger.tgqual = c"".as_ptr().cast_mut();
                }
                pg_sys::CurrentMemoryContext = outer;
            }
        }
    }
}

fn is_enabled(trigger: &pg_sys::Trigger) -> bool {
    // SAFETY: reads a setting.
    let role = unsafe { pg_sys::SessionReplicationRole };
    trigger.tgenabled as u8 == pg_sys::TRIGGER_FIRES_ON_ORIGIN
        && role != pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32
}

/// Adds the kind of check that is made once a row has been written.
///
/// # Safety
/// The current memory context lasts as long as `target`.
unsafe fn add_check(target: &mut ResultRelInfo, condition: *mut pg_sys::ExprState) {
    let option = list::allocate(pg_sys::WithCheckOption {
        type_: NodeTag::T_WithCheckOption,
        kind: pg_sys::WCOKind::WCO_VIEW_CHECK,
        ..Default::default()
    });
    // SAFETY: both are lists of pointers. The first belongs to the plan, so it is copied.
    unsafe {
        if !target.ri_WithCheckOptions.is_null() {
            target.ri_WithCheckOptions = pg_sys::list_copy(target.ri_WithCheckOptions);
        }
        list::push(&mut target.ri_WithCheckOptions, option);
        list::push(&mut target.ri_WithCheckOptionExprs, condition);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn report(
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    is_null: *mut bool,
) -> Datum {
    // SAFETY: the state is a `Condition`, and the rows are where each kind of condition finds them.
    // With no BEFORE trigger, an UPDATE keeps the row that it replaced in `ri_oldTupleSlot`.
    unsafe {
        *is_null = false;
        let (condition, context) = (&*state.cast::<Condition>(), &*context);
        let target = &*condition.target;
        let slots = match condition.is_check {
            true => [target.ri_oldTupleSlot, context.ecxt_scantuple],
            false => [context.ecxt_innertuple, context.ecxt_outertuple],
        };
        let table = (*target.ri_RelationDesc).rd_id.to_u32();
        if let Some(layout) = layout_of(table) {
            (condition.see)(&WrittenRow {
                table,
                layout,
                slots,
            });
        }
        condition.is_check.into()
    }
}
