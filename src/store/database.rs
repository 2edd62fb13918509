//! One RocksDB directory: its format version, its options, and reopening it after a failure.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

use parking_lot::{Mutex, RwLock};
use rocksdb::compaction_filter::Decision;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, ErrorKind, InfoLogger,
    LogLevel, Options,
};

use super::wal::Wal;
use crate::spool::{StoreError, Stored, unexpired};
use crate::time::Time;

const FORMAT_FILE: &str = "FORMAT";

/// What a store's FORMAT file says.
#[derive(Clone, Copy)]
pub struct Format {
    pub kind: &'static str,
    pub version: u32,
}

pub fn failed_at(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError::Failed(path.into(), error.to_string())
}

#[derive(Clone, Copy)]
pub struct Family {
    pub name: &'static str,
    pub buffer_bytes: usize,
    /// Whether each value starts with the time after which compaction may drop it.
    pub expiring: bool,
}

pub struct Database {
    pub path: PathBuf,
    families: &'static [Family],
    /// None after a reopening that failed.
    db: RwLock<Option<Open>>,
    /// How much has changed since the janitor last looked.
    pub churn: AtomicU64,
    /// How long what ages here is kept, in microseconds.
    pub retention: AtomicU64,
}

struct Open {
    db: DB,
    wal: Mutex<Wal>,
    /// The first error. It ends all use: after a failed sync, the next could succeed without having
    /// saved the same bytes, and after a failed write, Debian's RocksDB aborts on the next flush.
    failure: OnceLock<StoreError>,
}

impl Database {
    /// Creates the store only where there is none: one that will not open is never replaced.
    pub fn open(path: PathBuf, format: Format, families: &'static [Family]) -> Stored<Database> {
        let database = Database {
            path,
            families,
            db: RwLock::default(),
            churn: AtomicU64::default(),
            retention: AtomicU64::default(),
        };
        let found = database.read_version(format)?;
        *database.db.write() = Some(database.open_rocks(found.is_none())?);
        // Before anything is written, so that an older emgd refuses what it cannot read.
        if found != Some(format.version) {
            let text = format!("emgd {} {}\n", format.kind, format.version);
            write_durably(&database.path.join(FORMAT_FILE), text.as_bytes())?;
        }
        Ok(database)
    }

