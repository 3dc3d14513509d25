//! Where each part of the area starts. It follows from the length alone.

use super::heap::Arena;
use super::index::Shard;
use super::locks::MAX_SHARDS;
use super::queue::Queues;
use super::totals::{Database, Totals};

/// A full store of the smallest entries has two or three to a bucket.
const BYTES_PER_BUCKET: u64 = 512;

#[derive(Debug, Clone, Copy)]
pub struct Layout {
    /// A power of two. There are as many arenas.
    pub shard_count: usize,
    pub database_count: usize,
    pub buckets_per_shard: u64,
    pub arena_bytes: u64,
    pub shards: u64,
    pub arenas: u64,
    pub databases: u64,
    pub database_queues: u64,
    pub buckets: u64,
    pub heap: u64,
}

impl Layout {
    pub fn new(len: u64) -> Self {
        let shard_count = ((len >> 21).next_power_of_two() as usize).clamp(2, MAX_SHARDS);
        let database_count = ((len >> 18) as usize).clamp(64, 1024);
        let buckets_per_shard = len / BYTES_PER_BUCKET / shard_count as u64;

        let mut end = 0;
        let mut place = |bytes: usize| {
            let start = end;
            end = (start + bytes as u64).next_multiple_of(128);
            start
        };
        place(size_of::<Totals>());
        let shards = place(shard_count * size_of::<Shard>());
        let arenas = place(shard_count * size_of::<Arena>());
        let databases = place(database_count * size_of::<Database>());
        let database_queues = place(shard_count * database_count * size_of::<Queues>());
        let buckets = place(shard_count * buckets_per_shard as usize * 8);
        let heap = place(0);
        Layout {
            shard_count,
            database_count,
            buckets_per_shard,
            arena_bytes: ((len - heap) / shard_count as u64) & !7,
            shards,
            arenas,
            databases,
            database_queues,
            buckets,
            heap,
        }
    }

    pub fn heap_bytes(&self) -> u64 {
        self.arena_bytes * self.shard_count as u64
    }

    /// Some of the heap stays free, or a full store would cut every entry into many pieces.
    pub fn full_capacity(&self) -> u64 {
        self.heap_bytes() - self.heap_bytes() / 16
    }

    /// Every shard (or arena) once, starting from one that `seed` picks.
    pub fn shards_from(&self, seed: u64) -> impl Iterator<Item = usize> + use<> {
        let count = self.shard_count;
        (0..count).map(move |step| (seed as usize).wrapping_add(step) & (count - 1))
    }
}

/// Spreads the bits of a number, so that any part of the result can pick a place.
#[inline]
pub fn mix(value: u64) -> u64 {
    let product = u128::from(value) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}
