//! The nodes of a finished plan, as far as they decide which rows of a table matter.

use super::{Constant, Expr, ExprKind, Source};
use crate::pg::catalog;
use crate::pg::executor::Executor;
use crate::pg::list::{cells, items};
use pgrx::pg_sys::{self, JoinType, NodeTag};
use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::marker::PhantomData;

/// A plan and the parameters of one execution.
pub struct Plan<'plan> {
    pub(super) statement: &'plan pg_sys::PlannedStmt,
    pub(super) params: pg_sys::ParamListInfo,
    /// Each partition has its own copy of an expression, and one evaluation serves them all.
    pub(super) evaluated: RefCell<Vec<(Expr<'plan>, Option<Constant>)>>,
    /// What [`Plan::can_run_fail`] has found.
    pub(super) fallible: RefCell<HashMap<Node<'plan>, bool>>,
    init_plans: OnceCell<HashMap<i32, &'plan pg_sys::SubPlan>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Node<'plan>(pub(super) *mut pg_sys::Plan, PhantomData<&'plan ()>);

pub enum NodeKind<'plan> {
    Scan(Scan<'plan>),
    Join(Join<'plan>),
    /// What becomes of one input row does not depend on the other input rows.
    RowByRow(Vec<Node<'plan>>),
    /// An aggregate, a limit or the like, or a node with no input.
    Other(Vec<Node<'plan>>),
    /// It may read tables in ways that cannot be seen.
    Unknown,
}

pub struct Scan<'plan> {
    pub table: crate::pg::Oid,
    /// In the range table, from 1.
    pub(super) place: u32,
    /// Every row that the scan returns meets these. They are tested in this order.
    pub conditions: Vec<Expr<'plan>>,
    /// How many of them an index tests.
    pub indexed: usize,
    /// What an index may evaluate on any row, in any order: distances, and conditions to test again.
    pub on_any_row: Vec<Expr<'plan>>,
    /// Whether other rows decide which rows it returns, as in a sample.
    pub is_positional: bool,
    index_columns: *mut pg_sys::List,
}

pub struct Join<'plan> {
    pub outer: Node<'plan>,
    pub inner: Node<'plan>,
    /// The keys of a hash or merge join, and then the others in the order in which they are tested.
    pub conditions: Vec<Expr<'plan>>,
    pub keys: usize,
    /// Whether a row of that side with no match has no effect on the result.
    pub drops_unmatched_outer: bool,
    pub drops_unmatched_inner: bool,
    /// Whether it stops at the first match of each outer row, though there may be more.
    pub is_semi: bool,
    /// The parameters that the inner side gets from each outer row.
    pub params: Vec<(i32, Expr<'plan>)>,
}

impl<'plan> Plan<'plan> {
    pub fn of(executor: &'plan Executor) -> Self {
        let query = executor.get();
        Plan {
            // SAFETY: an executor keeps its plan.
            statement: unsafe { &*query.plannedstmt },
            params: query.params,
            evaluated: RefCell::default(),
            fallible: RefCell::default(),
            init_plans: OnceCell::new(),
        }
    }

    /// The entry at a place in the range table, counted from 1.
    pub(super) fn entry(&self, place: u32) -> &'plan pg_sys::RangeTblEntry {
        // SAFETY: a range table holds range table entries.
        unsafe {
            &*cells(self.statement.rtable)[place as usize - 1]
                .ptr_value
                .cast()
        }
    }

    /// The main tree, then the subplans.
    pub fn roots(&self) -> Vec<Node<'plan>> {
        // SAFETY: a list of plans, with nulls for those that are not used.
        let subplans = unsafe { items(self.statement.subplans) };
        [self.statement.planTree]
            .into_iter()
            .chain(subplans)
            .filter_map(Node::new)
            .collect()
    }

    /// The parameters that `node` computes once, each with a subquery that is a lone expression.
    pub fn named_expressions(&self, node: Node<'plan>) -> Vec<(i32, Expr<'plan>)> {
        // SAFETY: `initPlan` lists SubPlan nodes, each with a list of integers.
        unsafe {
            let named = |link: *mut pg_sys::SubPlan| {
                let link = &*link;
                let body = self.body_of(link)?;
                let is_lone =
                    link.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK && body.is_lone();
                // A filter can only turn the value into NULL, which equals nothing.
                is_lone.then(|| {
                    Some((
                        (*link.setParam.as_ref()?.elements).int_value,
                        body.output(1)?,
                    ))
                })?
            };
            items((*node.0).initPlan).filter_map(named).collect()
        }
    }

    pub(super) fn body_of(&self, link: &pg_sys::SubPlan) -> Option<Node<'plan>> {
        // SAFETY: a list of plans, which the ids count from 1.
        let body = unsafe {
            cells(self.statement.subplans)
                .get(link.plan_id as usize - 1)?
                .ptr_value
        };
        Node::new(body.cast())
    }

    /// The InitPlan that runs when an expression first needs the parameter, if one sets it.
    pub(super) fn init_plan(&self, param: i32) -> Option<&'plan pg_sys::SubPlan> {
        let find_all = || {
            let (mut found, mut rest) = (HashMap::new(), self.roots());
            while let Some(node) = rest.pop() {
                // SAFETY: `initPlan` lists SubPlan nodes, each with a list of integers.
                unsafe {
                    for link in items::<pg_sys::SubPlan>((*node.0).initPlan) {
                        found.extend(
                            cells((*link).setParam)
                                .iter()
                                .map(|id| (id.int_value, &*link)),
                        );
                    }
                }
                match self.kind(node) {
                    NodeKind::Join(join) => rest.extend([join.outer, join.inner]),
                    NodeKind::RowByRow(inputs) | NodeKind::Other(inputs) => rest.extend(inputs),
                    NodeKind::Scan(_) | NodeKind::Unknown => {}
                }
            }
            found
        };
        self.init_plans.get_or_init(find_all).get(&param).copied()
    }

    pub fn kind(&self, node: Node<'plan>) -> NodeKind<'plan> {
        let plan = node.0;
        let none = std::ptr::null_mut();
        // SAFETY: the tag says what the node is, and its children live as long as it does.
        unsafe {
            let inputs = || {
                [(*plan).lefttree, (*plan).righttree]
                    .into_iter()
                    .filter_map(Node::new)
                    .collect()
            };
            let listed = |list| items(list).filter_map(Node::new).collect();
            match (*plan).type_ {
                NodeTag::T_SeqScan
                | NodeTag::T_SampleScan
                | NodeTag::T_TidScan
                | NodeTag::T_TidRangeScan => self.scan(plan, none, none),
                NodeTag::T_IndexScan => self.scan(
                    plan,
                    (*plan.cast::<pg_sys::IndexScan>()).indexqualorig,
                    none,
                ),
                NodeTag::T_BitmapHeapScan => self.scan(
                    plan,
                    (*plan.cast::<pg_sys::BitmapHeapScan>()).bitmapqualorig,
                    none,
                ),
                NodeTag::T_IndexOnlyScan => {
                    let scan = &*plan.cast::<pg_sys::IndexOnlyScan>();
                    self.scan(plan, scan.recheckqual, scan.indextlist)
                }
                NodeTag::T_NestLoop => {
                    join(plan, none, (*plan.cast::<pg_sys::NestLoop>()).nestParams)
                }
                NodeTag::T_HashJoin => {
                    join(plan, (*plan.cast::<pg_sys::HashJoin>()).hashclauses, none)
                }
                NodeTag::T_MergeJoin => {
                    join(plan, (*plan.cast::<pg_sys::MergeJoin>()).mergeclauses, none)
                }
                NodeTag::T_Append => {
                    NodeKind::RowByRow(listed((*plan.cast::<pg_sys::Append>()).appendplans))
                }
                NodeTag::T_MergeAppend => {
                    NodeKind::RowByRow(listed((*plan.cast::<pg_sys::MergeAppend>()).mergeplans))
                }
                NodeTag::T_SubqueryScan => NodeKind::RowByRow(Vec::from_iter(Node::new(
                    (*plan.cast::<pg_sys::SubqueryScan>()).subplan,
                ))),
                NodeTag::T_Hash
                | NodeTag::T_Sort
                | NodeTag::T_IncrementalSort
                | NodeTag::T_Material
                | NodeTag::T_Memoize
                | NodeTag::T_Gather
                | NodeTag::T_GatherMerge
                | NodeTag::T_Result => NodeKind::RowByRow(inputs()),
                NodeTag::T_Agg
                | NodeTag::T_Group
                | NodeTag::T_WindowAgg
                | NodeTag::T_Unique
                | NodeTag::T_SetOp
                | NodeTag::T_Limit
                | NodeTag::T_ProjectSet
                | NodeTag::T_RecursiveUnion
                | NodeTag::T_CteScan
                | NodeTag::T_WorkTableScan
                | NodeTag::T_ValuesScan
                | NodeTag::T_FunctionScan
                | NodeTag::T_TableFuncScan => NodeKind::Other(inputs()),
                _ => NodeKind::Unknown,
            }
        }
    }

    /// # Safety
    /// `plan` scans a table, and the lists are null or its own.
    unsafe fn scan(
        &self,
        plan: *mut pg_sys::Plan,
        index_conditions: *mut pg_sys::List,
        index_columns: *mut pg_sys::List,
    ) -> NodeKind<'plan> {
        // SAFETY: as the caller promised.
        unsafe {
            let place = (*plan.cast::<pg_sys::Scan>()).scanrelid;
            let (index, distances) = index_of(plan);
            // Other indexes, and a lossy bitmap, may have their conditions tested again.
            let rechecked = match catalog::is_plain_btree(index) {
                true => std::ptr::null_mut(),
                false => index_conditions,
            };
            NodeKind::Scan(Scan {
                table: self.entry(place).relid.to_u32(),
                place,
                conditions: [Expr::list(index_conditions), Expr::list((*plan).qual)].concat(),
                indexed: cells(index_conditions).len(),
                on_any_row: [Expr::list(rechecked), Expr::list(distances)].concat(),
                is_positional: (*plan).type_ == NodeTag::T_SampleScan,
                index_columns,
            })
        }
    }
}

