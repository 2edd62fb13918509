//! Takes messages on: judges a batch by the incoming policies, and spools those that may pass.

use std::sync::Arc;

use super::core::Core;
use super::registry::Policies;
use super::verdicts::About;
use crate::config::{Direction, Mode, Name};
use crate::connector::{Client, Peer};
use crate::queue::{Families, Fate, Id, Kin, Owner, Place};
use crate::smpp::validity::Validity;
use crate::smpp::{Part, Sm, Status, StatusName};
use crate::store::{Envelope, Kind};
use crate::throttle::{Ask, Key, Position, Question, Subject, Verdict};

/// No SMS holds more. A "part" that does is a message of its own, and is counted as one.
const MAX_PART_BYTES: usize = 160;

/// Where a batch of messages comes from.
pub struct Sender {
    pub link: u32,
    pub port: u32,
    pub connector: Name,
    /// None for an SMSC.
    pub client: Option<(Arc<Client>, Owner)>,
    /// Whether all of the batch goes by one id, as a submit_multi does.
    pub shares_id: bool,
}

/// A message that is ready for its verdict.
struct Offer<'a> {
    index: usize,
    sm: &'a Sm<'a>,
    owner: Owner,
    /// None for a mobile-originated message.
    route: Option<u32>,
    part: Option<(Key, Part, Kin)>,
    /// Whether it goes through the gate whatever its verdict, behind older messages.
    must_wait: bool,
    /// Whether it is a part of a long message that the incoming policies still hold.
    follows_held: bool,
}

#[derive(Default)]
struct Batch<'a> {
    offers: Vec<Offer<'a>>,
    questions: Vec<Question>,
    /// In the order in which the messages came.
    results: Vec<Result<Id, Status>>,
}

impl Core {
    pub fn sender(&self, link: u32) -> Option<Sender> {
        let bound = self.links.get(&link)?;
        let client =
            if let Peer::Client(client) = &bound.link.peer { Some(client.clone()) } else { None };
        let connector = bound.link.connector.clone();
        Some(Sender {
            link,
            port: bound.port?,
            connector,
            client: client.zip(bound.owner),
            shares_id: false,
        })
    }

    /// Gives each message an id, or the status that refuses it.
    pub fn admit(
        &mut self,
        from: &Sender,
        messages: &[Result<Sm, Status>],
    ) -> Vec<Result<Id, Status>> {
        let mut batch = Batch {
            results: vec![Err(self.try_later(from.link)); messages.len()],
            ..Batch::default()
        };
        batch.questions.reserve(messages.len());
        for (index, message) in messages.iter().enumerate() {
            let offered = message
                .as_ref()
                .map_err(|&status| status)
                .and_then(|sm| self.offer(from, index, sm, &mut batch));
            if let Err(status) = offered {
                // Earlier messages are settled first, so that the log is in the order of arrival.
                self.settle_offers(from, &mut batch);
                batch.results[index] = Err(status);
                self.log_refusal(from, message.as_ref().ok(), status);
            }
        }
        self.settle_offers(from, &mut batch);
        batch.results
    }

