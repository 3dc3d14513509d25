//! An entry as it lies in its chain: `| Record | key | stamps | head | body |`.
//! Only the record is sure to be in one piece.

use super::area::{Area, Shared, Word};
use super::heap::{EXTENT_HEADER, Extent};
use super::queue::Links;
use super::{Header, Meta, NewEntry};
use std::ops::Deref;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, Ordering::Relaxed};

pub const PROTECTED: u8 = 1;
pub const TRANSIENT: u8 = 2;
pub const EXTENDED: u8 = 4;
/// An entry that this one replaced had been hit.
pub const WAS_HIT: u8 = 8;

pub const RECORD_BYTES: u64 = size_of::<Record>() as u64;
const _: () = assert!(RECORD_BYTES == 152);

#[repr(C)]
pub struct Record {
    pub next_in_bucket: Word,
    pub hash: Word,
    pub id: Word,
    pub body_len: Word,
    key_len: AtomicU32,
    head_len: AtomicU32,
    stamp_count: AtomicU32,
    slot: AtomicU16,
    flags: AtomicU8,
    /// Recent hits. Each pass of eviction halves them.
    credit: AtomicU8,
    pub hits: Word,
    pub exact_at: Word,
    pub bytes: Word,
    /// The sequence number at which it joined its queue.
    pub queued_at: Word,
    /// Its place among the shard's entries, and among those of its database there.
    pub links: [Links; 2],
    database: AtomicU32,
    role: AtomicU32,
    rows: Word,
    compute_us: Word,
    stored_at: Word,
    plan_cost: Word,
}

// SAFETY: atomics only.
unsafe impl Shared for Record {}

impl Record {
    pub fn key_len(&self) -> usize {
        self.key_len.load(Relaxed) as usize
    }

    pub fn head_len(&self) -> usize {
        self.head_len.load(Relaxed) as usize
    }

    pub fn stamp_count(&self) -> usize {
        self.stamp_count.load(Relaxed) as usize
    }

    /// Where its database's totals are.
    pub fn slot(&self) -> usize {
        self.slot.load(Relaxed).into()
    }

    pub fn set_slot(&self, slot: usize) {
        self.slot.store(slot as u16, Relaxed);
    }

    pub fn is(&self, flag: u8) -> bool {
        self.flags.load(Relaxed) & flag != 0
    }

    pub fn set_flag(&self, flag: u8, on: bool) {
        let others = self.flags.load(Relaxed) & !flag;
        self.flags
            .store(others | if on { flag } else { 0 }, Relaxed);
    }

    pub fn credit(&self) -> u8 {
        self.credit.load(Relaxed)
    }

    pub fn set_credit(&self, credit: u8) {
        self.credit.store(credit, Relaxed);
    }

    pub fn was_hit(&self) -> bool {
        self.hits.get() > 0 || self.is(WAS_HIT)
    }

    pub fn database(&self) -> u32 {
        self.database.load(Relaxed)
    }

    pub fn role(&self) -> u32 {
        self.role.load(Relaxed)
    }

    pub fn last_used(&self) -> u64 {
        self.exact_at.get().max(self.stored_at.get())
    }

    pub fn header(&self) -> Header {
        Header {
            id: self.id.get(),
            hits: self.hits.get(),
            bytes: self.bytes.get(),
            meta: Meta {
                database: self.database(),
                role: self.role(),
                rows: self.rows.get(),
                compute_us: self.compute_us.get(),
                stored_at: self.stored_at.get(),
                exact_at: self.exact_at.get(),
                plan_cost: f64::from_bits(self.plan_cost.get()),
            },
        }
    }
}

/// An entry, known by the offset of its first extent. Valid while its shard is locked,
/// or while it is unlinked and ours.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub at: u64,
    record: &'a Record,
    area: &'a Area,
}

