//! Counts who is present under each name.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::Name;

#[derive(Clone, Default)]
pub struct SessionCounts(Arc<Mutex<HashMap<Name, u32>>>);

/// Frees its place when it is dropped.
pub struct Seat(SessionCounts, Name);

impl SessionCounts {
    pub fn take(&self, name: &Name, most: u32) -> Option<Seat> {
        let mut seats = self.0.lock();
        let taken = seats.entry(name.clone()).or_default();
        (*taken < most).then(|| {
            *taken += 1;
            Seat(self.clone(), name.clone())
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.0.lock().entry(self.1.clone()).and_modify(|taken| *taken -= 1);
    }
}
