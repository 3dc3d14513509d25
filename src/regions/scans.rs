//! From a plan to the region of each tracked table that can affect its result.
//!
//! The planner has already moved the conditions of views and policies into the scans, and carried
//! equality with a constant across joins. It does not carry lists and ranges, so that is done here.
//!
//! A row is outside a region only if the plan discards it before anything can raise an error on it.

use super::conditions::{Binding, Conditions, Lists};
use super::reach::Reach;
use crate::pg::Oid;
use crate::pg::regions::{
    Encoding, Expr, ExprKind, Join, Layout, Node, NodeKind, Operator, Plan, Scan, Security, Source,
};
use pgrx::check_for_interrupts;
use query_cache_core::region::Region;
use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

/// Deeper plans depend on whole tables.
const MAX_DEPTH: usize = 200;
/// How many of the equalities of the joins above a node are passed down to it, nearest first.
const MAX_MATCHES: usize = 32;

/// A row has no effect on the result unless its `column` equals the `other_column` of some row of `other`.
#[derive(Clone, Copy)]
struct Match<'plan> {
    column: i16,
    equality: Equality,
    other: Node<'plan>,
    other_column: i16,
}

#[derive(Clone, Copy)]
struct Equality {
    operator: Operator,
    column_is_left: bool,
}

/// For each of `layouts`' tables that the plan scans, the union of what its scans can return.
pub fn regions_read(plan: &Plan, layouts: &HashMap<Oid, Rc<Layout>>) -> HashMap<Oid, Reach> {
    let Some(security) = Security::of(plan) else {
        return HashMap::new();
    };
    let mut walk = Walk {
        plan,
        layouts,
        security,
        lists: Lists::default(),
        values: RefCell::default(),
        named: HashMap::new(),
        supplied: Vec::new(),
        regions: HashMap::new(),
    };
    let understood = plan
        .roots()
        .into_iter()
        .all(|root| walk.visit(root, &[], MAX_DEPTH));
    if understood {
        walk.regions
    } else {
        HashMap::new()
    }
}

struct Walk<'a, 'plan> {
    plan: &'a Plan<'plan>,
    layouts: &'a HashMap<Oid, Rc<Layout>>,
    security: Security<'a, 'plan>,
    lists: Lists<'plan>,
    /// What [`Walk::values`] found, since every partition on one side of a join asks about the other side.
    values: RefCell<HashMap<Output<'plan>, Option<Region>>>,
    named: HashMap<i32, Expr<'plan>>,
    /// The parameters that enclosing nested loops take from a column of their outer side.
    supplied: Vec<(i32, Node<'plan>, i16)>,
    regions: HashMap<Oid, Reach>,
}

/// An output column of a node, as the values of a tracked column.
type Output<'plan> = (Node<'plan>, i16, (usize, Encoding));

