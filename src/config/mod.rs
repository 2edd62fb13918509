//! server.cfg, from bytes to checked types.
//!
//! The file and the environment are figment providers of one tree of entries. Each entry knows
//! where it was written, so that every mistake can be reported in one go, by file and line.

mod changes;
mod class;
mod connector;
mod countries;
mod direction;
mod emg;
mod endpoint;
mod env;
mod field;
mod filter;
mod general;
mod guard;
mod keywords;
mod lints;
mod list;
mod outgoing;
mod policy;
mod prices;
mod problem;
mod routing;
mod section;
mod syntax;
mod table_file;
mod tls;
mod value;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use class::Class;
pub use connector::Connector;
pub use countries::Countries;
pub use direction::{Direction, PerDirection};
pub use endpoint::Endpoint;
pub use field::{Field, tagged_text};
use figment::Figment;
pub use filter::{Cover, Filter};
pub use general::{Cluster, General, RedisFailure};
pub use guard::Guard;
use keywords::Kind;
pub use outgoing::Outgoing;
pub use policy::{Count, MAX_LIMIT, Mode, Policy, Window};
pub use prices::{Money, Prices};
use problem::Origin;
pub use problem::{Problems, did_you_mean};
pub use routing::{Match, Route};
use section::{Context, Section};
use syntax::Tree;
pub use tls::Tls;
pub use value::Name;

use crate::smpp::Address;

pub const FILE_NAME: &str = "server.cfg";

#[derive(Debug, Default)]
pub struct Config {
    pub general: General,
    pub policies: Vec<Arc<Policy>>,
    pub classes: Vec<Class>,
    pub connectors: Vec<Arc<Connector>>,
    pub countries: Countries,
    /// The SQLite file of each DB section.
    pub databases: BTreeMap<Name, PathBuf>,
    pub table: Vec<(Match, Route)>,
    /// The route that each outgoing connector's or group's name stands for.
    targets: BTreeMap<Name, Route>,
    /// Every file that server.cfg names.
    pub files: BTreeSet<PathBuf>,
    pub warnings: Problems,
}

impl Config {
    /// Reads the server.cfg in `dir`, and applies the overrides from `EMGD_` variables.
    pub fn load(dir: &Path) -> Result<Config, Problems> {
        load(&dir.join(FILE_NAME), None, MissingOptions::Fail)
    }

    /// Reads `file` for a command-line tool. A missing option is no error here, because it may be
    /// set in the service's environment, which the tool does not see.
    pub fn load_for_command(file: &Path) -> Result<Config, Problems> {
        load(file, None, MissingOptions::Ignore)
    }

    /// As `load_for_command`, for a draft of server.cfg. The files that the draft names are looked
    /// for beside the draft first, and then in the directory `node`.
    pub fn load_draft(file: &Path, node: &Path) -> Result<Config, Problems> {
        load(file, Some(node), MissingOptions::Ignore)
    }

    pub fn policy(&self, name: &str) -> Result<&Arc<Policy>, String> {
        self.policies.iter().find(|policy| &*policy.name == name).ok_or_else(|| {
            let names = self.policies.iter().map(|policy| &*policy.name);
            format!("no THROTTLE is named {name:?}{}", did_you_mean(name, names))
        })
    }

    /// The databases that an incoming connector uses.
    pub fn databases_in_use(&self) -> impl Iterator<Item = (&Name, &PathBuf)> {
        let users = || self.connectors.iter().filter_map(|connector| connector.incoming());
        self.databases
            .iter()
            .filter(move |(name, _)| users().any(|incoming| incoming.database == **name))
    }

    /// Resolves the name of a connector or a group, or a comma-separated list of such names.
    pub fn route(&self, text: &str) -> Result<Route, String> {
        Route::parse(text, &self.targets)
    }

    /// The route of the first line in the routing table that matches.
    pub fn table_route(&self, connector: &str, source: Address, phone: &[u8]) -> Option<&Route> {
        let mut lines = self.table.iter();
        let line = lines.find(|(subject, _)| subject.matches(connector, source, phone));
        line.map(|(_, route)| route)
    }

    /// The policies that apply to a client's message at a connector, in the order they are checked:
    /// the general policies, the connector's, and then the user's.
    pub fn policies_at(
        &self,
        connector: Option<&Connector>,
        direction: Direction,
        user: &[Name],
    ) -> Vec<Name> {
        let own = connector.map_or(&[][..], |connector| &connector.throttle[direction]);
        let lists = [&self.general.throttle[direction][..], own, user];
        value::distinct(lists.concat())
    }
}

#[derive(PartialEq)]
enum MissingOptions {
    Fail,
    Ignore,
}

#[expect(clippy::disallowed_methods, reason = "the daemon calls it, not the core")]
fn load(path: &Path, fallback: Option<&Path>, missing: MissingOptions) -> Result<Config, Problems> {
    let bytes = std::fs::read(path).map_err(|error| Problems::unreadable(path, &error))?;
    read(path, fallback, &bytes, env::variables(), missing)
}

fn read(
    path: &Path,
    fallback: Option<&Path>,
    bytes: &[u8],
    variables: Vec<(String, String)>,
    missing: MissingOptions,
) -> Result<Config, Problems> {
    let mut problems = Problems::default();
    let file = syntax::parse(path, bytes, &mut problems);
    if file.sections.is_empty() && file.general.entries.is_empty() && !problems.has_errors() {
        // A failed copy can leave an empty file, and reloading that would close every bind.
        problems.error(
            &Origin { line: 1, ..file.general.origin.clone() },
            "the file has no options and no sections".into(),
        );
    }
    let overrides = env::overrides(&file, variables, &mut problems);
    let merged = Figment::from(file).merge(overrides).extract::<Tree>();
    let tree = merged.map_err(|error| Problems::unreadable(path, &error))?;
    let context = Context::new(path.parent().unwrap_or(Path::new(".")), fallback, &tree, problems);
    let config = check(&context);
    let mut problems = context.into_problems();
    if missing == MissingOptions::Ignore {
        problems.ignore_missing();
    }
    if problems.has_errors() { Err(problems) } else { Ok(Config { warnings: problems, ..config }) }
}

fn check(context: &Context) -> Config {
    let general = general::read(&context.general());
    let targets = routing::targets(context);
    let sections = |kind| context.sections(kind).into_iter();
    let connectors =
        sections(Kind::Connector).filter_map(|s| connector::read(&s, &general, &targets));
    let connectors: Vec<_> = connectors.map(Arc::new).collect();
    let policies = sections(Kind::Throttle).filter_map(|section| policy::read(&section, &general));
    let config = Config {
        countries: Countries::new(&general, &connectors),
        connectors,
        policies: policies.map(Arc::new).collect(),
        classes: sections(Kind::Class).map(|section| class::read(&section)).collect(),
        databases: sections(Kind::Db).filter_map(|section| database(&section)).collect(),
        table: routing::table(&context.general(), &targets),
        general,
        targets,
        files: context.files(),
        warnings: Problems::default(),
    };
    config.lint(context);
    config
}

fn database(section: &Section) -> Option<(Name, PathBuf)> {
    section.get("TYPE", value::word(&[("SQLITE", ())]));
    Some((section.name(), section.require("DBNAME", |file| section.path(file))?))
}

#[cfg(any(test, fuzzing))]
pub fn from_text(text: impl AsRef<[u8]>) -> Result<Config, Problems> {
    read(Path::new(FILE_NAME), None, text.as_ref(), Vec::new(), MissingOptions::Fail)
}

#[cfg(test)]
mod tests;