impl Deref for Entry<'_> {
    type Target = Record;

    fn deref(&self) -> &Record {
        self.record
    }
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn new(area: &'a Area, at: u64) -> Self {
        let record = area.at(at + EXTENT_HEADER);
        Entry { at, record, area }
    }

    /// The entry that a link points to, if any.
    #[inline]
    pub fn follow(area: &'a Area, link: &Word) -> Option<Self> {
        let at = link.get();
        (at != 0).then(|| Entry::new(area, at))
    }

    pub fn fill(&self, new: &NewEntry, id: u64, bytes: u64) {
        self.hash.set(new.hash);
        self.id.set(id);
        self.body_len.set(new.body.len() as u64);
        self.key_len.store(new.key.len() as u32, Relaxed);
        self.head_len.store(new.head.len() as u32, Relaxed);
        self.stamp_count.store(new.stamps.len() as u32, Relaxed);
        (self.flags).store(if new.transient { TRANSIENT } else { 0 }, Relaxed);
        self.set_credit(0);
        self.hits.set(0);
        self.bytes.set(bytes);
        self.database.store(new.meta.database, Relaxed);
        self.role.store(new.meta.role, Relaxed);
        self.rows.set(new.meta.rows);
        self.compute_us.set(new.meta.compute_us);
        self.stored_at.set(new.meta.stored_at);
        self.exact_at.set(new.meta.exact_at);
        self.plan_cost.set(new.meta.plan_cost.to_bits());
        let mut cursor = self.at_key();
        for part in [
            new.key,
            bytemuck::cast_slice(new.stamps),
            new.head,
            new.body,
        ] {
            cursor.write(part);
        }
    }

    #[inline]
    pub fn at_key(&self) -> Cursor<'a> {
        let mut cursor = Cursor::new(self.area, self.at);
        cursor.skip(RECORD_BYTES as usize);
        cursor
    }

    #[inline]
    pub fn at_stamps(&self) -> Cursor<'a> {
        let mut cursor = self.at_key();
        cursor.skip(self.key_len());
        cursor
    }

    pub fn has_key(&self, key: &[u8]) -> bool {
        self.key_len() == key.len() && self.at_key().matches(key)
    }

    pub fn is_invalid(&self, is_current: &dyn Fn(u64) -> bool) -> bool {
        let mut cursor = self.at_stamps();
        (0..self.stamp_count()).any(|_| {
            let mut stamp = [0; 8];
            cursor.read(&mut stamp);
            !is_current(u64::from_ne_bytes(stamp))
        })
    }

    pub fn extents(&self) -> impl Iterator<Item = &'a Extent> + use<'a> {
        let area = self.area;
        std::iter::successors(Some(area.at::<Extent>(self.at)), move |extent| {
            let next = extent.next.get();
            (next != 0).then(|| area.at(next))
        })
    }
}

/// A position in a chain's payload.
pub struct Cursor<'a> {
    area: &'a Area,
    at: u64,
    left: u64,
    next: u64,
}

impl<'a> Cursor<'a> {
    #[inline]
    pub fn new(area: &'a Area, first: u64) -> Self {
        let extent: &Extent = area.at(first);
        Cursor {
            area,
            at: first + EXTENT_HEADER,
            left: extent.payload_len(),
            next: extent.next.get(),
        }
    }

    /// Moves `len` bytes on, giving each unbroken run's offset and its range within `len`.
    #[inline]
    fn advance(&mut self, len: usize, mut run: impl FnMut(u64, std::ops::Range<usize>)) {
        let mut done = 0;
        while done < len {
            if self.left == 0 {
                if self.next == 0 {
                    // The record promised more than the chain holds: memory is corrupt.
                    std::process::abort();
                }
                *self = Cursor::new(self.area, self.next);
            }
            let step = self.left.min((len - done) as u64);
            run(self.at, done..done + step as usize);
            self.at += step;
            self.left -= step;
            done += step as usize;
        }
    }

    #[inline]
    pub fn skip(&mut self, len: usize) {
        self.advance(len, |_, _| {});
    }

    #[inline]
    pub fn read(&mut self, into: &mut [u8]) {
        let area = self.area;
        self.advance(into.len(), |at, range| {
            let bytes = area.bytes(at, range.len());
            into[range].copy_from_slice(bytes);
        });
    }

    pub fn write(&mut self, bytes: &[u8]) {
        let area = self.area;
        self.advance(bytes.len(), |at, range| area.write(at, &bytes[range]));
    }

    #[inline]
    fn matches(&mut self, bytes: &[u8]) -> bool {
        let (area, mut same) = (self.area, true);
        self.advance(bytes.len(), |at, range| {
            same &= area.bytes(at, range.len()) == &bytes[range];
        });
        same
    }
}
