//! Notices what a query's functions do while it is planned or run: a hit would not do it again.

use std::cell::RefCell;
use std::sync::atomic::Ordering::SeqCst;

use super::context::{CONTEXT, Watch};
use crate::pg::bodies::{Compiled, Statement};
use crate::pg::caught::Errors;
use crate::pg::patches::comm_methods::Listener;
use crate::pg::patches::object_access::Calls;
use crate::pg::patches::plpgsql_plugin::Plugin;
use crate::pg::wait::Process;
use crate::pg::{Oid, invalidation, transaction};
use crate::query::bodies::{self, Environment, Findings, Observed, Runs, history};
use crate::query::{Inputs, require_guarded};
use crate::reason::{Cause, Reason};
use crate::shared::workers;

/// What a watch saw.
pub struct Seen {
    /// What rules out a store whatever code did it.
    pub effect: Option<Reason>,
    pub found: Findings,
    /// Whether any function's body ran.
    pub has_run: bool,
    has_run_plpgsql: bool,
    /// The functions that were called. Only the outermost watch lists them.
    calls: Vec<Oid>,
    /// Whether every event of PL/pgSQL was heard.
    pub is_complete: bool,
}

/// Watches `work`, which plans or runs a client's statement that has these `inputs`.
#[inline]
pub fn run<R>(inputs: Inputs, work: impl FnOnce() -> R) -> (R, Seen) {
    forget_checks(inputs);
    run_nested(work)
}

/// The same for a result that will not be stored. Only its functions' statements are noted.
pub fn run_unchecked(inputs: Inputs, work: impl FnOnce()) {
    if !inputs.contains(Inputs::BODY) {
        return work();
    }
    forget_checks(inputs);
    let listeners = Listeners::start();
    CONTEXT.watch.lend(Some(&listeners.watch), work)
}

/// Watches `work`. What it sees counts for any watch around it too, even if the work fails.
#[inline]
pub fn run_nested<R>(work: impl FnOnce() -> R) -> (R, Seen) {
    let listeners = Listeners::start();
    (CONTEXT.watch).lend(Some(&listeners.watch), || (work(), listeners.conclude()))
}

#[inline]
fn forget_checks(inputs: Inputs) {
    if inputs.contains(Inputs::CHECK_CODE) {
        // They are kept with what was inlined and folded into them, by any role under any path.
        invalidation::forget_domain_checks();
    }
}

impl Seen {
    /// What the code that ran depends on, or why a statement that has these `inputs` and calls
    /// these `functions` cannot be stored.
    #[inline]
    pub fn check(self, inputs: Inputs, functions: &[Oid]) -> Result<Findings, Reason> {
        self.effect.map_or(Ok(()), Err)?;
        // With a body, the role is in the key.
        if !inputs.contains(Inputs::BODY) {
            require_guarded(&self.calls, functions)?;
        }
        let mut found = self.found;
        // The only bodies are then those of built-in functions, which have been reviewed.
        if !(inputs | found.inputs).contains(Inputs::BODY) {
            return Ok(Findings::default());
        }
        if !self.is_complete {
            found.refuse(Cause::Unreviewed);
        }
        if (inputs | found.inputs).contains(Inputs::PARSES) {
            bodies::add_parsed_domains(&mut found);
        }
        // PL/pgSQL keeps a domain's checks, with what was folded into them, until the transaction ends.
        if self.has_run_plpgsql
            && found.inputs.contains(Inputs::CHECK_CODE)
            && transaction::may_have_earlier_statements()
        {
            found.refuse(Cause::SavedConstants);
        }
        if history::is_outdated() {
            found.refuse(Cause::OldPlan);
        }
        found.check(inputs, functions).map(|()| found)
    }
}

/// A watch, and all that reports to it.
struct Listeners {
    watch: Watch,
    notices: Listener,
    errors: Errors,
    plugin: Plugin,
    calls: Option<Calls>,
}

impl Listeners {
    fn start() -> Listeners {
        let outer = CONTEXT.watch.with(|outer| outer.depth);
        if outer.is_none() {
            let report = workers::report_to(Process::me());
            if report.is_made.load(SeqCst) {
                report.clear();
            }
            report.is_wanted.store(true, SeqCst);
        }
        Listeners {
            watch: Watch {
                depth: outer.map_or(0, |depth| depth + 1),
                observed: RefCell::new(None),
            },
            notices: Listener::start(),
            errors: Errors::listen(),
            plugin: Plugin::start(on_call, on_statement),
            calls: outer.is_none().then(Calls::list),
        }
    }

