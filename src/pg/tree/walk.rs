//! The walk itself: what each kind of node adds to the fingerprint and tells the visitor.

use std::ffi::c_void;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Node, NodeTag, RTEKind, RangeTblEntry, ffi::pg_guard_ffi_boundary};

use super::{Expression, Flow, Item, Obstacle, Relations, SessionValue, Stop, Visitor};
use crate::pg::compat::{self, Json};
use crate::pg::{Oid, is_builtin, list, value};

/// Deep enough for any query that people write, and far from the end of the stack.
const MAX_DEPTH: u32 = 400;

/// # Safety
/// `node` is an analysed tree.
pub(super) unsafe fn run(node: *mut Node, visitor: &mut dyn Visitor) -> Result<Relations, Stop> {
    let mut walk = Walk {
        visitor,
        relations: Relations::default(),
        depth: 0,
        last_type: 0,
    };
    // SAFETY: the caller's promise.
    unsafe { walk.node(node)? };
    Ok(walk.relations)
}

struct Walk<'a> {
    visitor: &'a mut dyn Visitor,
    relations: Relations,
    depth: u32,
    last_type: Oid,
}

#[pg_guard]
unsafe extern "C-unwind" fn descend(node: *mut Node, walk: *mut c_void) -> bool {
    // SAFETY: `children` passes its own `Walk`, and PostgreSQL a child of the node.
    unsafe { (*walk.cast::<Walk>()).node(node).is_err() }
}

