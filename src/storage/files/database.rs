//! One RocksDB directory: its format version and its options.
//!
//! RocksDB's own log is not used, so what is written is durable once it has been flushed.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use rocksdb::compaction_filter::Decision;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, ErrorKind, InfoLogger,
    LogLevel, Options, WriteBatch,
};

use super::fs::{failed_at, files_in, write_durably};
use crate::storage::{StoreError, Stored, Visit, unexpired};
use crate::time::Time;

pub const FORMAT_FILE: &str = "FORMAT";

/// A kind of store: its name and version in the FORMAT file, and its column families.
#[derive(Clone, Copy)]
pub struct Format {
    pub kind: &'static str,
    pub version: u32,
    pub families: &'static [Family],
}

#[derive(Clone, Copy)]
pub struct Family {
    pub name: &'static str,
    /// Whether each value starts with the time after which compaction may drop it.
    pub expiring: bool,
}

pub struct Database {
    path: PathBuf,
    db: DB,
}

impl Database {
    /// Opens a store read-only. Returns None if it has not been created yet.
    pub fn inspect(path: &Path, format: Format) -> Stored<Option<Database>> {
        if read_version(path, format)?.is_none() {
            return Ok(None);
        }
        let database = Database::open_with(path, |options| {
            let names = DB::list_cf(options, path)?;
            let families = format.descriptors().filter(|it| names.iter().any(|n| n == it.name()));
            DB::open_cf_descriptors_read_only(options, path, families, false)
        });
        database.map(Some)
    }

    /// Opens a store, or creates it if there is none. A store that will not open is never replaced.
    /// With `may_grow`, this adds the column families that an older version lacks.
    pub fn open(path: &Path, format: Format, may_grow: bool) -> Stored<Database> {
        let found = read_version(path, format)?;
        match found {
            // An interrupted first start may have left files here. They hold no data.
            None => files_in(path).try_for_each(fs::remove_file).map_err(failed_at(path))?,
            // Raise the version before any write, so that an older emgd refuses the store.
            Some(version) if version < format.version => write_version(path, format)?,
            Some(_) => {}
        }
        let database = Database::open_with(path, |options| {
            let mut options = options.clone();
            options.create_if_missing(found.is_none());
            options.create_missing_column_families(found.is_none() || may_grow);
            DB::open_cf_descriptors(&options, path, format.descriptors())
        })?;
        if found.is_none() {
            write_version(path, format)?;
        }
        Ok(database)
    }

    /// Rebuilds a damaged store from the files that are still sound.
    pub fn repair(path: &Path, format: Format) -> Stored<()> {
        let mut options = options();
        options.set_compression_type(rocksdb::DBCompressionType::None);
        DB::repair(&options, path).map_err(|error| explain(path, &error))?;
        write_version(path, format)?;
        Database::open(path, format, true).map(drop)
    }

    /// Reads every entry, so that RocksDB finds any damage.
    pub fn verify(&self, format: Format) -> Stored<()> {
        let mut families = format.families.iter().filter(|it| self.db.cf_handle(it.name).is_some());
        families.try_for_each(|&family| self.scan(family, &[], &mut |_, _| Ok(true)))
    }

    fn open_with(
        path: &Path,
        open: impl Fn(&Options) -> Result<DB, rocksdb::Error>,
    ) -> Stored<Database> {
        let options = options();
        let db = open(&options).or_else(|error| match error.kind() {
            ErrorKind::Corruption => without_torn_ends(path, || open(&options).ok()).ok_or(error),
            _ => Err(error),
        });
        Ok(Database { db: db.map_err(|error| explain(path, &error))?, path: path.into() })
    }

    pub fn with<T>(&self, work: impl FnOnce(&DB) -> Result<T, rocksdb::Error>) -> Stored<T> {
        work(&self.db).map_err(|error| explain(&self.path, &error))
    }

    pub fn handle(&self, family: Family) -> &ColumnFamily {
        self.db.cf_handle(family.name).expect("a database is opened with all of its families")
    }

    pub fn get(&self, family: Family, key: &[u8]) -> Stored<Option<Vec<u8>>> {
        self.with(|db| db.get_cf(self.handle(family), key))
    }

    /// Visits the entries from `from` on in order, for as long as `visit` returns true.
    pub fn scan(&self, family: Family, from: &[u8], visit: Visit) -> Stored<()> {
        let mut options = rocksdb::ReadOptions::default();
        options.fill_cache(false);
        let mut cursor = self.db.raw_iterator_cf_opt(self.handle(family), options);
        cursor.seek(from);
        while let Some((key, value)) = cursor.item() {
            if !visit(key, value)? {
                return Ok(());
            }
            cursor.next();
        }
        self.with(|_| cursor.status())
    }

    /// The batch is durable only after `flush`.
    pub fn write(&self, batch: WriteBatch) -> Stored<()> {
        if batch.is_empty() { Ok(()) } else { self.with(|db| db.write_without_wal(batch)) }
    }

