//! Replays past traffic through the daemon's own engine and queue, with no live state. This is the
//! work of `emgd simulate` and `emgd learn`.

mod export;
mod feed;
mod lessons;
mod options;
mod questions;
mod report;
mod run;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use export::{Column, DateOrder, EitherOrder, Layout, Reader, Source};
use feed::{Feed, Sorting};
use indicatif::{ProgressBar, ProgressStyle};
pub use lessons::Lessons;
pub use options::{Input, Options};
use questions::{Entrance, Questioner};
use report::Report;
pub use report::{PolicySummary, Summary};
use run::Replay;

use crate::config::{Config, Field};
use crate::throttle::Secret;

/// A file whose rows are no further out of order is read as it comes.
const USUAL_DISORDER: Duration = Duration::from_secs(300);

pub fn summarise(config: &Config, options: &Options) -> anyhow::Result<Summary> {
    try_out(config, &options.input, options.rows.as_deref(), None)
}

/// With a daemon's secret, so that the summary's lessons are of use to it.
pub fn rehearse(config: &Config, input: &Input, secret: Secret) -> anyhow::Result<Summary> {
    try_out(config, input, None, Some(secret))
}

fn try_out(
    config: &Config,
    options: &Input,
    rows: Option<&Path>,
    pupil: Option<Secret>,
) -> anyhow::Result<Summary> {
    let name = options.file.display();
    let source = Source::open(options.file.clone(), options.encoding)
        .with_context(|| format!("cannot read {name}"))?;
    let existing = rows.and_then(|rows| rows.canonicalize().ok());
    ensure!(
        existing.is_none() || existing != options.file.canonicalize().ok(),
        "--rows would overwrite {name}"
    );
    let trial =
        Trial { config, options, entrance: Entrance::choose(config, options)?, source, pupil };
    trial.settle(rows).with_context(|| name.to_string())
}

struct Trial<'a> {
    config: &'a Config,
    options: &'a Input,
    /// The secret of the daemon that is to learn from it.
    pupil: Option<Secret>,
    entrance: Entrance<'a>,
    source: Source,
}

impl Trial<'_> {
    /// Where two columns fit equally well, it tries both.
    fn settle(&self, rows: Option<&Path>) -> anyhow::Result<Summary> {
        let layout = Layout::find(&self.source, &self.options.columns)?;
        let summary = self.run(&layout, rows)?;
        for doubt in &layout.doubts {
            let choices = [&self.options.columns[..], std::slice::from_ref(doubt)].concat();
            let other = self.run(&Layout::find(&self.source, &choices)?, None)?;
            let (meaning, one, two) =
                (doubt.column.word(), layout.name(doubt.column).unwrap_or(""), &doubt.name);
            ensure!(
                other.digest == summary.digest,
                "either {one:?} or {two:?} may be the {meaning}, and the verdicts differ; say which, as \
                 in --column '{meaning}={one}'"
            );
        }
        Ok(summary)
    }

    /// Where the dates can be read two ways, it tries both.
    fn run(&self, layout: &Layout, rows: Option<&Path>) -> anyhow::Result<Summary> {
        let doubt = match self.in_order(layout, self.options.date_order, rows) {
            Err(error) if error.is::<EitherOrder>() => error,
            outcome => return outcome,
        };
        let mut summary = self.in_order(layout, Some(DateOrder::Dmy), rows)?;
        ensure!(summary.digest == self.in_order(layout, Some(DateOrder::Mdy), None)?.digest, doubt);
        let note = "Dates were read with the day first; the other order gives the same verdicts.";
        summary.notes.push(note.into());
        Ok(summary)
    }

    fn in_order(
        &self,
        layout: &Layout,
        order: Option<DateOrder>,
        rows: Option<&Path>,
    ) -> anyhow::Result<Summary> {
        let first = self.options.max_age.map_or(Sorting::Hopeful(USUAL_DISORDER), Sorting::Within);
        let reader = || Reader { source: &self.source, layout, order, has_guessed_encoding: false };
        match self.replay(reader(), first, rows)? {
            Some(summary) => Ok(summary),
            None => {
                self.replay(reader(), Sorting::Whole, rows)?.context("the file cannot be sorted")
            }
        }
    }

    /// None if the rows are not in the order that was hoped for.
    fn replay(
        &self,
        mut reader: Reader,
        sorting: Sorting,
        rows: Option<&Path>,
    ) -> anyhow::Result<Option<Summary>> {
        let (Trial { config, options, entrance, .. }, layout) = (self, reader.layout);
        let entrance = *entrance;
        let (mut report, secret) =
            (Report::new(config, layout, rows)?, self.pupil.map_or_else(Secret::random, Ok)?);
        let users = entrance.users().unwrap_or_else(|error| {
            report.note(format!("Users' own policies and routes are left out: {error}"));
            Default::default()
        });
        let mut user = options.user.clone();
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

        // Reading takes about as long as judging, so each has a thread.
        let (sender, batches) = flume::bounded(8);
        let feed = Feed::new(Questioner::new(entrance, users.clone(), user, secret), sender);
        let (is_whole, summary) = std::thread::scope(|scope| {
            let summary = scope.spawn(|| {
                Replay::new(config, entrance, secret, report).run(batches, self.pupil.is_some())
            });
            (feed.run(&mut reader, sorting, &progress), summary.join())
        });
        progress.finish_and_clear();
        let is_whole = is_whole?;
        let mut summary = summary.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        let mut strangers = summary.lessons.users.iter().filter(|it| !users.contains_key(&***it));
        if let Some(first) = strangers.next() {
            summary.notes.push(format!(
                "{} of the file's users, such as {first:?}, are not users here, so nobody gains from their rows.",
                1 + strangers.count()
            ));
        }
        if reader.has_guessed_encoding {
            summary.notes.push(
                "The file is not UTF-8, and was read as windows-1252; --encoding names another."
                    .into(),
            );
        }
        Ok(is_whole.then_some(summary))
    }
}
