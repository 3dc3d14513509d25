//! When entries were last invalidated manually.
//!
//! Raising a version invalidates the entries that have it. These times cover the two cases that it does
//! not: a result from an old snapshot that is stored for readers who accept staleness, and an entry
//! that a tagged query finds but another query stored.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use query_cache_core::versions::{Object, TAGS};
use xxhash_rust::xxh3::xxh3_64;

use crate::pg::{self, session};

#[repr(C)]
pub struct Times {
    latest: AtomicU64,
    tags: [AtomicU64; TAGS],
}

fn all() -> &'static Times {
    &super::get().fixed.manual
}

/// Call it before the versions are raised.
pub fn note() {
    all().latest.fetch_max(pg::now_us(), SeqCst);
}

/// Read it after the versions.
pub fn latest() -> u64 {
    all().latest.load(SeqCst)
}

fn place_of(tag: &[u8]) -> usize {
    (xxh3_64(tag) as usize).wrapping_add(session::database() as usize) % TAGS
}

/// What the entries with this tag depend on, in this database.
pub fn tag_object(tag: &[u8]) -> Object {
    Object::Tag(place_of(tag) as u32)
}

pub fn note_tag(tag: &[u8]) {
    all().tags[place_of(tag)].fetch_max(pg::now_us(), SeqCst);
}

/// When the tag was last invalidated; 0 if never.
pub fn of_tag(tag: &[u8]) -> u64 {
    all().tags[place_of(tag)].load(SeqCst)
}

/// The tags' times, for [`restore`] after a clean shutdown.
pub fn save() -> Vec<u64> {
    all().tags.iter().map(|time| time.load(SeqCst)).collect()
}

pub fn restore(times: &[u64]) {
    (all().tags.iter().zip(times)).for_each(|(place, &time)| place.store(time, SeqCst));
}
