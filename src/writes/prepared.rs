//! Prepared transactions, which any process may finish and which may outlive a restart.

use super::own;
use crate::pg::{cluster, two_phase};
use crate::shared::prepared;

/// For `shmem_startup_hook`. If there is WAL to replay, [`after_replay`] knows better.
pub fn at_start() {
    if two_phase::has_state_files() {
        prepared::inherit(cluster::next_xid_at_checkpoint().unwrap_or(u64::MAX));
    }
}

/// For the end of the replay that follows a crash or comes before a promotion. Even if nothing is
/// prepared, a snapshot may miss a replayed transaction, which no table's slot accounts for.
pub fn after_replay(next_xid: u64) {
    prepared::inherit(next_xid);
}

/// For the start of `COMMIT PREPARED`: what it commits counts among this session's own writes.
pub fn before_commit_prepared() {
    own::note_unknown_commit();
}
