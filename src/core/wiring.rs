//! The core as a whole. It owns the subjects' state and hands it to their rules, and has no rules of
//! its own.

mod check;
mod inputs;
mod nodes;
mod operators;
mod reads;
mod start;
mod tasks;

use std::collections::VecDeque;

use super::agenda::Agenda;
use super::binds::{Binds, Links};
use super::commit::Commit;
use super::io::{BATCH, Input, Output, Redis};
use super::limits::{Overriding, Policies};
use super::messages::Backlog;
use super::nodes::Nodes;
use super::operations::{Departures, Relays};
use super::receipts::{Receipts, SmscIds};
use super::routing::Router;
use super::saving::Saving;
use super::send::PendingSync;
use super::upkeep::Upkeep;
use crate::ids::LinkId;
use crate::queue::Place;
use crate::storage::{Batch, Stored};
use crate::time::{Lead, Moment, Time};

/// One cycle is any number of `handle_input`, and then `handle_timeout`, `poll_write` and
/// `handle_written`. No request leaves before the last of those, which makes the cycle's outputs.
pub struct Core {
    clock: Moment,
    /// The steady time of `clock`, which is all that most rules need.
    now: Time,
    router: Router,
    links: Links,
    policies: Policies,
    nodes: Nodes,
    backlog: Backlog,
    pending_sync: PendingSync,
    smsc_ids: SmscIds,
    relays: Relays,
    departures: Departures,
    commit: Commit,
    agenda: Agenda,
    /// Whether an `Output::Lookup` awaits its answer.
    is_reading: bool,
    /// The inputs of the links on which an answer waits for a read. See `SmscIds::is_awaited`.
    held_inputs: Vec<(LinkId, Input)>,
    outputs: VecDeque<Output>,
}

/// The cycle.
impl Core {
    fn set_time(&mut self, now: Moment) {
        (self.clock, self.now) = (now, now.steady);
        if self.policies.set_lead(Lead::of(now)) {
            self.backlog.queue.wake_policies();
        }
        self.commit.diagnostics.set_time(now.wall);
        self.commit.events.set_time(now.wall, self.policies.engine().lead);
    }

    /// Does what time alone brings about. It is due at `poll_timeout`, and does no harm sooner.
    pub fn handle_timeout(&mut self, now: Moment) {
        self.set_time(now);
        for link in self.links.poll_done() {
            self.binds().down(link, true);
        }
        if self.agenda.poll_tick(self.now) {
            self.tick();
        }
        self.pass_on_endings();
        self.agenda.sweep(self.now, || self.policies.forget_aged(self.now));
        if self.commit.poll_reopen(self.now) {
            self.outputs.push_back(Output::Reopen);
        }
        self.backlog.run_timers(self.now, 8 * BATCH);
        for id in self.router.connectors.poll_woken(self.now) {
            self.backlog.queue.schedule(Place::Connector(id));
            self.pace_requests(id);
        }
        self.overriding().expire();

        if self.may_retry_reads() {
            self.retry_receipts();
        }
        if self.commit.is_well() {
            self.receipts().adopt_explained();
            self.receipts().settle_orphans();
        }
        if self.commit.is_well() && !self.is_reading {
            for orphan in self.upkeep().expire() {
                self.receipts().expire_orphan(orphan);
            }
            self.upkeep().review();
        }
        self.pass_on_endings();
    }

    fn tick(&mut self) {
        self.binds().time_out();
        for id in self.router.connectors.ids() {
            self.router.connectors[id].refusals.sweep(self.now);
        }
        self.backlog.tick(self.now);
        self.pending_sync.tick(|place| self.backlog.queue.depth(place) > 0);
        self.pending_sync.places().for_each(|place| self.backlog.queue.schedule(place));
        self.commit.sync_soon();
        self.commit.diagnostics.sample();
        self.policies.tick(self.now, &mut self.commit.diagnostics);
    }

    /// Moves on all that can move, and returns what must be stored before any of it leaves. There is
    /// no batch while the store is being opened again.
    pub fn poll_write(&mut self, now: Moment) -> Option<Batch> {
        self.set_time(now);
        self.run_tasks();
        self.overriding().note_bans();
        self.commit.may_write().then(|| self.batch())
    }

