//! Making room: invalid entries first, then the coldest.
//!
//! A hit only adds to its entry's credit. The queues are put in order here, when room is
//! needed: the oldest entry on probation is evicted unless it has credit, which promotes
//! it; the oldest protected entry pays half its credit for another round, or is demoted.
//!
//! An entry that has been hit is also spared when the one who wants the room holds more
//! than its owner does, or another role of its database holds twice as much. So a flood can
//! take an equal share from others and no more, and takes it from those who have the most.

use super::entry::{Entry, PROTECTED, TRANSIENT};
use super::layout::mix;
use super::locks::{Guard, Locks};
use super::queue::Scope;
use super::read::Sizes;
use super::{Copied, Eviction, Header, Meta, Store};

/// Up to this many entries, every one is checked for validity before a valid one is evicted.
const SWEEP_ALL_UP_TO: u64 = 256;
/// Beyond that, this many are.
const SWEEP_SAMPLE: usize = 24;
/// After this many searches in vain the sample is only `DRY_SAMPLE`, until one succeeds.
const DRY_AFTER: u64 = 16;
const DRY_SAMPLE: usize = 3;
/// Valid entries evicted after a search for invalid ones found none, before the next.
const EVICTIONS_PER_SWEEP: u32 = 16;
/// Up to this many entries, the victim is the oldest of all shards. Beyond, it is the
/// oldest of a few, so that concurrent inserts do not all want the same lock.
const EXACT_ORDER_UP_TO: u64 = 4096;
const SHARD_SAMPLE: usize = 4;
/// Second chances given before an entry goes whatever its credit, to bound a query's wait.
const MAX_CHANCES: u32 = 1 << 14;
/// An entry unused for this long is no longer hot.
const IDLE_US: u64 = 600_000_000;

/// An entry that has left the store, just before its memory is freed.
pub struct Evicted<'a>(Entry<'a>);

impl Evicted<'_> {
    pub fn hash(&self) -> u64 {
        self.0.hash.get()
    }

    pub fn header(&self) -> Header {
        self.0.header()
    }

    /// False if there is no memory for the copy.
    pub fn copy(&self, key: &mut Vec<u8>, into: &mut Copied) -> bool {
        let sizes = Sizes::of(self.0, true);
        let fits = sizes.reserve(Some(key), into);
        if fits {
            sizes.copy(self.0, Some(key), into);
        }
        fits
    }
}

pub struct Evictor<'a, L> {
    store: &'a Store<L>,
    /// The entry that wants the room.
    wanted_by: Option<Meta>,
    is_current: &'a dyn Fn(u64) -> bool,
    random: u64,
    until_sweep: u32,
    pub evicted: u64,
    pub reclaimed: u64,
}

impl<L: Locks> Store<L> {
    /// Sets the capacity (`None`: all there is) and the policy, and evicts down to the
    /// capacity. Returns how many valid entries were evicted.
    pub fn configure(
        &self,
        capacity: Option<u64>,
        eviction: Eviction,
        is_current: impl Fn(u64) -> bool,
    ) -> u64 {
        let totals = self.totals();
        let capacity = capacity
            .unwrap_or(u64::MAX)
            .min(self.layout.full_capacity());
        if totals.capacity.get() != capacity || totals.eviction() != eviction {
            totals.capacity.set(capacity);
            totals.lru.set((eviction == Eviction::Lru).into());
        }
        let mut evictor = Evictor::new(self, None, 0, &is_current);
        evictor.fit(0);
        evictor.evicted
    }
}

impl<'a, L: Locks> Evictor<'a, L> {
    pub fn new(
        store: &'a Store<L>,
        wanted_by: Option<Meta>,
        seed: u64,
        is_current: &'a dyn Fn(u64) -> bool,
    ) -> Self {
        Evictor {
            store,
            wanted_by,
            is_current,
            random: seed ^ store.totals().sequence.get(),
            until_sweep: 0,
            evicted: 0,
            reclaimed: 0,
        }
    }

