//! Gathers what `tables()` and `advice()` report, from statements that have done real work anyway.

use query_cache_core::admission::EXPENSIVE_US;
use query_cache_core::store::NewEntry;
use query_cache_core::versions::Object;

use super::attempt::{Attempt, Missed, looks_expensive};
use super::lookup::Lookup;
use crate::pg::executor::{Executor, Run};
use crate::pg::plan::StandIn;
use crate::pg::{self, Oid};
use crate::query::{Inputs, Key, Note, text_of_key};
use crate::reason::{Cause, Reason};
use crate::regions;
use crate::shared::counters::{self, Counter};
use crate::shared::evidence::{self, Obstacle};
use crate::shared::{tables, versions};
use crate::standby::Side;

/// The plans of a table's first so many recomputed queries are read, and then of one in so many.
const SAMPLE: u64 = 16;

fn note_run(obstacle: Obstacle, key: &Key, run_us: u64) {
    if run_us >= EXPENSIVE_US {
        evidence::note_run(obstacle, key.hash, text_of_key(&key.bytes), run_us);
    }
}

/// `failure` is why the result was not stored, if that is known by now.
#[inline]
pub fn after_miss(attempt: &Attempt, missed: &Missed, failure: Option<Cause>, run_us: u64) {
    let key = &attempt.lookup.key;
    let changed = match failure {
        // Admission never stores a cheap result that repeats only across writes, so no entry tells.
        Some(Cause::NotRepeated) if !missed.is_known => written_since_last_miss(key, missed),
        _ => missed.reason.relation(),
    };
    if let Some(relation) = changed {
        let earlier = tables::count_invalidation(relation, run_us);
        if earlier < SAMPLE || earlier.is_multiple_of(SAMPLE) {
            tables::vote(
                relation,
                &regions::columns_to_track(&attempt.executor, relation),
            );
        }
    }
    if failure == Some(Cause::TooLarge) {
        note_run(Obstacle::Size, key, run_us);
    }
}

/// Goes by the last byte of the versions of the query's first four tables.
fn written_since_last_miss(key: &Key, missed: &Missed) -> Option<Oid> {
    let read = missed.objects.iter().filter_map(|object| match *object {
        Object::Rows(table) => Some(table),
        _ => None,
    });
    let mut now = [0; 4];
    for (byte, table) in now.iter_mut().zip(read.clone()) {
        *byte = versions::slot(Side::now().slot_of(Object::Rows(table))).version() as u8;
    }
    let before = evidence::swap_versions(key.hash, now)?;
    let differs = now
        .into_iter()
        .zip(before)
        .map(|(now, before)| now != before);
    read.zip(differs)
        .find_map(|(table, differs)| differs.then_some(table))
}

/// For an entry that took the room of live ones. One-off queries do that too, and more memory would
/// not help those, so count only the results that have been here before.
pub fn after_eviction(new: &NewEntry) {
    if evidence::was_stored_before(new.hash, new.stamps) {
        counters::add(Counter::Recomputed, 1);
        counters::add(Counter::RecomputedMicroseconds, new.meta.compute_us);
    }
}

/// A costly statement that would be cached if its reader accepted staleness.
pub struct Timed(Lookup);

impl Timed {
    #[inline]
    pub fn if_worthwhile(reason: &Reason, executor: Executor, stand_in: StandIn) -> Option<Timed> {
        if reason.cause != Cause::Clock {
            return None;
        }
        let statement = Note(stand_in.note()).statement().ok()?;
        let is_worthwhile = looks_expensive(stand_in.real()?, &statement)
            && !statement.inputs.contains(Inputs::POLICY_SUBQUERY);
        is_worthwhile.then(|| Lookup::new(&statement, executor.params()).ok().map(Timed))?
    }

    pub fn run(self, executor: Executor, next: Run) {
        let started = pg::now_us();
        next.call(executor);
        note_run(Obstacle::Clock, &self.0.key, pg::now_us() - started);
    }
}
