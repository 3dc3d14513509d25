//! From a transaction: what it changed.
//!
//! Nothing watches statements. PostgreSQL's own row counts and invalidation messages are read
//! once, just before the commit, whatever the writer's cache mode.

mod by_hand;
mod commit;
mod own;
mod prepared;

pub use by_hand::flush;
pub use commit::{Ending, after_commit, before_commit, forget_transaction};
pub use own::{OwnWrites, has_own_commits, note_catalog_change};
pub use prepared::{after_replay, at_start, before_commit_prepared};
