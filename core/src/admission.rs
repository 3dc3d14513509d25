//! Adaptive admission: which results are worth storing, and which statements are worth keying.
//!
//! Both structures are lossy. A collision changes what is cached, never what is returned.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use xxhash_rust::xxh3::xxh3_64;

/// A query that takes this long is stored, and shared, from its first run.
pub const EXPENSIVE_US: u64 = 1_000;

/// Remembers keys that were missed lately, for all sessions. All zeroes is empty.
#[repr(C)]
pub struct Doorkeeper([AtomicU32; 1 << 16]);

impl Doorkeeper {
    /// Notes a miss on the key with this hash. Returns how many came before it, up to two.
    pub fn earlier_misses(&self, hash: u64) -> u32 {
        let (cell, mark) = (
            &self.0[hash as usize % self.0.len()],
            (hash >> 32) as u32 & !3,
        );
        let known = cell.load(Relaxed);
        let earlier = if known & !3 == mark { known & 3 } else { 0 };
        cell.store(mark | (earlier + 1).min(2), Relaxed);
        earlier
    }
}

/// Names the statements that differ only from their first constant on. It reads a bounded prefix,
/// as it is all that a statement pays while it backs off.
#[inline]
pub fn fingerprint(text: &[u8], tables: usize) -> u32 {
    let text = &text[..text.len().min(256)];
    // Quotes and digits both lie in a range that holds no letter or space.
    let mut at = 0;
    while let Some(next) = text[at..]
        .iter()
        .position(|byte| (b'\''..=b'9').contains(byte))
    {
        at += next;
        let in_name =
            at > 0 && (text[at - 1].is_ascii_alphanumeric() || matches!(text[at - 1], b'_' | b'$'));
        if text[at] == b'\'' || (text[at].is_ascii_digit() && !in_name) {
            return xxh3_64(&text[..at]) as u32 ^ tables as u32;
        }
        at += 1;
    }
    xxh3_64(text) as u32 ^ tables as u32
}

/// What came of keying a statement.
#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    Hit,
    /// It came for the second time with nothing written since: the sign of a hot set warming up.
    Repeated,
    /// Any other run that did not hit.
    Fruitless,
    /// Its entry was invalidated without one hit.
    Wasted,
}

const MAX_DEBT: i16 = 128;
const MAX_CREDIT: i16 = 512;
/// What a statement may spend after a back-off: enough to be seen, repeat and hit.
const PROBE: i16 = 4;
const FIRST_BACKOFF: u16 = 16;
const LONGEST_BACKOFF: u16 = 1024;

#[derive(Clone, Copy)]
struct Account {
    fingerprint: u32,
    debt: i16,
    backoff: u16,
    last_backoff: u16,
    was_cheap: bool,
}

/// One session's account of which statements pay for being keyed. One that does not backs off for a
/// number of runs, doubling while nothing improves, and is then tried again.
#[derive(Clone)]
pub struct Admission([Account; 1024]);

impl Default for Admission {
    fn default() -> Self {
        Self::new()
    }
}

impl Admission {
    const UNKNOWN: Account = Account {
        fingerprint: 0,
        debt: 0,
        backoff: 0,
        last_backoff: 0,
        was_cheap: false,
    };

    pub const fn new() -> Self {
        Admission([Self::UNKNOWN; 1024])
    }

    /// Whether this run should bypass the cache; it counts towards the end of the back-off.
    #[inline]
    pub fn backs_off(&mut self, fingerprint: u32) -> bool {
        let account = &mut self.0[fingerprint as usize % self.0.len()];
        let backs_off = account.fingerprint == fingerprint && account.backoff > 0;
        account.backoff -= u16::from(backs_off);
        backs_off
    }

    /// Records one keyed run that took `compute_us` to compute.
    #[inline]
    pub fn record(&mut self, fingerprint: u32, outcome: Outcome, compute_us: u64) {
        let account = &mut self.0[fingerprint as usize % self.0.len()];
        if account.fingerprint != fingerprint {
            *account = Account {
                fingerprint,
                ..Self::UNKNOWN
            };
        }
        account.was_cheap = compute_us < EXPENSIVE_US;
        let change = match outcome {
            Outcome::Hit => -8 - (compute_us / 16).min(120) as i16,
            // Beside a slow query, keying it costs nothing.
            Outcome::Repeated | Outcome::Fruitless if !account.was_cheap => 0,
            Outcome::Repeated => -2,
            Outcome::Fruitless => 1,
            Outcome::Wasted => 8,
        };
        account.debt = (account.debt + change).max(-MAX_CREDIT);
        if change < 0 {
            account.last_backoff /= 4;
        }
        if account.debt >= MAX_DEBT {
            // Keying is a small share of a slow query, so a slow one is tried again sooner.
            let longest =
                (256 * EXPENSIVE_US / compute_us.max(1)).clamp(4, LONGEST_BACKOFF.into()) as u16;
            account.last_backoff = (account.last_backoff * 2).max(FIRST_BACKOFF).min(longest);
            account.backoff = account.last_backoff;
            account.debt = MAX_DEBT - PROBE;
        }
    }

    /// Whether the statement has run cheaply, and to no gain, several times over.
    pub fn has_been_cheap(&self, fingerprint: u32) -> bool {
        let account = &self.0[fingerprint as usize % self.0.len()];
        account.fingerprint == fingerprint && account.was_cheap && account.debt >= 2 * PROBE
    }

    /// Ends the back-off of a statement that used to be cheap and looks expensive this time.
    pub fn end_backoff(&mut self, fingerprint: u32) {
        let account = &mut self.0[fingerprint as usize % self.0.len()];
        if account.fingerprint == fingerprint && account.was_cheap {
            account.backoff = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of `runs` were keyed.
    fn keyed(admission: &mut Admission, runs: usize, outcome: Outcome) -> usize {
        let run = |_: &usize| {
            let backs_off = admission.backs_off(7);
            if !backs_off {
                admission.record(7, outcome, 20);
            }
            !backs_off
        };
        (0..runs).filter(run).count()
    }

    #[test]
    fn a_statement_that_never_pays_is_seldom_keyed() {
        for outcome in [Outcome::Fruitless, Outcome::Wasted] {
            assert!(keyed(&mut Admission::new(), 100_000, outcome) < 1_000);
        }
    }

    #[test]
    fn a_statement_that_backs_off_is_keyed_again_once_it_hits() {
        let mut admission = Admission::new();
        keyed(&mut admission, 100_000, Outcome::Wasted);
        assert!(keyed(&mut admission, 5_000, Outcome::Hit) >= 5_000 - usize::from(LONGEST_BACKOFF));
    }

    #[test]
    fn constants_do_not_change_the_fingerprint_but_names_do() {
        let of = |text: &str| fingerprint(text.as_bytes(), 1);
        assert_eq!(
            of("select * from t1 where id = 5"),
            of("select * from t1 where id = 77")
        );
        assert_eq!(
            of("select * from t where s = 'a'"),
            of("select * from t where s = 'b'")
        );
        assert_ne!(
            of("select * from t1 where id = 5"),
            of("select * from t2 where id = 5")
        );
        assert_ne!(of("select $1 from a"), of("select $1 from b"));
    }
}
