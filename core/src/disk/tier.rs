//! Adding, finding and removing files, within a limit in bytes.
//!
//! Room is counted before it is written and after it is unlinked, so the directory never holds
//! more than the count.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::file::{Description, EntryFile};
use super::frame::{CHUNK_BYTES, FrameWriter};
use super::index::{Filed, IndexSlot, State, WAYS};
use super::strays;

const BLOCK_BYTES: u64 = 4096;
const FIRST_ID: u64 = 1 << 60;
/// The victim is the least worthy of this many files.
const SAMPLE: usize = 64;

/// The tier's totals, in shared memory. All zeroes is an empty tier with no room.
#[derive(Default)]
pub struct Totals {
    size: AtomicU64,
    used: AtomicU64,
    /// The part of `used` that is in files which could not be unlinked.
    stuck: AtomicU64,
    entries: AtomicU64,
    last_id: AtomicU64,
    hand: AtomicU64,
}

impl Totals {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.size.load(SeqCst) > 0
    }
}

#[derive(Clone, Copy)]
pub struct Tier<'a> {
    pub directory: &'a Path,
    pub totals: &'a Totals,
    /// A multiple of [`WAYS`].
    pub slots: &'a [IndexSlot],
    /// How many more bytes the file system can spare; negative if it wants some back.
    pub spare_bytes: &'a dyn Fn() -> i64,
    /// The clock of `Meta`.
    pub now: fn() -> u64,
}

impl<'a> Tier<'a> {
    /// Call once. Ids start at a random place, so no file of another run can pass for ours.
    pub fn seed_ids(&self, random: u64) {
        self.totals.last_id.store(FIRST_ID | random >> 5, Relaxed);
    }

    #[inline]
    pub fn size(&self) -> u64 {
        self.totals.size.load(Relaxed)
    }

    /// Takes full effect at the next [`Tier::tidy`].
    pub fn set_size(&self, bytes: u64) {
        self.totals.size.store(bytes, SeqCst);
    }

    pub fn used_bytes(&self) -> u64 {
        self.totals.used.load(Relaxed)
    }

    /// The room that [`Tier::remove_strays`] may win back.
    pub fn stuck_bytes(&self) -> u64 {
        self.totals.stuck.load(Relaxed)
    }

    #[inline]
    pub fn entries(&self) -> u64 {
        self.totals.entries.load(Relaxed)
    }

    /// The size, or less while the file system is short of room.
    pub fn limit(&self) -> u64 {
        let spared = self
            .used_bytes()
            .saturating_add_signed((self.spare_bytes)());
        self.size().min(spared)
    }

    pub fn path(&self, id: u64) -> PathBuf {
        self.directory.join(format!("{id:016x}"))
    }

    /// The file that carries the cache over a restart.
    pub fn saved_path(&self) -> PathBuf {
        self.directory.join(strays::SAVED)
    }

