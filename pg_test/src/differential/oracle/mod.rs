//! The differential tester with a second, plain server as its oracle.
//!
//! A session that turns the cache off shares its history and its locks with its cached self. Here
//! every session has a twin on a server without the library. Both get the same messages, and must
//! send the same replies and hold the same locks.

mod compare;
mod generator;
mod grammar;
mod history;
mod player;
mod twin;

use std::fmt;

pub use generator::Generator;

use super::shrink::shrink;
use super::{Mismatch, Script};
use crate::Server;
use player::Player;

/// The server under test, and its oracle.
pub struct Servers {
    cached: Server,
    plain: Server,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Replies compared, less those that only say that an earlier statement failed.
    pub comparisons: u64,
    /// The server's own count.
    pub hits: u64,
    /// The comparisons in which both servers raised the same error.
    pub errors: u64,
    /// The comparisons that were of a session's locks.
    pub locks: u64,
    /// The comparisons that matched only once the oracle had dropped its saved plans.
    pub replanned: u64,
}

impl Totals {
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.comparisons as f64
    }
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Totals) {
        self.comparisons += other.comparisons;
        self.hits += other.hits;
        self.errors += other.errors;
        self.locks += other.locks;
        self.replanned += other.replanned;
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} comparisons: {:.1}% hits, {} errors, {} of locks, {} after replanning",
            self.comparisons,
            self.hit_ratio() * 100.0,
            self.errors,
            self.locks,
            self.replanned
        )
    }
}

/// The first line of a difference, which says in what way the servers differ.
pub fn symptom(mismatch: &Mismatch) -> &str {
    mismatch.difference.lines().next().unwrap_or_default()
}

impl Servers {
    /// The settings are those of the server under test.
    pub fn start(settings: &[(&str, &str)]) -> Servers {
        let servers = Servers {
            cached: Server::with(settings),
            plain: Server::plain(),
        };
        for server in [&servers.cached, &servers.plain] {
            // Errors are made on purpose, by the hundred thousand.
            server.configure("log_min_messages", "log");
            server.reload();
        }
        servers
    }

    /// Plays one script on new databases, up to its first mismatch.
    pub fn play(&self, script: &Script) -> (Totals, Option<Mismatch>) {
        let mut player = Player::new(self);
        let mismatch = player.play(script).err();
        (player.finish(), mismatch)
    }

    /// Shortens a script, in at most `attempts` replays, to one with the same symptom.
    pub fn shrink(&self, found: Mismatch, attempts: usize) -> Mismatch {
        let wanted = symptom(&found).to_owned();
        shrink(found, attempts, |script| {
            self.play(script).1.filter(|found| symptom(found) == wanted)
        })
    }

    /// Plays the rounds of the seeds from `seed` on, until `comparisons` replies have been compared.
    pub fn run(
        &self,
        generator: &Generator,
        seed: u64,
        comparisons: u64,
    ) -> Result<Totals, Mismatch> {
        let mut totals = Totals::default();
        for seed in seed.. {
            if totals.comparisons >= comparisons {
                break;
            }
            match self.play(&generator.script(seed)) {
                (round, None) => totals += round,
                (_, Some(found)) => return Err(self.shrink(found, 200)),
            }
        }
        Ok(totals)
    }
}