/// The index that a scan reads directly, or 0, and the distances by which that orders the rows.
///
/// # Safety
/// `plan` is a plan node.
unsafe fn index_of(plan: *mut pg_sys::Plan) -> (crate::pg::Oid, *mut pg_sys::List) {
    // SAFETY: the tag says what the node is.
    unsafe {
        match (*plan).type_ {
            NodeTag::T_IndexScan => {
                let scan = &*plan.cast::<pg_sys::IndexScan>();
                (scan.indexid.to_u32(), scan.indexorderbyorig)
            }
            NodeTag::T_IndexOnlyScan => {
                let scan = &*plan.cast::<pg_sys::IndexOnlyScan>();
                (scan.indexid.to_u32(), scan.indexorderby)
            }
            _ => (0, std::ptr::null_mut()),
        }
    }
}

/// # Safety
/// `plan` is a join, and the lists are null or its own.
unsafe fn join<'plan>(
    plan: *mut pg_sys::Plan,
    keys: *mut pg_sys::List,
    params: *mut pg_sys::List,
) -> NodeKind<'plan> {
    // SAFETY: as the caller promised.
    unsafe {
        let join = &*plan.cast::<pg_sys::Join>();
        let (Some(outer), Some(inner)) = (
            Node::new(join.plan.lefttree),
            Node::new(join.plan.righttree),
        ) else {
            return NodeKind::Unknown;
        };
        let param = |param: *mut pg_sys::NestLoopParam| {
            ((*param).paramno, Expr::new((*param).paramval.cast()))
        };
        let both = matches!(join.jointype, JoinType::JOIN_INNER | JoinType::JOIN_SEMI);
        NodeKind::Join(Join {
            outer,
            inner,
            conditions: [Expr::list(keys), Expr::list(join.joinqual)].concat(),
            keys: cells(keys).len(),
            drops_unmatched_outer: both || join.jointype == JoinType::JOIN_RIGHT,
            drops_unmatched_inner: both
                || matches!(join.jointype, JoinType::JOIN_LEFT | JoinType::JOIN_ANTI),
            is_semi: join.jointype == JoinType::JOIN_SEMI,
            params: items(params).map(param).collect(),
        })
    }
}

