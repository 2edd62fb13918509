//! Reads the receipts and the replies that other nodes hand to this one.

use bytes::Bytes;

use super::owners::Receipts;
use crate::core::messages::Message;
use crate::ids::ConnectorId;
use crate::queue::{Assemblies, Belonging};
use crate::storage::{Envelope, Origin};

impl Receipts<'_> {
    /// The message in a hand-over, with its user named as this node stores it.
    pub(super) fn parse_hand_over(&mut self, bytes: &Bytes) -> Option<Message> {
        let (envelope, body) = Envelope::decode(bytes)?;
        let user = self.router.users.of_other_node(&envelope.origin.user);
        let origin = Origin {
            user: self.router.users.stored(user).clone(),
            ..Origin::clone(&envelope.origin)
        };
        self.router
            .message(Envelope { origin: origin.into(), held_by: None, ..envelope }, body, user)
            .ok()
    }

    /// A rename may have reached the other node first. Then one of the labels that it lists is ours.
    pub(super) fn connector_of_relayed(&self, receipt: &Message) -> ConnectorId {
        let connectors = &self.router.connectors;
        let mut labels = receipt.envelope.route.split(',');
        let is_unknown = connectors[receipt.connector].labels().is_empty();
        let renamed =
            is_unknown.then(|| labels.find_map(|label| connectors.senders_for(label).next()));
        renamed.flatten().unwrap_or(receipt.connector)
    }

    /// Takes on a receipt or a reply for a user who is bound here.
    pub(super) fn take_over(&mut self, mut message: Message) {
        let id = self.backlog.next_id();
        // The other node's id of the first part means nothing here.
        message.envelope.first_part =
            message.envelope.first_part.and(message.sm().part()).map(|part| {
                let key = Assemblies::key(
                    &self.router.secret,
                    &message.envelope.origin.connector,
                    message.sm(),
                    part,
                );
                let long_messages = &mut self.backlog.long_messages;
                let first = if let Belonging::To(first) = long_messages.belonging(key, part) {
                    first
                } else {
                    id
                };
                long_messages.accept(key, part, first, id, self.now);
                first
            });
        self.deliveries().take_over(message);
    }
}
