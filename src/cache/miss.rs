//! A statement that runs its real plan, and whose result may be stored.

use query_cache_core::store::{Inserted, Meta, NewEntry};
use query_cache_core::versions::Object;

use super::admission::{self, Decision};
use super::execution::Execution;
use super::lookup::{Buffers, Missed, Previous, Started};
use super::reader::{Reader, Settled};
use super::report::advisor;
use super::report::status::{Entry, Status};
use crate::disk::{self, Overflow};
use crate::pg::executor::{self, Run};
use crate::pg::receiver::{self, SendingTime};
use crate::pg::{self, Oid, pause, session};
use crate::query::bodies::Findings;
use crate::query::{self, Inputs, Statement};
use crate::reason::{Cause, Reason};
use crate::result::{Capture, Captured, Head, Packed};
use crate::shared::counters::{self, Counter};
use crate::shared::flights::{self, Flight};
use crate::shared::{self, versions};
use crate::{regions, settings};

pub struct Miss {
    execution: Execution,
    buffers: Buffers,
    /// Why the lookup missed.
    reason: Reason,
    previous: Previous,
    flight: Option<Flight>,
    objects: Vec<Object>,
    settled: Settled,
    head: Vec<u8>,
    meta: Meta,
    planning_us: u64,
    inputs: Inputs,
    functions: Vec<Oid>,
    saw_other_statement: bool,
}

/// The rows of one fetch, and whether they are all of the result.
pub struct Fetched<'a> {
    rows: Capture<Overflow<'a>>,
    is_whole: bool,
}

impl Miss {
    /// An error says why the result of the started plan cannot be stored.
    pub fn new(
        execution: &Execution,
        statement: &Statement,
        missed: Missed,
        started: Started,
    ) -> Result<Miss, Reason> {
        let Missed {
            buffers,
            reader,
            plan,
            reason,
            previous,
            flight,
            mut objects,
            named,
            ..
        } = missed;
        let executor = execution.executor;
        let is_child = |&(place, oid, _): &(u32, Oid, bool)| {
            executor.has_opened(place) && named.binary_search(&oid).is_err()
        };
        let mut children: Vec<Oid> = plan
            .relations()
            .filter(is_child)
            .map(|(_, oid, _)| oid)
            .collect();
        children.sort_unstable();
        children.dedup();
        objects.extend(children.iter().map(|&child| Object::Rows(child)));
        if statement.inputs.contains(Inputs::CLOCK) {
            // A later clock prunes other partitions, in which a reader must see its own writes.
            objects.extend(plan.relations().map(|(_, oid, _)| Object::Rows(oid)));
        }
        // A support function that has a body may fail on any row, inside a region or not.
        let may_fail =
            || statement.inputs.contains(Inputs::BODY) && query::has_interpreted_support();
        let may_narrow = |table| reader.may_narrow(table) && !may_fail();
        let regions = regions::narrow(&executor, &mut objects, may_narrow);
        let found = started.found?;
        let constants = statement.constants.iter().copied();
        let constants = Vec::from_iter(constants.chain(found.packed_constants()));
        let called = Packed::pack(Packed(statement.called).iter().chain(found.called));
        objects.extend(found.objects);
        let settled = reader.settle(&objects)?;
        // A saved plan shows neither what planning with other values locks, nor that it succeeds.
        let was_planned_alike = !statement.is_saved()
            || (!executor.has_params()
                && statement.planned_with
                    == query::session_hash(statement.inputs, statement.settings));
        let head = Head {
            regions: &regions,
            named: Packed(&Packed::pack(named.iter().copied())),
            children: Packed(&Packed::pack(children)),
            planner_locks: statement
                .planner_locks
                .filter(|_| was_planned_alike)
                .map(Packed),
            type_modifiers: Packed(&Packed::pack(
                executor.type_modifiers().map(|modifier| modifier as u32),
            )),
            tag: statement.options.tag,
            constants: &constants,
            called: Packed(&called),
        }
        .write();
        let meta = Meta {
            database: session::database(),
            role: session::role(),
            compute_us: started.took_us,
            stored_at: reader.now(),
            exact_at: settled.exact_at(),
            plan_cost: plan.cost(),
            rows: 0,
        };
        flight.iter().for_each(|flight| flight.set_paused(true));
        Ok(Miss {
            execution: *execution,
            buffers,
            reason,
            previous,
            flight,
            objects,
            settled,
            head,
            meta,
            planning_us: statement.planning_us,
            inputs: statement.inputs,
            functions: statement.guarded_functions.clone(),
            saw_other_statement: false,
        })
    }

