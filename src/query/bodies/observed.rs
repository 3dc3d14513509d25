//! What the functions of one statement have been seen to do so far.

use rustc_hash::FxHashSet;

use super::history::{self, StatementId};
use super::{Environment, Findings, Runs};
use crate::pg::{compat, session};
use crate::reason::{Cause, Reason};

#[derive(Default)]
pub struct Observed {
    /// What rules out a store whatever code did it: reading a table, or a utility command.
    pub effect: Option<Reason>,
    pub found: Findings,
    pub functions: Runs,
    /// The nested statements that the executor started.
    pub statements: FxHashSet<(StatementId, Environment)>,
    /// The latest, which holds throughout unless a function has a role or settings of its own.
    pub environment: Option<Environment>,
}

impl Observed {
    /// Whether the plans of SQL functions may be older than this query. An expression of PL/pgSQL
    /// keeps those of its calls until the transaction ends.
    pub fn may_have_saved_plans(&self) -> bool {
        compat::SAVES_SQL_PLANS || !self.functions.is_empty()
    }

    /// Adds what was seen of a statement that one of the functions ran.
    pub fn merge(&mut self, inner: Observed) {
        self.effect = self.effect.take().or(inner.effect);
        self.found.add_dependencies(&inner.found);
        self.functions.append(inner.functions);
        self.statements.extend(inner.statements);
    }

    /// The effect, if there was one, and what all the code that ran depends on.
    pub fn add_up(self) -> (Option<Reason>, Findings) {
        let may_be_saved = self.may_have_saved_plans();
        let (mut found, caller) = (self.found, session::role());
        for statement in self.statements {
            if !self.functions.is_empty() && history::had_other_path(&statement) {
                found.refuse(Cause::SavedConstants);
            }
            if !history::add_run(statement, may_be_saved, caller, &mut found) {
                found.refuse(Cause::Unreviewed);
            }
        }
        self.functions.add_to(&mut found, caller);
        (self.effect, found)
    }
}
