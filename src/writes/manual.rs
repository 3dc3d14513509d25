//! Manual invalidation, which counts as a change of its transaction too.
//!
//! After `UPDATE`, an invalidation and `COMMIT`, no reader should get the old rows. But one who
//! accepts staleness may store them again between the last two, so the commit invalidates once more.

use query_cache_core::versions::Object;

use super::context::CONTEXT;
use crate::pg::transaction::{self, Transaction};
use crate::shared::{manual, versions};

/// Invalidates the entries that depend on `object`, with those that are being computed.
pub fn invalidate(object: Object) {
    let id = versions::id_of(object);
    manual::note();
    versions::slot(id).invalidate();
    if CONTEXT.manual.borrow().is_empty() {
        transaction::after_end(|| drop(CONTEXT.manual.take()));
    }
    CONTEXT.manual.borrow_mut().insert(id);
}

#[inline]
pub(super) fn register(transaction: Transaction) {
    let slots = CONTEXT.manual.borrow();
    if !slots.is_empty() {
        (slots.iter()).for_each(|&id| _ = versions::slot(id).register(&transaction));
    }
}
