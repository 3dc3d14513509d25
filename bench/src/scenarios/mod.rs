//! The benchmarks, one to a file. To add one, write its `run` and list it here.

mod commit;
mod disk;
mod hit_instructions;
mod hits;
mod memory;
mod overhead;
mod regions;
mod replay;
mod scaling;
mod stampede;
mod standby;
mod store;
mod throughput;
mod tracking;

use crate::lab::Lab;
use crate::report::Report;

pub struct Scenario {
    /// What `make bench ONLY=...` calls it.
    pub name: &'static str,
    pub title: &'static str,
    pub run: fn(&Lab, &mut Report),
}

const fn scenario(name: &'static str, title: &'static str, run: fn(&Lab, &mut Report)) -> Scenario {
    Scenario { name, title, run }
}

#[rustfmt::skip]
pub const ALL: &[Scenario] = &[
    scenario("hits", "Repeated reads", hits::run),
    scenario("hit_instructions", "Repeated reads: instructions", hit_instructions::run),
    scenario("overhead", "When the cache cannot help: instructions", overhead::run),
    scenario("throughput", "When the cache cannot help: throughput", throughput::run),
    scenario("commit", "A commit against few entries and many", commit::run),
    scenario("tenants", "Row-level invalidation: 1,000 tenants", regions::tenants),
    scenario("series", "Row-level invalidation: a time series", regions::time_series),
    scenario("tracking", "What tracking costs a writer", tracking::run),
    scenario("stampede", "Many sessions on one cold query", stampede::run),
    scenario("scaling", "More entries and more clients", scaling::run),
    scenario("memory", "Memory in a server", memory::run),
    scenario("standby", "Hits on a standby", standby::run),
    scenario("replay", "Replay on a standby", replay::run),
    scenario("spill", "The disk tier: ten times the memory", disk::working_set),
    scenario("large", "The disk tier: a 100 MB result", disk::large_result),
    scenario("restart", "The disk tier: TPC-H after a restart", disk::restart),
    scenario("churn", "The store under churn", store::churn),
    scenario("zipf", "Eviction under Zipf reads", store::zipf),
    scenario("threads", "The store on threads", store::threads),
];
