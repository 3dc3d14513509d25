//! Lets one session compute an expensive result while the others that missed wait for it.

use query_cache_core::admission::EXPENSIVE_US;

use super::admission;
use super::lookup::{Found, Missed, Previous, Purpose, Started, Valid};
use super::reader::Settled;
use crate::pg::plan::Plan;
use crate::query::Statement;
use crate::settings;
use crate::shared::counters::{self, Counter};
use crate::shared::flights::{self, Claim};

/// Takes on the duty to compute, or waits for the session that has it. The plan is started
/// before a wait, so that its locks and its checks come when PostgreSQL's would.
pub fn share<'a>(
    mut missed: Box<Missed<'a>>,
    statement: &Statement,
    settled: &Settled,
    start: impl FnOnce(Plan) -> Started,
) -> Found<'a> {
    let is_expensive = match missed.previous {
        Previous::None => admission::looks_expensive(missed.plan, statement),
        Previous::Unsuitable(header) | Previous::Invalid(header) => {
            header.meta.compute_us >= EXPENSIVE_US
        }
    };
    if !is_expensive || missed.flight.is_some() {
        return Found::Miss(missed);
    }
    let (key_hash, refresh) = (missed.buffers.key.hash, statement.options.refresh);
    let mut ticket = None;
    match flights::claim(settled.work(key_hash), key_hash) {
        Claim::Mine(mine) => missed.flight = Some(mine),
        Claim::Theirs(theirs)
            if settings::wait_timeout_us() > 0
                && !refresh
                && !flights::is_unshareable(key_hash) =>
        {
            counters::add(Counter::SharedWaits, 1);
            let in_plan = missed.plan.relations().map(|(_, oid, _)| oid);
            (missed.reader).remember_versions(in_plan.chain(missed.named.iter().copied()));
            let started = missed.started.insert(start(missed.plan));
            ticket.insert(theirs).wait(settings::wait_timeout_us());
            if let Err(reason) = missed.reader.resume() {
                started.found = Err(reason);
                return Found::Miss(missed);
            }
        }
        _ => {}
    }
    // Look again even as the owner: the last flight may have ended since the first look.
    let again =
        (!refresh).then(|| (missed.buffers).fetch_and_validate(&missed.reader, Purpose::Serve));
    match again.flatten() {
        Some(Ok(freshness)) => Found::Hit(Valid {
            at: missed.reader.now(),
            buffers: missed.buffers,
            freshness,
            was_awaited: ticket.is_some(),
        }),
        _ => Found::Miss(missed),
    }
}
