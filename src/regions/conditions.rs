//! From the conditions of one scan to a region.

use crate::pg::regions::{
    Column, Comparison, Constant, Encoding, Expr, ExprKind, Operator, Place, Plan, Scalar, Scan,
    Strategy,
};
use pgrx::check_for_interrupts;
use query_cache_core::region::{Piece, Region, Union, Value};
use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

/// Deeper nests of AND and OR are taken to restrict nothing.
const MAX_DEPTH: usize = 16;
/// How many comparisons with a list are remembered.
const REMEMBERED: usize = 64;

/// A tracked column, and the column of a scan whose values it has.
#[derive(Clone, Copy)]
pub struct Binding<'a> {
    /// Its place in the layout.
    pub index: usize,
    pub column: &'a Column,
    pub scanned: i16,
}

impl Binding<'_> {
    /// Equal for bindings that turn the same conditions into the same region.
    pub fn key(&self) -> (usize, Encoding) {
        (self.index, self.column.encoding())
    }
}

/// The regions of comparisons with a list, which every partition's scan repeats.
#[derive(Default)]
pub struct Lists<'plan>(RefCell<Vec<List<'plan>>>);

struct List<'plan> {
    key: ((usize, Encoding), Operator),
    array: Expr<'plan>,
    region: Option<Region>,
}

pub struct Conditions<'a, 'plan> {
    pub plan: &'a Plan<'plan>,
    /// The plan's parameters that stand for a fixed expression.
    pub named: &'a HashMap<i32, Expr<'plan>>,
    pub lists: &'a Lists<'plan>,
    pub scan: &'a Scan<'plan>,
    pub bindings: &'a [Binding<'a>],
}

impl<'plan> Conditions<'_, 'plan> {
    /// A region that holds every row that the scan can return.
    pub fn region(&self) -> Region {
        self.all(&self.scan.conditions, MAX_DEPTH)
    }

    /// A region that holds every row that meets one of the scan's conditions.
    pub fn region_of(&self, condition: Expr<'plan>) -> Region {
        self.one(condition, MAX_DEPTH)
    }

    fn all(&self, conditions: &[Expr<'plan>], depth: usize) -> Region {
        conditions.iter().fold(Region::everything(), |all, one| {
            all.and(self.one(*one, depth))
        })
    }

    fn one(&self, condition: Expr<'plan>, depth: usize) -> Region {
        check_for_interrupts!();
        let truth = |expr, truth: bool| {
            let binding = self
                .binding(expr)
                .filter(|binding| binding.column.is_boolean())?;
            Some(Region::of(
                binding.index,
                [Piece::Point(Value::Int(truth.into()))],
            ))
        };
        let region = match condition.kind() {
            ExprKind::And(parts) if depth > 0 => Some(self.all(&parts, depth - 1)),
            ExprKind::Or(parts) if depth > 0 => {
                Some(parts.iter().fold(Region::nothing(), |any, one| {
                    any.or(self.one(*one, depth - 1))
                }))
            }
            ExprKind::IsNull(expr, is_null) => self.binding(expr).map(|binding| {
                let piece = if is_null {
                    Piece::Null
                } else {
                    Piece::Range(Unbounded, Unbounded)
                };
                Region::of(binding.index, [piece])
            }),
            ExprKind::Is(expr, value) => truth(expr, value),
            ExprKind::Column(..) => truth(condition, true),
            ExprKind::Compare {
                operator,
                left,
                right,
                any,
            } => {
                let on_left = self.binding(left).map(|binding| (binding, true, right));
                let on_right = || {
                    self.binding(right)
                        .filter(|_| !any)
                        .map(|binding| (binding, false, left))
                };
                on_left
                    .or_else(on_right)
                    .and_then(|(binding, is_left, other)| {
                        let comparison = binding.column.comparison(operator, is_left)?;
                        let other = self.resolved(other)?;
                        if any {
                            return self.listed(binding, operator, &comparison, other);
                        }
                        compared(binding.index, &comparison, &[self.plan.constant(other)?])
                    })
            }
            _ => None,
        };
        region.unwrap_or_else(Region::unknown)
    }

    fn binding(&self, expr: Expr) -> Option<&Binding<'_>> {
        let scanned = self.scan.column(expr)?;
        self.bindings
            .iter()
            .find(|binding| binding.scanned == scanned)
    }

    /// The expression that a subquery stands for.
    fn resolved(&self, expr: Expr<'plan>) -> Option<Expr<'plan>> {
        match expr.kind() {
            ExprKind::Param(id) => self.named.get(&id).copied(),
            ExprKind::Subquery(expr) => Some(expr),
            _ => Some(expr),
        }
    }

    fn listed(
        &self,
        binding: &Binding,
        operator: Operator,
        comparison: &Comparison,
        array: Expr<'plan>,
    ) -> Option<Region> {
        let (key, mut lists) = ((binding.key(), operator), self.lists.0.borrow_mut());
        if let Some(list) = lists
            .iter()
            .find(|list| list.key == key && list.array.is_same(array))
        {
            return list.region.clone();
        }
        let region = compared(binding.index, comparison, &self.plan.elements(array)?);
        if lists.len() < REMEMBERED {
            lists.push(List {
                key,
                array,
                region: region.clone(),
            });
        }
        region
    }
}

/// The rows whose column passes `comparison` with one of `constants`. Nothing passes with NULL.
fn compared(index: usize, comparison: &Comparison, constants: &[Constant]) -> Option<Region> {
    let mut union = Union::of(index);
    for constant in constants.iter().filter(|constant| !constant.is_null()) {
        check_for_interrupts!();
        match comparison.place(constant)? {
            Place::At(scalar) => union.add(around(comparison.strategy, &scalar)),
            Place::Among(equal) => around_integers(comparison.strategy, &equal)
                .into_iter()
                .for_each(|piece| union.add(piece)),
        }
    }
    Some(union.region())
}

fn around(strategy: Strategy, scalar: &Scalar) -> Piece<'_> {
    let value = scalar.value();
    match strategy {
        Strategy::Less => Piece::Range(Unbounded, Excluded(value)),
        Strategy::AtMost => Piece::Range(Unbounded, Included(value)),
        Strategy::Equal => Piece::Point(value),
        Strategy::AtLeast => Piece::Range(Included(value), Unbounded),
        Strategy::Greater => Piece::Range(Excluded(value), Unbounded),
    }
}

fn around_integers(strategy: Strategy, equal: &std::ops::Range<i128>) -> Option<Piece<'static>> {
    let (least, greatest) = (i128::from(i64::MIN), i128::from(i64::MAX));
    let (low, high) = match strategy {
        Strategy::Less => (least, equal.start - 1),
        Strategy::AtMost => (least, equal.end - 1),
        Strategy::Equal => (equal.start, equal.end - 1),
        Strategy::AtLeast => (equal.start, greatest),
        Strategy::Greater => (equal.end, greatest),
    };
    (low <= high).then(|| Piece::between(low as i64, high as i64))
}