    pub fn inputs(&self) -> Inputs {
        self.inputs
    }

    /// The statement's guarded functions.
    pub fn functions(&self) -> &[Oid] {
        &self.functions
    }

    /// Something else runs between Bind and Execute. The rows may then reflect a setting or a
    /// definition that nobody else will ever see, so they are not stored, and nobody waits for them.
    pub fn note_other_statement(&mut self) {
        (self.saw_other_statement, self.flight) = (true, None);
    }

    /// For the start of the first fetch. `None` if the key may no longer describe the result.
    pub fn decide(&mut self) -> Option<Decision> {
        // Reloading the configuration is no statement.
        if self.saw_other_statement || !self.execution.has_key(&self.buffers.key) {
            self.flight = None;
            return None;
        }
        self.flight
            .iter()
            .for_each(|flight| flight.set_paused(false));
        let (gate, work) = (
            self.execution.gate,
            self.settled.work(self.buffers.key.hash),
        );
        Some(Decision::new(
            gate,
            work,
            self.previous,
            self.flight.is_some(),
        ))
    }

    pub fn run_uncaptured(&mut self, next: Run) {
        let started = pg::now_us();
        next.call(self.execution.executor);
        self.meta.compute_us += pg::now_us() - started;
    }

    pub fn finish_uncaptured(self, decision: Option<Decision>) -> Status {
        let rows = Some(self.execution.executor.processed());
        let Some(decision) = decision else {
            return Status::unstored(Cause::Reconfigured, rows);
        };
        decision.conclude(self.execution.gate, self.meta.compute_us);
        self.advise(Some(Cause::NotRepeated));
        Status::unstored(Cause::NotRepeated, rows)
    }

