//! Shared memory: the store of entries, the version slots, the counters and the work in flight.
//!
//! Only the store, the logs of regions and the folding of counters take locks. Everything else is atomics, and all
//! zeroes is a valid state for it.

pub mod advisor;
pub mod counters;
pub mod disk;
pub mod flights;
pub mod manual;
mod memory;
pub mod prepared;
pub mod regions;
pub mod tables;
pub mod versions;
pub mod workers;

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

pub use memory::{attach, get, is_attached, request};

use crate::pg::{Local, session};
use crate::settings;
use counters::Counter;

/// Hands a reloaded capacity or eviction policy to the store. Whoever has read the newest
/// configuration decides, so a backend that has yet to reload cannot undo the change.
#[inline]
pub fn apply_reload() {
    static APPLIED: Local<Cell<i64>> = Local::new(Cell::new(0));
    let reloaded = session::reload_time();
    if APPLIED.replace(reloaded) != reloaded
        && get().fixed.configured_at.fetch_max(reloaded, Relaxed) < reloaded
    {
        let evicted = get().store.configure(
            settings::capacity_bytes(),
            settings::eviction(),
            versions::is_current,
        );
        counters::add(Counter::Evictions, evicted);
    }
}
