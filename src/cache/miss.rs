//! A statement that runs its real plan, and whose result may be stored.

use query_cache_core::store::{Inserted, Meta, NewEntry};
use query_cache_core::versions::Object;

use super::attempt::{Attempt, Missed};
use super::outcome::{self, Entry, Outcome, Serial};
use super::prospect::Prospect;
use super::reader::{Reader, Settled};
use super::{evidence, gate, watch::Watch};
use crate::disk::{self, Overflow};
use crate::pg::executor::{self, Run, Start};
use crate::pg::plan::Plan;
use crate::pg::{self, Oid, pause, receiver, session};
use crate::query::bodies::Findings;
use crate::query::{Inputs, Note, Statement};
use crate::reason::{Cause, Reason};
use crate::regions;
use crate::result::{Capture, Captured, Head, Words};
use crate::settings;
use crate::shared::counters::{self, Counter};
use crate::shared::flights::{self, Flight};
use crate::shared::{self, versions};

pub struct Miss {
    attempt: Attempt,
    missed: Missed,
    settled: Settled,
    head: Vec<u8>,
    meta: Meta,
    planning_us: u64,
    serial: Serial,
    inputs: Inputs,
    functions: Vec<Oid>,
    was_interrupted: bool,
}

impl Miss {
    /// Starts the real plan. An error says why its result cannot be stored.
    pub fn start(
        attempt: Attempt,
        real: Plan,
        statement: &Statement,
        reader: &Reader,
        mut missed: Missed,
        next: Start,
    ) -> Result<Miss, Reason> {
        let executor = attempt.executor;
        executor.set_plan(real);
        let (started, watch) = (pg::now_us(), Watch::start(statement.inputs));
        next.call(executor);
        let found = watch.finish(statement.inputs, &statement.guarded_functions);
        let is_child = |&(place, oid, _): &(u32, Oid, bool)| {
            executor.has_opened(place) && missed.named.binary_search(&oid).is_err()
        };
        let mut children: Vec<Oid> = real
            .relations()
            .filter(is_child)
            .map(|(_, oid, _)| oid)
            .collect();
        children.sort_unstable();
        children.dedup();
        missed
            .objects
            .extend(children.iter().map(|&child| Object::Rows(child)));
        let regions = regions::narrow(&executor, &mut missed.objects, |table| {
            reader.may_narrow(table)
        });
        let mut constants = statement.constants.to_vec();
        let mut called = statement.called.to_vec();
        let settled = found
            .and_then(|found| {
                constants.extend(found.packed_constants());
                called.extend(Words::pack(found.called));
                missed.objects.extend(found.objects);
                reader.settle(&missed.objects)
            })
            .inspect_err(|_| gate::book_bypass(attempt.label, real.estimate()))?;
        let is_generic = statement.is_saved() && executor.has_params();
        let head = Head {
            regions: &regions,
            named: Words(&Words::pack(missed.named.iter().copied())),
            children: Words(&Words::pack(children)),
            planner_locks: (!is_generic).then_some(Words(statement.planner_locks)),
            type_modifiers: Words(&Words::pack(
                executor.type_modifiers().map(|modifier| modifier as u32),
            )),
            tag: statement.wishes.tag,
            constants: &constants,
            called: Words(&called),
        }
        .write();
        let meta = Meta {
            database: session::database(),
            role: session::role(),
            compute_us: pg::now_us() - started,
            stored_at: reader.now(),
            exact_at: settled.exact_at(),
            plan_cost: real.cost(),
            rows: 0,
        };
        let serial = outcome::record(Outcome::Miss {
            reason: Cause::Unfinished.into(),
            rows: None,
            stored: None,
        });
        Ok(Miss {
            attempt,
            missed,
            settled,
            head,
            meta,
            planning_us: statement.planning_us,
            serial,
            inputs: statement.inputs,
            functions: statement.guarded_functions.clone(),
            was_interrupted: false,
        })
    }

    /// Whether it runs a function's body, which may do anything.
    pub fn calls_body(&self) -> bool {
        self.inputs.contains(Inputs::BODY)
    }