impl<'plan> Walk<'_, 'plan> {
    /// Returns false if some node is not understood. `matches` are about the node's output.
    fn visit(&mut self, node: Node<'plan>, matches: &[Match<'plan>], depth: usize) -> bool {
        let Some(depth) = depth.checked_sub(1) else {
            return false;
        };
        check_for_interrupts!();
        self.named.extend(self.plan.named_expressions(node));
        let matches = match !matches.is_empty()
            && (self.can_fail(node.expressions()) || self.plan.can_ordering_fail(node))
        {
            true => &[],
            false => &matches[matches.len().saturating_sub(MAX_MATCHES)..],
        };
        match self.plan.kind(node) {
            NodeKind::Scan(scan) => {
                self.visit_scan(&scan, &lowered(node, matches, |expr| scan.column(expr)));
                true
            }
            NodeKind::Join(join) => self.visit_join(node, &join, matches, depth),
            NodeKind::RowByRow(inputs) => {
                let matches = lowered(node, matches, input_column);
                inputs
                    .into_iter()
                    .all(|input| self.visit(input, &matches, depth))
            }
            NodeKind::Other(inputs) => inputs
                .into_iter()
                .all(|input| self.visit(input, &[], depth)),
            NodeKind::Unknown => false,
        }
    }

    fn visit_join(
        &mut self,
        node: Node<'plan>,
        join: &Join<'plan>,
        matches: &[Match<'plan>],
        depth: usize,
    ) -> bool {
        let (mut outer, mut inner) = (Vec::new(), Vec::new());
        let safe = match self.can_fail(join.conditions[..join.keys].iter().copied()) {
            true => &[],
            false => self.safe_prefix(&join.conditions, join.keys),
        };
        let matches = if safe.len() == join.conditions.len() {
            matches
        } else {
            &[]
        };
        // Without a row of one side, the other side's rows could come out unmatched instead.
        if join.drops_unmatched_inner {
            outer = lowered(node, matches, |expr| column_of(Source::Outer, expr));
        }
        if join.drops_unmatched_outer && !join.is_semi {
            inner = lowered(node, matches, |expr| column_of(Source::Inner, expr));
        }
        for (of_outer, of_inner) in equalities(join, safe) {
            outer.extend(join.drops_unmatched_outer.then_some(of_outer));
            inner.extend(join.drops_unmatched_inner.then_some(of_inner));
        }
        // Even a row with no match decides whether the other side runs, and how far either does.
        // Only the outer side of a nested loop, which has no keys, runs the same whatever the inner
        // side holds.
        let can_fail = |side| self.plan.can_run_fail(side);
        if join.keys == 0 {
            if !outer.is_empty() && can_fail(join.inner) {
                outer.clear();
            }
        } else if outer.len() + inner.len() > 0 && (can_fail(join.outer) || can_fail(join.inner)) {
            (outer, inner) = Default::default();
        }
        if !self.visit(join.outer, &outer, depth) {
            return false;
        }
        let enclosing = self.supplied.len();
        let supplied =
            |(id, expr): &(i32, Expr)| Some((*id, join.outer, column_of(Source::Outer, *expr)?));
        self.supplied
            .extend(join.params.iter().filter_map(supplied));
        let understood = self.visit(join.inner, &inner, depth);
        self.supplied.truncate(enclosing);
        understood
    }

    fn visit_scan(&mut self, scan: &Scan<'plan>, matches: &[Match<'plan>]) {
        let Some(layout) = self.layouts.get(&scan.table) else {
            return;
        };
        let columns = layout.columns.iter().enumerate();
        let bindings: Vec<_> = columns
            .map(|(index, column)| Binding {
                index,
                column,
                scanned: column.number,
            })
            .collect();
        let is_whole = scan.is_positional || self.can_fail(scan.on_any_row.iter().copied());
        let safe = match is_whole {
            true => &[],
            false => self.safe_prefix(&scan.conditions, scan.indexed),
        };
        let required = self.required(scan, &bindings);
        let conditions = self.conditions(scan, &bindings);
        let (mut region, mut unmet) = (Region::everything(), required.clone().unwrap_or_default());
        for &condition in safe {
            let one = conditions.region_of(condition);
            unmet.retain(|required| *required != one);
            region = region.and(one);
        }
        let matches = if is_whole { &[] } else { matches };
        for matched in matches
            .iter()
            .copied()
            .chain(self.supplied_matches(scan, safe))
        {
            if let Some(binding) = bindings
                .iter()
                .find(|binding| binding.scanned == matched.column)
            {
                region = region.and(self.matched(*binding, matched, MAX_DEPTH));
            }
        }
        // The plan has to show each required condition too, so a hit relies on the plan alone.
        let reach = match required {
            Some(required) if unmet.is_empty() => Reach::new(region, required),
            _ => Reach::whole_table(),
        };
        let reach = match self.regions.remove(&scan.table) {
            Some(earlier) => earlier.or(reach),
            None => reach,
        };
        self.regions.insert(scan.table, reach);
    }

    /// The region of each condition that a policy or a security-barrier view puts on the scan.
    fn required(&mut self, scan: &Scan<'plan>, bindings: &[Binding]) -> Option<Vec<Region>> {
        let visible = self.security.visible_to(scan)?;
        if visible.conditions.is_empty() {
            return Some(Vec::new());
        }
        let in_parent = |binding: &Binding<'_>| binding.column.number_in(visible.table);
        let bindings: Vec<_> = bindings
            .iter()
            .filter_map(|binding| {
                Some(Binding {
                    scanned: in_parent(binding)?,
                    ..*binding
                })
            })
            .collect();
        let conditions = self.conditions(&visible, &bindings);
        Some(
            visible
                .conditions
                .iter()
                .map(|&one| conditions.region_of(one))
                .collect(),
        )
    }

    fn can_fail(&self, mut expressions: impl Iterator<Item = Expr<'plan>>) -> bool {
        expressions.any(|expr| self.plan.can_fail(expr))
    }

    /// The conditions before the first that can fail, not counting the `first` few.
    fn safe_prefix<'c>(&self, conditions: &'c [Expr<'plan>], first: usize) -> &'c [Expr<'plan>] {
        let safe = conditions[first..]
            .iter()
            .take_while(|&&one| !self.plan.can_fail(one));
        &conditions[..first + safe.count()]
    }

    /// The scan's comparisons with a value from the outer side of a nested loop.
    fn supplied_matches(
        &self,
        scan: &Scan<'plan>,
        conditions: &[Expr<'plan>],
    ) -> Vec<Match<'plan>> {
        let supplied = |(own, other, equality): (Expr, Expr, Equality)| {
            let ExprKind::Param(id) = other.kind() else {
                return None;
            };
            let &(_, other, other_column) = self.supplied.iter().rfind(|param| param.0 == id)?;
            Some(Match {
                column: scan.column(own)?,
                equality,
                other,
                other_column,
            })
        };
        conditions
            .iter()
            .flat_map(|condition| both_ways(*condition))
            .filter_map(supplied)
            .collect()
    }

    fn conditions<'c>(
        &'c self,
        scan: &'c Scan<'plan>,
        bindings: &'c [Binding],
    ) -> Conditions<'c, 'plan> {
        Conditions {
            plan: self.plan,
            named: &self.named,
            lists: &self.lists,
            scan,
            bindings,
        }
    }

    /// The values of a tracked column that can find a match.
    fn matched(&self, binding: Binding, matched: Match<'plan>, depth: usize) -> Region {
        let Equality {
            operator,
            column_is_left,
        } = matched.equality;
        let comparison = binding.column.comparison(operator, column_is_left);
        if !comparison.is_some_and(|comparison| comparison.transfers()) {
            return Region::everything();
        }
        self.values(binding, matched.other, matched.other_column, depth)
            .unwrap_or_else(Region::everything)
    }

    /// The values other than NULL that an output column of `node` can have, whatever the tables hold.
    fn values(
        &self,
        binding: Binding,
        node: Node<'plan>,
        column: i16,
        depth: usize,
    ) -> Option<Region> {
        let output = (node, column, binding.key());
        if let Some(known) = self.values.borrow().get(&output) {
            return known.clone();
        }
        check_for_interrupts!();
        let region = self.find_values(binding, node, column, depth.checked_sub(1)?);
        self.values.borrow_mut().insert(output, region.clone());
        region
    }

    fn find_values(
        &self,
        binding: Binding,
        node: Node<'plan>,
        column: i16,
        depth: usize,
    ) -> Option<Region> {
        let output = node.output(column)?;
        match self.plan.kind(node) {
            NodeKind::Scan(scan) => {
                let scanned = scan.column(output)?;
                Some(
                    self.conditions(&scan, &[Binding { scanned, ..binding }])
                        .region(),
                )
            }
            NodeKind::RowByRow(inputs) => {
                let column = input_column(output)?;
                let mut each = inputs
                    .into_iter()
                    .map(|input| self.values(binding, input, column, depth));
                each.try_fold(Region::nothing(), |any, one| Some(any.or(one?)))
            }
            NodeKind::Join(join) => {
                let (is_outer, input, column, is_matched) = match output.kind() {
                    ExprKind::Column(Source::Outer, column) => {
                        (true, join.outer, column, join.drops_unmatched_outer)
                    }
                    ExprKind::Column(Source::Inner, column) => {
                        (false, join.inner, column, join.drops_unmatched_inner)
                    }
                    _ => return None,
                };
                let mut region = self
                    .values(binding, input, column, depth)
                    .unwrap_or_else(Region::everything);
                for (of_outer, of_inner) in equalities(&join, &join.conditions) {
                    let matched = if is_outer { of_outer } else { of_inner };
                    if is_matched && matched.column == column {
                        region = region.and(self.matched(binding, matched, depth));
                    }
                }
                Some(region)
            }
            NodeKind::Other(_) | NodeKind::Unknown => None,
        }
    }
}

