//! Text in the database's encoding, which need not be UTF-8 nor convertible to it.
//!
//! Messages are put together in Rust strings, but nothing is converted on the way: a name comes out
//! with the bytes that it went in with. Only what its reader could not take is escaped, as `\xe9`.

use std::cell::RefCell;
use std::ffi::{CString, c_int};

use pgrx::pg_sys::{self, pg_enc};
use query_cache_core::hint;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::pg::Local;

const UTF8: c_int = pg_enc::PG_UTF8 as c_int;
const SQL_ASCII: c_int = pg_enc::PG_SQL_ASCII as c_int;
/// Outside UTF-8, a byte that is not ASCII travels as the private character this far above it.
const CARRIER: u32 = 0xf700;
/// How much is converted at a time, so that a text full of faults takes linear time.
const WINDOW: usize = 1024;

fn of_database() -> c_int {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetDatabaseEncoding() }
}

fn of_client() -> c_int {
    // SAFETY: reads a global.
    unsafe { pg_sys::pg_get_client_encoding() }
}

/// The database's text as part of a message. Only [`to_server`] and [`to_client`] make sense of it.
pub fn to_utf8(text: &[u8]) -> String {
    if text.is_ascii() || of_database() == UTF8 {
        return String::from_utf8_lossy(&escape_for(UTF8, text)).into_owned();
    }
    let carry = |&byte: &u8| match byte.is_ascii() {
        true => Some(char::from(byte)),
        false => char::from_u32(CARRIER + u32::from(byte)),
    };
    text.iter().filter_map(carry).collect()
}

/// The reverse of [`to_utf8`]. A zero byte ends the text.
pub fn to_server(text: &str) -> CString {
    let text = text.split('\0').next().unwrap_or_default();
    let (mut bytes, is_carried) = (Vec::new(), of_database() != UTF8);
    for c in text.chars() {
        match (c as u32).checked_sub(CARRIER) {
            Some(byte @ 0x80..=0xff) if is_carried => bytes.push(byte as u8),
            _ => bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    CString::new(escape_for(of_database(), &bytes)).expect("it has no zero byte")
}

/// [`to_server`] for a message, which must not fail for a character that the client lacks.
pub fn to_client(text: &str) -> CString {
    CString::new(escape_for_client(to_server(text).as_bytes())).expect("it has no zero byte")
}

pub fn escape_for_client(text: &[u8]) -> Vec<u8> {
    escape_for(of_client(), text)
}

pub fn client_can_take(text: &[u8]) -> bool {
    escape_for_client(text) == text
}

/// For JSON, which is Unicode, and for a name from a shared catalog, which may be in any encoding.
pub fn escape_for_utf8(text: &[u8]) -> Vec<u8> {
    escape_for(UTF8, text)
}

/// `text`, which was cut at a byte, without what is left of its last character.
pub fn clip(text: &[u8]) -> &[u8] {
    let encoding = match of_database() {
        SQL_ASCII => UTF8,
        known => known,
    };
    match valid_len(encoding, text) {
        len if text.len() - len < 4 => &text[..len],
        _ => text,
    }
}

/// Escapes what is not valid in the database's encoding or cannot be converted to `target`.
fn escape_for(target: c_int, mut text: &[u8]) -> Vec<u8> {
    if text.is_ascii() {
        return text.to_vec();
    }
    let (own, mut escaped) = (of_database(), Vec::new());
    while !text.is_empty() {
        let window = &text[..text.len().min(WINDOW)];
        let valid = &window[..valid_len(own, window)];
        let good = match (own, target) {
            (SQL_ASCII, _) => valid_len(target, valid),
            _ if target == own || target == SQL_ASCII => valid.len(),
            _ => convert(valid, target).map_or(valid.len(), |(taken, _)| taken),
        };
        let len = if good > 0 {
            escaped.extend_from_slice(&text[..good]);
            good
        } else {
            let len = char_len(valid).max(1);
            (text[..len].iter()).for_each(|byte| escaped.extend(format!("\\x{byte:02x}").bytes()));
            len
        };
        text = &text[len..];
    }
    escaped
}

fn valid_len(encoding: c_int, text: &[u8]) -> usize {
    // SAFETY: reads no more than that many bytes.
    unsafe {
        pg_sys::pg_encoding_verifymbstr(encoding, text.as_ptr().cast(), text.len() as c_int)
            as usize
    }
}

/// The length of the first character of `text`, if there is one.
fn char_len(text: &[u8]) -> usize {
    // SAFETY: in a server's encoding, the first byte tells.
    let of = |first: &u8| unsafe {
        pg_sys::pg_encoding_mblen(of_database(), (&raw const *first).cast())
    };
    text.first()
        .map_or(0, |first| (of(first) as usize).min(text.len()))
}

/// Converts as much of `text` as `target` has characters for: how much that was, and the result.
fn convert(text: &[u8], target: c_int) -> Option<(usize, Vec<u8>)> {
    // SAFETY: a look-up within a transaction, and a conversion that stops at a character that it
    // cannot convert, into a buffer of the worst-case size.
    unsafe {
        let conversion = pg_sys::IsTransactionState()
            .then(|| pg_sys::FindDefaultConversionProc(of_database(), target))
            .filter(|&found| found != pg_sys::InvalidOid)?;
        let (mut source, mut out) = (text.to_vec(), vec![0u8; text.len() * 4 + 1]);
        let taken = pg_sys::pg_do_encoding_conversion_buf(
            conversion,
            of_database(),
            target,
            source.as_mut_ptr(),
            source.len() as c_int,
            out.as_mut_ptr(),
            out.len() as c_int,
            true,
        );
        out.truncate(out.iter().position(|&byte| byte == 0)?);
        Some((taken as usize, out))
    }
}

/// A [`hint::Decode`] for the database's encoding.
pub fn decode(text: &[u8]) -> (char, usize) {
    static KNOWN: Local<RefCell<FxHashMap<Vec<u8>, char>>> =
        Local::new(RefCell::new(FxHashMap::with_hasher(FxBuildHasher)));
    if matches!(of_database(), UTF8 | SQL_ASCII) {
        return hint::decode_utf8(text);
    }
    let bytes = &text[..char_len(text)];
    let known = KNOWN.borrow().get(bytes).copied();
    let found = known.unwrap_or_else(|| {
        let converted = convert(bytes, UTF8).and_then(|(_, utf8)| String::from_utf8(utf8).ok());
        let found = converted.and_then(|text| text.chars().next());
        let found = found.unwrap_or(char::REPLACEMENT_CHARACTER);
        KNOWN.borrow_mut().insert(bytes.into(), found);
        found
    });
    (found, bytes.len())
}
