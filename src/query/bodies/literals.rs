//! The literals in a body, which PostgreSQL converts once and then keeps as constants.

use pgrx::pg_sys::{REGCONFIGOID, REGDICTIONARYOID};

use crate::pg::{Oid, catalog, is_builtin};
use crate::query::{Inputs, implicit};
use crate::reason::{Cause, Reason};

const CLOCK_WORDS: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];

/// Refuses a constant of this type, made from `source`, if making it again could give another.
pub fn check(data_type: Oid, source: &[u8]) -> Result<(), Reason> {
    // The walker reports what these name, and they count as code. It does not look inside an array.
    match data_type.into() {
        REGCONFIGOID | REGDICTIONARYOID => Ok(()),
        _ => (catalog::with_parts(data_type).into_iter())
            .try_for_each(|part| check_part(part, source)),
    }
}

fn check_part(data_type: Oid, source: &[u8]) -> Result<(), Reason> {
    let found = catalog::data_type(data_type).ok_or(Cause::Unreviewed)?;
    if !found.parts.is_empty()
        || !implicit::data_type(data_type, &found).contains(Inputs::UNPARSABLE)
    {
        return Ok(());
    }
    match (is_builtin(data_type), &found.name[..]) {
        (true, "date" | "time" | "timestamp" | "timestamptz") => clock_word(source)
            .map_or(Ok(()), |word| {
                Err(Cause::NotImmutable.of(format!("its body has a date or time beside {word}")))
            }),
        _ => Err(Cause::Conversion.of(found.name)),
    }
}

/// The tree has only the value that a literal became, so this is the one thing read from the text.
fn clock_word(source: &[u8]) -> Option<String> {
    // Arrays and rows drop the double quotes in their elements.
    let text = String::from_utf8_lossy(source)
        .to_lowercase()
        .replace('"', "");
    let mut words = text.split(|letter: char| !letter.is_ascii_alphabetic());
    if let Some(word) = words.find(|word| CLOCK_WORDS.contains(word)) {
        return Some(format!("'{word}'"));
    }
    // A string goes on if only a line's end, and perhaps a comment, comes before the next quote.
    let is_continued = text.match_indices('\'').any(|(at, _)| {
        let (rest, next) = (&text[at + 1..], text[at + 1..].trim_start());
        let has_break = rest[..rest.len() - next.len()].contains(['\n', '\r']);
        (has_break && next.starts_with('\'')) || next.starts_with("--")
    });
    (text.contains('\\') || text.contains("u&'") || is_continued)
        .then(|| "a string that may spell 'now'".into())
}
