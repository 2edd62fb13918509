//! The PDU in which a message leaves: as it came, or else as its peer can read it.

use std::time::Duration;

use crate::core::binds::{Links, Remote};
use crate::core::connectors::Connectors;
use crate::core::limits::Policies;
use crate::core::messages::{Message, Pieces, SendRecord};
use crate::ids::Base;
use crate::smpp::receipt::Receipt;
use crate::smpp::{Command, Dialect, Sm, validity};
use crate::storage::Kind;

pub struct PduWriter<'a> {
    pub policies: &'a Policies,
    pub connectors: &'a Connectors,
    pub links: &'a Links,
}

impl PduWriter<'_> {
    /// The command, and the body unless that is the message's own. Relative times are shortened by
    /// `held`. If the PDU is one of several pieces, `record` is told which.
    pub fn pdu(
        &self,
        message: &Message,
        to: &Remote,
        held: Duration,
        record: &mut SendRecord,
    ) -> (Command, Option<Vec<u8>>) {
        // An SMSC joins the pieces from all of our binds, but a user's binds may be several programs.
        let begun =
            record.pieces.take().filter(|it| it.taken > 0).filter(|it| {
                it.link == to.link || to.client.is_none() && it.connector == to.connector
            });
        let (taken, held) = begun.map_or((0, held), |pieces| (pieces.taken, pieces.held));
        let (dialect, command) =
            (self.links.dialect(to, self.connectors), message.envelope.command());
        let changed = match message.envelope.kind {
            Kind::Receipt => self.receipt_in_base(message, to),
            _ => self.tagged_and_shortened(message, record, held),
        };
        let parsed = changed.as_deref().and_then(|body| Sm::parse(command, body).ok());
        let sm = parsed.as_ref().unwrap_or(message.sm());
        if dialect.takes(sm) {
            return (command, changed);
        }
        let mut bodies = translate(message, sm, dialect);
        let (total, link, connector) = (bodies.len(), to.link, to.connector);
        let taken = if taken < total { taken } else { 0 };
        record.pieces = (total > 1).then(|| Pieces { taken, total, link, connector, held }.into());
        (
            if message.is_submission() { Command::SubmitSm } else { Command::DeliverSm },
            Some(bodies.swap_remove(taken)),
        )
    }

    fn tagged_and_shortened(
        &self,
        message: &Message,
        record: &SendRecord,
        held: Duration,
    ) -> Option<Vec<u8>> {
        let tagged = self.policies.tagged(message.sm(), &record.tags);
        if message.envelope.kind != Kind::Submission {
            return tagged;
        }
        let sm =
            tagged.as_deref().and_then(|body| Sm::parse(message.envelope.command(), body).ok());
        validity::shortened(sm.as_ref().unwrap_or(message.sm()), held).or(tagged)
    }

    /// A receipt for a client with HEXID. Its TLV gets the id in hex, and its text keeps it in decimal.
    fn receipt_in_base(&self, message: &Message, to: &Remote) -> Option<Vec<u8>> {
        let base =
            Some(self.connectors[to.connector].id_base()).filter(|&it| it != Base::Decimal)?;
        let (receipt, id) = (Receipt::of(message.sm())?, message.public_id());
        Some(receipt.with_ids(&Base::Decimal.spell(id), &base.spell(id)))
    }
}

fn translate(message: &Message, sm: &Sm, dialect: Dialect) -> Vec<Vec<u8>> {
    let is_receipt = message.envelope.kind == Kind::Receipt;
    match Receipt::of(sm).filter(|it| is_receipt && !it.is_acknowledgement()) {
        Some(receipt) if dialect == Dialect::Old => {
            vec![receipt.in_text(&message.public_id().to_string(), message.envelope.accepted)]
        }
        // The reference is the same after a restart, and differs for neighbours even where ids go by 1,000.
        _ => dialect.translate(sm, (message.id % 251) as u8),
    }
}
