//! Sends a stored result.

use super::format::{pieces, push_piece, split_body};
use crate::pg::receiver::Client;
use crate::pg::tuples::Tuples;

/// What may be done with encoded rows in this run.
#[derive(Clone, Copy, PartialEq)]
pub enum Encode {
    /// Output may differ from that of an earlier run.
    Never,
    Reuse,
    /// Reuse them, or make them, up to this many bytes.
    Make(usize),
}

/// How far a portal has got in an entry's rows.
#[derive(Default)]
pub struct Rows {
    sent: u64,
    offset: usize,
}

impl Rows {
    /// Sends up to `count` more (0: all) of the `total` rows in `body`. Returns how many, and the
    /// encoded rows to add to the entry if it made them.
    pub fn send(
        &mut self,
        body: &[u8],
        total: u64,
        count: u64,
        encode: Encode,
        client: Client,
    ) -> (u64, Option<Vec<u8>>) {
        let (tuples, encoded) = split_body(body);
        let is_whole = self.sent == 0 && total > 0 && (count == 0 || count >= total);
        if let Some(wire) = client
            .wire()
            .filter(|_| is_whole && encode != Encode::Never)
        {
            let mut messages = pieces(encoded);
            let mut made = None;
            let is_sent = match (messages.next(), encode) {
                (Some(form), _) if form.iter().copied().eq(wire.form()) => {
                    wire.send(messages);
                    true
                }
                (None, Encode::Make(limit)) if wire.is_valid() => {
                    push_piece(made.insert(Vec::new()), &wire.form().collect::<Vec<_>>());
                    wire.encode(Tuples::new(tuples), |message| {
                        made.take_if(|made| made.len() + message.len() > limit);
                        made.iter_mut().for_each(|made| push_piece(made, message));
                    });
                    true
                }
                _ => false,
            };
            if is_sent {
                (self.sent, self.offset) = (total, tuples.len());
                return (total, made);
            }
        }
        (self.send_tuples(body, count, client), None)
    }

    /// Whether `body`, which may be empty, has tuples that were not sent.
    pub fn has_more_in(&self, body: &[u8]) -> bool {
        !body.is_empty() && self.offset < split_body(body).0.len()
    }

    /// Like [`Rows::send`], with no use of encoded rows.
    pub fn send_tuples(&mut self, body: &[u8], count: u64, client: Client) -> u64 {
        let (tuples, _) = split_body(body);
        let mut rest = Tuples::new(&tuples[self.offset..]);
        let sent = client.send_tuples(rest.by_ref().take(if count == 0 {
            usize::MAX
        } else {
            count as usize
        }));
        self.sent += sent;
        self.offset = tuples.len() - rest.remaining();
        sent
    }
}
