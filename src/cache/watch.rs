//! Notices what a query's functions do while it is planned or run: a hit would not do it again.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::SeqCst;

use rustc_hash::FxHashSet;

use crate::pg::bodies::{Compiled, Plugin, Statement};
use crate::pg::caught::Errors;
use crate::pg::executor::Executor;
use crate::pg::notices::Listener;
use crate::pg::plan::{Mark, Plan, Query};
use crate::pg::wait::Process;
use crate::pg::{Local, Oid, compat, invalidation, session};
use crate::query::bodies::history::{self, Key};
use crate::query::bodies::{Context, Findings, Runs};
use crate::query::{Inputs, is_hint_table, may_change_context};
use crate::reason::{Cause, Reason};
use crate::shared::workers;

#[derive(Default)]
struct Seen {
    /// What rules out a store whatever code did it: reading a table, or a utility command.
    effect: Option<Reason>,
    found: Findings,
    functions: Runs,
    /// The nested statements that the executor started.
    statements: FxHashSet<(Key, Context)>,
    /// The latest, which holds throughout unless a function has a role or settings of its own.
    context: Option<Context>,
}

impl Seen {
    /// Whether the plans of SQL functions may be older than this query. An expression of PL/pgSQL
    /// keeps those of its calls until the transaction ends.
    fn may_have_saved_plans(&self) -> bool {
        compat::SAVES_SQL_PLANS || !self.functions.is_empty()
    }
}

/// Of the innermost watch. Empty until there is something to note, as there is not for most queries.
static SEEN: Local<RefCell<Option<Box<Seen>>>> = Local::new(RefCell::new(None));
static WATCHES: Local<Cell<u32>> = Local::new(Cell::new(0));
/// Whether the next statement to reach the planner hook is the watched one itself.
static IS_OWN_NEXT: Local<Cell<bool>> = Local::new(Cell::new(false));

/// `note` must not call PostgreSQL, which may run a function.
fn with_seen<R>(note: impl FnOnce(&mut Seen) -> R) -> R {
    note(SEEN.borrow_mut().get_or_insert_default())
}

/// Watches until it is dropped. What it sees counts for any watch around it too.
pub struct Watch {
    /// `None` for the outermost.
    outer: Option<Option<Box<Seen>>>,
    notices: Listener,
    errors: Errors,
    plugin: Plugin,
}

impl Watch {
    /// For a client's statement with these `inputs`.
    pub fn start(inputs: Inputs) -> Watch {
        if inputs.contains(Inputs::CHECK_CODE) {
            // They are kept with what was inlined and folded into them, by any role under any path.
            invalidation::forget_domain_checks();
        }
        Watch::nested()
    }

    /// For a statement that is about to be planned through the whole chain of hooks.
    pub fn start_before_hooks(inputs: Inputs) -> Watch {
        let watch = Watch::start(inputs);
        IS_OWN_NEXT.set(true);
        watch
    }

    fn nested() -> Watch {
        if !is_watching() {
            let report = workers::report_to(Process::me());
            if report.is_made.load(SeqCst) {
                report.clear();
            }
            report.is_wanted.store(true, SeqCst);
        }
        Watch {
            outer: (WATCHES.replace(WATCHES.get() + 1) > 0).then(|| SEEN.take()),
            notices: Listener::start(),
            errors: Errors::listen(),
            plugin: Plugin::start(on_call, on_statement),
        }
    }

    /// What the code that ran depends on, or why a statement that has these `inputs` and calls
    /// these `functions` cannot be stored.
    #[inline]
    pub fn finish(self, inputs: Inputs, functions: &[Oid]) -> Result<Findings, Reason> {
        let (effect, mut found) = self.conclude();
        effect.map_or(Ok(()), Err)?;
        // The only bodies are then those of built-in functions, which have been reviewed.
        if !(inputs | found.inputs).contains(Inputs::BODY) {
            return Ok(Findings::default());
        }
        if !self.plugin.is_in_place() {
            found.refuse(Cause::Unreviewed);
        }
        if history::is_outdated() {
            found.refuse(Cause::OldPlan);
        }
        found.check(inputs, functions).map(|()| found)
    }

