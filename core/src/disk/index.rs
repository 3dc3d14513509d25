//! What shared memory knows of each file. It takes no lock, so a miss costs a few loads.
//!
//! ```text
//! free -> writing -> ready -> doomed -> removing -> free
//! ```
//! Each step is one atomic change of the word that also holds the file's id. A reader may see
//! fields that are changing; the file's own checksums and key then refuse it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use serde::{Deserialize, Serialize};

/// A hash may be in any of this many neighbouring slots.
pub const WAYS: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Writing,
    Ready,
    /// No longer served, and waiting to be removed.
    Doomed,
    Removing,
}

/// A copy of a slot.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Filed {
    /// Names the file. It is not the entry's id.
    pub id: u64,
    pub hash: u64,
    /// What the file occupies.
    pub file_bytes: u64,
    /// The body, uncompressed.
    pub body_bytes: u64,
    pub description_at: u64,
    pub compute_us: u64,
    pub stored_at: u64,
    pub used_at: u64,
    pub hits: u64,
}

impl Filed {
    /// What keeping the file is likely to save for the room that it takes.
    pub(super) fn worth(&self, now: u64) -> f64 {
        let idle = now.saturating_sub(self.used_at) as f64 + 1e6;
        (1 + self.hits.min(15)) as f64 * self.compute_us as f64 / (self.file_bytes as f64 * idle)
    }
}

#[derive(Default)]
pub struct IndexSlot {
    /// The id above the state, or 0 if free.
    word: AtomicU64,
    hash: AtomicU64,
    pub(super) file_bytes: AtomicU64,
    body_bytes: AtomicU64,
    description_at: AtomicU64,
    compute_us: AtomicU64,
    stored_at: AtomicU64,
    pub(super) used_at: AtomicU64,
    pub(super) hits: AtomicU64,
    /// The process that is writing, or 0.
    pub(super) writer: AtomicU64,
}

fn word(id: u64, state: State) -> u64 {
    id << 2 | state as u64
}

impl IndexSlot {
    pub(super) fn claim(&self, id: u64) -> bool {
        (self
            .word
            .compare_exchange(0, word(id, State::Writing), SeqCst, SeqCst))
        .is_ok()
    }

    pub(super) fn advance(&self, id: u64, from: State, to: State) -> bool {
        (self
            .word
            .compare_exchange(word(id, from), word(id, to), SeqCst, SeqCst))
        .is_ok()
    }

    /// Makes the slot free, whatever its bytes were.
    pub fn release(&self) {
        self.file_bytes.store(0, Relaxed);
        self.writer.store(0, Relaxed);
        self.word.store(0, SeqCst);
    }

    /// The id of the file here, in any state.
    pub(super) fn id(&self) -> Option<u64> {
        Some(self.word.load(SeqCst) >> 2).filter(|&id| id != 0)
    }

    /// The id of the file here, if it is in this state.
    #[inline]
    pub(super) fn id_if(&self, state: State) -> Option<u64> {
        let found = self.word.load(SeqCst);
        (found != 0 && found == word(found >> 2, state)).then_some(found >> 2)
    }

    #[inline]
    pub(super) fn has_hash(&self, hash: u64) -> bool {
        self.hash.load(Relaxed) == hash
    }

    pub(super) fn ready(&self) -> Option<Filed> {
        let filed = Filed {
            id: self.id_if(State::Ready)?,
            hash: self.hash.load(SeqCst),
            file_bytes: self.file_bytes.load(SeqCst),
            body_bytes: self.body_bytes.load(SeqCst),
            description_at: self.description_at.load(SeqCst),
            compute_us: self.compute_us.load(SeqCst),
            stored_at: self.stored_at.load(SeqCst),
            used_at: self.used_at.load(SeqCst),
            hits: self.hits.load(SeqCst),
        };
        (self.id_if(State::Ready) == Some(filed.id)).then_some(filed)
    }

    /// Makes a claimed slot ready.
    pub(super) fn publish(&self, filed: &Filed) {
        self.hash.store(filed.hash, SeqCst);
        self.file_bytes.store(filed.file_bytes, SeqCst);
        self.body_bytes.store(filed.body_bytes, SeqCst);
        self.description_at.store(filed.description_at, SeqCst);
        self.compute_us.store(filed.compute_us, SeqCst);
        self.stored_at.store(filed.stored_at, SeqCst);
        self.used_at.store(filed.used_at, SeqCst);
        self.hits.store(filed.hits, SeqCst);
        self.word.store(word(filed.id, State::Ready), SeqCst);
    }
}
