//! Reads the body of a function that is declared IMMUTABLE for signs that it is not.
//!
//! Watching it run is not enough: PL/pgSQL evaluates simple expressions where no hook sees them, and
//! keeps what it folded at an earlier call. A word stands for everything of that name in any schema.

use std::collections::BTreeSet;

use query_cache_core::hint;

use super::facts::{Explored, Explorer, Subject, about};
use super::{Inputs, builtins};
use crate::pg::catalog::{self, Function, Kind, Volatility};
use crate::pg::{Oid, is_builtin};
use crate::reason::{Cause, Reason};

const CLOCK_LITERALS: [&str; 4] = ["'now'", "'today'", "'tomorrow'", "'yesterday'"];
/// Longer than any operator in common use.
const MAX_OPERATOR: usize = 5;

impl Explorer {
    pub(super) fn body(&mut self, function: &Function) -> Explored {
        let uses = |name: &[u8]| {
            Cause::Mislabelled.of(format!(
                "{}() uses {}",
                function.name,
                catalog::to_utf8(name)
            ))
        };
        let mut may_name_tables = false;
        for word in hint::words(&function.source) {
            let name = &word.name[..];
            if builtins::is_session_keyword(name)
                || (word.called && !self.callees(name)?)
                || is_unprintable(name)
            {
                return Err(uses(name));
            }
            if let Some(table) = may_name_tables.then(|| table_named(name)).flatten() {
                return Err(Cause::HiddenRead.of_relation(table));
            }
            may_name_tables |= matches!(name, b"from" | b"table");
            catalog::types_named(name)
                .into_iter()
                .try_for_each(|oid| self.data_type(oid))?;
        }
        for operator in operators(&function.source) {
            for oid in catalog::operator_functions(operator)
                .into_iter()
                .filter(|&oid| !is_builtin(oid))
            {
                if !self.user_callee(oid)? {
                    return Err(uses(&[b"the operator ", operator].concat()));
                }
            }
        }
        let text = String::from_utf8_lossy(&function.source).to_lowercase();
        CLOCK_LITERALS
            .iter()
            .find(|&literal| text.contains(literal))
            .map_or(Ok(()), |literal| Err(uses(literal.as_bytes())))
    }

    /// The functions that a body may mean by `name`. False if they read more than their arguments.
    fn callees(&mut self, name: &[u8]) -> Result<bool, Reason> {
        // A built-in name is harmless if one of its forms is: `age`, say.
        let mut builtin_is_harmless = None;
        for oid in catalog::functions_named(name) {
            if !is_builtin(oid) {
                if !self.user_callee(oid)? {
                    return Ok(false);
                }
            } else if let Some(callee) = catalog::function(oid) {
                let inputs = builtins::inputs_of(&callee)
                    .filter(|inputs| !inputs.intersects(Inputs::SESSION - Inputs::DATE));
                self.facts.inputs |= inputs.unwrap_or_default();
                *builtin_is_harmless.get_or_insert(false) |=
                    inputs.is_some() || builtins::only_waits(&callee);
            }
        }
        Ok(builtin_is_harmless.unwrap_or(true))
    }

    /// Helpers are often left VOLATILE, the default, so go by their bodies where there is one.
    fn user_callee(&mut self, oid: Oid) -> Result<bool, Reason> {
        let Some(callee) = catalog::function(oid) else {
            return Ok(true);
        };
        if callee.is_compiled && callee.volatility != Volatility::Immutable {
            return Ok(false);
        }
        self.once(Subject::Function(oid), |this| {
            callee
                .parts
                .iter()
                .try_for_each(|&part| this.function(part))?;
            this.user_function(oid, &callee)
        })?;
        Ok(true)
    }
}

/// Whether it is a built-in type that spells the names of other objects. Those of text search are covered.
fn is_unprintable(name: &[u8]) -> bool {
    let spells_names = |oid| {
        is_builtin(oid)
            && about(Subject::Type(oid))
                .inputs
                .contains(Inputs::UNPRINTABLE)
    };
    name != b"regconfig" && catalog::types_named(name).into_iter().any(spells_names)
}

/// Of the system's own, only those that start with `pg_`: `information_schema` has views named
/// `columns` and `parameters`.
fn table_named(name: &[u8]) -> Option<Oid> {
    let has_rows =
        |oid| catalog::relation(oid).is_some_and(|relation| relation.kind != Kind::Other);
    catalog::relations_named(name)
        .into_iter()
        .find(|&oid| (!is_builtin(oid) || name.starts_with(b"pg_")) && has_rows(oid))
}

/// Every part of a run of operator characters, as `a%-1` has the operator `%`.
fn operators(source: &[u8]) -> BTreeSet<&[u8]> {
    let runs = source.split(|byte| !b"+-*/<>=~!@#%^&|`?".contains(byte));
    runs.flat_map(|run| (1..=MAX_OPERATOR).flat_map(|length| run.windows(length)))
        .collect()
}
