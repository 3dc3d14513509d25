//! Just enough of PostgreSQL's lexical rules to tell code, comments and quoted text apart.
//! Whatever is not closed runs to the end of the text.

use memchr::{memchr, memchr2, memmem};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Comment,
    Semicolon,
    Name,
    QuotedName,
    /// A string of any form. `prefix` bytes come before its contents.
    Text {
        prefix: usize,
        escapes: bool,
    },
    Other,
}

impl Kind {
    /// Whether this may stand between statements.
    pub fn is_filler(self) -> bool {
        matches!(self, Kind::Comment | Kind::Semicolon)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Token {
    pub kind: Kind,
    pub start: usize,
    pub end: usize,
}

/// The tokens of a text, without its white space.
pub struct Lexer<'a> {
    text: &'a [u8],
    at: usize,
    standard_strings: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a [u8], standard_strings: bool) -> Self {
        Lexer {
            text,
            at: 0,
            standard_strings,
        }
    }

    fn token_at(&self, at: usize) -> (Kind, usize) {
        let text = self.text;
        let string = |prefix, escapes| {
            let end = string_end(text, at + prefix, escapes);
            (Kind::Text { prefix, escapes }, end)
        };
        match text[at..] {
            [b';', ..] => (Kind::Semicolon, at + 1),
            [b'\'', ..] => string(1, !self.standard_strings),
            [b'e' | b'E', b'\'', ..] => string(2, true),
            [b'b' | b'B' | b'x' | b'X', b'\'', ..] => string(2, false),
            [b'u' | b'U', b'&', b'\'', ..] => string(3, false),
            [b'"', ..] => {
                let end = quoted_name_end(text, at).unwrap_or(text.len());
                (Kind::QuotedName, end)
            }
            [b'$', ..] => dollar_quote(text, at).unwrap_or((Kind::Other, at + 1)),
            [b'0'..=b'9', ..] => (Kind::Other, skip(text, at, is_tag_part)),
            [byte, ..] if is_name_start(byte) => (Kind::Name, skip(text, at, is_name_part)),
            _ => comment_end(text, at).map_or((Kind::Other, at + 1), |end| (Kind::Comment, end)),
        }
    }
}

impl Iterator for Lexer<'_> {
    type Item = Token;

    fn next(&mut self) -> Option<Token> {
        let start = skip(self.text, self.at, is_space);
        if start == self.text.len() {
            return None;
        }
        let (kind, end) = self.token_at(start);
        self.at = end;
        Some(Token { kind, start, end })
    }
}

/// False only if the parser refuses a text: something is left open, or a backslash stands in code.
pub fn is_well_formed(text: &[u8], standard_strings: bool) -> bool {
    // What is left open swallows this semicolon.
    let text = [text, b"\n;"].concat();
    let last = Lexer::new(&text, standard_strings).try_fold(Kind::Other, |_, token| {
        (text[token.start] != b'\\').then_some(token.kind)
    });
    last == Some(Kind::Semicolon)
}

/// Whether the code of a text has these symbols in a row, with only spaces and comments between them.
pub fn has_symbols(text: &[u8], symbols: &[u8]) -> bool {
    let code = Lexer::new(text, true).filter(|token| token.kind != Kind::Comment);
    let firsts = Vec::from_iter(code.map(|token| text[token.start]));
    memmem::find(&firsts, symbols).is_some()
}

#[derive(Debug, PartialEq)]
pub enum Word {
    /// A name or a keyword.
    Name(Vec<u8>),
    /// Anything else, by its first byte.
    Symbol(u8),
}

impl Word {
    pub fn is(&self, name: impl AsRef<[u8]>) -> bool {
        matches!(self, Word::Name(own) if own == name.as_ref())
    }
}

