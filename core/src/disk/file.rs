//! One entry's file: the frames of its body, then its description. That comes last because a
//! streamed result's is known only then; the index says where it starts.

use std::io;
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::frame::{FrameReader, PREAMBLE_BYTES};
use super::index::Filed;
use crate::store::{Body, Copied, Header, Meta, NewEntry};

/// All of an entry but its body.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Description {
    /// The entry's, which it keeps from tier to tier.
    pub id: u64,
    pub hash: u64,
    pub key: Vec<u8>,
    pub stamps: Vec<u64>,
    pub head: Vec<u8>,
    pub meta: Meta,
    /// The body is too large for memory, and each chunk can be used alone.
    pub is_streamed: bool,
}

impl Description {
    pub fn of(id: u64, new: &NewEntry) -> Self {
        Description {
            id,
            hash: new.hash,
            key: new.key.to_vec(),
            stamps: new.stamps.to_vec(),
            head: new.head.to_vec(),
            meta: new.meta,
            is_streamed: false,
        }
    }

    pub fn with_body<'a>(&'a self, body: &'a [u8]) -> NewEntry<'a> {
        NewEntry {
            hash: self.hash,
            key: &self.key,
            stamps: &self.stamps,
            head: &self.head,
            body,
            meta: self.meta,
            ..NewEntry::default()
        }
    }
}

/// An open file. It stays readable even if the entry is evicted meanwhile.
pub struct EntryFile {
    pub filed: Filed,
    pub description: Description,
    frames: FrameReader,
    verified: Option<(u64, SystemTime)>,
}

impl EntryFile {
    pub(super) fn open(path: &Path, filed: Filed) -> io::Result<Self> {
        let mut frames = FrameReader::open(path, filed.id)?;
        frames.offset = filed.description_at;
        let description = frames.read_value()?;
        frames.offset = PREAMBLE_BYTES;
        Ok(EntryFile {
            filed,
            description,
            frames,
            verified: None,
        })
    }

    /// Makes `into` a copy of the entry without its body.
    pub fn describe(&self, into: &mut Copied) {
        into.header = Header {
            id: self.description.id,
            hits: self.filed.hits,
            bytes: self.filed.file_bytes,
            meta: self.description.meta,
        };
        into.stamps.clone_from(&self.description.stamps);
        into.head.clone_from(&self.description.head);
        into.body.clear();
    }

    fn is_at_end(&self) -> bool {
        self.frames.offset >= self.filed.description_at
    }

    /// Checks the whole body, so that a fault shows before a row is sent. One that takes no more
    /// than `hold_bytes` as it is stored stays in memory, where no later fault can reach it.
    /// `between` is called after each frame.
    pub fn verify(&mut self, hold_bytes: u64, mut between: impl FnMut()) -> io::Result<()> {
        self.verified = self.frames.revision();
        if self.filed.description_at <= hold_bytes {
            self.frames.hold(self.filed.description_at as usize)?;
        }
        while !self.is_at_end() {
            self.frames.check()?;
            between();
        }
        self.frames.offset = PREAMBLE_BYTES;
        Ok(())
    }

    /// Whether the file has been written to since [`EntryFile::verify`].
    pub fn has_changed(&self) -> bool {
        self.frames.revision() != self.verified
    }

    /// Replaces `body` with the next chunk, as it was written. False at the end.
    pub fn read_chunk(&mut self, body: &mut Body) -> io::Result<bool> {
        body.clear();
        let more = !self.is_at_end();
        if more {
            self.frames.read(body)?;
        }
        Ok(more)
    }

    /// Replaces `body` with all of the entry's.
    pub fn read_all(&mut self, body: &mut Body) -> io::Result<()> {
        body.clear();
        while !self.is_at_end() {
            self.frames.read(body)?;
        }
        Ok(())
    }
}
