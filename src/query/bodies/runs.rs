//! The PL/pgSQL functions that have run, and what their statements did.

use std::collections::BTreeSet;

use super::history::{self, StatementId};
use super::inspector::{Inspected, Inspector};
use super::{Environment, Findings, declarations};
use crate::pg::bodies::{Compiled, Statement, Step};
use crate::pg::{Oid, catalog};
use crate::query::facts::{self, Subject};
use crate::reason::Cause;

struct Run {
    function: Compiled,
    environments: Vec<Environment>,
    /// By their numbers.
    statements: Vec<Option<Statement>>,
}

/// Statements are only noted as they begin. One that raises an error never ends, and before its
/// first run it has no plan to tell its types.
#[derive(Default)]
pub struct Runs(Vec<Run>);

impl Runs {
    #[inline]
    fn find(&mut self, function: &Compiled) -> Option<&mut Run> {
        self.0.iter_mut().rfind(|run| run.function == *function)
    }

    /// Whether [`Runs::note_call`] may have something new to hear.
    #[inline]
    pub fn needs_environment(&mut self, function: &Compiled) -> bool {
        facts::may_change_environment() || self.find(function).is_none()
    }

    /// False if the function has run in this environment before.
    pub fn note_call(&mut self, function: &Compiled, environment: Environment) -> bool {
        match self.find(function) {
            Some(run) if run.environments.contains(&environment) => return false,
            Some(run) => run.environments.push(environment),
            None => self.0.push(Run {
                function: function.clone(),
                environments: vec![environment],
                statements: Vec::new(),
            }),
        }
        true
    }

    #[inline]
    pub fn note_statement(&mut self, function: &Compiled, statement: Statement) {
        if let Some(Run { statements, .. }) = self.find(function) {
            if statements.len() <= statement.number() {
                statements.resize(statement.number() + 1, None);
            }
            statements[statement.number()] = Some(statement);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn append(&mut self, mut other: Runs) {
        self.0.append(&mut other.0);
    }

    /// What a function depends on by being compiled as it is. Call it as the function begins.
    pub fn inspect_compiled(oid: Oid, function: &Compiled) -> Findings {
        Inspector::run(|it| {
            it.begun(oid)?;
            let source = catalog::routine(oid).and_then(|routine| routine.source);
            declarations::check(it, function, source.unwrap_or_default().as_bytes())
        })
    }

    /// Adds the statements to `findings`, of code that runs as `caller`.
    pub fn add_to(self, findings: &mut Findings, caller: Oid) {
        for run in &self.0 {
            let mut keys = Vec::new();
            let mut conversions = BTreeSet::new();
            let mut printed = BTreeSet::new();
            for &statement in run.statements.iter().flatten() {
                run.function.steps(statement, &mut |step| match step {
                    Step::Runs(text) => keys.push(StatementId::of_text(text)),
                    Step::Converts(from, to) => _ = conversions.insert((from, to)),
                    Step::Prints(data_type) => _ = printed.insert(data_type),
                    Step::ChoosesPlan => {
                        findings.chooses_plan |= keys.last().is_some_and(history::has_conditions)
                    }
                    Step::Catches => findings.catches = true,
                    Step::Reports => findings.refuse(Cause::Notice),
                    Step::Uses(what) => findings.refuse(super::inspector::uses(what)),
                });
            }
            let types = run.function.variables().into_iter();
            let types = types.map(|variable| facts::about(Subject::Type(variable.data_type)));
            let objects: Vec<_> = types.flat_map(|facts| facts.objects.clone()).collect();
            history::depend_on_variables(&keys, &objects);
            (conversions.iter())
                .filter(|&&(_, to)| to != catalog::ANY)
                .map(|&(_, to)| facts::about(Subject::Type(to)))
                .filter(|facts| !facts.domains.is_empty())
                .for_each(|facts| history::depend_on_cast(&facts.objects));
            for (&environment, &key) in
                (run.environments.iter()).flat_map(|c| keys.iter().map(move |k| (c, k)))
            {
                history::add_run((key, environment), true, caller, findings);
            }
            let between = Inspector::run(|it| {
                printed.into_iter().try_for_each(|oid| it.prints(oid))?;
                (conversions.into_iter())
                    .try_for_each(|(from, to)| assign(it, from, to, &findings.types))
            });
            (run.environments.iter())
                .for_each(|environment| findings.add_run(&between, environment.role, caller));
        }
    }
}

/// A value whose type is not known has one of the types `met`.
fn assign(it: &mut Inspector, from: Option<Oid>, to: Oid, met: &BTreeSet<Oid>) -> Inspected {
    const RECORD: Oid = 2249;
    match from {
        _ if to == RECORD => Ok(()),
        _ if to == catalog::ANY => Err(super::inspector::uses("a row within a record")),
        // A row goes into another field by field.
        _ if from.is_none_or(catalog::is_row_type) && catalog::is_row_type(to) => {
            let known = from.map_or(Vec::new(), catalog::field_types);
            it.makes(to)?;
            (catalog::field_types(to).into_iter().enumerate()).try_for_each(|(place, field)| {
                match known.get(place) {
                    Some(&same) if same == field => Ok(()),
                    Some(&other) => assign(it, Some(other), field, met),
                    None => assign(it, None, field, met),
                }
            })?;
            from.iter()
                .try_for_each(|&from| it.assignment_by_function(from, to))
        }
        Some(from) => it.assignment(from, to),
        None => {
            it.prints(RECORD)?;
            it.parses(to)?;
            met.iter()
                .try_for_each(|&from| it.assignment_by_function(from, to))
        }
    }
}
