//! Plain files and directories.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crate::storage::{StoreError, Stored};

pub fn failed_at(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError::Failed(path.into(), error.to_string())
}

pub fn files_in(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).filter(|path| path.is_file())
}

/// Writes a small file so that after a crash it is whole or absent.
pub fn write_durably(path: &Path, bytes: &[u8]) -> Stored<()> {
    let write = || {
        let dir = path.parent().unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(dir)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        dir.ancestors().take(2).try_for_each(sync_dir)
    };
    write().map_err(failed_at(path))
}

pub fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(if dir.as_os_str().is_empty() { Path::new(".") } else { dir })?.sync_all()
}

/// Copies a directory with all that is in it. RocksDB never changes an .sst file, so such files get
/// a hard link where that is possible.
pub fn link_or_copy(from: &Path, to: &Path) -> Stored<()> {
    mirror(from, to, &|source, target| {
        let is_table = source.extension().is_some_and(|extension| extension == "sst");
        if is_table && fs::hard_link(source, target).is_ok() {
            return Ok(());
        }
        fs::copy(source, target).map(drop)
    })
}

/// Makes a copy of a directory that shares nothing with it, and that survives a power cut.
pub fn copy_durably(from: &Path, to: &Path) -> Stored<()> {
    mirror(from, to, &|source, target| {
        let (source, mut target) = (File::open(source)?, File::create(target)?);
        // Sync each megabyte, because one large sync would keep the log's syncs waiting.
        while io::copy(&mut (&source).take(1 << 20), &mut target)? > 0 {
            target.sync_data()?;
        }
        target.sync_all()
    })?;
    sync_dirs(to).map_err(failed_at(to))
}

fn sync_dirs(root: &Path) -> io::Result<()> {
    let entries = fs::read_dir(root)?.flatten().map(|entry| entry.path());
    entries.filter(|path| path.is_dir()).try_for_each(|dir| sync_dirs(&dir))?;
    sync_dir(root)
}

fn mirror(from: &Path, to: &Path, copy: &dyn Fn(&Path, &Path) -> io::Result<()>) -> Stored<()> {
    fs::create_dir_all(to).map_err(failed_at(to))?;
    for entry in fs::read_dir(from).map_err(failed_at(from))? {
        let entry = entry.map_err(failed_at(from))?;
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        if source.is_dir() {
            mirror(&source, &target, copy)?;
        } else {
            copy(&source, &target).map_err(failed_at(&target))?;
        }
    }
    Ok(())
}
