//! The consistency rule on a hot standby. `docs/scaling-out.md` has the argument.
//!
//! The startup process acts for the writers: [`replay`] registers each commit before it
//! applies it. The WAL names files rather than tables, so a reader whose [`RecoveryState`] is
//! `Standby` depends on files too.

mod replay;
mod state;

pub use replay::Replay;
pub use state::{RecoveryState, invalidate_after_promotion};
