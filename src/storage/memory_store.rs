//! The real store on files and tables in memory, for tests and the simulation.

use std::sync::Arc;

use super::disk::{Change, StoreError, Stored, Table};
use super::log::{self, Ending, Log};
use super::memory::{MemoryDisk, MemoryFile};
use super::store::{Store, TORN_IDS, replay_into};
use super::turn::{Settings, Turn};

pub struct MemoryStore {
    pub store: Store,
    pub tables: Arc<MemoryDisk>,
    pub files: [MemoryFile; 2],
    settings: Settings,
}

/// The counts stay in the tables, since there are no policies' directories here.
fn keep_counts(turn: &Turn) -> Stored<Vec<Change>> {
    Ok(turn.counts().map(|(key, value)| (Table::Counts, key.into(), Some(value.clone()))).collect())
}

fn start_log(files: &[MemoryFile; 2], last: u64) -> Stored<Log> {
    let log = Log::start(files.clone(), 0x5A17_5A17_5A00_0000 + last, last);
    log.map_err(|error| StoreError::Failed("memory".into(), error.to_string()))
}

impl MemoryStore {
    pub fn new(settings: Settings) -> MemoryStore {
        MemoryStore::on(Arc::default(), settings)
    }

    /// A store with these tables, and an empty log.
    pub fn on(tables: Arc<MemoryDisk>, settings: Settings) -> MemoryStore {
        let files = Default::default();
        let store =
            Store::new("memory".into(), tables.clone(), start_log(&files, 0).unwrap(), settings);
        MemoryStore { store, tables, files, settings }
    }

    /// Ends the checkpoint that `Store::end_turn` has begun, if there is one.
    pub fn save_turn(&self) -> Stored<()> {
        self.store.save_turn(&mut keep_counts)
    }

    pub fn reopen(&self) -> Stored<()> {
        self.store.reopen(&mut keep_counts, |last| start_log(&self.files, last))
    }

    /// What a start would make of it after kill -9 or, with `power_cut`, after that. See
    /// `MemoryFile::cut_power`. This store stays as it is, and the new one has no faults.
    pub fn restarted(&self, power_cut: Option<&mut dyn FnMut(usize) -> usize>) -> MemoryStore {
        let (tables, files) =
            (Arc::new(self.tables.copy()), self.files.each_ref().map(MemoryFile::copy));
        let is_power_cut = power_cut
            .map(|pick| files.iter().for_each(|file| file.cut_power(&mut *pick)))
            .is_some();
        files.iter().for_each(|file| file.set_fault(None));

        let saved = Turn::last_saved(&*tables).unwrap().unwrap_or(0);
        let replay = log::replay(&files.each_ref().map(MemoryFile::read), saved);
        let skipped_ids = match replay.ending {
            Ending::Whole => 0,
            Ending::Torn if is_power_cut => TORN_IDS * u64::from(self.settings.id_step),
            ending => panic!("the log of a sound disk is taken to be {ending:?}"),
        };
        let settings = self.settings;
        replay_into(
            &*tables,
            (replay.batches, replay.last),
            skipped_ids,
            &settings,
            &mut keep_counts,
        )
        .unwrap();
        let store = Store::new(
            "memory".into(),
            tables.clone(),
            start_log(&files, replay.last).unwrap(),
            settings,
        );
        MemoryStore { store, tables, files, settings }
    }
}
