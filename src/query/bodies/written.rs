//! The types and collations that a body's text names. The parser can leave them out of its tree, as
//! when it takes `ROW(...)::type` apart or casts a value that has a `COLLATE`.

use query_cache_core::hint::Word;
use query_cache_core::versions::Object;

use super::Findings;
use crate::pg::{bodies, catalog, is_builtin, session};
use crate::query::facts::{self, Subject};
use crate::reason::{Cause, Reason};

const DOT: Word = Word::Symbol(b'.');

/// Refuses a text that has a name in Unicode escapes, which is not decoded here.
pub fn require_plain_names(words: &[Word]) -> Result<(), Reason> {
    let is_escaped =
        |three: &[Word]| matches!(three, [u, Word::Symbol(b'&'), Word::Name(_)] if u.is("u"));
    match words.windows(3).any(is_escaped) {
        true => Err(Cause::NotImmutable.of("its body has a name in Unicode escapes")),
        false => Ok(()),
    }
}

/// The schema, if one is given, and the last part of the name with which `words` begin.
pub fn leading_name(words: &[Word]) -> Option<(Option<&[u8]>, &[u8])> {
    match words {
        [
            Word::Name(_),
            DOT,
            Word::Name(schema),
            DOT,
            Word::Name(name),
            ..,
        ]
        | [Word::Name(schema), DOT, Word::Name(name), ..] => Some((Some(schema), name)),
        [Word::Name(name), ..] => Some((None, name)),
        _ => None,
    }
}

/// Depends on all that the names after `::`, `AS`, `SETOF` and `COLLATE` may stand for.
pub fn depend_on_names(found: &mut Findings, words: &[Word]) {
    let comes_before_name = |word: &Word| ["as", "collate", "setof"].iter().any(|it| word.is(it));
    let names = (0..words.len()).filter_map(|at| match &words[at..] {
        [Word::Symbol(b':'), Word::Symbol(b':'), rest @ ..] => leading_name(rest),
        [word, rest @ ..] if comes_before_name(word) => leading_name(rest),
        _ => None,
    });
    for (schema, name) in names {
        let schema = schema.and_then(bodies::schema_named);
        found.objects.extend(schema.map(Object::Definition));
        found.schemas.extend(schema);
        let temporary = session::temporary_schema();
        for data_type in catalog::types_named(name) {
            match catalog::type_name(data_type).map(|(_, own)| own) {
                own if own == temporary => {
                    found.refuse(Cause::Temporary.of(catalog::to_utf8(name)))
                }
                Some(own) if schema == Some(own) || session::search_path().any(|it| it == own) => {}
                _ => continue,
            }
            let shadows = bodies::type_name_keys(data_type).into_iter();
            found.objects.extend(shadows.map(Object::Name));
            if !is_builtin(data_type) {
                found
                    .objects
                    .extend(&facts::about(Subject::Type(data_type)).objects);
            }
        }
    }
}

/// Depends on the types that would turn `name(x)`, `x.name` or `name 'text'` into another cast.
pub fn depend_on_cast_names(found: &mut Findings, words: &[Word]) {
    let begins_text = |first: u8| matches!(first, b'\'' | b'$') || first.is_ascii_alphabetic();
    for (at, word) in words.iter().enumerate() {
        let Word::Name(name) = word else { continue };
        let is_applied = matches!(words.get(at + 1), Some(&Word::Symbol(next)) if next == b'(' || begins_text(next));
        let schema = match &words[..at] {
            [.., Word::Name(qualifier), DOT] if is_applied => bodies::schema_named(qualifier),
            [.., DOT] => None,
            _ if is_applied => None,
            _ => continue,
        };
        let keys = bodies::any_type_keys(schema, name).into_iter();
        found.objects.extend(keys.map(Object::Name));
    }
}
