//! The functions behind a conversion or a text search, which a query calls without naming them.
//! Those behind a comparison are found by the walk over its tree.
//!
//! One that is not known to read only its arguments gives its type a flaw. A flaw matters only to
//! a query that could call that function, so the values can still be read and returned.

use super::extensions::{self, Verdict};
use super::{Inputs, builtins, compiled, libraries};
use crate::pg::catalog::{self, Code, Type};
use crate::pg::plan::Query;
use crate::pg::tree::{Item, Stop};
use crate::pg::{Oid, is_builtin};
use crate::reason::{Cause, Reason};

/// For the type itself. The types that it is made of are left to the caller.
pub fn data_type(oid: Oid, found: &Type) -> Inputs {
    let or = |flaw: Inputs| move |function: Oid| inputs_of(function).unwrap_or(flaw);
    let mut inputs = Inputs::empty();
    if is_builtin(oid) {
        inputs |= builtins::inputs_of_type(&found.name);
    } else {
        if let Some([input, output, send]) = found.io {
            inputs |= or(Inputs::UNPARSABLE)(input) | or(Inputs::UNPRINTABLE)(output);
            // Encoded rows are kept with the encoding that they are in.
            inputs |= match is_text_send(send) {
                true => Inputs::empty(),
                false => or(Inputs::UNPRINTABLE)(send) - Inputs::CLIENT_ENCODING,
            };
        }
        inputs |= or(Inputs::UNPRINTABLE)(catalog::json_cast(oid));
    }
    // SQL makes this cast, so unlike the others it needs the privilege to execute it.
    let cast = catalog::text_cast(oid);
    match catalog::function(cast) {
        Some(function) if !function.is_public => inputs | Inputs::UNCASTABLE,
        _ => inputs | or(Inputs::UNCASTABLE)(cast),
    }
}

/// `None` unless the function is compiled, and takes nothing from the session but settings.
fn inputs_of(oid: Oid) -> Option<Inputs> {
    if oid == 0 {
        return Some(Inputs::empty());
    }
    let function = catalog::function(oid).filter(|function| function.is_compiled)?;
    compiled::require_allowed(oid, &function).ok()?;
    let inputs = compiled::function(oid, &function).ok()?;
    (!inputs.intersects(Inputs::SESSION)).then_some(inputs)
}

/// Types such as citext borrow these, which are STABLE only for the client's encoding.
fn is_text_send(oid: Oid) -> bool {
    catalog::function(oid).is_some_and(|function| {
        matches!(function.code, Code::Internal)
            && matches!(
                &function.source[..],
                b"textsend" | b"varcharsend" | b"bpcharsend"
            )
    })
}

/// By C symbol: the built-ins that hand text to a parser or a dictionary.
const SEARCH_TEXT: &str =
    "*_byid *_byid_opt *to_tsvector *to_tsquery ts_headline* ts_lexize ts_match_tq ts_match_tt";

/// Which parser and dictionaries a built-in calls can depend on a value, so all of them count. Their
/// labels say nothing, as no query calls them by name.
pub fn text_search(symbol: &[u8]) -> Inputs {
    if !extensions::lists(SEARCH_TEXT, symbol) {
        return Inputs::empty();
    }
    let functions = catalog::text_search_functions().into_iter();
    let mut inputs = Inputs::empty();
    for function in functions.filter_map(catalog::function) {
        if let Code::Library(library) = &function.code
            && matches!(
                extensions::verdict(library, &function.source),
                Verdict::Unreviewed
            )
        {
            inputs |= libraries::with_any_setting(library);
        }
    }
    inputs
}

/// Why a query that may call an unknown cast to text is refused.
#[cold]
pub fn blame_cast(query: &Query) -> Reason {
    let mut culprit = "a type".to_string();
    let _ = builtins::walk(query.expression(), |item| {
        let Item::Type(oid) = item else {
            return Ok(());
        };
        match catalog::data_type(oid) {
            Some(found) if data_type(oid, &found).contains(Inputs::UNCASTABLE) => {
                culprit = format!("type {}", found.name);
                Err(Stop)
            }
            _ => Ok(()),
        }
    });
    Cause::TypeFunction.of(format!("the cast to text of {culprit}"))
}
