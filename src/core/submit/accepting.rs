//! Accepts or refuses each new message as its verdict says, and answers its request.

use smallvec::SmallVec;

use super::batching::{Offer, Stage, Submission};
use super::planning::{Ahead, Intake, Plan, Stop};
use crate::config::{Direction, Mode, Name};
use crate::core::binds::{Inbound, Remote};
use crate::core::commit::Body;
use crate::core::connectors::Standing;
use crate::core::limits::About;
use crate::core::messages::{Message, Waiter};
use crate::ids::Id;
use crate::queue::{Decision, Place};
use crate::smpp::{Command, Multi, OK, Part, Status};
use crate::storage::Kind;
use crate::throttle::{Key, PolicyId, Question, Verdict};

impl Intake<'_> {
    /// There may be fewer questions than plans. The rest are then told to try again later.
    pub fn settle(&mut self, submissions: Vec<Submission>, questions: &[Question]) {
        let mut questions = questions.iter();
        for Submission { request, offers } in submissions {
            let mut results: SmallVec<[Result<Id, Status>; 1]> = SmallVec::new();
            let mut question = None;
            for offer in offers {
                let is_planned = matches!(offer, Ok(Offer { stage: Stage::Planned(_), .. }));
                question = is_planned.then(|| questions.next()).flatten();
                // The copies of a submit_multi are all known by the id of the first that is accepted.
                let alias = results.iter().flatten().next().copied();
                results.push(match offer {
                    Ok(offer) => self.decide(&request.from, offer, question, alias),
                    Err(status) => self.refuse_unreadable(&request.from, status),
                });
            }
            match results[..] {
                [result] if request.header.command != Command::SubmitMulti => {
                    self.answer(&request, result, question)
                }
                _ => self.answer_multi(&request, &results),
            }
        }
    }

    fn decide(
        &mut self,
        from: &Remote,
        mut offer: Offer,
        question: Option<&Question>,
        alias: Option<Id>,
    ) -> Result<Id, Status> {
        let later = || from.try_later(&self.router.connectors);
        let (plan, question) = match (offer.stage, question) {
            (Stage::Refused(status), _) => return self.refuse(&offer, status, None),
            (Stage::Planned(plan), Some(question)) => (plan, question),
            // Redis has gone while it was asked. A later part is taken all the same, and judged later.
            (Stage::Planned(plan), None) if plan.follows.is_some() && self.commit.is_well() => {
                let plan = Plan { follows_held: true, must_wait: true, ..plan };
                return Ok(self.accept(offer, &plan, &Question::empty(Direction::In), None));
            }
            (Stage::Planned(_), None) => return self.refuse(&offer, later(), None),
            (Stage::Follows, _) => {
                let (key, part) = offer.part.expect("only a part follows");
                let belonging = self.backlog.long_messages.belonging(key, part);
                return match self.plan_as(
                    from,
                    Message::edit(&mut offer.message),
                    offer.part,
                    belonging,
                    Ahead::default(),
                ) {
                    Err(Stop::Refused(status)) => self.refuse(&offer, status, None),
                    // It has checks only after a reload while Redis was asked, and then has no verdict.
                    Ok((plan, question)) => {
                        let question = Some(&question).filter(|it| it.checks.is_empty());
                        self.decide(
                            from,
                            Offer { stage: Stage::Planned(plan), ..offer },
                            question,
                            None,
                        )
                    }
                    Err(Stop::Depends) => unreachable!("nothing is ahead of it"),
                };
            }
        };

        let rejection = self.policies.rejection(question);
        let id = rejection.is_none().then(|| alias.unwrap_or(self.backlog.next_id()));
        let about = || About { subject: offer.message.incoming_subject(), link: from.link, id };
        self.policies.report(question, about, true, self.now, &mut self.commit.diagnostics);
        match rejection {
            Some(status) => self.refuse(&offer, status, self.policies.decider(question)),
            None => Ok(self.accept(offer, &plan, question, alias)),
        }
    }

    fn refuse(
        &mut self,
        offer: &Offer,
        status: Status,
        policy: Option<Name>,
    ) -> Result<Id, Status> {
        if let Some((key, part)) = offer.part {
            self.backlog.long_messages.refuse(key, part, status.into(), self.now);
        }
        self.commit.events.refused(&offer.message, status, policy.as_deref().unwrap_or(""));
        Err(status)
    }

    fn refuse_unreadable(&mut self, from: &Remote, status: Status) -> Result<Id, Status> {
        let kind = if from.client.is_some() { Kind::Submission } else { Kind::MobileOriginated };
        self.commit.events.refused_unreadable(from.connector, &from.origin, kind, status);
        Err(status)
    }

    fn accept(
        &mut self,
        Offer { message: mut shared, part, .. }: Offer,
        plan: &Plan,
        question: &Question,
        alias: Option<Id>,
    ) -> Id {
        let is_held = question.verdict != Verdict::Pass || plan.follows_held;
        let message = Message::edit(&mut shared);
        message.envelope.alias = alias;
        message.envelope.first_part = part.map(|_| plan.follows.unwrap_or(self.backlog.next_id()));
        if is_held {
            message.envelope.held_by = Some(self.holding_policies(message, plan, question));
        } else if part.is_none() {
            message.text_counts = Some(self.policies.text_counts(question));
        }
        if let Some(tagged) = self.policies.tagged(message.sm(), &self.policies.tags(question)) {
            message.content =
                message.content.with_body(tagged.into()).expect("only TLVs have been added");
        }

        let place = if is_held { Place::Incoming } else { self.first_place(message, plan) };
        let message = self.backlog.add(shared, place, plan.class);
        let id = message.id;
        part.inspect(|&part| self.accept_part(&message, part, plan));
        if is_held && !plan.must_wait {
            self.backlog.hold(id, None, question, self.now);
        } else {
            self.backlog.queue.release(id);
        }

        self.commit.events.accepted(&message);
        if let Some(policy) = self.policies.decider(question) {
            self.commit.events.held(&message, &policy);
        }
        self.commit.accept(message, question);
        id
    }

    fn accept_part(&mut self, message: &Message, (key, part): (Key, Part), plan: &Plan) {
        let long_messages = &mut self.backlog.long_messages;
        long_messages.accept(key, part, plan.follows.unwrap_or(message.id), message.id, self.now);
        if let Some(whole) =
            plan.follows.is_none().then(|| long_messages.edit(message.id)).flatten()
        {
            whole.decide(
                Direction::In,
                if message.is_held_incoming() { Decision::Open } else { Decision::Passed },
            );
            if plan.route.is_some() {
                whole.set_connector(&message.envelope.route);
            }
        }
    }

    /// The names of the policies that hold a message, even if its user or its connector is removed.
    fn holding_policies(&mut self, message: &Message, plan: &Plan, question: &Question) -> Name {
        let mut ids: Vec<PolicyId> = question.delaying().map(|check| check.policy).collect();
        if plan.follows_held {
            // Such a part has not been asked about, so any policy that delays may hold it.
            ids = match message.is_submission() {
                true => self.router.profile(message).policies.to_vec(),
                false => {
                    self.router.connectors[message.connector].own_policies(Direction::In).to_vec()
                }
            };
            ids.retain(|&id| self.policies.engine().policy(id).mode(Direction::In) == Mode::Delay);
        }
        let names: Vec<&str> =
            ids.into_iter().map(|id| &*self.policies.engine().policy(id).name).collect();
        names.join(",").into()
    }

    /// Where a message starts that no policy holds. From `Place::Incoming`, it is routed again.
    fn first_place(&self, message: &Message, plan: &Plan) -> Place {
        let Some(id) = plan.route else {
            return if plan.must_wait { Place::Incoming } else { Place::User(message.user) };
        };
        let (connector, is_part) =
            (&self.router.connectors[id], message.envelope.first_part.is_some());
        let whole = plan.follows.and_then(|first| self.backlog.long_messages.get(first));
        // While verdicts were awaited, a connector may have got better or worse, or the long message moved.
        let is_stale = self.router.connectors.standing_changes() != plan.standing_changes
            || !connector.can_send()
            || whole.is_some_and(|whole| whole.connector() != Some(connector.name()));
        if plan.must_wait || is_stale || is_part && connector.standing() != Standing::Well {
            return Place::Incoming;
        }
        Place::Connector(id)
    }
}

