//! The functions that a query calls without naming them, because a type or an aggregate brings them
//! along.
//!
//! One that is not known to read only its arguments gives its type a flaw. A flaw matters only to
//! a query that could call that function, so the values can still be read and returned.

use super::walker::{self, Item, Stop};
use super::{Inputs, builtins, compiled, libraries};
use crate::pg::catalog::{self, Code, Type};
use crate::pg::plan::Query;
use crate::pg::{Oid, is_builtin, node_text};
use crate::reason::{Cause, Reason};

/// The flaws that [`require_uncalled`] checks.
pub const FLAWS: Inputs = Inputs::UNCASTABLE
    .union(Inputs::UNCOMPARABLE)
    .union(Inputs::UNSUBSCRIPTABLE);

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
            inputs |= or(Inputs::UNSUBSCRIPTABLE)(found.subscript_handler);
        }
        inputs |= or(Inputs::UNPRINTABLE)(catalog::json_cast(oid));
    }
    // SQL makes this cast, so unlike the others it needs the privilege to execute it.
    let cast = catalog::text_cast(oid);
    inputs |= match catalog::function(cast) {
        Some(function) if !function.is_public => Inputs::UNCASTABLE,
        _ => or(Inputs::UNCASTABLE)(cast),
    };
    let mut comparisons = catalog::comparison_functions(oid);
    for function in catalog::containment_functions(oid) {
        if catalog::function(function).is_some_and(|it| !it.is_public) {
            inputs |= Inputs::UNCOMPARABLE;
        }
        comparisons.push(function);
    }
    // Even a built-in type can be given a default operator class.
    if !comparisons.is_empty() {
        inputs |= Inputs::CODE;
    }
    comparisons
        .into_iter()
        .map(or(Inputs::UNCOMPARABLE))
        .fold(inputs, Inputs::union)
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

/// The inputs of a type and of all that it is made of. A domain's checks run in its input function.
fn with_parts(oid: Oid) -> Inputs {
    let mut inputs = Inputs::empty();
    for oid in catalog::with_parts(oid) {
        let Some(found) = catalog::data_type(oid) else {
            return Inputs::UNPARSABLE;
        };
        inputs |= data_type(oid, &found);
        if found.is_domain {
            catalog::domain_checks(oid, |_, _| inputs |= Inputs::UNPARSABLE);
        }
    }
    inputs
}

/// An aggregate's initial state is kept as text, and parsed again by each query.
pub fn initial_states(aggregate: Oid) -> Result<Inputs, Reason> {
    let mut inputs = Inputs::empty();
    for (state, text) in catalog::initial_states(aggregate) {
        let own = with_parts(state);
        let is_fixed = match &text[..] {
            // A polymorphic one may be a domain, unless it is an array.
            text if catalog::is_pseudo_type(state) => {
                text == b"{}" && matches!(&name_of(state)[..], "anyarray" | "anycompatiblearray")
            }
            b"infinity" | b"-infinity" | b"{}" => is_builtin(state),
            _ => false,
        };
        if own.intersects(Inputs::UNPARSABLE | Inputs::UNCOMPARABLE) && !is_fixed {
            return Err(Cause::Conversion.of(name_of(state)));
        }
        // A polymorphic state takes its type from the call.
        if catalog::is_pseudo_type(state) && !is_fixed {
            inputs |= Inputs::PARSES;
        }
        inputs |= own & (libraries::SETTINGS | Inputs::PROJECTIONS);
    }
    Ok(inputs)
}

/// Refuses a query that could call the function behind a flaw of one of its types.
#[cold]
pub fn require_uncalled(query: &Query, inputs: Inputs) -> Result<(), Reason> {
    let tree = query.expression();
    // Only the statement's own tree is at hand, so a function's body may do anything.
    let has_bodies = inputs.intersects(Inputs::BODY | Inputs::CHECK_CODE);
    let (flaw, function) = if inputs.contains(Inputs::UNCASTABLE | Inputs::CASTS_TO_TEXT) {
        (Inputs::UNCASTABLE, "cast to text")
    } else if inputs.contains(Inputs::UNCOMPARABLE)
        // The input function of a range compares its bounds.
        && (has_bodies
            || inputs.intersects(Inputs::COMPARES | Inputs::PARSES)
            || node_text::has_node(tree, &["SORTGROUPCLAUSE", "MINMAX", "COERCEVIAIO"]))
    {
        (Inputs::UNCOMPARABLE, "comparison function")
    } else if inputs.contains(Inputs::UNSUBSCRIPTABLE)
        && (has_bodies || node_text::has_node(tree, &["SUBSCRIPTINGREF"]))
    {
        (Inputs::UNSUBSCRIPTABLE, "subscript handler")
    } else {
        return Ok(());
    };
    let mut culprit = "a type".to_string();
    let _ = walker::for_each(tree, |item| match item {
        Item::Type(oid) if with_parts(oid).contains(flaw) => {
            culprit = format!("type {}", name_of(oid));
            Err(Stop)
        }
        _ => Ok(()),
    });
    Err(Cause::TypeFunction.of(format!("the {function} of {culprit}")))
}

fn name_of(data_type: Oid) -> String {
    catalog::data_type(data_type).map_or_else(|| data_type.to_string(), |found| found.name)
}
