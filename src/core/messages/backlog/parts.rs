//! How the parts of a long message depend on each other.

use std::time::Duration;

use smallvec::SmallVec;

use super::Backlog;
use crate::core::messages::message::Message;
use crate::ids::{ClassId, Id};
use crate::queue::{LongMessage, Place, State, Wait};
use crate::time::Time;

/// How long past its validity the rest of a long message may leave, so that it is not cut.
const TIME_TO_FINISH: Duration = Duration::from_secs(60);

impl Backlog {
    /// The long message that this is a part of.
    pub fn whole_of(&self, message: &Message) -> Option<&LongMessage> {
        self.long_messages.get(message.envelope.first_part?)
    }

    pub fn edit_whole_of(&mut self, message: &Message) -> Option<&mut LongMessage> {
        self.long_messages.edit(message.envelope.first_part?)
    }

    /// The class of the long message with this first part, which all of its parts have.
    pub fn class_of_whole(&self, first: Option<Id>) -> Option<ClassId> {
        Some(self.queue.flow(*self.long_messages.get(first?)?.parts().first()?)?.class)
    }

    /// Whether a peer has, or may have, another part of the same long message.
    pub fn is_under_way(&self, message: &Message) -> bool {
        let is_out =
            |&part: &Id| part != message.id && self.queue.state(part) == Some(State::InFlight);
        self.whole_of(message)
            .is_some_and(|whole| whole.has_begun() || whole.parts().iter().any(is_out))
    }

    /// The time after which a message is no longer sent.
    pub fn deadline(&self, message: &Message) -> Time {
        let expires = message.envelope.expires;
        let has_begun = || self.is_under_way(message) || self.pieces(message.id).is_some();
        if expires < Time::NEVER && has_begun() { expires + TIME_TO_FINISH } else { expires }
    }

    /// The parts that must get through this one's place before it, oldest first.
    pub fn earlier_parts(&self, message: &Message) -> impl Iterator<Item = Id> {
        let parts = self.whole_of(message).map_or(&[][..], LongMessage::parts).iter().copied();
        let is_incoming = |id| self.queue.place(id) == Some(Place::Incoming);
        let id = message.id;
        parts.take_while(move |&part| part < id).filter(move |&part| match is_incoming(id) {
            true => is_incoming(part),
            false => self.queue.state(part) != Some(State::InFlight),
        })
    }

    /// The parts that have waited only for an earlier part, and may now go: the first in
    /// `Place::Incoming`, and the first beyond it.
    pub fn next_parts(&self, message: &Message) -> SmallVec<[Id; 2]> {
        let Some(whole) = self.whole_of(message) else { return SmallVec::new() };
        let parts = whole.parts().iter().copied();
        let mut waiting = parts.filter(|&part| self.queue.state(part) != Some(State::InFlight));
        let first_incoming =
            waiting.clone().find(|&part| self.queue.place(part) == Some(Place::Incoming));
        let first = waiting.next().filter(|&part| Some(part) != first_incoming);
        let next = first.into_iter().chain(first_incoming);
        next.filter(|&part| self.queue.is_waiting_for(part, Wait::EarlierPart)).collect()
    }
}
