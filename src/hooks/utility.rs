use std::cell::Cell;
use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{
    self, DestReceiver, NodeTag, ParamListInfo, PlannedStmt, ProcessUtilityContext,
    QueryCompletion, QueryEnvironment, ffi::pg_guard_ffi_boundary,
};

use super::{explain, guard::guarded};
use crate::cache::context::{CONTEXT, Execute};
use crate::cache::{catalog, driver, watch};
use crate::pg::plan::StatementText;
use crate::pg::regions::{ColumnRename, may_copy_trigger, silence_copies};
use crate::pg::{Local, compat::raw, explain::Explain, labels, list};
use crate::query::bodies::history;
use crate::query::policy;
use crate::reason::Cause;
use crate::{regions, settings, writes};

type Hook = unsafe extern "C-unwind" fn(
    *mut PlannedStmt,
    *const c_char,
    bool,
    ProcessUtilityContext::Type,
    ParamListInfo,
    *mut QueryEnvironment,
    *mut DestReceiver,
    *mut QueryCompletion,
);

static NEXT: Local<Cell<Hook>> = Local::new(Cell::new(raw::standard_ProcessUtility));

pub fn install() {
    // SAFETY: the postmaster is loading libraries, one at a time.
    unsafe { (&raw mut pg_sys::ProcessUtility_hook).replace(Some(utility)) }
        .inspect(|&next| NEXT.set(next));
}

unsafe extern "C-unwind" fn utility(
    plan: *mut PlannedStmt,
    text: *const c_char,
    read_only_tree: bool,
    context: ProcessUtilityContext::Type,
    params: ParamListInfo,
    environment: *mut QueryEnvironment,
    dest: *mut DestReceiver,
    completion: *mut QueryCompletion,
) {
    watch::note_utility();
    history::note_syntax();
    // SAFETY: the arguments are passed on as they came, and each cast is to the type that the tag names.
    unsafe {
        let next_to = |dest| {
            NEXT.get()(
                plan,
                text,
                read_only_tree,
                context,
                params,
                environment,
                dest,
                completion,
            )
        };
        let next = || next_to(dest);
        let statement = (*plan).utilityStmt;
        let is_from_client = context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
        if CONTEXT.is_any_running() && may_disturb_portals(statement) {
            guarded(|| driver::before_other_statement(None));
        }
        if may_drop_domain_check(statement) {
            history::distrust_transaction();
        }
        match (*statement).type_ {
            NodeTag::T_TransactionStmt
                if (*statement.cast::<pg_sys::TransactionStmt>()).kind
                    == pg_sys::TransactionStmtKind::TRANS_STMT_COMMIT_PREPARED =>
            {
                guarded(writes::before_commit_prepared);
            }
            NodeTag::T_VariableSetStmt if imports_snapshot(&*statement.cast()) => {
                writes::note_imported_snapshot()
            }
            NodeTag::T_DeclareCursorStmt if is_from_client => guarded(|| bypass(Cause::Cursor)),
            NodeTag::T_CreateTableAsStmt => {
                return guarded(|| {
                    if is_from_client {
                        bypass(Cause::SelectInto);
                    }
                    // Its query may be an EXECUTE, which does not come through this hook.
                    CONTEXT.execute.lend(None, || pg_guard_ffi_boundary(next))
                });
            }
            NodeTag::T_ExecuteStmt => {
                let source = is_from_client
                    .then(|| StatementText::new(text, (*plan).stmt_location, (*plan).stmt_len));
                return guarded(|| {
                    execute(&*statement.cast(), source, || pg_guard_ffi_boundary(next))
                });
            }
            NodeTag::T_RenameStmt => {
                next();
                return guarded(|| {
                    ColumnRename::of(statement)
                        .iter()
                        .for_each(regions::follow_rename)
                });
            }
            tag if may_copy_trigger(tag) => {
                next();
                return guarded(|| silence_copies(statement));
            }
            NodeTag::T_ExplainStmt if settings::explains() => {
                return guarded(|| {
                    let explain = Explain::new(plan, text, params, dest);
                    explain::with_section(&explain, |dest| pg_guard_ffi_boundary(|| next_to(dest)))
                });
            }
            NodeTag::T_SecLabelStmt
                if labels::is_ours((*statement.cast::<pg_sys::SecLabelStmt>()).provider) =>
            {
                guarded(policy::accept_labels)
            }
            NodeTag::T_DropStmt | NodeTag::T_DropOwnedStmt if may_drop_extension(statement) => {
                return guarded(|| policy::drop_with_extension(|| pg_guard_ffi_boundary(next)));
            }
            _ => {}
        }
        next();
    }
}

