//! Makes a backup: a copy of a spool that a node can start from.

use std::path::Path;

use super::fs::copy_durably;
use super::home::{Home, SPOOL};
use super::recovery::LOST_IDS;
use super::stores::Stores;
use crate::config::Config;
use crate::storage::{Batch, LAST_ID, Notes, Stored};
use crate::time::Clock;

/// Copies `spool` into `emg_dir`. `spool` is a snapshot, or the spool of a node that is stopped.
pub fn back_up(spool: &Path, emg_dir: &Path, config: &Config) -> Stored<()> {
    copy_durably(spool, &emg_dir.join(SPOOL))?;
    let (mut stores, ..) = Stores::open(Home::open(emg_dir)?, config, Clock::start())?;
    // The node gives more ids after the backup. Skip ahead, so that a restore does not repeat them.
    let last_id: u64 = Notes::read(stores.store().tables(), LAST_ID)?;
    let skip = Notes::change(LAST_ID, &(last_id + LOST_IDS * config.general.id_step()));
    stores.store().write(Batch { changes: vec![skip], ..Batch::default() })?;
    stores.close()
}
