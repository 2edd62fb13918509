//! Puts the questions about a message that is in the spool.

use std::sync::Arc;

use smallvec::SmallVec;

use super::override_index::Covering;
use super::policies::Policies;
use crate::config::{Direction, Mode};
use crate::core::connectors::table::Connectors;
use crate::core::messages::backlog::Backlog;
use crate::core::messages::text_counts::TextCounts;
use crate::core::users::table::Users;
use crate::ids::{ConnectorId, UserId};
use crate::queue::{Decision, Place};
use crate::storage::{Kind, Message};
use crate::throttle::{Ask, Check, PolicyId, Position, Question, Subject};
use crate::time::Time;

pub struct Asking<'a> {
    pub now: Time,
    pub connectors: &'a Connectors,
    pub backlog: &'a Backlog,
    pub users: &'a mut Users,
    pub policies: &'a mut Policies,
}

/// A spooled message as policies see it, if it leaves by `out_connector`.
pub fn subject<'a>(
    message: &'a Message<'a>,
    out_connector: &'a str,
    connectors: &Connectors,
) -> Subject<'a> {
    Subject {
        system_type: message.envelope.system_type,
        remote: message.envelope.remote,
        connector: message.envelope.connector,
        out_connector,
        country: connectors.country(message.envelope.connector),
        ..Subject::new(&message.sm, message.envelope.user_name())
    }
}

/// Whether each part of a long message waits for this check by itself.
pub fn is_by_part(check: &Check, policies: &Policies) -> bool {
    let policy = policies.engine().policy(check.policy);
    policy.mode(Direction::Out) == Mode::Delay && policy.count.is_by_part()
}

/// Those of a question's keys to which another text can make a difference.
pub fn text_counts(question: &Question, policies: &Policies) -> TextCounts {
    let checks = question.checks.iter().filter(|check| policies.engine().reads_text(check.policy));
    checks.map(|check| (check.key.0, check.weight)).collect()
}

