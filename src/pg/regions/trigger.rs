//! The trigger that reports each written row.

use super::{Column, Layout, layout_of};
use crate::pg::compat::raw;
use crate::pg::{Oid, list, report};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, TupleTableSlot};
use query_cache_core::region::Piece;
use std::ffi::c_void;
use std::rc::Rc;

const FOR_EACH_ROW: i16 = pg_sys::TRIGGER_TYPE_ROW as i16;
const NOT_AFTER: i16 = pg_sys::TRIGGER_TYPE_TIMING_MASK as i16;
/// `AFTER TRUNCATE ... FOR EACH ROW`, which no part of PostgreSQL looks for.
pub const NEVER_FIRES: i16 = FOR_EACH_ROW | pg_sys::TRIGGER_TYPE_TRUNCATE as i16;

/// A row that was inserted, updated or deleted in a tracked table.
pub struct WrittenRow {
    pub table: Oid,
    pub layout: Rc<Layout>,
    /// Before and after the write, or null.
    pub(in crate::pg) slots: [*mut TupleTableSlot; 2],
}

/// The row as it was before or after the write.
#[derive(Clone, Copy)]
pub struct RowVersion<'row>(&'row *mut TupleTableSlot);

/// The table's layout, if this is its own tracking trigger and fires after each row. So no row is
/// counted twice, however else the function is put to use.
///
/// # Safety
/// The relation is open.
#[inline]
pub unsafe fn layout_for(
    relation: &pg_sys::RelationData,
    trigger: &pg_sys::Trigger,
) -> Option<Rc<Layout>> {
    // SAFETY: an open relation has its row of pg_class.
    let is_table = unsafe { (*relation.rd_rel).relkind } as u8 == pg_sys::RELKIND_RELATION;
    if !is_table || !is_after_row(trigger) || trigger.tgdeferrable {
        return None;
    }
    layout_of(relation.rd_id.to_u32()).filter(|layout| layout.trigger == trigger.tgoid.to_u32())
}

/// Whether it is an `AFTER ... FOR EACH ROW` trigger.
#[inline]
pub fn is_after_row(trigger: &pg_sys::Trigger) -> bool {
    trigger.tgtype & (FOR_EACH_ROW | NOT_AFTER) == FOR_EACH_ROW
}

/// The body of the trigger's function.
///
/// # Safety
/// `call` is that of a running function.
#[inline]
pub unsafe fn report_fired(call: pg_sys::FunctionCallInfo, see: impl FnOnce(&WrittenRow)) -> Datum {
    // SAFETY: the context of a call is null or a node, and a trigger's has a relation and a trigger.
    unsafe {
        if !list::is_a((*call).context, pg_sys::NodeTag::T_TriggerData) {
            report::fail(
                pgrx::PgSqlErrorCode::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED,
                "function \"note_row\" was not called by trigger manager",
                "Call query_cache.track(), which creates the trigger.",
            );
        }
        let data = &*(*call).context.cast::<pg_sys::TriggerData>();
        let relation = &*data.tg_relation;
        if let Some(layout) = layout_for(relation, &*data.tg_trigger) {
            see(&WrittenRow {
                table: relation.rd_id.to_u32(),
                layout,
                slots: [data.tg_trigslot, data.tg_newslot],
            });
        }
        // In a BEFORE trigger, anything else would change the write.
        Datum::from(if data.tg_newtuple.is_null() {
            data.tg_trigtuple
        } else {
            data.tg_newtuple
        })
    }
}

impl WrittenRow {
    /// The row before and after the write, leaving out one that plainly has the other's values.
    #[inline]
    pub fn versions(&self) -> impl Iterator<Item = RowVersion<'_>> {
        let columns = &self.layout.columns;
        let last = columns
            .iter()
            .map(|column| column.number)
            .max()
            .unwrap_or(0);
        let [old, new] = self.slots.each_ref().map(|slot| {
            // SAFETY: a slot that is not null holds a row of the layout's table.
            unsafe {
                if slot.as_ref()?.tts_nvalid < last {
                    pg_sys::slot_getsomeattrs_int(*slot, last.into());
                }
            }
            Some(RowVersion(slot))
        });
        let is_kept = |(old, new): (RowVersion, RowVersion)| {
            columns
                .iter()
                .all(|column| column.is_integer() && old.datum(column) == new.datum(column))
        };
        old.filter(|_| !old.zip(new).is_some_and(is_kept))
            .into_iter()
            .chain(new)
    }

    /// The subtransaction that wrote it.
    #[inline]
    pub fn subtransaction(&self) -> u32 {
        raw::GetCurrentSubTransactionId()
    }
}

impl<'row> RowVersion<'row> {
    #[inline]
    fn datum(self, column: &Column) -> Option<&'row Datum> {
        let (slot, index) = (*self.0, column.number as usize - 1);
        // SAFETY: the slot has been filled in as far as the layout's last column.
        unsafe { (!*(*slot).tts_isnull.add(index)).then(|| &*(*slot).tts_values.add(index)) }
    }

    /// For a column of the row's layout: a NULL or a point, or `None` for a value too large to look at.
    #[inline]
    pub fn piece(self, column: &Column) -> Option<Piece<'row>> {
        match self.datum(column) {
            None => Some(Piece::Null),
            // SAFETY: it is of the column's type, and lives as long as the row.
            Some(datum) => unsafe { column.value(datum) }.map(Piece::Point),
        }
    }
}

/// From now on calls `ended` as each subtransaction ends, with its id and, if it committed, its parent's.
pub fn watch_subtransactions(ended: fn(u32, Option<u32>)) {
    #[pg_guard]
    unsafe extern "C-unwind" fn on_event(
        event: pg_sys::SubXactEvent::Type,
        own: u32,
        parent: u32,
        ended: *mut c_void,
    ) {
        // SAFETY: the pointer is the function that was registered below.
        let ended = unsafe { std::mem::transmute::<*mut c_void, fn(u32, Option<u32>)>(ended) };
        match event {
            pg_sys::SubXactEvent::SUBXACT_EVENT_COMMIT_SUB => ended(own, Some(parent)),
            pg_sys::SubXactEvent::SUBXACT_EVENT_ABORT_SUB => ended(own, None),
            _ => {}
        }
    }
    // SAFETY: the callback and its argument last as long as the backend.
    unsafe { pg_sys::RegisterSubXactCallback(Some(on_event), ended as *mut c_void) };
}
