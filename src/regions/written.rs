//! The rows that the triggers have reported in one transaction.

use std::collections::BTreeMap;

use query_cache_core::region::{RegionRef, Touched};

use crate::pg::Oid;
use crate::pg::regions::WrittenRow;

/// Up to this many tables are emptied rather than freed, so small writes allocate nothing.
const KEPT_TABLES: usize = 8;

pub struct WrittenRows {
    tables: BTreeMap<Oid, Table>,
    is_empty: bool,
}

#[derive(Default)]
struct Table {
    /// The hash of the layout under which the rows were noted.
    layout: Option<u64>,
    /// The layout changed meanwhile.
    is_spoilt: bool,
    /// Keeps the rows of subtransactions that rolled back, which only makes it wider.
    touched: Touched,
    /// The rows reported in each open subtransaction, outermost first.
    counts: Vec<(u32, u64)>,
}

impl Table {
    fn count(&mut self, subtransaction: u32, rows: u64) {
        match self.counts.last_mut() {
            Some((last, count)) if *last == subtransaction => *count += rows,
            _ => self.counts.push((subtransaction, rows)),
        }
    }
}

impl WrittenRows {
    pub const fn new() -> WrittenRows {
        WrittenRows {
            tables: BTreeMap::new(),
            is_empty: true,
        }
    }

    #[inline]
    pub fn add(&mut self, row: &WrittenRow) {
        self.is_empty = false;
        let table = self.tables.entry(row.table).or_default();
        if *table.layout.get_or_insert(row.layout.hash) != row.layout.hash {
            table.is_spoilt = true;
            return;
        }
        for version in row.versions() {
            let columns = row.layout.columns.iter();
            table
                .touched
                .add(columns.map(|column| version.piece(column)));
        }
        table.count(row.subtransaction(), 1);
    }

    pub fn end_subtransaction(&mut self, own: u32, parent_if_committed: Option<u32>) {
        for table in self.tables.values_mut() {
            let ended = table.counts.pop_if(|(id, _)| *id == own);
            if let Some(((_, rows), parent)) = ended.zip(parent_if_committed) {
                table.count(parent, rows);
            }
        }
    }

    /// What was written to `table`: all of it, unless the trigger saw exactly `rows` rows under
    /// this layout.
    pub(super) fn region(&mut self, table: Oid, layout: u64, rows: Option<u64>) -> RegionRef<'_> {
        let is_complete = |table: &&mut Table| {
            let seen = table.counts.iter().map(|(_, count)| count).sum();
            table.layout == Some(layout) && !table.is_spoilt && rows == Some(seen)
        };
        let table = self.tables.get_mut(&table).filter(is_complete);
        table.map_or(RegionRef::EVERYTHING, |table| table.touched.region())
    }

    #[inline]
    pub fn clear(&mut self) {
        if std::mem::replace(&mut self.is_empty, true) {
            return;
        }
        if self.tables.len() > KEPT_TABLES {
            self.tables.clear();
        }
        for table in self.tables.values_mut() {
            (table.layout, table.is_spoilt) = (None, false);
            table.touched.clear();
            table.counts.clear();
        }
    }
}