    /// Frees entries until `bytes` more are within the capacity, or none is left.
    pub fn fit(&mut self, bytes: u64) {
        let totals = self.store.totals();
        while totals.used.get() + bytes > totals.capacity.get() && self.free_some(Scope::All) {}
    }

    /// Frees at least one entry of `scope`. False if it has none.
    pub fn free_some(&mut self, scope: Scope) -> bool {
        if self.until_sweep == 0 {
            if self.sweep(scope) {
                return true;
            }
            self.until_sweep = EVICTIONS_PER_SWEEP;
        }
        self.until_sweep -= 1;
        self.evict(scope)
    }

    fn shards(&mut self) -> impl Iterator<Item = usize> + use<L> {
        self.random = self.random.wrapping_add(1);
        self.store.layout.shards_from(mix(self.random) >> 16)
    }

    fn entries(&self, scope: Scope) -> u64 {
        match scope {
            Scope::All => self.store.totals().entries.get(),
            Scope::Database { slot } => self.store.database(slot).entries(),
        }
    }

    fn is_idle(&self, entry: Entry<'_>) -> bool {
        (self.wanted_by)
            .is_some_and(|new| new.stored_at.saturating_sub(entry.last_used()) > IDLE_US)
    }

    /// Looks at a bounded number of entries, and says whether any was invalid.
    fn sweep(&mut self, scope: Scope) -> bool {
        let before = self.reclaimed;
        let dry_sweeps = &self.store.totals().dry_sweeps;
        let dry = dry_sweeps.get();
        let mut budget = match self.entries(scope) {
            entries @ ..=SWEEP_ALL_UP_TO => entries as usize,
            _ if dry == DRY_AFTER => DRY_SAMPLE,
            _ => SWEEP_SAMPLE,
        };
        for shard in self.shards() {
            if budget > 0 && self.store.shard(shard).entries.get() > 0 {
                self.sweep_shard(shard, scope, &mut budget);
            }
        }
        let found = self.reclaimed > before;
        let now_dry = if found { 0 } else { DRY_AFTER.min(dry + 1) };
        if now_dry != dry {
            dry_sweeps.set(now_dry);
        }
        found
    }

    fn sweep_shard(&mut self, shard: usize, scope: Scope, budget: &mut usize) {
        let store = self.store;
        // Searched under the shared lock, since it mostly finds nothing.
        let mut found = [(0, 0, false); SWEEP_SAMPLE];
        let mut count = 0;
        let mut look_at = |entry: Entry<'_>| {
            if entry.is(TRANSIENT) {
                return true;
            }
            let invalid = entry.is_invalid(self.is_current);
            if (invalid || entry.is(PROTECTED) && self.is_idle(entry)) && count < found.len() {
                found[count] = (entry.hash.get(), entry.id.get(), invalid);
                count += 1;
            }
            *budget = budget.saturating_sub(1);
            *budget > 0
        };
        let guard = Guard::shared(&store.locks, shard);
        if scope == Scope::All {
            let table = store.shard(shard);
            let (buckets, mut hand) = (table.buckets.get(), table.hand.get());
            // A table that has shrunk is mostly empty buckets.
            for _ in 0..buckets.min(16 * SWEEP_ALL_UP_TO) {
                hand = if hand + 1 < buckets { hand + 1 } else { 0 };
                let mut more = true;
                (store.in_bucket(shard, hand)).for_each(|entry| more &= look_at(entry));
                if !more {
                    break;
                }
            }
            table.hand.set(hand);
        } else {
            let queue = |protected| store.in_queue(shard, scope, protected);
            queue(false).chain(queue(true)).all(look_at);
        }
        drop(guard);

