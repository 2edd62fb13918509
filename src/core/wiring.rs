//! The core as a whole. It owns the parts and hands them to the steps, and has no rules of its own.

mod nodes;
mod operators;

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::agenda::{Agenda, Asked, Suspended, Task};
use super::binds::lifecycle::{self, Binds};
use super::binds::links::{Links, Parting};
use super::commit::epochs::Commit;
use super::commit::journal::{Journal, Log};
use super::commit::ledger::Ledger;
use super::commit::saving::Saving;
use super::connectors::table::Connectors;
use super::io::{Input, Output, Peer, Redis};
use super::limits::override_index::Overrides;
use super::limits::overriding::Overruling;
use super::limits::policies::{Counting, Policies};
use super::limits::review::{Review, Reviews};
use super::messages::backlog::Backlog;
use super::nodes::Nodes;
use super::operations::relaying::Relaying;
use super::operations::relays::Relays;
use super::operations::replacing::Replacing;
use super::operations::serving::Operations;
use super::receipts::hints::Hints;
use super::receipts::owners::Receipts;
use super::receipts::smsc_ids::ReceiptIds;
use super::retry::failures::Endings;
use super::routing::failover::Routing;
use super::send::dispatch::Dispatch;
use super::send::pending_sync::Runways;
use super::submit::accepting::Intake;
use super::submit::inbox::{Inbox, Request};
use super::submit::planning::Offering;
use super::upkeep::Upkeep;
use super::users::table::Users;
use crate::config::{Config, Direction};
use crate::core::io::BATCH;
use crate::ids::{ConnectorId, LinkId};
use crate::queue::Place;
use crate::smpp::Frames;
use crate::storage::{Batch, Disk, Kind, Notes, Restored, Stored, Traces};
use crate::throttle::{Alarm, Engine, Overload, Question, Secret};
use crate::time::{Lead, Moment, Time};
use crate::users::Directories;

/// One cycle is any number of `handle_input`, then `handle_timeout`, `poll_write` and
/// `handle_written`. No request leaves before the last of those, which makes the cycle's outputs.
pub struct Core {
    clock: Moment,
    /// The steady time of `clock`, which is all that most steps need.
    now: Time,
    config: Arc<Config>,
    secret: Secret,
    users: Users,
    connectors: Connectors,
    links: Links,
    inbox: Inbox,
    relays: Relays,
    policies: Policies,
    overload: Overload,
    nodes: Nodes,
    backlog: Backlog,
    runways: Runways,
    traces: Traces,
    receipt_ids: ReceiptIds,
    notes: Notes,
    commit: Commit,
    journal: Journal,
    ledger: Ledger,
    reviews: Reviews,
    agenda: Agenda,
    outputs: VecDeque<Output>,
}

/// Start and reload.
impl Core {
    /// `configure` and `recover` follow.
    pub fn open(disk: Arc<dyn Disk>, secret: Secret, config: &Config) -> Stored<Core> {
        let (mut notes, node) = (Notes::new(disk.clone()), config.general.node);
        let backlog = Backlog::open(disk.clone(), node)?;
        let ledger = Ledger::open(&*disk, secret, backlog.spool(), &mut notes)?;
        Ok(Core {
            clock: Moment::default(),
            now: Time::ZERO,
            config: Arc::default(),
            secret,
            users: Users::open(&notes)?,
            connectors: Connectors::open(&notes)?,
            links: Links::default(),
            inbox: Inbox::default(),
            relays: Relays::default(),
            policies: Policies::new(
                secret,
                config.general.cluster.is_some(),
                Overrides::open(&notes)?,
            ),
            overload: Overload::default(),
            nodes: Nodes::open(config, &notes)?,
            backlog,
            runways: Runways::default(),
            traces: Traces::new(disk.clone(), node),
            receipt_ids: ReceiptIds::new(disk),
            notes,
            commit: Commit::default(),
            journal: Journal::default(),
            ledger,
            reviews: Reviews::default(),
            agenda: Agenda::default(),
            outputs: VecDeque::new(),
        })
    }

