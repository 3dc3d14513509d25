//! The key of a result.
//!
//! ```text
//! | database | length | text | resolved tree | parameters | settings | session values | prefix length |
//! |<------- prefix: made when planning ----->|<------------- made at each execution -------------->|
//! ```

use std::cell::OnceCell;
use std::ffi::CStr;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Inputs, Statement, libraries, projections};
use crate::pg::guc::{self, Selection, Setting};
use crate::pg::session::SessionValue;
use crate::pg::{Local, Oid, catalog, params::Params, session};
use crate::reason::{Cause, Reason};

/// Settings that built-in functions read. With `client_min_messages`, a session that would be sent
/// a notice never gets a result from one that was not. The last three decide how a query may fail.
const SHAPING: &str = "TimeZone timezone_abbreviations DateStyle IntervalStyle extra_float_digits bytea_output \
    lc_monetary lc_numeric lc_time default_text_search_config xmlbinary xmloption array_nulls quote_all_identifiers \
    standard_conforming_strings transform_null_equals client_min_messages temp_file_limit max_stack_depth \
    exit_on_error";

/// The planner's settings are in the key too, because the plan decides the order of unsorted rows
/// and which of them a LIMIT keeps. These ones change no plan, or are covered by the resolved tree.
const NOT_SHAPING: &str = "search_path plan_cache_mode temp_buffers effective_io_concurrency maintenance_io_concurrency \
    jit jit_above_cost jit_inline_above_cost jit_optimize_above_cost";

/// Settings that a function's body is parsed under, and the language of the errors that it can catch.
const SHAPING_BODIES: &str = "backslash_quote escape_string_warning lc_messages";

static FOR_EVERY_KEY: Local<OnceCell<Selection>> = Local::new(OnceCell::new());
static FOR_BODIES: Local<OnceCell<Selection>> = Local::new(OnceCell::new());
static FOR_CONSTANTS: Local<OnceCell<Selection>> = Local::new(OnceCell::new());

pub fn select_settings() {
    let is_in = |list: &str, setting: Setting| {
        list.split(' ')
            .any(|name| name.as_bytes() == setting.name())
    };
    let shaping = Setting::all().filter(|&setting| {
        let steers = setting.steers_planner() && !setting.is_of_library();
        is_in(SHAPING, setting) || (steers && !is_in(NOT_SHAPING, setting))
    });
    FOR_EVERY_KEY.get_or_init(|| Selection::new(shaping));
    let shaping = Setting::all().filter(|&setting| is_in(SHAPING_BODIES, setting));
    FOR_BODIES.get_or_init(|| Selection::new(shaping));
    let shaping = Setting::all().filter(|&one| is_in(SHAPING, one) || is_in(SHAPING_BODIES, one));
    FOR_CONSTANTS.get_or_init(|| Selection::new(shaping));
}

pub(super) fn begin_prefix(database: Oid, text: &[u8]) -> Vec<u8> {
    let mut prefix = Vec::with_capacity(text.len() * 3 + 128);
    prefix.extend_from_slice(&database.to_le_bytes());
    prefix.extend_from_slice(&(text.len() as u32).to_le_bytes());
    prefix.extend_from_slice(text);
    prefix
}

/// The statement's text, in its database's encoding.
pub fn text_of_key(key: &[u8]) -> &[u8] {
    let text = || {
        let (length, rest) = key.get(4..)?.split_first_chunk()?;
        rest.get(..u32::from_le_bytes(*length) as usize)
    };
    text().unwrap_or_default()
}

#[derive(Default)]
pub struct Key {
    pub bytes: Vec<u8>,
    pub hash: u64,
}

impl Key {
    /// Makes this the key of `statement`, run now with `params`.
    pub fn set(&mut self, statement: &Statement, params: Params) -> Result<(), Reason> {
        let key = &mut self.bytes;
        key.clear();
        key.extend_from_slice(statement.key_prefix);
        if !params.append_to(key) {
            return Err(Cause::Record.into());
        }
        let start = key.len();
        append_environment(statement.inputs, key);
        // PostgreSQL keeps a saved plan through a SET, with its choices and the constants that it folded.
        let planned_under = statement.planned_under;
        let differs = !planned_under.is_empty() && planned_under != &key[start..];
        key.push(differs.into());
        if differs {
            key.extend_from_slice(planned_under);
        }
        if statement.inputs.intersects(
            Inputs::SESSION
                | Inputs::PROJECTIONS
                | Inputs::SRS_NAMES
                | Inputs::SEARCH_CONFIGURATION,
        ) {
            append_session(statement.inputs, statement.settings, key)?;
        }
        key.extend_from_slice(&(statement.key_prefix.len() as u32).to_le_bytes());
        self.hash = xxh3_64_with_seed(
            &key[statement.key_prefix.len()..],
            u64::from_le_bytes(statement.prefix_hash),
        );
        Ok(())
    }

