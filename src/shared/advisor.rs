//! What `advice()` knows beyond the counters: costly statements that one obstacle keeps out of the
//! cache, and results that were evicted while still wanted.

use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::pg::{self, Oid, session};

const STATEMENTS: usize = 64;
const TEXT_BYTES: usize = 2048;
const MINUTE_US: u64 = 60_000_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Obstacle {
    Clock,
    Size,
}

/// Changed and read under the counters' lock. No runs means a free place.
#[repr(C)]
struct Record {
    key_hash: AtomicU64,
    runs: AtomicU64,
    total_us: AtomicU64,
    first_at: AtomicU64,
    last_at: AtomicU64,
    database: AtomicU32,
    role: AtomicU32,
    obstacle: AtomicU32,
    length: AtomicU32,
    text: [AtomicU8; TEXT_BYTES],
}

#[repr(C)]
pub struct Statistics {
    statements: [Record; STATEMENTS],
    /// Marks of the results that were stored while the cache was full.
    stored: [AtomicU32; 1 << 16],
    /// Marks of the keys that were missed and not admitted, each above what its tables were at.
    missed: [AtomicU64; 1 << 14],
}

fn all() -> &'static Statistics {
    &super::get().fixed.advisor
}

/// Notes a run. It takes a lock, so it is for statements that ran for a millisecond or more.
pub fn note_run(obstacle: Obstacle, key_hash: u64, text: &[u8], run_us: u64) {
    let (now, role, records) = (pg::now_us(), session::role(), &all().statements);
    let is_same = |record: &&Record| {
        record.key_hash.load(Relaxed) == key_hash && record.role.load(Relaxed) == role
    };
    // What has not run for long makes way, however much it once cost.
    let worth = |record: &&Record| {
        let idle_minutes = now.saturating_sub(record.last_at.load(Relaxed)) / MINUTE_US;
        record.total_us.load(Relaxed) / (1 + idle_minutes)
    };
    super::get().with_counters_lock(|| {
        let record = records.iter().find(is_same).unwrap_or_else(|| {
            let record = records.iter().min_by_key(worth).unwrap_or(&records[0]);
            record.clear();
            record.key_hash.store(key_hash, Relaxed);
            record.first_at.store(now, Relaxed);
            record.database.store(session::database(), Relaxed);
            record.role.store(role, Relaxed);
            record.length.store(text.len() as u32, Relaxed);
            (record.text.iter().zip(text)).for_each(|(place, &byte)| place.store(byte, Relaxed));
            record
        });
        record.obstacle.store(obstacle as u32, Relaxed);
        record.runs.fetch_add(1, Relaxed);
        record.total_us.fetch_add(run_us, Relaxed);
        record.last_at.store(now, Relaxed);
    });
}

impl Record {
    fn clear(&self) {
        for word in [&self.key_hash, &self.runs, &self.total_us] {
            word.store(0, Relaxed);
        }
    }
}

/// A statement, with one set of parameters and settings, as one role ran it.
pub struct Statement {
    pub obstacle: Obstacle,
    pub role: Oid,
    pub runs: u64,
    pub total_us: u64,
    /// From the first run to the last.
    pub span_us: u64,
    pub text: Vec<u8>,
    pub is_whole: bool,
}

/// This database's statements.
pub fn statements() -> Vec<Statement> {
    let read = |record: &Record| {
        let (runs, length) = (record.runs.load(Relaxed), record.length.load(Relaxed));
        let is_clock = record.obstacle.load(Relaxed) == Obstacle::Clock as u32;
        let text = record.text.iter().take(length as usize);
        (runs > 0 && record.database.load(Relaxed) == session::database()).then(|| Statement {
            obstacle: if is_clock {
                Obstacle::Clock
            } else {
                Obstacle::Size
            },
            role: record.role.load(Relaxed),
            runs,
            total_us: record.total_us.load(Relaxed),
            span_us: (record.last_at.load(Relaxed)).saturating_sub(record.first_at.load(Relaxed)),
            text: text.map(|byte| byte.load(Relaxed)).collect(),
            is_whole: length as usize <= TEXT_BYTES,
        })
    };
    let locked = |record| super::get().with_counters_lock(|| read(record));
    all().statements.iter().filter_map(locked).collect()
}

/// Notes a result by the hash of its work, and says whether the same one was stored before.
pub fn was_stored_before(hash: u64) -> bool {
    let marks = &all().stored;
    let mark = (hash >> 32) as u32 | 1;
    marks[hash as usize % marks.len()].swap(mark, Relaxed) == mark
}

/// Notes the versions under which a key was missed, and returns those of its last miss.
pub fn swap_versions(key_hash: u64, versions: [u8; 4]) -> Option<[u8; 4]> {
    let (marks, mark) = (&all().missed, key_hash >> 32 | 1);
    let word = mark << 32 | u64::from(u32::from_le_bytes(versions));
    let before = marks[key_hash as usize % marks.len()].swap(word, Relaxed);
    (before >> 32 == mark).then_some((before as u32).to_le_bytes())
}

pub fn reset() {
    super::get().with_counters_lock(|| all().statements.iter().for_each(Record::clear));
}
