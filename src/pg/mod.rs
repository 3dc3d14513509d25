//! Safe wrappers over `pg_sys`. Every difference between majors is in [`compat`], and all that
//! changes PostgreSQL's own tables is in [`patches`].
//!
//! A handle here (a query, a plan, a running executor) is made by a hook from a pointer that
//! PostgreSQL passed it, and is used while that hook runs. Making one is unsafe; using it is not.

pub mod background;
mod bind;
pub mod bodies;
pub mod cached_scan;
pub mod catalog;
pub mod caught;
pub mod cluster;
pub mod compat;
pub mod custom_scan;
pub mod define;
pub mod executor;
pub mod explain;
mod expression;
pub mod files;
pub mod guc;
pub mod invalidation;
pub mod labels;
pub mod library;
pub mod list;
mod local;
pub mod node_text;
pub mod params;
pub mod patches;
pub mod pause;
pub mod plan;
pub mod position;
pub mod receiver;
pub mod regions;
pub mod relation;
pub mod report;
pub mod session;
pub mod snapshot;
pub mod statement;
pub mod subtransaction;
pub mod text;
pub mod transaction;
pub mod tuples;
pub mod two_phase;
pub mod value;
pub mod wait;
pub mod wal;

pub use expression::{Expression, RangeEntries};
pub use local::{Lent, Local};

/// An object id, as the core and the stored formats carry it.
pub type Oid = u32;

/// Whether `initdb` made this object.
#[inline]
pub fn is_builtin(oid: Oid) -> bool {
    oid < pgrx::pg_sys::FirstNormalObjectId
}

/// Microseconds on a monotonic clock that all backends share.
#[inline]
pub fn now_us() -> u64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is a valid place for the result. BOOTTIME also counts a suspended machine.
    unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1_000 + CLOCK_OFFSET.get()
}

static CLOCK_OFFSET: Local<std::cell::Cell<u64>> = Local::new(std::cell::Cell::new(0));

/// Makes the clock show at least `time`. For the postmaster, before it has children.
pub fn advance_clock_to(time: u64) {
    CLOCK_OFFSET.set(CLOCK_OFFSET.get() + time.saturating_sub(now_us()));
}
