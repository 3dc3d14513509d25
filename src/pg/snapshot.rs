//! Snapshots, with transaction ids widened to 64 bits so that they never wrap around.

use pgrx::pg_sys;
use query_cache_core::versions;

use super::compat;

/// The 64-bit id nearest to `near` that ends in `xid`.
#[inline]
pub fn widen(xid: pg_sys::TransactionId, near: u64) -> u64 {
    near.wrapping_add_signed((xid.into_inner().wrapping_sub(near as u32) as i32).into())
}

pub struct Snapshot<'a> {
    data: &'a pg_sys::SnapshotData,
    xmin: u64,
}

impl<'a> Snapshot<'a> {
    #[inline]
    pub(super) fn new(data: &'a pg_sys::SnapshotData) -> Self {
        Snapshot {
            data,
            xmin: widen(data.xmin, compat::next_xid()),
        }
    }

    /// The snapshot of the statement that is being planned or run.
    pub fn active() -> Snapshot<'static> {
        // SAFETY: PostgreSQL keeps one active while it plans or runs a statement, which is when this is used.
        Snapshot::new(unsafe { &*compat::raw::GetActiveSnapshot() })
    }

    /// Whether [`Snapshot::active`] may be called: a library can plan a query without one.
    pub fn is_any_active() -> bool {
        // SAFETY: reads a global.
        unsafe { pg_sys::ActiveSnapshotSet() }
    }

    pub fn is_from_standby(&self) -> bool {
        self.data.takenDuringRecovery
    }

    /// Whether it takes this transaction or subtransaction to be running, or not yet begun.
    pub fn misses(&self, xid: pg_sys::TransactionId) -> bool {
        // SAFETY: it only reads the snapshot, and compares any id.
        unsafe { pg_sys::XidInMVCCSnapshot(xid, std::ptr::from_ref(self.data).cast_mut()) }
    }

    /// Some releases export a standby's overflowed snapshot without its running ids.
    fn may_have_lost_running(&self) -> bool {
        self.data.takenDuringRecovery && self.data.suboverflowed && self.data.subxcnt == 0
    }

    fn running(&self) -> &[pg_sys::TransactionId] {
        // A standby cannot tell top-level ids from the others, and keeps them all as subtransactions.
        let (ids, count) = match self.data.takenDuringRecovery {
            true => (self.data.subxip, self.data.subxcnt as usize),
            false => (self.data.xip, self.data.xcnt as usize),
        };
        if count == 0 {
            &[]
        } else {
            // SAFETY: the array has that many ids and lives as long as the snapshot.
            unsafe { std::slice::from_raw_parts(ids, count) }
        }
    }
}

impl versions::Snapshot for Snapshot<'_> {
    #[inline]
    fn saw_end(&self, first: u64, last: u64) -> bool {
        last < self.xmin
            || (last < widen(self.data.xmax, self.xmin)
                && !self.may_have_lost_running()
                && !self
                    .running()
                    .iter()
                    .any(|&xid| (first..=last).contains(&widen(xid, self.xmin))))
    }
}
