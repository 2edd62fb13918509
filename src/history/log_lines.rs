//! The lines of the connectors' logs. Operators parse them, so their form is a promise.

use std::io::Write;

use crate::config::Name;
use crate::ids::LinkId;
use crate::logfmt::LogLine;
use crate::smpp::receipt::state_word;
use crate::smpp::{Command, Sm, StatusName};
use crate::storage::{Event, EventKind, Kind, Refusal, SpoolChange};
use crate::time::Time;

/// Gathers the lines for each connector.
#[derive(Default)]
pub struct LogLines {
    /// LOGTEXT.
    pub shows_text: bool,
    /// There are few connectors, so a search is quickest.
    by_connector: Vec<(Name, Vec<u8>)>,
    /// The time and the link of the last line, and how they are written, which is slow.
    prefix: (Time, LinkId, Vec<u8>),
}

impl LogLines {
    /// Hands over the lines that have gathered.
    pub fn drain(&mut self, mut write: impl FnMut(&Name, &[u8])) {
        self.by_connector.retain(|(_, lines)| !lines.is_empty());
        for (connector, lines) in &mut self.by_connector {
            write(connector, lines);
            lines.clear();
            lines.shrink_to(256 << 10);
        }
    }

    fn line(
        &mut self,
        connector: &Name,
        time: Time,
        link: LinkId,
        write: impl FnOnce(&mut LogLine),
    ) {
        let (last_time, last_link, prefix) = &mut self.prefix;
        if *last_time != time || prefix.is_empty() {
            (*last_time, *last_link) = (time, link);
            prefix.clear();
            let _ = write!(prefix, "{time} |{link}| ");
        } else if std::mem::replace(last_link, link) != link {
            let digits = prefix.len() - "01234567| ".len();
            prefix[digits..][..8].copy_from_slice(&link.digits());
        }
        let index = self.by_connector.iter().position(|(name, _)| name == connector);
        let index = index.unwrap_or_else(|| {
            self.by_connector.push((connector.clone(), Vec::new()));
            self.by_connector.len() - 1
        });
        let lines = &mut self.by_connector[index].1;
        lines.extend_from_slice(prefix);
        write(&mut LogLine(lines));
        lines.push(b'\n');
    }

    pub fn add(&mut self, event: &Event) {
        let Event { time, origin, via, .. } = *event;
        if matches!(event.kind, EventKind::Silent | EventKind::IdChanged { .. }) {
            return;
        }
        let (id, user, shows_text) = (event.public_id(), origin.user_name(), self.shows_text);
        let is_submission = event.message_kind == Kind::Submission;
        match event.kind {
            EventKind::Accepted { .. } => self.line(&origin.connector, time, origin.link, |line| {
                line.text(if is_submission { "received" } else { "mo-received" });
                line.number("id", id).field("user", user).message(&body_of(event), shows_text);
            }),
            EventKind::Refused(ref refusal) => {
                self.line(&origin.connector, time, origin.link, |line| {
                    match is_submission {
                        true => line.text("refused").field("user", user),
                        false => line.text("mo-refused"),
                    };
                    write_refusal(refusal, line);
                })
            }
            EventKind::Tried { cause, is_retried: true } => {
                self.line(via, time, origin.link, |line| {
                    line.text("retry").number("id", id).field("cause", cause);
                })
            }
            EventKind::Sent { link, ref at_smsc, .. } => self.line(via, time, link, |line| {
                line.text("sent")
                    .number("id", id)
                    .field("smsc_id", at_smsc.smsc_id)
                    .field("user", user);
            }),
            EventKind::PieceSent { link, smsc_id } => self.line(via, time, link, |line| {
                line.text("piece-sent").number("id", id).field("smsc_id", smsc_id);
            }),
            EventKind::Delivered { link, state, error } => self.line(via, time, link, |line| {
                let is_receipt = event.message_kind == Kind::Receipt;
                line.text(if is_receipt { "receipt-delivered" } else { "mo-delivered" });
                line.number("id", id).field("user", user);
                if let Some(state) = state {
                    line.field("state", state).field("err", error);
                }
            }),
            // The client has been told to try again, and the general log has the store's alarm.
            EventKind::Failed { is_logged: false, .. } => {}
            EventKind::Failed { state, cause, status, .. } => {
                let connector = if via.is_empty() { &origin.connector } else { via };
                self.line(connector, time, origin.link, |line| {
                    line.text(if is_submission { "failed" } else { "undelivered" });
                    line.number("id", id).field("user", user);
                    line.field("state", state_word(state.into())).field("cause", cause);
                    if let Some(status) = status {
                        line.field("status", StatusName(status.into()).to_string());
                    }
                })
            }
            EventKind::Receipt { link, smsc_id, state, error, .. } => {
                self.line(via, time, link, |line| {
                    line.text("receipt").number("id", id).field("smsc_id", smsc_id);
                    line.field("state", state).field("err", error).field("user", user);
                })
            }
            EventKind::Unmatched { link, smsc_id, is_relayed } => {
                self.line(via, time, link, |line| {
                    line.text(if is_relayed { "receipt-relayed" } else { "receipt-unmatched" });
                    line.field("smsc_id", smsc_id);
                })
            }
            _ => {}
        }
    }
}

fn body_of<'a>(event: &Event<'a>) -> Sm<'a> {
    let SpoolChange::Put(contents) = event.change else { return Sm::default() };
    let command = if contents.is_data_sm() { Command::DataSm } else { Command::SubmitSm };
    Sm::parse(command, contents.body).unwrap_or_default()
}

fn write_refusal(refusal: &Refusal, line: &mut LogLine) {
    line.field("status", StatusName(refusal.status.into()).to_string());
    if refusal.is_readable {
        line.field("from", refusal.source).field("to", refusal.destination);
    }
    if let Some(part) = refusal.part {
        line.part(part);
    }
    if let Some(text) = refusal.text {
        line.field("text", text);
    }
    if !refusal.policy.is_empty() {
        line.field("policy", refusal.policy);
    }
}
