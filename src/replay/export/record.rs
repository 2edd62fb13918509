//! One entry of a file, whatever its format.

use csv::ByteRecord;

/// Between the values of a cell that has several, such as the recipients of one request.
pub const AND: char = '\x1F';

pub enum Record<'a> {
    Cells { header: &'a ByteRecord, row: &'a ByteRecord },
    Fields(Vec<(String, String)>),
    Other(Other),
    Unreadable(String),
}

/// What is in an export, and is no submission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Other {
    Inbound,
    Receipt,
    /// A later state of a message that has had a row.
    Repeat,
}

impl Other {
    pub fn word(self) -> &'static str {
        ["inbound", "receipt", "repeat"][self as usize]
    }
}

/// Is shown each record with the number of its line. Returns whether to go on.
pub type Visit<'a> = dyn FnMut(u64, Record) -> anyhow::Result<bool> + 'a;