    /// None if the store is yet to be made.
    fn read_version(&self, format: Format) -> Stored<Option<u32>> {
        let failed = failed_at(&self.path);
        fs::create_dir_all(&self.path).map_err(&failed)?;
        let text = match fs::read(self.path.join(FORMAT_FILE)) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let holds_data = |file: fs::DirEntry| {
                    let is_data = file
                        .path()
                        .extension()
                        .is_some_and(|e| e == "sst" || e == "ldb" || e == "log");
                    is_data && file.metadata().is_ok_and(|about| about.len() > 0)
                };
                return match fs::read_dir(&self.path).map_err(&failed)?.flatten().any(holds_data) {
                    true => Err(self.damaged(
                        "it holds data but no FORMAT file, so emgd may not have written it",
                    )),
                    false => Ok(None),
                };
            }
            Err(error) => return Err(failed(error)),
        };
        match text.split_whitespace().last().and_then(|version| version.parse().ok()) {
            Some(found) if found <= format.version => Ok(Some(found)),
            Some(found) => {
                Err(StoreError::Newer { path: self.path.clone(), found, known: format.version })
            }
            None => Err(self.damaged("its FORMAT file names no version")),
        }
    }

    fn open_rocks(&self, create: bool) -> Stored<Open> {
        let mut options = Options::default();
        options.create_if_missing(create);
        options.create_missing_column_families(create);
        // The default drops everything after a damaged record without a word.
        options.set_wal_recovery_mode(rocksdb::DBRecoveryMode::TolerateCorruptedTailRecords);
        options.set_max_total_wal_size(64 << 20);
        options.set_max_open_files(128);
        // Debian's RocksDB aborts when its own log file meets a full disk. Errors reach us anyway.
        options.set_info_logger(InfoLogger::new_callback_logger(LogLevel::Fatal, |_, _| {}));
        options.set_stats_dump_period_sec(0);
        options.set_manifest_preallocation_size(64 << 10);
        options.set_max_manifest_file_size(4 << 20);
        let cache = Cache::new_lru_cache(4 << 20);
        let families = self
            .families
            .iter()
            .map(|family| ColumnFamilyDescriptor::new(family.name, family.options(&cache)));
        let db = DB::open_cf_descriptors(&options, &self.path, families);
        let db = db.map_err(|error| self.error(&error))?;
        let wal = Wal::open(&self.path).map_err(failed_at(&self.path))?;
        Ok(Open { db, wal: wal.into(), failure: OnceLock::new() })
    }

    /// The only way on after an error.
    pub fn reopen(&self) -> Stored<()> {
        let busy = || StoreError::Failed(self.path.clone(), "it is still busy".into());
        let mut db = self.db.try_write().ok_or_else(busy)?;
        *db = None;
        *db = Some(self.open_rocks(false)?);
        Ok(())
    }

    /// Frees the directory now, although the janitor may still know of it.
    pub fn close(&self) {
        if let Some(open) = &*self.db.read() {
            open.db.cancel_all_background_work(false);
        }
        *self.db.write() = None;
    }

    fn attempt<T>(&self, work: impl FnOnce(&Open) -> Stored<T>) -> Stored<T> {
        let guard = self.db.read();
        let closed = || StoreError::Failed(self.path.clone(), "it could not be reopened".into());
        let open = guard.as_ref().ok_or_else(closed)?;
        match open.failure.get() {
            Some(earlier) => Err(earlier.clone()),
            None => work(open).map_err(|error| open.failure.get_or_init(|| error).clone()),
        }
    }

    pub fn with<T>(&self, work: impl FnOnce(&DB) -> Result<T, rocksdb::Error>) -> Stored<T> {
        self.attempt(|open| work(&open.db).map_err(|error| self.error(&error)))
    }

    /// Makes all that has been written survive a power cut.
    pub fn sync(&self) -> Stored<()> {
        self.attempt(|open| open.wal.lock().sync().map_err(failed_at(&self.path)))
    }

    /// Visits the entries from `from` on in order, for as long as `visit` returns true.
    pub fn scan(
        &self,
        family: Family,
        from: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Stored<bool>,
    ) -> Stored<()> {
        self.with(|db| {
            let mut options = rocksdb::ReadOptions::default();
            options.fill_cache(false);
            let mut cursor = db.raw_iterator_cf_opt(family.handle(db), options);
            cursor.seek(from);
            while let Some((key, value)) = cursor.item() {
                match visit(key, value) {
                    Ok(true) => cursor.next(),
                    stop => return Ok(stop.map(drop)),
                }
            }
            cursor.status().map(Ok)
        })?
    }

    pub fn damaged(&self, cause: impl ToString) -> StoreError {
        StoreError::Damaged(self.path.clone(), cause.to_string())
    }

    fn error(&self, error: &rocksdb::Error) -> StoreError {
        let cause = error.to_string().replace('\n', " ");
        match error.kind() {
            ErrorKind::Corruption | ErrorKind::InvalidArgument | ErrorKind::NotFound => {
                self.damaged(cause)
            }
            _ if cause.contains("No such file") => self.damaged(cause),
            _ => StoreError::Failed(self.path.clone(), cause),
        }
    }
}

impl Family {
    pub fn handle(self, db: &DB) -> &ColumnFamily {
        db.cf_handle(self.name).expect("a database is opened with all of its families")
    }

    fn options(&self, cache: &Cache) -> Options {
        let mut table = BlockBasedOptions::default();
        // RocksDB 7 and 11 both read version 5 without compression, so either build opens a store.
        table.set_format_version(5);
        table.set_block_cache(cache);
        table.set_block_size(16 << 10);
        let mut options = Options::default();
        options.set_compression_type(rocksdb::DBCompressionType::None);
        options.set_write_buffer_size(self.buffer_bytes);
        options.set_max_write_buffer_number(3);
        if self.expiring {
            table.set_block_size(4 << 10);
            table.set_bloom_filter(10.0, false);
            options.set_compaction_filter("expiry", |_, _: &[u8], value: &[u8]| {
                if unexpired(value, Time::wall()).is_some() {
                    Decision::Keep
                } else {
                    Decision::Remove
                }
            });
        }
        options.set_block_based_table_factory(&table);
        options
    }
}

/// Writes a small file so that after a crash it is whole or absent.
pub fn write_durably(path: &Path, bytes: &[u8]) -> Stored<()> {
    let write = || {
        let dir = path.parent().unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(dir)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        dir.ancestors().take(2).try_for_each(|dir| fs::File::open(dir)?.sync_all())
    };
    write().map_err(failed_at(path))
}
