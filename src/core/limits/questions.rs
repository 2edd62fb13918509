//! What the policies are asked about a message that has been accepted.

use std::sync::Arc;

use smallvec::SmallVec;

use super::override_index::Covering;
use super::policies::Policies;
use crate::config::{Direction, Mode};
use crate::core::messages::{Backlog, Message};
use crate::core::routing::Router;
use crate::ids::{ConnectorId, UserId};
use crate::queue::{Decision, Place};
use crate::storage::{Kind, TextCounts};
use crate::throttle::{Ask, Check, PolicyId, Position, Question, Subject};
use crate::time::Time;

pub struct Questions<'a> {
    pub now: Time,
    pub router: &'a mut Router,
    pub backlog: &'a Backlog,
    pub policies: &'a mut Policies,
}

/// The policies that apply to a message as it leaves by a connector.
fn outgoing_policies<'a>(
    router: &'a Router,
    message: &Message,
    via: Option<ConnectorId>,
) -> &'a [PolicyId] {
    match (via.map(|id| &router.connectors[id]), message.envelope.kind) {
        (Some(connector), Kind::Submission) => connector.outgoing_policies(),
        (Some(connector), Kind::MobileOriginated) => connector.own_policies(Direction::Out),
        _ => &[],
    }
}

/// The incoming policies.
impl Questions<'_> {
    /// The question before a message leaves `Place::Incoming`.
    pub fn on_release(&mut self, message: &Message) -> Question {
        let Some(held_by) = &message.envelope.held_by else {
            return Question::empty(Direction::In);
        };
        let policies = self.incoming_policies(message);
        let position = self.position(message, Direction::In);
        let ask = Ask { direction: Direction::In, position, owed: Some(held_by) };
        let subject = message.incoming_subject();
        let mut question = self.policies.question(&policies, ask, &subject);
        if message.is_submission() {
            self.fit_to_user(&mut question, &subject, message.user);
        }
        if position == Position::Later {
            question.cap_weights();
        }
        self.behind_older_messages(question, message, Place::Incoming)
    }

    pub fn incoming_policies(&mut self, message: &Message) -> Arc<[PolicyId]> {
        let profile = message.is_submission().then(|| self.router.profile(message));
        let connector = &self.router.connectors[message.connector];
        let policies =
            profile.as_ref().map_or(connector.own_policies(Direction::In), |it| &it.policies);
        if connector.is_configured() && profile.as_ref().is_none_or(|it| it.fault.is_none()) {
            return policies.clone();
        }
        // Removing a user or a connector must not free what their policies hold.
        let names = message.envelope.held_by.as_deref().unwrap_or("").split(',');
        let holding = names.filter_map(|name| self.policies.engine().id(name));
        policies.iter().copied().chain(holding.filter(|id| !policies.contains(id))).collect()
    }

    /// Gives an incoming question about a client's message the user's own limits and allowances.
    pub fn fit_to_user(&mut self, question: &mut Question, subject: &Subject, user: UserId) {
        question.set_limits(&self.router.users.profile(user, &subject.connector.into()).limits);
        self.overrides(subject, user).exempt(question, self.policies.engine());
    }
}

/// The outgoing policies, and the overrides.
impl Questions<'_> {
    /// The question before a message leaves `place`. `via` is None for a link to another node.
    pub fn on_leaving(
        &mut self,
        message: &Message,
        place: Place,
        via: Option<ConnectorId>,
    ) -> Question {
        match via.and_then(|id| self.stop(message, self.router.connectors[id].name())) {
            Some(check) => Question::of(Direction::Out, check),
            None => self.of_outgoing_policies(message, place, via),
        }
    }

    pub fn overrides(&self, subject: &Subject, user: UserId) -> Covering<'_> {
        self.policies.overrides.covering(subject, || self.router.users.with_section(user))
    }

    /// The check of the block or the pause that keeps a client's message from leaving. A long
    /// message that has begun to leave is not stopped.
    pub fn stop(&self, message: &Message, via: &str) -> Option<Check> {
        if self.policies.overrides.len() == 0 || !message.is_submission() {
            return None;
        }
        let mut check = self.overrides(&message.subject(via), message.user).hold()?;
        if self.backlog.is_under_way(message) || self.backlog.pieces(message.id).is_some() {
            return None;
        }
        if self.backlog.whole_of(message).is_some_and(|whole| whole.may_be_out()) {
            check.mode = Mode::Delay;
        }
        Some(check)
    }

    /// As `on_leaving`, but without regard to overrides.
    pub fn of_outgoing_policies(
        &mut self,
        message: &Message,
        place: Place,
        via: Option<ConnectorId>,
    ) -> Question {
        let policies = outgoing_policies(self.router, message, via);
        let Some(via) = via.filter(|_| !policies.is_empty()) else {
            return Question::empty(Direction::Out);
        };
        let whole = self.backlog.whole_of(message);
        // No peer has taken a part, so the whole is counted again when its first part is resent.
        let is_resent_whole = whole.is_some_and(|whole| {
            whole.decision(Direction::Out) == Decision::Passed
                && !whole.has_begun()
                && whole.parts().first() == Some(&message.id)
        });
        let position = match is_resent_whole.then(|| message.sm().part()).flatten() {
            Some(part) => Position::First(part.total),
            None => self.position(message, Direction::Out),
        };
        let ask = Ask { position, ..Ask::whole(Direction::Out) };
        let subject = message.subject(self.router.connectors[via].name());
        let mut question = self.policies.question(policies, ask, &subject);

        // This is where a resend is counted: each check learns of the count that the last try has
        // left, and the engine moves that count to the present.
        if let Some(attempt) = self.backlog.attempt(message.id) {
            let counts = &attempt.record.counts;
            // The pieces after the first follow it, as the parts of a long message do.
            if self.backlog.pieces(message.id).is_some() {
                question.checks.retain(|check| counts.iter().all(|count| count.key != check.key));
            }
            question.ask_about_resend(counts);
        }
        if let Some(whole) = whole {
            question.ask_about_resend(whole.counts());
            // A power cut may have lost its verdict, and a rejection now would cut the message.
            if whole.must_not_be_rejected() || is_resent_whole {
                question.delay_instead_of_rejecting();
            }
        }
        if position == Position::Later {
            question.cap_weights();
        }
        self.behind_older_messages(question, message, place)
    }
}

