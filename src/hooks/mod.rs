//! The entry points that PostgreSQL calls. They tell a client's statement from the rest, and hand
//! over.
//!
//! When the cache has no part in a statement, a hook calls the next one as its last act, outside
//! any guard: no frame of ours then stands between an error and its handler, and it costs a jump.

mod analysis;
mod executor;
mod explain;
mod guard;
mod memory;
mod paths;
mod planner;
mod relation_info;
mod transaction;
mod trigger;
mod utility;

use crate::{cache, pg, query, standby};

pub fn install() {
    query::select_settings();
    pg::patches::track_counts::install();
    pg::invalidation::listen(cache::catalog::on_change);
    pg::invalidation::listen_to_relations(query::policy::on_relation_change);
    pg::patches::object_access::before_calls(|| cache::driver::bring_up_real_plans(None));
    pg::cached_scan::node::register();
    pg::patches::resource_managers::follow::<standby::Replay>();
    memory::install();
    crate::disk::worker::register();
    analysis::install();
    planner::install();
    paths::install();
    relation_info::install();
    executor::install();
    utility::install();
    transaction::install();
}
