//! Recounts everything that the store keeps a running total of.

use super::Store;
use super::area::Word;
use super::entry::{PROTECTED, RECORD_BYTES, TRANSIENT};
use super::heap::{CLASSES, Extent, FREE, MIN_EXTENT, PREVIOUS_FREE, class_of};
use super::locks::Locks;
use super::queue::Scope;
use super::totals::{ROLE_COUNTERS, role_counter};
use std::collections::HashSet;

impl<L: Locks> Store<L> {
    /// For tests, while nobody else uses the store.
    ///
    /// # Panics
    /// If the heap, the index, the queues and the totals disagree.
    pub fn validate(&self) {
        let in_use: u64 = (0..self.layout.shard_count)
            .map(|a| self.validate_arena(a))
            .sum();
        let in_entries: u64 = (0..self.layout.shard_count)
            .map(|s| self.validate_shard(s))
            .sum();
        assert_eq!(in_use, in_entries, "every extent in use is an entry's");
        self.validate_totals();
    }

    /// Returns the bytes in use.
    fn validate_arena(&self, index: usize) -> u64 {
        let mut at = self.arena_start(index);
        let end = at + self.layout.arena_bytes - 8;
        let (mut in_use, mut free, mut previous_free) = (0, HashSet::new(), false);
        loop {
            let tag = self.area.at::<Word>(at).get();
            assert_eq!(tag & PREVIOUS_FREE != 0, previous_free);
            if at == end {
                break;
            }
            let size = tag >> 8;
            assert!(size >= MIN_EXTENT && at + size <= end);
            if tag & FREE != 0 {
                assert!(!previous_free, "free neighbours are merged");
                assert_eq!(self.area.at::<Word>(at + size - 8).get(), size);
                free.insert(at);
            } else {
                in_use += size;
            }
            previous_free = tag & FREE != 0;
            at += size;
        }
        let arena = self.arena(index);
        for class in 0..CLASSES {
            let mut at = arena.classes[class].get();
            assert_eq!(arena.occupied() >> class & 1 == 1, at != 0);
            while at != 0 {
                let extent: &Extent = self.area.at(at);
                assert!(free.remove(&at) && class_of(extent.size()) == class);
                at = extent.next.get();
            }
        }
        assert!(free.is_empty(), "every free extent is in a class");
        in_use
    }

    /// Returns the bytes of its entries.
    fn validate_shard(&self, shard: usize) -> u64 {
        let (mut bytes, mut count, mut kept) = (0, 0, HashSet::new());
        for entry in self.in_shard(shard) {
            let hash = entry.hash.get();
            assert_eq!(self.shard_of(hash), shard);
            let found = self.find_id(shard, hash, entry.id.get());
            assert_eq!(found.map(|found| found.at), Some(entry.at));
            let parts = entry.key_len() + entry.stamp_count() * 8 + entry.head_len();
            let payload: u64 = entry.extents().map(Extent::payload_len).sum();
            assert_eq!(payload, RECORD_BYTES + parts as u64 + entry.body_len.get());
            assert_eq!(
                entry.extents().map(Extent::size).sum::<u64>(),
                entry.bytes.get()
            );
            bytes += entry.bytes.get();
            count += 1;
            if !entry.is(TRANSIENT) {
                kept.insert(entry.at);
            }
        }
        assert_eq!(count, self.shard(shard).entries.get());

        let mut queued = [kept.clone(), kept];
        let databases = (0..self.layout.database_count).map(|slot| Scope::Database { slot });
        for scope in databases.chain([Scope::All]) {
            for protected in [false, true] {
                let oldest = self.in_queue(shard, scope, protected).next();
                let published = self.queue(shard, scope, protected).oldest_at.get();
                assert_eq!(published, oldest.map_or(0, |entry| entry.queued_at.get()));
                let mut last = 0;
                for entry in self.in_queue(shard, scope, protected) {
                    assert!(queued[scope.ring()].remove(&entry.at));
                    assert!([Scope::All, Scope::Database { slot: entry.slot() }].contains(&scope));
                    assert_eq!(entry.is(PROTECTED), protected);
                    assert!(entry.queued_at.get() > last);
                    last = entry.queued_at.get();
                }
            }
        }
        assert!(
            queued.iter().all(HashSet::is_empty),
            "every entry is queued"
        );
        bytes
    }

    fn validate_totals(&self) {
        let (mut used, mut entries, mut protected) = (0, 0, 0);
        let mut databases = vec![(0, 0, 0); self.layout.database_count];
        let mut roles = [0; ROLE_COUNTERS];
        let all = (0..self.layout.shard_count).flat_map(|shard| self.in_shard(shard));
        for entry in all.filter(|entry| !entry.is(TRANSIENT)) {
            let (bytes, is_protected) = (entry.bytes.get(), u64::from(entry.is(PROTECTED)));
            used += bytes;
            entries += 1;
            protected += bytes * is_protected;
            let database = &mut databases[entry.slot()];
            *database = (
                database.0 + 1,
                database.1 + is_protected,
                database.2 + bytes,
            );
            roles[role_counter(entry.database(), entry.role())] += bytes;
        }
        let totals = self.totals();
        assert_eq!((totals.used.get(), totals.entries.get()), (used, entries));
        assert_eq!(totals.protected_bytes.get(), protected);
        assert!(totals.role_bytes.iter().map(Word::get).eq(roles));
        for (slot, counted) in databases.into_iter().enumerate() {
            let kept = self.database(slot);
            let kept = (
                kept.entries(),
                kept.protected_entries.get(),
                kept.bytes.get(),
            );
            assert_eq!(kept, counted);
        }
    }
}
