//! Row-level invalidation. `docs/regions.md` has the rule, and the core has the structures.
//!
//! A writer's trigger fills `written`, which `commit` appends to the table's log. At a miss, `scans`
//! and `conditions` find the region that the plan reads, which `entry` keeps and checks at each hit.

mod candidates;
mod commit;
mod conditions;
pub mod description;
mod entry;
mod reach;
mod scans;
mod tracking;
mod written;

pub use candidates::columns_to_track;
pub use commit::{register, register_late};
pub use entry::{Dependency, Regions, is_tracked, narrow};
pub use tracking::{follow_rename, track, untrack};
pub use written::WrittenRows;
