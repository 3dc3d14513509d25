//! The rows that the triggers have reported in this transaction.

use crate::pg::regions::{WrittenRow, watch_subtransactions};
use crate::pg::{Local, Oid};
use query_cache_core::region::{RegionRef, Touched};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

/// The notes of up to this many tables are emptied rather than freed, so small writes allocate nothing.
const KEPT_TABLES: usize = 8;

#[derive(Default)]
struct Notes {
    /// Of the layout under which the rows were noted.
    fingerprint: Option<u64>,
    /// The layout changed meanwhile.
    is_spoilt: bool,
    /// Keeps the rows of subtransactions that rolled back, which only makes it wider.
    touched: Touched,
    /// The rows reported in each open subtransaction, outermost first.
    counts: Vec<(u32, u64)>,
}

static NOTES: Local<RefCell<BTreeMap<Oid, Notes>>> = Local::new(RefCell::new(BTreeMap::new()));
static IN_SESSION: Local<Cell<bool>> = Local::new(Cell::new(false));
static IN_TRANSACTION: Local<Cell<bool>> = Local::new(Cell::new(false));

pub fn note(row: &WrittenRow) {
    if !IN_SESSION.replace(true) {
        watch_subtransactions(end_subtransaction);
    }
    IN_TRANSACTION.set(true);
    let mut tables = NOTES.borrow_mut();
    let notes = tables.entry(row.table).or_default();
    if *notes.fingerprint.get_or_insert(row.layout.fingerprint) != row.layout.fingerprint {
        notes.is_spoilt = true;
        return;
    }
    for version in row.versions() {
        notes.touched.add(
            row.layout
                .columns
                .iter()
                .map(|column| version.piece(column)),
        );
    }
    notes.count(row.subtransaction(), 1);
}

impl Notes {
    fn count(&mut self, subtransaction: u32, rows: u64) {
        match self.counts.last_mut() {
            Some((last, count)) if *last == subtransaction => *count += rows,
            _ => self.counts.push((subtransaction, rows)),
        }
    }
}

fn end_subtransaction(own: u32, parent_if_committed: Option<u32>) {
    for notes in NOTES.borrow_mut().values_mut() {
        let ended = notes.counts.pop_if(|(id, _)| *id == own);
        if let Some(((_, rows), parent)) = ended.zip(parent_if_committed) {
            notes.count(parent, rows);
        }
    }
}

/// Shows `read` what was written to `table`: all of it, unless the trigger saw exactly `rows` rows
/// under this layout.
pub fn with_region<R>(
    table: Oid,
    fingerprint: u64,
    rows: Option<u64>,
    read: impl FnOnce(RegionRef) -> R,
) -> R {
    let is_complete = |notes: &&mut Notes| {
        let seen = notes.counts.iter().map(|(_, count)| count).sum();
        notes.fingerprint == Some(fingerprint) && !notes.is_spoilt && rows == Some(seen)
    };
    let mut tables = NOTES.borrow_mut();
    let notes = tables.get_mut(&table).filter(is_complete);
    read(notes.map_or(RegionRef::EVERYTHING, |notes| notes.touched.region()))
}

/// Call it whenever a transaction ends.
#[inline]
pub fn clear() {
    if IN_TRANSACTION.replace(false) {
        let mut tables = NOTES.borrow_mut();
        if tables.len() > KEPT_TABLES {
            tables.clear();
        }
        for notes in tables.values_mut() {
            (notes.fingerprint, notes.is_spoilt) = (None, false);
            notes.touched.clear();
            notes.counts.clear();
        }
    }
}
