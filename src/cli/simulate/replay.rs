//! Takes rows through the incoming and the outgoing policies, to an SMSC that is always ready.

use std::sync::Arc;

use anyhow::Context;
use hashbrown::HashMap;

use super::Options;
use super::report::{Report, Summary};
use super::row::Row;
use crate::config::{Config, Connector, Direction, Name, Route};
use crate::ids::{ConnectorId, Id, UserId};
use crate::queue::{Assemblies, Belonging, LineId, Place, Queue};
use crate::smpp::{Command, Draft, Sm};
use crate::throttle::{Ask, Engine, PolicyId, Position, Secret, Subject, Verdict};
use crate::time::Time;
use crate::users::{Directory, UserDb};

/// The engine takes time 0 for no time, and a file may count from 0.
const START: std::time::Duration = std::time::Duration::from_secs(1);

/// A row that has yet to be sent or rejected.
struct PendingRow {
    row: Row,
    body: Vec<u8>,
    incoming: Arc<[PolicyId]>,
    /// An index into the connectors.
    route: Option<usize>,
    /// When it came to the step where it is.
    since: Time,
    /// The policy that holds it at this step.
    holder: Option<PolicyId>,
    /// The last policy that delayed or logged it.
    affected_by: Option<(PolicyId, &'static str)>,
}

pub struct Replay<'a> {
    config: &'a Config,
    connector: Option<&'a Connector>,
    users: Arc<Directory>,
    profiles: HashMap<String, (Arc<[PolicyId]>, Option<Route>)>,
    /// By connector, and last for a message without a route.
    outgoing: Vec<Arc<[PolicyId]>>,
    engine: Engine,
    queue: Queue,
    assemblies: Assemblies,
    held: HashMap<Id, PendingRow>,
    last_id: Id,
    now: Time,
    pub report: Report,
}

impl<'a> Replay<'a> {
    pub fn new(config: &'a Config, options: &Options, mut report: Report) -> anyhow::Result<Self> {
        let mut incoming = config
            .connectors
            .iter()
            .map(Arc::as_ref)
            .filter(|connector| connector.incoming().is_some());
        let logged = options
            .file
            .file_name()
            .and_then(|name| name.to_str()?.strip_prefix("connector.")?.split('~').next());
        let connector = match &options.connector {
            Some(name) => Some(
                incoming
                    .find(|c| *c.name == **name)
                    .with_context(|| format!("no incoming connector is named {name:?}"))?,
            ),
            None => incoming
                .clone()
                .find(|connector| Some(&*connector.name) == logged)
                .or(incoming.next()),
        };
        let database =
            connector.and_then(|connector| config.databases.get(&connector.incoming()?.database));
        let users = database.map(|path| UserDb::open(path)).transpose().unwrap_or_else(|error| {
            report.note(format!("Users' own policies and routes are left out: {error}"));
            None
        });
        let mut engine = Engine::new(Secret::random()?, Default::default());
        engine.configure(&config.policies);
        let senders = config.connectors.iter().map(|connector| Some(&**connector)).chain([None]);
        let outgoing = senders
            .map(|connector| engine.resolve(&config.policies_at(connector, Direction::Out, &[])))
            .collect();
        let mut queue = Queue::new(1);
        queue.set_durable(Id::MAX);
        let users = users.map(|db| db.users()).unwrap_or_default();
        Ok(Replay {
            config,
            connector,
            users,
            profiles: HashMap::new(),
            outgoing,
            engine,
            queue,
            assemblies: Assemblies::default(),
            held: HashMap::new(),
            last_id: 0,
            now: Time::ZERO,
            report,
        })
    }

