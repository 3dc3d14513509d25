//! What `ExecutorStart` does: it looks the statement up, and starts a hit, a miss or a bypass.

use query_cache_core::hint::{Hints, Malformed};

use crate::cache::context::{CONTEXT, Running};
use crate::cache::execution::Execution;
use crate::cache::hit::Hit;
use crate::cache::lookup::{self, Found, Missed, Purpose, Started, Valid};
use crate::cache::miss::Miss;
use crate::cache::report::advisor::TimedBypass;
use crate::cache::report::status::Status;
use crate::cache::{admission, catalog, nested, sharing, watch};
use crate::pg::executor::portal::Portal;
use crate::pg::executor::{self, Executor, Next, Start};
use crate::pg::plan::{Annotation, Plan};
use crate::pg::{self, pause};
use crate::query::{HintOptions, PlanData, Statement};
use crate::reason::{Cause, Reason};
use crate::{regions, shared};

/// Whether [`start`] has nothing to do, which is all that a write pays. It cannot fail.
#[inline(always)]
pub fn is_unconcerned(executor: Executor) -> bool {
    !executor.is_select() && !CONTEXT.is_watching()
}

#[inline]
pub fn start(executor: Executor, next: Start) -> Next {
    CONTEXT.explain.with(|params| params.keep_from(executor));
    if CONTEXT.is_watching() {
        nested::note_start(executor);
    }
    let Some(wrapper) = executor.plan().as_wrapper() else {
        if let Some(cause) = executor.plan().annotation(Annotation::Bypass) {
            CONTEXT.statuses.record_unkeyed(Cause::ALL[cause as usize]);
        } else if executor.is_prepared_select()
            && portal_sends_to_client()
            && catalog::is_installed()
        {
            report_bypass(Cause::OldPlan.into());
        }
        return Next::Call;
    };
    let has_own_portal = executor.is_portal_select();
    if has_own_portal && wrapper.is_deferred() {
        // Its locks were taken for this one run, so an unnamed statement must not keep it.
        executor::discard_saved_plan();
    }
    // EXPLAIN EXECUTE borrows the plan of a prepared statement, and runs it without a portal.
    if has_own_portal
        && portal_sends_to_client()
        && next.is_plain()
        && !CONTEXT.is_watching()
        && catalog::is_installed()
    {
        let gate = PlanData(wrapper.data()).gate();
        // Admission is asked once for each run: by the planner hook, here, or in `start_hinted`.
        let is_asked_elsewhere = gate.was_asked || CONTEXT.has_execute_hints();
        let cause = match is_asked_elsewhere {
            true => admission::forced_bypass_cause(),
            false => admission::bypass_cause(gate),
        };
        let Some(cause) = cause else {
            let portal = Portal::active();
            return start_admitted(
                Execution {
                    executor,
                    portal,
                    wrapper,
                    gate,
                },
                next,
            );
        };
        CONTEXT.statuses.record_unkeyed(cause);
    }
    executor.set_plan(executor.real_plan(wrapper));
    Next::Call
}

/// Whether the active portal's rows go to the client. `CREATE TABLE AS EXECUTE`, and `EXECUTE` in a
/// function, run the client's prepared statement in a portal just like that of its own `EXECUTE`.
#[inline]
fn portal_sends_to_client() -> bool {
    !Portal::active().is_of_execute() || CONTEXT.execute.is_some()
}

#[inline]
fn start_admitted(execution: Execution, next: Start) -> Next {
    shared::apply_reload();
    pause::at("before_lookup");
    match CONTEXT.execute_hints() {
        None => look_up(&execution, None, next),
        Some(hints) => start_hinted(execution, hints, next),
    }
}

/// For an `EXECUTE` with hints of its own.
#[inline(never)]
fn start_hinted(mut execution: Execution, hints: Result<Hints, Malformed>, next: Start) -> Next {
    execution.gate.hint = hints.as_ref().map_or(Some(true), |hints| hints.mode);
    match (admission::bypass_cause(execution.gate), hints) {
        (Some(cause), _) => start_bypass(&execution, cause.into(), next),
        (None, Err(malformed)) => start_bypass(&execution, malformed.into(), next),
        (None, Ok(hints)) => look_up(&execution, Some(HintOptions::of(&hints)), next),
    }
}

