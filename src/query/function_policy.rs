//! Function policies. They are read when a function is first met, and kept with its facts.

use std::ffi::CStr;

use pgrx::PgSqlErrorCode::*;

use crate::pg::catalog::{self, Code};
use crate::pg::labels::{self, Labelled};
use crate::pg::{Oid, report};

#[derive(Clone, Copy, PartialEq)]
pub enum FunctionPolicy {
    Auto,
    Never,
    Trusted,
}

impl FunctionPolicy {
    fn word(self) -> &'static CStr {
        match self {
            FunctionPolicy::Auto => c"auto",
            FunctionPolicy::Never => c"never",
            FunctionPolicy::Trusted => c"trusted",
        }
    }

    fn find(word: &[u8]) -> Option<FunctionPolicy> {
        let is_meant = |policy: &FunctionPolicy| {
            let own = policy.word().to_bytes();
            word.trim_ascii().eq_ignore_ascii_case(own)
        };
        [Self::Auto, Self::Never, Self::Trusted]
            .into_iter()
            .find(is_meant)
    }

    pub fn parse(word: &[u8]) -> FunctionPolicy {
        FunctionPolicy::find(word).unwrap_or_else(|| {
            report::fail(
                ERRCODE_INVALID_PARAMETER_VALUE,
                format!(
                    "unrecognized function policy \"{}\"",
                    catalog::to_utf8(word)
                ),
                "Valid policies are auto, never and trusted.",
            )
        })
    }
}

pub fn of(function: Oid) -> FunctionPolicy {
    labels::get(Labelled::Function(function))
        .and_then(|label| FunctionPolicy::find(&label))
        .unwrap_or(FunctionPolicy::Auto)
}

/// Sets the policy of a function that the caller owns and has locked with [`labels::lock`].
pub fn set(function: Oid, policy: FunctionPolicy) {
    before_change(function, policy);
    let label = (policy != FunctionPolicy::Auto).then(|| policy.word());
    labels::set(Labelled::Function(function), label);
}

/// Refuses a policy that this role may not set. For any other it invalidates, at commit, the
/// entries and saved plans that may call the function.
pub(super) fn before_change(oid: Oid, policy: FunctionPolicy) {
    if policy == FunctionPolicy::Trusted
        && let Some(function) = catalog::function(oid)
    {
        if !labels::is_superuser() {
            report::fail(
                ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("must be superuser to trust function {}", function.name),
                "A result of a trusted function is served to every role. Ask a superuser.",
            );
        }
        let hint = match function.code {
            Code::Internal | Code::Library(_) => None,
            Code::Aggregate => Some("Set it on the functions that compute the aggregate."),
            Code::Interpreted => {
                Some("It counts only while a function is compiled, as one written in C is.")
            }
        };
        if let Some(hint) = hint {
            let message = format!(
                "policy \"trusted\" has no effect on function {}",
                function.name
            );
            report::warn(ERRCODE_WARNING, message, hint);
        }
    }
    labels::announce_function(oid);
    // No entry lists these, so act as for a built-in, which every entry may depend on.
    let plugged_in = [
        catalog::added_support_functions,
        catalog::text_search_functions,
        catalog::conversion_functions,
    ];
    if plugged_in.iter().any(|list| list().contains(&oid)) {
        labels::announce_function(pgrx::pg_sys::F_BOOLIN);
    }
}
