//! The expressions in a table's definition, which the planner simplifies whatever the query.

use pgrx::pg_sys::{self, SysCacheIdentifier as Cache};

use super::relations::with_open;
use super::syscache::{Row, stored_tree};
use crate::pg::{Expression, Oid, list};

/// Those of its indexes, its statistics objects and its partition key. The caller has locked it.
pub fn derived_expressions<'a>(table: Oid) -> Vec<Expression<'a>> {
    // pg_partitioned_table.partexprs, which pgrx has no number for.
    const PARTITION_KEY: u32 = 8;
    let mut places = vec![(Cache::PARTRELID, table, PARTITION_KEY)];
    // SAFETY: the relation is open, and both routines return lists of OIDs.
    with_open(table, |relation| unsafe {
        for index in list::oids(pg_sys::RelationGetIndexList(relation)) {
            let columns = [
                pg_sys::Anum_pg_index_indexprs,
                pg_sys::Anum_pg_index_indpred,
            ];
            places.extend(columns.map(|column| (Cache::INDEXRELID, index, column)));
        }
        let column = pg_sys::Anum_pg_statistic_ext_stxexprs;
        let objects = list::oids(pg_sys::RelationGetStatExtList(relation));
        places.extend(objects.map(|object| (Cache::STATEXTOID, object, column)));
    });
    // SAFETY: each of those columns holds a node tree.
    let read =
        |(cache, oid, column)| Some(unsafe { stored_tree(Row::find(cache, oid)?.column(column)?) });
    places.into_iter().filter_map(read).collect()
}

/// Its `CHECK` constraints. The caller has locked it.
pub fn check_constraints<'a>(table: Oid) -> Vec<Expression<'a>> {
    // SAFETY: the relation is open, and has that many constraints, each a node tree as text.
    with_open(table, |relation| unsafe {
        let Some(all) = (*(*relation).rd_att).constr.as_ref() else {
            return Vec::new();
        };
        (0..usize::from(all.num_check))
            .map(|place| {
                Expression::new(pg_sys::stringToNode((*all.check.add(place)).ccbin).cast())
            })
            .collect()
    })
}
