//! The options that only an outgoing connector has: its login, and its SMSC's peculiarities.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::Name;
use super::section::Section;
use super::value::{self, Parsed, number, span, word};
use crate::smpp::smsc_id::HexId;
use crate::smpp::{Address, Bind, Dialect, Role, Severity, Status};
use crate::time::DAY;

#[derive(Clone, Debug, PartialEq)]
pub struct Outgoing {
    pub login: Login,
    pub max_queue: Option<u32>,
    pub hex_id: Option<HexId>,
    pub has_text_receipts: bool,
    pub account: Option<Name>,
    pub retry_for: Duration,
    /// RETRY_STATUS, PAUSE_STATUS and FAIL_STATUS: overrides of `Severity::of`, by command_status.
    severities: BTreeMap<u32, Severity>,
    pub later_status: Status,
    /// MO_USER: each user with a prefix of the destination. An empty prefix matches all.
    pub mo_users: Vec<(Name, String)>,
}

/// The options that a bind is made with. A reload that changes any of them binds again.
#[derive(Clone, Debug, PartialEq)]
pub struct Login {
    pub username: String,
    pub password: String,
    pub system_type: String,
    pub role: Role,
    pub version: u8,
    /// The TON, the NPI and the address_range.
    range: (u8, u8, String),
    pub local_address: Option<IpAddr>,
}

impl Login {
    pub fn bind(&self) -> Bind<'_> {
        let (ton, npi, ref range) = self.range;
        Bind {
            system_id: self.username.as_bytes(),
            password: self.password.as_bytes(),
            system_type: self.system_type.as_bytes(),
            version: self.version,
            range: Address { ton, npi, digits: range.as_bytes() },
        }
    }

    pub fn dialect(&self) -> Dialect {
        if self.version < Bind::VERSION { Dialect::Old } else { Dialect::Full }
    }
}

impl Outgoing {
    pub fn severity(&self, status: Status) -> Severity {
        self.severities.get(&status.into()).copied().unwrap_or(Severity::of(status))
    }

    /// The user whose MO_USER prefix is the longest match. The name is returned as written in
    /// MO_USER, so it may be `section/name`.
    pub fn mo_user(&self, destination: Address) -> Option<&Name> {
        let (lines, digits) = (self.mo_users.iter().rev(), destination.normal());
        let matching = lines.filter(|(_, prefix)| digits.starts_with(prefix.as_bytes()));
        matching.max_by_key(|(_, prefix)| prefix.len()).map(|(user, _)| user)
    }
}

pub(super) fn read(section: &Section) -> Outgoing {
    if section.has("ROUTE") {
        section.warn(
            "ROUTE",
            "ROUTE is ignored here; MO_USER says who gets mobile-originated messages",
        );
    }
    Outgoing {
        login: login(section),
        max_queue: section.get("MAXQUEUESIZE", number(0..=u32::MAX)).filter(|&size| size > 0),
        hex_id: hex_id(section),
        has_text_receipts: section.flag("TEXT_RECEIPTS").unwrap_or(false),
        account: section.get("ACCOUNT", value::text).map(Name::from),
        retry_for: section.get("RETRY_FOR", span(value::SECOND..=366 * DAY)).unwrap_or(DAY),
        severities: severities(section),
        later_status: section.get("LATER_STATUS", status).map_or(Status::EsmeRxTAppn, Status::from),
        mo_users: section.list("MO_USER", |text| {
            let (user, prefix) = text.split_once(':').unwrap_or((text, ""));
            Ok((
                value::text(user.trim())?.into(),
                Address::normal_text(prefix.trim().trim_end_matches('*')),
            ))
        }),
    }
}

fn login(section: &Section) -> Login {
    let text = |keyword| section.get(keyword, |text| Ok(text.to_owned())).unwrap_or_default();
    let byte = |keyword| section.get(keyword, number(0..=255)).unwrap_or(0) as u8;
    let roles = [("TRX", Role::Transceiver), ("TX", Role::Transmitter), ("RX", Role::Receiver)];
    Login {
        username: text("USERNAME"),
        password: text("PASSWORD"),
        system_type: text("SYSTEMTYPE"),
        role: section.get("MODE", word(&roles)).unwrap_or(Role::Transceiver),
        version: section.get("INTERFACEVERSION", version).unwrap_or(Bind::VERSION),
        range: (byte("ADDRESSTON"), byte("ADDRESSNPI"), text("ADDRESSRANGE")),
        local_address: section.get("LOCALADDRESS", |text| {
            let address = text.trim_start_matches('[').trim_end_matches(']').parse();
            address.map_err(|_| "expected an IP address of this machine, without a port".into())
        }),
    }
}

/// Parses INTERFACEVERSION, in each spelling that operators' manuals use.
fn version(text: &str) -> Parsed<u8> {
    match text.to_ascii_lowercase().as_str() {
        "3.3" | "33" | "0x33" => Ok(0x33),
        "3.4" | "34" | "0x34" => Ok(0x34),
        "5.0" | "5" | "50" | "0x50" => Ok(0x50),
        _ => Err("expected 3.3, 3.4 or 5.0".into()),
    }
}

fn hex_id(section: &Section) -> Option<HexId> {
    if section.is_bare("HEXID") {
        return Some(HexId::Answer);
    }
    section.get("HEXID", |text| match value::boolean(text) {
        Ok(is_set) => Ok(is_set.then_some(HexId::Answer)),
        Err(_) if text.eq_ignore_ascii_case("RECEIPT") => Ok(Some(HexId::Receipt)),
        Err(_) => Err("expected 1, 0 or RECEIPT".into()),
    })?
}

fn status(text: &str) -> Parsed<u32> {
    // Manuals write statuses in zero-padded hex, such as 00000045, which would read as decimal.
    if text.starts_with('0') && text.len() > 1 && !text[1..].starts_with(['x', 'X']) {
        return Err(format!("write a status in hex with 0x, as in 0x{text}"));
    }
    let status = value::integer(text).filter(|&status| status > 0);
    status.ok_or("expected a command_status other than 0, such as 0x45".into())
}

fn severities(section: &Section) -> BTreeMap<u32, Severity> {
    let mut severities = BTreeMap::new();
    for (keyword, severity) in [
        ("RETRY_STATUS", Severity::Temporary),
        ("PAUSE_STATUS", Severity::Refusal),
        ("FAIL_STATUS", Severity::Final),
    ] {
        for status in section.list(keyword, status) {
            if severities.insert(status, severity).is_some_and(|other| other != severity) {
                let text = format!("0x{status:02X} is in {keyword} and in another such list");
                section.error(keyword, &text);
            }
        }
    }
    severities
}
