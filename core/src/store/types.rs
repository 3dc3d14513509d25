//! What goes into the store and what comes out.

use serde::{Deserialize, Serialize};
use std::collections::TryReserveError;
use std::ops::Deref;

/// Facts about an entry. Times are the caller's monotonic microseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Meta {
    pub database: u32,
    pub role: u32,
    pub rows: u64,
    pub compute_us: u64,
    pub stored_at: u64,
    /// When the result was last known to be exact.
    pub exact_at: u64,
    pub plan_cost: f64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Header {
    /// Unique, never 0, below 2^63.
    pub id: u64,
    pub hits: u64,
    /// All that the entry occupies.
    pub bytes: u64,
    pub meta: Meta,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct NewEntry<'a> {
    pub hash: u64,
    pub key: &'a [u8],
    /// The entry is invalid once any of these is not current.
    pub stamps: &'a [u64],
    pub head: &'a [u8],
    pub body: &'a [u8],
    pub meta: Meta,
    /// The most entries that `meta.database` may have; 0 for no limit.
    pub max_entries: u64,
    /// A hand-off between sessions: outside the capacity, the usage and the listing,
    /// never evicted, and removed by the caller.
    pub transient: bool,
}

impl<'a> NewEntry<'a> {
    /// The entry that `copied` is a copy of.
    pub fn of(hash: u64, key: &'a [u8], copied: &'a Copied) -> Self {
        NewEntry {
            hash,
            key,
            stamps: &copied.stamps,
            head: &copied.head,
            body: &copied.body,
            meta: copied.header.meta,
            ..NewEntry::default()
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Inserted {
    pub id: u64,
    /// All that the entry occupies.
    pub bytes: u64,
    /// Valid entries that made room.
    pub evicted: u64,
    /// Invalid entries that made room.
    pub reclaimed: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refused {
    /// It would take more than half of the capacity.
    TooLarge,
    /// The capacity is 0, or the room is held by what cannot be evicted.
    NoCapacity,
}

/// A hit only marks its entry, so both orders are applied when room is needed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Eviction {
    /// Entries that were hit are protected from those that were not.
    #[default]
    Slru,
    /// One queue, where a hit earns a second chance.
    Lru,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub entries: u64,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
}

/// A private copy of an entry. Reusing one saves its allocations.
#[derive(Debug, Clone, Default)]
pub struct Copied {
    pub header: Header,
    pub stamps: Vec<u64>,
    pub head: Vec<u8>,
    pub body: Body,
}

/// Bytes that start on an 8-byte boundary, as tuples must.
#[derive(Debug, Clone, Default)]
pub struct Body {
    pub(super) words: Vec<u64>,
    pub(super) len: usize,
}

impl Body {
    pub fn capacity(&self) -> usize {
        self.words.capacity() * 8
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Adds `more` bytes of no particular value, for the caller to overwrite.
    pub(crate) fn lengthen(&mut self, more: usize) -> Result<&mut [u8], TryReserveError> {
        let (start, end) = (self.len, self.len + more);
        let words = end.div_ceil(8).max(self.words.len());
        self.words.try_reserve(words - self.words.len())?;
        self.words.resize(words, 0);
        self.len = end;
        Ok(&mut bytemuck::cast_slice_mut(&mut self.words)[start..end])
    }
}

impl Deref for Body {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.words)[..self.len]
    }
}

/// What came of appending to an entry. Others may have made room even if it failed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Extended {
    pub is_done: bool,
    pub evicted: u64,
    pub reclaimed: u64,
}
