//! A function's `SET` clauses, which PostgreSQL checks and applies at each call.

use super::extensions::lists;
use crate::pg::catalog::{self, Function};
use crate::pg::guc::{Setting, Value};
use crate::reason::{Cause, Reason};

/// Any role may set these, but whether that succeeds depends on the session or the catalogs, or it
/// has an effect that outlasts the call.
const NOT_PLAIN: &str =
    "role session_authorization seed client_encoding temp_buffers temp_tablespaces
    default_tablespace default_table_access_method transaction_* tcp_* stats_fetch_consistency";

/// The answer must not depend on whether the session has loaded the library. Setting any other
/// custom variable defines it for the rest of the session.
const PLAIN_OF_PLPGSQL: &str =
    "plpgsql.check_asserts plpgsql.print_strict_params plpgsql.extra_errors plpgsql.extra_warnings";

/// Refuses a function with a clause that could fail for one caller and not for another.
pub fn require_plain(function: &Function) -> Result<(), Reason> {
    for clause in &function.settings {
        let mut parts = clause.splitn(2, |&byte| byte == b'=');
        let name = parts.next().unwrap_or_default().to_ascii_lowercase();
        if !is_plain(&name, parts.next().unwrap_or_default(), function) {
            let what = match name.contains(&b'.') {
                true => "a custom variable".into(),
                false => catalog::to_utf8(&name),
            };
            return Err(Cause::NotImmutable.of(format!("{}() sets {what}", function.name)));
        }
    }
    Ok(())
}

fn is_plain(name: &[u8], value: &[u8], function: &Function) -> bool {
    match name {
        // Naming a schema takes the privilege to use it. Only a body puts that, and the caller's path,
        // in the key, and a clause is looked up before a later one changes the path.
        b"default_text_search_config" => {
            let sets_path = |it: &Vec<u8>| it.to_ascii_lowercase().starts_with(b"search_path=");
            let has_own_path = function.is_definer || function.settings.iter().any(sets_path);
            !function.is_compiled
                && (value.starts_with(b"pg_catalog.") || !(value.contains(&b'.') || has_own_path))
        }
        // That word stands for the value that the session began with.
        b"datestyle" => !(value.windows(7)).any(|word| word.eq_ignore_ascii_case(b"default")),
        // A function that it calls may have been compiled under the usual values.
        b"standard_conforming_strings" => {
            Value::Switch(true).parse_like(value) == Value::Switch(true)
        }
        b"transform_null_equals" => Value::Switch(true).parse_like(value) == Value::Switch(false),
        _ if name.contains(&b'.') => lists(PLAIN_OF_PLPGSQL, name),
        _ if lists(NOT_PLAIN, name) => false,
        _ => Setting::all().any(|it| it.name().eq_ignore_ascii_case(name) && it.is_for_any_role()),
    }
}
