//! Finding, listing and removing the entries that are not in memory.

use std::io;

use pgrx::{PgSqlErrorCode, check_for_interrupts};
use query_cache_core::disk::{EntryFile, Filed};
use query_cache_core::store::{Body, Copied, NewEntry};

use super::{drop_faulty, is_on, tier};
use crate::pg::files::Descriptor;
use crate::pg::receiver::Client;
use crate::pg::{self, pause, report};
use crate::query::Key;
use crate::result::Rows;
use crate::settings;
use crate::shared::counters::{self, Counter};
use crate::shared::{self, versions};

/// Where the rows of an entry from this tier are.
pub enum Found {
    /// In the copy, if they were asked for.
    Copied,
    Streamed(Box<Stream>),
}

impl Found {
    /// Whether the rows may no longer be what was checked. Before the first is sent, the query can
    /// still be computed instead.
    #[inline]
    pub fn is_damaged(&self) -> bool {
        matches!(self, Found::Streamed(stream) if stream.is_damaged())
    }
}

/// Copies the entry of `key`, if it is here, current and worth reading, and puts it back in memory.
#[inline]
pub fn fetch(
    key: &Key,
    with_rows: bool,
    entry: &mut Copied,
    is_current: fn(&Copied) -> bool,
) -> Option<Found> {
    if is_on() {
        look(key, with_rows, entry, is_current)
    } else {
        None
    }
}

#[inline(never)]
fn look(
    key: &Key,
    with_rows: bool,
    entry: &mut Copied,
    is_current: fn(&Copied) -> bool,
) -> Option<Found> {
    let disk = shared::disk::get();
    // The worker takes an entry out of the outbox only once its file is ready.
    let found = if disk.outbox.get(key.hash, &key.bytes, with_rows, entry) {
        is_current(entry).then_some(Found::Copied)?
    } else {
        let filed = tier().find(key.hash)?;
        if !disk
            .fixed
            .speed
            .is_worth_reading(filed.body_bytes, filed.compute_us)
        {
            return None;
        }
        read(filed, key, with_rows, entry, is_current)
            .inspect_err(|error| drop_faulty(&filed, error))
            .ok()??
    };
    if with_rows && matches!(found, Found::Copied) {
        promote(key, entry);
    }
    Some(found)
}

fn read(
    filed: Filed,
    key: &Key,
    with_rows: bool,
    entry: &mut Copied,
    is_current: fn(&Copied) -> bool,
) -> io::Result<Option<Found>> {
    let Some(descriptor) = Descriptor::reserve() else {
        return Ok(None);
    };
    let started = pg::now_us();
    let mut file = tier().open(filed)?;
    file.describe(entry);
    if file.description.key != key.bytes || !is_current(entry) {
        return Ok(None);
    }
    if !with_rows {
        return Ok(Some(Found::Copied));
    }
    pause::at("disk_read");
    let found = if file.description.is_streamed {
        file.verify(settings::max_entry_bytes() as u64, || {
            check_for_interrupts!();
        })?;
        Found::Streamed(Box::new(Stream {
            file,
            chunk: Body::default(),
            rows: Rows::default(),
            _descriptor: descriptor,
        }))
    } else {
        file.read_all(&mut entry.body)?;
        Found::Copied
    };
    shared::disk::get()
        .fixed
        .speed
        .record_read(filed.body_bytes, pg::now_us() - started);
    tier().touch(&filed);
    Ok(Some(found))
}

/// Stores the entry in memory again. Its file stays, so that the next eviction writes nothing.
fn promote(key: &Key, entry: &mut Copied) {
    let new = NewEntry {
        max_entries: settings::max_entries(),
        ..NewEntry::of(key.hash, &key.bytes, entry)
    };
    let (store, outbox) = (&shared::get().store, &shared::disk::get().outbox);
    let Ok(inserted) = store.insert_as(entry.header.id, &new, versions::is_current) else {
        return;
    };
    counters::add(Counter::Evictions, inserted.evicted);
    counters::add(Counter::Invalidations, inserted.reclaimed);
    entry.header.hits = 0;
    // It may have been dropped manually while it was being read.
    if !outbox.get(key.hash, &key.bytes, false, &mut Copied::default())
        && tier().find(key.hash).is_none()
    {
        store.remove(key.hash, inserted.id);
    }
}

/// A result that is read a chunk at a time. The whole file has been checked.
pub struct Stream {
    file: EntryFile,
    chunk: Body,
    rows: Rows,
    _descriptor: Descriptor,
}

impl Stream {
    #[inline(never)]
    fn is_damaged(&self) -> bool {
        let has_changed = self.file.has_changed();
        if has_changed {
            drop_faulty(&self.file.filed, &io::Error::other("the file was changed"));
        }
        has_changed
    }

    /// Sends up to `count` more rows (0: all), and returns how many.
    pub fn send(&mut self, count: u64, client: Client) -> u64 {
        let mut sent = 0;
        while count == 0 || sent < count {
            if !self.rows.has_more_in(&self.chunk) {
                match self.file.read_chunk(&mut self.chunk) {
                    Ok(true) => self.rows = Rows::default(),
                    Ok(false) => break,
                    Err(error) => self.fail(&error),
                }
            }
            let wanted = count.saturating_sub(sent);
            let taken = self.rows.send_tuples(&self.chunk, wanted, client);
            sent += taken;
            if self.rows.has_more_in(&self.chunk) {
                break;
            }
        }
        sent
    }

    /// Rows may have been sent, so it is too late for a miss, and an end would be a partial result.
    #[cold]
    fn fail(&self, error: &io::Error) -> ! {
        drop_faulty(&self.file.filed, error);
        report::fail(
            PgSqlErrorCode::ERRCODE_IO_ERROR,
            format!("could not read the rest of a cached result from disk: {error}"),
            "Run the query again. It will be computed.",
        )
    }
}

/// Like the store's `for_each`, for the entries in the outbox and in files. An entry may be seen
/// in both, and may be in memory as well.
pub fn for_each(mut see: impl FnMut(u64, &[u8], &Copied)) {
    shared::disk::get().outbox.for_each(&mut see);
    let mut entry = Copied::default();
    for filed in tier().all() {
        check_for_interrupts!();
        match tier().open(filed) {
            Ok(file) => {
                file.describe(&mut entry);
                see(filed.hash, &file.description.key, &entry);
            }
            Err(error) => drop_faulty(&filed, &error),
        }
    }
}
