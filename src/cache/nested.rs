//! The statements that functions run, as the planner hook and the executor hook meet them.

use query_cache_core::versions::Object;

use super::context::CONTEXT;
use super::watch::{self, observe};
use crate::pg::executor::Executor;
use crate::pg::plan::{Annotation, Plan, Query};
use crate::pg::{Oid, compat, session};
use crate::query::bodies::history::{self, StatementId};
use crate::query::bodies::{Environment, Findings};
use crate::query::{Inputs, is_hint_table, may_change_environment};
use crate::reason::Cause;
use crate::shared::versions;
use crate::writes::OwnWrites;

/// Deeper watches would take too much of the stack.
const MAX_WATCHES: u32 = 16;

/// A SELECT that is not a client's and has no table in its `FROM`, which is about to be planned.
///
/// Planning may run a function that calls itself, so nothing large is on the stack meanwhile.
#[derive(Clone, Copy)]
pub struct Nested {
    id: StatementId,
    /// Whether its plan may be saved with the result of a body in it.
    pub needs_watch: bool,
    /// Whether its plan has to carry the id, for want of a text.
    pub needs_annotation: bool,
}

impl Nested {
    /// Records what the statement is made from.
    #[inline(never)]
    pub fn record(query: &Query) -> Nested {
        let (id, mut found) = history::record_statement(query.expression(), query.text());
        if may_have_unheard_changes() {
            history::note_doubtful_plan();
        }
        if CONTEXT.is_watching() {
            // It counts even if planning fails, and the function catches the error.
            let mut planned = Findings::default();
            planned.add_run(&found, session::role(), 0);
            planned.chooses_plan |= found.has_conditions && query.params().are_of_plpgsql();
            observe(|seen| seen.found.add_dependencies(&planned));
        }
        let mut needs_watch = found.inputs.contains(Inputs::BODY)
            && found.refusal.is_none()
            && !query.params().are_bound();
        if needs_watch && CONTEXT.watch.with(|watch| watch.depth + 1) >= Some(MAX_WATCHES) {
            needs_watch = false;
            found.refuse(Cause::TooDeep);
            history::record(id, &found);
        }
        Nested {
            id,
            needs_watch,
            needs_annotation: query.text().is_empty(),
        }
    }

    /// Adds to the record what runs in `planner`, the rest of the planner chain.
    #[inline(never)]
    pub fn watch(self, planner: impl FnOnce() -> Plan) -> Plan {
        let (plan, seen) = watch::run_nested(planner);
        let mut folded = seen.found;
        folded.has_folded_body = seen.has_run;
        folded.refusal = seen.effect.or(folded.refusal);
        if !seen.is_complete {
            folded.refuse(Cause::Unreviewed);
        }
        history::record(self.id, &folded);
        plan
    }

    pub fn annotate(self, plan: Plan) {
        plan.annotate(Annotation::History, self.id.0 as u32);
    }
}

/// Whether this transaction has made a change whose rollback may reach no listener.
fn may_have_unheard_changes() -> bool {
    let slots = [Object::Code, Object::Roles, Object::Database].map(versions::id_of);
    OwnWrites::now().map_or(true, |own| slots.iter().any(|&id| own.contains(id)))
}

/// For an executor that starts under a watch.
#[cold]
pub(super) fn note_start(executor: Executor) {
    let plan = executor.plan();
    let plan = plan.as_wrapper().map_or(plan, |wrapper| wrapper.plan);
    if plan.relations().next().is_some() {
        return note_relations(plan.relations().map(|(_, oid, _)| oid));
    }
    let id = match plan.annotation(Annotation::History) {
        Some(id) => StatementId(id.into()),
        None => StatementId::of_text(executor.text()),
    };
    let Some((known, may_be_saved)) =
        observe(|seen| (seen.environment, seen.may_have_saved_plans()))
    else {
        return;
    };
    let environment =
        (known.filter(|_| !may_change_environment())).unwrap_or_else(Environment::now);
    let mut found = Findings::default();
    if may_be_saved && known != Some(environment) {
        found.depend_on_search_path();
    }
    let has_choice =
        executor.params().are_of_plpgsql() || (compat::SAVES_SQL_PLANS && executor.has_params());
    found.chooses_plan = has_choice && history::has_conditions(&id);
    let is_added = history::is_fleeting(id)
        && history::add_run((id, environment), may_be_saved, 0, &mut found);
    observe(|seen| {
        seen.environment = Some(environment);
        seen.found.add_dependencies(&found);
        if !is_added {
            seen.statements.insert((id, environment));
        }
    });
}

/// For a statement that is planned or started under a watch. Planning may raise an error that is caught.
#[cold]
pub fn note_relations(mut relations: impl Iterator<Item = Oid>) {
    if let Some(oid) = relations.find(|&oid| !is_hint_table(oid)) {
        let read = Cause::HiddenRead.of_relation(oid);
        observe(|seen| _ = seen.effect.get_or_insert(read));
    }
}