    /// Refuses what no policy needs to be asked about, and adds the rest to the batch.
    fn offer<'a>(
        &mut self,
        from: &Sender,
        index: usize,
        sm: &'a Sm<'a>,
        batch: &mut Batch<'a>,
    ) -> Result<(), Status> {
        let is_leaving = from.client.is_some()
            && self.links.get(&from.link).is_none_or(|bound| bound.is_dismissed);
        if !self.ledger.is_well()
            || is_leaving
            || from.client.is_some() && self.refuses_without_redis()
        {
            return Err(self.try_later(from.link));
        }
        let part = sm.part().filter(|_| sm.content().len() <= MAX_PART_BYTES).map(|part| {
            let sender = from.client.as_ref().map_or(&from.connector, |(client, _)| &client.user);
            let key = Families::key(&self.home.secret, sender, sm, part);
            // A part's verdict follows from that of the one before it.
            if batch.offers.iter().any(|offer| offer.part.is_some_and(|(other, ..)| other == key)) {
                self.settle_offers(from, batch);
            }
            (key, part, self.families.kin(key, part))
        });
        let (position, leader) = match part {
            None => (Position::Whole, None),
            Some((_, part, Kin::New)) => (Position::First(part.total), None),
            Some((_, _, Kin::Of(leader))) => (Position::Later, Some(leader)),
            Some((key, part, Kin::Refused(status))) => {
                self.families.note(key, part, Err(status), self.now);
                return Err(status.into());
            }
        };
        let (owner, route, policies) = match &from.client {
            Some((_, owner)) => self.destine(from, *owner, sm, leader, batch)?,
            None => (
                self.mo_owner(from, sm)?,
                None,
                self.ports[from.port].setup.own[Direction::In].clone(),
            ),
        };
        let fate = leader
            .and_then(|leader| self.families.get(leader))
            .map(|family| family.fate[Direction::In as usize]);
        let follows_held = fate.is_some_and(|fate| fate != Fate::Passed);
        let must_wait = follows_held || self.queue.has_fresh(Place::Gate, owner);
        let offer = Offer { index, sm, owner, route, part, must_wait, follows_held };

        let out_connector = route.map_or("", |port| &self.ports[port].name);
        let subject = from.subject(sm, &self.accounts[owner.0].name, out_connector);
        let ask = Ask { position, ..Ask::whole(Direction::In) };
        let mut question =
            self.engine.question(if follows_held { &[] } else { &policies }, ask, &subject);
        self.queue.line_up(&mut question, Place::Gate, Id::MAX);
        // Older messages at the gate have yet to be asked, and may have the same keys. That is
        // a guess, so MAX_DELAY does not go by it.
        let delaying = question
            .checks
            .iter_mut()
            .filter(|check| must_wait && check.mode == Mode::Delay && check.ahead == 0);
        delaying.for_each(|check| (check.ahead, check.patience) = (1, None));
        batch.offers.push(offer);
        batch.questions.push(question);
        Ok(())
    }

    /// The owner, the connector and the policies of a client's message.
    fn destine(
        &mut self,
        from: &Sender,
        owner: Owner,
        sm: &Sm,
        leader: Option<Id>,
        batch: &mut Batch,
    ) -> Result<(Owner, Option<u32>, Policies), Status> {
        let (profile, config) = (self.profile(from.port, owner), self.config.clone());
        if let Some(fault) = &profile.fault {
            let user = &self.accounts[owner.0].name;
            self.logs.report(from.link, user, format_args!("User {user} cannot submit: {fault}"));
            return Err(Status::EsmeRsyserr);
        }
        if !self.overload.admit(self.now) {
            return Err(Status::EsmeRthrottled);
        }
        // The rest of a long message is taken even into a full queue.
        if let Some(port) = leader
            .and_then(|leader| self.ports.find(self.families.get(leader)?.connector.as_deref()?))
        {
            return Ok((
                owner,
                leader.and_then(|leader| self.family_port(leader)).or(Some(port)),
                profile.policies.clone(),
            ));
        }
        let route = profile
            .route
            .as_ref()
            .or_else(|| config.table_route(&from.connector, sm))
            .ok_or(Status::EsmeRinvdstadr)?;
        let is_over = |core: &Core, extra: usize| {
            profile
                .max_queue
                .is_some_and(|most| core.queue.outbound(owner) as usize + extra >= most as usize)
        };
        // Near a bound, it matters which of the batch so far are accepted.
        if is_over(self, batch.offers.len())
            || self.members(route).any(|port| self.is_full(port, batch.offers.len()))
        {
            self.settle_offers(from, batch);
        }
        let port = if is_over(self, 0) { None } else { self.choose(route) };
        Ok((owner, Some(port.ok_or(Status::EsmeRmsgqful)?), profile.policies.clone()))
    }

    fn settle_offers(&mut self, from: &Sender, batch: &mut Batch) {
        let judged = self.judge(&mut batch.questions);
        for (offer, question) in batch.offers.iter().zip(&batch.questions).take(judged) {
            let alias =
                from.shares_id.then(|| batch.results.iter().flatten().next().copied()).flatten();
            let (user, route) = (
                self.accounts[offer.owner.0].name.clone(),
                offer.route.map(|port| self.ports[port].name.clone()),
            );
            let subject = from.subject(offer.sm, &user, route.as_deref().unwrap_or(""));
            let result = match question.verdict {
                Verdict::Reject { by } => Err(self.reject_status(&question.checks[by])),
                _ => Ok(self.accept(from, offer, question, &subject, alias)),
            };
            self.report(
                question,
                &About { subject, link: from.link, id: result.ok().map(|id| alias.unwrap_or(id)) },
                true,
            );
            if let Err(status) = result {
                offer.part.iter().for_each(|&(key, part, _)| {
                    self.families.note(key, part, Err(status.into()), self.now)
                });
                self.log_refusal(from, Some(offer.sm), status);
            }
            batch.results[offer.index] = result;
        }
        batch.offers.clear();
        batch.questions.clear();
    }

    fn accept(
        &mut self,
        from: &Sender,
        offer: &Offer,
        question: &Question,
        subject: &Subject,
        alias: Option<Id>,
    ) -> Id {
        let is_held = question.verdict != Verdict::Pass || offer.follows_held;
        let owed = is_held.then(|| {
            question
                .delaying()
                .map(|check| &*self.engine.policy(check.policy).name)
                .collect::<Vec<_>>()
                .join(",")
        });
        let family =
            offer.part.map(
                |(_, _, kin)| if let Kin::Of(leader) = kin { leader } else { self.spool.next_id() },
            );
        let envelope = Envelope {
            kind: if offer.route.is_some() { Kind::Submission } else { Kind::MobileOriginated },
            is_data_sm: offer.sm.is_data_sm,
            accepted: self.now.0,
            expires: if offer.route.is_some() {
                self.validity_end(offer.sm)
            } else {
                Some(self.delivery_end())
            },
            user: subject.user,
            connector: subject.connector,
            route: subject.out_connector,
            system_type: subject.system_type,
            remote: subject.remote,
            link: from.link,
            old_peer: from.client.as_ref().is_some_and(|(client, _)| client.is_old),
            alias,
            family,
            owed: owed.as_deref(),
        };
        let tagged = self.tagged(offer.sm, &self.tags(question));
        let id = self.spool.append(&envelope, tagged.as_deref().unwrap_or(offer.sm.body));
        self.ledger.current.accepted.push(id);
        self.ledger.current.charges.extend(question.charges());
        self.join_family(id, offer, family, is_held);

        let is_routed = |port: u32| offer.part.is_none() || !self.ports[port].is_dead();
        let place = match offer.route {
            _ if is_held || offer.must_wait => Place::Gate,
            Some(port) if is_routed(port) => Place::Connector(port),
            Some(_) => Place::Gate,
            None => Place::User(offer.owner.0),
        };
        self.queue.admit(id, place, offer.owner);
        if is_held && !offer.must_wait {
            self.hold(id, None, question);
        } else {
            self.queue.release(id);
        }
        self.log_acceptance(from, subject, alias.unwrap_or(id));
        id
    }

    fn join_family(&mut self, id: Id, offer: &Offer, family: Option<Id>, is_held: bool) {
        let Some(((key, part, _), leader)) = offer.part.zip(family) else { return };
        self.families.note(key, part, Ok(leader), self.now);
        if id == leader {
            let family = self.families.edit(leader);
            family.connector = offer.route.map(|port| self.ports[port].name.clone());
            if is_held {
                self.families.may_ask(leader, id);
            } else {
                family.fate[Direction::In as usize] = Fate::Passed;
            }
        }
    }

    /// When a message's validity period ends, on our clock.
    pub fn validity_end(&self, sm: &Sm) -> Option<u64> {
        Validity::of(sm).map(|validity| match validity {
            Validity::For(period) => (self.now + period).0,
            Validity::Until(end) => (self.now + end.since(self.wall)).0,
        })
    }

    fn log_acceptance(&mut self, from: &Sender, subject: &Subject, id: Id) {
        let port = &mut self.ports[from.port];
        port.traffic.received += 1;
        port.log.line(self.wall, from.link, |line| {
            line.text(if from.client.is_some() { "received" } else { "mo-received" })
                .number("id", id);
            line.field("user", subject.user).message(subject.sm, port.log.shows_text());
        });
    }

    fn log_refusal(&mut self, from: &Sender, sm: Option<&Sm>, status: Status) {
        let port = &mut self.ports[from.port];
        port.traffic.refused += 1;
        port.log.line(self.wall, from.link, |line| {
            match &from.client {
                Some((client, _)) => line.text("refused").field("user", &*client.user),
                None => line.text("mo-refused"),
            };
            line.field("status", StatusName(status).to_string());
            sm.iter().for_each(|sm| line.message(sm, port.log.shows_text()));
        });
    }
}

impl Sender {
    pub fn subject<'a>(
        &'a self,
        sm: &'a Sm<'a>,
        user: &'a str,
        out_connector: &'a str,
    ) -> Subject<'a> {
        let client = self.client.as_ref().map(|(client, _)| client);
        Subject {
            system_type: client.map_or(&[], |client| &client.system_type),
            remote: client.map(|client| client.address),
            connector: &self.connector,
            out_connector,
            ..Subject::new(sm, user)
        }
    }
}
