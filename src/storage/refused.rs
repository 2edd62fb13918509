//! The latest messages that were refused. They have no id, and a flood of them must not fill the
//! disk, so each new piece of the list takes the place of the oldest.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::disk::{Batch, Disk, Stored, Table, append, expiring, take_all, unexpired};
use super::notes;
use crate::time::Time;

const REFUSED: u8 = b'r';
const LAST_PIECE: &str = "last refusals";
/// Room for about 100,000 in all.
const PIECES: u32 = 3000;
const PIECE_BYTES: usize = 2048;

/// Stored by position.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal<'a> {
    /// Microseconds, by the wall clock.
    pub at: u64,
    pub user: &'a str,
    #[serde(serialize_with = "super::disk::in_one_piece")]
    pub source: &'a [u8],
    /// As policies compare it.
    #[serde(serialize_with = "super::disk::in_one_piece")]
    pub destination: &'a [u8],
    pub status: u32,
    /// The policy or the override, if it was one.
    pub by: &'a str,
}

pub struct Refused {
    /// The last is being filled, and the others are yet to be written.
    pieces: Vec<(u32, Vec<u8>)>,
    last_piece: u32,
    /// When the last piece expires. It takes no more after an eighth of its life.
    expires: Time,
    lifetime: Duration,
    is_changed: bool,
}

impl Refused {
    pub fn open(disk: &dyn Disk) -> Stored<Refused> {
        Ok(Refused {
            pieces: Vec::new(),
            last_piece: notes::read(disk, LAST_PIECE)?,
            expires: Time::ZERO,
            lifetime: Duration::ZERO,
            is_changed: false,
        })
    }

    pub fn set_lifetime(&mut self, lifetime: Duration) {
        self.lifetime = lifetime;
    }

    pub fn add(&mut self, refusal: &Refusal) {
        let expires = Time(refusal.at) + self.lifetime;
        let is_full = self.pieces.last().is_none_or(|(_, piece)| piece.len() >= PIECE_BYTES);
        if is_full || expires > self.expires + self.lifetime / 8 {
            // While the store has failed, every message is refused and none of this is written.
            self.pieces.drain(..self.pieces.len().saturating_sub(PIECES as usize - 1));
            self.last_piece = self.last_piece.wrapping_add(1) % PIECES;
            self.pieces.push((self.last_piece, expiring(expires, PIECE_BYTES + 128)));
            self.expires = expires;
        }
        if let Some((_, piece)) = self.pieces.last_mut() {
            append(piece, refusal);
        }
        self.is_changed = true;
    }

    pub fn write(&self, batch: &mut Batch) {
        if self.is_changed {
            for (number, piece) in &self.pieces {
                batch.put(
                    Table::Ledger,
                    [&[REFUSED][..], &number.to_be_bytes()].concat(),
                    piece.clone(),
                );
            }
            notes::put(batch, LAST_PIECE, &self.last_piece);
        }
    }

    pub fn forget_written(&mut self) {
        self.pieces.drain(..self.pieces.len().saturating_sub(1));
        self.is_changed = false;
    }

    /// Shows `visit` all that are stored, in no order.
    pub fn read(disk: &dyn Disk, wall: Time, mut visit: impl FnMut(Refusal)) -> Stored<()> {
        disk.browse(Table::Ledger, &[REFUSED], &mut |_, value| {
            take_all(disk, unexpired(value, wall).unwrap_or_default())?
                .into_iter()
                .for_each(&mut visit);
            Ok(true)
        })
    }
}
