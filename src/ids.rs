//! The numbers by which messages, links, connectors and users are known.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A message's id. Ids rise in the order of acceptance, so the lower id is the older message.
pub type Id = u64;

/// The base in which a client sees our message ids: decimal, or hex with HEXID.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Base {
    #[default]
    Decimal,
    Hex,
}

impl Base {
    pub fn write(self, id: Id, out: &mut Vec<u8>) {
        match self {
            Base::Decimal => out.extend_from_slice(itoa::Buffer::new().format(id).as_bytes()),
            Base::Hex => out.extend_from_slice(format!("{id:x}").as_bytes()),
        }
    }

    pub fn spell(self, id: Id) -> Vec<u8> {
        let mut digits = Vec::new();
        self.write(id, &mut digits);
        digits
    }

    pub fn parse(self, digits: &[u8]) -> Option<Id> {
        let radix = if self == Base::Hex { 16 } else { 10 };
        Id::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()
    }
}

/// Identifies one connection, or the link to another node. It appears in logs and stored records.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct LinkId(pub u32);

impl LinkId {
    /// For a log line or a record that concerns no connection.
    pub const NONE: LinkId = LinkId(0);

    /// Sets the top bit, so that a connection's id never equals a node's, which is its NODEID.
    pub fn of_connection(number: u32) -> LinkId {
        LinkId(number | 1 << 31)
    }

    pub fn of_node(node: u16) -> LinkId {
        LinkId(node.into())
    }

    /// The eight hex digits by which logs show it.
    pub fn digits(self) -> [u8; 8] {
        std::array::from_fn(|place| b"0123456789ABCDEF"[(self.0 >> (28 - 4 * place) & 15) as usize])
    }

    pub fn node(self) -> Option<u16> {
        u16::try_from(self.0).ok()
    }
}

impl fmt::Display for LinkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08X}", self.0)
    }
}

/// Identifies a connector. A name keeps its id across reloads, for as long as the process runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectorId(pub u32);

/// Identifies a user. A user keeps the same id for as long as the process runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UserId(pub u32);

/// A CLASS by its position in server.cfg, counted from 1. A message in no class has 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClassId(pub u32);

/// One user's messages of one class. They keep their order, and take turns with other flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub class: ClassId,
    pub user: UserId,
}

impl From<UserId> for Flow {
    fn from(user: UserId) -> Flow {
        Flow { class: ClassId::default(), user }
    }
}

/// A user's name as stored records have it: the database, a NUL and the name. A name without a
/// database matches the user of that name in any database.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct UserName<'a> {
    pub database: Option<&'a str>,
    pub name: &'a str,
}

impl<'a> UserName<'a> {
    pub fn parse(stored: &'a str) -> UserName<'a> {
        match stored.bytes().rposition(|byte| byte == 0) {
            Some(nul) => UserName { database: Some(&stored[..nul]), name: &stored[nul + 1..] },
            None => UserName { database: None, name: stored },
        }
    }

    pub fn stored(self) -> String {
        match self.database {
            Some(database) => [database, "\0", self.name].concat(),
            None => self.name.into(),
        }
    }

    /// Whether the two names may refer to the same user.
    pub fn matches(self, other: UserName) -> bool {
        let differ = self.database.zip(other.database).is_some_and(|(one, two)| one != two);
        self.name == other.name && !differ
    }
}
