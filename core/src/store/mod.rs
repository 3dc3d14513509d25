//! The entries, in one area of memory that many processes share.
//!
//! ```text
//! | totals | shards | arenas | databases | queues per database | buckets | heap ...... |
//! ```
//!
//! A key's hash picks a *shard*: a hash table and eviction queues under one lock. The
//! bytes of an entry are a chain of extents from the heap, which is cut into *arenas*
//! with a lock each. A chain takes extents from any arena, so free memory is usable
//! however it is scattered, and an entry may be far larger than a shard's share.
//!
//! Lock rules:
//! - At most one lock is held at a time, and nothing allocates, panics or calls out
//!   (but to `is_current`) under it.
//! - A shard's shared lock lets one read its entries and raise their counters; its
//!   exclusive lock lets one link, unlink and change them.
//! - A chain that is not linked belongs to one process, which fills or frees it unlocked.
//! - Totals are atomics. They change under the exclusive lock of the entry's shard.

mod area;
mod entry;
mod evict;
mod heap;
mod index;
mod layout;
mod locks;
mod queue;
mod read;
mod totals;
mod types;
mod validate;
mod write;

pub use evict::Evicted;
pub use locks::{LOCKS, Locks, ThreadLocks};
pub use types::{
    Body, Copied, Eviction, Extended, Header, Inserted, Meta, NewEntry, Refused, Usage,
};

use area::Area;
use layout::Layout;

/// The smallest area that [`Store::create`] accepts.
pub const MIN_BYTES: usize = 64 << 10;

/// A handle on the area. It holds no state of its own, so a forked copy works.
pub struct Store<L> {
    area: Area,
    layout: Layout,
    locks: L,
    on_eviction: Option<fn(&Evicted)>,
}

impl<L: Locks> Store<L> {
    /// Formats an area, touching only its totals and the two ends of each arena.
    ///
    /// # Safety
    /// `base` must be valid for reads and writes of `len` bytes for as long as the store
    /// or a forked copy is used, and nothing else may use them. `locks` must exclude
    /// every thread and process that shares the area.
    ///
    /// # Panics
    /// If `len` is below [`MIN_BYTES`].
    pub unsafe fn create(base: *mut u8, len: usize, locks: L) -> Self {
        assert!(len >= MIN_BYTES, "a store needs {MIN_BYTES} bytes");
        // SAFETY: the caller's promise.
        let area = unsafe { Area::new(base, len) };
        let layout = Layout::new(area.len());
        area.zero(0, layout.buckets);
        let store = Store {
            area,
            layout,
            locks,
            on_eviction: None,
        };
        store.totals().capacity.set(layout.full_capacity());
        store.format_index();
        store.format_heap();
        store
    }

    /// Shows `see` each valid entry that is evicted, with no lock held. It must not use this store.
    pub fn on_eviction(mut self, see: fn(&Evicted)) -> Self {
        self.on_eviction = Some(see);
        self
    }

    /// Makes ids start above `first`, so that they differ from those of an earlier run.
    pub fn number_from(&self, first: u64) {
        self.totals().sequence.raise(first);
    }

    /// An id above all that this store has given, which it will not give again.
    pub fn new_id(&self) -> u64 {
        self.totals().sequence.add(1)
    }

    pub fn usage(&self) -> Usage {
        let totals = self.totals();
        Usage {
            entries: totals.entries.get(),
            used_bytes: totals.used.get(),
            capacity_bytes: totals.capacity.get(),
        }
    }
}
