//! Turns what a word processor, a web page or an input method leaves in a comment into the ASCII
//! that was meant.

use std::borrow::Cow;
use std::ops::Range;

/// The character that a text begins with, which is not ASCII, and its length in bytes. One that is
/// not known is U+FFFD.
pub type Decode = fn(&[u8]) -> (char, usize);

/// What typographic quotes become. They differ from ASCII's, so that they can stand within those.
pub const SINGLE_QUOTE: u8 = b'`';
pub const DOUBLE_QUOTE: u8 = 1;

/// For UTF-8, and for text of no declared encoding, where a lone byte is likely Windows-1252.
pub fn decode_utf8(text: &[u8]) -> (char, usize) {
    let chunk = text[..text.len().min(4)].utf8_chunks().next();
    if let Some(first) = chunk.and_then(|chunk| chunk.valid().chars().next()) {
        return (first, first.len_utf8());
    }
    let len = text.iter().take_while(|byte| !byte.is_ascii()).count();
    let guess = match text[..len] {
        [0x91 | 0x92] => '\u{2019}',
        [0x93 | 0x94] => '\u{201d}',
        [0x96] => '\u{2013}',
        [0xa0] => '\u{a0}',
        _ => char::REPLACEMENT_CHARACTER,
    };
    (guess, len)
}

fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{180e}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

fn look_alike(c: char) -> Option<u8> {
    Some(match c {
        _ if c.is_whitespace() => b' ',
        '\u{2018}'..='\u{201b}' | '\u{b4}' | '\u{2032}' | '\u{2039}' | '\u{203a}' | '\u{ff07}' => {
            SINGLE_QUOTE
        }
        '\u{201c}'..='\u{201f}' | '\u{ab}' | '\u{bb}' | '\u{2033}' | '\u{ff02}' => DOUBLE_QUOTE,
        // Corner brackets
        '\u{300c}'..='\u{300f}' => DOUBLE_QUOTE,
        '\u{2010}'..='\u{2015}' | '\u{2212}' => b'-',
        '\u{2236}' | '\u{a789}' | '\u{fe13}' | '\u{fe30}' | '\u{fe55}' => b':',
        '\u{3001}' | '\u{60c}' => b',',
        // Full-width forms
        '\u{ff01}'..='\u{ff5e}' => (c as u32 - 0xfee0) as u8,
        _ => return None,
    })
}

/// A comment's text, and the way back to its own bytes.
pub struct Folded<'a> {
    pub text: Cow<'a, [u8]>,
    original: &'a [u8],
    /// Where each byte of the text came from. Empty if the text is the original.
    places: Vec<Range<usize>>,
}

impl<'a> Folded<'a> {
    pub fn new(original: &'a [u8], decode: Decode) -> Self {
        let mut folded = Folded {
            text: original.into(),
            original,
            places: Vec::new(),
        };
        if original.is_ascii() {
            return folded;
        }
        let (mut text, mut at) = (Vec::new(), 0);
        while let Some(&byte) = original.get(at) {
            let (c, len) = match byte.is_ascii() {
                true => (char::from(byte), 1),
                false => decode(&original[at..]),
            };
            let place = at..original.len().min(at + len.max(1));
            at = place.end;
            match look_alike(c).filter(|_| !byte.is_ascii()) {
                Some(ascii) => text.push(ascii),
                None if is_invisible(c) => {}
                None => text.extend_from_slice(&original[place.clone()]),
            }
            folded.places.resize(text.len(), place);
        }
        folded.text = text.into();
        folded
    }

    /// A part of the text as it was typed.
    pub fn as_typed(&self, part: &[u8]) -> &'a [u8] {
        if part.is_empty() {
            return &[];
        }
        let start = part.as_ptr().addr() - self.text.as_ptr().addr();
        let end = start + part.len();
        match self.places.is_empty() {
            true => &self.original[start..end],
            false => &self.original[self.places[start].start..self.places[end - 1].end],
        }
    }
}