    /// Comes between cycles. `restored` has the counts of the policies that are new.
    pub fn configure(
        &mut self,
        now: Moment,
        config: Arc<Config>,
        users: Directories,
        restored: Restored,
    ) {
        self.set_time(now);
        let old = std::mem::replace(&mut self.config, config.clone());
        let general = &config.general;
        self.journal.set_shows_text(general.log_text);
        self.ledger.configure(&config);
        self.policies.configure(&config, restored, &mut self.journal);
        self.connectors.configure(&config, self.policies.engine(), &mut self.notes);
        self.links.set_limits(|id| lifecycle::limits(&self.connectors, id));
        self.traces.set_lifetime(general.receipt_lifetime);
        self.receipt_ids.set_lifetime(general.receipt_lifetime);
        self.overload.max_intensity = general.max_intensity;
        self.overload.weight = general.overload_weight;
        self.nodes.configure(&config);
        self.users.configure(&config, &mut self.notes);
        self.set_counting();
        self.set_users(users);
        if !config.has_policies_of(&old) {
            self.review_held();
        }
        if config.classes != old.classes {
            self.backlog.queue_mut().set_classes(&config.classes);
            self.reviews.begin(Review::All);
        }
        if !config.has_routes_of(&old) {
            self.routing().routes_changed();
        }
        self.backlog.queue_mut().schedule_all();
        self.prolong();
    }

    /// The policies in force, by which their histories are stored.
    pub fn engine(&self) -> &Engine {
        self.policies.engine()
    }

    /// Queues what the spool holds. Returns how many messages that is.
    pub fn recover(&mut self) -> Stored<usize> {
        // What is recovered meets the policies and the classes as they are.
        self.reviews.go_on_after(None);
        self.overruling().resume();
        let mut count = 0;
        while let records @ [_, ..] = &self.backlog.recover()?[..] {
            for message in records.iter().map(|record| record.message()) {
                if self.upkeep().restore(message) {
                    self.receipts().shelter(message, true);
                } else if message.envelope.kind == Kind::Submission {
                    self.receipt_ids.unanswered_mut().add_recovered(message.sm.destination.tail());
                }
            }
            count += records.len();
        }
        for manifest in self.runways.recover(&self.notes)? {
            self.upkeep().count_as_sent(&manifest);
        }
        self.backlog.take_fault()?;
        let last_id = self.backlog.spool().last_id();
        self.backlog.queue_mut().set_durable(last_id);
        Ok(count)
    }

    fn set_users(&mut self, users: Directories) {
        let edits = self.users.set_directories(users);
        if edits.policies {
            self.review_held();
        }
        if edits.routes {
            self.routing().routes_changed();
        }
        self.backlog.retry_unrouted();
        for link in self.links.find_all(|bind| matches!(bind.peer(), Peer::Client(_))) {
            self.binds().dismiss_if_barred(link);
        }
        self.announce_presence();
    }

    /// Has all held messages judged again.
    pub fn review_held(&mut self) {
        self.backlog.queue_mut().wake_policies();
        self.reviews.begin(Review::Held);
    }
}

/// The cycle.
impl Core {
    fn set_time(&mut self, now: Moment) {
        self.clock = now;
        self.now = now.steady;
        self.journal.set_time(now.wall);
        if self.policies.set_lead(Lead::of(now)) {
            self.backlog.queue_mut().wake_policies();
        }
        self.ledger.set_time(now.wall, self.policies.engine().lead);
    }

    pub fn handle_input(&mut self, now: Moment, input: Input) {
        self.set_time(now);
        match input {
            Input::Up(link) => self.binds().up(link),
            Input::Pdus(link, pdus) => self.handle_pdus(link, &pdus),
            Input::Leaving { link, by_peer: true } => self.binds().retire(link, Parting::ByPeer),
            Input::Leaving { link, by_peer: false } => {
                self.binds().retire(link, Parting::Dismissed)
            }
            Input::Down(link) => self.binds().down(link, false),
            Input::Trouble(connector, cause) => self.binds().trouble(&connector, cause),
            Input::Dropped(connector, bind) => {
                step!(self => Hints { connectors, receipt_ids, journal }).dropped(&connector, bind)
            }
            Input::Users(users) => self.set_users(users),
            Input::Synced(synced) => {
                self.journal.synced(synced.took);
                self.saving().synced(synced.epoch, synced.result);
            }
            Input::Reopened(result) => self.commit.reopened(result),
            Input::Cluster(Ok(view)) => self.heard(view),
            Input::Cluster(Err(outage)) => self.lose_redis(outage),
            Input::Judged(answer) => {
                let answer = self.unless_outage(answer);
                self.agenda.add_answer(answer);
            }
            Input::Booked(name, wait) => {
                let (wait, id) = (self.unless_outage(wait), self.connectors.id(&name));
                self.connectors[id].booked(wait, self.now);
                self.connectors.wake_at(id, self.now);
            }
            Input::Prolonged(is_done) => self.nodes.prolonged(is_done, &mut self.notes),
        }
        self.endings().run();
    }

