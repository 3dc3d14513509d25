//! Every field of the expression nodes, in the key or skipped for a reason.
//!
//! `xpr` and `type_` hold the tag, which the walk serializes. A `location` is a place in the text, for
//! error messages; a leading comment moves it. A `CoercionForm` says how to print a cast as SQL.
//! The fields that are usually set come first, so that their bits fit in one byte.

use pgrx::pg_sys;

use super::Flow;
use super::fields::*;
use super::walk::Walk;

nodes! {
    fn expression_node else clause_node;

    Var [T_Var] by variable {
        key {
            varno, varattno, vartype as Type, vartypmod as Typmod, varcollid as Id, varlevelsup,
            #[cfg(not(feature = "pg15"))] varnullingrels,
            #[cfg(feature = "pg18")] varreturningtype,
        }
        // How the text spelled the reference.
        skip { xpr, location, varnosyn, varattnosyn }
    }
    Const [T_Const] by constant {
        key { consttype as Type, consttypmod as Typmod, constcollid as Id, constisnull }
        // The check serializes the value's bytes. The type decides how they are passed.
        skip { xpr, location, constvalue, constlen, constbyval }
    }
    Param [T_Param] {
        key { paramkind, paramid, paramtype as Type, paramtypmod as Typmod, paramcollid as Id }
        skip { xpr, location }
    }
    TargetEntry [T_TargetEntry] {
        key { expr, ressortgroupref, resjunk }
        skip {
            xpr,
            // In a SELECT, its place in the list.
            resno,
            // An entry holds no column descriptions: a hit makes them from its own statement. The
            // names that reach a value are those of the range table entry above a subquery.
            resname, resorigtbl, resorigcol,
        }
    }
    OpExpr [T_OpExpr | T_DistinctExpr | T_NullIfExpr] by operation {
        key { opno as Id, opresulttype as Type, opretset, opcollid as Id, inputcollid as Id, args }
        // An operator's function never changes, and may not have been looked up yet.
        skip { xpr, location, opfuncid }
    }
    ScalarArrayOpExpr [T_ScalarArrayOpExpr] by array_operation {
        key { opno as Id, useOr, inputcollid as Id, args }
        // As above, and the planner sets the other two.
        skip { xpr, location, opfuncid, hashfuncid, negfuncid }
    }
    RowCompareExpr [T_RowCompareExpr] by row_comparison {
        key {
            #[cfg(not(feature = "pg18"))] rctype,
            #[cfg(feature = "pg18")] cmptype,
            opnos, opfamilies, inputcollids, largs, rargs,
        }
        skip { xpr }
    }
    BoolExpr [T_BoolExpr] {
        key { boolop, args }
        skip { xpr, location }
    }
    FuncExpr [T_FuncExpr] by function {
        key {
            funcid as Id, funcresulttype as Type, funcretset, funcvariadic, funccollid as Id,
            inputcollid as Id, args,
        }
        skip { xpr, location, funcformat }
    }
    NamedArgExpr [T_NamedArgExpr] {
        key { arg, argnumber }
        // It has been resolved to the number.
        skip { xpr, location, name }
    }
    Aggref [T_Aggref] {
        key {
            aggfnoid as Aggregate, aggtype as Type, aggkind, aggargtypes as Types, args, aggstar,
            inputcollid as Id, aggcollid as Id, aggdirectargs, aggorder, aggdistinct, aggfilter,
            aggvariadic, agglevelsup,
        }
        skip {
            xpr, location,
            // The planner sets them.
            aggtranstype, aggsplit, aggno, aggtransno,
            #[cfg(not(feature = "pg15"))] aggpresorted,
        }
    }
    GroupingFunc [T_GroupingFunc] {
        key { args, refs, agglevelsup }
        // The planner sets it.
        skip { xpr, location, cols }
    }
    WindowFunc [T_WindowFunc] {
        key {
            winfnoid as Aggregate, wintype as Type, winref, args, winstar, winagg, aggfilter,
            wincollid as Id, inputcollid as Id,
        }
        skip {
            xpr, location,
            // The planner sets it.
            #[cfg(any(feature = "pg17", feature = "pg18"))] runCondition,
        }
    }
    SubscriptingRef [T_SubscriptingRef] {
        key {
            refcontainertype as Type, refelemtype as Type, refrestype as Type, reftypmod as Typmod,
            refcollid as Id, refupperindexpr, refexpr, reflowerindexpr, refassgnexpr,
        }
        skip { xpr }
    }
    SubLink [T_SubLink] by sublink {
        key { subLinkType, subLinkId, testexpr, subselect }
        // It has been resolved into the test.
        skip { xpr, location, operName }
    }
    FieldSelect [T_FieldSelect] {
        key { fieldnum, resulttype as Type, resulttypmod as Typmod, resultcollid as Id, arg }
        skip { xpr }
    }
    RelabelType [T_RelabelType] {
        key { resulttype as Type, resulttypmod as Typmod, resultcollid as Id, arg }
        skip { xpr, location, relabelformat }
    }
    CoerceViaIO [T_CoerceViaIO] by cast_through_text {
        key { resulttype as Type, resultcollid as Id, arg }
        skip { xpr, location, coerceformat }
    }
    ArrayCoerceExpr [T_ArrayCoerceExpr] {
        key { resulttype as Type, resulttypmod as Typmod, resultcollid as Id, arg, elemexpr }
        skip { xpr, location, coerceformat }
    }
    ConvertRowtypeExpr [T_ConvertRowtypeExpr] {
        key { resulttype as Type, arg }
        skip { xpr, location, convertformat }
    }
    CoerceToDomain [T_CoerceToDomain] by cast_to_domain {
        key { resulttype as Type, resulttypmod as Typmod, resultcollid as Id, arg }
        skip { xpr, location, coercionformat }
    }
    CoerceToDomainValue [T_CoerceToDomainValue] {
        key { typeId as Type, typeMod as Typmod, collation as Id }
        skip { xpr, location }
    }
    CollateExpr [T_CollateExpr] {
        key { collOid as Collation, arg }
        skip { xpr, location }
    }
    CaseExpr [T_CaseExpr] {
        key { casetype as Type, casecollid as Id, arg, args, defresult }
        skip { xpr, location }
    }
    CaseWhen [T_CaseWhen] {
        key { expr, result }
        skip { xpr, location }
    }
    CaseTestExpr [T_CaseTestExpr] {
        key { typeId as Type, typeMod as Typmod, collation as Id }
        skip { xpr }
    }
    ArrayExpr [T_ArrayExpr] {
        key { array_typeid as Type, array_collid as Id, element_typeid as Type, elements, multidims }
        skip {
            xpr, location,
            // Locations too.
            #[cfg(feature = "pg18")] list_start,
            #[cfg(feature = "pg18")] list_end,
        }
    }
    RowExpr [T_RowExpr] {
        key { row_typeid as Type, args, colnames }
        skip { xpr, location, row_format }
    }
    CoalesceExpr [T_CoalesceExpr] {
        key { coalescetype as Type, coalescecollid as Id, args }
        skip { xpr, location }
    }
    MinMaxExpr [T_MinMaxExpr] {
        key { minmaxtype as Type, minmaxcollid as Id, inputcollid as Id, op, args }
        skip { xpr, location }
    }
    SQLValueFunction [T_SQLValueFunction] by session_value {
        key { op, type_ as Type, typmod as Typmod }
        skip { xpr, location }
    }
    XmlExpr [T_XmlExpr] by xml {
        key {
            op, name, named_args, arg_names, args, xmloption, type_ as Type, typmod as Typmod,
            #[cfg(not(feature = "pg15"))] indent,
        }
        skip { xpr, location }
    }
    NullTest [T_NullTest] {
        key { arg, nulltesttype, argisrow }
        skip { xpr, location }
    }
    BooleanTest [T_BooleanTest] {
        key { arg, booltesttype }
        skip { xpr, location }
    }
}
