//! Takes over the receipts and replies that other nodes hand to this one.

use super::owners::{Arrival, Receipts};
use crate::core::commit::epochs::Body;
use crate::ids::{ConnectorId, LinkId};
use crate::queue::{Assemblies, Belonging};
use crate::smpp::receipt::Receipt;
use crate::smpp::{Pdu, Status};
use crate::storage::{Envelope, Kind, Message};

impl Receipts<'_> {
    /// Takes over a record from another node. Its answer, after the sync, lets that node forget it.
    pub fn take_from_node(&mut self, link: LinkId, pdu: Pdu) {
        let Some(message) = Message::parse(0, pdu.body).filter(|_| self.commit.is_well()) else {
            return self.commit.refuse(link, pdu.header, Status::EsmeRxTAppn);
        };
        match (message.envelope.kind, Receipt::marked_or_presumed(&message.sm)) {
            (Kind::Relay(_), Some(receipt)) => {
                let connector = self.connector_of_relayed(&message.envelope);
                let (arrival, tried) =
                    (Arrival::new(link, connector, self.now), message.envelope.system_type);
                let arrival = Arrival { is_relayed: true, tried, ..arrival };
                let claim = self.claim(arrival, &receipt, true);
                self.follow_up(arrival, &receipt, claim);
            }
            (Kind::Receipt | Kind::MobileOriginated, _) => self.take_over(&message),
            _ => {}
        }
        self.commit.promise(link, pdu.header, Body::None, Status::EsmeRxTAppn);
    }

    /// A rename may have reached the other node first. Then one of the labels that it lists is ours.
    fn connector_of_relayed(&mut self, envelope: &Envelope) -> ConnectorId {
        let named = self.connectors.id(envelope.connector);
        if !self.connectors[named].labels().is_empty() {
            return named;
        }
        let mut labels = envelope.route.split(',');
        labels.find_map(|label| self.connectors.senders_for(label).next()).unwrap_or(named)
    }

    fn take_over(&mut self, Message { envelope, sm, .. }: &Message) {
        let user = self.users.of_other_node(envelope.user);
        let id = self.backlog.spool().next_id();
        let first_part = envelope.first_part.and(sm.part()).map(|part| {
            let (key, long) = (
                Assemblies::key(self.secret, envelope.connector, sm, part),
                self.backlog.long_messages_mut(),
            );
            let first =
                if let Belonging::To(first) = long.belonging(key, part) { first } else { id };
            long.accept(key, part, first, id, self.now);
            first
        });
        self.deliveries().take_over(
            Envelope { first_part, owed: None, ..*envelope },
            sm.body,
            user,
        );
    }
}
