//! The words of a hint comment.

use super::cursor::{Cursor, QUOTES};
use super::fold::Folded;
use std::fmt;
use std::time::Duration;

pub const MAX_TAG_BYTES: usize = 63;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Hints {
    /// `off` wins over every other word, and each of those implies `on`.
    pub mode: Option<bool>,
    pub refresh: bool,
    pub ttl: Option<Duration>,
    pub stale: Option<Duration>,
    /// In the encoding of the statement.
    pub tag: Option<Vec<u8>>,
}

/// A hint that could not be read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Malformed {
    word: String,
    fault: Fault,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    Empty,
    Unknown,
    Duration,
    Tag,
    SecondTag,
    Marker,
    Misplaced,
    InKey,
}

impl Malformed {
    pub(super) fn new(word: &[u8], fault: Fault) -> Self {
        // The server's encoding is unknown here, and ASCII is valid in all of them.
        let printable = |&byte: &u8| match byte {
            b' '..=b'~' => char::from(byte).to_string(),
            _ => format!("\\x{byte:02x}"),
        };
        let word = word.iter().take(80).map(printable).collect();
        Malformed { word, fault }
    }
}

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = &self.word;
        match self.fault {
            Fault::Empty => write!(f, "no word follows \"{word}\""),
            Fault::Unknown => write!(f, "unknown word \"{word}\""),
            Fault::Duration => write!(
                f,
                "\"{word}\" needs a number with a unit (us, ms, s, min, h or d)"
            ),
            Fault::Tag => write!(f, "\"{word}\" needs a name of 1 to {MAX_TAG_BYTES} bytes"),
            Fault::SecondTag => write!(
                f,
                "\"{word}\" is a second tag, and a query can have only one"
            ),
            Fault::Marker => write!(f, "write \"query_cache:\" in place of \"{word}\""),
            Fault::Misplaced => write!(f, "\"{word}\" must begin a comment of its own"),
            Fault::InKey => write!(
                f,
                "\"{word}\" must be in a plain comment before or after the statement"
            ),
        }
    }
}

impl std::error::Error for Malformed {}

impl Hints {
    pub(super) fn set_mode(&mut self, on: bool) {
        self.mode = Some(on && self.mode != Some(false));
        self.refresh &= self.mode == Some(true);
    }

    pub(super) fn read_words(
        &mut self,
        mut text: Cursor<'_>,
        comment: &Folded<'_>,
    ) -> Result<(), Malformed> {
        text.skip_blanks(b",;*");
        if text.0.is_empty() {
            return Err(Malformed::new(b"query_cache:", Fault::Empty));
        }
        while !text.0.is_empty() {
            let from = text.0;
            self.read_word(&mut text, comment).map_err(|fault| {
                let word = from[..from.len() - text.0.len()].trim_ascii();
                Malformed::new(comment.as_typed(word), fault)
            })?;
            text.skip_blanks(b",;*");
        }
        Ok(())
    }

    fn read_word(&mut self, text: &mut Cursor<'_>, comment: &Folded<'_>) -> Result<(), Fault> {
        let name = text.take_word().to_ascii_lowercase();
        let value = text.take_sign(b'=').then(|| text.take_value());
        match (name.as_slice(), value) {
            (b"on" | b"off", None) => {}
            (b"refresh", None) => self.refresh = true,
            // Of two bounds the stricter holds, and a ttl of zero is no bound.
            (b"ttl", _) => {
                let ttl = duration(value, text).ok_or(Fault::Duration)?;
                let both = self.ttl.into_iter().chain([ttl]);
                self.ttl = both.min_by_key(|&ttl| (ttl.is_zero(), ttl));
            }
            (b"stale", _) => {
                let stale = duration(value, text).ok_or(Fault::Duration)?;
                self.stale = self.stale.into_iter().chain([stale]).min();
            }
            (b"tag", _) => {
                let tag = tag(value, comment).ok_or(Fault::Tag)?;
                if *self.tag.get_or_insert_with(|| tag.clone()) != tag {
                    return Err(Fault::SecondTag);
                }
            }
            _ => return Err(Fault::Unknown),
        }
        self.set_mode(name != b"off");
        Ok(())
    }
}

/// A quote at its start has not been closed.
fn tag(value: Option<&[u8]>, comment: &Folded<'_>) -> Option<Vec<u8>> {
    let name = comment
        .as_typed(value.filter(|name| !QUOTES.iter().any(|quote| name.first() == Some(quote)))?);
    (1..=MAX_TAG_BYTES)
        .contains(&name.len())
        .then(|| name.to_owned())
}

/// A number and its unit, which may be the next word. Only zero needs none.
pub(super) fn duration(value: Option<&[u8]>, text: &mut Cursor<'_>) -> Option<Duration> {
    let value = str::from_utf8(value?).ok()?;
    let unit = value.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number: f64 = value[..value.len() - unit.len()].parse().ok()?;
    let mut ahead = *text;
    let micros = if !unit.is_empty() {
        unit_micros(unit.trim().as_bytes())?
    } else if let Some(micros) = unit_micros(ahead.take_word()) {
        *text = ahead;
        micros
    } else {
        return (number == 0.0).then_some(Duration::ZERO);
    };
    let total = (number * micros).ceil();
    (total < i64::MAX as f64).then(|| Duration::from_micros(total as u64))
}

fn unit_micros(unit: &[u8]) -> Option<f64> {
    Some(match unit.to_ascii_lowercase().as_slice() {
        b"us" => 1.0,
        b"ms" => 1e3,
        b"s" | b"sec" | b"second" | b"seconds" => 1e6,
        b"min" | b"minute" | b"minutes" => 60e6,
        b"h" | b"hour" | b"hours" => 3600e6,
        b"d" | b"day" | b"days" => 86400e6,
        _ => return None,
    })
}
