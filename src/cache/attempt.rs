//! Looks a statement up, and waits for another session that is computing it.

use query_cache_core::admission::EXPENSIVE_US;
use query_cache_core::store::Header;
use query_cache_core::versions::Object;

use super::gate;
use super::lookup::Lookup;
use super::outcome::Source;
use super::reader::{self, Fit, Reader};
use crate::pg::executor::Executor;
use crate::pg::executor::portal::Portal;
use crate::pg::plan::{Plan, StandIn};
use crate::pg::{Oid, pause};
use crate::query::{Inputs, Label, Note, Statement};
use crate::reason::{Cause, Reason};
use crate::shared::counters::{self, Counter};
use crate::shared::flights::{self, Claim, Flight};
use crate::shared::flushes;
use crate::{regions, settings};

/// One run of a statement through the cache.
pub(super) struct Attempt {
    pub executor: Executor,
    pub portal: Portal,
    pub stand_in: StandIn,
    pub label: Label,
    pub lookup: Lookup,
}

pub(super) enum Found {
    /// The entry is in the attempt's lookup.
    Hit(Fit, Source),
    Miss(Plan, Missed),
    /// Planning was deferred, and only a real plan can go on.
    NeedsPlan,
}

/// What the lookup found out about a miss.
pub(super) struct Missed {
    pub reason: Reason,
    /// Whether there was an entry, and the entry if a write had killed it.
    pub is_known: bool,
    pub dead: Option<Header>,
    pub flight: Option<Flight>,
    pub objects: Vec<Object>,
    /// The relations that the query names, in order.
    pub named: Vec<Oid>,
}

impl Attempt {
    /// Whether the settings and the role still give the key that was looked up.
    pub fn key_still_holds(&self) -> bool {
        Note(self.stand_in.note())
            .statement()
            .is_ok_and(|statement| {
                self.lookup
                    .key
                    .still_holds(&statement, self.executor.params())
            })
    }

    /// Copies the entry, and says whether it may be served. `None` if there is none.
    #[inline]
    fn find(&mut self, reader: &Reader) -> Option<Result<Fit, Reason>> {
        let is_found = self.lookup.fetch(true);
        pause::at("after_copy");
        let verdict = is_found.then(|| reader.judge(&self.lookup.entry));
        reader.save_progress(self.lookup.key.hash, &self.lookup.entry);
        verdict
    }

    /// An error is the reason for a bypass.
    #[inline]
    pub fn look_up(&mut self, statement: &Statement, reader: &mut Reader) -> Result<Found, Reason> {
        let real = self.stand_in.real();
        // The planner may drop a table from a query, and its check with it, so only the real plan can say which error is due.
        if real.is_none() && (self.portal.is_named() || !self.stand_in.plan.is_readable()) {
            return Ok(Found::NeedsPlan);
        }
        let found = if statement.wishes.refresh {
            None
        } else {
            self.find(reader)
        };
        let key_hash = self.lookup.key.hash;
        let mut flight = None;
        let previous = found.as_ref().map(|_| self.lookup.entry.header);
        let reason = match found {
            Some(Ok(fit)) if fit == Fit::Exact || !reader.is_due(&self.lookup.entry) => {
                return Ok(Found::Hit(fit, Source::Memory));
            }
            Some(Ok(fit)) => match flights::claim(key_hash, key_hash) {
                Claim::Mine(mine) => {
                    flight = Some(mine);
                    Cause::Expired.into()
                }
                _ => return Ok(Found::Hit(fit, Source::Memory)),
            },
            Some(Err(reason)) => reason,
            None if statement.wishes.refresh => Cause::Refresh.into(),
            None => Cause::Absent.into(),
        };
        let Some(real) = real else {
            return Ok(Found::NeedsPlan);
        };
        let (mut objects, named) = statement.dependencies();
        objects.extend(statement.wishes.tag.map(flushes::tag_object));
        let mut missed = Missed {
            reason,
            is_known: previous.is_some(),
            dead: previous.filter(|_| !reader::is_current(&self.lookup.entry)),
            flight,
            objects,
            named,
        };
        let is_expensive = previous.map_or_else(
            || looks_expensive(real, statement),
            |header| header.meta.compute_us >= EXPENSIVE_US,
        );
        let shared = self.share(real, statement, reader, &mut missed, is_expensive)?;
        Ok(shared.unwrap_or(Found::Miss(real, missed)))
    }

    /// Takes on the duty to compute, or waits for the session that has it. `None` is a miss.
    fn share(
        &mut self,
        real: Plan,
        statement: &Statement,
        reader: &mut Reader,
        missed: &mut Missed,
        is_expensive: bool,
    ) -> Result<Option<Found>, Reason> {
        // A tracked table is settled later, when the plan shows how much of it is read.
        let whole = missed.objects.iter().copied();
        let whole: Vec<_> = whole
            .filter(|object| !regions::is_tracked(object))
            .collect();
        let settled = reader
            .settle(&whole)
            .inspect_err(|_| gate::book_bypass(self.label, real.estimate()))?;
        if !is_expensive || missed.flight.is_some() {
            return Ok(None);
        }
        let key_hash = self.lookup.key.hash;
        let mut ticket = None;
        match flights::claim(settled.work(key_hash), key_hash) {
            Claim::Mine(mine) => missed.flight = Some(mine),
            Claim::Theirs(theirs)
                if settings::wait_timeout_us() > 0
                    && !statement.wishes.refresh
                    && !flights::is_unshareable(key_hash) =>
            {
                counters::add(Counter::SharedWaits, 1);
                let in_plan = real.relations().map(|(_, oid, _)| oid);
                reader.remember_versions(in_plan.chain(missed.named.iter().copied()));
                ticket.insert(theirs).wait(settings::wait_timeout_us());
                reader.resume()?;
            }
            _ => {}
        }
        if statement.wishes.refresh {
            return Ok(None);
        }
        // Look again even as the owner: the last flight may have ended since the first look.
        let source = match ticket {
            Some(_) => Source::Shared,
            None => Source::Memory,
        };
        let fit = self.find(reader).and_then(Result::ok);
        Ok(fit.map(|fit| Found::Hit(fit, source)))
    }
}

/// The planner cannot see into a function's body.
pub(super) fn looks_expensive(real: Plan, statement: &Statement) -> bool {
    real.estimate() >= gate::EXPENSIVE_ESTIMATE || statement.inputs.contains(Inputs::BODY)
}
