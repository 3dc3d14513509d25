//! The eviction queues: rings of entries, oldest first.
//!
//! An entry is in two at once, its shard's and its database's within the shard, so that
//! a small database at its entry limit finds a victim without searching the others.

use super::Store;
use super::area::{Area, Shared, Word};
use super::entry::{Entry, PROTECTED};
use super::locks::Locks;

#[repr(C)]
pub struct Links {
    pub previous: Word,
    pub next: Word,
}

#[repr(C)]
pub struct Queue {
    pub oldest: Word,
    /// When the oldest joined, or 0. Read unlocked, to compare shards.
    pub oldest_at: Word,
}

/// Probation, then protected.
#[repr(C)]
pub struct Queues([Queue; 2]);

// SAFETY: words only.
unsafe impl Shared for Queues {}

/// Which entries compete for room.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    All,
    Database { slot: usize },
}

impl Scope {
    pub fn ring(self) -> usize {
        usize::from(self != Scope::All)
    }
}

impl Queue {
    fn set_oldest(&self, entry: Option<Entry<'_>>) {
        self.oldest.set(entry.map_or(0, |entry| entry.at));
        self.oldest_at.set(entry.map_or(0, |e| e.queued_at.get()));
    }

    fn push(&self, area: &Area, ring: usize, entry: Entry<'_>) {
        let Some(oldest) = Entry::follow(area, &self.oldest) else {
            entry.links[ring].previous.set(entry.at);
            entry.links[ring].next.set(entry.at);
            return self.set_oldest(Some(entry));
        };
        let newest = Entry::new(area, oldest.links[ring].previous.get());
        entry.links[ring].previous.set(newest.at);
        entry.links[ring].next.set(oldest.at);
        newest.links[ring].next.set(entry.at);
        oldest.links[ring].previous.set(entry.at);
    }

    fn remove(&self, area: &Area, ring: usize, entry: Entry<'_>) {
        let previous = Entry::new(area, entry.links[ring].previous.get());
        let next = Entry::new(area, entry.links[ring].next.get());
        previous.links[ring].next.set(next.at);
        next.links[ring].previous.set(previous.at);
        if self.oldest.get() == entry.at {
            self.set_oldest((next.at != entry.at).then_some(next));
        }
    }
}

impl<L: Locks> Store<L> {
    pub(super) fn queue(&self, shard: usize, scope: Scope, protected: bool) -> &Queue {
        let queues = match scope {
            Scope::All => &self.shard(shard).queues,
            Scope::Database { slot } => {
                let index = slot * self.layout.shard_count + shard;
                self.area.element(self.layout.database_queues, index)
            }
        };
        &queues.0[usize::from(protected)]
    }

    /// A queue's entries, oldest first. Needs the shard's lock.
    pub(super) fn in_queue(
        &self,
        shard: usize,
        scope: Scope,
        protected: bool,
    ) -> impl Iterator<Item = Entry<'_>> {
        let oldest = &self.queue(shard, scope, protected).oldest;
        std::iter::successors(Entry::follow(&self.area, oldest), move |entry| {
            let next = entry.links[scope.ring()].next.get();
            (next != oldest.get()).then(|| Entry::new(&self.area, next))
        })
    }

    /// Makes `entry` the newest of a segment. Needs the shard's exclusive lock.
    pub(super) fn enqueue(&self, shard: usize, entry: Entry<'_>, protected: bool) {
        entry.set_flag(PROTECTED, protected);
        entry.queued_at.set(self.totals().sequence.add(1));
        let slot = entry.slot();
        for scope in [Scope::All, Scope::Database { slot }] {
            (self.queue(shard, scope, protected)).push(&self.area, scope.ring(), entry);
        }
        if protected {
            self.totals().protected_bytes.add(entry.bytes.get());
            self.database(slot).protected_entries.add(1);
        }
    }

    /// Needs the shard's exclusive lock.
    pub(super) fn dequeue(&self, shard: usize, entry: Entry<'_>) {
        let (slot, protected) = (entry.slot(), entry.is(PROTECTED));
        for scope in [Scope::All, Scope::Database { slot }] {
            (self.queue(shard, scope, protected)).remove(&self.area, scope.ring(), entry);
        }
        if protected {
            self.totals().protected_bytes.sub(entry.bytes.get());
            self.database(slot).protected_entries.sub(1);
        }
    }

    pub(super) fn requeue(&self, shard: usize, entry: Entry<'_>, protected: bool) {
        self.dequeue(shard, entry);
        self.enqueue(shard, entry, protected);
    }
}
