//! What the executor hooks do with a plan that may have a note.
//!
//! What was decided for a statement travels in its plan, and what it holds belongs to its executor.

use std::cell::RefCell;

use super::attempt::{Attempt, Found};
use super::evidence::Timed;
use super::hit::{Hit, Rest};
use super::lookup::Lookup;
use super::miss::Miss;
use super::reader::Reader;
use super::{gate, outcome, watch};
use crate::pg::executor::portal::Portal;
use crate::pg::executor::{self, Executor, Run, Start};
use crate::pg::plan::{Mark, StandIn};
use crate::pg::{Local, pause};
use crate::query::{Label, Note, Wishes};
use crate::reason::{Cause, Reason};
use crate::shared;

enum Running {
    Hit(Hit),
    Miss(Box<Miss>),
    Timed(Timed),
}

/// The started executors that the cache has a part in: several, if portals are open at once.
static RUNNING: Local<RefCell<Vec<(Executor, Running)>>> = Local::new(RefCell::new(Vec::new()));

#[inline]
fn keep(executor: Executor, running: Running) {
    executor.on_end(|executor| drop(take(executor)));
    RUNNING.borrow_mut().push((executor, running));
}

fn take(executor: Executor) -> Option<Running> {
    let mut running = RUNNING.borrow_mut();
    let place = running.iter().rposition(|(other, _)| *other == executor)?;
    Some(running.swap_remove(place).1)
}

/// Whether the caller has yet to call the next hook.
#[derive(PartialEq)]
pub enum Next {
    Call,
    Called,
}

/// Whether [`start`] has nothing to do, which is all that a write pays. It cannot fail.
#[inline(always)]
pub fn is_unconcerned(executor: Executor) -> bool {
    !executor.is_select() && !watch::is_watching()
}

/// For ExecutorStart.
#[inline]
pub fn start(executor: Executor, next: Start) -> Next {
    watch::note_query(executor);
    let Some(stand_in) = executor.plan().as_stand_in() else {
        if let Some(mark) = executor.plan().mark(Mark::Bypass) {
            outcome::leave_alone(Cause::ALL[mark as usize]);
        } else if executor.is_prepared_select() && is_clients_portal() && gate::is_installed() {
            bypass_old_plan();
        }
        return Next::Call;
    };
    let is_portals = executor.is_portal_select();
    if is_portals && stand_in.real().is_none() {
        // Its locks were taken for this one run.
        executor::discard_saved_plan();
    }
    // EXPLAIN EXECUTE borrows the plan of a prepared statement, and runs it without a portal.
    if is_portals
        && is_clients_portal()
        && next.is_plain()
        && !watch::is_watching()
        && gate::is_installed()
    {
        let label = Note(stand_in.note()).label();
        let refusal = match label.is_admitted || gate::has_execute_hints() {
            true => gate::hazard(),
            false => gate::refusal(label),
        };
        match refusal {
            None => return start_admitted(executor, stand_in, label, next),
            Some(cause) => outcome::leave_alone(cause),
        }
    }
    executor.set_plan(executor.real_plan(stand_in));
    Next::Call
}

/// Whether the active portal's rows go to the client. `CREATE TABLE AS EXECUTE`, and `EXECUTE` in a
/// function, run the client's prepared statement in a portal just like that of its own `EXECUTE`.
#[inline]
fn is_clients_portal() -> bool {
    !Portal::active().is_of_execute() || gate::is_client_executing()
}

#[cold]
fn bypass_old_plan() {
    bypass(Cause::OldPlan.into());
}

fn bypass(reason: Reason) {
    if reason.cause == Cause::OldPlan {
        executor::discard_saved_plan();
    }
    outcome::bypass(reason);
}