    #[inline]
    fn set_of(&self, hash: u64) -> &'a [IndexSlot] {
        let set = (u128::from(hash) * (self.slots.len() / WAYS) as u128) >> 64;
        &self.slots[set as usize * WAYS..][..WAYS]
    }

    fn slot_of(&self, filed: &Filed) -> Option<&'a IndexSlot> {
        (self.set_of(filed.hash).iter()).find(|slot| slot.id_if(State::Ready) == Some(filed.id))
    }

    #[inline]
    fn with_hash(&self, hash: u64) -> impl Iterator<Item = Filed> + use<'a> {
        let slots = self
            .set_of(hash)
            .iter()
            .filter(move |slot| slot.has_hash(hash));
        slots.filter_map(IndexSlot::ready)
    }

    /// The file that may hold the entry of this hash. Its description has the key.
    #[inline]
    pub fn find(&self, hash: u64) -> Option<Filed> {
        self.with_hash(hash).max_by_key(|filed| filed.stored_at)
    }

    pub fn all(&self) -> impl Iterator<Item = Filed> + use<'a> {
        let slots = if self.entries() == 0 { &[] } else { self.slots };
        slots.iter().filter_map(IndexSlot::ready)
    }

    pub fn open(&self, filed: Filed) -> io::Result<EntryFile> {
        EntryFile::open(&self.path(filed.id), filed)
    }

    pub fn touch(&self, filed: &Filed) {
        if let Some(slot) = self.slot_of(filed) {
            slot.hits.fetch_add(1, Relaxed);
            slot.used_at.store((self.now)(), Relaxed);
        }
    }

    /// Stops serving a file, and leaves the unlinking to [`Tier::tidy`]. False if it had gone.
    pub fn doom(&self, filed: &Filed) -> bool {
        let doom = |slot: &IndexSlot| slot.advance(filed.id, State::Ready, State::Doomed);
        let doomed = self.slot_of(filed).is_some_and(doom);
        self.totals.entries.fetch_sub(doomed.into(), Relaxed);
        doomed
    }

    /// Unlinks the file in `slot`, if it is in `state` and nobody else gets there first.
    fn remove(&self, slot: &IndexSlot, id: u64, state: State) -> bool {
        if !slot.advance(id, state, State::Removing) {
            return false;
        }
        self.totals
            .entries
            .fetch_sub((state == State::Ready).into(), Relaxed);
        let (path, bytes) = (self.path(id), slot.file_bytes.load(Relaxed));
        if fs::remove_file(&path).is_err() && path.is_file() {
            self.totals.stuck.fetch_add(bytes, Relaxed);
        } else {
            self.totals.used.fetch_sub(bytes, Relaxed);
        }
        slot.release();
        true
    }

    /// Removes a doomed file among `slots`, or else the least worthy of the first few.
    fn evict_among<'s>(&self, slots: impl Iterator<Item = &'s IndexSlot>) -> bool {
        let now = (self.now)();
        let candidates = slots.filter_map(|slot| match slot.id_if(State::Doomed) {
            Some(id) => Some((-1.0, slot, id, State::Doomed)),
            None => slot
                .ready()
                .map(|filed| (filed.worth(now), slot, filed.id, State::Ready)),
        });
        let victim = candidates.take(SAMPLE).min_by(|a, b| a.0.total_cmp(&b.0));
        // If another process removed it first, that made room too.
        victim
            .map(|(_, slot, id, state)| self.remove(slot, id, state))
            .is_some()
    }

    fn evict(&self) -> bool {
        let hand = self.totals.hand.fetch_add(0x9e37_79b9, Relaxed) % self.slots.len() as u64;
        let (before, after) = self.slots.split_at(hand as usize);
        self.evict_among(after.iter().chain(before))
    }

    /// Evicts until no more than `bytes` are used, or only files being written are left.
    pub fn shrink_to(&self, bytes: u64) {
        while self.used_bytes() > bytes && self.evict() {}
    }

    /// Removes doomed files and those whose writer has died, and evicts so that writers find
    /// a sixteenth of the limit free.
    pub fn tidy(&self, is_alive: impl Fn(u32) -> bool) {
        if self.used_bytes() == self.stuck_bytes() {
            return;
        }
        for slot in self.slots {
            if let Some(id) = slot.id_if(State::Doomed) {
                self.remove(slot, id, State::Doomed);
            } else if let Some(id) = slot.id_if(State::Writing) {
                let writer = slot.writer.load(SeqCst) as u32;
                if writer != 0 && !is_alive(writer) {
                    self.remove(slot, id, State::Writing);
                }
            }
        }
        let limit = self.limit();
        self.shrink_to(limit - limit / 16);
    }

    /// Unlinks every file that the tier made and the index does not hold, and touches nothing else.
    /// A file that stays counts as used, and the first such failure is returned at the end.
    pub fn remove_strays(&self) -> io::Result<()> {
        // Listed first: a file is in the index from before it is made until after it is unlinked.
        let listed = match strays::list(self.directory) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            listed => listed?,
        };
        let was_stuck = self.totals.stuck.swap(0, Relaxed);
        let is_empty = self.used_bytes() == was_stuck;
        let slots = if is_empty { &[] } else { self.slots };
        let known: HashSet<_> = slots.iter().filter_map(IndexSlot::id).collect();
        let mut result = Ok(());
        for (id, path) in listed {
            if id.is_some_and(|id| known.contains(&id)) {
                continue;
            }
            if let Err((bytes, error)) = strays::remove_if_ours(&path) {
                let bytes = bytes.next_multiple_of(BLOCK_BYTES);
                self.totals.used.fetch_add(bytes, Relaxed);
                self.totals.stuck.fetch_add(bytes, Relaxed);
                result = result.and(Err(error));
            }
        }
        self.totals.used.fetch_sub(was_stuck, Relaxed);
        result
    }

    /// Indexes a file of the previous run. False if its set is full.
    pub fn adopt(&self, filed: &Filed) -> bool {
        let Some(slot) = self
            .set_of(filed.hash)
            .iter()
            .find(|slot| slot.claim(filed.id))
        else {
            return false;
        };
        self.totals.used.fetch_add(filed.file_bytes, Relaxed);
        self.totals.entries.fetch_add(1, Relaxed);
        slot.publish(filed);
        true
    }

    /// Starts a file. Here and in [`Draft`], lack of room is `QuotaExceeded`.
    pub fn begin(&self, hash: u64) -> io::Result<Draft<'a>> {
        let id = self.totals.last_id.fetch_add(1, Relaxed) + 1;
        let set = self.set_of(hash);
        let slot = loop {
            match set.iter().find(|slot| slot.claim(id)) {
                Some(slot) => break slot,
                None if self.evict_among(set.iter()) => {}
                None => return Err(ErrorKind::QuotaExceeded.into()),
            }
        };
        slot.writer.store(std::process::id().into(), SeqCst);
        let claim = Claim {
            tier: *self,
            slot,
            id,
        };
        claim.grow_to(BLOCK_BYTES)?;
        Ok(Draft {
            frames: FrameWriter::create(&self.path(id), id)?,
            claim,
            body_bytes: 0,
        })
    }

    /// Writes a whole entry.
    pub fn write(&self, description: &Description, body: &[u8]) -> io::Result<Filed> {
        let mut draft = self.begin(description.hash)?;
        body.chunks(CHUNK_BYTES)
            .try_for_each(|chunk| draft.write(chunk))?;
        draft.finish(description)
    }
}