    fn handle_pdus(&mut self, link: LinkId, pdus: &Bytes) {
        if let Some(node) = link.node() {
            self.binds().meet(node);
        }
        // Responses go first: a receipt then finds the answer that came in the same read.
        let mut binds = self.binds();
        let (mut has_responses, mut requests) = (false, Vec::new());
        for pdu in Frames(pdus) {
            if pdu.header.command.is_response() {
                binds.response(link, pdu);
                has_responses = true;
            } else {
                requests.push(pdu);
            }
        }
        if has_responses {
            binds.rebind_if_futile(link);
            binds.schedule(link);
            self.receipts().adopt_explained();
            self.endings().run();
        }
        let Some(from) = self.links.get(link).map(|bind| bind.sender().cloned()) else { return };
        for &pdu in &requests {
            match &from {
                None => self.receipts().take_from_node(link, pdu),
                Some(from) if from.client.is_none() && self.receipts().take(from, pdu) => {}
                Some(from) => {
                    let request = Request {
                        from: from.clone(),
                        header: pdu.header,
                        body: pdus.slice_ref(pdu.body),
                    };
                    self.inbox.push(request, self.connectors[from.connector].is_paced());
                }
            }
        }
        self.links.owe(link, requests.len());
        if let Some(from) = from {
            self.pace_requests(from.connector);
        }
        // At once if nothing is in the way, so that the cycle's length follows the work in it.
        if self.nodes.id().is_none() {
            self.serve_requests();
        }
    }

    fn pace_requests(&mut self, id: ConnectorId) {
        while self.inbox.has_paced(id) && self.connectors.turns(id, 1, self.now) > 0 {
            if self.inbox.give_turn(id) {
                self.connectors[id].take_turn(self.now);
            }
        }
        if self.inbox.len() > 0 {
            self.agenda.add(Task::Requests);
        }
    }

    fn serve_requests(&mut self) {
        loop {
            let next = self.inbox.peek().map(Request::is_operation);
            self.agenda.set_draining(next == Some(true));
            if next.is_none() {
                return;
            } else if !self.agenda.may_ask(Task::Requests) {
                return self.agenda.add(Task::Requests);
            }
            let work = if let Some(request) = self.inbox.pop_if(Request::is_operation) {
                let target = self.operations().serve(&request);
                target
                    .and_then(|target| self.replacing().begin(request, target))
                    .map(Suspended::Replacement)
            } else {
                let (submissions, questions) = self.offering().gather();
                match self.policies.judge(questions, self.now) {
                    Some(questions) => self.resume(Suspended::Intake(submissions), questions),
                    None => Some(Suspended::Intake(submissions)),
                }
            };
            self.suspend(Task::Requests, work);
        }
    }

    fn suspend(&mut self, task: Task, work: Option<Suspended>) {
        if let Some(work) = work {
            self.agenda.suspend(task, work);
        }
        self.endings().run();
    }

    /// Returns the work if it awaits more verdicts.
    fn resume(&mut self, work: Suspended, questions: Vec<Question>) -> Option<Suspended> {
        match work {
            Suspended::Intake(submissions) => {
                self.intake().settle(submissions, &questions);
                None
            }
            Suspended::Replacement(it) => {
                self.replacing().resume(it, questions).map(Suspended::Replacement)
            }
            Suspended::Dispatch(round) => {
                self.dispatch().resume(round, &questions).map(Suspended::Dispatch)
            }
        }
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
        self.agenda.sweep(self.now, || self.policies.forget_aged(self.now));
        if self.commit.poll_reopen(self.now) {
            self.outputs.push_back(Output::Reopen);
        }
        self.backlog.run_timers(self.now, 8 * BATCH);
        for id in self.connectors.poll_woken(self.now) {
            self.backlog.queue_mut().schedule(Place::Connector(id));
            self.pace_requests(id);
        }
        self.overruling().expire();
        if self.commit.is_well() {
            self.receipts().adopt_explained();
            self.receipts().settle_orphans();
            for orphan in self.upkeep().expire() {
                self.receipts().expire(orphan);
            }
            if let Some((review, cursor)) = self.reviews.under_way() {
                let cursor = self.upkeep().review(review, cursor);
                self.reviews.go_on_after(cursor);
            }
        }
        self.endings().run();
    }

