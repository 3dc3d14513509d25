//! Adds a section to what `EXPLAIN` sends.
//!
//! Before 18 there is no hook for that, and none at all for `EXPLAIN EXECUTE`. So the command runs
//! as it is, its output is held back, and the section goes in before the closing brackets.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::ptr::{null, null_mut};

use pgrx::pg_guard;
use pgrx::pg_sys::{
    self, DestReceiver, ExplainFormat, ExplainState, NodeTag, ParamListInfo, TupleTableSlot,
};

use super::executor::Executor;
use super::plan::StatementText;
use super::statement::Parsed;
use super::text::encoding::to_client;
use super::{list, value};

/// Keeps the values that `EXPLAIN EXECUTE` gives its statement, as computing them a second time
/// could give others, or have effects.
pub struct ExplainedParams {
    /// The text of the prepared statement, by whose address its executor is known.
    text: *const c_char,
    memory: pg_sys::MemoryContext,
    params: Cell<ParamListInfo>,
}

impl ExplainedParams {
    /// For each executor that starts while the `EXPLAIN` runs.
    #[cold]
    pub fn keep_from(&self, executor: Executor) {
        if executor.get().sourceText != self.text {
            return;
        }
        // SAFETY: the memory is that of the EXPLAIN, which is still running.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(self.memory);
            self.params
                .set(pg_sys::copyParamList(executor.get().params));
            pg_sys::MemoryContextSwitchTo(outer);
        }
    }
}

pub enum Property {
    Text(String),
    Flag(bool),
    List(Vec<String>),
}

/// An `EXPLAIN` command.
pub struct Explain {
    plan: *mut pg_sys::PlannedStmt,
    statement: *mut pg_sys::ExplainStmt,
    text: *const c_char,
    params: ParamListInfo,
    dest: *mut DestReceiver,
}

/// What it would have sent, and the statement that it explained.
pub struct Explained<F> {
    pub rows: Vec<Vec<u8>>,
    /// Rewrites the statement again, which may fail by now.
    pub parse: F,
    pub is_execute: bool,
}

impl Explain {
    /// # Safety
    /// The arguments are those of a utility hook that is running, for an `EXPLAIN`.
    pub unsafe fn new(
        plan: *mut pg_sys::PlannedStmt,
        text: *const c_char,
        params: ParamListInfo,
        dest: *mut DestReceiver,
    ) -> Explain {
        // SAFETY: the caller's promise.
        let statement = unsafe { (*plan).utilityStmt.cast() };
        Explain {
            plan,
            statement,
            text,
            params,
            dest,
        }
    }

    pub fn source(&self) -> StatementText<'_> {
        // SAFETY: `new`'s promise.
        unsafe {
            StatementText {
                text: value::c_bytes(self.text),
                location: (*self.plan).stmt_location,
                length: (*self.plan).stmt_len,
            }
        }
    }

    /// Calls `run` with a receiver that keeps the rows and, for an `EXECUTE`, a place for its values.
    pub fn hold_back(
        &self,
        run: impl FnOnce(*mut DestReceiver, Option<&ExplainedParams>),
    ) -> Explained<impl FnOnce() -> Parsed> {
        // SAFETY: `new`'s promise, so the statement holds an analysed query. EXPLAIN scribbles on
        // that, and has locked and revalidated a prepared statement by the time that it returns.
        unsafe {
            let query = pg_sys::copyObjectImpl((*self.statement).query.cast());
            let query = query.cast::<pg_sys::Query>();
            let utility = (*query).utilityStmt;
            let prepared = move || {
                list::is_a(utility, NodeTag::T_ExecuteStmt).then_some(())?;
                let name = (*utility.cast::<pg_sys::ExecuteStmt>()).name;
                Some(
                    &*pg_sys::FetchPreparedStatement(name, false)
                        .as_ref()?
                        .plansource,
                )
            };
            let kept = prepared().map(|source| ExplainedParams {
                text: source.query_string,
                memory: pg_sys::CurrentMemoryContext,
                params: Cell::new(null_mut()),
            });
            let rows = collect(|dest| run(dest, kept.as_ref()));
            let parse = move || match prepared() {
                Some(source) => Parsed::new(
                    pg_sys::copyObjectImpl(source.query_list.cast()).cast(),
                    pg_sys::pstrdup(source.query_string),
                    kept.map_or(null_mut(), |kept| kept.params.get()),
                ),
                None => {
                    (*query).stmt_location = (*self.plan).stmt_location;
                    (*query).stmt_len = (*self.plan).stmt_len;
                    let params = pg_sys::copyParamList(self.params);
                    Parsed::new(pg_sys::QueryRewrite(query), self.text, params)
                }
            };
            Explained {
                rows,
                parse,
                is_execute: prepared().is_some(),
            }
        }
    }

    fn format(&self) -> ExplainFormat::Type {
        // SAFETY: `new`'s promise. The options have been checked, and the last of a name counts.
        let name = unsafe {
            list::items::<pg_sys::DefElem>((*self.statement).options)
                .filter(|&option| value::c_bytes((*option).defname) == b"format")
                .last()
                .map(|option| value::c_bytes(pg_sys::defGetString(option)))
        };
        match name {
            Some(b"json") => ExplainFormat::EXPLAIN_FORMAT_JSON,
            Some(b"xml") => ExplainFormat::EXPLAIN_FORMAT_XML,
            Some(b"yaml") => ExplainFormat::EXPLAIN_FORMAT_YAML,
            _ => ExplainFormat::EXPLAIN_FORMAT_TEXT,
        }
    }

    /// Sends `rows`, with a section in the last query's group.
    pub fn send(&self, mut rows: Vec<Vec<u8>>, title: &CStr, section: &[(&CStr, Property)]) {
        let format = self.format();
        let (section, closing) = render(format, title, section);
        if format == ExplainFormat::EXPLAIN_FORMAT_TEXT {
            let lines = section.split(|&byte| byte == b'\n');
            rows.extend(lines.filter(|line| !line.is_empty()).map(<[u8]>::to_vec));
        } else if let [document] = &mut rows[..]
            && let Some(open) = document.strip_suffix(&closing[..])
            // A statement that has no plan is no group in YAML, where nothing closes one.
            && open.contains(&b'\n')
        {
            *document = [open, &section, &closing].concat();
        }
        // SAFETY: as EXPLAIN sends its own rows, whose one column is laid out as text in any format.
        unsafe {
            let description = pg_sys::ExplainResultDesc(self.statement);
            let slots = &raw const pg_sys::TTSOpsVirtual;
            let output = pg_sys::begin_tup_output_tupdesc(self.dest, description, slots);
            for row in rows {
                let text =
                    pg_sys::cstring_to_text_with_len(row.as_ptr().cast(), row.len() as c_int);
                let (mut values, mut nulls) = ([pg_sys::Datum::from(text)], [false]);
                pg_sys::do_tup_output(output, values.as_mut_ptr(), nulls.as_mut_ptr());
            }
            pg_sys::end_tup_output(output);
        }
    }
}

