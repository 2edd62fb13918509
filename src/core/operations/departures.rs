//! The read of a message's history for the operation that is next to be served.

use crate::core::io::Unread;
use crate::history::Departure;
use crate::ids::Id;

#[derive(Default)]
pub struct Departures {
    /// The message, and how many copies of it waited when it was asked about.
    subject: Option<(Id, usize)>,
    state: State,
}

#[derive(Default)]
enum State {
    #[default]
    Wanted,
    Asked,
    Found(Vec<Departure>),
}

impl Departures {
    /// How the copies of a message have left, of which `waiting` have not. If one leaves while the
    /// store is read, the answer may lack it, and so the store is read again.
    pub fn of(&mut self, id: Id, waiting: usize) -> Result<&[Departure], Unread> {
        if self.subject.replace((id, waiting)) != Some((id, waiting)) {
            self.state = State::Wanted;
        }
        if let State::Found(departures) = &self.state { Ok(departures) } else { Err(Unread) }
    }

    /// For when the operation has been served, or the read has failed.
    pub fn forget(&mut self) {
        *self = Departures::default();
    }

    pub fn poll_wanted(&mut self) -> Option<Id> {
        let (id, _) = self.subject.filter(|_| matches!(self.state, State::Wanted))?;
        self.state = State::Asked;
        Some(id)
    }

    pub fn found(&mut self, departures: Vec<Departure>) {
        if let State::Asked = self.state {
            self.state = State::Found(departures);
        }
    }
}
