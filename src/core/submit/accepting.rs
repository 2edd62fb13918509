//! Takes new messages on as their verdicts say: spools or refuses each, and answers its request.

use smallvec::SmallVec;

use super::inbox::Request;
use super::planning::{Offer, Plan, Submission};
use crate::config::{Config, Direction, Mode};
use crate::core::binds::links::Links;
use crate::core::binds::remote::Sender;
use crate::core::commit::epochs::{Body, Commit};
use crate::core::commit::journal::Journal;
use crate::core::commit::ledger::{Ledger, Unspooled};
use crate::core::connectors::health::Standing;
use crate::core::connectors::table::Connectors;
use crate::core::limits::policies::Policies;
use crate::core::limits::questions::text_counts;
use crate::core::limits::statistics::About;
use crate::core::messages::backlog::{Backlog, Waiter};
use crate::core::users::table::Users;
use crate::ids::Id;
use crate::queue::{Decision, Place};
use crate::smpp::validity::Validity;
use crate::smpp::{Command, Multi, OK, Sm, Status};
use crate::storage::{Envelope, Event, Kind, Message};
use crate::throttle::{Ask, PolicyId, Question, Subject, Verdict};
use crate::time::{Moment, Time};

pub struct Intake<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub config: &'a Config,
    pub links: &'a Links,
    pub users: &'a mut Users,
    pub connectors: &'a Connectors,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
    pub commit: &'a mut Commit,
    pub journal: &'a mut Journal,
    pub ledger: &'a mut Ledger,
}

