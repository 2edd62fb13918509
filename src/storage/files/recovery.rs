//! Opens the spool as a stop, a crash or a power cut has left it, and refuses one that is damaged.

use std::fs;
use std::sync::Arc;

use super::fs::{failed_at, sync_dir};
use super::home::{Home, MESSAGES, POLICY_DIRS, SECRET};
use super::log_files;
use super::policy_counts::PolicyCounts;
use super::tables::Tables;
use crate::config::Config;
use crate::storage::log::{self, Ending, Replay};
use crate::storage::{
    Batch, Disk, Settings, Store, StoreError, Stored, TORN_IDS, Table, Turn, replay_into, upgrade,
};
use crate::throttle::Secret;
use crate::time::Clock;

/// The key of a note with a hash of the secret. It shows whether the secret's file is still the one
/// that the counts were made with.
const FINGERPRINT: &[u8] = b"secret";

/// This many ids are skipped when a backup or a salvage cannot know the last id that was given.
pub const LOST_IDS: u64 = 100_000_000;

pub struct Recovered {
    pub store: Store,
    pub tables: Arc<Tables>,
    pub counts: PolicyCounts,
    pub secret: Secret,
    /// A line for log/general, if a torn tail of the log was dropped.
    pub notice: Option<String>,
}

fn fingerprint(secret: Secret) -> [u8; 8] {
    secret.hash(FINGERPRINT).0.to_be_bytes()
}

/// Reads the secret. It is an error if the tables were made with another secret.
pub fn checked_secret(home: &Home, tables: Option<&Tables>) -> Stored<Secret> {
    let secret = home.secret()?;
    let known = tables.map(|tables| tables.get(Table::Notes, FINGERPRINT)).transpose()?.flatten();
    if known.is_some_and(|known| known != fingerprint(secret)) {
        let cause = "it is not the one that the counts were made with";
        return Err(StoreError::Damaged(home.path.join(SECRET), cause.into()));
    }
    Ok(secret)
}

/// Checks the spool read-only, and opens it only if it is not damaged.
pub fn recover(home: &Home, config: &Config, clock: Clock) -> Stored<Recovered> {
    let path = home.path.join(MESSAGES);
    let tables = Tables::inspect(&path)?;
    if tables.is_none() && home.path.join(POLICY_DIRS).exists() {
        return Err(StoreError::Damaged(path, "it is missing".into()));
    }
    let secret = checked_secret(home, tables.as_ref())?;
    let saved = tables.map(|tables| Turn::last_saved(&tables)).transpose()?.flatten();
    let replay = log::replay(&log_files::read(&path)?, saved.unwrap_or(0));
    let damaged = |file: usize, cause: String| {
        Err(StoreError::Damaged(log_files::paths(&path)[file].clone(), cause))
    };
    let mut notice = None;
    match (replay.ending, saved) {
        // The spool is new or of format 1, or the start that was to give it a log was cut short.
        (_, None) if replay.last == 0 => {}
        (_, None) => {
            return Err(StoreError::Damaged(path, "its tables have lost their notes".into()));
        }
        (Ending::Whole, _) => {}
        (Ending::Torn, _) => {
            let path = path.display();
            notice = Some(format!(
                "The log in {path} has a torn tail, as a power cut leaves; that is dropped, and the next {TORN_IDS} ids are left out"
            ));
        }
        (Ending::Headless { file }, _) => {
            return damaged(file, "it is missing, or its header cannot be read".into());
        }
        (Ending::Damaged { file, lost }, _) => {
            return damaged(
                file,
                format!(
                    "{lost} writes that were synced are in neither it nor the tables beside it"
                ),
            );
        }
    }
    let skipped_ids = if notice.is_some() { TORN_IDS } else { 0 };
    Ok(Recovered { notice, ..resume(home, replay, secret, skipped_ids, config, clock)? })
}

/// Saves the replayed batches in the tables, converts an older format, and starts an empty log.
pub fn resume(
    home: &Home,
    Replay { mut batches, last, .. }: Replay,
    secret: Secret,
    skipped_ids: u64,
    config: &Config,
    clock: Clock,
) -> Stored<Recovered> {
    let (path, root) = (home.path.join(MESSAGES), home.path.join(POLICY_DIRS));
    fs::create_dir_all(&path).map_err(failed_at(&path))?;
    let tables = Tables::open(&path, last == 0)?;
    if Turn::last_saved(&tables)?.is_none() {
        // Once the tables name a record of the log, a missing log file counts as damage. So the
        // files are created first.
        log_files::start(&path, last)?;
    }
    fs::create_dir_all(&root).and_then(|()| sync_dir(&home.path)).map_err(failed_at(&root))?;

    let mut fingerprint_note = Batch::default();
    fingerprint_note.put(Table::Notes, FINGERPRINT, fingerprint(secret).to_vec());
    batches.push(fingerprint_note);
    let mut counts = PolicyCounts::new(root, clock);
    counts.survey(&tables)?;
    let (settings, skipped_ids) =
        (Settings::new(config, secret), skipped_ids * config.general.id_step());
    let mut place_counts = |turn: &Turn| counts.place(turn, &tables, false);
    replay_into(&tables, (batches, last), skipped_ids, &settings, &mut place_counts)?;
    upgrade(&tables, &settings, config, clock.now())?;

    let (log, tables) = (log_files::start(&path, last)?, Arc::new(tables));
    let store = Store::new(path, tables.clone(), log, settings);
    Ok(Recovered { store, tables, counts, secret, notice: None })
}
