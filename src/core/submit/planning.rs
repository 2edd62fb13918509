//! Finds a new message's user and route, refuses it if no policy needs to be asked, and otherwise makes
//! the question for the policies.

use std::sync::Arc;

use crate::config::{Direction, Mode};
use crate::core::binds::{CloseReason, Links, Remote};
use crate::core::commit::Commit;
use crate::core::limits::Policies;
use crate::core::messages::{Backlog, Message};
use crate::core::nodes::Counting;
use crate::core::routing::{Router, Routing, is_full, route_of};
use crate::core::users::Profile;
use crate::ids::{ClassId, ConnectorId, Flow, Id};
use crate::logfmt::Escaped;
use crate::queue::{Decision, Place};
use crate::smpp::Status;
use crate::storage::Origin;
use crate::throttle::{Ask, PolicyId, Position, Question};
use crate::time::{Moment, Time};

pub struct Intake<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub links: &'a mut Links,
    pub router: &'a mut Router,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
    pub commit: &'a mut Commit,
}

/// What is to be done with a message if its policies agree.
#[derive(Clone, Copy, Default)]
pub struct Plan {
    pub class: ClassId,
    /// None for a mobile-originated message.
    pub route: Option<ConnectorId>,
    /// What `Connectors::standing_changes` was when the route was chosen.
    pub standing_changes: u64,
    /// The first part, if this is a later part.
    pub follows: Option<Id>,
    /// Whether the incoming policies still hold that first part.
    pub follows_held: bool,
    /// Whether it starts in `Place::Incoming` whatever its verdict, behind older messages.
    pub must_wait: bool,
}

/// Why a message gets no plan.
pub(super) enum Stop {
    Refused(Status),
    /// What becomes of it depends on the verdicts of the batch so far, so it starts the next batch.
    Depends,
}

impl From<Status> for Stop {
    fn from(status: Status) -> Stop {
        Stop::Refused(status)
    }
}

/// The messages of a batch that come before the one that is being planned.
#[derive(Clone, Copy, Default)]
pub(super) struct Ahead {
    /// How many of them may be accepted.
    pub count: usize,
    /// The copies of a submit_multi get ids that follow each other, so a batch cannot end among them.
    /// Where a copy depends on those before it, they are taken to be accepted.
    pub are_copies: bool,
}

