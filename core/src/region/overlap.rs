//! Whether two regions may share a row.

use super::shape::{Block, Term};
use super::{Piece, RegionRef, Value};
use std::cmp::Ordering;
use std::ops::Bound;

/// After this many comparisons, running the query is likely to be cheaper than going on.
const BUDGET: usize = 1 << 19;

/// The order of the values that are not integers.
pub trait Order {
    /// Compares two images of values of `column`, or returns `None` if it cannot tell.
    fn compare(&self, column: usize, left: &[u8], right: &[u8]) -> Option<Ordering>;
}

/// False only if no row lies in both `region` and one of `others`.
pub fn overlaps<'a>(
    region: RegionRef,
    others: impl IntoIterator<Item = RegionRef<'a>>,
    order: &impl Order,
) -> bool {
    let mut test = Test {
        order,
        budget: BUDGET,
    };
    let mut blocks = others.into_iter().flat_map(RegionRef::blocks);
    blocks.any(|theirs| region.blocks().any(|ours| test.blocks(ours, theirs)))
}

/// The same for a reader who may see only the rows in `visible`, and chose `region` itself. So that
/// the answer tells nothing of the other rows, `region` is asked only about a block whose rows are
/// proven to be all visible. Any other block that may hold a visible row counts as an overlap.
pub fn overlaps_within<'a>(
    visible: RegionRef,
    region: RegionRef,
    others: impl IntoIterator<Item = RegionRef<'a>>,
    order: &impl Order,
) -> bool {
    let mut test = Test {
        order,
        budget: BUDGET,
    };
    let mut blocks = others.into_iter().flat_map(RegionRef::blocks);
    blocks.any(|theirs| {
        visible.blocks().any(|ours| test.blocks(ours, theirs))
            && (!visible.blocks().any(|ours| test.holds_block(ours, theirs))
                || region.blocks().any(|ours| test.blocks(ours, theirs)))
    })
}

struct Test<'o, O> {
    order: &'o O,
    budget: usize,
}

impl<O: Order> Test<'_, O> {
    /// Intervals that meet in pairs share a point, so terms need not be intersected first.
    fn blocks(&mut self, a: Block, b: Block) -> bool {
        a.terms()
            .all(|a| b.terms().all(|b| a.column != b.column || self.terms(a, b)))
    }

    fn terms(&mut self, a: Term, b: Term) -> bool {
        a.pieces()
            .any(|x| b.pieces().any(|y| self.pieces(a.column, x, y)))
    }

    fn pieces(&mut self, column: usize, a: Piece, b: Piece) -> bool {
        if self.budget == 0 {
            return true;
        }
        self.budget -= 1;
        let ends = |piece| match piece {
            Piece::Null => None,
            Piece::Point(value) => Some((Bound::Included(value), Bound::Included(value))),
            Piece::Range(low, high) => Some((low, high)),
        };
        if let (Piece::Point(a), Piece::Point(b)) = (a, b) {
            return a.key() == b.key();
        }
        if let (Some(a), Some(b)) = (a.int_hull(), b.int_hull()) {
            return a.0 <= b.1 && b.0 <= a.1;
        }
        match (ends(a), ends(b)) {
            (Some(a), Some(b)) => !self.below(column, a.1, b.0) && !self.below(column, b.1, a.0),
            (a, b) => a.is_none() && b.is_none(),
        }
    }

    /// True only if every row of `inner` lies in `outer`.
    fn holds_block(&mut self, outer: Block, inner: Block) -> bool {
        outer.terms().all(|a| {
            let mut is_held = |piece| a.pieces().any(|outer| self.holds(a.column, outer, piece));
            inner
                .terms()
                .any(|b| a.column == b.column && b.pieces().all(&mut is_held))
        })
    }

    /// True only if every value of `inner` lies in `outer`. Equal hashes prove nothing.
    fn holds(&mut self, column: usize, outer: Piece, inner: Piece) -> bool {
        if self.budget == 0 {
            return false;
        }
        self.budget -= 1;
        if let (Some(outer), Some(inner)) = (outer.int_hull(), inner.int_hull()) {
            return outer.0 <= inner.0 && inner.1 <= outer.1;
        }
        let (low, high, value) = match (outer, inner) {
            (Piece::Null, _) | (_, Piece::Null) => return outer == inner,
            (Piece::Range(Bound::Unbounded, Bound::Unbounded), _) => return true,
            (Piece::Range(low, high), Piece::Point(value)) => (low, high, value),
            (Piece::Point(own), Piece::Point(value)) if own.key() == value.key() => {
                (Bound::Included(own), Bound::Included(own), value)
            }
            _ => return false,
        };
        // Where the values beyond a bound end, if there are any.
        let beyond = |bound| match bound {
            Bound::Included(end) => Some(Bound::Excluded(end)),
            Bound::Excluded(end) => Some(Bound::Included(end)),
            Bound::Unbounded => None,
        };
        let value = Bound::Included(value);
        beyond(low).is_none_or(|under| self.below(column, under, value))
            && beyond(high).is_none_or(|over| self.below(column, value, over))
    }

    /// Whether a range that ends at `high` is known to lie below one that starts at `low`.
    fn below(&self, column: usize, high: Bound<Value>, low: Bound<Value>) -> bool {
        let image = |bound| match bound {
            Bound::Included(Value::Opaque { image, .. })
            | Bound::Excluded(Value::Opaque { image, .. }) => Some(image).filter(|i| !i.is_empty()),
            _ => None,
        };
        let Some((left, right)) = image(high).zip(image(low)) else {
            return false;
        };
        match self.order.compare(column, left, right) {
            Some(Ordering::Less) => true,
            Some(Ordering::Equal) => {
                !matches!((high, low), (Bound::Included(_), Bound::Included(_)))
            }
            _ => false,
        }
    }
}
