//! Shortens a script for as long as it still ends in a mismatch.

use std::collections::BTreeSet;

use super::{Mismatch, Read, Script, Step};

struct Shrinker<F> {
    found: Mismatch,
    attempts: usize,
    play: F,
}

/// Plays at most `attempts` shorter scripts. `play` returns the mismatch of one that is to be kept.
pub(super) fn shrink(
    found: Mismatch,
    attempts: usize,
    play: impl FnMut(&Script) -> Option<Mismatch>,
) -> Mismatch {
    let mut shrinker = Shrinker {
        found,
        attempts,
        play,
    };
    // First the cuts that take most away and are most likely to work.
    shrinker.keep_the_end();
    shrinker.drop_repeated_reads();
    shrinker.drop_sessions();
    shrinker.drop_runs(|script| &mut script.steps);
    shrinker.split_batches();
    shrinker.drop_runs(|script| &mut script.steps);
    if shrinker.found.script.oracle {
        shrinker.drop_runs(|script| &mut script.setup);
    }
    shrinker.found
}

impl<F: FnMut(&Script) -> Option<Mismatch>> Shrinker<F> {
    fn attempt(&mut self, script: &Script) -> bool {
        if self.attempts == 0 || *script == self.found.script {
            return false;
        }
        self.attempts -= 1;
        (self.play)(script)
            .map(|found| self.found = found)
            .is_some()
    }

    fn attempt_steps(&mut self, steps: Vec<Step>) -> bool {
        self.attempt(&self.found.script.with_steps(steps))
    }

    fn keep_the_end(&mut self) {
        let steps = self.found.script.steps.clone();
        for length in [16, 64, 256] {
            if length < steps.len() && self.attempt_steps(steps[steps.len() - length..].to_vec()) {
                return;
            }
        }
    }

    /// Keeps two of each read in a batch: one to store the result and one to hit.
    fn drop_repeated_reads(&mut self) {
        let mut steps = self.found.script.steps.clone();
        for step in &mut steps {
            if let Step::Compare { reads, .. } = step {
                let mut kept: Vec<Read> = Vec::new();
                for read in reads.drain(..) {
                    if kept.iter().filter(|other| **other == read).count() < 2 {
                        kept.push(read);
                    }
                }
                *reads = kept;
            }
        }
        self.attempt_steps(steps);
    }

    fn drop_sessions(&mut self) {
        let sessions: BTreeSet<_> = self.found.script.steps.iter().map(Step::session).collect();
        for session in sessions {
            let mut steps = self.found.script.steps.clone();
            if steps.last().is_some_and(|last| last.session() != session) {
                steps.retain(|step| step.session() != session);
                self.attempt_steps(steps);
            }
        }
    }

    fn split_batches(&mut self) {
        let split = |step: &Step| match *step {
            Step::Compare {
                session,
                protocol,
                ref reads,
            } => reads
                .iter()
                .map(|read| Step::Compare {
                    session,
                    protocol,
                    reads: vec![read.clone()],
                })
                .collect(),
            _ => vec![step.clone()],
        };
        self.attempt_steps(self.found.script.steps.iter().flat_map(split).collect());
    }

    /// Drops ever smaller runs of lines, from the end, since later lines need earlier ones.
    fn drop_runs<T>(&mut self, lines: fn(&mut Script) -> &mut Vec<T>) {
        let mut length = lines(&mut self.found.script).len();
        while length > 1 && self.attempts > 0 {
            let mut end = lines(&mut self.found.script).len();
            length = length.min(end).div_ceil(2).max(1);
            while end > 0 && self.attempts > 0 {
                let start = end.saturating_sub(length);
                let mut shorter = self.found.script.clone();
                lines(&mut shorter).drain(start..end);
                self.attempt(&shorter);
                end = start.min(lines(&mut self.found.script).len());
            }
        }
    }
}
