//! The regions that recent transactions wrote, in the order in which they registered.
//!
//! A writer appends a record before its commit can be visible. An entry keeps the position of the
//! log when its query began. It is stored, and later served, only if its region is clear of
//!
//! - every record after that position, and
//! - every record whose transaction the snapshot does not see as ended.
//!
//! So each writer that overlaps the region has ended for both snapshots, and both see the same rows
//! in it. Several tables share a log. It is plain data, valid when zeroed, and its lock is outside.

use super::RegionRef;
use super::digest::Digest;
use super::shape::frames;
use crate::versions::Snapshot;

const LOG_RECORDS: usize = 2048;
const LOG_BYTES: usize = 96 * 1024;

/// A table, and how its values are encoded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Table {
    /// Not zero.
    pub id: u64,
    /// Regions can be compared only if this is the same.
    pub layout: u64,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Record {
    table: Table,
    /// Zero for a manual invalidation, which takes effect for every snapshot at once.
    xid: u64,
    /// The log's `ended` when this was appended. A snapshot that sees `xid` as ended was taken
    /// later, so it sees those as ended too.
    ended: u64,
    /// Where the region is, counted in all the bytes ever appended.
    start: u64,
    length: usize,
}

#[repr(C)]
pub struct Log<
    const RECORDS: usize = LOG_RECORDS,
    const BYTES: usize = LOG_BYTES,
    const CELLS: usize = { 16 * 1024 },
    const DIGESTS: usize = 32,
> {
    /// The position of the newest record. The first is 1.
    head: u64,
    /// Every transaction up to this position has ended, or is at most `lost_running`.
    ended: u64,
    /// The greatest xid among the records overwritten.
    lost: u64,
    /// The same, of those not known to have ended by then.
    lost_running: u64,
    /// A table with no digest has not been written after this position.
    undigested: u64,
    last_manual_invalidation: u64,
    bytes_written: u64,
    records: [Record; RECORDS],
    digests: [Digest; DIGESTS],
    cells: [u64; CELLS],
    bytes: [u8; BYTES],
}

/// What the log says about a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// No write that counts overlaps it.
    Clear,
    /// It is clear if it overlaps none of the [`Suspects`].
    Compare,
    /// The log no longer knows.
    Unknown,
}

/// Copies of regions, to be compared once the log's lock has been released.
pub struct Suspects(Vec<u8>);

impl Suspects {
    /// A buffer so large that [`Log::check`] never allocates.
    pub fn with_room() -> Suspects {
        Suspects(Vec::with_capacity(LOG_BYTES + 2 * LOG_RECORDS))
    }

    pub fn iter(&self) -> impl Iterator<Item = RegionRef<'_>> {
        frames(&self.0).map(RegionRef::from_bytes)
    }
}