    fn tick(&mut self) {
        self.binds().time_out();
        for id in self.connectors.ids() {
            self.connectors[id].refusals_mut().sweep(self.now);
        }
        self.backlog.long_messages_mut().expire(self.now);
        self.backlog.queue_mut().shrink();
        self.runways.tick(|place| self.backlog.queue().depth(place) > 0);
        self.runways.places().for_each(|place| self.backlog.queue_mut().schedule(place));
        self.commit.sync_soon();
        self.journal.sample();
        self.policies.tick(self.now, &mut self.journal);
        match self.overload.poll_alarm(self.now) {
            Some(Alarm::Raised) => self.journal.report(
                LinkId::NONE,
                "",
                "ALARM: overload; submissions exceed MAX_INTENSITY",
            ),
            Some(Alarm::Cleared) => {
                self.journal.report(LinkId::NONE, "", "Alarm cleared: the overload is over")
            }
            None => {}
        }
    }

    /// Moves on all that can move, and returns what must be stored before any of it leaves. There
    /// is no batch while the store is out of use.
    pub fn poll_write(&mut self, now: Moment) -> Option<Batch> {
        self.set_time(now);
        if self.reviews.poll_begun() {
            self.agenda.outdate();
        }
        while let Some((Asked { task, work, is_outdated }, answer)) = self.agenda.poll_answered() {
            let work = match self.policies.answered(answer, self.commit.is_well(), self.now) {
                Some(questions) => self.resume(work, questions),
                None => Some(work),
            };
            self.suspend(task, work);
            if is_outdated {
                self.review_held();
                self.reviews.poll_begun();
            }
        }
        // Messages that await their verdicts have been promised the turns that there are.
        if self.commit.is_well() && !self.agenda.is_asking(Direction::Out) {
            step!(self => Relaying { backlog, connectors, links, relays, runways, receipt_ids, commit })
                .run();
        }
        if self.commit.is_well() {
            self.backlog.queue_mut().open_due(self.now);
            for place in self.backlog.queue_mut().poll_scheduled() {
                self.agenda.add(Task::Dispatch(place));
            }
        }
        for task in self.agenda.take_tasks() {
            self.run(task);
        }
        self.overruling().note_bans();
        let fault = self.backlog.take_fault();
        self.commit.check(fault);
        let batch = self.commit.may_write().then(|| self.batch())?;
        self.commit.check(batch)
    }

    fn run(&mut self, task: Task) {
        let Task::Dispatch(place) = task else { return self.serve_requests() };
        let is_submitting = matches!(place, Place::Incoming | Place::Connector(_));
        // Once the store or Redis is back, every place is scheduled.
        if !self.commit.is_well()
            || is_submitting && self.policies.counting() == Counting::Suspended
        {
            return;
        }
        if !self.agenda.may_ask(task) && self.dispatch().has_policies(place) {
            return self.agenda.add(task);
        }
        let round = self.dispatch().run(place);
        self.suspend(task, round.map(Suspended::Dispatch));
    }

    fn batch(&mut self) -> Stored<Batch> {
        let mut batch = Batch::default();
        self.receipt_ids.catch_up()?;
        self.backlog.write(&mut batch, self.commit.needs_proof())?;
        self.policies.write(&mut batch, self.now);
        self.traces.write(&mut batch);
        self.ledger.write(&mut batch);
        self.receipt_ids.write(&mut batch);
        self.runways.save(&mut self.notes, |place| match place {
            Place::Connector(id) => Some(self.connectors[id].label().clone()),
            _ => None,
        });
        self.notes.write(&mut batch);
        if !batch.changes.is_empty() {
            self.commit.note_write();
        }
        Ok(batch)
    }