/// A slot and the room counted for it. Unless published, both are given back on drop.
struct Claim<'a> {
    tier: Tier<'a>,
    slot: &'a IndexSlot,
    id: u64,
}

impl Claim<'_> {
    fn grow_to(&self, len: u64) -> io::Result<()> {
        let wanted = len.next_multiple_of(BLOCK_BYTES);
        let more = wanted - self.slot.file_bytes.load(Relaxed);
        if more == 0 {
            return Ok(());
        }
        let limit = self.tier.limit();
        let charge = |used| Some(used + more).filter(|&used| used <= limit);
        // One file may not evict everything else in the tier.
        if wanted > limit / 2 {
            return Err(ErrorKind::QuotaExceeded.into());
        }
        let used = &self.tier.totals.used;
        while used.fetch_update(Relaxed, Relaxed, charge).is_err() {
            if !self.tier.evict() {
                return Err(ErrorKind::QuotaExceeded.into());
            }
        }
        self.slot.file_bytes.store(wanted, Relaxed);
        Ok(())
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.tier.remove(self.slot, self.id, State::Writing);
    }
}

/// A file being written. Dropping it removes the file.
pub struct Draft<'a> {
    frames: FrameWriter,
    claim: Claim<'a>,
    body_bytes: u64,
}

impl Draft<'_> {
    /// Appends a chunk of the body, which a reader gets back as one.
    pub fn write(&mut self, chunk: &[u8]) -> io::Result<()> {
        self.body_bytes += chunk.len() as u64;
        self.frames.write(chunk, |len| self.claim.grow_to(len))
    }

    pub fn body_bytes(&self) -> u64 {
        self.body_bytes
    }

    /// Makes the file the entry of its hash, in place of any other.
    pub fn finish(mut self, description: &Description) -> io::Result<Filed> {
        let description_at = self.frames.len();
        self.frames
            .write_value(description, |len| self.claim.grow_to(len))?;
        self.frames.flush()?;
        let Claim { tier, slot, id } = &self.claim;
        let filed = Filed {
            id: *id,
            hash: description.hash,
            file_bytes: slot.file_bytes.load(Relaxed),
            body_bytes: self.body_bytes,
            description_at,
            compute_us: description.meta.compute_us,
            stored_at: description.meta.stored_at,
            used_at: (tier.now)(),
            hits: 0,
        };
        let older: Vec<_> = tier.with_hash(filed.hash).collect();
        tier.totals.entries.fetch_add(1, Relaxed);
        slot.publish(&filed);
        older.iter().for_each(|older| _ = tier.doom(older));
        Ok(filed)
    }
}
