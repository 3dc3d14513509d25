//! Registers a transaction in the slots of all that it changed, before anyone can see it commit.

use query_cache_core::versions::{Object, Writer};

use super::context::CONTEXT;
use super::{manual, own};
use crate::pg::invalidation::Change;
use crate::pg::patches::track_counts;
use crate::pg::transaction::{self, Transaction, Written};
use crate::pg::{invalidation, is_builtin, pause, session};
use crate::regions;
use crate::shared::{prepared, versions};

#[derive(PartialEq)]
pub enum Ending {
    Commit,
    Prepare,
}

pub fn before_commit(transaction: Transaction, ending: Ending) {
    CONTEXT.committing.set(Some(transaction));
    register_rows(transaction, |written| {
        regions::register(transaction, written, &CONTEXT.rows)
    });
    manual::register(transaction);
    if ending == Ending::Prepare {
        own::note_prepare(transaction.xid());
    }
    if let Some(changes) = invalidation::pending() {
        register_catalog(transaction, changes, ending);
    }
    pause::at("after_register");
}

fn register_rows(transaction: Transaction, register_regions: impl Fn(Written)) {
    let mut writes = 0;
    transaction::written_tables(transaction, |written| {
        writes += 1 + written.rows();
        if !is_builtin(written.relation()) {
            // The log first: a stamp that includes this commit then proves that the log does too.
            register_regions(written);
            let id = versions::id_of(Object::Rows(written.relation()));
            own::register(id, &transaction);
        }
    });
    CONTEXT.registered.set(writes);
    if track_counts::was_off() {
        own::register(versions::id_of(Object::Database), &transaction);
    }
}

#[cold]
#[inline(never)]
fn register_catalog(
    transaction: Transaction,
    changes: impl Iterator<Item = Change>,
    ending: Ending,
) {
    let changes = Vec::from_iter(changes);
    // Autovacuum changes only statistics, unless it drops an orphaned temporary table.
    let has_dropped = || {
        changes
            .iter()
            .any(|&(object, _)| object == invalidation::DEPENDENCIES)
    };
    if session::is_autovacuum() && !has_dropped() {
        return;
    }
    let mut slots = Vec::from_iter(
        changes
            .iter()
            .map(|&(object, database)| object.slot(database)),
    );
    if slots.is_empty() {
        return;
    }
    slots.sort_unstable();
    slots.dedup();
    slots.iter().for_each(|&id| own::register(id, &transaction));
    if ending == Ending::Prepare {
        return prepared::watch(transaction.xid());
    }
    // Other backends see the commit before they get its messages, and may plan with old
    // definitions in between. Mark the slots until the messages are out, and no longer: whoever
    // waits for one of this transaction's locks plans as soon as it is released.
    transaction::before_unlocking(|| versions::delivered(&CONTEXT.undelivered.take()));
    slots
        .iter()
        .for_each(|&id| versions::slot(id).begin_delivery());
    CONTEXT.undelivered.replace(slots);
}

/// Whether the transaction that is ending has been through [`before_commit`].
#[inline]
pub fn is_committing() -> bool {
    CONTEXT.committing.get().is_some()
}

/// For the end of a transaction. Returns it if it has been through [`before_commit`].
#[inline]
pub fn take_committing() -> Option<Transaction> {
    CONTEXT.committing.take()
}

/// Catches what `ON COMMIT DROP` took with it, which PostgreSQL does after the pre-commit callbacks.
/// The transaction still holds its locks on all of that.
#[cold]
pub fn register_late_drops(transaction: Transaction) {
    if CONTEXT.undelivered.borrow().is_empty() {
        return;
    }
    let changes = invalidation::pending().into_iter().flatten();
    let mut slots = Vec::from_iter(changes.map(|(object, database)| object.slot(database)));
    slots.sort_unstable();
    slots.dedup();
    let mut undelivered = CONTEXT.undelivered.borrow_mut();
    slots.retain(|id| undelivered.binary_search(id).is_err());
    for &id in &slots {
        own::register(id, &transaction);
        versions::slot(id).begin_delivery();
    }
    undelivered.append(&mut slots);
}

/// Catches a row that another extension's pre-commit callback wrote after ours had run.
pub fn after_commit(transaction: Transaction) {
    let mut writes = 0;
    transaction::written_tables(transaction, |written| writes += 1 + written.rows());
    if writes != CONTEXT.registered.get() {
        register_rows(transaction, |written| {
            regions::register_late(written.relation())
        });
    }
}
