//! Makes a copy of a spool into one that a node can start from.

use std::path::Path;

use super::fs::copy_durably;
use super::home::{Home, SPOOL};
use super::recovery::LOST_IDS;
use super::stores::Stores;
use crate::storage::{Stored, skip_ids};
use crate::time::Clock;

/// `spool` is a snapshot, or the spool of a node that is stopped. `id_step` is the distance between
/// two ids.
pub fn back_up(spool: &Path, emg_dir: &Path, id_step: u64) -> Stored<()> {
    copy_durably(spool, &emg_dir.join(SPOOL))?;
    let (mut stores, ..) = Stores::open(Home::open(emg_dir)?, id_step, Clock::start())?;
    // The node goes on giving ids.
    stores.store().write(skip_ids(&**stores.store(), LOST_IDS * id_step)?)?;
    stores.close()
}
