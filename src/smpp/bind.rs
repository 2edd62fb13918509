//! The three bind requests (§4.1).

use serde::{Deserialize, Serialize};

use super::{Address, Command, Cursor, Status, put_string};

/// The kind of bind, as seen by the peer that binds: a transmitter submits messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Transmitter,
    Receiver,
    Transceiver,
}

impl Role {
    pub fn of(command: Command) -> Option<Role> {
        let roles = [Role::Transmitter, Role::Receiver, Role::Transceiver];
        roles.into_iter().find(|role| role.command() == command)
    }

    pub fn command(self) -> Command {
        match self {
            Role::Transmitter => Command::BindTransmitter,
            Role::Receiver => Command::BindReceiver,
            Role::Transceiver => Command::BindTransceiver,
        }
    }

    pub fn transmits(self) -> bool {
        self != Role::Receiver
    }

    pub fn receives(self) -> bool {
        self != Role::Transmitter
    }
}

/// The body of a bind request. The specification's field lengths are not enforced, because
/// providers do issue longer passwords.
#[derive(Clone, Copy)]
pub struct Bind<'a> {
    pub system_id: &'a [u8],
    pub password: &'a [u8],
    pub system_type: &'a [u8],
    pub version: u8,
    /// addr_ton, addr_npi and address_range. We send them to SMSCs, but ignore a client's.
    pub range: Address<'a>,
}

impl<'a> Bind<'a> {
    /// SMPP 3.4: the version that we speak, and the first that has TLVs.
    pub const VERSION: u8 = 0x34;

    pub fn parse(body: &'a [u8]) -> Result<Bind<'a>, Status> {
        let mut cursor = Cursor::new(body);
        Ok(Bind {
            system_id: cursor.string()?,
            password: cursor.string()?,
            system_type: cursor.string()?,
            version: cursor.byte()?,
            range: Address::read(&mut cursor).unwrap_or_default(),
        })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        for field in [self.system_id, self.password, self.system_type] {
            put_string(out, field);
        }
        out.push(self.version);
        self.range.write(out);
    }
}
