//! Every struct and symbol that is declared by hand: pgrx has no binding for it, or wraps it in a
//! guard that costs too much or must not run there.
//!
//! Calls through these are not guarded: wrap them, or make them with nothing to drop.

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{self, DestReceiver, List, ParamListInfo, PlannedStmt, Query, QueryDesc};

use crate::pg::Oid;

/// ExecutorRun's `execute_once`, which 18 dropped. An empty struct takes no place in a C call.
#[cfg(not(feature = "pg18"))]
pub type RunOnce = bool;
#[cfg(feature = "pg18")]
#[repr(C)]
#[derive(Clone, Copy)]
pub struct RunOnce([u8; 0]);

pub type RunHook =
    unsafe extern "C-unwind" fn(*mut QueryDesc, pg_sys::ScanDirection::Type, u64, RunOnce);

/// `PgStat_SubXactStatus`. Its middle changed type in 16 but not size.
#[repr(C)]
pub struct XactStats {
    nest_level: c_int,
    pub outer: *const XactStats,
    pending_drops: [usize; 3],
    pub first: *const pg_sys::PgStat_TableXactStatus,
}

/// `PQcommMethods`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CommMethods {
    pub others: [usize; 4],
    pub put_message: unsafe extern "C-unwind" fn(c_char, *const c_char, usize) -> c_int,
    pub put_message_noblock: unsafe extern "C-unwind" fn(c_char, *const c_char, usize),
}

unsafe extern "C-unwind" {
    pub static mut PqCommMethods: *const CommMethods;
    pub static mut ExecutorRun_hook: Option<RunHook>;
    pub static max_prepared_xacts: c_int;
    pub static ParallelWorkerNumber: c_int;
    pub fn checkExprHasSubLink(node: *mut pg_sys::Node) -> bool;
    pub fn xactGetCommittedInvalidationMessages(
        messages: *mut *mut pg_sys::SharedInvalidationMessage,
        init_file: *mut bool,
    ) -> c_int;
    pub fn pgstat_get_xact_stack_level(nest_level: c_int) -> *const XactStats;
    pub fn find_all_inheritors(
        parent: pg_sys::Oid,
        lock: c_int,
        parents: *mut *mut List,
    ) -> *mut List;
    pub fn ParseCommitRecord(
        info: u8,
        record: *mut pg_sys::xl_xact_commit,
        parsed: *mut pg_sys::xl_xact_parsed_commit,
    );
    pub fn ParseAbortRecord(
        info: u8,
        record: *mut pg_sys::xl_xact_abort,
        parsed: *mut pg_sys::xl_xact_parsed_abort,
    );
    pub fn prepare_sql_fn_parse_info(
        row: pg_sys::HeapTuple,
        call: *mut pg_sys::Node,
        collation: pg_sys::Oid,
    ) -> *mut c_void;
    pub fn sql_fn_parser_setup(state: *mut pg_sys::ParseState, info: *mut c_void);
    #[cfg_attr(feature = "pg15", link_name = "raw_expression_tree_walker")]
    #[cfg_attr(not(feature = "pg15"), link_name = "raw_expression_tree_walker_impl")]
    pub fn walk_raw_tree(
        node: *mut pg_sys::Node,
        walker: unsafe extern "C-unwind" fn(*mut pg_sys::Node, *mut c_void) -> bool,
        context: *mut c_void,
    ) -> bool;
    pub fn has_superclass(relation: pg_sys::Oid) -> bool;
    pub fn get_partition_ancestors(relation: pg_sys::Oid) -> *mut List;
    pub static mut TSCurrentConfig: *const c_char;
    pub fn getTSCurrentConfig(must_exist: bool) -> Oid;
    pub fn palloc(size: usize) -> *mut c_void;
    pub fn lappend(list: *mut List, item: *mut c_void) -> *mut List;
    // For a callback that PostgreSQL calls while it makes a report.
    pub fn geterrposition() -> c_int;
    pub fn errposition(position: c_int) -> c_int;
    pub fn internalerrposition(position: c_int) -> c_int;
    pub fn internalerrquery(text: *const c_char) -> c_int;
    // Only their addresses are used.
    pub fn ParamsErrorCallback(data: *mut c_void);
    pub fn SignalHandlerForConfigReload(signal: c_int);
    pub fn SignalHandlerForShutdownRequest(signal: c_int);
    // These fail only if the system refuses to set a timer, which is fatal.
    pub fn get_timeout_active(id: c_int) -> bool;
    pub fn get_timeout_finish_time(id: c_int) -> pg_sys::TimestampTz;
    pub fn disable_timeout(id: c_int, keep_indicator: bool);
    pub fn enable_timeout_at(id: c_int, finish_time: pg_sys::TimestampTz);
    // These cannot fail, and a guard would cost more than they do.
    pub fn GetTopFullTransactionIdIfAny() -> u64;
    pub safe fn GetCurrentSubTransactionId() -> u32;
    pub fn EstimateLibraryStateSpace() -> usize;
    pub fn GetCurrentTransactionNestLevel() -> c_int;
    pub fn GetActiveSnapshot() -> pg_sys::Snapshot;
    pub fn geterrcode() -> c_int;
    pub fn GetUserId() -> pg_sys::Oid;
    pub fn RecoveryInProgress() -> bool;
    pub fn pg_get_client_encoding() -> c_int;
    pub fn LWLockAcquire(lock: *mut pg_sys::LWLock, mode: pg_sys::LWLockMode::Type) -> bool;
    pub fn LWLockRelease(lock: *mut pg_sys::LWLock);
    // The ends of the hook chains.
    pub fn standard_planner(
        query: *mut Query,
        text: *const c_char,
        options: c_int,
        params: ParamListInfo,
    ) -> *mut PlannedStmt;
    pub fn standard_ExecutorStart(desc: *mut QueryDesc, flags: c_int);
    pub fn standard_ExecutorRun(
        desc: *mut QueryDesc,
        direction: pg_sys::ScanDirection::Type,
        count: u64,
        once: RunOnce,
    );
    pub fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        text: *const c_char,
        read_only_tree: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        params: ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        dest: *mut DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}