/// The section as it looks at the end of a query's group, and what closes the output after it.
fn render(
    format: ExplainFormat::Type,
    title: &CStr,
    section: &[(&CStr, Property)],
) -> (Vec<u8>, Vec<u8>) {
    let (query, title_text) = (c"Query".as_ptr(), title.as_ptr());
    // SAFETY: PostgreSQL's formatting routines, called in the order that EXPLAIN calls them.
    unsafe {
        let state = pg_sys::NewExplainState();
        (*state).format = format;
        let output = (*state).str_;
        let written = || value::c_bytes((*output).data);
        pg_sys::ExplainBeginOutput(state);
        pg_sys::ExplainOpenGroup(query, null(), true, state);
        pg_sys::ExplainPropertyBool(c"Plan".as_ptr(), true, state);
        let start = written().len();

        pg_sys::ExplainOpenGroup(title_text, title_text, true, state);
        let is_text = format == ExplainFormat::EXPLAIN_FORMAT_TEXT;
        if is_text {
            pg_sys::appendStringInfoString(output, title_text);
            pg_sys::appendStringInfoString(output, c":\n".as_ptr());
            (*state).indent += 1;
        }
        for (name, property) in section {
            if !matches!(property, Property::List(items) if is_text && items.is_empty()) {
                write(state, name, property);
            }
        }
        pg_sys::ExplainCloseGroup(title_text, title_text, true, state);
        let end = written().len();

        pg_sys::ExplainCloseGroup(query, null(), true, state);
        pg_sys::ExplainEndOutput(state);
        (written()[start..end].to_vec(), written()[end..].to_vec())
    }
}

/// # Safety
/// `state` has a group open.
unsafe fn write(state: *mut ExplainState, name: &CStr, property: &Property) {
    let name = name.as_ptr();
    // SAFETY: the caller's promise; the texts outlive the calls.
    unsafe {
        match property {
            Property::Flag(flag) => pg_sys::ExplainPropertyBool(name, *flag, state),
            Property::Text(text) => {
                pg_sys::ExplainPropertyText(name, to_client(text).as_ptr(), state)
            }
            Property::List(items) => {
                let mut texts = null_mut();
                for item in items {
                    list::push(&mut texts, pg_sys::pstrdup(to_client(item).as_ptr()));
                }
                pg_sys::ExplainPropertyList(name, texts, state);
            }
        }
    }
}

/// The rows, of one text column, that `run` sends to the receiver that it is given.
fn collect(run: impl FnOnce(*mut DestReceiver)) -> Vec<Vec<u8>> {
    #[repr(C)]
    struct Collector(DestReceiver, Vec<Vec<u8>>);
    #[pg_guard]
    unsafe extern "C-unwind" fn receive(slot: *mut TupleTableSlot, own: *mut DestReceiver) -> bool {
        // SAFETY: the receiver is the first field of a `Collector`, and EXPLAIN's slot is virtual.
        unsafe {
            let row = value::with_bytes(*(*slot).tts_values, -1, false, <[u8]>::to_vec);
            (*own.cast::<Collector>()).1.push(row);
        }
        true
    }
    unsafe extern "C-unwind" fn startup(_: *mut DestReceiver, _: c_int, _: pg_sys::TupleDesc) {}
    unsafe extern "C-unwind" fn shutdown(_: *mut DestReceiver) {}
    let receiver = DestReceiver {
        receiveSlot: Some(receive),
        rStartup: Some(startup),
        rShutdown: Some(shutdown),
        rDestroy: Some(shutdown),
        mydest: pg_sys::CommandDest::DestNone,
    };
    let mut collector = Collector(receiver, Vec::new());
    run((&raw mut collector).cast());
    collector.1
}