        for &(hash, id, invalid) in &found[..count] {
            if invalid {
                self.reclaimed += u64::from(store.remove(hash, id));
                continue;
            }
            // Otherwise yesterday's hot set would keep its room until it was displaced by hits.
            let _guard = Guard::exclusive(&store.locks, shard);
            if let Some(entry) = store.find_id(shard, hash, id) {
                entry.set_credit(0);
                store.requeue(shard, entry, false);
            }
        }
    }

    fn evict(&mut self, scope: Scope) -> bool {
        let store = self.store;
        let segmented = store.totals().eviction() == Eviction::Slru;
        let mut chances = 0;
        loop {
            let patient = chances < MAX_CHANCES;
            chances += u32::from(patient);
            let first = patient && (!segmented || self.protects_too_much(scope));
            let mut segments = [first, !first].into_iter();
            let oldest = segments.find_map(|p| Some((self.oldest_shard(scope, p)?, p)));
            let Some((shard, protected)) = oldest else {
                return false;
            };

            let guard = Guard::exclusive(&store.locks, shard);
            let queue = store.queue(shard, scope, protected);
            let Some(entry) = Entry::follow(&store.area, &queue.oldest) else {
                continue;
            };
            let invalid = entry.is_invalid(self.is_current);
            if !invalid && patient && self.give_chance(shard, entry, segmented) {
                continue;
            }
            store.unlink(shard, entry);
            drop(guard);
            if let Some(see) = store.on_eviction.filter(|_| !invalid) {
                see(&Evicted(entry));
            }
            store.free(entry.at);
            self.reclaimed += u64::from(invalid);
            self.evicted += u64::from(!invalid);
            return true;
        }
    }

    /// Moves the oldest entry of a queue to where it belongs now. False if that is out.
    fn give_chance(&self, shard: usize, entry: Entry<'_>, segmented: bool) -> bool {
        let credit = entry.credit();
        if entry.is(PROTECTED) {
            self.store.requeue(shard, entry, segmented && credit > 0);
        } else if credit > 0 || self.is_shielded(entry) {
            self.store.requeue(shard, entry, segmented);
        } else {
            return false;
        }
        entry.set_credit(if segmented { credit / 2 } else { 0 });
        true
    }

    /// The protected segment may hold four fifths. While shrinking, that is of what is
    /// there now, or hot entries would spend their credit before the cold had left.
    fn protects_too_much(&self, scope: Scope) -> bool {
        let totals = self.store.totals();
        let (protected, all) = match scope {
            Scope::All => (
                totals.protected_bytes.get(),
                totals.capacity.get().max(totals.used.get()),
            ),
            Scope::Database { slot } => {
                let database = self.store.database(slot);
                (database.protected_entries.get(), database.entries())
            }
        };
        protected * 5 > all * 4
    }

    fn oldest_shard(&mut self, scope: Scope, protected: bool) -> Option<usize> {
        let store = self.store;
        let sample = match self.entries(scope) {
            ..=EXACT_ORDER_UP_TO => usize::MAX,
            _ => SHARD_SAMPLE,
        };
        let ages = (self.shards()).map(|s| (store.queue(s, scope, protected).oldest_at.get(), s));
        let oldest = ages.filter(|&(age, _)| age != 0).take(sample).min();
        oldest.map(|(_, shard)| shard)
    }

    fn is_shielded(&self, entry: Entry<'_>) -> bool {
        let store = self.store;
        let Some(new) = self
            .wanted_by
            .filter(|_| entry.was_hit() && !self.is_idle(entry))
        else {
            return false;
        };
        let bytes_of = |role| store.totals().bytes_of_role(entry.database(), role).get();
        let is_own = (new.database, new.role) == (entry.database(), entry.role());
        if !is_own && bytes_of(entry.role()) * 2 < store.bytes_of_largest_role(entry.slot()) {
            return true;
        }
        if new.database != entry.database() {
            let theirs = store.database(entry.slot()).bytes.get();
            let ours = store.find_database(new.database);
            return ours.is_some_and(|slot| theirs < store.database(slot).bytes.get());
        }
        bytes_of(entry.role()) < bytes_of(new.role)
    }
}
