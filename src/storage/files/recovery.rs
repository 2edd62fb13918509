//! Opens the spool as a stop, a crash or a power cut has left it, and refuses one that is damaged.

use std::fs;

use super::fs::{failed_at, sync_dir};
use super::home::{HISTORIES, Home, MESSAGES, SECRET};
use super::log_files;
use super::messages::MessageStore;
use super::policy_counts::Histories;
use super::recent::{Recent, View};
use super::tables::Tables;
use crate::storage::log::{self, Ending, Replay};
use crate::storage::{Batch, Disk, StoreError, Stored, Table, skip_ids};
use crate::throttle::Secret;
use crate::time::Clock;

/// The note by which the secret is known to be the one that the counts were made with.
const FINGERPRINT: &[u8] = b"secret";
/// More messages than a power cut can leave unsynced.
const TORN_IDS: u64 = 1_000_000;
/// So many are left out where a copy or a salvage cannot know the last.
pub const LOST_IDS: u64 = 100_000_000;

pub struct Recovered {
    pub store: MessageStore,
    pub histories: Histories,
    pub secret: Secret,
    /// For the log, if something was dropped.
    pub notice: Option<String>,
}

fn fingerprint(secret: Secret) -> [u8; 8] {
    secret.hash(FINGERPRINT).0.to_be_bytes()
}

/// The secret, unless it is not the one that the tables know.
pub fn checked_secret(home: &Home, tables: Option<&Tables>) -> Stored<Secret> {
    let secret = home.secret()?;
    let known = tables.map(|tables| tables.get(Table::Notes, FINGERPRINT)).transpose()?.flatten();
    if known.is_some_and(|known| known != fingerprint(secret)) {
        let cause = "it is not the one that the counts were made with";
        return Err(StoreError::Damaged(home.path.join(SECRET), cause.into()));
    }
    Ok(secret)
}

/// `id_step` is the distance between two ids. Nothing is changed unless all is sound.
pub fn recover(home: &Home, id_step: u64, clock: Clock) -> Stored<Recovered> {
    let path = home.path.join(MESSAGES);
    let tables = Tables::inspect(&path)?;
    if tables.is_none() && home.path.join(HISTORIES).exists() {
        return Err(StoreError::Damaged(path, "it is missing".into()));
    }
    let secret = checked_secret(home, tables.as_ref())?;
    let saved = tables.map(|tables| tables.saved()).transpose()?.flatten();
    let replay = log::replay(&log_files::read(&path)?, saved.unwrap_or(0));
    let damaged = |file: usize, cause: String| {
        Err(StoreError::Damaged(log_files::paths(&path)[file].clone(), cause))
    };
    let mut notice = None;
    match (replay.ending, saved) {
        // It is new or of format 1, or the start that was to give it a log was cut short.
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
    let skipped_ids = if notice.is_some() { TORN_IDS * id_step } else { 0 };
    let (store, histories) = resume(home, replay, secret, skipped_ids, clock)?;
    Ok(Recovered { store, histories, secret, notice })
}

/// Saves what the log has given, and starts it again.
pub fn resume(
    home: &Home,
    Replay { batches, last, .. }: Replay,
    secret: Secret,
    skipped_ids: u64,
    clock: Clock,
) -> Stored<(MessageStore, Histories)> {
    let (path, root) = (home.path.join(MESSAGES), home.path.join(HISTORIES));
    fs::create_dir_all(&path).map_err(failed_at(&path))?;
    let tables = Tables::open(&path, last == 0)?;
    if tables.saved()?.is_none() {
        // Once the tables name a record, the files must be there.
        log_files::start(&path, last)?;
    }
    fs::create_dir_all(&root).and_then(|()| sync_dir(&home.path)).map_err(failed_at(&root))?;

    let mut recent = Recent::default();
    batches.into_iter().for_each(|batch| recent.add(batch));
    let mut fingerprint_note = Batch::default();
    fingerprint_note.put(Table::Notes, FINGERPRINT, fingerprint(secret).to_vec());
    recent.add(fingerprint_note);
    let view = View { newer: &recent, older: &Recent::default(), tables: &tables };
    recent.add(skip_ids(&view, skipped_ids)?);
    let mut histories = Histories::new(root, clock);
    histories.take_stock(&tables)?;
    save(&recent, last, &tables, &mut histories, false)?;
    Ok((MessageStore::start(&path, tables, last)?, histories))
}

/// Puts the records up to `last` in the tables, and their counts where those belong.
pub fn save(
    recent: &Recent,
    last: u64,
    tables: &Tables,
    histories: &mut Histories,
    moves_all: bool,
) -> Stored<()> {
    let Batch { changes: counts, .. } = histories.shelve(recent, tables, moves_all)?;
    let counts = counts.iter().map(|(table, key, value)| (*table, &key[..], value.as_ref()));
    tables.save(recent.changes().filter(|&(table, ..)| table != Table::Counts).chain(counts), last)
}
