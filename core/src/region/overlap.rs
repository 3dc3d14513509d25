//! Whether two regions may share a row.

use super::shape::{Block, Term};
use super::{MAX_COLUMNS, Piece, RegionRef, Value};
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
/// all visible. A block that lists several values of a column may pair a visible row's with a hidden one's.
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
    let mut decides = [false; MAX_COLUMNS];
    for term in visible.blocks().flat_map(Block::terms) {
        decides[term.column] = true;
    }
    let is_uniform = |block: Block| {
        let has_one_value = |column| {
            block
                .terms()
                .any(|term| term.column == column && is_one_value(term))
        };
        (0..MAX_COLUMNS).all(|column| !decides[column] || has_one_value(column))
    };
    others
        .into_iter()
        .flat_map(RegionRef::blocks)
        .any(|theirs| {
            let mut meets = |ours: RegionRef| ours.blocks().any(|ours| test.blocks(ours, theirs));
            meets(visible) && (!is_uniform(theirs) || meets(region))
        })
}

fn is_one_value(term: Term) -> bool {
    let mut pieces = term.pieces();
    let is_known = match pieces.next() {
        Some(Piece::Point(Value::Opaque { image, .. })) => !image.is_empty(),
        first => matches!(first, Some(Piece::Null | Piece::Point(_))),
    };
    is_known && pieces.next().is_none()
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