impl<const RECORDS: usize, const BYTES: usize, const CELLS: usize, const DIGESTS: usize>
    Log<RECORDS, BYTES, CELLS, DIGESTS>
{
    pub fn head(&self) -> u64 {
        self.head
    }

    /// The position of the last manual invalidation, of any table.
    pub fn last_manual_invalidation(&self) -> u64 {
        self.last_manual_invalidation
    }

    /// The oldest `N` transactions not known to have ended, if there are so many.
    /// Every reader looks at each, so it then pays to ask about them.
    pub fn backlog<const N: usize>(&self) -> Option<[u64; N]> {
        (self.head - self.ended >= N as u64)
            .then(|| std::array::from_fn(|i| self.record(self.ended + 1 + i as u64).xid))
    }

    /// Learns of transactions that have ended.
    pub fn pass_ended(&mut self, ended: impl Fn(u64) -> bool) {
        while self.ended < self.head {
            let xid = self.record(self.ended + 1).xid;
            if xid != 0 && !ended(xid) {
                break;
            }
            self.ended += 1;
        }
    }

    /// Records that `xid` wrote `region`, or with no `xid` that it was invalidated manually.
    /// `ended` may be out of date, as long as what it calls ended has ended.
    pub fn append(
        &mut self,
        table: Table,
        xid: Option<u64>,
        region: RegionRef,
        ended: impl Fn(u64) -> bool,
    ) {
        self.pass_ended(ended);
        self.head += 1;
        if xid.is_none() {
            self.last_manual_invalidation = self.head;
        }
        if self.oldest() > 1 {
            let overwritten = self.record(self.head).xid;
            self.lost = self.lost.max(overwritten);
            if self.ended < self.oldest() - 1 {
                self.lost_running = self.lost_running.max(overwritten);
                self.ended += 1;
            }
        }
        let bytes = match region.bytes() {
            bytes if bytes.len() > BYTES => RegionRef::EVERYTHING.bytes(),
            bytes => bytes,
        };
        self.records[self.head as usize % RECORDS] = Record {
            table,
            xid: xid.unwrap_or(0),
            ended: self.ended,
            start: self.write_bytes(bytes),
            length: bytes.len(),
        };
        let digest = self.digest_for(table);
        self.digests[digest].add(self.head, region, &mut self.cells);
    }

    /// Looks for writes to `region` after position `since`, or not ended for `snapshot`.
    pub fn check(
        &self,
        table: Table,
        region: RegionRef,
        since: u64,
        snapshot: &impl Snapshot,
        suspects: &mut Suspects,
    ) -> Finding {
        let Some(seen) = self.seen_by(snapshot) else {
            return Finding::Unknown;
        };
        let from = since.min(seen);
        if self.digest_clears(table, region, from) {
            return Finding::Clear;
        }
        if from + 1 < self.oldest() {
            return Finding::Unknown;
        }
        suspects.0.clear();
        for position in (from + 1..=self.head).rev() {
            let record = self.record(position);
            let accounted = || {
                position <= since && (record.xid == 0 || snapshot.saw_end(record.xid, record.xid))
            };
            if record.table.id != table.id || accounted() {
                continue;
            }
            if record.table != table || record.start + (BYTES as u64) < self.bytes_written {
                return Finding::Unknown;
            }
            suspects
                .0
                .extend_from_slice(&(record.length as u16).to_le_bytes());
            suspects
                .0
                .extend_from_slice(&self.bytes[record.start as usize % BYTES..][..record.length]);
        }
        Finding::Compare
    }

    /// The last position up to which every transaction has ended for `snapshot`.
    fn seen_by(&self, snapshot: &impl Snapshot) -> Option<u64> {
        let all_ended = |xid| xid == 0 || snapshot.saw_end(1, xid);
        if !all_ended(self.lost_running) {
            return None;
        }
        let (mut seen, mut implied, mut position) = (self.head, 0, self.head);
        while position > implied {
            if position < self.oldest() {
                return all_ended(self.lost).then_some(seen);
            }
            let record = self.record(position);
            position -= 1;
            match record.xid {
                0 => {}
                xid if snapshot.saw_end(xid, xid) => implied = implied.max(record.ended),
                _ => seen = position,
            }
        }
        Some(seen)
    }

    fn digest_clears(&self, table: Table, region: RegionRef, since: u64) -> bool {
        match self
            .digests
            .iter()
            .find(|digest| digest.table.id == table.id)
        {
            Some(digest) if digest.table == table => digest.clears(region, since, &self.cells),
            Some(digest) => digest.last_write <= since,
            None => self.undigested <= since,
        }
    }

    /// The index of the table's digest, taken from the table written longest ago if need be.
    fn digest_for(&mut self, table: Table) -> usize {
        if let Some(index) = self.digests.iter().position(|d| d.table.id == table.id) {
            let digest = &mut self.digests[index];
            if digest.table != table {
                *digest = Digest::new(table, digest.last_write);
            }
            return index;
        }
        let idlest = (0..DIGESTS).min_by_key(|index| self.digests[*index].last_write);
        let index = idlest.unwrap_or(0);
        self.undigested = self.undigested.max(self.digests[index].last_write);
        self.digests[index] = Digest::new(table, self.undigested);
        index
    }

    /// Copies `bytes` into the ring, in one piece, and says where they start.
    fn write_bytes(&mut self, bytes: &[u8]) -> u64 {
        if self.bytes_written as usize % BYTES + bytes.len() > BYTES {
            self.bytes_written = self.bytes_written.next_multiple_of(BYTES as u64);
        }
        let start = self.bytes_written;
        self.bytes[start as usize % BYTES..][..bytes.len()].copy_from_slice(bytes);
        self.bytes_written += bytes.len() as u64;
        start
    }

    fn oldest(&self) -> u64 {
        self.head.saturating_sub(RECORDS as u64) + 1
    }

    fn record(&self, position: u64) -> &Record {
        &self.records[position as usize % RECORDS]
    }
}

impl<const RECORDS: usize, const BYTES: usize, const CELLS: usize, const DIGESTS: usize> Default
    for Log<RECORDS, BYTES, CELLS, DIGESTS>
{
    fn default() -> Self {
        Log {
            head: 0,
            ended: 0,
            lost: 0,
            lost_running: 0,
            undigested: 0,
            last_manual_invalidation: 0,
            bytes_written: 0,
            records: [Record::default(); RECORDS],
            digests: [Digest::default(); DIGESTS],
            cells: [0; CELLS],
            bytes: [0; BYTES],
        }
    }
}
