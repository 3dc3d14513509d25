//! Copies a result while it streams to the client.

use query_cache_core::disk::{CHUNK_BYTES, MAX_CHUNK_BYTES};

use super::format::LENGTH_BYTES;
use crate::pg::tuples::{Row, Tuples};
use crate::reason::Cause;

/// Takes a result that has outgrown memory, in chunks that each have the form of a body.
pub trait Sink {
    fn write(&mut self, chunk: &[u8]) -> Result<(), Cause>;
}

pub enum Captured<S> {
    /// The body of an entry.
    Body(Vec<u8>),
    Sunk(S),
}

pub struct Capture<S> {
    /// Or why nothing is kept any more.
    body: Result<Vec<u8>, Cause>,
    limit: usize,
    sink: Option<S>,
    is_sinking: bool,
}

impl<S: Sink> Capture<S> {
    pub fn new(limit: usize, sink: Option<S>) -> Self {
        let mut body = Vec::with_capacity(512);
        body.resize(LENGTH_BYTES, 0);
        Capture {
            body: Ok(body),
            limit: limit + LENGTH_BYTES,
            sink,
            is_sinking: false,
        }
    }

    /// False if the result cannot be stored, from which point nothing is kept.
    #[inline]
    pub fn add(&mut self, row: &Row) -> bool {
        if let Ok(body) = &mut self.body
            && !row.append_to(body, self.limit)
            && let Err(cause) = self.overflow(row)
        {
            self.give_up(cause);
        }
        self.body.is_ok()
    }

    pub fn give_up(&mut self, cause: Cause) {
        (self.body, self.sink) = (Err(cause), None);
    }

    #[cold]
    fn overflow(&mut self, row: &Row) -> Result<(), Cause> {
        self.flush()?;
        (self.limit, self.is_sinking) = (CHUNK_BYTES, true);
        let is_added = self
            .body
            .as_mut()
            .is_ok_and(|body| row.append_to(body, MAX_CHUNK_BYTES));
        is_added.then_some(()).ok_or(Cause::TooLarge)
    }

    /// Hands the rows so far to the sink, cut so that a reader needs little memory.
    fn flush(&mut self) -> Result<(), Cause> {
        let (Ok(body), Some(sink)) = (&mut self.body, &mut self.sink) else {
            return Err(Cause::TooLarge);
        };
        let mut start = 0;
        while start + LENGTH_BYTES < body.len() {
            let mut rest = Tuples::new(&body[start + LENGTH_BYTES..]);
            let all = rest.remaining();
            while rest.next().is_some() && all - rest.remaining() < CHUNK_BYTES {}
            let length = all - rest.remaining();
            // The length overwrites the end of the chunk before, which has been written.
            sink.write(seal(&mut body[start..][..LENGTH_BYTES + length]))?;
            start += length;
        }
        body.truncate(LENGTH_BYTES);
        body.shrink_to(CHUNK_BYTES);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Captured<S>, Cause> {
        if self.is_sinking && self.body.is_ok() {
            self.flush()?;
            return self.sink.map(Captured::Sunk).ok_or(Cause::TooLarge);
        }
        let mut body = self.body?;
        seal(&mut body);
        Ok(Captured::Body(body))
    }
}

/// Fills in the length of the tuples that follow it.
fn seal(body: &mut [u8]) -> &[u8] {
    let length = (body.len() - LENGTH_BYTES) as u64;
    body[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
    body
}