    #[inline(never)]
    fn conclude(&self) -> Seen {
        let calls = self.calls.as_ref().map(Calls::take).unwrap_or_default();
        let has_run = self.watch.observed.borrow().is_some();
        let report = workers::report_to(Process::me());
        if report.is_made.load(SeqCst) {
            read_report(report);
        }
        let notice = self.notices.has_heard().then(|| Cause::Notice.into());
        let observed = self.watch.observed.take();
        let has_run_plpgsql = observed.as_ref().is_some_and(|it| !it.functions.is_empty());
        let (effect, found) = observed.map(|it| self.add_up(*it)).unwrap_or_default();
        Seen {
            effect: effect.or(notice),
            found,
            has_run,
            has_run_plpgsql,
            calls,
            is_complete: self.plugin.is_in_place(),
        }
    }

    #[cold]
    fn add_up(&self, observed: Observed) -> (Option<Reason>, Findings) {
        let (effect, mut found) = observed.add_up();
        if self.errors.has_heard_of_one_by_chance() {
            found.refuse(
                Cause::NotImmutable.of("it caught an error that its arguments did not cause"),
            );
        }
        if self.watch.depth > 0 {
            observe(|for_outer| {
                for_outer.effect = effect.clone();
                for_outer.found.add_dependencies(&found);
            });
        }
        (effect, found)
    }
}

impl Drop for Listeners {
    #[inline]
    fn drop(&mut self) {
        if self.watch.depth == 0 {
            let report = workers::report_to(Process::me());
            report.is_wanted.store(false, SeqCst);
        } else if let Some(own) = self.watch.observed.take() {
            observe(|outer| outer.merge(*own));
        }
    }
}

/// Lets `note` add to what the innermost watch has seen. It must not call PostgreSQL, which may run
/// a function. `None` if there is no watch.
pub(super) fn observe<R>(note: impl FnOnce(&mut Observed) -> R) -> Option<R> {
    (CONTEXT.watch).with(|watch| note(watch.observed.borrow_mut().get_or_insert_default()))
}

#[inline]
pub fn note_utility() {
    observe(|seen| seen.effect = Some(Cause::NotImmutable.of("it ran a utility command")));
}

pub fn note_write() {
    let reason = Cause::NotImmutable.of("its body uses a statement other than SELECT");
    observe(|seen| seen.found.refuse(reason));
}

fn on_call(function: &Compiled) {
    let Some(oid) = function.oid() else {
        return note_utility();
    };
    if observe(|seen| seen.functions.needs_environment(function)) != Some(true) {
        return;
    }
    let environment = Environment::now();
    if observe(|seen| seen.functions.note_call(function, environment)) == Some(true) {
        let compiled = Runs::inspect_compiled(oid, function);
        let mut found = Findings::default();
        found.add_run(&compiled, environment.role, 0);
        observe(|seen| seen.found.add_dependencies(&found));
    }
}

fn on_statement(function: &Compiled, statement: Statement) {
    CONTEXT.watch.with(|watch| {
        if let Some(seen) = &mut *watch.observed.borrow_mut() {
            seen.functions.note_statement(function, statement);
        }
    });
}

/// Runs a parallel worker's part of a plan, and tells the leader what its functions did.
pub fn run_for(leader: Process, run: impl FnOnce()) {
    let report = workers::report_to(leader);
    if !report.is_wanted.load(SeqCst) {
        return run();
    }
    let (
        (),
        Seen {
            effect,
            found,
            is_complete,
            calls,
            ..
        },
    ) = run_nested(run);
    let has_room = found.objects.iter().all(|&object| report.add(object));
    let table = effect.as_ref().and_then(Reason::relation);
    report.table.fetch_max(table.unwrap_or(0), SeqCst);
    let is_public = require_guarded(&calls, &[]).is_ok();
    // The leader heeds a refusal only of what may be a body.
    let refused = if is_public {
        Inputs::empty()
    } else {
        Inputs::BODY
    };
    report
        .inputs
        .fetch_or((found.inputs | refused).bits(), SeqCst);
    let is_clean = effect.is_none() && found.refusal.is_none() && is_complete && is_public;
    report.is_refused.fetch_or(!is_clean || !has_room, SeqCst);
    report.is_made.store(true, SeqCst);
}

#[cold]
fn read_report(report: &workers::Report) {
    observe(|seen| {
        if let table @ 1.. = report.table.load(SeqCst) {
            seen.effect = Some(Cause::HiddenRead.of_relation(table));
        }
        if report.is_refused.load(SeqCst) {
            let what = "in a parallel worker it was not shown to read only its arguments";
            seen.found.refuse(Cause::NotImmutable.of(what));
        }
        seen.found.inputs |= Inputs::from_bits_retain(report.inputs.load(SeqCst));
        seen.found.objects.extend(report.objects());
    });
}
