//! The version slots, and the catalog epoch, which orders catalog changes against planning.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use query_cache_core::versions::{Object, SLOTS, Slot, SlotId, Stamp};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::prepared::{self, Prepared};
use crate::pg::{self, session};

#[repr(C)]
pub struct Versions {
    slots: [Slot; SLOTS],
    /// Advances each time a catalog change has been announced to all backends.
    epoch: AtomicU64,
    /// For each slot, a time by which the last catalog change in it was visible.
    changed_at: [AtomicU64; SLOTS],
    pub(super) prepared: Prepared,
    /// Whether entries that were computed in recovery may still look valid.
    pub has_standby_entries: AtomicBool,
}

#[inline]
pub fn all() -> &'static Versions {
    &super::get().fixed.versions
}

#[inline]
pub fn slot(id: SlotId) -> &'static Slot {
    &all().slots[id.index()]
}

/// The slot of an object of this backend's database.
#[inline]
pub fn id_of(object: Object) -> SlotId {
    object.slot(session::database())
}

/// Whether nothing has been registered in the stamp's slot since.
#[inline]
pub fn is_current(stamp: u64) -> bool {
    slot(Stamp(stamp).slot()).version() == Stamp(stamp).version()
}

/// Names the work of computing a key's result under these versions.
pub fn work(key_hash: u64, stamps: &[u64]) -> u64 {
    xxh3_64_with_seed(bytemuck::cast_slice(stamps), key_hash)
}

pub fn catalog_epoch() -> u64 {
    prepared::stamp_finished();
    all().epoch.load(SeqCst)
}

/// Ends the deliveries that were begun on these slots.
pub fn delivered(slots: &[SlotId]) {
    let epoch = all().epoch.fetch_add(1, SeqCst) + 1;
    let now = pg::now_us();
    for &id in slots {
        all().changed_at[id.index()].fetch_max(now, SeqCst);
        slot(id).end_delivery(epoch);
    }
}

/// Whether every catalog change in this slot that anyone can see was visible before `time`.
pub fn is_unchanged_since(id: SlotId, time: u64) -> bool {
    // In this order: a delivery records its time before it ends.
    slot(id).is_delivered_by(u64::MAX) && all().changed_at[id.index()].load(SeqCst) < time
}

/// Every slot's version, for [`restore`] after a clean shutdown.
pub fn save() -> Vec<u64> {
    all().slots.iter().map(Slot::version).collect()
}

pub fn restore(versions: &[u64]) {
    (all().slots.iter().zip(versions)).for_each(|(slot, &version)| slot.restore(version));
    // When roles last changed is not known, so nothing is served stale until it has been exact again.
    all().changed_at[Object::Cluster.slot(0).index()].store(pg::now_us(), SeqCst);
}
