//! A PL/pgSQL function is compiled once a session, and its declarations are never looked up again.

use query_cache_core::hint::{self, Word};

use super::inspector::{Inspected, Inspector};
use crate::pg::bodies::{self, Compiled};
use crate::pg::{Oid, catalog, guc, invalidation, is_builtin};
use crate::reason::Cause;

/// Refuses a function unless a new session would compile `source` to the same variables, and plan the
/// use of their fields alike.
pub fn check(it: &mut Inspector, function: &Compiled, source: &[u8]) -> Inspected {
    let words = hint::words(&catalog::to_utf8(source));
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
            let declarations = declarations_of(&catalog::to_utf8(variable.name), &words);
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
fn declarations_of<'a>(variable: &str, words: &'a [Word]) -> Vec<&'a [Word]> {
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
    const DOT: Word = Word::Symbol(b'.');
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
    let verdicts = declarations.iter().filter_map(|words| match words {
        [_, DOT, qualifier, DOT, last, ..] | [qualifier, DOT, last, ..] if last.is(&name) => {
            Some(qualifier.is(&schema))
        }
        [_, DOT, ..] => None,
        [only, ..] if only.is(&name) => Some(is_bare_name_right()),
        _ => None,
    });
    verdicts.reduce(|all, one| all && one) == Some(true)
}
