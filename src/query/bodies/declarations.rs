//! A PL/pgSQL function is compiled once a session, and its declarations are never looked up again.

use super::inspector::{Inspected, Inspector};
use crate::pg::bodies::{self, Compiled};
use crate::pg::{Oid, catalog, guc, invalidation, is_builtin};
use crate::reason::Cause;

/// Refuses a function unless a new session would compile `source` to the same variables, and plan the
/// use of their fields alike.
pub fn check(it: &mut Inspector, function: &Compiled, source: &[u8]) -> Inspected {
    let text = catalog::to_utf8(source).to_lowercase().replace('"', "");
    let dense: String = text.split_whitespace().collect();
    let conflict = guc::text_of(c"plpgsql.variable_conflict").unwrap_or_default();
    let mut is_as_new = !["%type", "%/*", "%--"].iter().any(|it| dense.contains(it))
        && function.has_fixed_records()
        && (dense.starts_with("#variable_conflict") || conflict == function.variable_conflict());
    let variables = function.variables();
    let names = (variables.iter()).map(|one| catalog::to_utf8(one.name).to_lowercase());
    let names: Vec<String> = names.collect();
    for variable in variables {
        it.makes(variable.data_type)?;
        it.length_casts(variable.data_type)?;
        if let Some(name) = variable.declared_as {
            // It looks for a relation, which may be hidden by one that has no type, such as a sequence.
            if dense.contains("%rowtype") {
                it.found.objects.insert(invalidation::DEPENDENCIES);
                is_as_new &= !bodies::is_relation_hidden(variable.data_type);
            }
            is_as_new &= is_still_meant(variable.data_type, name, &text, &names)
                && (catalog::is_in_place(catalog::Class::Collation, variable.collation)
                    || !text.contains("collate"));
        }
    }
    it.makes(function.result_type())?;
    is_as_new.then_some(()).ok_or(Cause::SavedConstants.into())
}

/// Whether each way in which `text` may name a type, which was called `name`, leads to it now.
/// PL/pgSQL does not keep what was written. A field of one of the `variables` is no type.
fn is_still_meant(data_type: Oid, name: &[u8], text: &str, variables: &[String]) -> bool {
    if catalog::type_name(data_type).is_none_or(|(now, _)| now.as_bytes() != name) {
        return false;
    }
    let is_bare_name_right = || bodies::is_only_meaning_of_its_name(data_type);
    if is_builtin(data_type) {
        return is_bare_name_right();
    }
    let Some([schema, name]) = catalog::qualified_type_name(data_type) else {
        return false;
    };
    let (schema, name) = (schema.to_lowercase(), name.to_lowercase());
    let is_in_word = |letter: char| letter.is_alphanumeric() || matches!(letter, '_' | '$');
    let mut is_named = false;
    for (at, _) in text.match_indices(&name) {
        let (before, after) = (&text[..at], &text[at + name.len()..]);
        if before.ends_with(is_in_word) || after.starts_with(is_in_word) {
            continue;
        }
        let qualifier = (before.trim_end().strip_suffix('.')).and_then(|before| {
            before
                .trim_end()
                .rsplit(|letter| !is_in_word(letter))
                .next()
        });
        match qualifier {
            None if is_bare_name_right() => is_named = true,
            Some(own) if own == schema => is_named = true,
            Some(other) if other.starts_with('$') || variables.iter().any(|one| one == other) => {}
            _ => return false,
        }
    }
    is_named
}
