//! How an entry is laid out.
//!
//! ```text
//! body: | length | minimal tuples | form length | form | length | DataRow | length | DataRow ... |
//!       |<----- when stored ----->|<------- added once the entry has proved to be hot --------->|
//! ```
//! Tuples serve any client. The messages serve those with the same *form*: encoding and formats.

use serde::{Deserialize, Serialize};

/// A list of 32-bit numbers that is read without allocating.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Packed<'a>(#[serde(with = "serde_bytes")] pub &'a [u8]);

impl Packed<'_> {
    pub fn pack(words: impl IntoIterator<Item = u32>) -> Vec<u8> {
        words.into_iter().flat_map(u32::to_le_bytes).collect()
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = u32> + Clone {
        self.0
            .as_chunks()
            .0
            .iter()
            .map(|&word| u32::from_le_bytes(word))
    }

    #[inline]
    pub fn pairs(self) -> impl Iterator<Item = [u32; 2]> + Clone {
        let pairs = self.0.as_chunks().0.as_chunks().0;
        pairs.iter().map(|pair| pair.map(u32::from_le_bytes))
    }

    /// For words that are sorted.
    pub fn contains(self, word: u32) -> bool {
        (self.0.as_chunks().0)
            .binary_search_by_key(&word, |&it| u32::from_le_bytes(it))
            .is_ok()
    }
}

/// What an entry says of itself, apart from its rows.
#[derive(Default, Serialize, Deserialize)]
pub struct Head<'a> {
    /// The parts of tracked tables that it read. First, so that a hit finds it at once.
    #[serde(with = "serde_bytes")]
    pub regions: &'a [u8],
    /// The tables and views that the query names.
    #[serde(borrow)]
    pub named: Packed<'a>,
    /// The partitions and children that it read, sorted.
    pub children: Packed<'a>,
    /// What the planner locked besides `named`. `None` if a hit must not skip the
    /// planner, as that might lock other relations or fail.
    pub planner_locks: Option<Packed<'a>>,
    /// Of the columns, as the real plan gave them.
    pub type_modifiers: Packed<'a>,
    #[serde(with = "serde_bytes")]
    pub tag: Option<&'a [u8]>,
    /// The statements of bodies whose constants it has, and the settings that shaped those.
    #[serde(with = "serde_bytes")]
    pub constants: &'a [u8],
    /// The functions that its bodies called.
    pub called: Packed<'a>,
}

impl<'a> Head<'a> {
    pub fn write(&self) -> Vec<u8> {
        postcard::to_io(self, Vec::with_capacity(64)).expect("writing to memory cannot fail")
    }

    #[inline]
    pub fn read(bytes: &'a [u8]) -> Self {
        postcard::from_bytes(bytes).expect("a head is read as it was written")
    }

    #[inline]
    pub fn read_regions(bytes: &'a [u8]) -> &'a [u8] {
        if bytes.first() == Some(&0) {
            &[]
        } else {
            Head::read(bytes).regions
        }
    }

    pub fn relations(&self) -> impl Iterator<Item = u32> + use<'a> {
        self.named.iter().chain(self.children.iter())
    }
}

pub(super) const LENGTH_BYTES: usize = 8;

/// The tuples of a body, and what follows them.
#[inline]
pub(super) fn split_body(body: &[u8]) -> (&[u8], &[u8]) {
    let (length, rest) = body
        .split_first_chunk::<LENGTH_BYTES>()
        .expect("a body starts with a length");
    rest.split_at(u64::from_le_bytes(*length) as usize)
}

pub(super) fn push_piece(out: &mut Vec<u8>, piece: &[u8]) {
    out.extend_from_slice(&(piece.len() as u32).to_le_bytes());
    out.extend_from_slice(piece);
}

/// Reads back what [`push_piece`] wrote.
#[inline]
pub(super) fn pieces(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = bytes.split_first_chunk()?;
        let (piece, rest) = rest.split_at(u32::from_le_bytes(*length) as usize);
        bytes = rest;
        Some(piece)
    })
}