    /// Ends the cycle, with the result of writing what `poll_write` gave.
    pub fn handle_written(&mut self, result: Stored<()>) {
        self.commit.check(result);
        if self.commit.may_write() {
            self.backlog.forget_written();
            self.policies.forget_written();
            self.traces.forget_written();
            self.ledger.forget_written();
            self.receipt_ids.forget_written();
            self.notes.forget_written();
        }
        if self.saving().take_back() {
            for link in self.links.touched().to_vec() {
                self.binds().recall_unsent(link);
            }
            self.endings().run();
        }
        if let Some((epoch, answers)) =
            self.commit.seal(self.backlog.spool().last_id(), self.config.general.sync)
        {
            self.outputs.push_back(Output::Sync { epoch, answers });
        }
        self.saving().let_out();
        self.links.flush(self.now, &mut self.outputs);
        self.gather_outputs();
    }

    fn gather_outputs(&mut self) {
        if self.links.poll_receivers_changed() {
            self.announce_presence();
        }
        let overrides = self.policies.overrides_mut().poll_news();
        if !overrides.is_empty() && self.nodes.id().is_some() {
            self.outputs.push_back(Output::Redis(Redis::Share(overrides)));
        }
        for inquiry in self.policies.poll_inquiries().into_iter().rev() {
            self.outputs.push_front(Output::Redis(Redis::Judge(inquiry)));
        }
        while let Some((connector, span)) = self.connectors.poll_booking() {
            self.outputs.push_front(Output::Redis(Redis::Book(connector, span)));
        }
        for (log, lines) in self.journal.poll_lines() {
            let (kind, name) = match log {
                Log::Connector(id) => ("connector", self.connectors[id].name()),
                Log::Policy(id) => ("throttle", &self.policies.engine().policy(id).name),
            };
            self.outputs.push_back(Output::Log { kind, name: name.clone(), lines });
        }
        self.outputs.extend(self.journal.poll_notices().into_iter().map(Output::Notice));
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
        if self.links.has_done() || self.backlog.has_news() || is_well && self.is_reviewing() {
            return Time::ZERO;
        }
        let timers = [
            Lead::of(self.clock).to_steady(self.policies.overrides().next_expiry()),
            self.agenda.next_due(is_well),
            self.backlog.next_timer(),
            self.connectors.next_wake(),
            self.commit.next_recovery(),
        ];
        let messages = [self.backlog.queue().next_due(), self.backlog.spool().next_expiry()];
        timers
            .into_iter()
            .chain(messages.into_iter().filter(|_| is_well))
            .fold(Time::NEVER, Time::min)
    }
}

/// The steps, each with the parts that it uses.
impl Core {
    fn binds(&mut self) -> Binds<'_> {
        step!(self => Binds {
            config, secret, links, inbox, users, policies, connectors, backlog, traces, receipt_ids, commit, journal, ledger
        })
    }

    fn offering(&mut self) -> Offering<'_> {
        step!(self => Offering {
            config, secret, links, commit, inbox, overload, users, policies, connectors, backlog, journal
        })
    }

    fn intake(&mut self) -> Intake<'_> {
        step!(self => Intake { clock, config, links, users, connectors, policies, backlog, commit, journal, ledger })
    }

    fn operations(&mut self) -> Operations<'_> {
        step!(self => Operations { clock, users, links, connectors, traces, receipt_ids, backlog, relays, commit })
    }

    fn replacing(&mut self) -> Replacing<'_> {
        step!(self => Replacing { clock, connectors, users, policies, backlog, receipt_ids, relays, commit, journal, ledger })
    }

    fn routing(&mut self) -> Routing<'_> {
        step!(self => Routing { config, policies, users, connectors, backlog, journal })
    }

    fn dispatch(&mut self) -> Dispatch<'_> {
        step!(self => Dispatch { config, secret, nodes, users, policies, connectors, links, backlog, runways, commit, journal, ledger })
    }

    fn receipts(&mut self) -> Receipts<'_> {
        step!(self => Receipts { config, secret, links, nodes, connectors, users, backlog, receipt_ids, commit, journal, ledger })
    }

    fn endings(&mut self) -> Endings<'_> {
        step!(self => Endings { clock, config, users, links, policies, connectors, backlog, traces, commit, journal, ledger })
    }

    fn overruling(&mut self) -> Overruling<'_> {
        step!(self => Overruling { clock, config, commit, nodes, users, policies, connectors, backlog, reviews, notes, journal })
    }

    fn upkeep(&mut self) -> Upkeep<'_> {
        step!(self => Upkeep { connectors, users, policies, backlog })
    }

    fn saving(&mut self) -> Saving<'_> {
        step!(self => Saving { links, policies, backlog, runways, commit, journal, ledger })
    }
}
