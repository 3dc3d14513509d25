//! What can be told of prepared transactions from outside.

use pgrx::pg_sys;

use super::compat::{self, raw};
use super::snapshot::widen;
use super::transaction;

/// Whether any was open at the last checkpoint. A directory that cannot be read may hold one.
pub fn has_state_files() -> bool {
    let is_state_file =
        |name: &[u8]| matches!(name.len(), 8 | 16) && name.iter().all(u8::is_ascii_hexdigit);
    std::fs::read_dir("pg_twophase").map_or(true, |mut files| {
        files.any(|file| {
            file.map_or(true, |file| {
                is_state_file(file.file_name().as_encoded_bytes())
            })
        })
    })
}

/// Whether a transaction has ended and sent its invalidation messages. It keeps the lock on its
/// own id until it has.
pub fn has_finished(xid: u64) -> bool {
    if transaction::is_running(xid) {
        return false;
    }
    let tag = pg_sys::LOCKTAG {
        locktag_field1: xid as u32,
        locktag_type: pg_sys::LockTagType::LOCKTAG_TRANSACTION as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    };
    let mut holders = 0;
    // SAFETY: only reads the lock table. Outside the startup process the result is a new allocation.
    unsafe {
        let mode = pg_sys::ShareLock as pg_sys::LOCKMODE;
        pg_sys::pfree(pg_sys::GetLockConflicts(&tag, mode, &mut holders).cast());
    }
    holders == 0
}

/// [`has_finished`] for all prepared transactions up to `last`, as of this backend's latest snapshot.
pub fn have_finished_up_to(last: u64) -> bool {
    let next_xid = compat::next_xid();
    // SAFETY: the array has a process for each transaction that can be prepared, which keeps its id
    // at least until the transaction has finished.
    let ids = unsafe {
        (0..raw::max_prepared_xacts as usize)
            .map(|i| (&raw const (*pg_sys::PreparedXactProcs.add(i)).xid).read_volatile())
    };
    transaction::oldest_running(next_xid) > last
        && ids
            .filter(|&xid| pg_sys::TransactionIdIsNormal(xid))
            .map(|xid| widen(xid, next_xid))
            .all(|xid| xid > last || has_finished(xid))
}