impl Asking<'_> {
    /// What the incoming policies are asked before a message leaves the gate.
    pub fn at_gate(&mut self, message: &Message) -> Question {
        let user = self.backlog.queue().user(message.id).filter(|_| self.backlog.is_owed(message));
        let Some(user) = user else { return Question::empty(Direction::In) };
        let policies = self.incoming_policies(message, user);
        let position = self.position(message, Direction::In);
        let ask = Ask { direction: Direction::In, position, owed: message.envelope.owed };
        let subject = subject(message, message.envelope.route, self.connectors);
        let mut question = self.policies.question(&policies, ask, &subject);
        if message.envelope.kind == Kind::Submission {
            self.fit_to_user(&mut question, &subject, user);
        }
        self.lined_up(question, message, Place::Incoming)
    }

    /// Gives an incoming question about a client's message the user's own limits and allowances.
    pub fn fit_to_user(&mut self, question: &mut Question, subject: &Subject, user: UserId) {
        let engine = self.policies.engine();
        question.set_limits(&self.users.profile(user, subject.connector, engine).limits);
        self.overrides(subject, user).exempt(question, engine);
    }

    pub fn overrides(&self, subject: &Subject, user: UserId) -> Covering<'_> {
        self.policies.overrides().covering(subject, || self.users.with_section(user))
    }

    /// The check of the override that keeps a client's message from leaving. A long message that has
    /// begun goes on.
    pub fn stop(&self, message: &Message, via: &str) -> Option<Check> {
        if self.policies.overrides().len() == 0 || message.envelope.kind != Kind::Submission {
            return None;
        }
        let user = self.backlog.queue().user(message.id)?;
        let mut check = self.overrides(&subject(message, via, self.connectors), user).hold()?;
        if self.backlog.is_under_way(message) || self.backlog.pieces(message.id).is_some() {
            return None;
        }
        if self.backlog.whole_of(message).is_some_and(|whole| whole.may_be_out()) {
            check.mode = Mode::Delay;
        }
        Some(check)
    }

    /// What the outgoing policies are asked before a message leaves `place` by a connector.
    pub fn on_leaving(
        &mut self,
        message: &Message,
        place: Place,
        via: Option<ConnectorId>,
    ) -> Question {
        match via.and_then(|id| self.stop(message, self.connectors[id].name())) {
            Some(check) => Question::of(Direction::Out, check),
            None => self.of_outgoing_policies(message, place, via),
        }
    }

    /// As `on_leaving`, whatever overrides there are.
    pub fn of_outgoing_policies(
        &mut self,
        message: &Message,
        place: Place,
        via: Option<ConnectorId>,
    ) -> Question {
        let connector = via.map(|id| &self.connectors[id]);
        let policies: &[PolicyId] = match (connector, message.envelope.kind) {
            (Some(connector), Kind::Submission) => connector.outgoing_policies(),
            (Some(connector), Kind::MobileOriginated) => connector.own_policies(Direction::Out),
            _ => &[],
        };
        if policies.is_empty() {
            return Question::empty(Direction::Out);
        }
        let whole = self.backlog.whole_of(message);
        // No peer has taken a part, so the whole is counted again when its first part is resent.
        let is_resent_whole = whole.is_some_and(|whole| {
            whole.decision(Direction::Out) == Decision::Passed
                && !whole.has_begun()
                && whole.parts().first() == Some(&message.id)
        });
        let position = match message.sm.part() {
            Some(part) if is_resent_whole => Position::First(part.total),
            _ => self.position(message, Direction::Out),
        };
        let ask = Ask { position, ..Ask::whole(Direction::Out) };
        let subject =
            subject(message, connector.map_or("", |connector| connector.name()), self.connectors);
        let mut question = self.policies.question(policies, ask, &subject);
        if let Some(attempt) = self.backlog.attempt(message.id) {
            let counts = &attempt.met.counts;
            // The pieces after the first follow it, as the parts of a long message do.
            if self.backlog.pieces(message.id).is_some() {
                question.checks.retain(|check| counts.iter().all(|count| count.key != check.key));
            }
            question.ask_about_resend(counts);
        }
        if let Some(whole) = whole {
            question.ask_about_resend(whole.counts());
            // A power cut may have lost its verdict, and a rejection now would cut it.
            if whole.may_be_out() || is_resent_whole {
                question.delay_instead_of_rejecting();
            }
        }
        self.lined_up(question, message, place)
    }

    /// What a held message would be asked where it is. For a delivery, that depends on the bind that
    /// takes it, so the question has no checks.
    pub fn where_it_is(&mut self, message: &Message) -> Question {
        match self.backlog.queue().place(message.id).unwrap_or(Place::Parked) {
            Place::Incoming => self.at_gate(message),
            place @ Place::Connector(id) => self.on_leaving(message, place, Some(id)),
            place => self.on_leaving(message, place, None),
        }
    }

    fn position(&self, message: &Message, direction: Direction) -> Position {
        match self.backlog.whole_of(message).map(|whole| whole.decision(direction)) {
            None => Position::Whole,
            Some(Decision::Passed) => Position::Later,
            Some(_) => Position::First(message.sm.part().map_or(1, |part| part.total)),
        }
    }

    fn lined_up(&self, mut question: Question, message: &Message, place: Place) -> Question {
        if !question.checks.is_empty()
            && let Some(flow) = self.backlog.queue().flow(message.id)
        {
            self.backlog.queue().line_up(&mut question, place, message.id, flow);
            if let Some(since) = self.backlog.held_since(message.id) {
                question.subtract_time_held(self.now.since(since));
            }
        }
        question
    }

    pub fn incoming_policies(&mut self, message: &Message, user: UserId) -> Arc<[PolicyId]> {
        let (envelope, engine) = (&message.envelope, self.policies.engine());
        let connector = self.connectors.find(envelope.connector).map(|id| &self.connectors[id]);
        let connector = connector.filter(|connector| connector.is_configured());
        let (policies, is_sound) = if envelope.kind == Kind::Submission {
            let profile = self.users.profile(user, envelope.connector, engine);
            (profile.policies.clone(), profile.fault.is_none())
        } else {
            (connector.map(|c| c.own_policies(Direction::In).clone()).unwrap_or_default(), true)
        };
        if is_sound && connector.is_some() {
            return policies;
        }
        // Removing a user or a connector must not free what their policies hold.
        let owed = envelope.owed.unwrap_or("").split(',').filter_map(|name| engine.id(name));
        policies.iter().copied().chain(owed.filter(|id| !policies.contains(id))).collect()
    }

    /// The question for those of the policies to which another text can make a difference.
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

    /// The keys that the text of a message which `via` has sent is counted under. `incoming` are
    /// those of its intake, if they are still known.
    pub fn counts_of_text(
        &mut self,
        message: &Message,
        user: UserId,
        via: ConnectorId,
        incoming: Option<TextCounts>,
    ) -> TextCounts {
        let mut counts = incoming.unwrap_or_else(|| {
            let profile =
                self.users.profile(user, message.envelope.connector, self.policies.engine());
            let subject = subject(message, message.envelope.route, self.connectors);
            let question = self.about_text(&profile.policies, Direction::In, &subject);
            text_counts(&question, self.policies)
        });
        let connector = &self.connectors[via];
        if connector.outgoing_policies().iter().any(|&id| self.policies.engine().reads_text(id)) {
            let subject = subject(message, connector.name(), self.connectors);
            let question = self.about_text(connector.outgoing_policies(), Direction::Out, &subject);
            counts.extend(text_counts(&question, self.policies));
        }
        counts
    }
}
