//! The parts of a table's definition that the planner or a scan uses whatever the query.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, SysCacheIdentifier as Cache};

use super::relations::with_open;
use super::routines::is_pseudo_type;
use super::syscache::{Row, stored_tree};
use crate::pg::snapshot::Snapshot;
use crate::pg::{Expression, Oid, compat, is_builtin, list};

/// Those of its indexes, its statistics objects and its partition key. The caller has locked it.
pub fn derived_expressions<'a>(table: Oid) -> Vec<Expression<'a>> {
    // pg_partitioned_table.partexprs and pg_statistic_ext.stxexprs, which pgrx has no numbers for.
    const PARTITION_KEY: u32 = 8;
    const STATISTICS: u32 = 9;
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
        let objects = list::oids(pg_sys::RelationGetStatExtList(relation));
        places.extend(objects.map(|object| (Cache::STATEXTOID, object, STATISTICS)));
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

/// The support functions of the operator families, other than PostgreSQL's own, that its indexes and
/// its partition key use. The caller has locked it.
pub fn support_functions_of_table(table: Oid) -> Vec<Oid> {
    // pg_partitioned_table.partclass.
    const PARTITION_CLASSES: u32 = 6;
    let mut places = vec![(Cache::PARTRELID, table, PARTITION_CLASSES)];
    // SAFETY: the relation is open, and the routine returns a list of OIDs.
    with_open(table, |relation| unsafe {
        let indexes = list::oids(pg_sys::RelationGetIndexList(relation));
        places.extend(
            indexes.map(|index| (Cache::INDEXRELID, index, pg_sys::Anum_pg_index_indclass)),
        );
    });
    let mut functions = Vec::new();
    for (cache, oid, column) in places {
        let Some(row) = Row::find(cache, oid) else {
            continue;
        };
        // SAFETY: the classes exist, and a family's members are rows of pg_amproc.
        unsafe {
            let classes = classes_in(&row, column);
            for &class in classes.iter().filter(|class| !is_builtin(class.to_u32())) {
                let (family, none) = (pg_sys::get_opclass_family(class).into(), 0.into());
                let found =
                    pg_sys::SearchSysCacheList(Cache::AMPROCNUM as i32, 1, family, none, none);
                for &member in (*found).members.as_slice((*found).n_members as usize) {
                    let member = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_amproc>(
                        &raw mut (*member).tuple,
                    );
                    functions.push((*member).amproc.to_u32());
                }
                pg_sys::ReleaseCatCacheList(found);
            }
        }
    }
    functions
}

/// Whether the table has an index, a constraint or a statistics object that was made or changed by a
/// transaction that `snapshot` does not see.
pub fn has_newer_planner_facts(table: Oid, snapshot: &Snapshot) -> bool {
    // pg_index, pg_constraint and pg_statistic_ext, each with its index by table and that column.
    const CATALOGS: [(Oid, Oid, u32); 3] = [
        (2610, 2678, pg_sys::Anum_pg_index_indrelid),
        (2606, 2665, compat::CONSTRAINT_TABLE_COLUMN),
        (3381, 3379, 2),
    ];
    CATALOGS.into_iter().any(|(catalog, index, column)| {
        // SAFETY: a scan of an open catalog by the first column of one of its indexes.
        with_open(catalog, |catalog| unsafe {
            let (mut key, mut is_found) = (pg_sys::ScanKeyData::default(), false);
            let equals = pg_sys::BTEqualStrategyNumber as u16;
            pg_sys::ScanKeyInit(
                &mut key,
                column as i16,
                equals,
                pg_sys::F_OIDEQ.into(),
                table.into(),
            );
            let scan =
                pg_sys::systable_beginscan(catalog, index.into(), true, null_mut(), 1, &mut key);
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_ref() {
                is_found |= snapshot.misses(pg_sys::HeapTupleHeaderGetXmin(tuple.t_data));
            }
            pg_sys::systable_endscan(scan);
            is_found
        })
    })
}

/// Whether it is a B-tree whose comparisons cannot fail, as those of rows and arrays can.
pub fn is_plain_btree(index: Oid) -> bool {
    let Some(row) = Row::find(Cache::INDEXRELID, index) else {
        return false;
    };
    // SAFETY: the column is an oidvector of operator classes, which exist.
    let is_plain = |&class: &pg_sys::Oid| unsafe {
        let input = pg_sys::get_opclass_input_type(class);
        let row = Row::find(Cache::CLAOID, class.to_u32());
        row.is_some_and(|it| {
            it.form::<pg_sys::FormData_pg_opclass>().opcmethod == pg_sys::BTREE_AM_OID
        }) && (input == pg_sys::ANYENUMOID || !is_pseudo_type(input.to_u32()))
    };
    classes_in(&row, pg_sys::Anum_pg_index_indclass)
        .iter()
        .all(is_plain)
}

/// The operator classes in a column that lists them.
fn classes_in(row: &Row, column: u32) -> &[pg_sys::Oid] {
    // SAFETY: callers name an oidvector, which lives as long as the row is pinned.
    row.column(column).map_or(&[], |it| unsafe {
        let vector = &*it.cast_mut_ptr::<pg_sys::oidvector>();
        vector.values.as_slice(vector.dim1 as usize)
    })
}
