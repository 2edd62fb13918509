//! Peers that use statuses, ids or numbers of their own, and need an option to be understood.
//!
//! The quirks are added to each PDU that a node reads, and removed from each that it writes. So the
//! simulated peers and the checks need not know about them.

use super::pdu::*;
use super::random::Random;

/// Each usual status, with the status that such an SMSC uses instead. Here 0xFF is a final error,
/// although emgd takes it as temporary by default.
const OWN_STATUSES: [(u32, u32); 3] =
    [(SYSTEM_ERROR, 0x4A1), (THROTTLED, 0x4A2), (SUBMIT_FAILED, 0xFF)];
const OWN_TRY_LATER: u32 = 0x4A3;
const COUNTRY_CODE: &str = "46";

#[derive(Clone, Copy, Debug, Default)]
pub struct Quirks {
    has_own_statuses: bool,
    /// Whether a receipt that has its id only in the text also lacks the receipt bit in esm_class.
    has_unmarked_receipts: bool,
    has_hex_clients: bool,
    has_national_numbers: bool,
}

impl Quirks {
    pub fn draw(random: &mut Random) -> Quirks {
        Quirks {
            has_own_statuses: random.percent(20),
            has_unmarked_receipts: random.percent(30),
            has_hex_clients: random.percent(15),
            has_national_numbers: random.percent(20),
        }
    }

    pub fn incoming_options(self) -> impl Iterator<Item = String> {
        let options = [
            self.has_hex_clients.then_some("HEXID"),
            self.has_national_numbers.then_some("DEFAULT_COUNTRY=SE"),
        ];
        options.into_iter().flatten().map(String::from)
    }

    pub fn outgoing_options(self) -> impl Iterator<Item = String> {
        let statuses = "RETRY_STATUS=0x4A1 PAUSE_STATUS=0x4A2 FAIL_STATUS=0xFF LATER_STATUS=0x4A3";
        let options = [
            self.has_own_statuses.then_some(statuses),
            self.has_unmarked_receipts.then_some("TEXT_RECEIPTS"),
        ];
        options.into_iter().flatten().map(String::from)
    }

    pub fn leaves_unmarked(self, sm: &Sm) -> bool {
        self.has_unmarked_receipts && sm.esm_class == RECEIPT && sm.receipted_id.is_none()
    }

    pub fn written_by_smsc(self, mut pdu: Pdu) -> Pdu {
        match &mut pdu.body {
            Body::Message(sm) if self.leaves_unmarked(sm) => sm.esm_class = 0,
            Body::Answer(_) if self.has_own_statuses => {
                let own = OWN_STATUSES.iter().find(|(usual, _)| *usual == pdu.status);
                pdu.status = own.map_or(pdu.status, |&(_, own)| own);
            }
            _ => {}
        }
        pdu
    }

    pub fn written_by_client(self, mut pdu: Pdu) -> Pdu {
        match &mut pdu.body {
            // A phone is written in both forms, but all parts of one long message use the same
            // form.
            Body::Message(sm)
                if self.has_national_numbers
                    && sm
                        .part
                        .map_or(pdu.sequence, |part| part.reference.into())
                        .is_multiple_of(2) =>
            {
                make_national(&mut sm.destination);
            }
            Body::Multi(_, all) if self.has_national_numbers => {
                all.iter_mut().for_each(make_national);
            }
            Body::Operation(Operation { id, .. }) if self.has_hex_clients => {
                *id = format!("{:x}", id.parse::<u64>().unwrap());
            }
            _ => {}
        }
        pdu
    }

    pub fn read_by_smsc(self, mut pdu: Pdu) -> Pdu {
        match &mut pdu.body {
            Body::Message(sm) => make_international(&mut sm.destination),
            Body::Answer(_) if self.has_own_statuses => {
                assert_ne!(pdu.status, TRY_LATER, "this SMSC would not send it again");
                if pdu.status == OWN_TRY_LATER {
                    pdu.status = TRY_LATER;
                }
            }
            _ => {}
        }
        pdu
    }

    pub fn read_by_client(self, mut pdu: Pdu) -> Pdu {
        let usual = OWN_STATUSES.iter().find(|(_, own)| *own == pdu.status);
        pdu.status = usual.filter(|_| self.has_own_statuses).map_or(pdu.status, |it| it.0);
        let id = match &mut pdu.body {
            Body::Message(sm) => {
                make_international(&mut sm.source);
                sm.receipted_id.as_mut().filter(|_| sm.esm_class != 0)
            }
            Body::Answer(answer) => {
                answer.refused.iter_mut().for_each(|(to, _)| make_international(to));
                Some(&mut answer.id)
            }
            _ => None,
        };
        if let Some(id) = id.filter(|_| self.has_hex_clients)
            && let Ok(number) = u64::from_str_radix(id, 16)
        {
            *id = number.to_string();
        }
        pdu
    }
}

fn make_national(number: &mut String) {
    if number.starts_with(COUNTRY_CODE) {
        number.replace_range(..COUNTRY_CODE.len(), "0");
    }
}

fn make_international(number: &mut String) {
    if number.starts_with('0') {
        number.replace_range(..1, COUNTRY_CODE);
    }
}
