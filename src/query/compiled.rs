//! What code that the cache cannot see into reads besides its arguments.

use pgrx::pg_sys::{F_QUOTE_LITERAL_TEXT, F_QUOTE_NULLABLE_TEXT, F_TEXTCAT};

use super::extensions::{self, Verdict};
use super::function_policy::{self, FunctionPolicy};
use super::walker::{self, Item, Stop};
use super::{Inputs, builtins, libraries, set_clauses};
use crate::pg::catalog::{self, Code, Function, Volatility};
use crate::pg::session::SessionValue;
use crate::pg::{Oid, compat, is_builtin};
use crate::reason::{Cause, Reason};

/// For a function of any language.
pub fn require_allowed(oid: Oid, function: &Function) -> Result<(), Reason> {
    match function_policy::of(oid) {
        FunctionPolicy::Never => Err(Cause::FunctionNever.of(&*function.name)),
        _ => Ok(()),
    }
}

/// For a built-in function, or one that is written in C. Aggregates are left to the caller.
pub fn function(oid: Oid, function: &Function) -> Result<Inputs, Reason> {
    let reviewed = match &function.code {
        Code::Aggregate => return Err(Cause::Unreviewed.into()),
        Code::Internal if is_builtin(oid) => builtins::inputs_of(function),
        // Another name for a built-in, whose own volatility is the one that was reviewed. A more
        // cautious declaration still counts.
        Code::Internal => catalog::builtin_behind(function)
            .filter(|builtin| function.volatility <= builtin.volatility)
            .and_then(|builtin| builtins::inputs_of(&builtin)),
        Code::Library(library) => in_library(library, function),
        Code::Interpreted => return builtin_in_sql(oid, function),
    };
    let is_trusted = || function_policy::of(oid) == FunctionPolicy::Trusted;
    let inputs = match (reviewed, &function.code) {
        (Some(inputs), Code::Internal) => inputs | plugged_in(&function.source)?,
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
    let is_declared_safe =
        function.volatility == Volatility::Immutable && function.is_parallel_safe;
    match extensions::verdict(library, &function.source) {
        Verdict::Reads(inputs) => Some(inputs),
        Verdict::AsDeclared => is_declared_safe.then(Inputs::empty),
        Verdict::Unreviewed => is_declared_safe.then(|| libraries::with_any_setting(library)),
        Verdict::Refused => None,
    }
}

/// The built-ins whose body is text, to be parsed at each call, with the function that each passes
/// `$n::text` to. That cast may be a user's.
const CAST_TO_TEXT: [(&str, Oid); 4] = [
    ("anytextcat", F_TEXTCAT),
    ("textanycat", F_TEXTCAT),
    ("quote_literal", F_QUOTE_LITERAL_TEXT),
    ("quote_nullable", F_QUOTE_NULLABLE_TEXT),
];

/// For a built-in that is written in SQL: what its body reads. PostgreSQL checks the privilege to
/// execute each function in it, and a hit cannot, so every role must have that.
fn builtin_in_sql(oid: Oid, function: &Function) -> Result<Inputs, Reason> {
    const PUBLIC: Oid = 0;
    let callee = |callee: Oid| {
        let found = catalog::function(callee).ok_or(Cause::Unreviewed)?;
        require_allowed(callee, &found)?;
        match found.is_public {
            true => self::function(callee, &found),
            false => Err(Cause::Denied.into()),
        }
    };
    if function.volatility == Volatility::Volatile || !function.is_as_shipped {
        return Err(blame(function));
    }
    let Some(body) = catalog::stored_body(oid) else {
        let &(_, inner) = CAST_TO_TEXT
            .iter()
            .find(|(name, _)| *name == function.name)
            .ok_or_else(|| blame(function))?;
        // Its text is parsed as the caller.
        if !compat::may_use_schema_as(PUBLIC, function.schema) {
            return Err(Cause::Denied.into());
        }
        let mut inputs = callee(inner)? | Inputs::PRINTS | Inputs::CASTS_TO_TEXT | Inputs::CODE;
        // A cluster that an early minor release made looks for the operator along the search path.
        let is_qualified = function.source.windows(2).all(|pair| pair != b" |");
        inputs.set(Inputs::SEARCH_PATH, !is_qualified);
        return Ok(inputs);
    };
    let (mut inputs, mut refusal) = (Inputs::empty(), None);
    let walked = walker::for_each(body, |item| {
        inputs |= match item {
            Item::Function { oid, .. } => callee(oid).map_err(|reason| {
                refusal = Some(reason)
                    .filter(|it| matches!(it.cause, Cause::Denied | Cause::FunctionNever));
                Stop
            })?,
            Item::Session(SessionValue::Date) => Inputs::DATE,
            Item::Type(_) | Item::Constant(_) => Inputs::empty(),
            _ => return Err(Stop),
        };
        Ok(())
    });
    walked
        .map(|()| inputs)
        .map_err(|Stop| refusal.unwrap_or_else(|| blame(function)))
}

/// By C symbol: the built-ins that hand text to a parser or a dictionary.
const SEARCH_TEXT: &str =
    "*_byid *_byid_opt *to_tsvector *to_tsquery ts_headline* ts_lexize ts_match_tq ts_match_tt";

/// By C symbol: those that look up a conversion between encodings.
const CONVERT: &str = "pg_convert pg_convert_from pg_convert_to";

/// Which parser, dictionaries or conversion a built-in calls can depend on a value, so all of them
/// count. Their declarations say nothing, as no query calls them by name.
fn plugged_in(symbol: &[u8]) -> Result<Inputs, Reason> {
    let mut inputs = Inputs::empty();
    let functions = if extensions::lists(SEARCH_TEXT, symbol) {
        for (name, is_fixed) in catalog::thesauruses() {
            if !is_fixed {
                return Err(Cause::TypeFunction.of(format!("thesaurus {name}")));
            }
            // It looks up a name in `pg_catalog`, as the default configuration may.
            inputs |= Inputs::SEARCH_CONFIGURATION;
        }
        catalog::text_search_functions()
    } else if extensions::lists(CONVERT, symbol) {
        catalog::conversion_functions()
    } else {
        Vec::new()
    };
    for oid in functions {
        let function = catalog::function(oid).ok_or(Cause::Unreviewed)?;
        require_allowed(oid, &function)?;
        if let Code::Library(library) = &function.code
            && matches!(
                extensions::verdict(library, &function.source),
                Verdict::Unreviewed
            )
        {
            inputs |= libraries::with_any_setting(library);
        }
    }
    Ok(inputs)
}

pub fn require_immutable(function: &Function) -> Result<(), Reason> {
    match function.volatility {
        Volatility::Immutable => Ok(()),
        _ => Err(blame(function)),
    }
}

fn blame(function: &Function) -> Reason {
    let cause = match function.volatility {
        Volatility::Volatile => Cause::Volatile,
        Volatility::Stable => Cause::Stable,
        Volatility::Immutable => Cause::Untrusted,
    };
    cause.of(&*function.name)
}