/// False for a command that ends the portals that have not heard of another statement yet, or that does
/// nothing by itself. A savepoint counts, so that a real plan is brought up in its own subtransaction.
///
/// # Safety
/// `statement` is a utility command.
unsafe fn may_disturb_portals(statement: *mut pg_sys::Node) -> bool {
    use pg_sys::TransactionStmtKind::{
        TRANS_STMT_BEGIN, TRANS_STMT_RELEASE, TRANS_STMT_SAVEPOINT, TRANS_STMT_START,
    };
    // SAFETY: the cast is to the type that the tag names.
    unsafe {
        match (*statement).type_ {
            NodeTag::T_TransactionStmt => matches!(
                (*statement.cast::<pg_sys::TransactionStmt>()).kind,
                TRANS_STMT_BEGIN | TRANS_STMT_START | TRANS_STMT_SAVEPOINT | TRANS_STMT_RELEASE
            ),
            NodeTag::T_FetchStmt | NodeTag::T_ClosePortalStmt | NodeTag::T_VariableShowStmt => {
                false
            }
            _ => true,
        }
    }
}

/// # Safety
/// `statement` is a `DROP` or a `DROP OWNED`.
unsafe fn may_drop_extension(statement: *mut pg_sys::Node) -> bool {
    use pg_sys::ObjectType::{OBJECT_EXTENSION, OBJECT_SCHEMA};
    // SAFETY: the cast is to the type that the tag names.
    unsafe {
        (*statement).type_ == NodeTag::T_DropOwnedStmt
            || matches!(
                (*statement.cast::<pg_sys::DropStmt>()).removeType,
                OBJECT_EXTENSION | OBJECT_SCHEMA
            )
    }
}

fn imports_snapshot(statement: &pg_sys::VariableSetStmt) -> bool {
    // SAFETY: a statement of this kind has a name.
    statement.kind == pg_sys::VariableSetKind::VAR_SET_MULTI
        && unsafe { CStr::from_ptr(statement.name) } == c"TRANSACTION SNAPSHOT"
}

fn bypass(cause: Cause) {
    if catalog::is_installed() {
        CONTEXT.statuses.record_unkeyed(cause);
    }
}

/// Runs `EXECUTE`. If the client sent it, as `source`, the statement it names counts as the client's own.
fn execute(statement: &pg_sys::ExecuteStmt, source: Option<StatementText>, next: impl FnOnce()) {
    // SAFETY: a look-up that allows a missing name; the text is only compared by address.
    let text = || unsafe {
        pg_sys::FetchPreparedStatement(statement.name, false)
            .as_ref()
            .map_or(std::ptr::null(), |found| (*found.plansource).query_string)
    };
    let execute = source.map(|source| Execute::new(source, text()));
    CONTEXT.execute.lend(execute.as_ref(), next);
}

/// # Safety
/// It is a utility statement.
#[inline]
unsafe fn may_drop_domain_check(statement: *mut pg_sys::Node) -> bool {
    use pg_sys::DropBehavior::DROP_CASCADE;
    // SAFETY: each cast is to the type that the tag names, and `cmds` holds commands.
    unsafe {
        match (*statement).type_ {
            NodeTag::T_AlterDomainStmt | NodeTag::T_DropOwnedStmt => true,
            NodeTag::T_DropStmt => (*statement.cast::<pg_sys::DropStmt>()).behavior == DROP_CASCADE,
            NodeTag::T_AlterTableStmt => {
                let commands = (*statement.cast::<pg_sys::AlterTableStmt>()).cmds;
                list::items::<pg_sys::AlterTableCmd>(commands)
                    .any(|it| (*it).behavior == DROP_CASCADE)
            }
            NodeTag::T_DiscardStmt => {
                (*statement.cast::<pg_sys::DiscardStmt>()).target
                    == pg_sys::DiscardMode::DISCARD_TEMP
            }
            _ => false,
        }
    }
}
