//! The totals: for the store, for each database and for each role.

use super::area::{Shared, Word};
use super::layout::mix;
use super::locks::{DATABASES_LOCK, Guard, Locks};
use super::{Eviction, Store};

pub const ROLE_COUNTERS: usize = 1024;
/// Shared by the databases that found every other slot taken. It has no entry limit.
pub const OVERFLOW_SLOT: usize = 0;

#[repr(C)]
pub struct Totals {
    pub capacity: Word,
    pub lru: Word,
    /// Searches in a row that found no invalid entry, up to a few.
    pub dry_sweeps: Word,
    /// Keeps the settings off the cache line that every insert writes.
    _padding: [Word; 13],
    pub used: Word,
    pub entries: Word,
    pub protected_bytes: Word,
    /// Gives ids, and orders the queues across shards.
    pub sequence: Word,
    /// Bytes by a hash of database and role. Roles that collide share a fate.
    pub role_bytes: [Word; ROLE_COUNTERS],
}

// SAFETY: words only.
unsafe impl Shared for Totals {}

impl Totals {
    pub fn eviction(&self) -> Eviction {
        match self.lru.get() {
            0 => Eviction::Slru,
            _ => Eviction::Lru,
        }
    }

    pub fn bytes_of_role(&self, database: u32, role: u32) -> &Word {
        &self.role_bytes[role_counter(database, role)]
    }

    /// Swaps `freed` bytes for `needed`, unless that passes the capacity.
    pub fn charge(&self, needed: u64, freed: u64) -> bool {
        let capacity = self.capacity.get();
        (self.used).update(|used| Some(used + needed - freed).filter(|&new| new <= capacity))
    }
}

pub fn role_counter(database: u32, role: u32) -> usize {
    mix(u64::from(database) << 32 | u64::from(role)) as usize % ROLE_COUNTERS
}

/// One database's totals. A slot with no entries may be given to another.
#[repr(C)]
pub struct Database {
    /// The database above its number of entries, so that both change in one step.
    owner_and_entries: Word,
    pub protected_entries: Word,
    pub bytes: Word,
    /// The counter of the role that held the most when an entry was last added.
    pub largest_role: Word,
}

// SAFETY: words only.
unsafe impl Shared for Database {}

impl Database {
    pub fn entries(&self) -> u64 {
        self.owner_and_entries.get() & u64::from(u32::MAX)
    }

    fn belongs_to(&self, database: u32) -> bool {
        self.owner_and_entries.get() >> 32 == u64::from(database)
    }

    /// Counts one more entry, if the slot is still `database`'s and has fewer than `limit`.
    pub fn admit(&self, database: u32, limit: u64) -> bool {
        self.owner_and_entries.update(|packed| {
            let below = u64::from(packed as u32) < limit.min(u64::from(u32::MAX));
            (packed >> 32 == u64::from(database) && below).then_some(packed + 1)
        })
    }

    pub fn discharge(&self) {
        self.owner_and_entries.sub(1);
    }

    fn claim(&self, database: u32) -> bool {
        let claimed = u64::from(database) << 32;
        (self.owner_and_entries).update(|packed| (packed as u32 == 0).then_some(claimed))
    }
}

impl<L: Locks> Store<L> {
    pub(super) fn totals(&self) -> &Totals {
        self.area.at(0)
    }

    pub(super) fn database(&self, slot: usize) -> &Database {
        self.area.element(self.layout.databases, slot)
    }

    pub(super) fn bytes_of_largest_role(&self, slot: usize) -> u64 {
        self.totals().role_bytes[self.database(slot).largest_role.get() as usize].get()
    }

    pub(super) fn record_growth(&self, slot: usize, database: u32, role: u32) {
        if self.totals().bytes_of_role(database, role).get() > self.bytes_of_largest_role(slot) {
            let counter = role_counter(database, role) as u64;
            self.database(slot).largest_role.set(counter);
        }
    }

    fn slots_for(&self, database: u32) -> impl Iterator<Item = usize> {
        let count = self.layout.database_count;
        let home = 1 + mix(database.into()) as usize % (count - 1);
        (home..count).chain(1..home)
    }

    pub(super) fn find_database(&self, database: u32) -> Option<usize> {
        (self.slots_for(database)).find(|&slot| self.database(slot).belongs_to(database))
    }

    /// Each database that has entries, with their number and bytes. Those that found no slot of
    /// their own come together as database 0.
    pub fn databases(&self) -> impl Iterator<Item = (u32, u64, u64)> {
        (0..self.layout.database_count).filter_map(|slot| {
            let totals = self.database(slot);
            let (packed, bytes) = (totals.owner_and_entries.get(), totals.bytes.get());
            let entries = u64::from(packed as u32);
            (entries > 0).then_some(((packed >> 32) as u32, entries, bytes))
        })
    }

    /// The slot that counts `database`, for as long as that has entries.
    pub(super) fn database_slot(&self, database: u32) -> usize {
        self.find_database(database).unwrap_or_else(|| {
            let _guard = Guard::exclusive(&self.locks, DATABASES_LOCK);
            let claim = |&slot: &usize| self.database(slot).claim(database);
            self.find_database(database)
                .or_else(|| self.slots_for(database).find(claim))
                .unwrap_or(OVERFLOW_SLOT)
        })
    }
}
