//! What the functions that ran in a backend's parallel workers depend on.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};

use query_cache_core::versions::Object;

use crate::pg::wait::Process;

const OBJECTS: usize = 48;
const IS_NAME: u64 = 1 << 32;

/// The leader reads it after its workers have ended.
#[repr(C)]
pub struct Report {
    /// Whether the leader wants one.
    pub is_wanted: AtomicBool,
    pub is_made: AtomicBool,
    /// Some code did what no entry may depend on.
    pub is_refused: AtomicBool,
    /// A table that a function read, or 0.
    pub table: AtomicU32,
    pub inputs: AtomicU32,
    /// 0 marks a free place.
    objects: [AtomicU64; OBJECTS],
}

#[inline]
pub fn report_to(leader: Process) -> &'static Report {
    &super::get().backends[leader.0].workers
}

impl Report {
    pub fn clear(&self) {
        for flag in [&self.is_made, &self.is_refused] {
            flag.store(false, SeqCst);
        }
        self.table.store(0, SeqCst);
        self.inputs.store(0, SeqCst);
        self.objects.iter().for_each(|place| place.store(0, SeqCst));
    }

    /// False if there is no room for it.
    pub fn add(&self, object: Object) -> bool {
        let word = match object {
            Object::Definition(oid) => oid.into(),
            Object::Name(key) => u64::from(key) | IS_NAME,
            // A query that calls a function with a body depends on these already.
            _ => return matches!(object, Object::Code | Object::Roles),
        };
        let take = |place: &AtomicU64| {
            let taken = place.compare_exchange(0, word, SeqCst, SeqCst);
            taken.is_ok() || taken == Err(word)
        };
        self.objects.iter().any(take)
    }

    pub fn objects(&self) -> impl Iterator<Item = Object> {
        let words = self.objects.iter().map(|place| place.load(SeqCst));
        words
            .take_while(|&word| word != 0)
            .map(|word| match word & IS_NAME {
                0 => Object::Definition(word as u32),
                _ => Object::Name(word as u32),
            })
    }
}
