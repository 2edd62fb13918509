//! Gathers a batch of new messages: finds each its user and its route, refuses what no policy needs
//! to be asked about, and puts the question for the rest.

use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;

use super::inbox::{Inbox, Request};
use crate::config::{Config, Direction, Mode};
use crate::core::binds::links::{Links, Parting};
use crate::core::binds::remote::Sender;
use crate::core::commit::epochs::Commit;
use crate::core::commit::journal::Journal;
use crate::core::connectors::table::Connectors;
use crate::core::io::BATCH;
use crate::core::limits::policies::{Counting, Policies};
use crate::core::messages::backlog::Backlog;
use crate::core::routing::failover::{Routing, is_full};
use crate::core::users::table::{Profile, Users};
use crate::ids::{ConnectorId, Flow, Id, UserId};
use crate::logfmt::Escaped;
use crate::queue::{Assemblies, Belonging, Decision, Place};
use crate::smpp::{Command, Multi, Part, Sm, Status};
use crate::throttle::{Ask, Key, Overload, PolicyId, Position, Question, Secret};
use crate::time::Time;

/// No SMS holds more. A "part" that does is a message of its own, and is counted as one.
const MAX_PART_BYTES: usize = 160;

pub struct Offering<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub secret: &'a Secret,
    pub links: &'a Links,
    pub commit: &'a Commit,
    pub inbox: &'a mut Inbox,
    pub overload: &'a mut Overload,
    pub users: &'a mut Users,
    pub policies: &'a mut Policies,
    pub connectors: &'a mut Connectors,
    pub backlog: &'a mut Backlog,
    pub journal: &'a mut Journal,
}

/// A request, with an offer for its message, or for each destination of a submit_multi.
pub struct Submission {
    pub request: Request,
    pub offers: SmallVec<[Offer; 1]>,
}

pub struct Offer {
    /// For a submit_multi, the submit_sm to this destination.
    copy: Option<Bytes>,
    pub part: Option<(Key, Part)>,
    /// An offer with a plan has a question too.
    pub plan: Result<Plan, Status>,
}

impl Offer {
    pub fn sm<'a>(&'a self, request: &'a Request) -> Result<Sm<'a>, Status> {
        parse(request, self.copy.as_ref())
    }
}

fn parse<'a>(request: &'a Request, copy: Option<&'a Bytes>) -> Result<Sm<'a>, Status> {
    match (copy, request.header.command) {
        (Some(copy), _) => Sm::parse(Command::SubmitSm, copy),
        // Only the SMSC knows who is on a distribution list, so its recipients cannot be counted.
        (None, Command::SubmitMulti) => Err(Status::EsmeRinvdlname),
        (None, command) => Sm::parse(command, &request.body),
    }
}

/// What is to be done with a message if its policies agree.
#[derive(Clone, Copy)]
pub struct Plan {
    pub flow: Flow,
    /// None for a mobile-originated message.
    pub route: Option<ConnectorId>,
    /// What `Connectors::upheavals` was when that was chosen.
    pub upheavals: u64,
    /// The first part, if this is a later one.
    pub follows: Option<Id>,
    /// Whether the incoming policies still hold that.
    pub follows_held: bool,
    /// Whether it goes through the gate whatever its verdict, behind older messages.
    pub must_wait: bool,
}

struct Way {
    user: UserId,
    route: Option<ConnectorId>,
    /// None for a mobile-originated message.
    profile: Option<Arc<Profile>>,
}

/// Why a message gets no plan.
enum Stop {
    Refused(Status),
    /// What becomes of it depends on the verdicts of the batch so far, so it starts the next.
    Depends,
}

impl From<Status> for Stop {
    fn from(status: Status) -> Stop {
        Stop::Refused(status)
    }
}

#[derive(Default)]
struct Batch {
    questions: Vec<Question>,
    part_keys: Vec<Key>,
    /// The copies of a submit_multi get ids that follow each other, so the batch cannot end among
    /// them. Where one depends on those before it, they are taken to be accepted.
    is_in_multi: bool,
}

