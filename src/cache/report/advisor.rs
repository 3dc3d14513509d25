//! Gathers what `tables()` and `advice()` report, from statements that have done real work anyway.

use query_cache_core::admission::EXPENSIVE_US;
use query_cache_core::store::NewEntry;
use query_cache_core::versions::Object;

use crate::cache::admission::looks_expensive;
use crate::cache::execution::Execution;
use crate::cache::lookup::Buffers;
use crate::pg::executor::{Executor, Run};
use crate::pg::{self, Oid};
use crate::query::{Inputs, Key, text_of_key};
use crate::reason::{Cause, Reason};
use crate::regions;
use crate::shared::advisor::{self, Obstacle};
use crate::shared::counters::{self, Counter};
use crate::shared::{tables, versions};
use crate::standby::RecoveryState;

/// The plans of a table's first so many recomputed queries are read, and then of one in so many.
const SAMPLE: u64 = 16;

fn note_run(obstacle: Obstacle, key: &Key, run_us: u64) {
    if run_us >= EXPENSIVE_US {
        advisor::note_run(obstacle, key.hash, text_of_key(&key.bytes), run_us);
    }
}

/// For a query that ran because `table` had been written.
pub fn after_recomputing(executor: Executor, table: Oid, run_us: u64) {
    let earlier = tables::count_invalidation(table, run_us);
    if earlier < SAMPLE || earlier.is_multiple_of(SAMPLE) {
        tables::vote(table, &regions::columns_to_track(&executor, table));
    }
}

pub fn after_too_large(key: &Key, run_us: u64) {
    note_run(Obstacle::Size, key, run_us);
}

/// A table that has been written since the key's last miss. Goes by the last byte of the versions of the query's first four tables.
pub fn written_since_last_miss(key: &Key, objects: &[Object]) -> Option<Oid> {
    let read = objects.iter().filter_map(|object| match *object {
        Object::Rows(table) => Some(table),
        _ => None,
    });
    let mut now = [0; 4];
    for (byte, table) in now.iter_mut().zip(read.clone()) {
        *byte = versions::slot(RecoveryState::now().slot_of(Object::Rows(table))).version() as u8;
    }
    let before = advisor::swap_versions(key.hash, now)?;
    let differs = now
        .into_iter()
        .zip(before)
        .map(|(now, before)| now != before);
    read.zip(differs)
        .find_map(|(table, differs)| differs.then_some(table))
}

/// For an entry that took the room of valid ones. One-off queries do that too, and more memory would
/// not help those, so count only the results that have been here before.
pub fn after_eviction(new: &NewEntry) {
    if advisor::was_stored_before(versions::work(new.hash, new.stamps)) {
        counters::add(Counter::Recomputed, 1);
        counters::add(Counter::RecomputedMicroseconds, new.meta.compute_us);
    }
}

/// A costly statement that would be cached if its reader accepted staleness.
pub struct TimedBypass(Buffers);

impl TimedBypass {
    #[inline]
    pub fn if_worthwhile(reason: &Reason, execution: &Execution) -> Option<TimedBypass> {
        if reason.cause != Cause::Clock {
            return None;
        }
        let statement = execution.statement().ok()?;
        let is_worthwhile = looks_expensive(execution.wrapper.real()?, &statement)
            && !statement.inputs.contains(Inputs::ACCESS_BY_TABLES);
        is_worthwhile.then(|| {
            Buffers::with_key(&statement, execution.executor.params())
                .ok()
                .map(TimedBypass)
        })?
    }

    pub fn run(self, executor: Executor, next: Run) {
        let started = pg::now_us();
        next.call(executor);
        note_run(Obstacle::Clock, &self.0.key, pg::now_us() - started);
    }
}
