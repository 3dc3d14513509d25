//! One slot: a version and the writers that a snapshot must see as ended.
//!
//! It is a sequence lock, so a reader writes no shared memory. A writer holds it for a few
//! stores and calls nothing meanwhile.

use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release, SeqCst};

const RECENT: usize = 4;
/// The low bits of `delivery` count the changes under way; the rest is a catalog epoch.
const PENDING_BITS: u32 = 20;
const PENDING_MASK: u64 = (1 << PENDING_BITS) - 1;

/// A shared 64-bit word. The model check runs the code below on words of its own.
pub trait Word {
    fn load(&self, order: Ordering) -> u64;
    fn store(&self, value: u64, order: Ordering);
    fn swap_if(&self, expected: u64, value: u64) -> bool;
    fn fence(order: Ordering);
    /// Lets the holder of the lock get on.
    fn relax();
}

impl Word for std::sync::atomic::AtomicU64 {
    #[inline]
    fn load(&self, order: Ordering) -> u64 {
        self.load(order)
    }
    #[inline]
    fn store(&self, value: u64, order: Ordering) {
        self.store(value, order);
    }
    #[inline]
    fn swap_if(&self, expected: u64, value: u64) -> bool {
        self.compare_exchange(expected, value, SeqCst, Relaxed)
            .is_ok()
    }
    #[inline]
    fn fence(order: Ordering) {
        std::sync::atomic::fence(order);
    }
    fn relax() {
        std::thread::yield_now();
    }
}

/// What a reader's snapshot says of 64-bit transaction ids.
pub trait Snapshot {
    /// Whether every transaction from `first` to `last` had ended when it was taken.
    fn saw_end(&self, first: u64, last: u64) -> bool;
}

/// A transaction that is about to commit or prepare.
pub trait Writer {
    fn xid(&self) -> u64;
    /// Every transaction below this id has ended.
    fn oldest_running(&self) -> u64;
    /// Whether `xid` has ended. It may be slow, and "no" is always a safe answer.
    fn has_ended(&self, xid: u64) -> bool;
}

#[repr(C, align(64))]
#[derive(Default)]
pub struct Slot<W> {
    /// Twice the version, plus one while a writer is inside.
    sequence: W,
    /// Top-level transaction ids; 0 is a free place.
    recent: [W; RECENT],
    /// The lowest and highest id that did not fit. As a range rather than one watermark, it lets
    /// a snapshot settle while an older, unrelated transaction stays open.
    overflow: [W; 2],
    delivery: W,
}

/// A slot as it was at one instant.
#[derive(Clone, Copy, Debug)]
pub struct Observed {
    pub version: u64,
    recent: [u64; RECENT],
    overflow: [u64; 2],
}

impl Observed {
    /// Whether `snapshot` sees every writer that has registered as ended.
    #[inline(always)]
    pub fn is_settled(&self, snapshot: &impl Snapshot) -> bool {
        let [first, last] = self.overflow;
        // Most often they are all older than anything that the snapshot saw running.
        if snapshot.saw_end(0, self.recent.into_iter().fold(last, u64::max)) {
            return true;
        }
        self.recent
            .iter()
            .all(|&xid| xid == 0 || snapshot.saw_end(xid, xid))
            && (last == 0 || snapshot.saw_end(first, last))
    }
}

impl<W: Word> Slot<W> {
    /// The version alone: enough to tell that an entry is invalid, never that it may be served.
    #[inline]
    pub fn version(&self) -> u64 {
        self.sequence.load(Acquire) / 2
    }

    #[inline(always)]
    pub fn observe(&self) -> Observed {
        loop {
            let sequence = self.sequence.load(Acquire);
            let observed = self.contents(sequence);
            W::fence(Acquire);
            if sequence.is_multiple_of(2) && self.sequence.load(Relaxed) == sequence {
                return observed;
            }
            W::relax();
        }
    }

    /// Records `writer` and returns the new version. Call it before the commit can be seen.
    #[inline]
    pub fn register(&self, writer: &impl Writer) -> u64 {
        let (xid, oldest) = (writer.xid(), writer.oldest_running());
        loop {
            let Observed {
                version,
                recent,
                mut overflow,
            } = self.observe();
            // Forgetting a writer that has ended is safe: a snapshot that missed its end is older
            // than this registration, so it cannot have seen ours either.
            if overflow[1] < oldest {
                overflow = [0, 0];
            }
            let place = (recent
                .iter()
                .position(|&other| other < oldest || other == xid))
            .or_else(|| recent.iter().position(|&other| writer.has_ended(other)));
            match place {
                Some(_) => {}
                None if overflow[1] == 0 => overflow = [xid, xid],
                None => overflow = [overflow[0].min(xid), overflow[1].max(xid)],
            }
            if self.sequence.swap_if(version * 2, version * 2 + 1) {
                W::fence(Release);
                if let Some(place) = place {
                    self.recent[place].store(xid, Relaxed);
                }
                self.overflow[0].store(overflow[0], Relaxed);
                self.overflow[1].store(overflow[1], Relaxed);
                self.sequence.store(version * 2 + 2, Release);
                return version + 1;
            }
        }
    }

    /// Gives an unused slot the version that it had when the server was shut down.
    pub fn restore(&self, version: u64) {
        self.sequence.store(version * 2, Release);
    }

    /// [`Slot::register`] for a writer that knows that all who registered before it have ended.
    #[inline]
    pub fn register_alone(&self, xid: u64) {
        loop {
            let sequence = self.sequence.load(Relaxed) & !1;
            if self.sequence.swap_if(sequence, sequence + 1) {
                W::fence(Release);
                self.recent[0].store(xid, Relaxed);
                return self.sequence.store(sequence + 2, Release);
            }
            W::relax();
        }
    }

    /// Invalidates the entries that depend on this slot, though nothing was written.
    pub fn invalidate(&self) {
        loop {
            let version = self.observe().version;
            if self.sequence.swap_if(version * 2, version * 2 + 2) {
                return;
            }
        }
    }

    /// A catalog change is committing, and other backends have not been told of it yet.
    pub fn begin_delivery(&self) {
        self.update_delivery(|word| word + 1);
    }

    /// The invalidation messages of that change have been sent, before `epoch` was read.
    pub fn end_delivery(&self, epoch: u64) {
        self.update_delivery(|word| {
            (word >> PENDING_BITS).max(epoch) << PENDING_BITS | ((word & PENDING_MASK) - 1)
        });
    }

    /// Whether a backend that read its messages after the catalog epoch reached `epoch` knows of
    /// every catalog change in this slot.
    #[inline]
    pub fn is_delivered_by(&self, epoch: u64) -> bool {
        let word = self.delivery.load(Acquire);
        word & PENDING_MASK == 0 && word >> PENDING_BITS <= epoch
    }

    fn update_delivery(&self, change: impl Fn(u64) -> u64) {
        loop {
            let word = self.delivery.load(Relaxed);
            if self.delivery.swap_if(word, change(word)) {
                return;
            }
        }
    }

    #[inline]
    fn contents(&self, sequence: u64) -> Observed {
        Observed {
            version: sequence / 2,
            recent: std::array::from_fn(|i| self.recent[i].load(Relaxed)),
            overflow: std::array::from_fn(|i| self.overflow[i].load(Relaxed)),
        }
    }
}
