//! The ways into the tier.

use query_cache_core::disk::{Description, Draft, Filed};
use query_cache_core::store::{Evicted, Inserted, NewEntry};

use super::{is_on, log_failed_write, tier};
use crate::pg;
use crate::pg::files::Descriptor;
use crate::pg::receiver::SendingTime;
use crate::reason::Cause;
use crate::result::Sink;
use crate::shared;

/// For the memory store. The evicting query pays for a copy; the worker does the writing.
pub fn on_eviction(evicted: &Evicted) {
    let (hash, header) = (evicted.hash(), evicted.header());
    if !is_on() || !is_worth_writing(header.bytes, header.meta.compute_us) {
        return;
    }
    let is_filed = tier()
        .find(hash)
        .is_some_and(|filed| filed.stored_at == header.meta.stored_at);
    let (mut key, mut entry) = Default::default();
    if !is_filed && evicted.copy(&mut key, &mut entry) {
        post(header.id, &NewEntry::of(hash, &key, &entry));
    }
}

fn is_worth_writing(bytes: u64, compute_us: u64) -> bool {
    shared::disk::get()
        .fixed
        .speed
        .is_worth_writing(bytes, compute_us)
}

/// Leaves an entry for the worker, unless that is too far behind.
fn post(id: u64, new: &NewEntry) -> Option<Inserted> {
    let disk = shared::disk::get();
    let usage = disk.outbox.usage();
    // Evicting from the outbox would take the very entry that is being written.
    let bytes = (new.key.len() + new.body.len()) as u64;
    if usage.used_bytes + bytes > usage.capacity_bytes - usage.capacity_bytes / 8 {
        return None;
    }
    let posted = disk
        .outbox
        .insert_as(
            id,
            &NewEntry {
                max_entries: 0,
                ..*new
            },
            |_| true,
        )
        .ok()?;
    disk.wake_worker();
    Some(posted)
}

/// Takes an entry that memory has refused, if it is worth it, and returns its size.
pub fn keep(id: u64, new: &NewEntry) -> Option<u64> {
    if !is_on() || !is_worth_writing(new.body.len() as u64, new.meta.compute_us) {
        return None;
    }
    post(id, new).map(|posted| posted.bytes).or_else(|| {
        let written = tier().write(&Description::of(id, new), new.body);
        Some(written.inspect_err(log_failed_write).ok()?.file_bytes)
    })
}

/// Drops whatever this tier has under a key.
#[inline]
pub fn forget(hash: u64, key: &[u8]) {
    if !is_on() {
        return;
    }
    // In this order: the worker dooms a file whose entry has left the outbox before it.
    let disk = shared::disk::get();
    disk.outbox.remove_key(hash, key);
    if tier().find(hash).is_some_and(|filed| tier().doom(&filed)) {
        disk.wake_worker();
    }
}

/// Writes a result that has outgrown memory to a file, while the query runs.
pub struct Overflow<'a> {
    sending: &'a SendingTime,
    hash: u64,
    /// When the query began, if its result has to earn its place.
    timed_from: Option<u64>,
    /// Time since then that reading the file would not save: writing it, and sending the rows.
    unsaved_us: u64,
    open: Option<(Draft<'static>, Descriptor)>,
}

impl<'a> Overflow<'a> {
    /// `None` if the tier is off.
    #[inline]
    pub fn new(hash: u64, timed_from: Option<u64>, sending: &'a SendingTime) -> Option<Self> {
        is_on().then_some(Overflow {
            sending,
            hash,
            timed_from,
            unsaved_us: 0,
            open: None,
        })
    }

    /// Makes the file the entry that `new` describes, whose body is not used.
    pub fn finish(self, id: u64, new: &NewEntry) -> Result<Filed, Cause> {
        let (draft, _descriptor) = self.open.ok_or(Cause::TooLarge)?;
        let mut description = Description {
            is_streamed: true,
            ..Description::of(id, new)
        };
        if self.timed_from.is_some() {
            description.meta.compute_us = new.meta.compute_us.saturating_sub(self.unsaved_us);
        }
        draft.finish(&description).map_err(refusal)
    }
}

impl Sink for Overflow<'_> {
    fn write(&mut self, chunk: &[u8]) -> Result<(), Cause> {
        let started = pg::now_us();
        self.unsaved_us += self.sending.lap();
        let bytes = chunk.len() as u64
            + self
                .open
                .as_ref()
                .map_or(0, |(draft, _)| draft.body_bytes());
        if self.timed_from.is_some_and(|from| {
            !is_worth_writing(bytes, (started - from).saturating_sub(self.unsaved_us))
        }) {
            return Err(Cause::CheapToRecompute);
        }
        let (draft, _) = match &mut self.open {
            Some(open) => open,
            closed => {
                let descriptor = Descriptor::reserve().ok_or(Cause::NoRoomOnDisk)?;
                closed.insert((tier().begin(self.hash).map_err(refusal)?, descriptor))
            }
        };
        draft.write(chunk).map_err(refusal)?;
        self.unsaved_us += pg::now_us() - started;
        Ok(())
    }
}

fn refusal(error: std::io::Error) -> Cause {
    log_failed_write(&error);
    Cause::NoRoomOnDisk
}