impl Intake<'_> {
    /// Offers that are left without a question are told to try later.
    pub fn settle(&mut self, submissions: Vec<Submission>, questions: &[Question]) {
        let mut questions = questions.iter();
        for Submission { request, offers } in &submissions {
            let mut results: SmallVec<[Result<Id, Status>; 1]> = SmallVec::new();
            let mut question = None;
            for offer in offers {
                question = offer.plan.ok().and_then(|_| questions.next());
                let alias = results.iter().flatten().next().copied();
                results.push(self.admit(request, offer, question, alias));
            }
            match results[..] {
                [result] if request.header.command != Command::SubmitMulti => {
                    self.answer(request, result, question)
                }
                _ => self.answer_multi(request, &results),
            }
        }
    }

    fn answer(
        &mut self,
        request: &Request,
        result: Result<Id, Status>,
        question: Option<&Question>,
    ) {
        let Request { from, header, .. } = request;
        match result {
            Ok(id) if self.waits_upstream(from, id) => {
                let charges = question.map(Question::charges).unwrap_or_default();
                self.backlog.await_upstream(
                    id,
                    Waiter { link: from.link, request: *header, charges },
                    self.now,
                );
            }
            Ok(id) => {
                let base = self.connectors[from.connector].id_base();
                let body = if from.client.is_some() { Body::Id(id, base) } else { Body::None };
                self.commit.promise(from.link, *header, body, from.try_later(self.connectors));
            }
            Err(status) => self.commit.refuse(from.link, *header, status),
        }
    }

    /// Whether the client asks for the SMSC's status, and the message goes straight out.
    fn waits_upstream(&self, from: &Sender, id: Id) -> bool {
        let incoming = self.connectors[from.connector].settings().and_then(|it| it.incoming());
        let is_bound = |place| matches!(place, Place::Connector(to) if self.links.senders(to).next().is_some());
        incoming.is_some_and(|incoming| incoming.wait_upstream)
            && self.backlog.queue().place(id).is_some_and(is_bound)
    }

    fn answer_multi(
        &mut self,
        Request { from, header, body }: &Request,
        results: &[Result<Id, Status>],
    ) {
        let statuses: Vec<Status> =
            results.iter().map(|result| result.err().unwrap_or(OK)).collect();
        match (Multi::parse(body), results.iter().flatten().next()) {
            (Err(status), _) => self.commit.refuse(from.link, *header, status),
            (Ok(multi), Some(id)) => {
                let id = self.connectors[from.connector].id_base().spell(*id);
                let body = Body::Raw(multi.response(&id, &statuses));
                self.commit.promise(from.link, *header, body, from.try_later(self.connectors));
            }
            (Ok(multi), None) => {
                self.commit.answer(
                    from.link,
                    *header,
                    statuses[0],
                    Body::Raw(multi.response(b"", &statuses)),
                );
            }
        }
    }

    /// `alias` is the id of an earlier copy of the same submit_multi.
    fn admit(
        &mut self,
        request: &Request,
        offer: &Offer,
        question: Option<&Question>,
        alias: Option<Id>,
    ) -> Result<Id, Status> {
        let (from, sm) = (&*request.from, offer.sm(request).ok());
        let result = offer.plan.and_then(|plan| {
            let sm = sm.as_ref().ok_or(from.try_later(self.connectors))?;
            let Some(question) = question else {
                return self
                    .accept_later_part(from, sm, offer, plan)
                    .ok_or(from.try_later(self.connectors));
            };
            let result = match self.policies.rejection(question) {
                Some(status) => Err(status),
                None => Ok(self.accept(from, sm, offer, &plan, question, alias)),
            };
            let about = || About {
                subject: from.subject(
                    sm,
                    self.users.name(plan.flow.user),
                    plan.route,
                    self.connectors,
                ),
                link: from.link,
                id: result.ok().map(|id| alias.unwrap_or(id)),
            };
            self.policies.report(question, about, true, self.now, self.journal);
            result
        });
        if let Err(status) = result {
            if let Some((key, part)) = offer.part {
                self.backlog.long_messages_mut().refuse(key, part, status.into(), self.now);
            }
            let user = from.client.as_ref().map(|(client, _)| &*client.user);
            let by = question.and_then(|question| self.policies.decider(question));
            self.journal.refused(
                from.connector,
                from.link,
                user,
                sm.as_ref(),
                status,
                by.as_deref(),
            );
            if let Some((_, user)) = from.client {
                let refused = Unspooled {
                    sm: &sm.unwrap_or_default(),
                    user: self.users.stored(user),
                    connector: &from.connector_name,
                    route: offer.plan.map_or("", |plan| route_name(self.connectors, &plan)),
                };
                self.ledger.refused(&refused, status, by.as_deref().unwrap_or(""));
            }
        }
        result
    }

    /// Redis has gone while it was asked. A later part is taken all the same, to be asked at the gate.
    fn accept_later_part(
        &mut self,
        from: &Sender,
        sm: &Sm,
        offer: &Offer,
        plan: Plan,
    ) -> Option<Id> {
        plan.follows.filter(|_| self.commit.is_well())?;
        let question =
            self.policies.question(&[], Ask::whole(Direction::In), &Subject::new(sm, ""));
        let plan = Plan { follows_held: true, must_wait: true, ..plan };
        Some(self.accept(from, sm, offer, &plan, &question, None))
    }

    fn accept(
        &mut self,
        from: &Sender,
        sm: &Sm,
        offer: &Offer,
        plan: &Plan,
        question: &Question,
        alias: Option<Id>,
    ) -> Id {
        let is_held = question.verdict != Verdict::Pass || plan.follows_held;
        let owed = is_held.then(|| self.owed(from, plan, question));
        let client = from.client.as_ref().map(|(client, _)| client);
        let envelope = Envelope {
            kind: if client.is_some() { Kind::Submission } else { Kind::MobileOriginated },
            is_data_sm: sm.is_data_sm,
            accepted: self.now.0,
            expires: match client {
                Some(_) => Validity::of(sm).map(|validity| validity.end(*self.clock).0),
                None => Some((self.now + self.config.general.receipt_lifetime).0),
            },
            user: self.users.stored(plan.flow.user),
            connector: &from.connector_name,
            route: route_name(self.connectors, plan),
            system_type: client.map_or(&[], |client| &client.system_type),
            remote: client.map(|client| client.address),
            link: from.link,
            old_peer: client.is_some_and(|client| client.is_old),
            alias,
            first_part: offer.part.map(|_| plan.follows.unwrap_or(self.backlog.spool().next_id())),
            owed: owed.as_deref(),
        };
        let place = if is_held { Place::Incoming } else { self.first_place(offer, plan) };
        let tagged = self.policies.tagged(sm, &self.policies.tags(question));
        let id =
            self.backlog.add(&envelope, tagged.as_deref().unwrap_or(sm.body), place, plan.flow);
        self.commit.accept(id, question);
        if !is_held && offer.part.is_none() {
            self.backlog.text_counts_mut().keep(id, text_counts(question, self.policies));
        }
        if let Some(((key, part), first)) = offer.part.zip(envelope.first_part) {
            let long = self.backlog.long_messages_mut();
            long.accept(key, part, first, id, self.now);
            if let Some(whole) = long.edit(first).filter(|_| id == first) {
                whole
                    .decide(Direction::In, if is_held { Decision::Open } else { Decision::Passed });
                if let Some(route) = plan.route {
                    whole.set_connector(self.connectors[route].name());
                }
            }
        }
        if is_held && !plan.must_wait {
            self.backlog.hold(id, None, question, self.now);
        } else {
            self.backlog.queue_mut().release(id);
        }
        let message = Message { id, envelope, sm: *sm };
        self.journal.received(from.connector, &message);
        if client.is_some() {
            self.ledger.accepted(&message);
            if let Some(by) = self.policies.decider(question) {
                self.ledger.tell(&message, Event::Held { by: &by });
            }
        }
        id
    }

    /// The names of the policies that hold a message, even if its user or connector is removed.
    fn owed(&mut self, from: &Sender, plan: &Plan, question: &Question) -> String {
        let engine = self.policies.engine();
        let delaying: Vec<PolicyId> = if plan.follows_held {
            // Such a part has not been asked about, so any that delays may hold it.
            let all = match from.client {
                Some(_) => self
                    .users
                    .profile(plan.flow.user, &from.connector_name, engine)
                    .policies
                    .clone(),
                None => self.connectors[from.connector].own_policies(Direction::In).clone(),
            };
            let delays = |&id: &PolicyId| engine.policy(id).mode(Direction::In) == Mode::Delay;
            all.iter().copied().filter(delays).collect()
        } else {
            question.delaying().map(|check| check.policy).collect()
        };
        let policies = delaying.into_iter().map(|id| engine.policy(id));
        let names: Vec<&str> = policies.map(|policy| &*policy.name).collect();
        names.join(",")
    }

    /// Where a message that no policy holds starts. The gate routes it again.
    fn first_place(&self, offer: &Offer, plan: &Plan) -> Place {
        let Some(id) = plan.route else {
            return if plan.must_wait { Place::Incoming } else { Place::User(plan.flow.user) };
        };
        let whole = plan.follows.and_then(|first| self.backlog.long_messages().get(first));
        // While verdicts were awaited, a connector may have got better or worse, or its long
        // message moved.
        let standing = self.connectors[id].standing();
        let is_stale = self.connectors.upheavals() != plan.upheavals
            || !self.connectors[id].can_send()
            || whole.is_some_and(|whole| whole.connector() != Some(self.connectors[id].name()));
        if plan.must_wait || is_stale || offer.part.is_some() && standing != Standing::Well {
            return Place::Incoming;
        }
        Place::Connector(id)
    }
}

fn route_name<'a>(connectors: &'a Connectors, plan: &Plan) -> &'a str {
    plan.route.map_or("", |id| connectors[id].name())
}
