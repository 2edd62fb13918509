//! `emgd salvage`

use std::path::Path;

use crate::config::Config;
use crate::storage::files::{Home, salvage};
use crate::time::Clock;

pub fn run(dir: &Path) -> anyhow::Result<()> {
    let id_step = Config::load(dir)?.general.id_step();
    let report = salvage(&Home::open(dir)?, id_step, Clock::start())?;
    if report.is_empty() {
        say!("The spool is sound");
    }
    report.iter().for_each(|line| say!("{line}"));
    Ok(())
}
