//! `emgd user`

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use itertools::Itertools;
use rusqlite::types::Value;

use super::table::{self, or_dash, row};
use crate::config::{Config, did_you_mean};
use crate::users::edit::{self, Edit};
use crate::users::{OwnPolicy, Password, UserDb};

#[derive(clap::Args)]
pub struct Options {
    /// The DB section, where server.cfg has several
    #[arg(long, global = true)]
    db: Option<String>,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Add a user. The password is asked for, or read from standard input
    Add(Columns),
    /// Change a user; live binds follow within 2 seconds
    Set(Columns),
    /// List the users
    List,
    /// Remove a user, and end the user's binds
    Remove { name: String },
}

#[derive(clap::Args)]
struct Columns {
    /// The system_id of the user's binds
    name: String,
    /// The password; without a value it is asked for, which keeps it out of the shell's history
    #[arg(long, num_args = 0..=1)]
    password: Option<Option<String>>,
    /// The user's own incoming policies, with commas, and each with the user's own limit after a
    /// colon if so: daily:5000,rate:20. They replace those that the user had. Empty for none
    #[arg(long, value_name = "POLICIES")]
    throttle: Option<String>,
    /// The user's own route; empty for none
    #[arg(long)]
    route: Option<String>,
    /// The most binds at once; 0 for no limit
    #[arg(long, value_name = "COUNT")]
    maxsessions: Option<u32>,
    /// The most messages in the spool at once; 0 for no limit
    #[arg(long, value_name = "COUNT")]
    maxqueuesize: Option<u32>,
    /// Whether the user may bind: yes or no
    #[arg(long, value_name = "YES|NO", hide_possible_values = true, value_parser = clap::builder::BoolishValueParser::new())]
    enabled: Option<bool>,
}

pub fn run(dir: &Path, Options { db, verb }: Options) -> anyhow::Result<()> {
    let config = Config::load_for_command(&dir.join(crate::config::FILE_NAME))?;
    let path = database(&config, db.as_deref())?;
    let shuts_out =
        matches!(verb, Verb::Remove { .. } | Verb::Set(Columns { enabled: Some(false), .. }));
    let (edit, name, values, done) = match verb {
        Verb::List => return list(path),
        Verb::Add(mut columns) => {
            let name = &columns.name;
            ensure!(
                !name.is_empty() && name.trim() == name && !name.contains(char::is_control),
                "{name:?} cannot be a system_id"
            );
            columns.password.get_or_insert(None);
            let values = columns.values(&config)?;
            edit::create(path)?;
            (Edit::Add, columns.name, values, "Added")
        }
        Verb::Set(columns) => {
            let values = columns.values(&config)?;
            ensure!(!values.is_empty(), "say what to change; see `emgd user set --help`");
            (Edit::Set, columns.name, values, "Changed")
        }
        Verb::Remove { name } => (Edit::Remove, name, Vec::new(), "Removed"),
    };
    match (edit::apply(path, edit, &name, values)?, edit) {
        (true, _) => say!("{done} {name}"),
        (false, Edit::Add) => bail!("{name} exists already; change the user with `emgd user set`"),
        (false, _) => bail!(
            "no user is named {name:?}{}",
            did_you_mean(&name, UserDb::open(path)?.users().keys().map(|name| &**name))
        ),
    }
    if shuts_out {
        say!(
            "Messages that {name} has already sent go on leaving. To hold them, use \
             `emgd block --user {name}`, and to end them, add --cancel."
        );
    }
    Ok(())
}

fn database<'a>(config: &'a Config, wanted: Option<&str>) -> anyhow::Result<&'a PathBuf> {
    let names: Vec<&str> = config.databases.keys().map(|name| &**name).collect();
    let only = if let [only] = names[..] { Some(only) } else { None };
    let name = wanted.or(config.general.default_database.as_deref()).or(only);
    name.and_then(|name| config.databases.get(name)).with_context(|| match &names[..] {
        [] => "server.cfg has no DB section".into(),
        _ => format!("name a DB section with --db: {}", names.join(" or ")),
    })
}

fn list(path: &Path) -> anyhow::Result<()> {
    let users = UserDb::open(path)?.users();
    say!("Users in {}: {}", path.display(), users.len());
    let rows = users.values().map(|user| {
        let (enabled, throttle) = (
            if user.enabled { "yes" } else { "no" },
            or_dash(Some(user.throttle.iter().join(","))),
        );
        row![
            user.name,
            enabled,
            format!("{:?}", user.password),
            throttle,
            or_dash(user.route.as_ref()),
            or_dash(user.max_sessions),
            or_dash(user.max_queue)
        ]
    });
    table::print("USER|ENABLED|PASSWORD|THROTTLE|ROUTE|MAXSESSIONS|MAXQUEUESIZE", rows);
    Ok(())
}

impl Columns {
    fn values(&self, config: &Config) -> anyhow::Result<Vec<(&'static str, Value)>> {
        let policies = OwnPolicy::parse_all(self.throttle.as_deref().unwrap_or(""));
        OwnPolicy::check_all(&policies, config).map_err(anyhow::Error::msg)?;
        self.route
            .as_deref()
            .filter(|route| !route.is_empty())
            .map(|route| config.route(route))
            .transpose()
            .map_err(anyhow::Error::msg)?;
        let password =
            self.password.clone().map(|given| given.map_or_else(read_password, Ok)).transpose()?;
        ensure!(
            password.as_ref().is_none_or(|password| !password.is_empty()),
            "the password is empty"
        );
        let hash = password
            .map(|password| Password::hash(password.as_bytes()))
            .transpose()
            .map_err(anyhow::Error::msg)?;
        let values = [
            ("password", hash.map(Value::Text)),
            ("throttle", self.throttle.clone().map(Value::Text)),
            ("route", self.route.clone().map(Value::Text)),
            ("maxsessions", self.maxsessions.map(Value::from)),
            ("maxqueuesize", self.maxqueuesize.map(Value::from)),
            ("enabled", self.enabled.map(Value::from)),
        ];
        Ok(values.into_iter().filter_map(|(column, value)| Some((column, value?))).collect())
    }
}

/// Reads a password from the terminal without echo, or else from the first line of standard input.
pub fn read_password() -> anyhow::Result<String> {
    if std::io::stdin().is_terminal() {
        return Ok(rpassword::prompt_password("Password: ")?);
    }
    Ok(std::io::stdin()
        .lines()
        .next()
        .context("give the password on standard input, or with --password")??)
}
