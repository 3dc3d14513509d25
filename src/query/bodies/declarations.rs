//! A PL/pgSQL function is compiled once a session, and its declarations are never looked up again.

use query_cache_core::hint::Word;

use super::inspector::{Inspected, Inspector};
use super::written;
use crate::pg::bodies::{self, Compiled};
use crate::pg::{Oid, catalog, guc, invalidation, is_builtin};
use crate::reason::Cause;

/// Refuses a function unless a new session would compile `source` to the same variables, and plan the
/// use of their fields alike.
pub fn check(it: &mut Inspector, function: &Compiled, source: &[u8]) -> Inspected {
    let words = bodies::words(source);
    written::require_plain_names(&words)?;
    let follows = |symbol, name| {
        (words.windows(2)).any(|two| two[0] == Word::Symbol(symbol) && two[1].is(name))
    };
    let conflict = guc::text_of(c"plpgsql.variable_conflict").unwrap_or_default();
    let has_directive =
        matches!(&words[..], [Word::Symbol(b'#'), name, ..] if name.is("variable_conflict"));
    let mut is_as_new = !follows(b'%', "type")
        && function.has_fixed_records()
        && (has_directive || conflict == function.variable_conflict());
    for variable in function.variables() {
        it.makes(variable.data_type)?;
        it.length_casts(variable.data_type)?;
        if let Some(name) = variable.declared_as {
            // It looks for a relation, which may be hidden by one that has no type, such as a sequence.
            if follows(b'%', "rowtype") {
                it.found.objects.insert(invalidation::DEPENDENCIES);
                is_as_new &= !bodies::is_relation_hidden(variable.data_type);
            }
            let declarations = declarations_of(variable.name, &words);
            // Nothing says what a collation was called.
            let has_collation = |rest: &&[Word]| rest.iter().skip(1).any(|word| word.is("collate"));
            is_as_new &= is_still_meant(variable.data_type, name, &declarations)
                && !declarations.iter().any(has_collation);
        }
    }
    it.makes(function.result_type())?;
    is_as_new.then_some(()).ok_or(Cause::SavedConstants.into())
}

/// What may be the type and the collation of `variable`: the words that follow each mention of it,
/// up to a value. PL/pgSQL does not keep what was written.
fn declarations_of<'a>(variable: &[u8], words: &'a [Word]) -> Vec<&'a [Word]> {
    let ends = |word: &Word| matches!(word, Word::Symbol(b';' | b':' | b'='));
    let mentions = (0..words.len()).filter(|&at| words[at].is(variable));
    let rests = mentions.filter_map(|at| match &words[at + 1..] {
        [constant, rest @ ..] if constant.is("constant") => rest.split(ends).next(),
        rest @ [Word::Name(_), ..] => rest.split(ends).next(),
        _ => None,
    });
    rests.collect()
}

/// Whether each of the `declarations` that names a type, which was called `name`, leads to it now.
fn is_still_meant(data_type: Oid, name: &[u8], declarations: &[&[Word]]) -> bool {
    if catalog::type_name(data_type).is_none_or(|(now, _)| now.as_bytes() != name) {
        return false;
    }
    let is_bare_name_right = || bodies::is_only_meaning_of_its_name(data_type);
    let Some([schema, element]) = catalog::qualified_type_name(data_type) else {
        return false;
    };
    let names = declarations
        .iter()
        .filter_map(|words| written::leading_name(words));
    let verdicts = names.filter_map(|(qualifier, last)| {
        let is_element = catalog::to_utf8(last) == element;
        (is_element || last == name).then(|| match qualifier {
            Some(qualifier) => catalog::to_utf8(qualifier) == schema,
            // The other case is an array by a name of its own.
            None => is_element && is_bare_name_right(),
        })
    });
    match verdicts.reduce(|all, one| all && one) {
        // SQL has other names for these, such as `integer`.
        verdict if is_builtin(data_type) => verdict != Some(false) && is_bare_name_right(),
        verdict => verdict == Some(true),
    }
}