    fn connector_name(&self) -> &'a str {
        self.connector.map_or("", |connector| &connector.name)
    }

    pub fn submit(&mut self, row: Row) -> anyhow::Result<()> {
        self.advance(row.time + START)?;
        self.now = self.now.max(row.time + START);
        self.last_id += 1;
        if self.last_id.is_multiple_of(1024) {
            self.engine.forget_aged(self.now);
            self.engine.drain_journals(|_, _, _| {});
        }
        let [user, source, destination, text] =
            [&row.user, &row.source, &row.destination, &row.text]
                .map(|cell| cell.as_deref().unwrap_or(""));
        let body = Draft { source, destination, text }.body();
        let Ok(sm) = Sm::parse(Command::SubmitSm, &body) else {
            self.report.unreadable(row.line, "an address is too long, or holds a NUL");
            return Ok(());
        };
        if let Some(part) = row.part {
            let key = Assemblies::key(&Secret::default(), user, &sm, part);
            let is_later = self.assemblies.belonging(key, part) != Belonging::New;
            self.assemblies.expire(self.now);
            self.assemblies.note(key, part, Err(0), self.now);
            if is_later {
                return self.report.later_part(&row);
            }
        }
        let (config, name) = (self.config, self.connector_name());
        let (incoming, route) = self.profiles.entry_ref(user).or_insert_with(|| {
            let user = self.users.get(user);
            let names: Vec<Name> = config.policies_at(
                self.connector,
                Direction::In,
                user.map_or(&[], |user| &user.throttle),
            );
            let own_route = user.and_then(|user| user.resolve(config).ok()?);
            (
                self.engine.resolve(&names),
                own_route.or_else(|| self.connector?.incoming()?.route.clone()),
            )
        });
        let first = route
            .as_ref()
            .or_else(|| config.table_route(name, &config.countries.as_typed(sm)))
            .and_then(|route| route.connectors().next());
        let route = config.connectors.iter().position(|connector| Some(&connector.name) == first);
        let pending = PendingRow {
            incoming: incoming.clone(),
            row,
            body,
            route,
            since: self.now,
            holder: None,
            affected_by: None,
        };
        self.step(self.last_id, pending, Place::Gate, None)
    }

    /// Releases all that is due up to `time`, each at its own moment.
    fn advance(&mut self, time: Time) -> anyhow::Result<()> {
        while self.queue.next_due() <= time && !self.held.is_empty() {
            self.now = self.now.max(self.queue.next_due());
            self.queue.open_due(self.now);
            for place in self.queue.poll_stirred() {
                for taken in self.queue.take(place, usize::MAX) {
                    let pending = self.held.remove(&taken.id).context("a held row is missing")?;
                    self.step(taken.id, pending, place, taken.line)?;
                }
            }
        }
        Ok(())
    }

    /// Asks the policies of one place, and moves the row on as they say.
    fn step(
        &mut self,
        id: Id,
        mut pending: PendingRow,
        place: Place,
        line: Option<LineId>,
    ) -> anyhow::Result<()> {
        let PendingRow { row, body, incoming, route, since, .. } = &pending;
        let route_index = route.unwrap_or(self.outgoing.len() - 1);
        let (direction, policies) = if place == Place::Gate {
            (Direction::In, incoming)
        } else {
            (Direction::Out, &self.outgoing[route_index])
        };
        let is_askable =
            |&id: &PolicyId| match self.engine.policy(id).fields().find(|&field| !row.has(field)) {
                Some(field) => {
                    self.report.lacks(id, field, line.is_none());
                    false
                }
                None => true,
            };
        let policies: smallvec::SmallVec<[PolicyId; 8]> =
            policies.iter().copied().filter(is_askable).collect();
        let countries = &self.config.countries;
        let sm = countries.as_typed(Sm::parse(Command::SubmitSm, body).unwrap_or_default());
        let out_connector = route.map_or("", |index| &self.config.connectors[index].name);
        let subject = Subject {
            connector: self.connector_name(),
            out_connector,
            country: countries.of(self.connector_name()),
            ..Subject::new(&sm, row.user.as_deref().unwrap_or(""))
        };
        let position = row.part.map_or(Position::Whole, |part| Position::First(part.total));
        let owed = (direction == Direction::In && line.is_some()).then_some("");
        let mut question =
            self.engine.question(&policies, Ask { direction, position, owed }, &subject);
        self.queue.line_up(&mut question, place, id);
        let waited = self.now.since(*since);
        question.spend_patience(waited);
        self.engine.judge(std::slice::from_mut(&mut question), self.now);

        let (holder, affected_by) =
            (pending.holder, self.report.verdict(&question, &subject, pending.holder));
        pending.affected_by = affected_by.or(pending.affected_by);
        if let Verdict::Delay { by, .. } = question.verdict {
            if line.is_none() {
                self.queue.admit(id, place, UserId(0));
            }
            self.queue.hold(id, line, &question);
            self.held
                .insert(id, PendingRow { holder: Some(question.checks[by].policy), ..pending });
            return Ok(());
        }
        self.queue.remove(id);
        if let Some(policy) = holder
            && question.verdict == Verdict::Pass
        {
            self.report.waited(policy, direction, waited);
        }
        if question.verdict == Verdict::Pass && direction == Direction::In {
            return self.step(
                id,
                PendingRow { since: self.now, holder: None, ..pending },
                Place::Connector(ConnectorId(route_index as u32)),
                None,
            );
        }
        self.report.end(
            &pending.row,
            pending.affected_by,
            self.now.since(pending.row.time + START),
            question.verdict == Verdict::Pass,
        )
    }

    pub fn finish(mut self) -> anyhow::Result<Summary> {
        self.advance(Time(u64::MAX - 1))?;
        self.report.finish()
    }
}