    /// Something else runs between Bind and Execute. The rows may then reflect a setting or a
    /// definition that nobody else will ever see, so they are not stored, and nobody waits for them.
    pub fn interrupt(&mut self) {
        (self.was_interrupted, self.missed.flight) = (true, None);
    }

    /// Runs the plan, and stores the result if this one run takes it to its end.
    pub fn run(mut self, next: Run) {
        pause::at("before_run");
        let executor = self.attempt.executor;
        // Reloading the configuration is no statement.
        if self.was_interrupted || !self.attempt.key_still_holds() {
            self.missed.flight = None;
            self.run_uncaptured(next);
            return self.report_unstored(Cause::Reconfigured);
        }
        let work = self.settled.work(self.attempt.lookup.key.hash);
        let prospect = Prospect::of(self.attempt.label, work, &self.missed);
        if prospect.is_hopeless() {
            let run_us = self.run_uncaptured(next);
            prospect.conclude(self.attempt.label, run_us);
            let failure = Cause::NotRepeated;
            evidence::after_miss(&self.attempt, &self.missed, Some(failure), run_us);
            return self.report_unstored(failure);
        }
        let (started, watch) = (pg::now_us(), Watch::start(self.inputs));
        let judged_from = gate::is_governed(self.attempt.label).then_some(started);
        let overflow = Overflow::new(self.attempt.lookup.key.hash, judged_from);
        let mut capture = Capture::new(settings::max_entry_bytes(), overflow);
        let was_read = receiver::run_tapped(executor, next, &mut |row| {
            if !capture.add(row)
                && let Some(flight) = self.missed.flight.take()
            {
                flight.give_up(self.attempt.lookup.key.hash);
            }
        });
        let rows = executor.processed();
        self.meta.rows = rows;
        self.meta.compute_us += pg::now_us() - started;

        let found = watch.finish(self.inputs, &self.functions);
        if let Err(reason) = found.and_then(|found| self.depend_on(found)) {
            return self.turn_into_bypass(reason, prospect);
        }
        let body = match capture.finish() {
            _ if !was_read || !next.is_forward() || (next.count != 0 && rows == next.count) => {
                Err(Cause::Partial.into())
            }
            body => body.map_err(Reason::from),
        };
        pause::at("before_store");
        let is_admitted = self.admit(prospect);
        let failure = body.as_ref().err().or(is_admitted.as_ref().err());
        let failure = failure.map(|reason| reason.cause);
        evidence::after_miss(&self.attempt, &self.missed, failure, self.meta.compute_us);
        let (reason, stored) = match body.and_then(|body| self.store(body, is_admitted)) {
            Ok(entry) => (self.missed.reason, Some(entry)),
            Err(reason) => (reason, None),
        };
        // A result that went to a file and was not kept there cannot be handed over.
        if let Some(flight) = self.missed.flight.take_if(|_| stored.is_none()) {
            flight.give_up(self.attempt.lookup.key.hash);
        }
        outcome::revise(
            self.serial,
            Outcome::Miss {
                reason,
                rows: Some(rows),
                stored,
            },
        );
    }

    /// Adds what the functions that ran turned out to depend on.
    fn depend_on(&mut self, found: Findings) -> Result<(), Reason> {
        if !found.objects.is_empty() {
            let (attempt, objects) = (&self.attempt, Vec::from_iter(found.objects.iter().copied()));
            let mut statement = Note(attempt.stand_in.note()).statement()?;
            statement.inputs -= Inputs::CLOCK;
            let reader = Reader::new(&statement, attempt.executor.snapshot())?;
            self.settled.add(reader.settle(&objects)?);
        }
        if !found.constants.is_empty() || !found.called.is_empty() {
            let head = Head::read(&self.head);
            let constants = head.constants.iter().copied();
            let constants = &Vec::from_iter(constants.chain(found.packed_constants()));
            let called = Words::pack(head.called.iter().chain(found.called));
            let called = Words(&called);
            self.head = Head {
                constants,
                called,
                ..head
            }
            .write();
        }
        Ok(())
    }

