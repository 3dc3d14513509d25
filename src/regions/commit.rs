//! Appends what a transaction wrote to the logs, before anyone can see it commit.

use std::cell::RefCell;

use query_cache_core::region::RegionRef;
use query_cache_core::versions::Writer;

use super::WrittenRows;
use crate::pg::Oid;
use crate::pg::regions::layout_of;
use crate::pg::transaction::{Transaction, Written};
use crate::shared::regions as logs;

/// How many writers may pile up behind an old snapshot before each is asked whether it has ended.
const BACKLOG: usize = 32;

/// The transaction's lock on the table keeps its tracking as it was when the rows were written.
#[inline]
pub fn register(transaction: Transaction, written: Written, reported: &RefCell<WrittenRows>) {
    if let Some(layout) = layout_of(written.relation()) {
        register_tracked(transaction, written, layout.hash, reported);
    }
}

fn register_tracked(
    transaction: Transaction,
    written: Written,
    layout: u64,
    reported: &RefCell<WrittenRows>,
) {
    let table = logs::table(written.relation(), layout);
    let (xid, oldest) = (transaction.xid(), transaction.oldest_running());
    let rows = (!written.was_truncated()).then(|| written.rows());
    let mut reported = reported.borrow_mut();
    let region = reported.region(written.relation(), layout, rows);
    let backlog = logs::write(table, |log| {
        log.append(table, Some(xid), region, |other| other < oldest);
        log.backlog::<BACKLOG>()
    });
    if let Some(backlog) = backlog {
        let count = backlog
            .iter()
            .take_while(|&&other| other < oldest || transaction.has_ended(other))
            .count();
        logs::write(table, |log| {
            log.pass_ended(|other| backlog[..count].contains(&other))
        });
    }
}

/// For a write that was noticed only after the commit, when the catalogs can no longer be read.
#[cold]
pub fn register_late(relation: Oid) {
    let table = logs::table(relation, 0);
    logs::write(table, |log| {
        log.append(table, None, RegionRef::EVERYTHING, |_| false)
    });
}
