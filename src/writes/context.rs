//! The one owner of what this backend knows of its own writes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use query_cache_core::versions::{SLOTS, SlotId};
use rustc_hash::{FxBuildHasher, FxHashSet};

use crate::pg::Local;
use crate::pg::transaction::Transaction;
use crate::regions::WrittenRows;

pub struct Context {
    /// The catalog slots that this transaction may have changed. They stay after a savepoint is
    /// rolled back, as a plan made inside it may too.
    pub catalog: RefCell<FxHashSet<SlotId>>,
    pub has_catalog: Cell<bool>,
    /// Its rows in tracked tables.
    pub rows: RefCell<WrittenRows>,
    /// The slots that it has invalidated manually.
    pub manual: RefCell<BTreeSet<SlotId>>,

    /// The transaction that has registered its writes and is committing.
    pub committing: Cell<Option<Transaction>>,
    /// The tables and the rows that it registered, added up.
    pub registered: Cell<u64>,
    /// The catalog slots whose change it has yet to announce.
    pub undelivered: RefCell<Vec<SlotId>>,

    /// A time by which all of this session's commits were visible; 0 if it has committed since.
    pub all_visible_at: Cell<u64>,
    /// The transactions that it has prepared, and has not yet found to have ended.
    pub prepared: RefCell<Vec<u64>>,
    /// When it last committed a transaction that another may have prepared; 0 if never.
    pub unknown_commit_at: Cell<u64>,
    /// Whether it has run `SET TRANSACTION SNAPSHOT`, which leaves no trace that an extension can read.
    pub has_imported_snapshot: Cell<bool>,
}

pub static CONTEXT: Local<Context> = Local::new(Context {
    catalog: RefCell::new(FxHashSet::with_hasher(FxBuildHasher)),
    has_catalog: Cell::new(false),
    rows: RefCell::new(WrittenRows::new()),
    manual: RefCell::new(BTreeSet::new()),
    committing: Cell::new(None),
    registered: Cell::new(0),
    undelivered: RefCell::new(Vec::new()),
    all_visible_at: Cell::new(0),
    prepared: RefCell::new(Vec::new()),
    unknown_commit_at: Cell::new(0),
    has_imported_snapshot: Cell::new(false),
});

#[derive(Clone, Copy)]
pub struct Commit {
    /// The version that it gave the slot.
    pub version: u64,
    pub at: u64,
}

/// This session's last commit in each slot. It stands apart so that it is all zeroes, and the pages
/// that are never touched cost nothing.
pub static COMMITTED: Local<[Cell<Commit>; SLOTS]> =
    Local::new([const { Cell::new(Commit { version: 0, at: 0 }) }; SLOTS]);
