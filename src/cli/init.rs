//! `emgd init`

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::Context;

use crate::config::{self, Config};
use crate::users::edit;

pub const STARTER: &str = include_str!("../../server.cfg.example");

pub fn run(dir: &Path) -> anyhow::Result<()> {
    let remedy = || {
        format!("cannot write in {}; choose another directory with --dir or EMGDIR", dir.display())
    };
    fs::create_dir_all(dir).with_context(remedy)?;
    let file = dir.join(config::FILE_NAME);
    match File::create_new(&file) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => say!("Kept {}", file.display()),
        created => {
            created.and_then(|mut new| new.write_all(STARTER.as_bytes())).with_context(remedy)?;
            say!("Wrote {}", file.display());
        }
    }
    for database in Config::load(dir)?.databases.values() {
        if database.exists() {
            say!("Kept {}", database.display());
        } else {
            edit::create(database)?;
            say!("Wrote {}", database.display());
        }
    }
    say!("\nNext, with EMGDIR={} or --dir:", dir.display());
    say!("  1. Put your operator's address and login in server.cfg");
    say!("  2. emgd user add NAME\n  3. emgd verify\n  4. emgd");
    Ok(())
}
