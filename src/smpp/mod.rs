//! SMPP on the wire: framing, and views that read a PDU's fields without copying them.
//!
//! Peers' PDUs are framed by length and forwarded as they came. The views take whatever real peers
//! send, also where the specification forbids it. Section numbers refer to SMPP 3.4.

mod address;
mod bind;
mod country;
mod cursor;
mod dialect;
mod frame;
mod message;
mod multi;
mod number_type;
mod operation;
pub mod receipt;
mod sequence;
mod severity;
pub mod smsc_id;
pub mod text;
pub mod tlv;
mod udh;
pub mod validity;

pub use address::Address;
pub use bind::{Bind, Role};
pub use country::Country;
pub use cursor::{Cursor, put_string};
pub use dialect::Dialect;
pub use frame::{BadLength, Frames, Header, Pdu, whole_frames};
pub use message::{Draft, Sm};
pub use multi::Multi;
pub use number_type::{NUMBER_TYPES, number_type};
pub use operation::Operation;
pub use rusmpp::values::MessageState;
pub use rusmpp::{CommandId as Command, CommandStatus as Status};
pub use sequence::Sequence;
pub use severity::Severity;
pub use udh::Part;

pub const OK: Status = Status::EsmeRok;

/// Shows a status as `0x58 ESME_RTHROTTLED`.
pub struct StatusName(pub Status);

impl std::fmt::Display for StatusName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "0x{:02X}", u32::from(self.0))?;
        match format!("{:?}", self.0).strip_prefix("Esme") {
            Some(name) => write!(f, " ESME_{}", name.to_ascii_uppercase()),
            None => Ok(()),
        }
    }
}

/// A command's name as the specification spells it, such as `submit_sm`.
pub fn command_name(command: Command) -> String {
    if let Command::Other(id) = command {
        return format!("0x{id:08X}");
    }
    let mut name = String::new();
    for letter in format!("{command:?}").chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

#[cfg(test)]
mod tests;
