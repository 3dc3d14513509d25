//! A lossy digest of all the writes to one table. It answers most readers without a look at the
//! records, and goes on answering when the records have been overwritten.
//!
//! For equality there is a hashed array of cells, each with the position of the last write of any
//! value that maps to it. For ranges of integers there are the least and greatest value written in
//! each of a few periods, which grow longer with age.

use super::shape::{Block, Term};
use super::{MAX_COLUMNS, Piece, RegionRef, Table};

const PERIODS: usize = 16;
/// The positions that a period covers before another is begun.
const PERIOD_LENGTH: u64 = 64;

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Digest {
    pub table: Table,
    /// Every write to the table after this position is covered by this digest.
    complete_after: u64,
    pub last_write: u64,
    /// For each column, the last write whose values are not all in the cells.
    last_wide: [u64; MAX_COLUMNS],
    period_count: usize,
    /// Oldest first.
    periods: [Period; PERIODS],
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Period {
    first: u64,
    last: u64,
    low: [i64; MAX_COLUMNS],
    high: [i64; MAX_COLUMNS],
}

impl Period {
    fn empty(at: u64) -> Self {
        Period {
            first: at,
            last: at,
            low: [i64::MAX; MAX_COLUMNS],
            high: [i64::MIN; MAX_COLUMNS],
        }
    }

    fn widen(&mut self, column: usize, (low, high): (i64, i64)) {
        self.low[column] = self.low[column].min(low);
        self.high[column] = self.high[column].max(high);
    }

    fn misses(&self, term: Term) -> bool {
        let (least, greatest) = (self.low[term.column], self.high[term.column]);
        let apart = |(low, high)| high < least || greatest < low;
        term.pieces()
            .all(|piece| piece.int_hull().is_some_and(apart))
    }
}

impl Digest {
    pub fn new(table: Table, complete_after: u64) -> Self {
        Digest {
            table,
            complete_after,
            last_write: complete_after,
            ..Digest::default()
        }
    }

    pub fn add(&mut self, at: u64, region: RegionRef, cells: &mut [u64]) {
        const ALL: (i64, i64) = (i64::MIN, i64::MAX);
        self.last_write = at;
        let current = self.period_for(at);
        self.periods[current].last = at;
        for block in region.blocks() {
            let mut restricted = [false; MAX_COLUMNS];
            for term in block.terms() {
                restricted[term.column] = true;
                for piece in term.pieces() {
                    match self.cell(term.column, piece, cells.len()) {
                        Some(cell) => cells[cell] = at,
                        None => self.last_wide[term.column] = at,
                    }
                    if piece != Piece::Null {
                        self.periods[current].widen(term.column, piece.int_hull().unwrap_or(ALL));
                    }
                }
            }
            for column in (0..MAX_COLUMNS).filter(|column| !restricted[*column]) {
                self.last_wide[column] = at;
                self.periods[current].widen(column, ALL);
            }
        }
    }

    /// True only if no write after position `since` overlaps `region`.
    pub fn clears(&self, region: RegionRef, since: u64, cells: &[u64]) -> bool {
        if self.last_write <= since {
            return true;
        }
        since >= self.complete_after
            && region.blocks().all(|block| {
                block.terms().any(|term| self.unwritten(term, since, cells))
                    || self.outside_periods(block, since)
            })
    }

    fn unwritten(&self, term: Term, since: u64, cells: &[u64]) -> bool {
        self.last_wide[term.column] <= since
            && term.pieces().all(|piece| {
                let cell = self.cell(term.column, piece, cells.len());
                cell.is_some_and(|cell| cells[cell] <= since)
            })
    }

    fn outside_periods(&self, block: Block, since: u64) -> bool {
        let newest_first = self.periods[..self.period_count].iter().rev();
        let mut periods = newest_first.take_while(|period| period.last > since);
        periods.all(|period| block.terms().any(|term| period.misses(term)))
    }

    fn cell(&self, column: usize, piece: Piece, cells: usize) -> Option<usize> {
        let key = match piece {
            Piece::Null => u64::MAX / 3,
            Piece::Point(value) => value.key(),
            Piece::Range(..) => return None,
        };
        // Multiplying spreads runs of keys, the usual case, more evenly than a hash would.
        let mix = |word: u64| (word ^ word >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let mixed = mix(key).wrapping_add(mix(self.table.id << 2 | column as u64));
        Some((((mixed >> 32) * cells as u64) >> 32) as usize)
    }

    /// The index of the period that takes position `at`.
    fn period_for(&mut self, at: u64) -> usize {
        let newest = self.periods[..self.period_count].last();
        if newest.is_none_or(|period| at - period.first >= PERIOD_LENGTH) {
            if self.period_count == PERIODS {
                self.merge_two_periods(at);
            }
            self.periods[self.period_count] = Period::empty(at);
            self.period_count += 1;
        }
        self.period_count - 1
    }

    /// Merges the neighbours that are shortest for their age.
    fn merge_two_periods(&mut self, now: u64) {
        let coarseness = |index: &usize| {
            let (older, newer) = (&self.periods[*index], &self.periods[index + 1]);
            (u128::from(newer.last - older.first) << 16)
                / u128::from(now - newer.last + PERIOD_LENGTH)
        };
        let index = (0..PERIODS - 1).min_by_key(coarseness).unwrap_or(0);
        let newer = self.periods[index + 1];
        self.periods[index].last = newer.last;
        for column in 0..MAX_COLUMNS {
            self.periods[index].widen(column, (newer.low[column], newer.high[column]));
        }
        self.periods.copy_within(index + 2.., index + 1);
        self.period_count -= 1;
    }
}