impl Intake<'_> {
    /// `position` says whether it is a part of a long message, and `follows` has that message's first
    /// part if it is a later part. This fills in the message's route, and the user of a reply.
    pub(super) fn plan(
        &mut self,
        from: &Remote,
        message: &mut Message,
        (position, follows): (Position, Option<Id>),
        ahead: Ahead,
    ) -> Result<(Plan, Question), Stop> {
        if !self.commit.is_well() {
            return Err(from.try_later(&self.router.connectors).into());
        }
        // A block comes before all else, so that its client is never told to try again.
        if let Some(question) = self.block(message).filter(|_| follows.is_none()) {
            return Ok((Plan::default(), question));
        }
        let profile = message.is_submission().then(|| self.router.profile(message));
        let route = match (&profile, follows) {
            (Some(_), Some(first)) => Some(self.route_of_later_part(first)),
            (Some(profile), None) => {
                Some(self.choose_route(from, message, profile, position, ahead)?)
            }
            (None, _) => self.find_user_of_reply(from, message).map(|()| None)?,
        };
        if let Some(id) = route {
            message.envelope.route = self.router.connectors[id].name().clone();
        }

        // If no verdicts can be had, a later part is taken all the same, and judged before it leaves.
        let whole = follows.and_then(|first| self.backlog.long_messages.get(first));
        let follows_held = whole.is_some_and(|whole| {
            whole.decision(Direction::In) != Decision::Passed
                || self.policies.counting() == Counting::Suspended
        });
        let policies: &[PolicyId] = match &profile {
            _ if follows_held => &[],
            Some(profile) => &profile.policies,
            None => self.router.connectors[from.connector].own_policies(Direction::In),
        };
        let (subject, mut class) = (message.incoming_subject(), ClassId::default());
        let mut question = self.policies.question(
            policies,
            Ask { position, ..Ask::whole(Direction::In) },
            &subject,
        );
        if let Some(profile) = profile {
            question.set_limits(&profile.limits);
            let overrides = self
                .policies
                .overrides
                .covering(&subject, || self.router.users.with_section(from.user));
            overrides.exempt(&mut question, self.policies.engine());
            class = self
                .backlog
                .class_of_whole(follows)
                .unwrap_or_else(|| self.policies.class_of(&subject));
        }
        if position == Position::Later {
            question.cap_weights();
        }
        let must_wait =
            self.line_up(&mut question, Flow { class, user: message.user }) || follows_held;
        let standing_changes = self.router.connectors.standing_changes();
        Ok((Plan { class, route, standing_changes, follows, follows_held, must_wait }, question))
    }

    fn block(&self, message: &Message) -> Option<Question> {
        if self.policies.overrides.len() == 0 || !message.is_submission() {
            return None;
        }
        let user = || self.router.users.with_section(message.user);
        let block = self.policies.overrides.covering(&message.incoming_subject(), user).block()?;
        Some(Question::of(Direction::In, block))
    }

    /// Tells the checks of the older messages that are held. Returns whether some of the same flow
    /// have yet to be judged, which the new message must then wait behind.
    fn line_up(&self, question: &mut Question, flow: Flow) -> bool {
        let must_wait = self.backlog.queue.has_fresh(Place::Incoming, flow);
        self.backlog.queue.line_up(question, Place::Incoming, Id::MAX, flow);
        // Those messages may have the same keys. That is a guess, so MAX_DELAY does not go by it.
        for check in question.checks.iter_mut().filter(|check| check.mode == Mode::Delay) {
            if must_wait && check.ahead == 0 {
                (check.ahead, check.delay_left) = (1, None);
            }
        }
        must_wait
    }

    /// Once a part is accepted, nothing but a failed store refuses the others.
    fn route_of_later_part(&mut self, first: Id) -> ConnectorId {
        self.policies.overload.count(true, self.now);
        let name = self.backlog.long_messages.get(first).and_then(|whole| whole.connector());
        self.router.connectors.id(name.unwrap_or_default())
    }

    fn choose_route(
        &mut self,
        from: &Remote,
        message: &Message,
        profile: &Profile,
        position: Position,
        ahead: Ahead,
    ) -> Result<ConnectorId, Stop> {
        let is_dismissed = self
            .links
            .get(from.link)
            .is_none_or(|bind| bind.close_reason() == Some(CloseReason::ByUs));
        if is_dismissed || self.policies.counting() == Counting::Suspended {
            return Err(from.try_later(&self.router.connectors).into());
        }
        if let Some(fault) = &profile.fault {
            let user = from.origin.user_name();
            self.commit.diagnostics.report(
                from.link,
                user,
                format_args!("User {user} cannot submit: {fault}"),
            );
            return Err(Status::EsmeRsyserr.into());
        }

        let config = Arc::clone(&self.router.config);
        let (route, connectors, queue) =
            (route_of(message, profile, &config), &self.router.connectors, &self.backlog.queue);
        let is_over = profile
            .max_queue
            .is_some_and(|most| queue.outbound(from.user) as usize + ahead.count >= most as usize);
        let is_any_full = route.filter(|_| connectors.has_queue_limits()).is_some_and(|route| {
            connectors.members(route).any(|id| is_full(id, &connectors[id], queue, ahead.count))
        });
        // Near a bound, it matters which messages of the batch so far are accepted.
        if (is_over || is_any_full) && ahead.count > 0 && !ahead.are_copies {
            return Err(Stop::Depends);
        }
        if !self.policies.overload.admit(self.now) {
            return Err(Status::EsmeRthrottled.into());
        }
        let route = route.ok_or(Status::EsmeRinvdstadr)?;
        let Intake { now, router, backlog, commit, .. } = self;
        let mut routing =
            Routing { now: *now, router, backlog, diagnostics: &mut commit.diagnostics };
        let chosen = (!is_over)
            .then(|| routing.choose(route, from.user, ahead.count, position != Position::Whole));
        Ok(chosen.flatten().ok_or(Status::EsmeRmsgqful)?)
    }

    fn find_user_of_reply(&mut self, from: &Remote, message: &mut Message) -> Result<(), Status> {
        let Router { users, connectors, .. } = &mut *self.router;
        let (connector, destination) = (&connectors[from.connector], message.sm().destination);
        let Some(user) = connector.mo_user(destination).and_then(|user| users.find_written(user))
        else {
            let (name, to) = (connector.name(), Escaped(destination.digits));
            let text =
                format_args!("Connector {name}: no MO_USER names a user for a message to {to}");
            self.commit.diagnostics.report(from.link, name, text);
            return Err(from.try_later(connectors));
        };
        message.user = user;
        message.envelope.origin =
            Origin { user: users.stored(user).clone(), ..Origin::clone(&from.origin) }.into();
        Ok(())
    }
}
