//! `emgd backup`

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, ensure};

use crate::admin::control::{ControlRequest, ask};
use crate::config::{self, Config};
use crate::storage::StoreError;
use crate::storage::files::{Home, SPOOL, back_up, write_durably};
use crate::users;

pub fn run(dir: &Path, into: &Path) -> anyhow::Result<()> {
    Config::load_for_command(&dir.join(config::FILE_NAME))?;
    let dir = &dir.canonicalize()?;
    let (config, mut text) = (
        Config::load_for_command(&dir.join(config::FILE_NAME))?,
        fs::read(dir.join(config::FILE_NAME))?,
    );
    let remedy = || format!("cannot write in {}; name a new or empty directory", into.display());
    fs::create_dir_all(into).with_context(remedy)?;
    let is_empty = fs::read_dir(into).with_context(remedy)?.next().is_none();
    ensure!(is_empty, "{} is not empty; name a new or empty directory", into.display());
    ensure!(
        !into.canonicalize()?.starts_with(dir.join(SPOOL)),
        "name a directory outside the spool"
    );

    copy_spool(dir, into, &config)?;
    let databases: BTreeSet<&PathBuf> = config.databases.values().collect();
    for file in config.files.iter().filter(|file| file.exists()) {
        let name = name_in_copy(dir, file);
        let copy = into.join(&name);
        fs::create_dir_all(copy.parent().unwrap_or(into))?;
        if databases.contains(file) {
            // server.cfg may name one database by two paths, so a copy may exist already.
            let _ = fs::remove_file(&copy);
            users::copy(file, &copy)?;
        } else {
            fs::copy(file, &copy).with_context(|| format!("cannot copy {}", file.display()))?;
        }
        File::open(&copy)?.sync_all()?;
        for written in [file, file.strip_prefix(dir).unwrap_or(file)] {
            text = with_value_replaced(&text, written, &name);
        }
    }
    // Write server.cfg last, so that emgd cannot start from a backup that was interrupted.
    write_durably(&into.join(config::FILE_NAME), &text)?;
    say!("Copied to {0}. To restore it, run `emgd --dir {0}`", into.display());
    Ok(())
}

fn copy_spool(dir: &Path, into: &Path, config: &Config) -> anyhow::Result<()> {
    match Home::open(dir) {
        Ok(_lock) => Ok(back_up(&dir.join(SPOOL), into, config)?),
        Err(StoreError::Locked(_)) => {
            let snapshot = dir.join(SPOOL).join(ask::<String>(dir, &ControlRequest::Snapshot)?);
            let copied = back_up(&snapshot, into, config);
            let removed = fs::remove_dir_all(&snapshot);
            Ok(copied.map(|()| removed)??)
        }
        Err(error) => Err(error.into()),
    }
}

/// A file's path in the backup. A file outside `dir` goes under `outside/`, with its whole path.
fn name_in_copy(dir: &Path, file: &Path) -> PathBuf {
    let is_plain = |part: &Component| matches!(part, Component::Normal(_));
    match file.strip_prefix(dir) {
        Ok(inside) if inside.components().all(|part| is_plain(&part)) => inside.into(),
        _ => Path::new("outside").join(file.components().filter(is_plain).collect::<PathBuf>()),
    }
}

/// Replaces the path `old` in server.cfg where it is a whole value (`=old`) or list file (`@old`).
fn with_value_replaced(text: &[u8], old: &Path, new: &Path) -> Vec<u8> {
    let [old, new] = [old, new].map(|path| path.as_os_str().as_bytes());
    let is_padding = |byte: &u8| byte.is_ascii_whitespace() || b"\"'".contains(byte);
    let (mut out, mut done) = (Vec::new(), 0);
    for start in memchr::memmem::find_iter(text, old) {
        let end = start + old.len();
        let before = text[..start].iter().rfind(|byte| !is_padding(byte));
        if matches!(before, Some(b'=' | b'@')) && text.get(end).is_none_or(is_padding) {
            out.extend([&text[done..start], new].concat());
            done = end;
        }
    }
    out.extend(&text[done..]);
    out
}
