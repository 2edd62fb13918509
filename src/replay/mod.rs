//! Replays past traffic through the daemon's own engine and queue, with no live state. This is the
//! work of `emgd simulate` and `emgd learn`.

mod export;
mod feed;
mod learned;
mod options;
mod questions;
mod report;
mod run;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use export::{AmbiguousDate, Column, DateOrder, Layout, Reader, Source};
use feed::{Feed, Sorting};
use indicatif::{ProgressBar, ProgressStyle};
pub use learned::Learned;
pub use options::{Input, Options};
use questions::{Ingress, SubmissionBuilder};
use report::Report;
pub use report::{PolicySummary, Summary};
use run::Replay;

use crate::config::{Config, Field};
use crate::throttle::Secret;

/// A file is streamed if no row is further out of order than this. Otherwise it is read again and
/// sorted in memory.
const USUAL_DISORDER: Duration = Duration::from_secs(300);

pub fn summarise(config: &Config, options: &Options) -> anyhow::Result<Summary> {
    replay_file(config, &options.input, options.rows.as_deref(), None)
}

/// Replays the file for `emgd learn`, and fills in [`Summary::learned`]. Keys are hashed with the
/// running daemon's `secret`, because the daemon would not recognise them otherwise.
pub fn learn(config: &Config, input: &Input, secret: Secret) -> anyhow::Result<Summary> {
    replay_file(config, input, None, Some(secret))
}

fn replay_file(
    config: &Config,
    input: &Input,
    rows: Option<&Path>,
    daemon_secret: Option<Secret>,
) -> anyhow::Result<Summary> {
    let name = input.file.display();
    let source = Source::open(input.file.clone(), input.encoding)
        .with_context(|| format!("cannot read {name}"))?;
    let existing = rows.and_then(|rows| rows.canonicalize().ok());
    ensure!(
        existing.is_none() || existing != input.file.canonicalize().ok(),
        "--rows would overwrite {name}"
    );
    let file_replay = FileReplay {
        config,
        input,
        ingress: Ingress::choose(config, input)?,
        source,
        daemon_secret,
    };
    file_replay.try_ambiguous_columns(rows).with_context(|| name.to_string())
}

struct FileReplay<'a> {
    config: &'a Config,
    input: &'a Input,
    /// For `emgd learn`, the running daemon's secret. None for `emgd simulate`.
    daemon_secret: Option<Secret>,
    ingress: Ingress<'a>,
    source: Source,
}

impl FileReplay<'_> {
    /// Replays the file. If two columns fit one meaning equally well, it replays the file with each
    /// column, and fails if the verdicts differ.
    fn try_ambiguous_columns(&self, rows: Option<&Path>) -> anyhow::Result<Summary> {
        let layout = Layout::find(&self.source, &self.input.columns)?;
        let summary = self.try_date_orders(&layout, rows)?;
        for alternative in &layout.alternatives {
            let choices = [&self.input.columns[..], std::slice::from_ref(alternative)].concat();
            let other = self.try_date_orders(&Layout::find(&self.source, &choices)?, None)?;
            let (meaning, one, two) = (
                alternative.column.word(),
                layout.name(alternative.column).unwrap_or(""),
                &alternative.name,
            );
            ensure!(
                other.digest == summary.digest,
                "either {one:?} or {two:?} may be the {meaning}, and the verdicts differ; say which, as \
                 in --column '{meaning}={one}'"
            );
        }
        Ok(summary)
    }

    /// Replays the file. If its dates can be read day first or month first, it replays the file
    /// both ways, and fails if the verdicts differ.
    fn try_date_orders(&self, layout: &Layout, rows: Option<&Path>) -> anyhow::Result<Summary> {
        let ambiguity = match self.in_time_order(layout, self.input.date_order, rows) {
            Err(error) if error.is::<AmbiguousDate>() => error,
            outcome => return outcome,
        };
        let mut summary = self.in_time_order(layout, Some(DateOrder::Dmy), rows)?;
        ensure!(
            summary.digest == self.in_time_order(layout, Some(DateOrder::Mdy), None)?.digest,
            ambiguity
        );
        let note = "Dates were read with the day first; the other order gives the same verdicts.";
        summary.notes.push(note.into());
        Ok(summary)
    }

    /// Streams the file, and starts over with a sort in memory if a row is too far out of order.
    fn in_time_order(
        &self,
        layout: &Layout,
        order: Option<DateOrder>,
        rows: Option<&Path>,
    ) -> anyhow::Result<Summary> {
        let first =
            self.input.max_age.map_or(Sorting::WithinOrAbort(USUAL_DISORDER), Sorting::Within);
        let reader = || Reader { source: &self.source, layout, order, has_guessed_encoding: false };
        match self.replay(reader(), first, rows)? {
            Some(summary) => Ok(summary),
            None => {
                self.replay(reader(), Sorting::InMemory, rows)?.context("the file cannot be sorted")
            }
        }
    }

    /// Makes one pass over the file. Returns None if `Sorting::WithinOrAbort` met a late row.
    fn replay(
        &self,
        mut reader: Reader,
        sorting: Sorting,
        rows: Option<&Path>,
    ) -> anyhow::Result<Option<Summary>> {
        let (FileReplay { config, input, ingress, .. }, layout) = (self, reader.layout);
        let ingress = *ingress;
        let (mut report, secret) = (
            Report::new(config, layout, rows)?,
            self.daemon_secret.map_or_else(Secret::random, Ok)?,
        );
        let users = ingress.users().unwrap_or_else(|error| {
            report.note(format!("Users' own policies and routes are left out: {error}"));
            Default::default()
        });
        let mut user = input.user.clone();
        let counts_users = config.policies.iter().any(|it| it.keys.contains(&Field::Username));
        if user.is_none()
            && counts_users
            && layout.is_foreign()
            && layout.name(Column::User).is_none()
        {
            report.note("No column has the USERNAME, so all rows are taken as one user's; see --user and --column.".into());
            user = Some(String::new());
        }
        let style = ProgressStyle::with_template("{bar:40} {percent}%, {eta} left")?;
        let progress = ProgressBar::new(0).with_style(style);

        // Reading rows takes about as long as judging them, so each job has a thread.
        let (sender, batches) = flume::bounded(8);
        let feed = Feed::new(SubmissionBuilder::new(ingress, users.clone(), user, secret), sender);
        let (is_complete, summary) = std::thread::scope(|scope| {
            let summary = scope.spawn(|| {
                Replay::new(config, ingress, secret, report)
                    .run(batches, self.daemon_secret.is_some())
            });
            (feed.run(&mut reader, sorting, &progress), summary.join())
        });
        progress.finish_and_clear();
        let is_complete = is_complete?;
        let mut summary = summary.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        let mut unknown_users =
            summary.learned.users.iter().filter(|it| !users.contains_key(&***it));
        if let Some(first) = unknown_users.next() {
            summary.notes.push(format!(
                "{} of the file's users, such as {first:?}, are not users here, so nobody gains from their rows.",
                1 + unknown_users.count()
            ));
        }
        if reader.has_guessed_encoding {
            summary.notes.push(
                "The file is not UTF-8, and was read as windows-1252; --encoding names another."
                    .into(),
            );
        }
        Ok(is_complete.then_some(summary))
    }
}