impl Offering<'_> {
    /// Takes the submissions at the front of the inbox, and returns them with their questions.
    pub fn gather(&mut self) -> (Vec<Submission>, Vec<Question>) {
        let size = self.inbox.len().min(BATCH);
        let mut submissions = Vec::with_capacity(size);
        let mut batch = Batch { questions: Vec::with_capacity(size), ..Batch::default() };
        while submissions.len() < BATCH && !batch.is_in_multi {
            let Some(request) = self.inbox.pop_if(|request| !request.is_operation()) else { break };
            let offers = match request.header.command {
                Command::SubmitMulti if submissions.is_empty() => {
                    Some(self.offer_copies(&request, &mut batch))
                }
                Command::SubmitMulti => None,
                _ => self.offer(&request, None, &mut batch).map(|offer| [offer].into()),
            };
            let Some(offers) = offers else {
                self.inbox.put_back(request);
                break;
            };
            submissions.push(Submission { request, offers });
        }
        (submissions, batch.questions)
    }

    fn offer_copies(&mut self, request: &Request, batch: &mut Batch) -> SmallVec<[Offer; 1]> {
        batch.is_in_multi = true;
        let Ok(multi) = Multi::parse(&request.body) else { return SmallVec::new() };
        let copies = multi.destinations.iter().map(|to| Some(multi.submit_sm(to.ok()?).into()));
        copies.filter_map(|copy| self.offer(request, copy, batch)).collect()
    }

    /// None if the message must wait for the next batch.
    fn offer(
        &mut self,
        request: &Request,
        copy: Option<Bytes>,
        batch: &mut Batch,
    ) -> Option<Offer> {
        let mut part = None;
        let plan = parse(request, copy.as_ref()).map_err(Stop::from).and_then(|sm| {
            part = self.part(&request.from, &sm);
            self.plan(&request.from, &sm, part, batch)
        });
        let plan = match plan {
            Ok(plan) => Ok(plan),
            Err(Stop::Refused(status)) => Err(status),
            Err(Stop::Depends) => return None,
        };
        batch.part_keys.extend(part.map(|(key, _)| key));
        Some(Offer { copy, part, plan })
    }

    fn part(&self, from: &Sender, sm: &Sm) -> Option<(Key, Part)> {
        let part = sm.part().filter(|_| sm.content().len() <= MAX_PART_BYTES)?;
        let sender = match from.client {
            Some((_, user)) => self.users.shortest_name(user).stored(),
            None => from.connector_name.to_string(),
        };
        Some((Assemblies::key(self.secret, &sender, sm, part), part))
    }

    /// The first part of the accepted long message that this part belongs to, if there is one.
    fn first_part(&self, (key, part): (Key, Part), batch: &Batch) -> Result<Option<Id>, Stop> {
        if batch.part_keys.contains(&key) {
            return if batch.is_in_multi { Ok(None) } else { Err(Stop::Depends) };
        }
        match self.backlog.long_messages().belonging(key, part) {
            Belonging::New => Ok(None),
            Belonging::To(first) => Ok(Some(first)),
            Belonging::Refused(status) => Err(Stop::Refused(status.into())),
        }
    }

    fn plan(
        &mut self,
        from: &Sender,
        sm: &Sm,
        part: Option<(Key, Part)>,
        batch: &mut Batch,
    ) -> Result<Plan, Stop> {
        let follows = part.map(|part| self.first_part(part, batch)).transpose()?.flatten();
        if !self.commit.is_well() {
            return Err(from.try_later(self.connectors).into());
        }
        if let (Some((_, user)), None) = (&from.client, follows)
            && let Some(plan) = self.plan_if_blocked(from, sm, *user, batch)
        {
            return Ok(plan);
        }
        let Way { user, route, profile } = match (&from.client, follows) {
            (Some((_, user)), Some(first)) => self.way_of_later_part(from, *user, first),
            (Some((_, user)), None) => {
                self.way_of_submission(from, *user, sm, part.is_some(), batch)?
            }
            (None, _) => self.way_of_reply(from, sm)?,
        };
        let whole = follows.and_then(|first| self.backlog.long_messages().get(first));
        // With no verdicts to be had, a later part is taken all the same, and asked about at the gate.
        let follows_held = whole.is_some_and(|whole| {
            whole.decision(Direction::In) != Decision::Passed
                || self.policies.counting() == Counting::Suspended
        });
        let position = match (part, follows) {
            (None, _) => Position::Whole,
            (Some((_, part)), None) => Position::First(part.total),
            (Some(_), Some(_)) => Position::Later,
        };
        let subject = from.subject(sm, self.users.name(user), route, self.connectors);
        let ask = Ask { position, ..Ask::whole(Direction::In) };
        let policies: &[PolicyId] = match &profile {
            _ if follows_held => &[],
            Some(profile) => &profile.policies,
            None => self.connectors[from.connector].own_policies(Direction::In),
        };
        let mut question = self.policies.question(policies, ask, &subject);
        let mut flow = Flow::from(user);
        if let Some(profile) = profile {
            question.set_limits(&profile.limits);
            let overrides =
                self.policies.overrides().covering(&subject, || self.users.with_section(user));
            overrides.exempt(&mut question, self.policies.engine());
            let of_whole = self.backlog.class_of_whole(follows);
            flow.class = of_whole.unwrap_or_else(|| self.policies.class_of(&subject));
        }
        let must_wait = follows_held || self.backlog.queue().has_fresh(Place::Incoming, flow);
        self.backlog.queue().line_up(&mut question, Place::Incoming, Id::MAX, flow);
        // Older messages at the gate have yet to be asked, and may have the same keys. That is
        // a guess, so MAX_DELAY does not go by it.
        for check in question.checks.iter_mut().filter(|check| check.mode == Mode::Delay) {
            if must_wait && check.ahead == 0 {
                check.ahead = 1;
                check.delay_left = None;
            }
        }
        batch.questions.push(question);
        Ok(Plan {
            flow,
            route,
            upheavals: self.connectors.upheavals(),
            follows,
            follows_held,
            must_wait,
        })
    }

    /// A block comes before all else, so that its client is never told to try again.
    fn plan_if_blocked(
        &self,
        from: &Sender,
        sm: &Sm,
        user: UserId,
        batch: &mut Batch,
    ) -> Option<Plan> {
        if self.policies.overrides().len() == 0 {
            return None;
        }
        let subject = from.subject(sm, self.users.name(user), None, self.connectors);
        let block = self
            .policies
            .overrides()
            .covering(&subject, || self.users.with_section(user))
            .block()?;
        batch.questions.push(Question::of(Direction::In, block));
        Some(Plan {
            flow: user.into(),
            route: None,
            upheavals: 0,
            follows: None,
            follows_held: false,
            must_wait: false,
        })
    }

    /// Once a part is accepted, nothing but a failed store refuses the others.
    fn way_of_later_part(&mut self, from: &Sender, user: UserId, first: Id) -> Way {
        self.overload.count(true, self.now);
        let name = self.backlog.long_messages().get(first).and_then(|whole| whole.connector());
        let route = Some(self.connectors.id(name.unwrap_or_default()));
        let profile = self.users.profile(user, &from.connector_name, self.policies.engine());
        Way { user, route, profile: Some(profile) }
    }

    fn way_of_submission(
        &mut self,
        from: &Sender,
        user: UserId,
        sm: &Sm,
        is_part: bool,
        batch: &Batch,
    ) -> Result<Way, Stop> {
        let bind = self.links.get(from.link);
        let is_dismissed = bind.is_none_or(|bind| bind.parting() == Some(Parting::Dismissed));
        if is_dismissed || self.policies.counting() == Counting::Suspended {
            return Err(from.try_later(self.connectors).into());
        }
        let profile = self.users.profile(user, &from.connector_name, self.policies.engine());
        if let Some(fault) = &profile.fault {
            let user = self.users.name(user);
            self.journal.report(
                from.link,
                user,
                format_args!("User {user} cannot submit: {fault}"),
            );
            return Err(Status::EsmeRsyserr.into());
        }
        let route =
            profile.route.as_ref().or_else(|| self.config.table_route(&from.connector_name, sm));
        let (queue, extra) = (self.backlog.queue(), batch.questions.len());
        let is_over = profile
            .max_queue
            .is_some_and(|most| queue.outbound(user) as usize + extra >= most as usize);
        let is_any_full = route.is_some_and(|route| {
            self.connectors.members(route).any(|id| is_full(id, &self.connectors[id], queue, extra))
        });
        // Near a bound, it matters which of the batch so far are accepted.
        if (is_over || is_any_full) && extra > 0 && !batch.is_in_multi {
            return Err(Stop::Depends);
        }
        if !self.overload.admit(self.now) {
            return Err(Status::EsmeRthrottled.into());
        }
        let route = route.ok_or(Status::EsmeRinvdstadr)?;
        let mut routing =
            step!(self => Routing { config, policies, users, connectors, backlog, journal });
        let chosen = if is_over { None } else { routing.choose(route, user, extra, is_part) };
        Ok(Way { user, route: Some(chosen.ok_or(Status::EsmeRmsgqful)?), profile: Some(profile) })
    }

    fn way_of_reply(&mut self, from: &Sender, sm: &Sm) -> Result<Way, Status> {
        let connector = &self.connectors[from.connector];
        let written = connector.mo_user(sm.destination);
        if let Some(user) = written.and_then(|user| self.users.find_written(user)) {
            return Ok(Way { user, route: None, profile: None });
        }
        let (name, to) = (connector.name(), Escaped(sm.destination.digits));
        let text = format_args!("Connector {name}: no MO_USER names a user for a message to {to}");
        self.journal.report(from.link, name, text);
        Err(from.try_later(self.connectors))
    }
}
