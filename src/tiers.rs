//! Listing and dropping entries, whichever tier they are in.

use query_cache_core::store::Copied;
use rustc_hash::FxHashSet;

use crate::disk;
use crate::shared::counters::{self, Counter};
use crate::shared::{self, versions};

/// Shows `see` the key, a copy without rows and the tier of each entry. One that is in memory and
/// on disk is seen once, in memory.
pub fn for_each(mut see: impl FnMut(&[u8], &Copied, &'static str)) {
    let mut seen = FxHashSet::default();
    shared::get().store.for_each(|hash, key, entry| {
        seen.insert(hash);
        see(key, entry, "memory");
    });
    disk::for_each(|hash, key, entry| {
        if seen.insert(hash) {
            see(key, entry, "disk");
        }
    });
}

/// Drops every copy of the entries for which `is_meant` holds, valid or not, and returns how many.
pub fn remove(mut is_meant: impl FnMut(&Copied) -> bool) -> u64 {
    let (store, mut dropped) = (&shared::get().store, FxHashSet::default());
    let mut consider = |hash, key: &[u8], entry: &Copied| {
        if is_meant(entry) {
            // The copy on disk first, so that nobody puts it back in memory.
            disk::forget(hash, key);
            store.remove_key(hash, key);
            dropped.insert(hash);
        }
    };
    store.for_each(&mut consider);
    disk::for_each(&mut consider);
    counters::add(Counter::Invalidations, dropped.len() as u64);
    dropped.len() as u64
}

/// Drops the invalid entries for which `is_meant` holds, and returns how many.
pub fn sweep(mut is_meant: impl FnMut(&Copied) -> bool) -> u64 {
    remove(|entry| {
        !entry
            .stamps
            .iter()
            .all(|&stamp| versions::is_current(stamp))
            && is_meant(entry)
    })
}
