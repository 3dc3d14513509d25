//! Adding, changing and removing entries.

use super::entry::{Cursor, EXTENDED, Entry, PROTECTED, RECORD_BYTES, TRANSIENT, WAS_HIT};
use super::evict::Evictor;
use super::heap::{Chain, EXTENT_HEADER};
use super::locks::{Guard, Locks};
use super::queue::Scope;
use super::totals::OVERFLOW_SLOT;
use super::{Copied, Extended, Inserted, NewEntry, Refused, Store};

/// What a new entry takes over from the one that it replaces.
#[derive(Clone, Copy, Default)]
struct Inherited {
    bytes: u64,
    credit: u8,
    protected: bool,
    was_hit: bool,
}

impl Inherited {
    fn from(old: Entry<'_>) -> Self {
        Inherited {
            bytes: charged_bytes(old),
            credit: old.credit(),
            protected: old.is(PROTECTED),
            was_hit: old.was_hit(),
        }
    }
}

fn charged_bytes(entry: Entry<'_>) -> u64 {
    if entry.is(TRANSIENT) {
        0
    } else {
        entry.bytes.get()
    }
}

/// Why an entry could not be linked yet.
enum Blocked {
    Bytes,
    Entries,
    /// Its database had no entries, and the slot went to another.
    SlotLost,
}

impl<L: Locks> Store<L> {
    /// Stores an entry, replacing that of the same key in one step. The new one starts
    /// with no hits but keeps the old one's standing against eviction.
    pub fn insert(
        &self,
        new: &NewEntry,
        is_current: impl Fn(u64) -> bool,
    ) -> Result<Inserted, Refused> {
        self.insert_as(self.new_id(), new, is_current)
    }

    /// Like [`Store::insert`], for an entry that comes from another tier and keeps its id.
    pub fn insert_as(
        &self,
        id: u64,
        new: &NewEntry,
        is_current: impl Fn(u64) -> bool,
    ) -> Result<Inserted, Refused> {
        let small_parts = new.key.len() + size_of_val(new.stamps) + new.head.len();
        let payload = RECORD_BYTES + (small_parts + new.body.len()) as u64;
        let limit = self.size_limit(new.transient);
        if limit == 0 {
            return Err(Refused::NoCapacity);
        }
        if payload > limit || u32::try_from(small_parts).is_err() {
            return Err(Refused::TooLarge);
        }

        // Read now, because making room may well reclaim the old entry.
        let shard = self.shard_of(new.hash);
        let inherited = {
            let _guard = Guard::shared(&self.locks, shard);
            let old = self.find_key(shard, new.hash, new.key);
            old.map(Inherited::from).unwrap_or_default()
        };
        let mut evictor = Evictor::new(self, Some(new.meta), new.hash, &is_current);
        if !new.transient {
            evictor.fit((EXTENT_HEADER + payload).saturating_sub(inherited.bytes));
        }
        let chain = self.allocate(Chain::new(payload, RECORD_BYTES), shard, &mut evictor)?;
        let entry = Entry::new(&self.area, chain.first);
        entry.fill(new, id, chain.bytes);
        entry.set_credit(inherited.credit);
        entry.set_flag(PROTECTED, inherited.protected);
        entry.set_flag(WAS_HIT, inherited.was_hit);

        loop {
            let slot = self.database_slot(new.meta.database);
            let uncountable = slot == OVERFLOW_SLOT && new.max_entries > 0 && !new.transient;
            entry.set_slot(slot);
            let progress = !uncountable
                && match self.link(shard, entry, new) {
                    Ok(replaced) => {
                        self.free(replaced);
                        let (evicted, reclaimed) = (evictor.evicted, evictor.reclaimed);
                        return Ok(Inserted {
                            id,
                            bytes: chain.bytes,
                            evicted,
                            reclaimed,
                        });
                    }
                    Err(Blocked::Bytes) => evictor.free_some(Scope::All),
                    Err(Blocked::Entries) => evictor.free_some(Scope::Database { slot }),
                    Err(Blocked::SlotLost) => true,
                };
            if !progress {
                self.free(chain.first);
                return Err(Refused::NoCapacity);
            }
        }
    }

