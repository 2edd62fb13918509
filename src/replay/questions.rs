//! Turns a row into a submit_sm and the questions to put to the policies about it. This needs no
//! counts, so the reading thread does it, ahead of the thread that judges.

use std::sync::Arc;

use anyhow::Context;
use hashbrown::HashMap;

use super::export::Row;
use super::options::Input;
use crate::config::{Config, Connector, Direction, Field, PerDirection, Policy, Route};
use crate::ids::{Flow, UserId};
use crate::queue::{Assemblies, Belonging};
use crate::smpp::{Command, Draft, Sm};
use crate::throttle::{Ask, Engine, Key, PolicyId, Position, Question, Secret, Subject};
use crate::users::{Directory, UserDb};

pub struct Submission {
    pub row: Row,
    body: Vec<u8>,
    /// Whether the row continues a long message. The policies judge only the first part.
    pub is_later_part: bool,
    /// The outgoing connector's index in `Config::connectors`, or that list's length if the message
    /// has no route.
    pub route: usize,
    pub flow: Flow,
    pub questions: PerDirection<Question>,
    /// The question that counts the row's confirmation, if the row says that its code was used.
    pub confirmation: Option<Box<Question>>,
    /// The policies that cannot be asked, each with a field that the row lacks.
    pub unasked: Vec<(Direction, PolicyId, Field)>,
}

/// The incoming connector that the rows are assumed to have arrived on.
#[derive(Clone, Copy)]
pub struct Ingress<'a> {
    config: &'a Config,
    connector: Option<&'a Connector>,
}

impl<'a> Ingress<'a> {
    /// Picks the connector that --connector names, or else the connector whose log the file is, or
    /// else the first incoming connector.
    pub fn choose(config: &'a Config, options: &Input) -> anyhow::Result<Ingress<'a>> {
        let incoming = || config.connectors.iter().filter(|it| it.incoming().is_some());
        let named = |name: &str| incoming().find(|it| *it.name == *name);
        let logged = options
            .file
            .file_name()
            .and_then(|name| name.to_str()?.strip_prefix("connector.")?.split('~').next());
        let connector = match &options.connector {
            Some(name) => Some(
                named(name).with_context(|| format!("no incoming connector is named {name:?}"))?,
            ),
            None => logged.and_then(named).or(incoming().next()),
        };
        Ok(Ingress { config, connector: connector.map(Arc::as_ref) })
    }

    pub fn users(self) -> anyhow::Result<Arc<Directory>> {
        let path =
            self.connector.and_then(|it| self.config.databases.get(&it.incoming()?.database));
        Ok(path
            .map(|path| UserDb::open(path))
            .transpose()?
            .map(|db| db.users())
            .unwrap_or_default())
    }

    fn name(self) -> &'a str {
        self.connector.map_or("", |connector| &connector.name)
    }

    fn parse(self, body: &[u8]) -> Option<Sm<'_>> {
        Sm::parse(Command::SubmitSm, body).ok().map(|sm| self.config.countries.as_typed(sm))
    }

    fn subject<'b>(self, row: &'b Row, sm: &'b Sm, route: usize) -> Subject<'b>
    where
        'a: 'b,
    {
        Subject {
            connector: self.name(),
            out_connector: self.config.connectors.get(route).map_or("", |it| &it.name),
            country: self.config.countries.of(self.name()),
            ..Subject::new(sm, row.user.as_deref().unwrap_or(""))
        }
    }

    /// Describes the submission's `key` under `policy`, for the report's list of worst keys.
    pub fn describe(self, submission: &Submission, policy: &Policy, key: Key) -> String {
        let sm = self.parse(&submission.body).unwrap_or_default();
        self.subject(&submission.row, &sm, submission.route).describe(policy, key, true)
    }
}

/// The policies, limits and route that apply to one user's rows.
struct Profile {
    id: UserId,
    policies: Arc<[PolicyId]>,
    limits: Vec<(PolicyId, u32)>,
    route: Option<Route>,
}

