//! A list file of ONLY or EXCEPT: one value or prefix a line, of which there may be millions.

use std::fmt;
use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;

use super::field::Field;
use super::section::Section;
use super::table_file;
use super::value::Parsed;
use crate::sheet;
use crate::smpp::{Address, Country};

const LONGEST_PREFIX: usize = u64::BITS as usize - 1;

/// The entries of a list file. Only their 64-bit keyed hashes are kept, so a probe costs about one
/// cache miss. With five million entries, an unlisted value matches by accident less than once in
/// 10¹².
pub struct List {
    /// The file's name as written in server.cfg.
    file: String,
    checksum: u32,
    hasher: RandomState,
    values: HashTable<u64>,
    prefixes: HashTable<u64>,
    /// Bit n is set if some prefix is n bytes long, so that a lookup tries only those lengths.
    prefix_lengths: u64,
}

impl List {
    pub(super) fn read(section: &Section, field: Field, file: &str) -> Parsed<List> {
        let mut list = List {
            file: file.into(),
            checksum: 0,
            hasher: RandomState::new(),
            values: HashTable::new(),
            prefixes: HashTable::new(),
            prefix_lengths: 0,
        };
        let (mut column, countries) = (None, section.context.default_countries());
        list.checksum = table_file::read(section.context, &section.path(file)?, |cells| {
            if column.is_none()
                && let Some(titled) = header(field, cells)
            {
                column = Some(titled);
                return Ok(());
            }
            let cell = cells.get(*column.get_or_insert(0)).copied().unwrap_or("");
            match field {
                Field::Destination(_) => list.add_recipient(cell, &countries),
                _ => list.add(&field.spell(cell)?),
            }
        })?;
        Ok(list)
    }

    fn add_recipient(&mut self, cell: &str, countries: &[Country]) -> Parsed<()> {
        let (digits, star) = cell.split_at(cell.trim_end_matches('*').len());
        let number = sheet::phone_number(digits)?;
        let number = number.ok_or_else(|| format!("{cell:?} is not a number or a prefix"))?;
        let address = Address::guess(number.as_bytes()).of_unknown_type();
        let normal = address.normal();
        if !star.is_empty() {
            return self.add_prefix(&normal);
        }
        for &country in countries.iter().filter(|it| !it.has_code_of(&normal)) {
            self.add_value(&address.international(Some(country)));
        }
        self.add_value(&normal);
        Ok(())
    }

    fn add(&mut self, value: &str) -> Parsed<()> {
        match value.split_once('*') {
            Some((prefix, "")) => self.add_prefix(prefix.as_bytes()),
            Some(_) => Err(format!("in {value:?}, only the end may be a *")),
            None => {
                self.add_value(value.as_bytes());
                Ok(())
            }
        }
    }

    fn add_value(&mut self, value: &[u8]) {
        insert(&mut self.values, self.hasher.hash_one(value));
    }

    fn add_prefix(&mut self, prefix: &[u8]) -> Parsed<()> {
        if !(1..=LONGEST_PREFIX).contains(&prefix.len()) {
            return Err(format!("a prefix has 1 to {LONGEST_PREFIX} bytes before its *"));
        }
        self.prefix_lengths |= 1 << prefix.len();
        insert(&mut self.prefixes, self.hasher.hash_one(prefix));
        Ok(())
    }

    pub fn contains(&self, value: &[u8]) -> bool {
        let is_in = |table: &HashTable<u64>, bytes: &[u8]| {
            let hash = self.hasher.hash_one(bytes);
            table.find(hash, |&other| other == hash).is_some()
        };
        let mut lengths = 1..=value.len().min(LONGEST_PREFIX);
        is_in(&self.values, value)
            || lengths.any(|length| {
                self.prefix_lengths >> length & 1 == 1 && is_in(&self.prefixes, &value[..length])
            })
    }
}

fn insert(table: &mut HashTable<u64>, hash: u64) {
    table.entry(hash, |&other| other == hash, |&hash| hash).or_insert(hash);
}

/// If `cells` is a header line, the index of the column that holds the values.
fn header(field: Field, cells: &[&str]) -> Option<usize> {
    let is_title = |cell: &&str| {
        let letters = cell.to_lowercase().replace([' ', '_', '-'], "");
        let titles = ["user", "username", "name", "sender", "source", "from", "value", "prefix"];
        titles.contains(&&*letters) || field.to_string().eq_ignore_ascii_case(&letters)
    };
    let Field::Destination(_) = field else { return cells.iter().position(is_title) };
    let has_number = |cell: &&str| cell.bytes().filter(u8::is_ascii_digit).count() > 2;
    let titles = ["msisdn", "phone", "mobil", "dest", "recipient", "tel", "num", "prefix"];
    let is_header = !cells.iter().any(has_number) && cells.concat().contains(char::is_alphabetic);
    is_header.then(|| table_file::column(cells, &titles).unwrap_or(0))
}

impl PartialEq for List {
    fn eq(&self, other: &List) -> bool {
        (&self.file, self.checksum) == (&other.file, other.checksum)
    }
}

/// Includes the number of entries and the checksum, so that a reload and the other nodes notice
/// when the file's content differs.
impl fmt::Display for List {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = self.values.len() + self.prefixes.len();
        write!(f, "@{} ({entries} entries, #{:08x})", self.file, self.checksum)
    }
}

impl fmt::Debug for List {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