/// `options` replace the statement's own.
#[inline(never)]
fn look_up(execution: &Execution, options: Option<HintOptions>, next: Start) -> Next {
    let Execution {
        executor,
        portal,
        wrapper,
        ..
    } = execution;
    let mut statement = match execution.statement() {
        Ok(statement) => statement,
        Err(reason) => return start_bypass(execution, reason, next),
    };
    statement.options = options.unwrap_or(statement.options);
    let (params, snapshot) = (executor.params(), executor.snapshot());
    let found = match wrapper.real() {
        // The planner may drop a table from a query, and its check with it, so only the real plan
        // can say which error is due.
        None if portal.is_named() || !wrapper.plan.is_readable() => Found::NeedsPlan,
        plan => match lookup::look_up(&statement, params, snapshot, plan, Purpose::Serve) {
            Found::Miss(missed) => settle_and_share(execution, &statement, missed, next),
            found => found,
        },
    };
    match found {
        Found::Hit(valid) => start_hit(execution, &statement, valid, next),
        Found::Miss(missed) => start_miss(execution, &statement, *missed, next),
        Found::NeedsPlan => plan_after_all(execution, options, next),
        Found::Bypass(reason) => start_bypass(execution, reason, next),
    }
}

/// A snapshot that does not see the latest writes has nothing to share or store.
#[inline(never)]
fn settle_and_share<'a>(
    execution: &Execution,
    statement: &Statement,
    missed: Box<Missed<'a>>,
    next: Start,
) -> Found<'a> {
    // The started plan will show which partitions it reads, and how much of a tracked table.
    let known = missed.objects.iter().copied();
    let known = Vec::from_iter(known.filter(|object| !regions::is_tracked(object)));
    match missed.reader.settle(&known) {
        Ok(settled) => sharing::share(missed, statement, &settled, |plan| {
            start_plan(execution.executor, statement, plan, next)
        }),
        Err(reason) => {
            admission::record_bypass(execution.gate, missed.plan);
            Found::Bypass(reason)
        }
    }
}

#[inline]
fn start_hit(execution: &Execution, statement: &Statement, valid: Valid, next: Start) -> Next {
    let (hit, status) = Hit::start(execution, statement, valid, next);
    let serial = CONTEXT.statuses.record(status);
    CONTEXT.keep(execution.executor, Running::Hit(hit, serial));
    Next::Called
}

fn start_plan(executor: Executor, statement: &Statement, plan: Plan, next: Start) -> Started {
    let began = pg::now_us();
    executor.set_plan(plan);
    let ((), seen) = watch::run(statement.inputs, || next.call(executor));
    Started {
        found: seen.check(statement.inputs, &statement.guarded_functions),
        took_us: pg::now_us() - began,
    }
}

#[inline(never)]
fn start_miss(
    execution: &Execution,
    statement: &Statement,
    mut missed: Missed,
    next: Start,
) -> Next {
    let (executor, plan) = (execution.executor, missed.plan);
    let started =
        (missed.started.take()).unwrap_or_else(|| start_plan(executor, statement, plan, next));
    match Miss::new(execution, statement, missed, started) {
        Ok(miss) => {
            let status = Status::unstored(Cause::Unfinished, None);
            let serial = CONTEXT.statuses.record(status);
            CONTEXT.keep(executor, Running::Miss(Box::new(miss), serial));
        }
        Err(reason) => {
            admission::record_bypass(execution.gate, plan);
            report_bypass(reason);
        }
    }
    Next::Called
}

/// Plans a query whose planning was deferred. The second lookup has a plan, so it is the last.
#[cold]
fn plan_after_all(execution: &Execution, options: Option<HintOptions>, next: Start) -> Next {
    let plan = execution.executor.plan_now(execution.wrapper);
    let Some(wrapper) = plan.as_wrapper() else {
        execution.executor.set_plan(plan);
        return Next::Call;
    };
    look_up(
        &Execution {
            wrapper,
            ..*execution
        },
        options,
        next,
    )
}

#[inline(never)]
fn start_bypass(execution: &Execution, reason: Reason, next: Start) -> Next {
    let (executor, timed) = (
        execution.executor,
        TimedBypass::if_worthwhile(&reason, execution),
    );
    report_bypass(reason);
    executor.set_plan(executor.real_plan(execution.wrapper));
    let Some(timed) = timed else {
        return Next::Call;
    };
    next.call(executor);
    CONTEXT.keep(executor, Running::TimedBypass(timed));
    Next::Called
}

#[inline(never)]
fn report_bypass(reason: Reason) {
    if reason.cause == Cause::OldPlan {
        executor::discard_saved_plan();
    }
    CONTEXT.statuses.record_bypass(reason);
}
