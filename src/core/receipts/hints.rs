//! Tells the operator, once, of an option that a connector seems to need.

use super::matching::{Account, Match};
use super::smsc_ids::ReceiptIds;
use crate::core::commit::journal::Journal;
use crate::core::connectors::hints::Hint;
use crate::core::connectors::table::Connectors;
use crate::core::io::Dropped;
use crate::ids::{ConnectorId, LinkId};
use crate::smpp::Status;
use crate::smpp::receipt::Receipt;
use crate::smpp::smsc_id::HexId;
use crate::time::Time;

pub struct Hints<'a> {
    pub now: Time,
    pub connectors: &'a mut Connectors,
    pub receipt_ids: &'a mut ReceiptIds,
    pub journal: &'a mut Journal,
}

impl Hints<'_> {
    fn give(&mut self, at: ConnectorId, hint: Hint) {
        let connector = &mut self.connectors[at];
        if connector.signs_mut().add(&hint) {
            self.journal.announce(format_args!("Hint for connector {}: {hint}", connector.name()));
        }
    }

    /// Looks for the options with which a receipt that has matched nothing would match. Returns
    /// whether there are any.
    pub fn unmatched(&mut self, at: ConnectorId, receipt: &Receipt) -> bool {
        let own = self.connectors[at].hex_id();
        let lacks_text_receipts = receipt.is_presumed() && !self.connectors[at].has_text_receipts();
        let readings = [own].into_iter().chain(HexId::ALL);
        let mut readings = readings.filter(|&hex| hex != own || lacks_text_receipts);
        if let Some(hex) = readings.find(|&hex| self.would_match(at, hex, receipt, |_| true)) {
            if lacks_text_receipts {
                self.give(at, Hint::TextReceipts);
            }
            if hex != own {
                self.give(at, Hint::HexId(hex));
            }
            return true;
        }
        // Two operators may well give one id, so the phone must fit too.
        let is_its_phone = |found: &Match| found.was_sent_to(receipt.sm().source.tail());
        let sender = self.connectors.ids().find(|&other| {
            let connector = &self.connectors[other];
            connector.can_send()
                && !self.connectors[at].hears_for().contains(&other)
                && self.would_match(other, connector.hex_id(), receipt, is_its_phone)
        });
        sender
            .inspect(|&other| self.give(at, Hint::Account(self.connectors[other].name().clone())))
            .is_some()
    }

    fn would_match(
        &mut self,
        at: ConnectorId,
        hex_id: Option<HexId>,
        receipt: &Receipt,
        is_it: impl Fn(&Match) -> bool,
    ) -> bool {
        let account = Account { labels: self.connectors[at].labels(), hex_id, is_shared: true };
        let found = self.receipt_ids.find(account, receipt, self.now).ok().flatten();
        found.is_some_and(|found| found.id_use.owner.is_some() && is_it(&found))
    }

    pub fn dropped(&mut self, connector: &str, bind: Dropped) {
        let at = self.connectors.id(connector);
        if let Some(hint) = self.connectors[at].signs_mut().dropped(bind) {
            self.give(at, hint);
        }
    }

    pub fn refused_for_good(&mut self, at: ConnectorId, status: Status) {
        let connector = &mut self.connectors[at];
        let had_alarm = connector.signs().only_status().is_some();
        connector.signs_mut().refused_for_good(status);
        if !had_alarm && let Some(alarm) = connector.status_alarm() {
            self.journal.report(LinkId::NONE, connector.name(), format_args!("ALARM: {alarm}"));
            self.give(at, Hint::OneStatus(status));
        }
    }

    pub fn taken(&mut self, at: ConnectorId) {
        if self.connectors[at].signs_mut().taken() {
            let name = self.connectors[at].name();
            let text = format_args!("Alarm cleared: connector {name} takes messages again");
            self.journal.report(LinkId::NONE, name, text);
        }
    }
}
