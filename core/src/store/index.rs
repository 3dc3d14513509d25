//! Each shard's hash table. It grows one bucket at a time (linear hashing), so no insert
//! pays for a rehash and buckets that were never needed are never touched.

use super::Store;
use super::area::{Shared, Word};
use super::entry::Entry;
use super::layout::mix;
use super::locks::Locks;
use super::queue::Queues;

#[repr(C, align(128))]
pub struct Shard {
    pub buckets: Word,
    /// Transient entries too.
    pub entries: Word,
    /// The next bucket to search for invalid entries.
    pub hand: Word,
    pub queues: Queues,
}

// SAFETY: words only.
unsafe impl Shared for Shard {}

/// Everything here but `shard_of` needs the shard's lock.
impl<L: Locks> Store<L> {
    #[inline]
    pub(super) fn shard_of(&self, hash: u64) -> usize {
        (mix(hash) >> 48) as usize & (self.layout.shard_count - 1)
    }

    #[inline]
    pub(super) fn shard(&self, shard: usize) -> &Shard {
        self.area.element(self.layout.shards, shard)
    }

    pub(super) fn format_index(&self) {
        for shard in 0..self.layout.shard_count {
            self.shard(shard).buckets.set(1);
            self.bucket(shard, 0).set(0);
        }
    }

    #[inline]
    fn bucket(&self, shard: usize, bucket: u64) -> &Word {
        let index = shard as u64 * self.layout.buckets_per_shard + bucket;
        self.area.element(self.layout.buckets, index as usize)
    }

    #[inline]
    pub(super) fn bucket_of(&self, shard: usize, hash: u64) -> u64 {
        let count = self.shard(shard).buckets.get();
        let mask = count.next_power_of_two() - 1;
        let bucket = mix(hash) & mask;
        if bucket < count {
            bucket
        } else {
            bucket & mask >> 1
        }
    }

    #[inline]
    pub(super) fn in_bucket(&self, shard: usize, bucket: u64) -> impl Iterator<Item = Entry<'_>> {
        let mut next = self.bucket(shard, bucket).get();
        std::iter::from_fn(move || {
            let entry = (next != 0).then(|| Entry::new(&self.area, next))?;
            next = entry.next_in_bucket.get();
            Some(entry)
        })
    }

    pub(super) fn in_shard(&self, shard: usize) -> impl Iterator<Item = Entry<'_>> {
        (0..self.shard(shard).buckets.get()).flat_map(move |bucket| self.in_bucket(shard, bucket))
    }

    #[inline]
    pub(super) fn find_key(&self, shard: usize, hash: u64, key: &[u8]) -> Option<Entry<'_>> {
        self.in_bucket(shard, self.bucket_of(shard, hash))
            .find(|entry| entry.hash.get() == hash && entry.has_key(key))
    }

    #[inline]
    pub(super) fn find_id(&self, shard: usize, hash: u64, id: u64) -> Option<Entry<'_>> {
        self.in_bucket(shard, self.bucket_of(shard, hash))
            .find(|entry| entry.id.get() == id)
    }

    pub(super) fn index(&self, shard: usize, entry: Entry<'_>) {
        self.push_in_bucket(shard, entry);
        let table = self.shard(shard);
        table.entries.set(table.entries.get() + 1);
        let count = table.buckets.get();
        if table.entries.get() * 2 > count && count < self.layout.buckets_per_shard {
            let parent = count - (1 << count.ilog2());
            let moved = self.in_bucket(shard, parent);
            self.bucket(shard, parent).set(0);
            self.bucket(shard, count).set(0);
            table.buckets.set(count + 1);
            moved.for_each(|entry| self.push_in_bucket(shard, entry));
        }
    }

    fn push_in_bucket(&self, shard: usize, entry: Entry<'_>) {
        let bucket = self.bucket(shard, self.bucket_of(shard, entry.hash.get()));
        entry.next_in_bucket.set(bucket.get());
        bucket.set(entry.at);
    }

    pub(super) fn unindex(&self, shard: usize, entry: Entry<'_>) {
        let bucket = self.bucket_of(shard, entry.hash.get());
        let next = entry.next_in_bucket.get();
        let mut others = self.in_bucket(shard, bucket);
        match others.find(|other| other.next_in_bucket.get() == entry.at) {
            Some(previous) => previous.next_in_bucket.set(next),
            None => self.bucket(shard, bucket).set(next),
        }
        let table = self.shard(shard);
        table.entries.set(table.entries.get() - 1);
    }
}
