//! LOGPDU: a line for each PDU, with passwords and texts blanked out.

use super::PduLog;
use crate::ids::LinkId;
use crate::smpp::tlv::{Tag, Tlvs};
use crate::smpp::{Bind, Command, Frames, Operation, Pdu, Role, Sm, command_name};
use crate::time::Time;

#[derive(Clone, Copy)]
pub enum PduDirection {
    Received,
    Sent,
}

impl PduLog {
    pub fn pdus(&self, link: LinkId, direction: PduDirection, pdus: &[u8]) {
        let now = Time::wall();
        for pdu in Frames(pdus) {
            let body = shown(&pdu, self.shows_text());
            self.line(now, link, |line| {
                line.text(["< ", "> "][direction as usize]).text(&command_name(pdu.header.command));
                line.number("sequence", pdu.header.sequence.into());
                line.show("status", format_args!("0x{:02X}", u32::from(pdu.header.status)));
                line.number("length", pdu.size() as u64).field("body", body);
            });
        }
        self.flush();
    }
}

/// The body in hex, with `*` over the password and, unless `with_text`, the message text. If the
/// body cannot be parsed to find those fields, all of it is masked.
fn shown(pdu: &Pdu, with_text: bool) -> String {
    let Pdu { header, body } = *pdu;
    let text = |short_message, tlvs: Tlvs<'_>| {
        let payloads =
            tlvs.filter(|&(tag, _)| Tag::from(tag) == Tag::MessagePayload).map(|(_, value)| value);
        payloads.chain([short_message]).map(|part: &[u8]| part.as_ptr_range()).collect()
    };
    let withheld = match header.command {
        command if Role::of(command).is_some() => {
            // A mask as long as the password would give its length away.
            let blanked = Bind::parse(body).map(|bind| {
                let rest = &body[bind.system_id.len() + 1 + bind.password.len()..];
                format!("{}00****{}", hex::encode(bind.system_id), hex::encode(rest))
            });
            return blanked.unwrap_or("*".into());
        }
        Command::Outbind => return "*".into(),
        command if with_text || command.is_response() => Some(Vec::new()),
        Command::QuerySm | Command::CancelSm | Command::AlertNotification => Some(Vec::new()),
        Command::SubmitSm | Command::DeliverSm | Command::DataSm => {
            Sm::parse(header.command, body).ok().map(|sm| text(sm.short_message, sm.tlvs))
        }
        Command::ReplaceSm => {
            let replacement =
                Operation::parse(header.command, body).ok().and_then(|request| request.replacement);
            replacement.map(|new| text(new.short_message, new.tlvs))
        }
        _ => None,
    };
    let mut shown = hex::encode(body);
    for part in withheld.unwrap_or(vec![body.as_ptr_range()]).iter().filter(|part| !part.is_empty())
    {
        let [start, end] = [part.start, part.end].map(|at| 2 * (at.addr() - body.as_ptr().addr()));
        shown.replace_range(start..end, &"*".repeat(end - start));
    }
    shown
}
