//! Whether two replies are the same, and how to say that they are not.
//!
//! A difference is text. Its first line is the symptom, which names no table or value.

use crate::wire::{Message, Reply};

/// Byte for byte, but for the parts of an error or notice that a client cannot rely on.
pub(super) fn same(cached: &Reply, plain: &Reply) -> bool {
    cached.0.len() == plain.0.len() && first_difference(cached, plain).is_none()
}

fn first_difference<'a>(cached: &'a Reply, plain: &'a Reply) -> Option<(&'a Message, &'a Message)> {
    let differ = |(a, b): &(&Message, &Message)| {
        a != b && !(a.tag == b.tag && matches!(a.tag, b'E' | b'N') && fields(a) == fields(b))
    };
    cached.0.iter().zip(&plain.0).find(differ)
}

/// Less the place in the source, and what two plain servers would not agree on.
fn fields(report: &Message) -> Vec<&[u8]> {
    let ignored: &[u8] = match report.field(b'C').as_deref() {
        // The detail of a serialization failure has transaction ids.
        Some("40001") => b"FLRD",
        // The context of a lock timeout has the position of a row, perhaps in a catalog.
        Some("55P03") => b"FLRW",
        _ => b"FLR",
    };
    let fields = report.body.split(|&byte| byte == 0);
    fields
        .filter(|field| field.first().is_some_and(|code| !ignored.contains(code)))
        .collect()
}

pub(super) fn difference(what: &str, cached: &Reply, plain: &Reply) -> String {
    let symptom = match (cached.sqlstate(), plain.sqlstate()) {
        (Some(ours), None) => format!("error {ours} only with the cache"),
        (None, Some(theirs)) => format!("error {theirs} only without the cache"),
        (Some(ours), Some(theirs)) if ours != theirs => {
            format!("error {ours} in place of {theirs}")
        }
        (Some(code), Some(_)) => format!("error {code} comes in another way"),
        (None, None) => match first_difference(cached, plain).map(|(a, b)| [a.tag, b.tag]) {
            Some(tags) if tags.contains(&b'N') => "the notices differ".into(),
            Some(tags) if tags.contains(&b'T') => "the columns differ".into(),
            _ => "the rows differ".into(),
        },
    };
    let mut text = format!(
        "{symptom}\n{what}\nwith the cache: {}\nwithout: {}",
        show(cached),
        show(plain)
    );
    if let Some(messages) = first_difference(cached, plain) {
        text += &format!("\nfirst at: {messages:?}");
    }
    text
}

/// The rows, errors and notices, and the other messages by their letters.
pub(super) fn show(reply: &Reply) -> String {
    let show = |message: &Message| match message.tag {
        b'D' => format!("({})", Reply(vec![message.clone()]).text().escape_debug()),
        b'E' | b'N' => format!("[{}]", message.field(b'M').unwrap_or_default()),
        tag => char::from(tag).into(),
    };
    reply.0.iter().map(show).collect::<Vec<_>>().join(" ")
}

/// `locks` are lines that start with the kind of lock.
pub(super) fn lock_difference(how: &str, what: &str, locks: &[&String]) -> Result<(), String> {
    let Some(first) = locks.first() else {
        return Ok(());
    };
    let kind = first.split('|').next().unwrap_or_default();
    Err(format!("a lock is {how}: {kind}\n{what}\n{locks:?}"))
}