    /// Appends to the body of the entry that `copied` is a whole copy of. False if that is gone,
    /// has been extended, or has no room.
    pub fn extend(
        &self,
        hash: u64,
        copied: &Copied,
        extra: &[u8],
        is_current: impl Fn(u64) -> bool,
    ) -> Extended {
        let mut evictor = Evictor::new(self, Some(copied.header.meta), hash, &is_current);
        Extended {
            is_done: self.try_extend(hash, copied, extra, &mut evictor),
            evicted: evictor.evicted,
            reclaimed: evictor.reclaimed,
        }
    }

    fn try_extend(
        &self,
        hash: u64,
        copied: &Copied,
        extra: &[u8],
        evictor: &mut Evictor<L>,
    ) -> bool {
        let shard = self.shard_of(hash);
        // The length too: an entry that left and came back with its id has lost the flag.
        let is_unchanged =
            |e: &Entry| !e.is(EXTENDED) && e.body_len.get() == copied.body.len() as u64;
        let find = || {
            self.find_id(shard, hash, copied.header.id)
                .filter(is_unchanged)
        };
        let found = {
            let _guard = Guard::shared(&self.locks, shard);
            find().map(|entry| (entry.header(), entry.is(TRANSIENT)))
        };
        let Some((header, transient)) = found else {
            return false;
        };
        let payload = extra.len() as u64;
        if header.bytes + payload > self.size_limit(transient) {
            return false;
        }
        if !transient {
            evictor.fit(payload);
        }
        let Ok(chain) = self.allocate(Chain::new(payload, 0), shard, evictor) else {
            return false;
        };
        if payload > 0 {
            Cursor::new(&self.area, chain.first).write(extra);
        }
        loop {
            let guard = Guard::exclusive(&self.locks, shard);
            let Some(entry) = find() else { break };
            if transient || self.totals().charge(chain.bytes, 0) {
                self.append(entry, &chain, payload);
                return true;
            }
            drop(guard);
            if !evictor.free_some(Scope::All) {
                break;
            }
        }
        self.free(chain.first);
        false
    }

    /// Overwrites an entry's head with one of the same length.
    pub fn set_head(&self, hash: u64, id: u64, head: &[u8]) -> bool {
        let shard = self.shard_of(hash);
        let _guard = Guard::exclusive(&self.locks, shard);
        let found = self.find_id(shard, hash, id);
        let Some(entry) = found.filter(|entry| entry.head_len() == head.len()) else {
            return false;
        };
        let mut cursor = entry.at_stamps();
        cursor.skip(entry.stamp_count() * 8);
        cursor.write(head);
        true
    }

    pub fn remove(&self, hash: u64, id: u64) -> bool {
        self.remove_found(hash, |shard| self.find_id(shard, hash, id))
    }

    /// Removes the entry of this key, unless it is transient.
    pub fn remove_key(&self, hash: u64, key: &[u8]) -> bool {
        self.remove_found(hash, |shard| {
            self.find_key(shard, hash, key)
                .filter(|entry| !entry.is(TRANSIENT))
        })
    }

