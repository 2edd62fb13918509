//! `emgd salvage`

use std::path::Path;

use crate::config::Config;
use crate::storage::files::{Home, salvage};
use crate::time::Clock;

pub fn run(dir: &Path) -> anyhow::Result<()> {
    let config = Config::load(dir)?;
    let report = salvage(&Home::open(dir)?, &config, Clock::start())?;
    if report.is_empty() {
        say!("The spool is sound");
    }
    report.iter().for_each(|line| say!("{line}"));
    Ok(())
}