pub struct SubmissionBuilder<'a> {
    ingress: Ingress<'a>,
    users: Arc<Directory>,
    /// The user for rows that name no user.
    user: Option<String>,
    profiles: HashMap<String, Profile>,
    /// The outgoing policies of each connector, indexed by [`Submission::route`].
    outgoing: Vec<Arc<[PolicyId]>>,
    /// Used only to build questions. The judging thread has its own engine, which has the counts.
    engine: Engine,
    assemblies: Assemblies,
}

impl<'a> SubmissionBuilder<'a> {
    pub fn new(
        ingress: Ingress<'a>,
        users: Arc<Directory>,
        user: Option<String>,
        secret: Secret,
    ) -> SubmissionBuilder<'a> {
        let (config, mut engine) = (ingress.config, Engine::new(secret, Default::default()));
        engine.configure(&config.policies);
        let senders = config.connectors.iter().map(|connector| Some(&**connector)).chain([None]);
        let outgoing = senders
            .map(|connector| engine.resolve(&config.policies_at(connector, Direction::Out, &[])))
            .collect();
        let (profiles, assemblies) = Default::default();
        SubmissionBuilder { ingress, users, user, profiles, outgoing, engine, assemblies }
    }

    /// Rows must come in time order. Returns None if the row does not make a valid submit_sm.
    pub fn prepare(&mut self, mut row: Row) -> Option<Box<Submission>> {
        row.user = row.user.or_else(|| self.user.clone());
        let ingress @ Ingress { config, connector } = self.ingress;
        let [user, source, destination, text] =
            [&row.user, &row.source, &row.destination, &row.text]
                .map(|cell| cell.as_deref().unwrap_or(""));
        let body = Draft { source, destination, text }.body();
        let sm = ingress.parse(&body)?;
        let is_later_part = row.part.is_some_and(|part| {
            let key = Assemblies::key(&Secret::default(), user, &sm, part);
            let is_later = self.assemblies.belonging(key, part) != Belonging::New;
            self.assemblies.expire(row.time);
            self.assemblies.note(key, part, Err(0), row.time);
            is_later
        });
        let id = UserId(self.profiles.len() as u32);
        let profile = self.profiles.entry_ref(user).or_insert_with(|| {
            let user = self.users.get(user);
            let own = user.map(|user| user.policy_names()).unwrap_or_default();
            let route = user.and_then(|user| user.resolve(config).ok()?);
            Profile {
                id,
                policies: self.engine.resolve(&config.policies_at(connector, Direction::In, &own)),
                limits: user
                    .map(|user| {
                        user.limits(|name| {
                            self.engine.id(name).map(|id| (id, &**self.engine.policy(id)))
                        })
                    })
                    .unwrap_or_default(),
                route: route.or_else(|| connector?.incoming()?.route.clone()),
            }
        });
        let route = profile.route.as_ref().or_else(|| {
            let phone = sm.destination.international(config.countries.of(ingress.name()));
            config.table_route(ingress.name(), sm.source, &phone)
        });
        let first = route.and_then(|route| route.connectors().next());
        let route = config.connectors.iter().take_while(|it| Some(&it.name) != first).count();

        let position = row.part.map_or(Position::Whole, |part| Position::First(part.total));
        let (subject, mut unasked) = (ingress.subject(&row, &sm, route), Vec::new());
        let mut questions = PerDirection::from_fn(|direction| {
            let mut askable = smallvec::SmallVec::<[PolicyId; 8]>::new();
            for &id in
                if direction == Direction::In { &*profile.policies } else { &self.outgoing[route] }
            {
                match self.engine.policy(id).fields().find(|&field| !row.has(field)) {
                    Some(field) => unasked.push((direction, id, field)),
                    None => askable.push(id),
                }
            }
            self.engine.question(&askable, Ask { direction, position, owed: None }, &subject)
        });
        questions[Direction::In].set_limits(&profile.limits);
        let confirmation =
            row.confirmed.map(|_| self.engine.confirmation(&profile.policies, &subject).into());
        let flow = Flow { class: subject.class(&config.classes), user: profile.id };
        Some(Box::new(Submission {
            row,
            body,
            is_later_part,
            route,
            flow,
            questions,
            confirmation,
            unasked,
        }))
    }
}
