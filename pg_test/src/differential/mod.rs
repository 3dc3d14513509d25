//! A seeded differential tester: random sessions, each cached read compared with an uncached one.
//!
//! One thread drives every session, so nothing commits between the two runs of a read and a
//! seed always gives the same schedule. A statement that would block fails on `lock_timeout`.
//! The run is cut into rounds, each on a new database, so a failure has a short script.
//!
//! To test more SQL, add to a [`Workload`]. To test other servers, implement [`Cluster`].
//! Here a session is its own oracle, with the cache off. In [`oracle`] a plain server is.

mod database;
pub mod oracle;
mod player;
mod regions;
mod script;
mod session_changes;
mod shrink;
mod standby;
mod workload;

use std::fmt;

pub use script::{Protocol, Read, Script, Step};
pub use standby::WithStandby;
pub use workload::Workload;

use crate::Server;
use player::Player;

/// The servers under test.
pub trait Cluster {
    /// The primary, then any standbys. Session `n` connects to server `n` modulo their number.
    fn servers(&self) -> Vec<&Server>;

    /// Called before each step of a session. A standby catches up here.
    fn settle(&self, _session: usize) {}

    /// Called for [`Step::Restart`], with every session disconnected.
    fn restart(&mut self);
}

impl Cluster for Server {
    fn servers(&self) -> Vec<&Server> {
        vec![self]
    }

    fn restart(&mut self) {
        Server::restart(self);
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Reads that succeeded both ways, with the same messages.
    pub comparisons: u64,
    pub hits: u64,
    /// Reads that failed both ways, with the same error.
    pub errors: u64,
    /// Other statements that succeeded.
    pub changes: u64,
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
        self.changes += other.changes;
    }
}

/// A difference, and a script that ends with it.
pub struct Mismatch {
    pub difference: String,
    pub script: Script,
}

impl fmt::Debug for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n", self.difference)?;
        writeln!(
            f,
            "# Save from here on, and run: QC_SCRIPT=/path/to/file make soak ONLY=replays_a_script"
        )?;
        write!(f, "{}", self.script)
    }
}

/// Plays random rounds until `comparisons` reads have been compared.
pub fn run(
    cluster: &mut dyn Cluster,
    workload: &Workload,
    seed: u64,
    comparisons: u64,
) -> Result<Totals, Mismatch> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut totals = Totals::default();
    while totals.comparisons < comparisons {
        let round = play(cluster, &workload.script(&mut random))
            .map_err(|found| shrink::shrink(found, 100, |script| play(cluster, script).err()))?;
        assert!(
            round.comparisons > 0,
            "a whole round compared nothing: {round:?}"
        );
        totals += round;
    }
    Ok(totals)
}

/// Plays one script on a new database.
pub fn play(cluster: &mut dyn Cluster, script: &Script) -> Result<Totals, Mismatch> {
    let mut player = Player::new(cluster, &script.setup);
    for (index, step) in script.steps.iter().enumerate() {
        if let Err(difference) = player.play(step) {
            let script = script.up_to(index);
            return Err(Mismatch { difference, script });
        }
    }
    Ok(player.finish())
}
