//! What each unfinished transaction has written, as a standby learns it from the WAL.
//!
//! Memory is bounded, and a full ledger errs towards "written". A write goes to the first place
//! that has room:
//!
//! 1. the cell that its transaction id picks in a ring, which costs a few instructions;
//! 2. an ordered set of (id, slot) pairs;
//! 3. the spill, which keeps the slots and only the range of the ids.
//!
//! Ids are PostgreSQL's 32-bit ones, and a subtransaction counts as a transaction of its own.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use crate::versions::SlotId;

const CELLS: usize = 2048;
const PER_CELL: usize = 14;
const MAX_PAIRS: usize = 1 << 16;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Cell {
    xid: u32,
    /// 0 if the cell is free.
    count: u32,
    slots: [SlotId; PER_CELL],
}

const _: () = assert!(size_of::<Cell>() == 64);

/// Any transaction from `first` to `last` may have written any of the slots.
struct Spill {
    first: u32,
    last: u32,
    slots: BTreeSet<SlotId>,
}

pub struct Ledger {
    cells: Box<[Cell; CELLS]>,
    pairs: BTreeSet<(u32, SlotId)>,
    spill: Option<Spill>,
    max_pairs: usize,
}

/// The order of ids that are less than half their range apart.
fn precedes(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

impl Default for Ledger {
    fn default() -> Ledger {
        let free = Cell {
            xid: 0,
            count: 0,
            slots: [SlotId::FIRST; PER_CELL],
        };
        Ledger {
            cells: Box::new([free; CELLS]),
            pairs: BTreeSet::new(),
            spill: None,
            max_pairs: MAX_PAIRS,
        }
    }
}

impl Ledger {
    #[inline]
    pub fn record(&mut self, xid: u32, slot: SlotId) {
        let cell = &mut self.cells[xid as usize % CELLS];
        let count = cell.count as usize;
        if count == 0 {
            cell.xid = xid;
        }
        if cell.xid != xid || count >= PER_CELL {
            self.record_aside(xid, slot);
        } else if cell.slots[..count].iter().all(|&other| other != slot) {
            cell.slots[count] = slot;
            cell.count += 1;
        }
    }

    #[cold]
    fn record_aside(&mut self, xid: u32, slot: SlotId) {
        self.pairs.insert((xid, slot));
        if self.pairs.len() <= self.max_pairs {
            return;
        }
        let spill = self.spill.get_or_insert_with(|| Spill {
            first: xid,
            last: xid,
            slots: BTreeSet::new(),
        });
        for (xid, slot) in std::mem::take(&mut self.pairs) {
            if precedes(xid, spill.first) {
                spill.first = xid;
            }
            if precedes(spill.last, xid) {
                spill.last = xid;
            }
            spill.slots.insert(slot);
        }
    }

    /// Strikes out a transaction and its subtransactions, and shows `see` once each slot that they
    /// may have written.
    #[inline]
    pub fn finish(&mut self, xid: u32, subxids: &[u32], mut see: impl FnMut(SlotId)) {
        if subxids.is_empty() && self.pairs.is_empty() && self.spill.is_none() {
            self.take_cell(xid).iter().for_each(|&slot| see(slot));
        } else {
            self.gather(xid, subxids).into_iter().for_each(see);
        }
    }

    #[inline]
    fn take_cell(&mut self, xid: u32) -> &[SlotId] {
        let cell = &mut self.cells[xid as usize % CELLS];
        match cell.xid == xid {
            true => &cell.slots[..std::mem::take(&mut cell.count) as usize],
            false => &[],
        }
    }

    #[inline(never)]
    fn gather(&mut self, top: u32, subxids: &[u32]) -> BTreeSet<SlotId> {
        let xids = || subxids.iter().copied().chain([top]);
        let mut slots = BTreeSet::new();
        for xid in xids() {
            slots.extend(self.take_cell(xid));
            let own = (xid, SlotId::FIRST)..=(xid, SlotId::LAST);
            slots.extend(self.pairs.extract_if(own, |_| true).map(|(_, slot)| slot));
        }
        if let Some(spill) = &self.spill
            && xids().any(|xid| !precedes(xid, spill.first) && !precedes(spill.last, xid))
        {
            slots.extend(&spill.slots);
        }
        slots
    }

    /// Forgets the transactions before `oldest`. One that a crash ended has no last record.
    pub fn forget_before(&mut self, oldest: u32) {
        for cell in self.cells.iter_mut() {
            if precedes(cell.xid, oldest) {
                cell.count = 0;
            }
        }
        self.pairs.retain(|&(xid, _)| !precedes(xid, oldest));
        self.spill.take_if(|spill| precedes(spill.last, oldest));
        if let Some(spill) = &mut self.spill
            && precedes(spill.first, oldest)
        {
            spill.first = oldest;
        }
    }
}
