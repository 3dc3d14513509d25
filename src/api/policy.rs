use pgrx::PgSqlErrorCode::*;
use pgrx::prelude::*;

use crate::pg::labels::{self, Labelled};
use crate::pg::{Oid, catalog, report, session};
use crate::query::function_policy::{self, FunctionPolicy};
use crate::query::policy::{self, Policy};

#[pg_extern]
fn set_table_policy(relation: Option<pg_sys::Oid>, policy: Option<&[u8]>) {
    super::enter();
    let relation = super::required(relation, "relation").to_u32();
    let policy = Policy::parse(super::required(policy, "policy"));
    super::require_primary("set_table_policy");
    labels::require_writable(c"query_cache.set_table_policy()");
    // Before the lock, so that nobody else can hold it, and after, as the wait may change things.
    super::require_owner(relation);
    labels::lock(Labelled::Relation(relation));
    super::require_owner(relation);
    policy::set(relation, policy);
}

#[pg_extern]
fn set_function_policy(function: Option<pg_sys::Oid>, policy: Option<&[u8]>) {
    super::enter();
    let function = super::required(function, "function").to_u32();
    let policy = FunctionPolicy::parse(super::required(policy, "policy"));
    super::require_primary("set_function_policy");
    labels::require_writable(c"query_cache.set_function_policy()");
    set_own(function, policy);
}

fn set_own(function: Oid, policy: FunctionPolicy) {
    let require_owner = || {
        let Some(found) = catalog::function(function) else {
            report::fail(
                ERRCODE_UNDEFINED_FUNCTION,
                format!("function with OID {function} does not exist"),
                "Name a function with the types of its arguments, as in 'md5(text)'.",
            );
        };
        if !session::has_privileges_of(found.owner) {
            report::fail(
                ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("must be owner of function {}", found.name),
                "Ask its owner or a superuser.",
            );
        }
    };
    require_owner();
    labels::lock(Labelled::Function(function));
    require_owner();
    function_policy::set(function, policy);
}

/// The trigger of `dumped_function_policies`: it sets the policy in each row, and keeps no row.
#[pg_trigger]
fn restore_function_policy<'a>(
    trigger: &'a PgTrigger<'a>,
) -> Result<Option<PgHeapTuple<'a, AllocatedByPostgres>>, std::convert::Infallible> {
    super::enter();
    let [signature, policy] = labels::restored_row(trigger).unwrap_or_else(|| {
        report::fail(
            ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED,
            "restore_function_policy() must be fired for a new row of two text values that are not NULL",
            "Call query_cache.set_function_policy() instead.",
        )
    });
    let policy = FunctionPolicy::parse(&policy);
    match catalog::function_with_signature(&signature) {
        Some(function) => set_own(function, policy),
        // Another release of its extension may lack it, and the other rows must still be restored.
        None => report::warn(
            ERRCODE_UNDEFINED_FUNCTION,
            format!(
                "function {} does not exist, skipping its policy",
                catalog::to_utf8(&signature)
            ),
            "If it has a new name, call query_cache.set_function_policy() for that.",
        ),
    }
    Ok(None)
}
