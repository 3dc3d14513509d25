//! The prepared transactions that the version slots alone cannot account for.
//!
//! Any process may finish one, and PostgreSQL calls no hook when it does. So nothing here waits to
//! be told: a reader looks for itself.
//!
//! - One from before this start has lost its registrations. Every id from before the start counts
//!   as a writer of everything, and that is noted before any process can finish one.
//! - One that changes definitions sends its invalidation messages after its commit can be seen.
//!   Whoever first finds it finished stamps the cluster's slot, after which no older plan may store or hit.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use query_cache_core::versions::{Object, Snapshot};

use super::versions;
use crate::pg::{session, two_phase};
use crate::reason::Cause;

/// Changed under the counters' lock, or during recovery. An id of 0 is none.
#[repr(C)]
pub struct Prepared {
    /// The last id that may have been prepared before this start.
    inherited: AtomicU64,
    /// Whether either field below holds an id.
    is_watching: AtomicBool,
    /// The transactions with catalog changes whose end has not been stamped.
    watched: [AtomicU64; 64],
    /// Stands for every id up to it, when they are not known one by one or are too many.
    watched_up_to: AtomicU64,
}

#[inline]
fn all() -> &'static Prepared {
    &versions::all().prepared
}

/// Any transaction below `next_xid` may still be prepared. Call it before recovery has ended.
pub fn inherit(next_xid: u64) {
    all().inherited.store(next_xid - 1, SeqCst);
    all().watched_up_to.store(next_xid - 1, SeqCst);
    all().is_watching.store(true, SeqCst);
}

/// For a transaction with catalog changes that is about to be prepared.
pub fn watch(xid: u64) {
    stamp_finished();
    super::get().with_counters_lock(|| {
        match all().watched.iter().find(|place| place.load(SeqCst) == 0) {
            Some(place) => place.store(xid, SeqCst),
            None => _ = all().watched_up_to.fetch_max(xid, SeqCst),
        }
        all().is_watching.store(true, SeqCst);
    });
}

/// Whether the slots tell a primary's snapshot all that it needs. Call it before reading any.
#[inline]
pub fn check(snapshot: &impl Snapshot) -> Result<(), Cause> {
    if !snapshot.saw_end(0, all().inherited.load(SeqCst)) {
        return Err(Cause::UnsettledCatalog);
    }
    match all().is_watching.load(SeqCst) {
        true => check_watched(snapshot),
        false => Ok(()),
    }
}

#[cold]
fn check_watched(snapshot: &impl Snapshot) -> Result<(), Cause> {
    let has_ended = |place: &AtomicU64| {
        let xid = place.load(SeqCst);
        xid != 0 && snapshot.saw_end(xid, xid)
    };
    stamp_finished();
    if all().watched_up_to.load(SeqCst) != 0 {
        Err(Cause::UnsettledCatalog)
    } else if all().watched.iter().any(has_ended) {
        Err(Cause::OldPlan)
    } else {
        Ok(())
    }
}

/// Stamps the end of each watched transaction whose messages are out.
#[inline]
pub(super) fn stamp_finished() {
    #[cold]
    fn look() {
        if !session::is_in_recovery() {
            (all().watched.iter()).for_each(|place| stamp_if(place, two_phase::has_finished));
            stamp_if(&all().watched_up_to, two_phase::have_finished_up_to);
        }
    }
    if all().is_watching.load(SeqCst) {
        look();
    }
}

fn stamp_if(place: &AtomicU64, has_finished: fn(u64) -> bool) {
    let xid = place.load(SeqCst);
    if xid == 0 || !has_finished(xid) {
        return;
    }
    super::get().with_counters_lock(|| {
        if place.load(SeqCst) == xid {
            // The stamp first: a reader that finds the place empty relies on it.
            let cluster = Object::Cluster.slot(0);
            versions::slot(cluster).begin_delivery();
            versions::delivered(&[cluster]);
            place.store(0, SeqCst);
            let mut places = all().watched.iter().chain([&all().watched_up_to]);
            let is_watching = places.any(|place| place.load(SeqCst) != 0);
            all().is_watching.store(is_watching, SeqCst);
        }
    });
}