/// The code of a text, without its comments. `fold` gets each name, and whether it was in quotes.
pub fn words(text: &[u8], fold: impl Fn(&[u8], bool) -> Vec<u8>) -> Vec<Word> {
    let code = Lexer::new(text, true).filter(|token| token.kind != Kind::Comment);
    let word = |Token { kind, start, end }| match kind {
        Kind::Name => Word::Name(fold(&text[start..end], false)),
        Kind::QuotedName => {
            // Each quote is doubled, but for the last.
            let mut is_second = true;
            let mut name = text[start + 1..end].to_vec();
            name.retain(|&byte| {
                is_second ^= byte == b'"';
                is_second
            });
            Word::Name(fold(&name, true))
        }
        _ => Word::Symbol(text[start]),
    };
    code.map(word).collect()
}

pub fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

pub fn is_name_start(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn is_tag_part(byte: u8) -> bool {
    is_name_start(byte) || byte.is_ascii_digit()
}

pub fn is_name_part(byte: u8) -> bool {
    is_tag_part(byte) || byte == b'$'
}

/// The first position from `at` whose byte is not `wanted`.
pub fn skip(text: &[u8], at: usize, wanted: impl Fn(u8) -> bool) -> usize {
    at + text[at..].iter().take_while(|&&byte| wanted(byte)).count()
}

/// The end of the comment that starts at `at`, if one does.
pub fn comment_end(text: &[u8], at: usize) -> Option<usize> {
    match text[at..] {
        [b'-', b'-', ..] => Some(memchr2(b'\n', b'\r', &text[at..]).map_or(text.len(), |n| at + n)),
        [b'/', b'*', ..] => Some(block_comment_end(text, at + 2)),
        _ => None,
    }
}

fn block_comment_end(text: &[u8], mut at: usize) -> usize {
    let mut depth = 1usize;
    while let Some(n) = memchr2(b'*', b'/', &text[at..]) {
        at += n;
        match text[at..] {
            [b'*', b'/', ..] if depth == 1 => return at + 2,
            [b'*', b'/', ..] => (depth, at) = (depth - 1, at + 2),
            [b'/', b'*', ..] => (depth, at) = (depth + 1, at + 2),
            _ => at += 1,
        }
    }
    text.len()
}

/// The end of the quoted name that starts at `at`, if it is closed.
pub fn quoted_name_end(text: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr(b'"', &text[at + 1..])? + 2;
        if text.get(at) != Some(&b'"') {
            return Some(at);
        }
    }
}

fn string_end(text: &[u8], mut at: usize, escapes: bool) -> usize {
    let escape = if escapes { b'\\' } else { b'\'' };
    while let Some(n) = text.get(at..).and_then(|rest| memchr2(b'\'', escape, rest)) {
        at += n;
        if text[at] == b'\\' || text.get(at + 1) == Some(&b'\'') {
            at += 2;
        } else if let Some(resumed) = continuation(text, at + 1) {
            at = resumed;
        } else {
            return at + 1;
        }
    }
    text.len()
}

/// A string goes on, under the same escape rules, at a quote on a later line.
fn continuation(text: &[u8], mut at: usize) -> Option<usize> {
    let mut new_line = false;
    loop {
        match text[at..] {
            [b'\n' | b'\r', ..] => (new_line, at) = (true, at + 1),
            [byte, ..] if is_space(byte) => at += 1,
            [b'-', b'-', ..] => at = comment_end(text, at)?,
            [b'\'', ..] if new_line => return Some(at + 1),
            _ => return None,
        }
    }
}

fn dollar_quote(text: &[u8], at: usize) -> Option<(Kind, usize)> {
    let close = skip(text, at + 1, is_tag_part);
    if text.get(close) != Some(&b'$') || text[at + 1].is_ascii_digit() {
        return None;
    }
    let (tag, contents) = text[at..].split_at(close + 1 - at);
    let end = memmem::find(contents, tag).map_or(text.len(), |n| at + n + 2 * tag.len());
    let kind = Kind::Text {
        prefix: tag.len(),
        escapes: false,
    };
    Some((kind, end))
}