/// Restates matches on the output of `node` as matches on the columns that it copies.
fn lowered<'plan>(
    node: Node<'plan>,
    matches: &[Match<'plan>],
    copied: impl Fn(Expr<'plan>) -> Option<i16>,
) -> Vec<Match<'plan>> {
    let lower = |matched: &Match<'plan>| {
        Some(Match {
            column: copied(node.output(matched.column)?)?,
            ..*matched
        })
    };
    matches.iter().filter_map(lower).collect()
}

fn column_of(source: Source, expr: Expr) -> Option<i16> {
    match expr.kind() {
        ExprKind::Column(found, number) if found == source => Some(number),
        _ => None,
    }
}

/// A subquery scan calls its input the scanned relation. The other nodes call it the outer side.
fn input_column(expr: Expr) -> Option<i16> {
    column_of(Source::Outer, expr).or_else(|| column_of(Source::Scanned, expr))
}

/// A comparison as seen from each of its operands. Whether it is an equality is asked later.
fn both_ways(condition: Expr) -> Vec<(Expr, Expr, Equality)> {
    let ExprKind::Compare {
        operator,
        left,
        right,
        any: false,
    } = condition.kind()
    else {
        return Vec::new();
    };
    let equality = |column_is_left| Equality {
        operator,
        column_is_left,
    };
    vec![
        (left, right, equality(true)),
        (right, left, equality(false)),
    ]
}

/// Each comparison of an outer column with an inner one, as a match for each side.
fn equalities<'plan>(
    join: &Join<'plan>,
    conditions: &[Expr<'plan>],
) -> Vec<(Match<'plan>, Match<'plan>)> {
    let pair = |(outer, inner, equality): (Expr, Expr, Equality)| {
        let (outer, inner) = (
            column_of(Source::Outer, outer)?,
            column_of(Source::Inner, inner)?,
        );
        let reversed = Equality {
            column_is_left: !equality.column_is_left,
            ..equality
        };
        Some((
            Match {
                column: outer,
                equality,
                other: join.inner,
                other_column: inner,
            },
            Match {
                column: inner,
                equality: reversed,
                other: join.outer,
                other_column: outer,
            },
        ))
    };
    conditions
        .iter()
        .flat_map(|condition| both_ways(*condition))
        .filter_map(pair)
        .collect()
}
