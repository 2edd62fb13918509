//! `emgd salvage`: repairs a damaged spool, so that emgd can start with all that can still be read.
//! Nothing is deleted: a directory is copied aside before it is changed.

use std::fs;
use std::path::{Path, PathBuf};

use super::database::{Database, Format};
use super::fs::{failed_at, link_or_copy};
use super::home::{Home, MESSAGES, POLICY_DIRS, SECRET};

use super::recovery::{LOST_IDS, Recovered, checked_secret, recover, resume};
use super::tables::{self, Tables};
use super::{log_files, policy_dir};
use crate::config::Config;
use crate::storage::log::{self, Ending};
use crate::storage::{StoreError, Stored, Turn};
use crate::time::Clock;

struct Salvage<'a> {
    home: &'a Home,
    /// Where the damaged files are kept.
    aside: PathBuf,
    report: Vec<String>,
}

/// Returns a line for the operator about each thing that was done.
pub fn salvage(home: &Home, config: &Config, clock: Clock) -> Stored<Vec<String>> {
    let aside = home.path.join(format!("damaged-{}", clock.now().0 / 1_000_000));
    let mut salvage = Salvage { home, aside, report: Vec::new() };
    let policies = fs::read_dir(home.path.join(POLICY_DIRS)).into_iter().flatten().flatten();
    let policies: Vec<PathBuf> =
        policies.map(|entry| entry.path()).filter(|it| it.is_dir()).collect();
    for dir in &policies {
        salvage.repair(dir, policy_dir::FORMAT)?;
    }
    let is_repaired = salvage.repair(&home.path.join(MESSAGES), tables::FORMAT)?;
    let Recovered { tables, counts, .. } =
        match (!is_repaired).then(|| recover(home, config, clock)) {
            Some(Ok(recovered)) => recovered,
            None | Some(Err(StoreError::Damaged(..))) => {
                salvage.read_log(is_repaired, config, clock)?
            }
            Some(Err(error)) => return Err(error),
        };
    for policy in counts.drop_false_bookmarks(&tables)? {
        salvage.report.push(format!("THROTTLE {policy} has lost some of its counts"));
    }
    if salvage.aside.exists() {
        salvage.report.push(format!("The files as they were are in {}", salvage.aside.display()));
    }
    Ok(salvage.report)
}

impl Salvage<'_> {
    fn set_aside(&self, dir: &Path) -> Stored<()> {
        let copy = self.aside.join(dir.file_name().unwrap_or_default());
        if copy.exists() { Ok(()) } else { link_or_copy(dir, &copy) }
    }

    /// If a RocksDB cannot be read, rebuilds it from its sound files. Returns whether it was
    /// rebuilt.
    fn repair(&mut self, dir: &Path, format: Format) -> Stored<bool> {
        let cause = match Database::inspect(dir, format)
            .and_then(|db| db.map(|db| db.verify(format)).transpose())
        {
            Err(StoreError::Damaged(_, cause)) => cause,
            sound => return sound.map(|_| false),
        };
        self.set_aside(dir)?;
        Database::repair(dir, format)?;
        self.report.push(format!(
            "{} was damaged ({cause}), and is rebuilt from the files that are sound",
            dir.display()
        ));
        Ok(true)
    }

    fn read_log(&mut self, is_repaired: bool, config: &Config, clock: Clock) -> Stored<Recovered> {
        let path = self.home.path.join(MESSAGES);
        fs::create_dir_all(&path).map_err(failed_at(&path))?;
        self.set_aside(&path)?;
        // If RocksDB's MANIFEST has been cut short, it opens without an error but lacks the newest
        // files. A repair finds them.
        if !is_repaired && Tables::inspect(&path)?.is_some() {
            Database::repair(&path, tables::FORMAT)?;
        }
        let tables = Tables::inspect(&path)?;
        let secret = match checked_secret(self.home, tables.as_ref()) {
            Err(StoreError::Damaged(file, _)) => {
                let _ = fs::copy(&file, self.aside.join(SECRET));
                self.report.push("The secret is new, so every policy starts afresh".into());
                self.home.renew_secret()?
            }
            secret => secret?,
        };
        let saved = tables.map(|tables| Turn::last_saved(&tables)).transpose()?.flatten();
        let replay = log::replay(&log_files::read(&path)?, saved.unwrap_or(0));
        match replay.ending {
            Ending::Damaged { lost, .. } => self.report.push(format!(
                "{lost} writes are lost: their messages are gone, and those that they had ended are sent again"
            )),
            Ending::Headless { file } => self.report.push(format!(
                "It cannot be told how much {} held",
                log_files::paths(&path)[file].display()
            )),
            Ending::Whole | Ending::Torn => {}
        }
        self.report
            .push(format!("The next {LOST_IDS} ids are left out, so that none is given twice"));
        resume(self.home, replay, secret, LOST_IDS, config, clock)
    }
}
