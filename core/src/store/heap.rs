//! The allocator: size classes and boundary tags, with chains instead of compaction.
//!
//! ```text
//! in use:  | tag | next in chain | payload ...            | slack |
//! free:    | tag | next in class | previous in class | ... | size |
//! tag:     size << 8 | slack << 2 | PREVIOUS_FREE | FREE
//! ```
//!
//! Free neighbours are always merged. An arena ends with a tag of size 0 that is in use.

use super::Store;
use super::area::{Area, Shared, Word};
use super::locks::{FIRST_ARENA_LOCK, Guard, Locks};

pub const EXTENT_HEADER: u64 = 16;
pub const MIN_EXTENT: u64 = 32;
/// Below this, a piece of a larger payload would be mostly header.
const SMALLEST_PIECE: u64 = 48;
pub const CLASSES: usize = 128;
pub const FREE: u64 = 1;
pub const PREVIOUS_FREE: u64 = 2;

#[repr(C)]
pub struct Extent {
    pub tag: Word,
    pub next: Word,
}

// SAFETY: words only.
unsafe impl Shared for Extent {}

impl Extent {
    #[inline]
    pub fn size(&self) -> u64 {
        self.tag.get() >> 8
    }

    #[inline]
    pub fn payload_len(&self) -> u64 {
        let tag = self.tag.get();
        (tag >> 8) - (tag >> 2 & 63) - EXTENT_HEADER
    }
}

#[repr(C, align(128))]
pub struct Arena {
    /// A bit for each class that has a free extent. Read unlocked, it is a hint.
    occupied: [Word; 2],
    pub classes: [Word; CLASSES],
}

// SAFETY: words only.
unsafe impl Shared for Arena {}

/// Four classes to each power of two, from `MIN_EXTENT` up.
pub fn class_of(size: u64) -> usize {
    let size = size.max(MIN_EXTENT);
    let power = size.ilog2() as usize;
    ((power - 5) * 4 + (size >> (power - 2) & 3) as usize).min(CLASSES - 1)
}

fn extent_size(payload: u64) -> u64 {
    (EXTENT_HEADER + payload)
        .next_multiple_of(8)
        .max(MIN_EXTENT)
}

impl Arena {
    pub fn occupied(&self) -> u128 {
        u128::from(self.occupied[1].get()) << 64 | u128::from(self.occupied[0].get())
    }

    fn set_first(&self, class: usize, at: u64) {
        self.classes[class].set(at);
        let (word, bit) = (&self.occupied[class / 64], 1 << (class % 64));
        word.set(word.get() & !bit | if at == 0 { 0 } else { bit });
    }

    fn add_free(&self, area: &Area, at: u64, size: u64) {
        let class = class_of(size);
        let next = self.classes[class].get();
        let extent: &Extent = area.at(at);
        extent.tag.set(size << 8 | FREE);
        extent.next.set(next);
        previous_in_class(area, at).set(0);
        if next != 0 {
            previous_in_class(area, next).set(at);
        }
        self.set_first(class, at);
        area.at::<Word>(at + size - 8).set(size);
        let after: &Word = area.at(at + size);
        after.set(after.get() | PREVIOUS_FREE);
    }

    /// Returns the extent's size.
    fn remove_free(&self, area: &Area, at: u64) -> u64 {
        let extent: &Extent = area.at(at);
        let (previous, next) = (previous_in_class(area, at).get(), extent.next.get());
        match previous {
            0 => self.set_first(class_of(extent.size()), next),
            _ => area.at::<Extent>(previous).next.set(next),
        }
        if next != 0 {
            previous_in_class(area, next).set(previous);
        }
        extent.size()
    }