    fn remove_found<'a>(
        &'a self,
        hash: u64,
        find: impl FnOnce(usize) -> Option<Entry<'a>>,
    ) -> bool {
        let shard = self.shard_of(hash);
        let guard = Guard::exclusive(&self.locks, shard);
        let Some(entry) = find(shard) else {
            return false;
        };
        self.unlink(shard, entry);
        drop(guard);
        self.free(entry.at);
        true
    }

    fn size_limit(&self, transient: bool) -> u64 {
        let room = match transient {
            true => self.layout.full_capacity(),
            false => self.totals().capacity.get(),
        };
        room.div_ceil(2)
    }

    fn allocate(
        &self,
        mut chain: Chain,
        shard: usize,
        evictor: &mut Evictor<'_, L>,
    ) -> Result<Chain, Refused> {
        while !self.gather(&mut chain, shard as u64) {
            if !evictor.free_some(Scope::All) {
                self.free(chain.first);
                return Err(Refused::NoCapacity);
            }
        }
        Ok(chain)
    }

    /// Makes a filled entry visible, and returns the chain of the one it replaced, or 0.
    fn link(&self, shard: usize, entry: Entry<'_>, new: &NewEntry) -> Result<u64, Blocked> {
        let _guard = Guard::exclusive(&self.locks, shard);
        let old = self.find_key(shard, new.hash, new.key);
        if new.transient {
            old.inspect(|&old| self.unlink(shard, old));
        } else {
            self.admit(entry, old, new.max_entries)?;
            old.inspect(|&old| self.detach(shard, old));
            self.totals().entries.add(1);
            self.owners_of(entry)
                .for_each(|owner| _ = owner.add(entry.bytes.get()));
            self.record_growth(entry.slot(), entry.database(), entry.role());
            self.enqueue(shard, entry, entry.is(PROTECTED));
        }
        self.index(shard, entry);
        Ok(old.map_or(0, |old| old.at))
    }

    /// Counts `entry` in place of `old` against both limits, or against neither.
    fn admit(&self, entry: Entry<'_>, old: Option<Entry<'_>>, limit: u64) -> Result<(), Blocked> {
        let old = old.filter(|old| !old.is(TRANSIENT));
        let database = self.database(entry.slot());
        let limit = match limit {
            0 => u64::MAX,
            _ => limit.saturating_add(old.is_some_and(|old| old.slot() == entry.slot()).into()),
        };
        let owner = if entry.slot() == OVERFLOW_SLOT {
            0
        } else {
            entry.database()
        };
        if !database.admit(owner, limit) {
            let full = database.entries() >= limit;
            return Err(if full {
                Blocked::Entries
            } else {
                Blocked::SlotLost
            });
        }
        if !(self.totals()).charge(entry.bytes.get(), old.map_or(0, charged_bytes)) {
            database.discharge();
            return Err(Blocked::Bytes);
        }
        Ok(())
    }

    fn append(&self, entry: Entry<'_>, chain: &Chain, payload: u64) {
        if let Some(last) = entry.extents().last() {
            last.next.set(chain.first);
        }
        entry.body_len.add(payload);
        entry.bytes.add(chain.bytes);
        entry.set_flag(EXTENDED, true);
        if !entry.is(TRANSIENT) {
            self.owners_of(entry)
                .for_each(|owner| _ = owner.add(chain.bytes));
            if entry.is(PROTECTED) {
                self.totals().protected_bytes.add(chain.bytes);
            }
        }
    }

    /// Takes an entry out of the store, leaving its chain for the caller to free.
    /// Needs the shard's exclusive lock.
    pub(super) fn unlink(&self, shard: usize, entry: Entry<'_>) {
        self.totals().used.sub(charged_bytes(entry));
        self.detach(shard, entry);
    }

    /// All of `unlink` but the store's used bytes.
    fn detach(&self, shard: usize, entry: Entry<'_>) {
        self.unindex(shard, entry);
        if !entry.is(TRANSIENT) {
            self.dequeue(shard, entry);
            self.totals().entries.sub(1);
            self.owners_of(entry)
                .for_each(|owner| owner.sub(entry.bytes.get()));
            self.database(entry.slot()).discharge();
        }
    }

    /// The byte counts of the entry's database and role.
    fn owners_of(&self, entry: Entry<'_>) -> impl Iterator<Item = &super::area::Word> {
        let role = self.totals().bytes_of_role(entry.database(), entry.role());
        [&self.database(entry.slot()).bytes, role].into_iter()
    }
}