    fn batch(&mut self) -> Batch {
        let mut batch = Batch { events: self.commit.events.take().into(), changes: Vec::new() };
        self.backlog.move_into(&mut batch, self.commit.needs_proof());
        self.policies.move_into(&mut batch, self.now);
        self.pending_sync.save(&mut self.commit.notes, |place| match place {
            Place::Connector(id) => Some(self.router.connectors[id].label().clone()),
            _ => None,
        });
        self.commit.notes.move_into(&mut batch);
        if !batch.is_empty() {
            self.commit.note_write();
        }
        batch
    }

    /// Ends the cycle, with the result of writing what `poll_write` gave.
    pub fn handle_written(&mut self, result: Stored<()>) {
        self.commit.written(result);
        self.saving().take_back();
        self.pass_on_endings();
        if let Some((epoch, answers)) =
            self.commit.seal(self.backlog.last_id(), self.router.config.general.sync)
        {
            self.outputs.push_back(Output::Sync { epoch, answers });
        }
        self.saving().let_out();
        self.links.flush(self.now, &mut self.outputs);
        self.start_read();
        self.gather_outputs();
    }

    fn gather_outputs(&mut self) {
        if self.links.poll_receivers_changed() {
            self.announce_presence();
        }
        let overrides = self.policies.overrides.poll_news();
        if !overrides.is_empty() && self.nodes.id().is_some() {
            self.outputs.push_back(Output::Redis(Redis::Share(overrides)));
        }
        // Requests to Redis go first, since messages wait for them.
        for inquiry in self.policies.poll_inquiries().into_iter().rev() {
            self.outputs.push_front(Output::Redis(Redis::Judge(inquiry)));
        }
        while let Some((connector, span)) = self.router.connectors.poll_booking() {
            self.outputs.push_front(Output::Redis(Redis::Book(connector, span)));
        }
        for (id, lines) in self.commit.diagnostics.poll_lines() {
            let policy = self.policies.engine().policy(id).name.clone();
            self.outputs.push_back(Output::PolicyLog { policy, lines });
        }
        self.outputs.extend(self.commit.diagnostics.poll_notices().into_iter().map(Output::Notice));
    }

    /// Makes outputs of the answers that are safe, which need not wait for the end of a cycle.
    pub fn flush_answers(&mut self) {
        self.links.flush_answers(&mut self.outputs);
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// When the next cycle is due, if no input comes first.
    pub fn poll_timeout(&self) -> Time {
        let is_well = self.commit.is_well();
        let may_read = is_well && !self.is_reading;
        if self.links.has_done() || self.backlog.has_endings() || may_read && self.is_reviewing() {
            return Time::ZERO;
        }
        let timers = [
            Some(Lead::of(self.clock).to_steady(self.policies.overrides.next_expiry())),
            Some(self.agenda.next_due(is_well)),
            Some(self.backlog.next_timer()),
            Some(self.router.connectors.next_wake()),
            Some(self.commit.next_recovery()),
            is_well.then(|| self.backlog.queue.next_due()),
            may_read.then(|| self.backlog.next_expiry(self.now)),
        ];
        timers.into_iter().flatten().fold(Time::NEVER, Time::min)
    }
}

/// The rules that several of this module's files call, each with the state that it needs.
impl Core {
    fn binds(&mut self) -> Binds<'_> {
        let Core { now, router, links, backlog, commit, .. } = self;
        Binds { now: *now, router, links, backlog, diagnostics: &mut commit.diagnostics }
    }

    fn receipts(&mut self) -> Receipts<'_> {
        borrow!(self => Receipts { nodes, router, links, backlog, smsc_ids, commit })
    }

    fn overriding(&mut self) -> Overriding<'_> {
        borrow!(self => Overriding { clock, nodes, router, policies, backlog, commit })
    }

    fn upkeep(&mut self) -> Upkeep<'_> {
        borrow!(self => Upkeep { router, policies, backlog })
    }

    fn saving(&mut self) -> Saving<'_> {
        borrow!(self => Saving { pending_sync, links, policies, backlog, commit })
    }
}
