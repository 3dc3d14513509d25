//! Which relations a cached result may come from.

use super::policy::{self, Policy};
use crate::pg::catalog::{self, Kind};
use crate::pg::{Oid, is_builtin, relation, session};
use crate::reason::{Cause, Reason};

/// The relation's kind, if every write to it is one that commits report.
pub fn check(oid: Oid) -> Result<catalog::Relation, Reason> {
    let relation = catalog::relation(oid).ok_or(Cause::Unreviewed)?;
    let cause = match relation.kind {
        _ if is_builtin(oid) => Cause::System,
        Kind::Sequence => Cause::Sequence,
        Kind::Foreign => Cause::Foreign,
        Kind::Other => Cause::System,
        _ if relation.is_temporary => Cause::Temporary,
        Kind::Stored if !relation.is_heap => Cause::AccessMethod,
        // Reading it fails, but only under a plan that does not fold the scan away.
        _ if !relation.is_populated => Cause::Unpopulated,
        _ if policy::of(oid) == Policy::Never => Cause::Never,
        _ => return Ok(relation),
    };
    Err(cause.of_relation(oid))
}

/// A permanent table may have a temporary child, whose rows only its own session sees. No other
/// session's entry says so, and a hit does not plan.
pub fn check_temporary_children(parent: Oid) -> Result<(), Reason> {
    if session::temporary_schema().is_none() {
        return Ok(());
    }
    let is_temporary =
        |&child: &Oid| catalog::relation(child).is_some_and(|child| child.is_temporary);
    catalog::with_descendants(parent)
        .into_iter()
        .find(is_temporary)
        .map_or(Ok(()), |child| Err(Cause::Temporary.of_relation(child)))
}

/// The tables above a partition whose bounds the planner has read. PostgreSQL does not always tell
/// a session when those change at or under a default partition, or under one that is being detached.
pub fn sources_of_bounds(partition: Oid) -> Result<Vec<Oid>, Reason> {
    let above = relation::partitioned_above(partition);
    let top = *above.last().unwrap_or(&partition);
    if catalog::relation(top).is_none_or(|it| it.is_partition) {
        return Err(Cause::Detaching.of("a table above it"));
    }
    let mut links = [partition].into_iter().chain(above.clone()).zip(&above);
    match links.any(|(child, &parent)| catalog::default_partition(parent) == child) {
        true => Err(Cause::DefaultBounds.of_relation(partition)),
        false => Ok(above),
    }
}
