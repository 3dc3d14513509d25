//! What code that the cache cannot see into reads besides its arguments.

use query_cache_core::versions::Object;

use super::extensions::{self, Verdict};
use super::function_policy::{self, FunctionPolicy};
use super::{Inputs, builtins, implicit, libraries, projections, set_clauses};
use crate::pg::catalog::{self, Code, Function, Volatility};
use crate::pg::plan::Query;
use crate::pg::{Oid, is_builtin};
use crate::reason::{Cause, Reason};

pub use super::implicit::data_type;

/// For a function of any language.
pub fn require_allowed(oid: Oid, function: &Function) -> Result<(), Reason> {
    match function_policy::of(oid) {
        FunctionPolicy::Never => Err(Cause::FunctionNever.of(&*function.name)),
        _ => Ok(()),
    }
}

/// For a built-in function, or one that is written in C. An aggregate's parts are left to the caller.
pub fn function(oid: Oid, function: &Function) -> Result<Inputs, Reason> {
    let reviewed = match &function.code {
        Code::Aggregate => return implicit::initial_states(oid),
        Code::Internal if is_builtin(oid) => builtins::inputs_of(function),
        // Another name for a built-in, whose own label is the one that was reviewed. A more
        // cautious label still counts.
        Code::Internal => catalog::builtin_behind(function)
            .filter(|builtin| function.volatility <= builtin.volatility)
            .and_then(|builtin| builtins::inputs_of(&builtin)),
        Code::Library(library) => in_library(library, function),
        Code::Interpreted => return builtins::inputs_of_sql(oid, function),
    };
    let is_trusted = || function_policy::of(oid) == FunctionPolicy::Trusted;
    let inputs = match (reviewed, &function.code) {
        (Some(inputs), Code::Internal) => inputs | implicit::text_search(&function.source)?,
        (Some(inputs), _) => inputs,
        (None, Code::Library(library)) if is_trusted() => libraries::with_any_setting(library),
        (None, _) if is_trusted() => Inputs::empty(),
        (None, _) => return Err(blame(function)),
    };
    if function.is_definer || !function.settings.is_empty() {
        set_clauses::require_plain(function)?;
        // The key would hold the caller's role and names, and the function reads its own.
        if !(inputs - Inputs::COMPARES - Inputs::CONTRIB_SETTINGS).is_empty() && !is_trusted() {
            return Err(blame(function));
        }
    }
    // A send function converts the text in a value to the client's encoding.
    Ok(match function.source.ends_with(b"send") {
        true => inputs | Inputs::CLIENT_ENCODING,
        false => inputs,
    })
}

fn in_library(library: &[u8], function: &Function) -> Option<Inputs> {
    // An author who has thought about parallel workers has thought about the session's state.
    let is_labelled = function.volatility == Volatility::Immutable && function.is_parallel_safe;
    match extensions::verdict(library, &function.source) {
        Verdict::Reads(inputs) => Some(inputs),
        Verdict::AsLabelled => is_labelled.then(Inputs::empty),
        Verdict::Unreviewed => is_labelled.then(|| libraries::with_any_setting(library)),
        Verdict::Refused => None,
    }
}

pub fn require_immutable(function: &Function) -> Result<(), Reason> {
    match function.volatility {
        Volatility::Immutable => Ok(()),
        _ => Err(blame(function)),
    }
}

pub(super) fn blame(function: &Function) -> Reason {
    let cause = match function.volatility {
        Volatility::Volatile => Cause::Volatile,
        Volatility::Stable => Cause::Stable,
        Volatility::Immutable => Cause::Untrusted,
    };
    cause.of(&*function.name)
}

/// What follows from all of a query's functions and types together. Call it once they are known.
#[inline]
pub fn complete(query: &Query, inputs: Inputs, objects: &mut Vec<Object>) -> Result<(), Reason> {
    if inputs.intersects(implicit::FLAWS) {
        implicit::require_uncalled(query, inputs)?;
    }
    if projections::are_read(inputs) {
        projections::depend(objects)?;
    }
    Ok(())
}
