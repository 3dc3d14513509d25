//! A region is a union of blocks, a block is an intersection of terms, and a term says that one
//! column lies in a union of pieces. It is kept encoded, so reading one allocates nothing.
//!
//! ```text
//! region = { length: u16, block }
//! block  = { length: u16, column: u8, piece... }
//! ```

use super::Piece;
use std::iter::from_fn;

/// The size past which a region is widened.
pub(super) const MAX_BYTES: usize = 16 * 1024;

/// A set of rows, by the values of their tracked columns. Columns are numbered from zero.
#[derive(Clone, Debug)]
pub struct Region {
    bytes: Vec<u8>,
    is_widened: bool,
}

impl PartialEq for Region {
    fn eq(&self, other: &Region) -> bool {
        self.bytes == other.bytes
    }
}

/// A borrowed [`Region`].
#[derive(Clone, Copy, Debug)]
pub struct RegionRef<'a>(&'a [u8]);

#[derive(Clone, Copy)]
pub(super) struct Block<'a>(&'a [u8]);

#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    pub column: usize,
    pieces: &'a [u8],
}

impl Region {
    pub fn everything() -> Self {
        Region::exactly(RegionRef::EVERYTHING.0.to_vec())
    }

    /// Everything, in place of a set of rows that cannot be described.
    pub fn unknown() -> Self {
        Region::everything().widened_if(true)
    }

    fn exactly(bytes: Vec<u8>) -> Self {
        Region {
            bytes,
            is_widened: false,
        }
    }

    fn widened_if(mut self, is_widened: bool) -> Self {
        self.is_widened |= is_widened;
        self
    }

    /// Whether it may hold rows besides those that it was made from.
    pub fn is_widened(&self) -> bool {
        self.is_widened
    }

    pub fn nothing() -> Self {
        Region::exactly(Vec::new())
    }

    /// The rows whose `column` lies in one of `pieces`.
    pub fn of<'a>(column: usize, pieces: impl IntoIterator<Item = Piece<'a>>) -> Self {
        let mut union = Union::of(column);
        pieces.into_iter().for_each(|piece| union.add(piece));
        union.region()
    }

    /// The intersection, or the smaller operand if that would be too long.
    #[must_use]
    pub fn and(self, other: Region) -> Region {
        let (a, b) = (self.as_ref(), other.as_ref());
        let is_widened = self.is_widened || other.is_widened;
        let length = a.0.len() * b.blocks().count() + b.0.len() * a.blocks().count();
        if a.is_everything() || b.is_everything() || length > MAX_BYTES {
            let keep_self = b.is_everything() || (!a.is_everything() && a.0.len() <= b.0.len());
            let drops_one = !a.is_everything() && !b.is_everything();
            return (if keep_self { self } else { other }).widened_if(is_widened || drops_one);
        }
        let mut bytes = Vec::with_capacity(length);
        for left in a.blocks() {
            for right in b.blocks() {
                framed(&mut bytes, |out| out.extend(left.0.iter().chain(right.0)));
            }
        }
        Region::exactly(bytes).widened_if(is_widened)
    }

    /// The union, or everything if that would be too long.
    #[must_use]
    pub fn or(mut self, other: Region) -> Region {
        self.is_widened |= other.is_widened;
        if self == other {
            return self;
        }
        if self.as_ref().is_everything() || other.as_ref().is_everything() {
            return Region::everything().widened_if(self.is_widened);
        }
        if self.bytes.len() + other.bytes.len() > MAX_BYTES {
            return Region::unknown();
        }
        self.bytes.extend(other.bytes);
        self
    }

    pub fn as_ref(&self) -> RegionRef<'_> {
        RegionRef(&self.bytes)
    }
}

/// Gathers any number of pieces of one column, in bounded memory.
pub struct Union {
    term: Vec<u8>,
    /// The least and the greatest member, while all are integers.
    hull: Option<(i64, i64)>,
    null: bool,
}

impl Union {
    pub fn of(column: usize) -> Self {
        Union {
            term: vec![column as u8],
            hull: Some((i64::MAX, i64::MIN)),
            null: false,
        }
    }

    pub fn add(&mut self, piece: Piece) {
        if piece == Piece::Null {
            self.null = true;
        } else {
            let both = self.hull.zip(piece.int_hull());
            self.hull = both.map(|(a, b)| (a.0.min(b.0), a.1.max(b.1)));
        }
        if self.term.len() <= MAX_BYTES {
            piece.write(&mut self.term);
        }
    }

    pub fn region(self) -> Region {
        let Union { term, hull, null } = self;
        if term.len() == 1 {
            return Region::nothing();
        }
        if term.len() + 4 > MAX_BYTES {
            let Some((low, high)) = hull else {
                return Region::unknown();
            };
            let pieces = [Piece::between(low, high), Piece::Null];
            let pieces = pieces.into_iter().take(1 + usize::from(null));
            return Region::of(term[0].into(), pieces).widened_if(true);
        }
        let mut bytes = Vec::with_capacity(term.len() + 4);
        framed(&mut bytes, |block| framed(block, |out| out.extend(&term)));
        Region::exactly(bytes)
    }
}

impl<'a> RegionRef<'a> {
    /// One block with no term.
    pub const EVERYTHING: RegionRef<'static> = RegionRef(&[0, 0]);

    /// `bytes` are those of [`RegionRef::bytes`].
    pub fn from_bytes(bytes: &'a [u8]) -> Self {
        RegionRef(bytes)
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn is_everything(self) -> bool {
        self.0 == Self::EVERYTHING.0
    }

    pub(super) fn blocks(self) -> impl Iterator<Item = Block<'a>> {
        frames(self.0).map(Block)
    }
}

impl<'a> Block<'a> {
    pub fn terms(self) -> impl Iterator<Item = Term<'a>> {
        frames(self.0)
            .filter_map(<[u8]>::split_first)
            .map(|(column, pieces)| Term {
                column: usize::from(*column),
                pieces,
            })
    }
}

impl<'a> Term<'a> {
    pub fn pieces(self) -> impl Iterator<Item = Piece<'a>> {
        let mut rest = self.pieces;
        from_fn(move || Piece::read(&mut rest))
    }
}

/// Appends what `fill` writes, with its length in front.
pub(super) fn framed(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0, 0]);
    fill(out);
    let length = u16::try_from(out.len() - start - 2).expect("a region is bounded");
    out[start..start + 2].copy_from_slice(&length.to_le_bytes());
}

pub(super) fn frames(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    from_fn(move || {
        let (length, rest) = bytes.split_first_chunk()?;
        bytes = rest;
        bytes.split_off(..usize::from(u16::from_le_bytes(*length)))
    })
}
