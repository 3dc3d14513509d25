//! The WAL records that say what a transaction wrote, as the startup process of a standby replays
//! them.

use pgrx::pg_sys::{self, DecodedXLogRecord, XLogReaderState};

use super::invalidation::{self, Change};
use super::{Oid, compat, snapshot::widen};

/// Is told of records before they are replayed. It must not fail: that would stop the server.
pub trait Follower {
    /// Replay begins. An earlier transaction may have records that will not be replayed.
    fn begin(next_xid: u64);
    /// A transaction or subtransaction adds or removes rows in a table's file.
    fn write(xid: u32, database: Oid, file: Oid);
    /// `apply` makes the commit visible and sends its invalidation messages.
    fn commit(commit: Commit<'_>, apply: impl FnOnce());
    /// A transaction or subtransaction rolls back, with its subtransactions.
    fn abort(xid: u32, subxids: &[u32]);
    /// Every transaction before this one has ended.
    fn oldest_running(xid: u64);
    /// Replay has ended, here or after a crash, and nobody can write yet.
    fn end(next_xid: u64);
}

pub struct Commit<'a> {
    pub xid: u64,
    pub subxids: &'a [u32],
    messages: &'a [pg_sys::SharedInvalidationMessage],
}

impl Commit<'_> {
    #[inline]
    pub fn has_messages(&self) -> bool {
        !self.messages.is_empty()
    }

    pub fn catalog_changes(&self) -> impl Iterator<Item = Change> {
        self.messages.iter().filter_map(invalidation::decode)
    }
}

// From access/heapam_xlog.h, which pgrx has no bindings for.
const HEAP_OPERATION: u8 = 0x70;
const HEAP_INSERT: u8 = 0x00;
const HEAP_DELETE: u8 = 0x10;
const HEAP_UPDATE: u8 = 0x20;
const HEAP_HOT_UPDATE: u8 = 0x40;
const HEAP2_MULTI_INSERT: u8 = 0x50;

/// The record that a redo function was called for.
#[derive(Clone, Copy)]
pub(super) struct Record(*mut XLogReaderState);

impl Record {
    /// # Safety
    /// `reader` is the argument of a redo function that is still running.
    #[inline]
    pub unsafe fn new(reader: *mut XLogReaderState) -> Record {
        Record(reader)
    }

    #[inline]
    fn decoded(&self) -> &DecodedXLogRecord {
        // SAFETY: the reader has a current record while it is replayed.
        unsafe { &*(*self.0).record }
    }

    #[inline]
    fn info(&self) -> u8 {
        self.decoded().header.xl_info
    }

    #[inline]
    fn xid(&self) -> pg_sys::TransactionId {
        self.decoded().header.xl_xid
    }

    /// For a record that changes rows, whose first block is one of the table's.
    #[inline]
    fn report_write<F: Follower>(&self) {
        // SAFETY: such a record has a block 0, which follows the fixed part.
        let block =
            unsafe { &*(&raw const (*(*self.0).record).blocks).cast::<pg_sys::DecodedBkpBlock>() };
        let (database, file) = compat::file_of_block(block);
        F::write(self.xid().into_inner(), database, file);
    }
}

#[inline]
pub(super) fn heap<F: Follower>(record: Record, apply: impl FnOnce()) {
    // The rest lock rows, or come with an invalidation message, as TRUNCATE does.
    if let HEAP_INSERT | HEAP_DELETE | HEAP_UPDATE | HEAP_HOT_UPDATE =
        record.info() & HEAP_OPERATION
    {
        record.report_write::<F>();
    }
    apply();
}

#[inline]
pub(super) fn heap2<F: Follower>(record: Record, apply: impl FnOnce()) {
    if record.info() & HEAP_OPERATION == HEAP2_MULTI_INSERT {
        record.report_write::<F>();
    }
    apply();
}

/// # Safety
/// `start` points to `count` values that outlive the slice, or `count` is 0.
#[inline]
unsafe fn array<'a, T>(start: *const T, count: i32) -> &'a [T] {
    match count {
        0 => &[],
        // SAFETY: the caller's promise.
        _ => unsafe { std::slice::from_raw_parts(start, count as usize) },
    }
}

#[inline]
pub(super) fn transaction<F: Follower>(record: Record, apply: impl FnOnce()) {
    use pg_sys::{XLOG_XACT_ABORT, XLOG_XACT_ABORT_PREPARED};
    use pg_sys::{XLOG_XACT_COMMIT, XLOG_XACT_COMMIT_PREPARED};

    let (info, data) = (record.info(), record.decoded().main_data);
    let operation = u32::from(info) & pg_sys::XLOG_XACT_OPMASK;
    let mut xid = record.xid();
    match operation {
        XLOG_XACT_COMMIT | XLOG_XACT_COMMIT_PREPARED => {
            let (mut subxids, mut messages) = (&[][..], &[][..]);
            // Most commits have nothing but their time.
            if u32::from(info) & pg_sys::XLOG_XACT_HAS_INFO != 0 {
                let mut parsed = std::mem::MaybeUninit::uninit();
                // SAFETY: a commit record. Parsing fills the struct, whose arrays point into the record.
                unsafe {
                    compat::raw::ParseCommitRecord(info, data.cast(), parsed.as_mut_ptr());
                    let parsed = parsed.assume_init_ref();
                    subxids = array(parsed.subxacts.cast(), parsed.nsubxacts);
                    messages = array(parsed.msgs, parsed.nmsgs);
                    if operation == XLOG_XACT_COMMIT_PREPARED {
                        xid = parsed.twophase_xid;
                    }
                }
            }
            let commit = Commit {
                xid: widen(xid, compat::next_xid()),
                subxids,
                messages,
            };
            return F::commit(commit, apply);
        }
        XLOG_XACT_ABORT | XLOG_XACT_ABORT_PREPARED => {
            let mut parsed = std::mem::MaybeUninit::uninit();
            // SAFETY: as above, of an abort record.
            let subxids = unsafe {
                compat::raw::ParseAbortRecord(info, data.cast(), parsed.as_mut_ptr());
                let parsed = parsed.assume_init_ref();
                if operation == XLOG_XACT_ABORT_PREPARED {
                    xid = parsed.twophase_xid;
                }
                array(parsed.subxacts.cast(), parsed.nsubxacts)
            };
            F::abort(xid.into_inner(), subxids);
        }
        _ => {}
    }
    apply();
}

#[inline]
pub(super) fn standby<F: Follower>(record: Record, apply: impl FnOnce()) {
    if u32::from(record.info()) & !pg_sys::XLR_INFO_MASK == pg_sys::XLOG_RUNNING_XACTS {
        // SAFETY: the data of that kind of record.
        let running = unsafe {
            &*record
                .decoded()
                .main_data
                .cast::<pg_sys::xl_running_xacts>()
        };
        F::oldest_running(widen(running.oldestRunningXid, compat::next_xid()));
    }
    apply();
}
