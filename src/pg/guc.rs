//! Settings, read straight from their variables.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, config_generic, config_type};

use super::{Oid, compat, value};

/// A setting. Only a placeholder is ever freed, when a library that defines it is loaded.
#[derive(Clone, Copy)]
pub struct Setting(*mut config_generic);

impl Setting {
    pub fn all() -> impl Iterator<Item = Setting> {
        compat::all_settings()
            .iter()
            .map(|&setting| Setting(setting))
    }

    pub(super) fn as_ptr(self) -> *mut config_generic {
        self.0
    }

    pub fn name(self) -> &'static [u8] {
        // SAFETY: a name lives as long as its setting.
        unsafe { value::c_bytes((*self.0).name) }
    }

    /// Whether `EXPLAIN (SETTINGS)` lists it as one that steers the planner.
    pub fn steers_planner(self) -> bool {
        // SAFETY: as for `name`.
        unsafe { (*self.0).flags as u32 & pg_sys::GUC_EXPLAIN != 0 }
    }

    /// Whether it is not one of PostgreSQL's own.
    pub fn is_of_library(self) -> bool {
        // SAFETY: as for `name`.
        unsafe { (*self.0).group == pg_sys::config_group::CUSTOM_OPTIONS }
    }

    /// Whether setting it takes no privilege.
    pub fn is_for_any_role(self) -> bool {
        // SAFETY: as for `name`.
        unsafe { (*self.0).context == pg_sys::GucContext::PGC_USERSET }
    }

    /// Whether it was given a value before any library defined it.
    pub fn is_placeholder(self) -> bool {
        // SAFETY: as for `name`.
        unsafe { (*self.0).flags as u32 & pg_sys::GUC_CUSTOM_PLACEHOLDER != 0 }
    }

    /// Who gave it its value, if anybody did. An empty placeholder may have been set or not.
    pub fn setter(self) -> Option<Setter> {
        use pg_sys::GucContext::{PGC_BACKEND, PGC_SU_BACKEND, PGC_SUSET, PGC_USERSET};
        // SAFETY: as for `name`.
        let setting = unsafe { &*self.0 };
        if setting.source == pg_sys::GucSource::PGC_S_DEFAULT && self.is_default() {
            return None;
        }
        Some(match setting.scontext {
            PGC_USERSET | PGC_BACKEND => Setter::Role(setting.srole.to_u32()),
            PGC_SUSET | PGC_SU_BACKEND => Setter::Superuser,
            _ => Setter::Configuration,
        })
    }

    /// A text is good until the next `SET`.
    pub fn value(self) -> Value<'static> {
        self.value_and_default().0
    }

    pub fn is_default(self) -> bool {
        let (value, default) = self.value_and_default();
        value == default
    }

    #[inline]
    fn value_and_default(self) -> (Value<'static>, Value<'static>) {
        macro_rules! read {
            ($kind:ident, $wrap:expr) => {{
                let setting = &*self.0.cast::<pg_sys::$kind>();
                ($wrap(*setting.variable as _), $wrap(setting.boot_val as _))
            }};
        }
        // SAFETY: each cast is to the struct that `vartype` names. An enum's options end with one
        // that has no name.
        unsafe {
            match (*self.0).vartype {
                config_type::PGC_BOOL => read!(config_bool, Value::Switch),
                config_type::PGC_INT => read!(config_int, Value::Integer),
                config_type::PGC_REAL => read!(config_real, Value::Real),
                config_type::PGC_ENUM => read!(config_enum, |number: i32| {
                    let mut option = (*self.0.cast::<pg_sys::config_enum>()).options;
                    while !(*option).name.is_null() && (*option).val != number {
                        option = option.add(1);
                    }
                    Value::Text(value::c_bytes((*option).name))
                }),
                _ => read!(config_string, |text| Value::Text(value::c_bytes(text))),
            }
        }
    }
}

#[derive(Clone, Copy)]
pub enum Setter {
    Configuration,
    Superuser,
    Role(Oid),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Value<'a> {
    Switch(bool),
    Integer(i32),
    Real(f64),
    Text(&'a [u8]),
}

impl Value<'_> {
    /// What `text` means to a setting with values like this one. It stays text if that is not plain.
    pub fn parse_like(self, text: &[u8]) -> Value<'_> {
        let parsed = match self {
            Value::Switch(_) => {
                let mut on = false;
                // SAFETY: it reads that many bytes, and writes the result.
                unsafe { pg_sys::parse_bool_with_len(text.as_ptr().cast(), text.len(), &mut on) }
                    .then_some(Value::Switch(on))
            }
            Value::Real(_) => str::from_utf8(text)
                .ok()
                .and_then(|text| text.parse().ok().map(Value::Real)),
            _ => None,
        };
        parsed.unwrap_or(Value::Text(text))
    }

    pub fn append_to(self, key: &mut Vec<u8>) {
        match self {
            Value::Switch(on) => key.push(on.into()),
            Value::Integer(number) => key.extend([2].iter().chain(&number.to_le_bytes())),
            Value::Real(number) => key.extend([3].iter().chain(&number.to_le_bytes())),
            Value::Text(text) => key.extend([4].iter().chain(text).chain(&[0])),
        }
    }
}