    /// Takes an extent for `wanted` bytes, or else a large one that holds at least `least`.
    fn take(&self, area: &Area, wanted: u64, least: u64) -> Option<u64> {
        let size = extent_size(wanted);
        let first_if = |class: usize, size: u64| {
            let at = self.classes.get(class)?.get();
            (at != 0 && area.at::<Extent>(at).size() >= size).then_some(at)
        };
        let class = class_of(size);
        let above = class + 1 + (self.occupied() >> class >> 1).trailing_zeros() as usize;
        let at = first_if(class, size)
            .or_else(|| first_if(above, size))
            .or_else(|| {
                first_if(
                    self.occupied().checked_ilog2()? as usize,
                    extent_size(least),
                )
            })?;

        let mut taken = self.remove_free(area, at);
        if taken >= size + MIN_EXTENT {
            self.add_free(area, at + size, taken - size);
            taken = size;
        } else {
            let after: &Word = area.at(at + taken);
            after.set(after.get() & !PREVIOUS_FREE);
        }
        let slack = (taken - EXTENT_HEADER).saturating_sub(wanted);
        let extent: &Extent = area.at(at);
        extent.tag.set(taken << 8 | slack << 2);
        extent.next.set(0);
        Some(at)
    }

    fn give_back(&self, area: &Area, mut at: u64) {
        let tag = area.at::<Word>(at).get();
        let mut size = tag >> 8;
        if area.at::<Word>(at + size).get() & FREE != 0 {
            size += self.remove_free(area, at + size);
        }
        if tag & PREVIOUS_FREE != 0 {
            at -= area.at::<Word>(at - 8).get();
            size += self.remove_free(area, at);
        }
        self.add_free(area, at, size);
    }
}

fn previous_in_class(area: &Area, at: u64) -> &Word {
    area.at(at + EXTENT_HEADER)
}

/// Extents gathered for one payload.
pub struct Chain {
    pub first: u64,
    last: u64,
    /// All that the extents occupy.
    pub bytes: u64,
    missing: u64,
    /// How much of the payload must be in the first extent.
    unbroken: u64,
}

impl Chain {
    pub fn new(payload: u64, unbroken: u64) -> Self {
        Chain {
            first: 0,
            last: 0,
            bytes: 0,
            missing: payload,
            unbroken,
        }
    }
}

impl<L: Locks> Store<L> {
    pub(super) fn arena(&self, index: usize) -> &Arena {
        self.area.element(self.layout.arenas, index)
    }

    pub(super) fn arena_start(&self, index: usize) -> u64 {
        self.layout.heap + index as u64 * self.layout.arena_bytes
    }

    pub(super) fn format_heap(&self) {
        for index in 0..self.layout.shard_count {
            let (start, size) = (self.arena_start(index), self.layout.arena_bytes - 8);
            self.area.at::<Word>(start + size).set(0);
            self.arena(index).add_free(&self.area, start, size);
        }
    }

    /// Adds free extents to `chain`, and says whether it is now complete.
    pub(super) fn gather(&self, chain: &mut Chain, seed: u64) -> bool {
        // Few, large extents are faster to copy, so small ones are the last resort.
        let mut piece = chain.missing;
        loop {
            for index in self.layout.shards_from(seed) {
                while chain.missing > 0 && self.gather_one(chain, index, piece) {}
                if chain.missing == 0 {
                    return true;
                }
            }
            if piece <= SMALLEST_PIECE {
                return false;
            }
            piece = (piece / 2).max(SMALLEST_PIECE);
        }
    }

    fn gather_one(&self, chain: &mut Chain, index: usize, piece: u64) -> bool {
        let least = piece.max(chain.unbroken).min(chain.missing);
        let arena = self.arena(index);
        if arena.occupied() >> class_of(extent_size(least)) == 0 {
            return false;
        }
        let taken = {
            let _guard = Guard::exclusive(&self.locks, FIRST_ARENA_LOCK + index);
            arena.take(&self.area, chain.missing, least)
        };
        let Some(at) = taken else { return false };
        match chain.last {
            0 => chain.first = at,
            last => self.area.at::<Extent>(last).next.set(at),
        }
        let extent: &Extent = self.area.at(at);
        chain.last = at;
        chain.bytes += extent.size();
        chain.missing -= extent.payload_len();
        chain.unbroken = 0;
        true
    }

    /// Frees the chain that starts at `at`, which nobody else can reach.
    pub(super) fn free(&self, mut at: u64) {
        while at != 0 {
            let next = self.area.at::<Extent>(at).next.get();
            let index = ((at - self.layout.heap) / self.layout.arena_bytes) as usize;
            let _guard = Guard::exclusive(&self.locks, FIRST_ARENA_LOCK + index);
            self.arena(index).give_back(&self.area, at);
            at = next;
        }
    }
}
