//! Finds a statement's own text, and the hints in its comments.
//!
//! Comments inside a statement are part of its text. The usual statement has none, which one search
//! for two bytes shows, and so is never lexed.

mod comment;
mod cursor;
mod fold;
mod lexer;
mod parse;

use std::ops::Range;

pub use fold::{Decode, decode_utf8};
use lexer::{Kind, Lexer, is_space};
pub use lexer::{Word, has_symbols, words};
use memchr::{memchr, memchr2, memmem, memrchr, memrchr3};
use parse::Fault;
pub use parse::{Hints, MAX_TAG_BYTES, Malformed};

#[derive(Debug, Clone, PartialEq)]
pub struct Scanned<'a> {
    /// The statement without the comments, white space and semicolons around it.
    /// A `/*+ */` comment steers the planner, so it stays.
    pub body: &'a [u8],
    pub hints: Result<Hints, Malformed>,
}

/// Scans one statement in UTF-8. `standard_strings` is `standard_conforming_strings`.
pub fn scan(text: &[u8], standard_strings: bool) -> Scanned<'_> {
    scan_after(text, standard_strings, decode_utf8, |_| 0)
}

/// [`statement_in`] for UTF-8.
pub fn statement(source: &[u8], location: i32, len: i32, standard_strings: bool) -> Scanned<'_> {
    statement_in(decode_utf8, source, location, len, standard_strings)
}

/// Scans the statement that a `Query`'s `stmt_location` and `stmt_len` mark in a message.
///
/// Comments between two statements belong to the second, and those after the last
/// semicolon to the last. The body leaves out `PREPARE name AS` and `EXPLAIN (options)`,
/// and hints count on either side of those. `standard_strings` is the setting as it is now, which
/// need not be what the parser used.
pub fn statement_in(
    decode: Decode,
    source: &[u8],
    location: i32,
    len: i32,
    standard_strings: bool,
) -> Scanned<'_> {
    let (start, end) = match (usize::try_from(location), usize::try_from(len)) {
        (Ok(start), Ok(len)) if len > 0 && start + len <= source.len() => (start, start + len),
        (Ok(start), _) if start <= source.len() => (start, source.len()),
        _ => (0, source.len()),
    };
    let start = after_previous_statement(&source[..start], standard_strings);
    let is_last = Lexer::new(&source[end..], standard_strings).all(|token| token.kind.is_filler());
    let end = if is_last { source.len() } else { end };
    let text = &source[start..end];
    if memchr(b'\\', text).is_some() {
        return scan_both_ways(text, standard_strings, decode);
    }
    scan_after(text, standard_strings, decode, wrapper_len)
}

/// Where a string with a backslash ends depends on the setting that the parser used. The text nearly
/// always shows which that was. If it does not, and the hints depend on it, the cache stays out.
#[cold]
fn scan_both_ways(text: &[u8], standard_strings: bool, decode: Decode) -> Scanned<'_> {
    let settings = [standard_strings, !standard_strings];
    let [now, other] = settings.map(|standard| scan_after(text, standard, decode, wrapper_len));
    if now == other || !lexer::is_well_formed(text, !standard_strings) {
        return now;
    }
    if !lexer::is_well_formed(text, standard_strings) {
        return other;
    }
    let off = Hints {
        mode: Some(false),
        ..Hints::default()
    };
    Scanned {
        body: std::cmp::max_by_key(now.body, other.body, |body| body.len()),
        hints: if now.hints == other.hints {
            now.hints
        } else {
            Ok(off)
        },
    }
}

/// Whether `tail`, the start of what follows a statement, already shows that another follows.
pub fn shows_next_statement(tail: &[u8]) -> bool {
    // A last byte may be half of `--` or `/*`. The first code comes before any string.
    let code = Lexer::new(tail, true).find(|token| !token.kind.is_filler());
    code.is_some_and(|token| token.start + 1 < tail.len())
}

fn scan_after(
    text: &[u8],
    standard_strings: bool,
    decode: Decode,
    prefix: fn(&[u8]) -> usize,
) -> Scanned<'_> {
    let mut comments = Comments {
        text,
        decode,
        hints: Ok(Hints::default()),
        first_kept: None,
    };
    let mut first = comments.skip_filler(0);
    let skipped = prefix(&text[first..]);
    if skipped > 0 {
        if first_opener(&text[first..first + skipped]).is_some() {
            let tokens = Lexer::new(&text[first..first + skipped], standard_strings);
            for token in tokens.filter(|token| token.kind == Kind::Comment) {
                comments.read(first + token.start..first + token.end, false);
            }
        }
        first = comments.skip_filler(first + skipped);
    }
    let start = comments.first_kept.unwrap_or(first);

    let padding = |byte: &&u8| is_space(**byte) || **byte == b';';
    let mut end = text.len() - text[first..].iter().rev().take_while(padding).count();
    if let Some(opener) = first_opener(&text[first..end]) {
        let rest = &text[first + opener..end];
        if rest.ends_with(b"*/") || last_line_has_dashes(rest) || comment::mentions_query(rest) {
            end = comments.read_rest(first, standard_strings);
        }
    }
    Scanned {
        body: &text[start..end],
        hints: comments.hints,
    }
}

/// The first `--` or `/*`, which may be in a string.
#[inline]
fn first_opener(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr2(b'-', b'/', &text[at..])?;
        if let [b'-', b'-', ..] | [b'/', b'*', ..] = text[at..] {
            return Some(at);
        }
        at += 1;
    }
}