/// The text of a setting or a placeholder, good until the next `SET`. `None` if there is neither.
pub fn text_of(name: &CStr) -> Option<&'static [u8]> {
    // SAFETY: a look-up that allows a missing name, and returns null or a C string.
    unsafe {
        let text = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        (!text.is_null()).then(|| value::c_bytes(text))
    }
}

#[inline]
pub fn client_encoding() -> u8 {
    // SAFETY: reads a setting.
    unsafe { compat::raw::pg_get_client_encoding() as u8 }
}

/// Variables of one width, each with its number in the key and its value at boot.
type Variables<T> = Vec<(*const T, T, u8)>;

/// Some settings, arranged so that finding the few that were changed takes little time.
#[derive(Default)]
pub struct Selection {
    switches: Variables<u8>,
    integers: Variables<u32>,
    reals: Variables<u64>,
    texts: Vec<*const *const c_char>,
}

impl Selection {
    pub fn new(settings: impl Iterator<Item = Setting>) -> Selection {
        let mut selection = Selection::default();
        for (number, Setting(setting)) in (1..=u8::MAX).zip(settings) {
            // SAFETY: each cast is to the struct that `vartype` names.
            unsafe {
                match (*setting).vartype {
                    config_type::PGC_BOOL => {
                        let setting = &*setting.cast::<pg_sys::config_bool>();
                        selection.switches.push((
                            setting.variable.cast(),
                            setting.boot_val.into(),
                            number,
                        ));
                    }
                    config_type::PGC_INT => {
                        let setting = &*setting.cast::<pg_sys::config_int>();
                        selection.integers.push((
                            setting.variable.cast(),
                            setting.boot_val as u32,
                            number,
                        ));
                    }
                    config_type::PGC_ENUM => {
                        let setting = &*setting.cast::<pg_sys::config_enum>();
                        selection.integers.push((
                            setting.variable.cast(),
                            setting.boot_val as u32,
                            number,
                        ));
                    }
                    config_type::PGC_REAL => {
                        let setting = &*setting.cast::<pg_sys::config_real>();
                        selection.reals.push((
                            setting.variable.cast(),
                            setting.boot_val.to_bits(),
                            number,
                        ));
                    }
                    _ if Setting(setting).name() == b"TimeZone" => {
                        selection.texts.push(zone_name())
                    }
                    _ => selection
                        .texts
                        .push((*setting.cast::<pg_sys::config_string>()).variable.cast()),
                }
            }
        }
        selection
    }

    /// Appends the text settings, and those of the others that differ from their defaults.
    #[inline]
    pub fn append_to(&self, key: &mut Vec<u8>) {
        fn changed<T: Copy + PartialEq + Into<u64>>(variables: &Variables<T>, key: &mut Vec<u8>) {
            for &(variable, default, number) in variables {
                // SAFETY: the variables of settings are static.
                let value = unsafe { *variable };
                if value != default {
                    key.push(number);
                    key.extend_from_slice(&value.into().to_le_bytes()[..size_of::<T>()]);
                }
            }
        }
        changed(&self.switches, key);
        changed(&self.integers, key);
        changed(&self.reals, key);
        for &text in &self.texts {
            key.push(0);
            // SAFETY: the variable is static, and is null or holds a string until the next SET.
            key.extend_from_slice(unsafe { value::c_bytes(*text) });
        }
        key.push(0);
    }
}

/// Where the name of the session's zone is. The text of the setting will not do: an interval in it
/// was read under the `IntervalStyle` of its `SET`.
fn zone_name() -> *const *const c_char {
    // SAFETY: there is a zone from before any library is loaded.
    unsafe {
        let zone = pg_sys::session_timezone;
        assert!(
            pg_sys::pg_get_timezone_name(zone) == zone.cast_const().cast(),
            "this server lays out time zones in a way that pg_query_cache cannot read"
        );
    }
    (&raw const pg_sys::session_timezone).cast()
}

/// The setting's name if the cache overwrites its variable while parts of a query can run: in a
/// subtransaction of its own, and for a plan that it brings up late.
pub fn as_borrowed(name: &[u8]) -> Option<&'static str> {
    const BORROWED: [&str; 4] = [
        "client_min_messages",
        "exit_on_error",
        "lock_timeout",
        "log_min_messages",
    ];
    BORROWED
        .into_iter()
        .find(|it| name.eq_ignore_ascii_case(it.as_bytes()))
}

/// Appends what `current_setting(name)` returns. False if not every role may read it.
pub fn append_setting(name: &CStr, key: &mut Vec<u8>) -> bool {
    // SAFETY: look-ups that allow a missing name; the value is null or a string in the current memory context.
    unsafe {
        if pg_sys::GetConfigOptionFlags(name.as_ptr(), true) as u32 & pg_sys::GUC_SUPERUSER_ONLY
            != 0
        {
            return false;
        }
        let shown = pg_sys::GetConfigOptionByName(name.as_ptr(), std::ptr::null_mut(), true);
        key.push(shown.is_null().into());
        key.extend_from_slice(value::c_bytes(shown));
        key.push(0);
    }
    true
}

/// Whether GIN scans return a random part of their rows.
#[inline]
pub fn is_search_fuzzy() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::GinFuzzySearchLimit > 0 }
}