    /// Whether `statement` would get this key again.
    pub fn still_holds(&self, statement: &Statement, params: Params) -> bool {
        let mut again = Key::default();
        again.set(statement, params).is_ok() && again.bytes == self.bytes
    }
}

/// Appends what the planner, too, may read of the session.
#[inline]
pub(super) fn append_environment(inputs: Inputs, key: &mut Vec<u8>) {
    FOR_EVERY_KEY
        .get()
        .expect("settings are selected at the start")
        .append_to(key);
    libraries::append_planner_settings(key);
    if inputs.intersects(Inputs::SEARCH_PATH | libraries::SETTINGS) {
        append_environment_of_code(inputs, key);
    }
}

fn append_environment_of_code(inputs: Inputs, key: &mut Vec<u8>) {
    if inputs.intersects(libraries::SETTINGS) {
        libraries::append_settings(inputs, key);
    }
    if inputs.intersects(Inputs::BODY | Inputs::CHECK_CODE) {
        FOR_BODIES
            .get()
            .expect("settings are selected at the start")
            .append_to(key);
    }
    if inputs.contains(Inputs::BODY) {
        append_names_of_bodies(key);
        session::append_value(SessionValue::CurrentUser, key);
        if inputs.contains(Inputs::DATE) {
            session::append_value(SessionValue::Date, key);
        }
    } else if inputs.contains(Inputs::SEARCH_PATH) {
        session::append_search_path(key);
    }
}

/// Appends the schemas in which a body looks for names. A temporary type may hide any other, and a
/// function's owner may be allowed schemas that its caller is not.
pub(super) fn append_names_of_bodies(key: &mut Vec<u8>) {
    session::append_search_path_setting(key);
    session::append_search_path(key);
    key.extend(session::temporary_schema().unwrap_or(0).to_le_bytes());
}

/// Appends the settings that may shape a constant in a body.
pub(super) fn append_settings_of_bodies(key: &mut Vec<u8>) {
    FOR_CONSTANTS
        .get()
        .expect("settings are selected at the start")
        .append_to(key);
    libraries::append_loaded_settings(key);
}

/// A hash of the session's values that a statement with these `inputs` and `settings` reads.
#[inline]
pub fn session_hash(inputs: Inputs, settings: &[u8]) -> u64 {
    if !inputs.intersects(Inputs::SESSION) {
        return 0;
    }
    let mut values = Vec::new();
    let is_whole = append_session(inputs & Inputs::SESSION, settings, &mut values).is_ok();
    xxh3_64_with_seed(&values, is_whole.into())
}

fn append_session(inputs: Inputs, settings: &[u8], key: &mut Vec<u8>) -> Result<(), Reason> {
    const VALUES: [(Inputs, SessionValue); 5] = [
        (Inputs::DATE, SessionValue::Date),
        (Inputs::CURRENT_USER, SessionValue::CurrentUser),
        (Inputs::SESSION_USER, SessionValue::SessionUser),
        (Inputs::DATABASE, SessionValue::Database),
        (Inputs::SCHEMA, SessionValue::Schema),
    ];
    if projections::are_read(inputs) {
        projections::require_current()?;
    }
    if inputs.contains(Inputs::SEARCH_CONFIGURATION) {
        let found = catalog::default_search_configuration().ok_or(Cause::SearchConfiguration)?;
        key.extend_from_slice(&found.to_le_bytes());
    }
    if inputs.contains(Inputs::SCHEMA) && session::may_create_temporary_schema() {
        return Err(Cause::TemporarySchema.into());
    }
    for (_, value) in VALUES
        .into_iter()
        .filter(|&(input, _)| inputs.intersects(input))
    {
        session::append_value(value, key);
    }
    for name in settings
        .split_inclusive(|&byte| byte == 0)
        .filter_map(|name| CStr::from_bytes_with_nul(name).ok())
    {
        if !guc::append_setting(name, key) {
            return Err(Cause::Setting.of(format!(
                "{}, which not every role may read",
                catalog::to_utf8(name.to_bytes())
            )));
        }
    }
    Ok(())
}