#[inline(never)]
fn start_admitted(
    executor: Executor,
    mut stand_in: StandIn,
    mut label: Label,
    next: Start,
) -> Next {
    shared::apply_reload();
    pause::at("before_lookup");
    let hints = gate::execute_hints();
    let refusal = hints.as_ref().and_then(|hints| {
        label.hint = hints.as_ref().map_or(Some(true), |hints| hints.mode);
        gate::refusal(label).map(Reason::from).or(hints
            .as_ref()
            .err()
            .map(|malformed| Cause::MalformedHint.of(malformed.to_string())))
    });
    let wishes = hints.iter().flatten().map(Wishes::of).next();
    let reason = match refusal {
        Some(reason) => reason,
        None => loop {
            match attempt(executor, stand_in, label, wishes, next) {
                Ok(Next::Called) => return Next::Called,
                Err(reason) if stand_in.real().is_some() => break reason,
                Ok(Next::Call) | Err(_) => {
                    let plan = executor.plan_now(stand_in);
                    let Some(planned) = plan.as_stand_in() else {
                        executor.set_plan(plan);
                        return Next::Call;
                    };
                    stand_in = planned;
                }
            }
        },
    };
    let timed = Timed::if_worthwhile(&reason, executor, stand_in);
    bypass(reason);
    executor.set_plan(executor.real_plan(stand_in));
    let Some(timed) = timed else {
        return Next::Call;
    };
    next.call(executor);
    keep(executor, Running::Timed(timed));
    Next::Called
}

/// Starts the executor for a hit or a miss, unless the query has to be planned first or is bypassed.
#[inline]
fn attempt(
    executor: Executor,
    stand_in: StandIn,
    label: Label,
    wishes: Option<Wishes>,
    next: Start,
) -> Result<Next, Reason> {
    let mut statement = Note(stand_in.note()).statement()?;
    statement.wishes = wishes.unwrap_or(statement.wishes);
    let mut reader = Reader::new(&statement, executor.snapshot())?;
    let mut attempt = Attempt {
        executor,
        portal: Portal::active(),
        stand_in,
        label,
        lookup: Lookup::new(&statement, executor.params())?,
    };
    match attempt.look_up(&statement, &mut reader)? {
        Found::NeedsPlan => return Ok(Next::Call),
        Found::Hit(fit, source) => {
            let hit = Hit::start(attempt, &statement, fit, source, reader.now(), next);
            keep(executor, Running::Hit(hit));
        }
        Found::Miss(real, missed) => {
            match Miss::start(attempt, real, &statement, &reader, missed, next) {
                Ok(miss) => keep(executor, Running::Miss(Box::new(miss))),
                Err(reason) => bypass(reason),
            }
        }
    }
    Ok(Next::Called)
}

#[inline]
pub fn is_any_running() -> bool {
    !RUNNING.borrow().is_empty()
}

/// Warns the open portals that something else is about to run, which may change any setting or
/// definition, or ask which row they are on. `by` is its executor, if it has one.
#[cold]
pub fn interrupt(by: Option<Executor>) {
    let mut hits = Vec::new();
    for (executor, running) in RUNNING.borrow_mut().iter_mut() {
        match running {
            Running::Hit(hit) => hits.extend(hit.interrupt().then_some(*executor)),
            Running::Miss(miss) => miss.interrupt(),
            Running::Timed(_) => {}
        }
    }
    for executor in hits {
        // Out of the list, as PostgreSQL's code runs meanwhile. An error fails its portal.
        match take(executor) {
            Some(Running::Hit(mut hit)) => {
                let rest = hit.prepare_for(by);
                put_back(executor, hit, rest);
            }
            other => RUNNING
                .borrow_mut()
                .extend(other.map(|other| (executor, other))),
        }
    }
}

#[inline]
fn put_back(executor: Executor, mut hit: Hit, rest: Rest) {
    match rest {
        Rest::FromPlan => {}
        // The callback went with the memory of the executor that it was registered for.
        Rest::FromEntry if hit.take_restart() => keep(executor, Running::Hit(hit)),
        Rest::FromEntry => RUNNING.borrow_mut().push((executor, Running::Hit(hit))),
    }
}

/// For ExecutorRun.
pub fn run(executor: Executor, next: Run) -> Next {
    // Out of the list while it runs, as what it calls may start and end other executors.
    let mut running = take(executor);
    let rest = match &mut running {
        Some(Running::Hit(hit)) => hit.before_fetch(next),
        _ => Rest::FromPlan,
    };
    if is_any_running()
        && rest == Rest::FromPlan
        && !matches!(&running, Some(Running::Miss(miss)) if !miss.calls_body())
    {
        interrupt(Some(executor));
    }
    match running {
        Some(Running::Miss(miss)) => miss.run(next),
        Some(Running::Timed(timed)) => timed.run(executor, next),
        Some(Running::Hit(mut hit)) if rest == Rest::FromEntry => {
            hit.run(next);
            put_back(executor, hit, rest);
        }
        _ => return Next::Call,
    }
    Next::Called
}