    /// As `write`, for one value.
    pub fn put(&self, family: Family, key: &[u8], value: &[u8]) -> Stored<()> {
        let mut options = rocksdb::WriteOptions::default();
        options.disable_wal(true);
        self.with(|db| db.put_cf_opt(self.handle(family), key, value, &options))
    }

    pub fn flush(&self, family: Family) -> Stored<()> {
        self.with(|db| db.flush_cf(self.handle(family)))
    }

    /// Ends the compactions that are under way, and starts no more.
    pub fn halt(&self) {
        self.db.cancel_all_background_work(false);
    }
}

fn options() -> Options {
    let mut options = Options::default();
    // Format 1 used RocksDB's own log. By default, all after a damaged record is silently dropped.
    options.set_wal_recovery_mode(rocksdb::DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_max_open_files(128);
    // Debian's RocksDB aborts when its own log file meets a full disk. Errors reach us anyway.
    options.set_info_logger(InfoLogger::new_callback_logger(LogLevel::Fatal, |_, _| {}));
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options.set_manifest_preallocation_size(0);
    options.set_max_manifest_file_size(4 << 20);
    // A large file that is synced in one piece keeps the log's syncs waiting.
    options.set_bytes_per_sync(512 << 10);
    options
}

fn explain(path: &Path, error: &rocksdb::Error) -> StoreError {
    let cause = error.to_string().replace('\n', " ");
    match error.kind() {
        ErrorKind::Corruption | ErrorKind::InvalidArgument | ErrorKind::NotFound => {
            StoreError::Damaged(path.into(), cause)
        }
        _ if cause.contains("No such file") => StoreError::Damaged(path.into(), cause),
        _ => StoreError::Failed(path.into(), cause),
    }
}

fn write_version(path: &Path, format: Format) -> Stored<()> {
    let text = format!("emgd {} {}\n", format.kind, format.version);
    write_durably(&path.join(FORMAT_FILE), text.as_bytes())
}

/// The version in the FORMAT file, or None if the store has not been created yet.
fn read_version(path: &Path, format: Format) -> Stored<Option<u32>> {
    let damaged = |cause: &str| StoreError::Damaged(path.into(), cause.into());
    let text = match fs::read(path.join(FORMAT_FILE)) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let holds_data = |file: PathBuf| {
                let is_data =
                    file.extension().is_some_and(|e| e == "sst" || e == "ldb" || e == "log");
                is_data && file.metadata().is_ok_and(|about| about.len() > 0)
            };
            return match files_in(path).any(holds_data) {
                true => Err(damaged("it holds data, but its FORMAT file is missing")),
                false => Ok(None),
            };
        }
        Err(error) => return Err(failed_at(path)(error)),
    };
    match text.split_whitespace().last().and_then(|version| version.parse().ok()) {
        Some(found) if found <= format.version => Ok(Some(found)),
        Some(found) => Err(StoreError::Newer { path: path.into(), found, known: format.version }),
        None => Err(damaged("its FORMAT file names no version")),
    }
}

/// A power cut can leave zeros at the end of a file that RocksDB appends to. RocksDB takes the
/// zeros for damage, although it accepts a last record that is merely cut short. So this cuts the
/// zeros off and tries `open`, and puts them back if that is no help.
fn without_torn_ends<T>(dir: &Path, open: impl FnOnce() -> Option<T>) -> Option<T> {
    let is_appended_to = |path: &PathBuf| {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        name.starts_with("MANIFEST-")
            || name.strip_suffix(".log").is_some_and(|number| number.parse::<u64>().is_ok())
    };
    let trim = |path: PathBuf| {
        let bytes = fs::read(&path).ok().filter(|bytes| bytes.ends_with(&[0]))?;
        let end = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let file = File::options().write(true).open(path).ok()?;
        file.set_len(end as u64).ok().map(|()| (file, bytes.len() as u64))
    };
    let trimmed: Vec<_> = files_in(dir).filter(is_appended_to).filter_map(trim).collect();
    let opened = open();
    if opened.is_none() {
        trimmed.iter().for_each(|(file, length)| drop(file.set_len(*length)));
    }
    opened
}

impl Format {
    fn descriptors(self) -> impl Iterator<Item = ColumnFamilyDescriptor> {
        let cache = Cache::new_lru_cache(4 << 20);
        self.families.iter().map(move |it| ColumnFamilyDescriptor::new(it.name, it.options(&cache)))
    }
}

impl Family {
    fn options(&self, cache: &Cache) -> Options {
        let mut table = BlockBasedOptions::default();
        // RocksDB 7 and 11 both read version 5 without compression, so either build opens a store.
        table.set_format_version(5);
        table.set_block_cache(cache);
        table.set_block_size(16 << 10);
        let mut options = Options::default();
        options.set_compression_type(rocksdb::DBCompressionType::None);
        options.set_write_buffer_size(8 << 20);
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