    #[inline]
    fn conclude(&self) -> (Option<Reason>, Findings) {
        let report = workers::report_to(Process::me());
        if report.is_made.load(SeqCst) {
            read_report(report);
        }
        let heard = self.notices.has_heard().then(|| Cause::Notice.into());
        match SEEN.take() {
            None => (heard, Findings::default()),
            Some(seen) => self.add_up(*seen, heard),
        }
    }

    #[cold]
    fn add_up(&self, seen: Seen, heard: Option<Reason>) -> (Option<Reason>, Findings) {
        let may_be_saved = seen.may_have_saved_plans();
        let (mut found, caller) = (seen.found, session::role());
        for statement in seen.statements {
            if !history::add_run(statement, may_be_saved, caller, &mut found) {
                found.refuse(Cause::Unreviewed);
            }
        }
        seen.functions.add_to(&mut found, caller);
        if self.errors.has_heard_of_one_by_chance() {
            found.refuse(
                Cause::Mislabelled.of("it caught an error that its arguments did not cause"),
            );
        }
        if self.outer.is_some() {
            with_seen(|kept| {
                kept.effect = seen.effect.clone();
                kept.found.add_dependencies(&found);
            });
        }
        (seen.effect.or(heard), found)
    }
}

impl Drop for Watch {
    #[inline]
    fn drop(&mut self) {
        let own = SEEN.take();
        IS_OWN_NEXT.set(false);
        WATCHES.set(WATCHES.get() - 1);
        let Some(outer) = self.outer.take() else {
            workers::report_to(Process::me())
                .is_wanted
                .store(false, SeqCst);
            return;
        };
        SEEN.replace(outer);
        if let Some(own) = own {
            with_seen(|outer| {
                outer.effect = outer.effect.take().or(own.effect);
                outer.found.add_dependencies(&own.found);
                outer.functions.append(own.functions);
                outer.statements.extend(own.statements);
            });
        }
    }
}

#[inline]
pub fn is_watching() -> bool {
    WATCHES.get() > 0
}

/// For the planner hook, under a watch.
pub fn is_own_statement() -> bool {
    IS_OWN_NEXT.replace(false)
}

fn on_call(function: &Compiled) {
    let Some(oid) = function.oid() else {
        return nested_utility();
    };
    if !is_watching() || !with_seen(|seen| seen.functions.needs_context(function)) {
        return;
    }
    let context = Context::now();
    if with_seen(|seen| seen.functions.note_call(function, context)) {
        let compiled = Runs::inspect_compiled(oid, function);
        let mut found = Findings::default();
        found.add_run(&compiled, context.role, 0);
        with_seen(|seen| seen.found.add_dependencies(&found));
    }
}

fn on_statement(function: &Compiled, statement: Statement) {
    if let Some(seen) = &mut *SEEN.borrow_mut() {
        seen.functions.note_statement(function, statement);
    }
}

/// For every executor that starts: it may be a query that a function of the watched one runs.
#[inline]
pub fn note_query(executor: Executor) {
    #[cold]
    fn note_nested(executor: Executor) {
        let plan = executor.plan();
        let plan = plan.as_stand_in().map_or(plan, |stand_in| stand_in.plan);
        if plan.relations().next().is_some() {
            return note_relations(plan.relations().map(|(_, oid, _)| oid));
        }
        let key = plan
            .mark(Mark::History)
            .map_or_else(|| Key::of_text(executor.text()), |mark| Key(mark.into()));
        let known = with_seen(|seen| seen.context).filter(|_| !may_change_context());
        let statement = (key, known.unwrap_or_else(Context::now));
        let mut found = Findings::default();
        let is_added = history::is_fleeting(key)
            && history::add_run(
                statement,
                with_seen(|seen| seen.may_have_saved_plans()),
                0,
                &mut found,
            );
        with_seen(|seen| {
            seen.context = Some(statement.1);
            match is_added {
                true => seen.found.add_dependencies(&found),
                false => _ = seen.statements.insert(statement),
            }
        });
    }
    if is_watching() {
        note_nested(executor);
    }
}

