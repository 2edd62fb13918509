//! The numbers by which messages, links, connectors and users are known.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A message's id. Ids rise in the order of acceptance, so the lower id is the older message.
pub type Id = u64;

/// How a client has our ids written.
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

/// One connection, or the way to another node. Logs show it, and records keep it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct LinkId(pub u32);

impl LinkId {
    /// For what is about no connection.
    pub const NONE: LinkId = LinkId(0);

    /// The lowest ids are left to the links between nodes.
    pub fn of_connection(number: u32) -> LinkId {
        LinkId(number | 1 << 31)
    }

    pub fn of_node(node: u16) -> LinkId {
        LinkId(node.into())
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

/// Stays with a connector's name for as long as the process runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectorId(pub u32);

/// Stays with a user for as long as the process runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UserId(pub u32);

/// A CLASS by its place in server.cfg, from 1. The messages of none have 0.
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

/// A user as records name one: the database, a NUL and the name. A name alone stands for whoever
/// has it, in any database.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct UserName<'a> {
    pub database: Option<&'a str>,
    pub name: &'a str,
}

impl<'a> UserName<'a> {
    pub fn parse(stored: &'a str) -> UserName<'a> {
        match stored.bytes().position(|byte| byte == 0) {
            Some(nul) => UserName { database: Some(&stored[..nul]), name: &stored[nul + 1..] },
            None => UserName { database: None, name: stored },
        }
    }

    pub fn stored(self) -> String {
        match self.database {
            Some(database) => format!("{database}\0{}", self.name),
            None => self.name.into(),
        }
    }

    /// Whether both can be the same user.
    pub fn matches(self, other: UserName) -> bool {
        let differ = self.database.zip(other.database).is_some_and(|(one, two)| one != two);
        self.name == other.name && !differ
    }
}