impl Walk<'_> {
    /// Seven bits a byte: most of a key is small numbers.
    #[inline]
    fn mark(&mut self, number: impl Into<i64>) {
        let (out, mut rest) = (self.visitor.fingerprint(), number.into() as u32);
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
    }

    fn mark_bytes(&mut self, bytes: &[u8]) {
        self.mark(bytes.len() as u32);
        self.visitor.fingerprint().extend_from_slice(bytes);
    }

    fn refuse(&mut self, obstacle: Obstacle) -> Flow {
        self.visitor.visit(Item::Obstacle(obstacle))
    }

    #[inline]
    fn typed(&mut self, oid: pg_sys::Oid) -> Flow {
        let oid = oid.to_u32();
        self.mark(oid);
        if std::mem::replace(&mut self.last_type, oid) == oid {
            Ok(())
        } else {
            self.visitor.visit(Item::Type(oid))
        }
    }

    fn call(
        &mut self,
        function: pg_sys::Oid,
        literal: Option<&[u8]>,
        call: Option<Expression>,
    ) -> Flow {
        self.mark(function.to_u32());
        self.visitor.visit(Item::Function {
            oid: function.to_u32(),
            literal,
            call,
            is_implied: false,
        })
    }

    /// # Safety
    /// For this and the methods below: the pointers are null or parts of the tree being walked.
    unsafe fn node<T>(&mut self, node: *mut T) -> Flow {
        if node.is_null() {
            self.mark(0);
            return Ok(());
        }
        if self.depth == MAX_DEPTH {
            return self.refuse(Obstacle::TooDeep);
        }
        self.depth += 1;
        // SAFETY: it is not null.
        let flow = unsafe { self.common(node.cast()) };
        self.depth -= 1;
        flow
    }

    /// The nodes that make up most of a query, walked without a call into PostgreSQL.
    unsafe fn common(&mut self, node: *mut Node) -> Flow {
        // SAFETY: each cast is to the type that the tag names.
        unsafe {
            self.mark((*node).type_ as u32);
            match (*node).type_ {
                NodeTag::T_List => {
                    self.mark(list::cells(node.cast()).len() as u32);
                    list::items::<Node>(node.cast()).try_for_each(|item| self.node(item))
                }
                NodeTag::T_Var => {
                    let var = &*node.cast::<pg_sys::Var>();
                    if var.varattno < 0 {
                        return self.refuse(Obstacle::SystemColumn);
                    }
                    self.mark(var.varno);
                    self.mark(var.varattno);
                    self.mark(var.varlevelsup);
                    self.typed(var.vartype)
                }
                NodeTag::T_Const => self.constant(&*node.cast()),
                NodeTag::T_Param => {
                    let param = &*node.cast::<pg_sys::Param>();
                    self.mark(param.paramid);
                    self.typed(param.paramtype)
                }
                NodeTag::T_TargetEntry => self.node((*node.cast::<pg_sys::TargetEntry>()).expr),
                NodeTag::T_RangeTblRef => Ok(()),
                NodeTag::T_FromExpr => {
                    let from = &*node.cast::<pg_sys::FromExpr>();
                    self.node(from.fromlist)?;
                    self.node(from.quals)
                }
                NodeTag::T_JoinExpr => {
                    let join = &*node.cast::<pg_sys::JoinExpr>();
                    [join.larg, join.rarg, join.quals]
                        .into_iter()
                        .try_for_each(|part| self.node(part))
                }
                NodeTag::T_BoolExpr => {
                    let boolean = &*node.cast::<pg_sys::BoolExpr>();
                    self.mark(boolean.boolop);
                    self.node(boolean.args)
                }
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    let operation = &*node.cast::<pg_sys::OpExpr>();
                    self.operator(
                        operation.opno,
                        operation.opfuncid,
                        Some(Expression::new(node)),
                    )?;
                    self.mark(operation.inputcollid.to_u32());
                    self.typed(operation.opresulttype)?;
                    self.node(operation.args)
                }
                NodeTag::T_FuncExpr => self.function(&*node.cast()),
                NodeTag::T_Query => self.query(&*node.cast()),
                _ => {
                    self.rare(node)?;
                    let stopped = pg_sys::expression_tree_walker(
                        node,
                        Some(descend),
                        (&raw mut *self).cast(),
                    );
                    self.mark(0);
                    if stopped { Err(Stop) } else { Ok(()) }
                }
            }
        }
    }

    /// What the other nodes resolved to, without their children.
    unsafe fn rare(&mut self, node: *mut Node) -> Flow {
        use NodeTag::*;
        // SAFETY: each cast is to the type that the tag names.
        unsafe {
            match (*node).type_ {
                T_Aggref => self.call((*node.cast::<pg_sys::Aggref>()).aggfnoid, None, None)?,
                T_WindowFunc => {
                    self.call((*node.cast::<pg_sys::WindowFunc>()).winfnoid, None, None)?
                }
                T_ScalarArrayOpExpr => {
                    let operation = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                    self.operator(operation.opno, operation.opfuncid, None)?;
                }
                T_RowCompareExpr => {
                    for operator in list::oids((*node.cast::<pg_sys::RowCompareExpr>()).opnos) {
                        self.operator(operator.into(), pg_sys::InvalidOid, None)?;
                    }
                }
                T_CoerceViaIO => {
                    let cast = &*node.cast::<pg_sys::CoerceViaIO>();
                    self.visitor
                        .visit(Item::Prints(pg_sys::exprType(cast.arg.cast()).to_u32()))?;
                    self.visitor.visit(Item::Parses(cast.resulttype.to_u32()))?;
                }
                T_CoerceToDomain => self
                    .visitor
                    .visit(Item::Domain(pg_sys::exprType(node).to_u32()))?,
                T_SQLValueFunction => self
                    .visitor
                    .visit(Item::Session(session_value(&*node.cast())))?,
                T_XmlExpr => self
                    .visitor
                    .visit(Item::Prints(pg_sys::RECORDOID.to_u32()))?,
                T_CollateExpr => self.mark((*node.cast::<pg_sys::CollateExpr>()).collOid.to_u32()),
                T_FieldSelect => self.mark((*node.cast::<pg_sys::FieldSelect>()).fieldnum),
                T_GroupingFunc
                | T_SubscriptingRef
                | T_NamedArgExpr
                | T_SubLink
                | T_RelabelType
                | T_ArrayCoerceExpr
                | T_ConvertRowtypeExpr
                | T_CaseExpr
                | T_CaseTestExpr
                | T_ArrayExpr
                | T_RowExpr
                | T_CoalesceExpr
                | T_MinMaxExpr
                | T_NullTest
                | T_BooleanTest
                | T_CoerceToDomainValue => {}
                _ => return self.clause(node),
            }
            self.typed(pg_sys::exprType(node))
        }
    }

    /// The nodes that have no type of their own, and SQL/JSON.
    unsafe fn clause(&mut self, node: *mut Node) -> Flow {
        use NodeTag::*;
        // SAFETY: each cast is to the type that the tag names.
        unsafe {
            match (*node).type_ {
                T_CaseWhen | T_SetOperationStmt | T_CommonTableExpr | T_CTESearchClause
                | T_CTECycleClause => Ok(()),
                T_SortGroupClause => {
                    let clause = &*node.cast::<pg_sys::SortGroupClause>();
                    self.mark(clause.tleSortGroupRef);
                    [clause.eqop, clause.sortop]
                        .into_iter()
                        .try_for_each(|operator| {
                            self.mark(operator.to_u32());
                            let is_reviewed = is_builtin(operator.to_u32());
                            if is_reviewed {
                                Ok(())
                            } else {
                                self.operator(operator, pg_sys::InvalidOid, None)
                            }
                        })
                }
                T_WindowClause => {
                    let window = &*node.cast::<pg_sys::WindowClause>();
                    let ranges = [window.startInRangeFunc, window.endInRangeFunc];
                    ranges
                        .into_iter()
                        .filter(|&oid| oid != pg_sys::InvalidOid)
                        .try_for_each(|oid| self.call(oid, None, None))
                }
                T_RangeTblFunction => {
                    list::oids((*node.cast::<pg_sys::RangeTblFunction>()).funccoltypes)
                        .try_for_each(|oid| self.typed(oid.into()))
                }
                T_TableFunc => list::oids((*node.cast::<pg_sys::TableFunc>()).coltypes)
                    .try_for_each(|oid| {
                        self.typed(oid.into())?;
                        self.visitor.visit(Item::Parses(oid))
                    }),
                T_TableSampleClause => {
                    let sample = &*node.cast::<pg_sys::TableSampleClause>();
                    let is_seeded =
                        !sample.repeatable.is_null() && is_builtin(sample.tsmhandler.to_u32());
                    if is_seeded {
                        Ok(())
                    } else {
                        self.refuse(Obstacle::UnseededSample)
                    }
                }
                tag => match compat::json_node(tag) {
                    Some(Json::Plumbing) => Ok(()),
                    Some(Json::Prints) => {
                        self.typed(pg_sys::exprType(node))?;
                        self.visitor.visit(Item::Prints(pg_sys::RECORDOID.to_u32()))
                    }
                    // A path with a time zone in it may read today's date.
                    Some(Json::Queries) if !pg_sys::contain_mutable_functions(node) => {
                        self.typed(pg_sys::exprType(node))?;
                        self.visitor
                            .visit(Item::Prints(pg_sys::RECORDOID.to_u32()))?;
                        self.visitor
                            .visit(Item::Parses(pg_sys::exprType(node).to_u32()))
                    }
                    _ => self.refuse(Obstacle::Unreviewed),
                },
            }
        }
    }

    fn operator(
        &mut self,
        operator: pg_sys::Oid,
        function: pg_sys::Oid,
        call: Option<Expression>,
    ) -> Flow {
        self.call(
            if function == pg_sys::InvalidOid {
                // SAFETY: a catalog look-up.
                unsafe { pg_sys::get_opcode(operator) }
            } else {
                function
            },
            None,
            call,
        )
    }

    unsafe fn constant(&mut self, constant: &pg_sys::Const) -> Flow {
        self.typed(constant.consttype)?;
        self.mark(constant.constisnull);
        if constant.constisnull {
            return Ok(());
        }
        if matches!(
            constant.consttype,
            pg_sys::RECORDOID | pg_sys::RECORDARRAYOID
        ) {
            return self.refuse(Obstacle::RecordConstant);
        }
        if !matches!(
            constant.consttype,
            pg_sys::BOOLOID
                | pg_sys::INT2OID
                | pg_sys::INT4OID
                | pg_sys::INT8OID
                | pg_sys::NUMERICOID
                | pg_sys::TEXTOID
                | pg_sys::VARCHAROID
                | pg_sys::BPCHAROID
                | pg_sys::NAMEOID
                | pg_sys::UNKNOWNOID
        ) {
            self.visitor
                .visit(Item::Constant(constant.consttype.to_u32()))?;
        }
        // SAFETY: the node describes its own value.
        unsafe {
            value::with_bytes(
                constant.constvalue,
                constant.constlen,
                constant.constbyval,
                |bytes| self.mark_bytes(bytes),
            )
        };
        Ok(())
    }

    unsafe fn function(&mut self, call: &pg_sys::FuncExpr) -> Flow {
        // SAFETY: the arguments are nodes, and a text constant holds a varlena.
        unsafe {
            let node = Some(Expression::new(std::ptr::from_ref(call).cast_mut().cast()));
            let first = list::items::<pg_sys::Const>(call.args)
                .next()
                .filter(|&first| list::is_a(first, NodeTag::T_Const));
            match first
                .map(|first| &*first)
                .filter(|first| first.consttype == pg_sys::TEXTOID && !first.constisnull)
            {
                Some(text) => value::with_bytes(text.constvalue, -1, false, |text| {
                    self.call(call.funcid, Some(text), node)
                })?,
                None => self.call(call.funcid, None, node)?,
            }
            self.mark(call.inputcollid.to_u32());
            self.typed(call.funcresulttype)?;
            self.node(call.args)
        }
    }

    unsafe fn query(&mut self, query: &pg_sys::Query) -> Flow {
        if query.commandType != pg_sys::CmdType::CMD_SELECT || query.hasModifyingCTE {
            return self.refuse(Obstacle::Writes);
        }
        if !query.rowMarks.is_null() {
            return self.refuse(Obstacle::RowLocks);
        }
        if !query.sortClause.is_null() {
            self.visitor.visit(Item::Ordered)?;
        }
        let parts: [*mut Node; 11] = [
            query.targetList.cast(),
            query.jointree.cast(),
            query.setOperations,
            query.havingQual,
            query.limitOffset,
            query.limitCount,
            query.groupClause.cast(),
            query.windowClause.cast(),
            query.sortClause.cast(),
            query.distinctClause.cast(),
            query.cteList.cast(),
        ];
        // SAFETY: these are all the parts that a SELECT has.
        unsafe {
            list::items::<RangeTblEntry>(query.rtable)
                .try_for_each(|entry| self.entry(&*entry, query))?;
            parts.into_iter().try_for_each(|part| self.node(part))
        }
    }

    unsafe fn entry(&mut self, entry: &RangeTblEntry, query: &pg_sys::Query) -> Flow {
        self.mark(entry.rtekind + 1);
        if entry.rtekind == RTEKind::RTE_NAMEDTUPLESTORE {
            return self.refuse(Obstacle::Unreviewed);
        }
        if compat::is_relation(entry) {
            self.mark(entry.relid.to_u32());
            self.relations.0.push((entry, query));
            self.visitor.visit(Item::Relation {
                oid: entry.relid.to_u32(),
                with_children: entry.inh,
            })?;
        }
        // SAFETY: each kind of entry has the parts that are read for it.
        unsafe {
            match entry.rtekind {
                RTEKind::RTE_RELATION => self.node(entry.tablesample)?,
                RTEKind::RTE_SUBQUERY => self.node(entry.subquery)?,
                // Only the columns that USING merges are more than references.
                RTEKind::RTE_JOIN => list::items::<Node>(entry.joinaliasvars)
                    .take(entry.joinmergedcols as usize)
                    .try_for_each(|column| self.node(column))?,
                RTEKind::RTE_FUNCTION => self.node(entry.functions)?,
                RTEKind::RTE_TABLEFUNC => self.node(entry.tablefunc)?,
                RTEKind::RTE_VALUES => self.node(entry.values_lists)?,
                _ => self.node(compat::group_expressions(entry))?,
            }
            if entry.security_barrier {
                self.visitor.visit(Item::PolicySubquery)?;
            }
            if !entry.securityQuals.is_null() {
                self.node(entry.securityQuals)?;
                // Which policies apply depends on the role, and their text is not in the key: spell them out.
                let spelled = pg_sys::nodeToString(entry.securityQuals.cast());
                self.mark_bytes(value::c_bytes(spelled));
                if pg_guard_ffi_boundary(|| {
                    compat::raw::checkExprHasSubLink(entry.securityQuals.cast())
                }) {
                    self.visitor.visit(Item::PolicySubquery)?;
                }
            }
        }
        Ok(())
    }
}

fn session_value(function: &pg_sys::SQLValueFunction) -> SessionValue {
    use pg_sys::SQLValueFunctionOp::*;
    match function.op {
        SVFOP_CURRENT_DATE => SessionValue::Date,
        SVFOP_CURRENT_ROLE | SVFOP_CURRENT_USER | SVFOP_USER => SessionValue::CurrentUser,
        SVFOP_SESSION_USER => SessionValue::SessionUser,
        SVFOP_CURRENT_CATALOG => SessionValue::Database,
        SVFOP_CURRENT_SCHEMA => SessionValue::Schema,
        SVFOP_CURRENT_TIME | SVFOP_CURRENT_TIME_N => SessionValue::Clock("current_time"),
        SVFOP_LOCALTIME | SVFOP_LOCALTIME_N => SessionValue::Clock("localtime"),
        SVFOP_LOCALTIMESTAMP | SVFOP_LOCALTIMESTAMP_N => SessionValue::Clock("localtimestamp"),
        _ => SessionValue::Clock("current_timestamp"),
    }
}
