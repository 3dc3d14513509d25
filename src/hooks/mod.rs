//! The entry points that PostgreSQL calls. They tell a client's statement from the rest, and hand
//! over.
//!
//! When the cache has no part in a statement, a hook calls the next one as its last act, outside
//! any guard: no frame of ours then stands between an error and its handler, and it costs a jump.

mod executor;
mod explain;
mod memory;
mod paths;
mod planner;
mod relation_info;
mod transaction;
mod trigger;
mod utility;

use crate::{cache, pg, query, standby};

pub fn install() {
    query::watch_settings();
    pg::guc::watch_track_counts();
    pg::invalidation::listen(cache::gate::on_catalog_change);
    pg::invalidation::listen_to_relations(query::policy::on_relation_change);
    pg::replay::register();
    pg::wal::follow::<standby::Replay>();
    memory::install();
    crate::disk::worker::register();
    planner::install();
    paths::install();
    relation_info::install();
    executor::install();
    utility::install();
    transaction::install();
}

/// Runs `work` so that its errors and panics become PostgreSQL's.
#[inline(always)]
fn guarded<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: only hooks call this, as the outermost Rust frame that has anything to drop.
    unsafe { pgrx::pg_sys::submodules::panic::pgrx_extern_c_guard(work) }
}
