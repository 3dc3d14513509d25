//! From a transaction: what it changed.
//!
//! Nothing watches statements. PostgreSQL's own row counts and invalidation messages are read
//! once, just before the commit, whatever the writer's cache mode.

mod commit;
mod context;
mod manual;
mod own;
mod prepared;

pub use commit::{
    Ending, after_commit, before_commit, is_committing, register_late_drops, take_committing,
};
pub use manual::invalidate;
pub use own::{
    OwnWrites, forget_transaction, has_own_commits, last_commit_at, may_have_imported_snapshot,
    note_catalog_change, note_imported_snapshot, note_row,
};
pub use prepared::{after_replay, at_start, before_commit_prepared};