/// # Safety
/// `list` is null or a target list.
unsafe fn target<'plan>(list: *mut pg_sys::List, number: i16) -> Option<Expr<'plan>> {
    let index = usize::try_from(number).ok()?.checked_sub(1)?;
    // SAFETY: as the caller promised. The executor numbers a target list by position.
    unsafe {
        items::<pg_sys::TargetEntry>(list)
            .nth(index)
            .map(|entry| Expr::new((*entry).expr.cast()))
    }
}

impl<'plan> Node<'plan> {
    fn new(plan: *mut pg_sys::Plan) -> Option<Self> {
        (!plan.is_null()).then_some(Node(plan, PhantomData))
    }

    /// Whether it computes at most one row, from no input.
    pub(super) fn is_lone(self) -> bool {
        // SAFETY: a node of the plan.
        unsafe { (*self.0).type_ == NodeTag::T_Result && (*self.0).lefttree.is_null() }
    }

    /// The expression of an output column, numbered from 1.
    pub fn output(self, number: i16) -> Option<Expr<'plan>> {
        // SAFETY: the node's own target list.
        unsafe { target((*self.0).targetlist, number) }
    }

    /// The node's filter and its output columns.
    pub fn expressions(self) -> impl Iterator<Item = Expr<'plan>> {
        // SAFETY: the node's own lists.
        unsafe {
            let outputs = items::<pg_sys::TargetEntry>((*self.0).targetlist);
            let outputs = outputs.map(|entry| Expr::new((*entry).expr.cast()));
            Expr::list((*self.0).qual).into_iter().chain(outputs)
        }
    }
}

impl<'plan> Scan<'plan> {
    pub(super) fn filtering(
        table: crate::pg::Oid,
        place: u32,
        conditions: Vec<Expr<'plan>>,
    ) -> Self {
        Scan {
            table,
            place,
            conditions,
            indexed: 0,
            on_any_row: Vec::new(),
            is_positional: false,
            index_columns: std::ptr::null_mut(),
        }
    }

    /// The number of the table's column that `expr` is, if it is one.
    pub fn column(&self, expr: Expr) -> Option<i16> {
        match expr.kind() {
            ExprKind::Column(Source::Scanned, number) => Some(number),
            ExprKind::Column(Source::Index, number) => {
                // SAFETY: the scan's own list of the index's columns.
                self.column(unsafe { target(self.index_columns, number) }?)
            }
            _ => None,
        }
    }
}