/// For a statement that is planned or started under a watch. Planning may raise an error that is caught.
#[cold]
pub fn note_relations(mut relations: impl Iterator<Item = Oid>) {
    if let Some(oid) = relations.find(|&oid| !is_hint_table(oid)) {
        let read = Cause::HiddenRead.of_relation(oid);
        with_seen(|seen| _ = seen.effect.get_or_insert(read));
    }
}

#[inline]
pub fn nested_utility() {
    if is_watching() {
        with_seen(|seen| seen.effect = Some(Cause::Mislabelled.of("it ran a utility command")));
    }
}

/// A SELECT that is not a client's and has no table in its `FROM`, which is about to be planned.
///
/// Planning may run a function that calls itself, so nothing large is on the stack meanwhile.
#[derive(Clone, Copy)]
pub struct Nested {
    key: Key,
    /// Whether its plan may be saved with the result of a body in it.
    pub needs_watch: bool,
    /// Whether its plan has to carry the key, for want of a text.
    pub needs_mark: bool,
}

impl Nested {
    /// Records what the statement is made from.
    #[inline(never)]
    pub fn record(query: &Query) -> Nested {
        const MAX_WATCHES: u32 = 16;
        let (key, mut found) = history::record_statement(query.expression(), query.text());
        if is_watching() {
            // It counts even if planning fails, and the function catches the error.
            let mut planned = Findings::default();
            planned.add_run(&found, session::role(), 0);
            with_seen(|seen| seen.found.add_dependencies(&planned));
        }
        let mut needs_watch = found.inputs.contains(Inputs::BODY)
            && found.refusal.is_none()
            && !query.params().are_bound();
        if needs_watch && WATCHES.get() >= MAX_WATCHES {
            needs_watch = false;
            found.refuse(Cause::TooDeep);
            history::record(key, &found);
        }
        Nested {
            key,
            needs_watch,
            needs_mark: query.text().is_empty(),
        }
    }

    /// Adds to the record what runs in `plan`, the rest of the planner chain.
    #[inline(never)]
    pub fn watch(self, plan: impl FnOnce() -> Plan) -> Plan {
        let watch = Watch::nested();
        let plan = plan();
        let has_run = SEEN.borrow().is_some();
        let (effect, mut folded) = watch.conclude();
        folded.has_folded_body = has_run;
        folded.refusal = effect.or(folded.refusal);
        if !watch.plugin.is_in_place() {
            folded.refuse(Cause::Unreviewed);
        }
        history::record(self.key, &folded);
        plan
    }

    pub fn mark(self, plan: Plan) {
        plan.set_mark(Mark::History, self.key.0 as u32);
    }
}

/// Runs a parallel worker's part of a plan, and tells the leader what its functions did.
pub fn run_for(leader: Process, run: impl FnOnce()) {
    let report = workers::report_to(leader);
    if !report.is_wanted.load(SeqCst) {
        return run();
    }
    let watch = Watch::nested();
    run();
    let (effect, found) = watch.conclude();
    let is_complete = found.objects.iter().all(|&object| report.add(object));
    let table = effect.as_ref().and_then(Reason::relation);
    report.table.fetch_max(table.unwrap_or(0), SeqCst);
    report.inputs.fetch_or(found.inputs.bits(), SeqCst);
    let is_clean = effect.is_none() && found.refusal.is_none() && watch.plugin.is_in_place();
    report
        .is_refused
        .fetch_or(!is_clean || !is_complete, SeqCst);
    report.is_made.store(true, SeqCst);
}

#[cold]
fn read_report(report: &workers::Report) {
    with_seen(|seen| {
        if let table @ 1.. = report.table.load(SeqCst) {
            seen.effect = Some(Cause::HiddenRead.of_relation(table));
        }
        if report.is_refused.load(SeqCst) {
            let what = "in a parallel worker it was not shown to read only its arguments";
            seen.found.refuse(Cause::Mislabelled.of(what));
        }
        seen.found.inputs |= Inputs::from_bits_retain(report.inputs.load(SeqCst));
        seen.found.objects.extend(report.objects());
    });
}
