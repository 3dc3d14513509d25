//! Errors, warnings and notices for users.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::{PgLogLevel, PgSqlErrorCode, pg_sys};

use super::text::encoding::to_client;

/// Raises an error that says what to do about it.
pub fn fail(code: PgSqlErrorCode, message: impl Into<String>, hint: impl Into<String>) -> ! {
    send(PgLogLevel::ERROR, code, &message.into(), Some(&hint.into()));
    unreachable!("an error does not return")
}

/// Raises anew an error that was caught.
pub(super) fn repeat(code: PgSqlErrorCode, message: &str) -> ! {
    send(PgLogLevel::ERROR, code, message, None);
    unreachable!("an error does not return")
}

pub fn warn(code: PgSqlErrorCode, message: impl Into<String>, hint: impl Into<String>) {
    let (message, hint) = (message.into(), hint.into());
    send(PgLogLevel::WARNING, code, &message, Some(&hint));
}

pub fn notice(message: &str) {
    let code = PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION;
    send(PgLogLevel::NOTICE, code, message, None);
}

/// pgrx's own reports are in UTF-8, whatever the database's encoding.
fn send(level: PgLogLevel, code: PgSqlErrorCode, message: &str, hint: Option<&str>) {
    let (message, hint) = (to_client(message), hint.map(to_client));
    let mut data = pg_sys::ErrorData {
        elevel: level as c_int,
        sqlerrcode: code as c_int,
        filename: c"report.rs".as_ptr(),
        funcname: c"pg_query_cache".as_ptr(),
        message: message.as_ptr().cast_mut(),
        hint: hint
            .as_ref()
            .map_or(null_mut(), |hint| hint.as_ptr().cast_mut()),
        ..Default::default()
    };
    // SAFETY: PostgreSQL copies the message and the hint, and the other texts are static.
    unsafe { pg_sys::ThrowErrorData(&mut data) }
}

/// Writes a line to the server's log, and never to a client.
#[track_caller]
pub fn log(message: impl Into<String>) {
    let code = PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION;
    send(PgLogLevel::LOG_SERVER_ONLY, code, &message.into(), None);
}

/// The first two characters of an SQLSTATE, which PostgreSQL packs six bits to a character.
pub(super) fn class(code: i32) -> [u8; 2] {
    [code, code >> 6].map(|bits| (bits & 0x3F) as u8 + b'0')
}
