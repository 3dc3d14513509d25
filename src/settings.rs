//! The extension's settings.

use std::ffi::CStr;

use query_cache_core::store::Eviction;

use crate::pg::define::{self, By, Unit, Variable};

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    On,
    Demand,
    Off,
}

const MODES: [&CStr; 4] = [c"on", c"demand", c"off", c"inherit"];
const INHERIT: i32 = 3;
const MB: i32 = 1024;
const MAX: i32 = i32::MAX;

static MODE: Variable = Variable::new(0);
static SHORT_MODE: Variable = Variable::new(INHERIT);
static SHARED_MEMORY: Variable = Variable::new(128 * MB);
static CAPACITY: Variable = Variable::new(-1);
static DISK_SIZE: Variable = Variable::new(0);
static MAX_ENTRY_SIZE: Variable = Variable::new(4 << 20);
static MAX_ENTRIES: Variable = Variable::new(0);
static EVICTION: Variable = Variable::new(0);
static ADMISSION: Variable = Variable::new(0);
static MIN_DURATION: Variable = Variable::new(0);
static WAIT_TIMEOUT: Variable = Variable::new(10_000);
static TTL: Variable = Variable::new(0);
static MAX_STALENESS: Variable = Variable::new(0);
static STALENESS_LIMIT: Variable = Variable::new(3_600_000);
static EXPLAIN: Variable = Variable::new(0);
static REPORT: Variable = Variable::new(0);

#[rustfmt::skip]
pub fn define() {
    use {By::*, Unit::*};
    MODE.define_choice(c"query_cache.mode",
        c"Which queries are cached: all that can be, those that are hinted on, or none.", &MODES[..3], Anyone);
    SHORT_MODE.define_short_form(c"cache_mode",
        c"Overrides query_cache.mode, and shows the mode in force.", &MODES, || MODES[mode() as usize]);
    SHARED_MEMORY.define_number(c"query_cache.shared_memory",
        c"Shared memory reserved for results.", MB..=MAX, Kilobytes, Restart);
    CAPACITY.define_number(c"query_cache.capacity",
        c"How much of the reserved memory is used; -1 is all of it.", -1..=MAX, Kilobytes, Reload);
    DISK_SIZE.define_number(c"query_cache.disk_size",
        c"How much of the data directory's disk may hold results; 0 is none.", 0..=MAX, Kilobytes, Reload);
    MAX_ENTRY_SIZE.define_number(c"query_cache.max_entry_size",
        c"The largest result that is kept in memory.", 0..=1 << 30, Bytes, Superuser);
    MAX_ENTRIES.define_number(c"query_cache.max_entries",
        c"The most entries that a database may have; 0 is no limit.", 0..=MAX, Count, Superuser);
    EVICTION.define_choice(c"query_cache.eviction",
        c"Which entries make room for new ones.", &[c"slru", c"lru"], Reload);
    ADMISSION.define_choice(c"query_cache.admission",
        c"Whether results are stored when that is likely to pay, or always.", &[c"adaptive", c"always"], Anyone);
    MIN_DURATION.define_number(c"query_cache.min_duration",
        c"Results that are computed faster than this are not stored.", 0..=MAX, Milliseconds, Anyone);
    WAIT_TIMEOUT.define_number(c"query_cache.wait_timeout",
        c"The longest wait for another session's identical query; 0 never waits.", 0..=MAX, Milliseconds, Anyone);
    TTL.define_number(c"query_cache.ttl",
        c"Accept no entry older than this; 0 is no limit.", 0..=MAX, Milliseconds, Anyone);
    MAX_STALENESS.define_number(c"query_cache.max_staleness",
        c"Accept a result that was exact this long ago; 0 accepts only exact ones.", 0..=MAX, Milliseconds, Anyone);
    STALENESS_LIMIT.define_number(c"query_cache.staleness_limit",
        c"The most that max_staleness or a stale= hint counts for; 0 forbids staleness.", 0..=MAX, Milliseconds, Superuser);
    EXPLAIN.define_choice(c"query_cache.explain",
        c"Adds to EXPLAIN what the cache would do with the query.", &[c"off", c"on"], Anyone);
    REPORT.define_choice(c"query_cache.report",
        c"Sends a notice with each SELECT that says what the cache did.", &[c"off", c"on"], Anyone);
    #[cfg(feature = "pause_points")]
    crate::pg::pause::define();
    define::reserve_prefix(c"query_cache");
}

#[inline]
pub fn mode() -> Mode {
    match if SHORT_MODE.get() == INHERIT {
        MODE.get()
    } else {
        SHORT_MODE.get()
    } {
        0 => Mode::On,
        1 => Mode::Demand,
        _ => Mode::Off,
    }
}

pub fn shared_memory_bytes() -> usize {
    SHARED_MEMORY.get() as usize * 1024
}

/// `None` is all that is reserved.
pub fn capacity_bytes() -> Option<u64> {
    u64::try_from(CAPACITY.get())
        .ok()
        .map(|kilobytes| kilobytes * 1024)
}

pub fn disk_bytes() -> u64 {
    DISK_SIZE.get() as u64 * 1024
}

pub fn max_entry_bytes() -> usize {
    MAX_ENTRY_SIZE.get() as usize
}

pub fn max_entries() -> u64 {
    MAX_ENTRIES.get() as u64
}

pub fn eviction() -> Eviction {
    if EVICTION.get() == 0 {
        Eviction::Slru
    } else {
        Eviction::Lru
    }
}

#[inline]
pub fn is_adaptive() -> bool {
    ADMISSION.get() == 0
}

pub fn min_duration_us() -> u64 {
    microseconds(&MIN_DURATION)
}

pub fn wait_timeout_us() -> u64 {
    microseconds(&WAIT_TIMEOUT)
}

pub fn ttl_us() -> u64 {
    microseconds(&TTL)
}

pub fn max_staleness_us() -> u64 {
    microseconds(&MAX_STALENESS)
}

pub fn staleness_limit_us() -> u64 {
    microseconds(&STALENESS_LIMIT)
}

#[inline]
pub fn explains() -> bool {
    EXPLAIN.get() != 0
}

#[inline]
pub fn reports() -> bool {
    REPORT.get() != 0
}

fn microseconds(milliseconds: &Variable) -> u64 {
    milliseconds.get() as u64 * 1000
}