/// Both directions.
impl Questions<'_> {
    /// The question that a held message would be asked where it is. For a delivery, that depends on
    /// the bind that takes it, so the question has no checks.
    pub fn where_it_is(&mut self, message: &Message) -> Question {
        match self.backlog.queue.place(message.id).expect("it is held") {
            Place::Incoming => self.on_release(message),
            place @ Place::Connector(id) => self.on_leaving(message, place, Some(id)),
            place => self.on_leaving(message, place, None),
        }
    }

    /// Whether a later part may be asked about by itself as it leaves `place`. If not, it shares the
    /// verdict of the part before it.
    pub fn asks_each_part(&mut self, message: &Message, place: Place) -> bool {
        match place {
            Place::Incoming if !message.is_held_incoming() => false,
            Place::Incoming => {
                let policies = self.incoming_policies(message);
                policies.iter().any(|&id| self.policies.engine().policy(id).count.is_by_part())
            }
            Place::Connector(id) => {
                let policies = outgoing_policies(self.router, message, Some(id));
                policies.iter().any(|&id| self.policies.delays_each_part(id, Direction::Out))
            }
            _ => true,
        }
    }

    fn position(&self, message: &Message, direction: Direction) -> Position {
        match self.backlog.whole_of(message).map(|whole| whole.decision(direction)) {
            None => Position::Whole,
            Some(Decision::Passed) => Position::Later,
            Some(_) => Position::First(message.sm().part().map_or(1, |part| part.total)),
        }
    }

    /// Tells each check how many older messages wait for its key, and how long this one has waited.
    fn behind_older_messages(
        &self,
        mut question: Question,
        message: &Message,
        place: Place,
    ) -> Question {
        if !question.checks.is_empty() {
            let flow = self.backlog.queue.flow(message.id).expect("it has been accepted");
            self.backlog.queue.line_up(&mut question, place, message.id, flow);
            if let Some(since) = self.backlog.held_since(message.id) {
                question.subtract_time_held(self.now.since(since));
            }
        }
        question
    }

    /// The question for those of `policies` to which another text can make a difference.
    pub fn about_text(
        &mut self,
        policies: &[PolicyId],
        direction: Direction,
        subject: &Subject,
    ) -> Question {
        let policies: SmallVec<[PolicyId; 4]> =
            policies.iter().copied().filter(|&id| self.policies.engine().reads_text(id)).collect();
        self.policies.question(&policies, Ask::whole(direction), subject)
    }

    /// The keys that the text of a message has been counted under, now that `via` has sent it. A
    /// replace_sm is not counted under those keys again.
    pub fn counts_of_text(&mut self, message: &Message, via: ConnectorId) -> TextCounts {
        let mut counts = match &message.text_counts {
            Some(counts) => TextCounts::from_slice(counts),
            None => {
                let profile = self.router.profile(message);
                let question =
                    self.about_text(&profile.policies, Direction::In, &message.incoming_subject());
                self.policies.text_counts(&question)
            }
        };
        let connector = &self.router.connectors[via];
        if connector.outgoing_policies().iter().any(|&id| self.policies.engine().reads_text(id)) {
            let (policies, name) =
                (connector.outgoing_policies().clone(), connector.name().clone());
            let question = self.about_text(&policies, Direction::Out, &message.subject(&name));
            counts.extend(self.policies.text_counts(&question));
        }
        counts
    }
}
