//! What this session has written: a transaction sees its own writes and no entry has them.

use std::cell::Cell;

use query_cache_core::versions::{Object, SlotId, Stamp};

use super::context::{COMMITTED, CONTEXT, Commit};
use crate::pg::patches::track_counts;
use crate::pg::regions::{WrittenRow, watch_subtransactions};
use crate::pg::transaction::{self, Transaction};
use crate::pg::{self, Local, invalidation};
use crate::reason::{Cause, Reason};
use crate::shared::versions;

/// PostgreSQL does not say whose change a message is about; taking others' for ours costs a bypass.
pub fn note_catalog_change(object: Object) {
    // A rollback processes its messages after `forget_transaction`, and they would hold for the next transaction.
    if Transaction::current().is_some() && !transaction::is_aborting() {
        CONTEXT.catalog.borrow_mut().insert(versions::id_of(object));
        CONTEXT.has_catalog.set(true);
    }
}

/// For each row that is written to a tracked table.
pub fn note_row(row: &WrittenRow) {
    static IS_CALLBACK_INSTALLED: Local<Cell<bool>> = Local::new(Cell::new(false));
    if !IS_CALLBACK_INSTALLED.replace(true) {
        watch_subtransactions(|own, parent| {
            CONTEXT.rows.borrow_mut().end_subtransaction(own, parent)
        });
    }
    CONTEXT.rows.borrow_mut().add(row);
}

/// For the end of any transaction that may have written. True if it may have changed a definition.
#[inline]
pub fn forget_transaction() -> bool {
    track_counts::forget();
    let had_catalog = CONTEXT.has_catalog.replace(false);
    if had_catalog {
        CONTEXT.catalog.take();
    }
    CONTEXT.rows.borrow_mut().clear();
    had_catalog
}

/// The slots in which the open transaction has changes.
#[derive(Default)]
pub struct OwnWrites {
    rows: Vec<SlotId>,
}

impl OwnWrites {
    #[inline]
    pub fn now() -> Result<OwnWrites, Reason> {
        let Some(transaction) = Transaction::current() else {
            return Ok(OwnWrites::default());
        };
        if track_counts::was_off() {
            return Err(Cause::NoCounts.into());
        }
        let mut rows = Vec::new();
        transaction::written_tables(transaction, |written| match written.relation() {
            catalog if pg::is_builtin(catalog) => invalidation::of_catalog(catalog)
                .into_iter()
                .for_each(note_catalog_change),
            table => rows.push(versions::id_of(Object::Rows(table))),
        });
        rows.sort_unstable();
        Ok(OwnWrites { rows })
    }

    #[inline]
    pub fn contains(&self, id: SlotId) -> bool {
        if id.is_catalog() {
            CONTEXT.has_catalog.get() && CONTEXT.catalog.borrow().contains(&id)
        } else {
            self.rows.binary_search(&id).is_ok()
        }
    }

    pub fn has_catalog_changes(&self) -> bool {
        CONTEXT.has_catalog.get()
    }
}

/// Registers this session's commit in a slot.
#[inline]
pub(super) fn register(id: SlotId, transaction: &Transaction) {
    let (version, at) = (versions::slot(id).register(transaction), pg::now_us());
    COMMITTED[id.index()].set(Commit { version, at });
    CONTEXT.all_visible_at.set(0);
}

/// Any session may commit it, at any later time.
#[cold]
pub(super) fn note_prepare(xid: u64) {
    forget_ended_prepares();
    CONTEXT.prepared.borrow_mut().push(xid);
}

/// True if none is left.
fn forget_ended_prepares() -> bool {
    let mut prepared = CONTEXT.prepared.borrow_mut();
    prepared.retain(|&xid| transaction::is_running(xid));
    prepared.is_empty()
}

/// This session is committing a transaction that another may have prepared.
pub(super) fn note_unknown_commit() {
    CONTEXT.unknown_commit_at.set(pg::now_us());
    CONTEXT.all_visible_at.set(0);
}

/// Whether a stale result with this stamp, exact at `exact_at`, has every commit that this session
/// made to the stamp's table.
pub fn has_own_commits(stamp: Stamp, exact_at: u64) -> bool {
    if CONTEXT.all_visible_at.get() == 0 && forget_ended_prepares() {
        CONTEXT.all_visible_at.set(pg::now_us());
    }
    let own = COMMITTED[stamp.slot().index()].get();
    (CONTEXT.unknown_commit_at.get() == 0 && stamp.version() >= own.version)
        || (1..exact_at).contains(&CONTEXT.all_visible_at.get())
}

/// When this session last committed what may have been a change to this slot; 0 if never.
pub fn last_commit_at(id: SlotId) -> u64 {
    (COMMITTED[id.index()].get().at).max(CONTEXT.unknown_commit_at.get())
}

pub fn note_imported_snapshot() {
    CONTEXT.has_imported_snapshot.set(true);
}

/// Whether this session has ever imported one, and this transaction is of a level that can.
pub fn may_have_imported_snapshot() -> bool {
    CONTEXT.has_imported_snapshot.get() && transaction::keeps_snapshot()
}
