//! Single flight: one session computes an expensive result while others that want it wait.
//!
//! A flight only says when to look again. What a waiter then finds is checked against its own
//! snapshot like any entry, so nothing here bears on exactness.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::pg;
use crate::pg::wait::timeouts::Suspended;
use crate::pg::wait::{self, Activity, Process};

const PROCESS_BITS: u32 = 20;
const PROCESS_MASK: u64 = (1 << PROCESS_BITS) - 1;
const HANDED: u64 = 1 << 63;
const POLL_MS: u64 = 20;
/// A computing session that waits for its client, or has yet to fetch, for this many polls in a row is given up on.
const STALLED_POLLS: u32 = 5;

#[repr(C)]
pub struct Flights {
    places: [Place; 1024],
    /// The hashes of keys whose last result could not be shared. One may overwrite another.
    unshareable: [AtomicU64; 1024],
}

#[repr(C)]
struct Place {
    /// 0, or part of the work's hash above the computing process's number plus one.
    word: AtomicU64,
    /// Its portal is open and not running, so its session may be busy with anything else.
    is_paused: AtomicBool,
}

/// 0; or the word of the flight that this backend waits for; or `HANDED` and the id of an entry
/// that exists only until every waiter has copied it.
#[repr(C)]
pub struct Waiter(AtomicU64);

/// For a backend's exit: being terminated drops nothing that is on the stack.
pub(super) fn abandon() {
    my_waiter().store(0, SeqCst);
    for place in &super::get().fixed.flights.places {
        let word = place.word.load(SeqCst);
        if word & PROCESS_MASK == Process::me().0 as u64 + 1 {
            drop(Flight { place, word });
        }
    }
}

fn waiters() -> impl Iterator<Item = (Process, &'static AtomicU64)> {
    super::get()
        .backends
        .iter()
        .enumerate()
        .map(|(number, backend)| (Process(number), &backend.waiter.0))
}

fn my_waiter() -> &'static AtomicU64 {
    &super::get().backends[Process::me().0].waiter.0
}

/// Removes a hand-off entry, unless somebody has yet to copy it.
fn release_handoff(key_hash: u64, id: u64) {
    if !waiters().any(|(_, waiter)| waiter.load(SeqCst) == HANDED | id) {
        super::get().store.remove(key_hash, id);
    }
}

fn unshareable(key_hash: u64) -> &'static AtomicU64 {
    let hashes = &super::get().fixed.flights.unshareable;
    &hashes[key_hash as usize % hashes.len()]
}

/// Whether waiting for this key's result was of no use the last time, as when it is too large.
pub fn is_unshareable(key_hash: u64) -> bool {
    unshareable(key_hash).load(SeqCst) == key_hash
}

#[inline]
pub fn note_shareable(key_hash: u64) {
    if is_unshareable(key_hash) {
        unshareable(key_hash).store(0, SeqCst);
    }
}

pub enum Claim {
    Mine(Flight),
    Theirs(Ticket),
    /// The place is taken by other work, or by another portal of this session.
    Unavailable,
}

/// `work` names the query and the state of its tables; `key_hash` finds its entry.
pub fn claim(work: u64, key_hash: u64) -> Claim {
    let flights = &super::get().fixed.flights.places;
    let place = &flights[work as usize % flights.len()];
    let word = work & !PROCESS_MASK & !HANDED | (Process::me().0 as u64 + 1);
    match place.word.compare_exchange(0, word, SeqCst, SeqCst) {
        Ok(_) => Claim::Mine(Flight { place, word }),
        Err(other) if other != word && (other ^ word) & !PROCESS_MASK == 0 => {
            Claim::Theirs(Ticket {
                place,
                word: other,
                key_hash,
            })
        }
        Err(_) => Claim::Unavailable,
    }
}

/// The duty to compute. Dropping it, in whatever way, wakes the waiters.
pub struct Flight {
    place: &'static Place,
    word: u64,
}

impl Flight {
    pub fn set_paused(&self, is_paused: bool) {
        self.place.is_paused.store(is_paused, SeqCst);
    }

    pub fn has_waiters(&self) -> bool {
        waiters().any(|(_, waiter)| waiter.load(SeqCst) == self.word)
    }

    /// Ends the flight with no result. Nobody waits for this key until it has had one again.
    pub fn give_up(self, key_hash: u64) {
        unshareable(key_hash).store(key_hash, SeqCst);
    }

    /// Ends the flight with an entry that the last waiter to copy it removes.
    pub fn hand_off(self, key_hash: u64, id: u64) {
        // Our own mark keeps the entry until all have theirs.
        my_waiter().store(HANDED | id, SeqCst);
        for (process, waiter) in waiters() {
            if waiter.load(SeqCst) == self.word
                && waiter
                    .compare_exchange(self.word, HANDED | id, SeqCst, SeqCst)
                    .is_ok()
            {
                process.wake();
            }
        }
        drop(self);
        my_waiter().store(0, SeqCst);
        release_handoff(key_hash, id);
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.set_paused(false);
        self.place.word.store(0, SeqCst);
        waiters()
            .filter(|(_, waiter)| waiter.load(SeqCst) == self.word)
            .for_each(|(process, _)| process.wake());
    }
}

/// A place among the waiters. Keep it until the entry has been copied.
pub struct Ticket {
    place: &'static Place,
    word: u64,
    key_hash: u64,
}

impl Ticket {
    /// Returns when the flight ends, after `timeout_us`, or when waiting could last for ever.
    ///
    /// The wait may bring nothing, so it does not count towards the session's timeouts. In return
    /// it lasts no longer than the time that they had left.
    pub fn wait(&self, timeout_us: u64) {
        let owner = Process((self.word & PROCESS_MASK) as usize - 1);
        let timeouts = Suspended::new();
        let deadline = pg::now_us() + timeout_us.min(timeouts.least_left_us());
        let mut stalled = 0;
        my_waiter().store(self.word, SeqCst);
        while self.place.word.load(SeqCst) == self.word && my_waiter().load(SeqCst) == self.word {
            let left_us = deadline.saturating_sub(pg::now_us());
            let activity = owner.activity();
            stalled = if activity == Activity::WaitsForClient || self.place.is_paused.load(SeqCst) {
                stalled + 1
            } else {
                0
            };
            if left_us == 0
                || stalled > STALLED_POLLS
                || (activity == Activity::WaitsForLock
                    && (wait::timeouts::limits_lock_waits() || is_blocked_by_a_waiter(owner)))
            {
                return;
            }
            wait::sleep(left_us.div_ceil(1000).min(POLL_MS));
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let last = my_waiter().swap(0, SeqCst);
        if last & HANDED != 0 {
            release_handoff(self.key_hash, last & !HANDED);
        }
    }
}

/// PostgreSQL's deadlock detector cannot see our waits, so follow the chain of lock holders.
fn is_blocked_by_a_waiter(owner: Process) -> bool {
    let mut chain = vec![owner.pid()];
    let mut next = 0;
    while let Some(&pid) = chain.get(next) {
        for blocker in wait::blockers(pid) {
            if !chain.contains(&blocker) {
                chain.push(blocker);
            }
        }
        next += 1;
    }
    waiters()
        .any(|(process, waiter)| waiter.load(SeqCst) != 0 && chain[1..].contains(&process.pid()))
}
