//! What code that the cache cannot see into reads besides its arguments.

use super::{Inputs, builtins};
use crate::pg::catalog::{self, Function, Type, Volatility};
use crate::pg::{Oid, is_builtin};
use crate::reason::{Cause, Reason};

/// For a built-in function, or one that is written in C.
pub fn function(oid: Oid, function: &Function) -> Result<Inputs, Reason> {
    if is_builtin(oid) {
        builtins::inputs_of(function).ok_or_else(|| blame_label(function))
    } else {
        require_immutable(function).map(|()| Inputs::empty())
    }
}

pub fn require_immutable(function: &Function) -> Result<(), Reason> {
    match function.volatility {
        Volatility::Immutable => Ok(()),
        _ => Err(blame_label(function)),
    }
}

fn blame_label(function: &Function) -> Reason {
    match function.volatility {
        Volatility::Volatile => Cause::Volatile.of(&*function.name),
        _ => Cause::Stable.of(&*function.name),
    }
}

/// For the functions of a type, which a query calls without naming them.
pub fn data_type(oid: Oid, found: &Type) -> Inputs {
    if is_builtin(oid) {
        builtins::inputs_of_type(&found.name)
    } else {
        user_type_inputs(oid, found.io)
    }
}

fn user_type_inputs(oid: Oid, io: Option<[Oid; 3]>) -> Inputs {
    // Types such as citext borrow text's functions, which read only the client's encoding.
    let is_pure = |oid: Oid| {
        catalog::function(oid).is_none_or(|function| {
            function.volatility == Volatility::Immutable || function.source == b"textsend"
        })
    };
    let is_pure_cast = |oid: Oid| {
        catalog::function(oid).is_none_or(|function| {
            function.is_compiled && function.volatility == Volatility::Immutable
        })
    };
    let [input, output, send] = io.unwrap_or_default();
    let mut inputs = Inputs::empty();
    inputs.set(Inputs::UNPARSABLE, !is_pure(input));
    inputs.set(
        Inputs::UNPRINTABLE,
        !is_pure(output) || !is_pure(send) || !catalog::json_cast(oid).is_none_or(is_pure_cast),
    );
    inputs
}
