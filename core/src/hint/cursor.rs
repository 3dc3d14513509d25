//! Steps through the text of a comment.

use super::fold::{DOUBLE_QUOTE, SINGLE_QUOTE};
use super::lexer::{comment_end, is_space};

pub const QUOTES: [u8; 4] = [b'\'', b'"', SINGLE_QUOTE, DOUBLE_QUOTE];

/// What is left of a comment.
#[derive(Clone, Copy)]
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    /// Skips white space, nested comments and the bytes in `also`.
    pub fn skip_blanks(&mut self, also: &[u8]) {
        while let Some(&byte) = self.0.first() {
            let len = match byte {
                _ if is_space(byte) || also.contains(&byte) => 1,
                _ => match comment_end(self.0, 0) {
                    Some(end) => end,
                    None => return,
                },
            };
            self.0 = &self.0[len..];
        }
    }

    pub fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let len = self.0.iter().take_while(|&&byte| wanted(byte)).count();
        let taken;
        (taken, self.0) = self.0.split_at(len);
        taken
    }

    /// Takes `prefix`, in any letter case, if it comes at once.
    pub fn take_prefix(&mut self, prefix: &str) -> bool {
        match self.0.split_at_checked(prefix.len()) {
            Some((start, rest)) if start.eq_ignore_ascii_case(prefix.as_bytes()) => {
                self.0 = rest;
                true
            }
            _ => false,
        }
    }

    /// Takes `sign`, if it comes next after any blanks.
    pub fn take_sign(&mut self, sign: u8) -> bool {
        let mut ahead = *self;
        ahead.skip_blanks(b"");
        let found = ahead.0.first() == Some(&sign);
        if found {
            self.0 = &ahead.0[1..];
        }
        found
    }

    /// The next word, or what a pair of plain quotes holds.
    pub fn take_word(&mut self) -> &'a [u8] {
        self.take_quoted_by(b"'\"")
    }

    /// The same, with quotes of any kind.
    pub fn take_value(&mut self) -> &'a [u8] {
        self.take_quoted_by(&QUOTES)
    }

    fn take_quoted_by(&mut self, quotes: &[u8]) -> &'a [u8] {
        self.skip_blanks(b"");
        if let [quote, rest @ ..] = self.0
            && quotes.contains(quote)
            && let Some(len) = memchr::memchr(*quote, rest)
        {
            self.0 = &rest[len + 1..];
            return &rest[..len];
        }
        let ends_word =
            |rest: &[u8]| is_space(rest[0]) || b",;=".contains(&rest[0]) || rest.starts_with(b"/*");
        let len = (0..self.0.len()).find(|&at| ends_word(&self.0[at..]));
        let (word, rest) = self.0.split_at(len.unwrap_or(self.0.len()));
        self.0 = rest;
        word
    }
}