/// What a statement's comments have said so far.
struct Comments<'a> {
    text: &'a [u8],
    decode: Decode,
    hints: Result<Hints, Malformed>,
    first_kept: Option<usize>,
}

impl Comments<'_> {
    fn skip_filler(&mut self, mut at: usize) -> usize {
        loop {
            match self.text.get(at) {
                Some(&byte) if is_space(byte) || byte == b';' => at += 1,
                Some(b'-' | b'/') => match lexer::comment_end(self.text, at) {
                    Some(end) => {
                        let is_kept = self.text[at..].starts_with(b"/*+");
                        self.first_kept = self.first_kept.or(is_kept.then_some(at));
                        self.read(at..end, is_kept);
                        at = end;
                    }
                    None => return at,
                },
                _ => return at,
            }
        }
    }

    /// Reads the comments from the statement's first token on, and returns where the body ends.
    #[inline(never)]
    fn read_rest(&mut self, first: usize, standard_strings: bool) -> usize {
        let text = &self.text[first..];
        let (mut end, mut found) = (0, Vec::new());
        // Only lexing from the start tells a comment from the inside of a string.
        for token in Lexer::new(text, standard_strings) {
            if token.kind == Kind::Comment {
                found.push(token);
            }
            if !token.kind.is_filler() || text[token.start..].starts_with(b"/*+") {
                end = token.end;
            }
        }
        for token in found {
            self.read(first + token.start..first + token.end, token.start < end);
        }
        first + end
    }

    fn read(&mut self, place: Range<usize>, is_in_body: bool) {
        let Ok(hints) = &mut self.hints else { return };
        let refreshed = hints.refresh;
        match comment::read(&self.text[place], self.decode, hints) {
            Err(malformed) => self.hints = Err(malformed),
            // The comment is part of the key, so the entry that was meant would stay as it is.
            Ok(()) if is_in_body && hints.refresh && !refreshed => {
                self.hints = Err(Malformed::new(b"refresh", Fault::InKey));
            }
            Ok(()) => {}
        }
    }
}

fn last_line_has_dashes(mut text: &[u8]) -> bool {
    while let Some(at) = memrchr3(b'-', b'\n', b'\r', text) {
        if text[at] != b'-' {
            return false;
        }
        text = &text[..at];
        if text.ends_with(b"-") {
            return true;
        }
    }
    false
}

/// Where the comments that end `before` begin. Up to 17 a statement's location is there
/// already; from 18 it is the first token.
fn after_previous_statement(before: &[u8], standard_strings: bool) -> usize {
    let Some(semicolon) = memrchr(b';', before) else {
        return 0;
    };
    // Lexing from the top for every statement would make a long message quadratic, so
    // that is left for a semicolon that may be inside a comment.
    let gap = &before[semicolon + 1..];
    let in_line_comment =
        memchr2(b'\n', b'\r', gap).is_some() && last_line_has_dashes(&before[..semicolon]);
    let in_block_comment = Lexer::new(gap, standard_strings).any(|token| {
        let text = &gap[token.start..token.end];
        token.kind != Kind::Comment || text[0] == b'-' && memmem::find(text, b"*/").is_some()
    });
    if !in_line_comment && !in_block_comment {
        return semicolon + 1;
    }
    let start = |standard| {
        let semicolons = Lexer::new(before, standard).filter(|t| t.kind == Kind::Semicolon);
        semicolons.last().map_or(0, |token| token.end)
    };
    if memchr(b'\\', before).is_none() {
        return start(standard_strings);
    }
    // The parser may have used either setting, and only comments follow what it took for the end.
    let is_possible = |&at: &usize| Lexer::new(&before[at..], true).all(|t| t.kind.is_filler());
    match [true, false].map(|standard| Some(start(standard)).filter(is_possible)) {
        [Some(at), None] | [None, Some(at)] => at,
        [Some(at), Some(other)] if at == other => at,
        _ => before.len(),
    }
}

/// The length of a leading `PREPARE name (types) AS` or `EXPLAIN options`.
fn wrapper_len(text: &[u8]) -> usize {
    if !matches!(text.first(), Some(b'p' | b'P' | b'e' | b'E')) {
        return 0;
    }
    let mut tokens = Lexer::new(text, true)
        .filter(|token| token.kind != Kind::Comment)
        .map(|token| (&text[token.start..token.end], token.end));
    let is =
        |word: &[u8], any: &[&str]| any.iter().any(|w| word.eq_ignore_ascii_case(w.as_bytes()));
    match tokens.next() {
        Some((word, _)) if is(word, &["prepare"]) => {
            let keyword = tokens.find(|(word, _)| is(word, &["as"]));
            keyword.map_or(0, |(_, end)| end)
        }
        Some((word, mut end)) if is(word, &["explain"]) => {
            while let Some((word, word_end)) = tokens.next() {
                if is(word, &["analyze", "analyse", "verbose"]) {
                    end = word_end;
                    continue;
                }
                let query = ["select", "with", "values", "table", "("];
                if word == b"(" && tokens.next().is_some_and(|(word, _)| !is(word, &query)) {
                    let close = tokens.find(|(word, _)| *word == b")");
                    end = close.map_or(end, |(_, end)| end);
                }
                break;
            }
            end
        }
        _ => 0,
    }
}
