//! Tells a hint from a near miss of one, and both from a comment that only mentions the cache.
//!
//! An ignored hint can serve a stale row, so what can be read is read, and what was plainly meant
//! as a hint is malformed.

use std::time::Duration;

use memchr::{memchr2_iter, memmem};

use super::cursor::{Cursor, QUOTES};
use super::fold::{Decode, Folded};
use super::lexer::{comment_end, is_space};
use super::parse::{Fault, Hints, Malformed, duration};

/// What may open a comment, as in `/**`, `/*+` and `/*!`.
const DECORATION: &[u8] = b"*-+!#@";
/// How much of a comment is read after a marker in its middle, which keeps the search linear.
const LOOKAHEAD: usize = 256;

/// Whether a text has the word that every hint has. Few other words have a q.
pub fn mentions_query(text: &[u8]) -> bool {
    memchr2_iter(b'q', b'Q', text).any(|at| Cursor(&text[at..]).take_prefix("query"))
        || has_wide_q(text)
}

/// A full-width q or Q, in UTF-8 or EUC.
fn has_wide_q(text: &[u8]) -> bool {
    let forms: [&[u8]; 4] = [b"\xef\xbd\x91", b"\xef\xbc\xb1", b"\xa3\xf1", b"\xa3\xd1"];
    !text.is_ascii() && forms.iter().any(|form| memmem::find(text, form).is_some())
}

/// Adds what a comment says, given with its delimiters. Most say nothing.
pub fn read(comment: &[u8], decode: Decode, hints: &mut Hints) -> Result<(), Malformed> {
    let inner = match comment {
        [b'/', b'*', b'*', inner @ .., b'*', b'*', b'/'] => inner,
        [b'/', b'*', inner @ .., b'*', b'/'] => inner,
        _ => &comment[2..],
    };
    if memchr::memchr2(b'q', b'Q', inner).is_none() && !has_wide_q(inner) {
        return Ok(());
    }
    let folded = Folded::new(inner, decode);
    let mut text = Cursor(&folded.text);
    text.skip_blanks(DECORATION);
    let opening = &folded.text[..folded.text.len() - text.0.len()];
    if !is_commented_out(opening, comment[0] == b'-') {
        return read_text(text, &folded, hints);
    }
    // Dashes may be mere ornament, so what only asks for caution still counts.
    let mut said = Hints::default();
    if read_text(text, &folded, &mut said).is_ok() {
        if said.mode == Some(false) {
            hints.set_mode(false);
        }
        hints.stale = said.stale.filter(Duration::is_zero).or(hints.stale);
    }
    Ok(())
}

/// Whether a comment's first word, which follows `opening`, has a `--` of its own on its line.
fn is_commented_out(mut opening: &[u8], is_line_comment: bool) -> bool {
    while is_line_comment && let [b'-', rest @ ..] = opening {
        opening = rest;
    }
    let mut parts = opening.rsplit(|byte| !DECORATION.contains(byte) && !b" \t".contains(byte));
    parts
        .next()
        .is_some_and(|last| last.windows(2).any(|pair| pair == b"--"))
}

fn read_text(
    mut text: Cursor<'_>,
    folded: &Folded<'_>,
    hints: &mut Hints,
) -> Result<(), Malformed> {
    if let Some(on) = phrase(text) {
        hints.set_mode(on);
        return Ok(());
    }
    let start = text.0;
    if let Some(marker) = Marker::take(&mut text) {
        let tried = Hints::default().read_words(text, folded);
        let is_readable = marker.spelling != Spelling::Mistyped && !marker.has_odd_sign();
        let is_exact = marker.spelling == Spelling::Exact && marker.sign == Sign::Colon;
        if is_exact || (is_readable && (tried.is_ok() || marker.is_meant(text))) {
            return hints.read_words(text, folded);
        }
        if marker.is_meant(text) {
            let typed = folded.as_typed(start[..start.len() - text.0.len()].trim_ascii());
            return Err(Malformed::new(typed, Fault::Marker));
        }
    }
    match misplaced(folded) {
        Some(marker) => Err(Malformed::new(folded.as_typed(marker), Fault::Misplaced)),
        None => Ok(()),
    }
}

