//! Counts the open connections of each connector, or the binds of each user.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::Name;

#[derive(Clone, Default)]
pub struct SessionCounts(Arc<Mutex<HashMap<Name, u32>>>);

/// One counted session. Dropping the permit lowers the count again.
pub struct SessionPermit(SessionCounts, Name);

impl SessionCounts {
    pub fn try_acquire(&self, name: &Name, limit: u32) -> Option<SessionPermit> {
        let mut counts = self.0.lock();
        let count = counts.entry(name.clone()).or_default();
        (*count < limit).then(|| {
            *count += 1;
            SessionPermit(self.clone(), name.clone())
        })
    }
}

impl Drop for SessionPermit {
    fn drop(&mut self) {
        self.0.0.lock().entry(self.1.clone()).and_modify(|count| *count -= 1);
    }
}
