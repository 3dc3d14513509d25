//! Row-level invalidation. `docs/regions.md` has the rule, and the core has the structures.
//!
//! A writer's trigger fills `notes`, which `commit` appends to the table's log. At a miss, `scans`
//! and `conditions` find the region that the plan reads, which `entry` keeps and checks at each hit.

mod candidates;
mod commit;
mod conditions;
mod description;
mod entry;
mod flush;
mod notes;
mod reach;
mod scans;
mod tracking;

pub use candidates::columns_to_track;
pub use commit::{register, register_late};
pub use entry::{Dependency, Regions, is_tracked, narrow};
pub use flush::flush;
pub use notes::{clear as forget_transaction, note};
pub use tracking::{follow_rename, track, untrack};
