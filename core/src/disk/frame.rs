//! The form of every file: a preamble and then checksummed, compressed frames.
//!
//! ```text
//! file:   | magic | format | frame | frame | ...
//! frame:  | stored length | raw length | checksum | lz4 block, or the raw bytes |
//! ```
//! A checksum also covers the file's id and the frame's offset, so a frame that is intact but
//! from another file or place fails too.

use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::SystemTime;

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::store::Body;

/// How much a writer should gather for a frame.
pub const CHUNK_BYTES: usize = 256 << 10;
/// The most that a frame holds, and so the largest row of a streamed result.
pub const MAX_CHUNK_BYTES: usize = 64 << 20;

pub const MAGIC: &[u8; 12] = b"query_cache\0";
/// Raise it with any change to what a file holds, keys and heads included.
const FORMAT: u32 = 2;
pub const PREAMBLE_BYTES: u64 = 16;
const HEADER_BYTES: usize = 16;

pub fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

fn checksum(id: u64, offset: u64, raw_len: u32, stored: &[u8]) -> u64 {
    let seed = xxh3_64_with_seed(bytemuck::bytes_of(&[offset, raw_len.into()]), id);
    xxh3_64_with_seed(stored, seed)
}

/// Makes `buffer` at least `len` long. Running out of memory is an error here, not an abort.
fn lengthen(buffer: &mut Vec<u8>, len: usize) -> io::Result<()> {
    buffer.try_reserve_exact(len.saturating_sub(buffer.len()))?;
    buffer.resize(len.max(buffer.len()), 0);
    Ok(())
}

pub struct FrameWriter {
    file: BufWriter<File>,
    id: u64,
    len: u64,
    scratch: Vec<u8>,
}

impl FrameWriter {
    pub fn create(path: &Path, id: u64) -> io::Result<Self> {
        let file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)?;
        let mut file = BufWriter::with_capacity(64 << 10, file);
        file.write_all(MAGIC)?;
        file.write_all(&FORMAT.to_le_bytes())?;
        Ok(FrameWriter {
            file,
            id,
            len: PREAMBLE_BYTES,
            scratch: Vec::new(),
        })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Appends a frame, if `allow` accepts the length that the file would then have.
    pub fn write(
        &mut self,
        raw: &[u8],
        allow: impl FnOnce(u64) -> io::Result<()>,
    ) -> io::Result<()> {
        if raw.len() > MAX_CHUNK_BYTES {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        lengthen(
            &mut self.scratch,
            lz4_flex::block::get_maximum_output_size(raw.len()),
        )?;
        let stored = match lz4_flex::compress_into(raw, &mut self.scratch) {
            Ok(len) if len < raw.len() => &self.scratch[..len],
            _ => raw,
        };
        let end = self.len + (HEADER_BYTES + stored.len()) as u64;
        allow(end)?;
        let lengths = (raw.len() as u64) << 32 | stored.len() as u64;
        let sum = checksum(self.id, self.len, raw.len() as u32, stored);
        for part in [&lengths.to_le_bytes(), &sum.to_le_bytes(), stored] {
            self.file.write_all(part)?;
        }
        self.len = end;
        Ok(())
    }

    pub fn write_value(
        &mut self,
        value: &impl Serialize,
        allow: impl FnOnce(u64) -> io::Result<()>,
    ) -> io::Result<()> {
        self.write(
            &postcard::to_stdvec(value).map_err(io::Error::other)?,
            allow,
        )
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

pub struct FrameReader {
    file: File,
    id: u64,
    pub offset: u64,
    stored: Vec<u8>,
    /// The start of the file, if that is read from memory.
    held: Vec<u8>,
}

impl FrameReader {
    pub fn open(path: &Path, id: u64) -> io::Result<Self> {
        let reader = FrameReader {
            file: File::open(path)?,
            id,
            offset: PREAMBLE_BYTES,
            stored: Vec::new(),
            held: Vec::new(),
        };
        let mut preamble = [0; PREAMBLE_BYTES as usize];
        read_at(&reader.file, &[], &mut preamble, 0)?;
        if preamble.strip_prefix(MAGIC) != Some(&FORMAT.to_le_bytes()) {
            return Err(damaged("the file has another format"));
        }
        Ok(reader)
    }

    /// Differs once the file has been written to, unless that was within a tick of the last time.
    pub fn revision(&self) -> Option<(u64, SystemTime)> {
        let found = self.file.metadata().ok()?;
        Some((found.len(), found.modified().ok()?))
    }

    /// Copies the first `len` bytes to memory, if there is room, and reads them from there afterwards.
    pub fn hold(&mut self, len: usize) -> io::Result<()> {
        let mut held = Vec::new();
        if lengthen(&mut held, len).is_ok() {
            read_at(&self.file, &[], &mut held, 0)?;
            self.held = held;
        }
        Ok(())
    }

    /// Reads and checks the next frame, and returns its stored and raw lengths.
    pub fn check(&mut self) -> io::Result<(usize, usize)> {
        let mut header = [[0; 8]; 2];
        read_at(
            &self.file,
            &self.held,
            header.as_flattened_mut(),
            self.offset,
        )?;
        let [lengths, sum] = header.map(u64::from_le_bytes);
        let (stored_len, raw_len) = (lengths as u32 as usize, (lengths >> 32) as usize);
        if stored_len > raw_len || raw_len > MAX_CHUNK_BYTES {
            return Err(damaged("a length is out of range"));
        }
        lengthen(&mut self.stored, stored_len)?;
        let stored = &mut self.stored[..stored_len];
        read_at(
            &self.file,
            &self.held,
            stored,
            self.offset + HEADER_BYTES as u64,
        )?;
        if checksum(self.id, self.offset, raw_len as u32, stored) != sum {
            return Err(damaged("a checksum does not match"));
        }
        self.offset += (HEADER_BYTES + stored_len) as u64;
        Ok((stored_len, raw_len))
    }

    /// Appends the next frame's contents to `body`.
    pub fn read(&mut self, body: &mut Body) -> io::Result<()> {
        let (stored_len, raw_len) = self.check()?;
        let (stored, raw) = (&self.stored[..stored_len], body.lengthen(raw_len)?);
        if stored_len == raw_len {
            raw.copy_from_slice(stored);
        } else if lz4_flex::decompress_into(stored, raw).ok() != Some(raw_len) {
            return Err(damaged("a block does not decompress"));
        }
        Ok(())
    }

    pub fn read_value<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut bytes = Body::default();
        self.read(&mut bytes)?;
        postcard::from_bytes(&bytes).map_err(|_| damaged("a header cannot be read"))
    }
}

fn read_at(file: &File, held: &[u8], into: &mut [u8], offset: u64) -> io::Result<()> {
    if let Some(bytes) = held.get(offset as usize..offset as usize + into.len()) {
        into.copy_from_slice(bytes);
        return Ok(());
    }
    file.read_exact_at(into, offset)
        .map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => damaged("the file is truncated"),
            _ => error,
        })
}
