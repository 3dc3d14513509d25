//! What `ExecutorRun` does at each fetch: it sends a hit's rows, or captures those of a miss.

use crate::cache::admission::Decision;
use crate::cache::context::{CONTEXT, Running};
use crate::cache::hit::{Hit, RowsFrom};
use crate::cache::miss::Miss;
use crate::cache::report::status::{Serial, Status};
use crate::cache::watch;
use crate::pg::executor::{Executor, Next, Run};
use crate::pg::pause;
use crate::pg::receiver::SendingTime;
use crate::query::Inputs;

pub fn run(executor: Executor, next: Run) -> Next {
    match CONTEXT.take(executor) {
        Some(Running::Hit(mut hit, serial)) => {
            let Some(cause) = hit.switch_to_plan_if_changed(next) else {
                hit.run(next);
                keep_hit(executor, hit, serial);
                return Next::Called;
            };
            CONTEXT
                .statuses
                .revise(serial, Status::Bypass(cause.into()));
            before_other_statement(Some(executor));
            Next::Call
        }
        Some(Running::Miss(miss, serial)) => {
            // Only a body can change what the other portals depend on.
            if miss.inputs().contains(Inputs::BODY) {
                before_other_statement(Some(executor));
            }
            CONTEXT.statuses.revise(serial, run_miss(*miss, next));
            Next::Called
        }
        Some(Running::TimedBypass(timed)) => {
            before_other_statement(Some(executor));
            timed.run(executor, next);
            Next::Called
        }
        None => {
            before_other_statement(Some(executor));
            Next::Call
        }
    }
}

/// Runs the real plan, and stores the result if this one fetch takes it to its end.
#[inline(never)]
fn run_miss(mut miss: Miss, next: Run) -> Status {
    pause::at("before_run");
    let inputs = miss.inputs();
    match miss.decide() {
        decision @ (None | Some(Decision::Skip(_))) => {
            watch::run_unchecked(inputs, || miss.run_uncaptured(next));
            miss.finish_uncaptured(decision)
        }
        Some(decision) => {
            let sending = SendingTime::default();
            let (captured, seen) = watch::run(inputs, || miss.capture(next, &sending));
            let found = seen.check(inputs, miss.functions());
            miss.finish(captured, found, decision)
        }
    }
}

/// Tells the open portals that another statement is about to run, which may change any setting or
/// definition, or ask which row they are on. `by` is its executor, unless it is a utility command.
#[inline]
pub fn before_other_statement(by: Option<Executor>) {
    #[cold]
    fn tell_all(by: Option<Executor>) {
        CONTEXT.for_each_running(|_, running| match running {
            Running::Hit(hit, _) => hit.note_other_statement(),
            Running::Miss(miss, _) => miss.note_other_statement(),
            Running::TimedBypass(_) => {}
        });
        bring_up_real_plans(by);
        if by.is_none() {
            CONTEXT.for_each_running(|_, running| match running {
                Running::Hit(hit, _) if hit.real_plan_may_lag() => hit.stay_on_entry(),
                _ => {}
            });
        }
    }
    if CONTEXT.is_any_running() {
        tell_all(by);
    }
}

/// Gives each open hit its real plan, before the planner or a call runs code that could disturb it.
#[cold]
pub fn bring_up_real_plans(by: Option<Executor>) {
    let mut hits = Vec::new();
    CONTEXT.for_each_running(|executor, running| {
        if matches!(running, Running::Hit(hit, _) if hit.real_plan_may_lag()) {
            hits.push(executor);
        }
    });
    for executor in hits {
        match CONTEXT.take(executor) {
            Some(Running::Hit(hit, serial)) => {
                let mut taken = Taken(executor, Some((hit, serial)), by);
                let rows_from = taken.1.as_mut().map(|(hit, _)| hit.bring_up_real_plan(by));
                taken.1.take_if(|_| rows_from == Some(RowsFrom::Plan));
            }
            Some(other) => CONTEXT.put_back(executor, other),
            None => {}
        }
    }
}

/// Gives a hit back to its portal, even after an error: the client may roll back to a savepoint
/// and fetch on. The last field is the executor that is about to run.
struct Taken(Executor, Option<(Hit, Serial)>, Option<Executor>);

impl Drop for Taken {
    fn drop(&mut self) {
        if let Some((hit, serial)) = self.1.take().filter(|(hit, _)| hit.is_open()) {
            if let Some(by) = self.2.filter(|&by| hit.is_positioned_for(by)) {
                by.on_end(note_end);
            }
            keep_hit(self.0, hit, serial);
        }
    }
}

fn note_end(ended: Executor) {
    CONTEXT.for_each_running(|_, running| {
        if let Running::Hit(hit, _) = running {
            hit.note_end(ended);
        }
    });
}

/// Starting the real plan late replaces the executor's memory, with which a kept hit would go.
#[inline]
fn keep_hit(executor: Executor, mut hit: Hit, serial: Serial) {
    match hit.take_new_memory() {
        true => CONTEXT.keep(executor, Running::Hit(hit, serial)),
        false => CONTEXT.put_back(executor, Running::Hit(hit, serial)),
    }
}