fn is_joiner(byte: u8) -> bool {
    is_space(byte) || matches!(byte, b'_' | b'-')
}

/// Pgpool-II's `NO QUERY CACHE` and `FORCE QUERY CACHE`, and their like.
fn phrase(mut text: Cursor<'_>) -> Option<bool> {
    let start = text.0;
    let on = text.take_prefix("force");
    let refusals = ["no", "disable", "skip", "bypass", "without"];
    (on || refusals.iter().any(|word| text.take_prefix(word))).then_some(())?;
    for word in ["query", "cache"] {
        text.skip_blanks(b"_-*");
        text.take_prefix(word).then_some(())?;
    }
    let is_in_capitals = !(start[..start.len() - text.0.len()].iter()).any(u8::is_ascii_lowercase);
    let is_whole_word =
        (text.0.first()).is_none_or(|&byte| is_space(byte) || b",:;(".contains(&byte));
    let is_set_apart = text
        .0
        .trim_ascii()
        .first()
        .is_some_and(|byte| b",:;(-".contains(byte));
    text.skip_blanks(b"*.!;");
    // A reason may follow a refusal, but "no query cache is used here" is prose.
    let has_reason = !on && is_whole_word && (is_in_capitals || is_set_apart);
    (text.0.is_empty() || has_reason).then_some(on)
}

#[derive(Clone, Copy, PartialEq)]
enum Spelling {
    Exact,
    /// One word, such as `query-cache`, `QueryCache` or `pg_query_cache`.
    Joined,
    /// `query cache`, which prose has too.
    Spaced,
    Mistyped,
}

#[derive(Clone, Copy, PartialEq)]
enum Sign {
    /// Or an equals sign.
    Colon,
    /// A full stop or an underscore, as in a longer name or between sentences.
    Link,
    /// Other punctuation, or characters that are not known.
    Odd,
    None,
}

/// The `query_cache:` that leads a hint.
struct Marker {
    spelling: Spelling,
    sign: Sign,
}

impl Marker {
    fn take(text: &mut Cursor<'_>) -> Option<Marker> {
        let spelling = take_name(text).or_else(|| take_mistyped_name(text))?;
        let sign = if text.take_sign(b':') || text.take_sign(b'=') {
            text.take_while(|byte| b":=>".contains(&byte));
            Sign::Colon
        } else {
            text.skip_blanks(b"");
            let odd = text.take_while(|byte| !byte.is_ascii() || b"_-.,;(>:=".contains(&byte));
            match odd {
                b"" => Sign::None,
                b"." | b"_" => Sign::Link,
                _ => Sign::Odd,
            }
        };
        Some(Marker { spelling, sign })
    }

    fn has_odd_sign(&self) -> bool {
        matches!(self.sign, Sign::Link | Sign::Odd)
    }