    /// For a query whose functions did something that no later run may leave out.
    #[cold]
    fn turn_into_bypass(mut self, reason: Reason, prospect: Prospect) {
        if let Some(flight) = self.missed.flight.take() {
            flight.give_up(self.attempt.lookup.key.hash);
        }
        if reason.cause == Cause::OldPlan {
            executor::discard_saved_plan();
        }
        prospect.conclude(self.attempt.label, self.meta.compute_us);
        outcome::revise(self.serial, Outcome::Bypass(reason));
    }

    /// Returns the time that the query took.
    fn run_uncaptured(&self, next: Run) -> u64 {
        let (started, _watch) = (
            pg::now_us(),
            self.calls_body().then(|| Watch::start(self.inputs)),
        );
        next.call(self.attempt.executor);
        self.meta.compute_us + pg::now_us() - started
    }

    fn report_unstored(&self, cause: Cause) {
        outcome::revise(
            self.serial,
            Outcome::Miss {
                reason: cause.into(),
                rows: Some(self.attempt.executor.processed()),
                stored: None,
            },
        );
    }

    /// Whether storing is likely to pay, now that the query has run.
    fn admit(&self, prospect: Prospect) -> Result<(), Reason> {
        let is_wanted = prospect.conclude(self.attempt.label, self.meta.compute_us);
        match self.meta.compute_us + self.planning_us < settings::min_duration_us() {
            true => Err(Cause::TooFast.into()),
            false if !is_wanted => Err(Cause::NotRepeated.into()),
            false => Ok(()),
        }
    }

    fn store(
        &mut self,
        captured: Captured<Overflow>,
        is_admitted: Result<(), Reason>,
    ) -> Result<Entry, Reason> {
        let key = &self.attempt.lookup.key;
        let mut new = NewEntry {
            hash: key.hash,
            key: &key.bytes,
            stamps: self.settled.stamps(),
            head: &self.head,
            body: &[],
            meta: Meta {
                compute_us: self.meta.compute_us + self.planning_us,
                ..self.meta
            },
            max_entries: settings::max_entries(),
            transient: false,
        };
        if !self.settled.is_worth_storing() {
            // It is still the answer for the waiters, whose snapshots are as old as this one.
            if let Captured::Body(body) = &captured {
                hand_off(self.missed.flight.take(), NewEntry { body, ..new });
            }
            return Err(Cause::Overtaken.into());
        }
        disk::forget(key.hash, &key.bytes);
        let (id, bytes) = match captured {
            Captured::Sunk(overflow) => {
                is_admitted?;
                shared::get().store.remove_key(key.hash, &key.bytes);
                let id = shared::get().store.new_id();
                (id, overflow.finish(id, &new)?.file_bytes)
            }
            Captured::Body(body) => {
                new.body = &body;
                let stored = is_admitted.and_then(|()| {
                    let in_memory = insert(&new).map(|inserted| (inserted.id, inserted.bytes));
                    in_memory
                        .or_else(|| {
                            shared::get().store.remove_key(key.hash, &key.bytes);
                            let id = shared::get().store.new_id();
                            Some((id, disk::keep(id, &new)?))
                        })
                        .ok_or(Cause::NoRoom.into())
                });
                if stored.is_err() {
                    hand_off(self.missed.flight.take(), new);
                }
                stored?
            }
        };
        flights::note_shareable(key.hash);
        counters::add(Counter::Stores, 1);
        counters::add(Counter::Invalidations, self.missed.dead.is_some().into());
        Ok(Entry {
            id,
            rows: self.meta.rows,
            bytes,
            age_us: 0,
        })
    }
}

/// Gives a result that is not stored to the sessions that wait for it.
fn hand_off(flight: Option<Flight>, mut new: NewEntry) {
    flights::note_shareable(new.hash);
    if let Some(flight) = flight.filter(Flight::has_waiters) {
        new.transient = true;
        match insert(&new) {
            Some(inserted) => flight.hand_off(new.hash, inserted.id),
            None => flight.give_up(new.hash),
        }
    }
}

fn insert(new: &NewEntry) -> Option<Inserted> {
    let inserted = shared::get().store.insert(new, versions::is_current).ok()?;
    counters::add(Counter::Evictions, inserted.evicted);
    counters::add(Counter::Invalidations, inserted.reclaimed);
    if inserted.evicted > 0 {
        evidence::after_eviction(new);
    }
    Some(inserted)
}
