//! One entry of a file, whatever its format.

use csv::ByteRecord;

/// Separates the values in a cell that has several, such as the recipients of one request.
pub const AND: char = '\x1F';

pub enum Record<'a> {
    Cells { header: &'a ByteRecord, row: &'a ByteRecord },
    Fields(Vec<(String, String)>),
    NonSubmission(NonSubmission),
    Unreadable(String),
}

/// The kinds of record in an export that are not submissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NonSubmission {
    Inbound,
    Receipt,
    /// A further row about a message that an earlier row has already reported.
    Repeat,
}

impl NonSubmission {
    pub fn word(self) -> &'static str {
        ["inbound", "receipt", "repeat"][self as usize]
    }
}

/// A callback that gets each record with its line number, and returns whether to keep reading.
pub type Visit<'a> = dyn FnMut(u64, Record) -> anyhow::Result<bool> + 'a;