    /// Whether the words after it ask for something that it would do harm to ignore.
    fn is_meant(&self, mut text: Cursor<'_>) -> bool {
        let is_filler = |byte| is_space(byte) || QUOTES.contains(&byte) || b",;*".contains(&byte);
        let word = loop {
            text.take_while(|byte| is_filler(byte) || !byte.is_ascii());
            let word =
                text.take_while(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
            if !word.eq_ignore_ascii_case(b"on") {
                break word.to_ascii_lowercase();
            }
        };
        text.skip_blanks(b"");
        let has_value = matches!(text.0.first(), Some(b'=' | b':'));
        let ends_clause = !text.0.first().is_some_and(u8::is_ascii_alphanumeric);
        let (is_one_word, has_colon) =
            (self.spelling != Spelling::Spaced, self.sign == Sign::Colon);
        match &word[..] {
            // It may be a column or a variable, unless it is given a length of time.
            b"ttl" | b"stale" | b"tag" if self.sign == Sign::Link => {
                word != b"tag"
                    && (text.take_sign(b'=') || text.take_sign(b':'))
                    && duration(Some(text.take_value()), &mut text).is_some()
            }
            b"ttl" | b"stale" | b"tag" | b"max_staleness" if has_value => true,
            b"ttl" | b"stale" | b"tag" | b"refresh" => is_one_word && has_colon,
            b"off" => is_one_word || has_colon || ends_clause,
            b"false" | b"no" | b"none" | b"never" | b"0" | b"disable" | b"disabled" | b"skip"
            | b"bypass" => !self.has_odd_sign() && ends_clause,
            _ => has_colon && ends_clause && (is_near(&word, b"off") || is_near(&word, b"refresh")),
        }
    }
}

fn take_name(text: &mut Cursor<'_>) -> Option<Spelling> {
    let mut ahead = *text;
    if ahead.take_prefix("pg") {
        ahead.take_while(is_joiner);
    }
    ahead.take_prefix("query").then_some(())?;
    let gap = ahead.take_while(|byte| is_joiner(byte) || byte == b'.');
    ahead.take_prefix("cache").then_some(())?;
    let is_exact = gap == b"_" && text.0.len() - ahead.0.len() == "query_cache".len();
    let is_setting = ahead.take_prefix(".mode") || ahead.take_prefix("_mode");
    if ahead.0.first().is_some_and(u8::is_ascii_alphanumeric) {
        return None;
    }
    *text = ahead;
    Some(match gap.iter().copied().any(is_space) {
        true => Spelling::Spaced,
        false if is_exact && !is_setting => Spelling::Exact,
        false => Spelling::Joined,
    })
}

fn take_mistyped_name(text: &mut Cursor<'_>) -> Option<Spelling> {
    let name = text.take_while(|byte| byte.is_ascii_alphabetic() || b"_-".contains(&byte));
    (9..20).contains(&name.len()).then_some(())?;
    let mut letters = name.to_ascii_lowercase();
    letters.retain(u8::is_ascii_alphabetic);
    let letters = letters.strip_prefix(b"pg").unwrap_or(&letters);
    (is_near(letters, b"querycache") || letters == b"querycaching").then_some(Spelling::Mistyped)
}

/// Whether at most one letter was added, dropped, changed, or swapped with the next.
fn is_near(typed: &[u8], word: &[u8]) -> bool {
    let same = typed.iter().zip(word).take_while(|(a, b)| a == b).count();
    match (&typed[same..], &word[same..]) {
        ([a, b, typed @ ..], [c, d, word @ ..]) if (a, b) == (d, c) && typed == word => true,
        (typed @ [_, typed_rest @ ..], word @ [_, word_rest @ ..]) => {
            typed_rest == word_rest || typed_rest == word || typed == word_rest
        }
        (typed, word) => typed.len() + word.len() <= 1,
    }
}

/// The marker of a hint that shares its comment with other text: one that begins a line or an item
/// of a list, or that nothing but its own words follow. A nested comment does not count.
fn misplaced<'a>(folded: &'a Folded<'_>) -> Option<&'a [u8]> {
    let (all, mut at) = (&folded.text[..], 0);
    while let Some(found) = memchr::memchr3(b'q', b'Q', b'/', &all[at..]) {
        let start = at + found;
        at = comment_end(all, start).unwrap_or(start + 1);
        let mut text = Cursor(&all[start..all.len().min(start + LOOKAHEAD)]);
        let ahead = text.0;
        let Some(spelling) = take_name(&mut text).filter(|&found| found != Spelling::Spaced) else {
            continue;
        };
        let name = &ahead[..ahead.len() - text.0.len()];
        let mut before = &all[start.saturating_sub(LOOKAHEAD)..start];
        before = before.strip_suffix(b"pg_").unwrap_or(before);
        // A key of JSON
        if before.ends_with(b"\"") && text.take_prefix("\"") {
            before = &before[..before.len() - 1];
        }
        let has_colon = text.take_sign(b':') || text.take_sign(b'=');
        let sign = Sign::Colon;
        if !has_colon || !(Marker { spelling, sign }).is_meant(text) {
            continue;
        }
        let previous = (before.iter()).rfind(|byte| !b" \t*-".contains(byte));
        let begins_item = previous.is_none_or(|byte| b"\r\n,;|([{".contains(byte));
        let is_own_word = (before.last()).is_none_or(|&byte| is_space(byte) || !byte.is_ascii());
        let line = Cursor(text.take_while(|byte| !matches!(byte, b'\r' | b'\n')));
        if begins_item || (is_own_word && Hints::default().read_words(line, folded).is_ok()) {
            return Some(name);
        }
    }
    None
}
