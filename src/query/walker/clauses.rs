//! Every field of a query and of its clauses, in the key or skipped for a reason.
//!
//! `type_` is the tag, which the walk serializes, and a `location` is a place in the text.

use pgrx::pg_sys;

use super::Flow;
use super::fields::*;
use super::walk::Walk;

nodes! {
    fn clause_node else json_node;

    Query [T_Query] by query {
        key {
            rtable, targetList, jointree, setOperations, havingQual, limitOffset, limitCount,
            limitOption, groupClause, groupDistinct, groupingSets, windowClause, sortClause,
            distinctClause, hasDistinctOn, cteList, hasRecursive, hasAggs, hasWindowFuncs,
            hasTargetSRFs, hasSubLinks,
            #[cfg(feature = "pg18")] hasGroupRTE,
        }
        skip {
            type_, stmt_location, stmt_len,
            // The check lets through only a SELECT that neither writes nor locks.
            commandType, hasModifyingCTE, rowMarks, hasForUpdate,
            // Only other commands have them.
            utilityStmt, resultRelation, override_, onConflict, returningList, withCheckOptions,
            mergeActionList,
            #[cfg(any(feature = "pg15", feature = "pg16"))] mergeUseOuterJoin,
            #[cfg(any(feature = "pg17", feature = "pg18"))] mergeTargetRelation,
            #[cfg(any(feature = "pg17", feature = "pg18"))] mergeJoinCondition,
            #[cfg(feature = "pg18")] returningOldAlias,
            #[cfg(feature = "pg18")] returningNewAlias,
            // For statistics, the command tag, printing as SQL and recording dependencies.
            queryId, querySource, canSetTag, isReturn, constraintDeps,
            // For the plan cache. The policies that apply are in the range table.
            hasRowSecurity,
            // Privileges are checked at each hit, from the statement's own tree.
            #[cfg(not(feature = "pg15"))] rteperminfos,
        }
    }
    RangeTblEntry [T_RangeTblEntry] by range_entry {
        key {
            rtekind, relid as Id, relkind, inh, jointype, joinmergedcols, subquery, lateral,
            security_barrier, tablesample, functions, funcordinality, tablefunc, values_lists,
            ctename, ctelevelsup, self_reference, coltypes as Types, coltypmods, colcollations,
            #[cfg(feature = "pg18")] groupexprs,
            securityQuals,
        }
        skip {
            type_,
            // The checks serialize the columns that USING merges, and the names and the other columns of
            // a join if a whole row can show them. Elsewhere a column is known by its number.
            joinaliasvars, eref,
            // For printing as SQL.
            alias, join_using_alias, joinleftcols, joinrightcols, inFromCl,
            // The check refuses a trigger's transition table.
            enrname, enrtuples,
            // Locks are taken and privileges checked at each hit, from the statement's own tree.
            rellockmode,
            #[cfg(not(feature = "pg15"))] perminfoindex,
            #[cfg(feature = "pg15")] requiredPerms,
            #[cfg(feature = "pg15")] checkAsUser,
            #[cfg(feature = "pg15")] selectedCols,
            #[cfg(feature = "pg15")] insertedCols,
            #[cfg(feature = "pg15")] updatedCols,
            #[cfg(feature = "pg15")] extraUpdatedCols,
        }
    }
    RangeTblRef [T_RangeTblRef] {
        key { rtindex }
        skip { type_ }
    }
    FromExpr [T_FromExpr] {
        key { fromlist, quals }
        skip { type_ }
    }
    JoinExpr [T_JoinExpr] {
        key { jointype, larg, rarg, quals, rtindex }
        // They have been resolved into the condition and the join's range table entry.
        skip { type_, isNatural, usingClause, join_using_alias, alias }
    }
    SortGroupClause [T_SortGroupClause] {
        key {
            tleSortGroupRef, eqop as Comparison, sortop as Comparison, nulls_first, hashable,
            #[cfg(feature = "pg18")] reverse_sort,
        }
        skip { type_ }
    }
    GroupingSet [T_GroupingSet] {
        key { kind, content }
        skip { type_, location }
    }
    WindowClause [T_WindowClause] {
        key {
            winref, partitionClause, orderClause, frameOptions, startOffset, endOffset,
            startInRangeFunc as Function, endInRangeFunc as Function, inRangeColl as Id,
            inRangeAsc, inRangeNullsFirst,
        }
        skip {
            type_,
            // For printing as SQL: what a window inherits has been copied into it.
            name, refname, copiedOrder,
            // The planner sets it.
            #[cfg(any(feature = "pg15", feature = "pg16"))] runCondition,
        }
    }
    SetOperationStmt [T_SetOperationStmt] by set_operation {
        key { op, all, larg, rarg, colTypes as Types, colTypmods, colCollations, groupClauses }
        skip { type_ }
    }
    CommonTableExpr [T_CommonTableExpr] {
        key {
            ctename, ctematerialized, ctequery, cterecursive, cterefcount, ctecoltypes as Types,
            ctecoltypmods, ctecolcollations, search_clause, cycle_clause,
        }
        // The names that reach a value are those of the range table entries that refer to it.
        skip { type_, location, aliascolnames, ctecolnames }
    }
    CTESearchClause [T_CTESearchClause] {
        key { search_col_list, search_breadth_first, search_seq_column }
        skip { type_, location }
    }
    CTECycleClause [T_CTECycleClause] {
        key {
            cycle_col_list, cycle_mark_column, cycle_mark_value, cycle_mark_default,
            cycle_path_column, cycle_mark_type as Type, cycle_mark_typmod as Typmod,
            cycle_mark_collation as Id, cycle_mark_neop as Comparison,
        }
        skip { type_, location }
    }
    RangeTblFunction [T_RangeTblFunction] {
        key {
            funccolcount, funccolnames, funccoltypes as Types, funccoltypmods,
            funccolcollations as Collations, funcexpr,
        }
        // The planner sets it.
        skip { type_, funcparams }
    }
    TableFunc [T_TableFunc] by table_function {
        key {
            ns_uris, ns_names, docexpr, rowexpr, colnames, coltypes as Types, coltypmods,
            colcollations as Collations, colexprs, coldefexprs, notnulls, ordinalitycol,
            #[cfg(any(feature = "pg17", feature = "pg18"))] functype,
            #[cfg(any(feature = "pg17", feature = "pg18"))] colvalexprs,
            #[cfg(any(feature = "pg17", feature = "pg18"))] passingvalexprs,
            #[cfg(any(feature = "pg17", feature = "pg18"))] plan,
        }
        skip { type_, location }
    }
    TableSampleClause [T_TableSampleClause] by sample {
        key { tsmhandler as Id, args, repeatable }
        skip { type_ }
    }
}