    /// Runs the plan, and copies its rows on their way to the client.
    pub fn capture<'a>(&mut self, next: Run, sending: &'a SendingTime) -> Fetched<'a> {
        let (executor, started) = (self.execution.executor, pg::now_us());
        let timed_from = admission::is_adaptive(self.execution.gate).then_some(started);
        let overflow = Overflow::new(self.buffers.key.hash, timed_from, sending);
        let mut rows = Capture::new(settings::max_entry_bytes(), overflow);
        let is_all_sent = receiver::sends_every_row(executor, self.execution.portal);
        let was_read = receiver::run_tapped(executor, next, sending, &mut |row| {
            // Fetching such a value can wait for a lock, and PostgreSQL does so only to send it.
            if !is_all_sent && row.has_out_of_line_value() {
                rows.give_up(Cause::OutOfLine);
            }
            if !rows.add(row) {
                self.give_up_flight();
            }
        });
        self.meta.rows = executor.processed();
        self.meta.compute_us += pg::now_us() - started;
        let may_have_more = next.count != 0 && self.meta.rows == next.count;
        // A limit turns parallel mode off, in which a body might have failed.
        let is_other_mode = next.count != 0
            && executor.plan().is_parallel()
            && self.inputs().contains(Inputs::BODY);
        let is_whole = was_read && next.is_forward() && !may_have_more && !is_other_mode;
        Fetched { rows, is_whole }
    }

    /// Stores what was fetched, unless something speaks against it. `found` is what the functions
    /// that ran turned out to depend on.
    pub fn finish(
        mut self,
        fetched: Fetched,
        found: Result<Findings, Reason>,
        decision: Decision,
    ) -> Status {
        if let Err(reason) = found.and_then(|found| self.depend_on(found)) {
            return self.turn_into_bypass(reason, decision);
        }
        let body = match fetched.rows.finish() {
            _ if !fetched.is_whole => Err(Cause::Partial.into()),
            body => body.map_err(Reason::from),
        };
        pause::at("before_store");
        let is_admitted = self.admit(decision);
        let failure = body.as_ref().err().or(is_admitted.as_ref().err());
        self.advise(failure.map(|reason| reason.cause));
        let rows = Some(self.meta.rows);
        let (reason, stored) = match body.and_then(|body| self.store(body, is_admitted)) {
            Ok(entry) => (self.reason, Some(entry)),
            Err(reason) => {
                // A result that went to a file and was not kept there cannot be handed over.
                self.give_up_flight();
                (reason, None)
            }
        };
        Status::Miss {
            reason,
            rows,
            stored,
        }
    }

    fn give_up_flight(&mut self) {
        if let Some(flight) = self.flight.take() {
            flight.give_up(self.buffers.key.hash);
        }
    }

    fn depend_on(&mut self, found: Findings) -> Result<(), Reason> {
        if !found.objects.is_empty() {
            let objects = Vec::from_iter(found.objects.iter().copied());
            let mut statement = self.execution.statement()?;
            statement.inputs -= Inputs::CLOCK;
            let reader = Reader::new(&statement, self.execution.executor.snapshot())?;
            self.settled.add(reader.settle(&objects)?);
        }
        if !found.constants.is_empty() || !found.called.is_empty() {
            let head = Head::read(&self.head);
            let constants = head.constants.iter().copied();
            let constants = &Vec::from_iter(constants.chain(found.packed_constants()));
            let called = Packed::pack(head.called.iter().chain(found.called));
            let called = Packed(&called);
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
    fn turn_into_bypass(mut self, reason: Reason, decision: Decision) -> Status {
        self.give_up_flight();
        if reason.cause == Cause::OldPlan {
            executor::discard_saved_plan();
        }
        decision.conclude(self.execution.gate, self.meta.compute_us);
        Status::Bypass(reason)
    }

    /// Whether storing is likely to pay, now that the query has run.
    fn admit(&self, decision: Decision) -> Result<(), Reason> {
        let is_wanted = decision.conclude(self.execution.gate, self.meta.compute_us);
        match self.meta.compute_us + self.planning_us < settings::min_duration_us() {
            true => Err(Cause::TooFast.into()),
            false if !is_wanted => Err(Cause::NotRepeated.into()),
            false => Ok(()),
        }
    }

    /// `failure` is why the result is not stored, if that is known by now.
    fn advise(&self, failure: Option<Cause>) {
        let (key, run_us) = (&self.buffers.key, self.meta.compute_us);
        let changed = match failure {
            // Admission never stores a cheap result that repeats only across writes, so no entry tells.
            Some(Cause::NotRepeated) if !self.previous.exists() => {
                advisor::written_since_last_miss(key, &self.objects)
            }
            _ => self.reason.relation(),
        };
        if let Some(table) = changed {
            advisor::after_recomputing(self.execution.executor, table, run_us);
        }
        if failure == Some(Cause::TooLarge) {
            advisor::after_too_large(key, run_us);
        }
    }

    fn store(
        &mut self,
        captured: Captured<Overflow<'_>>,
        is_admitted: Result<(), Reason>,
    ) -> Result<Entry, Reason> {
        let key = &self.buffers.key;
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
                hand_off(self.flight.take(), NewEntry { body, ..new });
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
                    hand_off(self.flight.take(), new);
                }
                stored?
            }
        };
        flights::note_shareable(key.hash);
        counters::add(Counter::Stores, 1);
        let was_invalid = matches!(self.previous, Previous::Invalid(_));
        counters::add(Counter::Invalidations, was_invalid.into());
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
        advisor::after_eviction(new);
    }
    Some(inserted)
}
