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
    /// Whether the session has committed a transaction that another may have prepared.
    pub has_unknown_commit: Cell<bool>,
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
    has_unknown_commit: Cell::new(false),
    has_imported_snapshot: Cell::new(false),
});

/// The version that this session's last commit gave each slot. It stands apart so that it is all
/// zeroes, and the pages that are never touched cost nothing.
pub static COMMITTED: Local<[Cell<u64>; SLOTS]> = Local::new([const { Cell::new(0) }; SLOTS]);