/// Answers.
impl Intake<'_> {
    fn answer(
        &mut self,
        Inbound { from, header, .. }: &Inbound,
        result: Result<Id, Status>,
        question: Option<&Question>,
    ) {
        let connectors = &self.router.connectors;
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
                let base = connectors[from.connector].id_base();
                let body = if from.client.is_some() { Body::Id(id, base) } else { Body::None };
                self.commit.promise(from.link, *header, body, from.try_later(connectors));
            }
            Err(status) => self.commit.refuse(from.link, *header, status),
        }
    }

    /// Whether the client asks for the SMSC's status, and the message goes straight out.
    fn waits_upstream(&self, from: &Remote, id: Id) -> bool {
        let incoming =
            self.router.connectors[from.connector].settings().and_then(|it| it.incoming());
        let is_bound = |place| matches!(place, Place::Connector(to) if self.links.senders(to).next().is_some());
        incoming.is_some_and(|incoming| incoming.wait_upstream)
            && self.backlog.queue.place(id).is_some_and(is_bound)
    }

    fn answer_multi(
        &mut self,
        Inbound { from, header, body }: &Inbound,
        results: &[Result<Id, Status>],
    ) {
        let statuses: Vec<Status> =
            results.iter().map(|result| result.err().unwrap_or(OK)).collect();
        let connectors = &self.router.connectors;
        match (Multi::parse(body), results.iter().flatten().next()) {
            (Err(status), _) => self.commit.refuse(from.link, *header, status),
            (Ok(multi), Some(&id)) => {
                let body =
                    multi.response(&connectors[from.connector].id_base().spell(id), &statuses);
                self.commit.promise(
                    from.link,
                    *header,
                    Body::Raw(body),
                    from.try_later(connectors),
                );
            }
            (Ok(multi), None) => self.commit.answer(
                from.link,
                *header,
                statuses[0],
                Body::Raw(multi.response(b"", &statuses)),
            ),
        }
    }
}
