//! The PRICES file: what one SMS costs, by the start of its destination.

use std::fmt;

use super::section::Section;
use super::table_file;
use super::value::Parsed;
use crate::prefixes::Prefixes;
use crate::smpp::Address;

const MILLION: u64 = 1_000_000;

/// An amount in millionths of the currency that the prices are in.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Eq, Ord)]
pub struct Money(pub u64);

impl Money {
    /// Policies count in units of 100 millionths, so that twice the largest limit fits in 32 bits.
    const UNIT: u64 = 100;
    const MOST: u64 = 200_000;

    pub fn parse(text: &str) -> Parsed<Money> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let is_number = text.contains(|it: char| it.is_ascii_digit())
            && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
        let millionths =
            format!("{whole}{fraction:0<6.6}").parse::<u64>().ok().filter(|_| is_number);
        let is_cut = fraction.bytes().skip(6).any(|digit| digit != b'0');
        let money = millionths.map(|it| it.saturating_add(is_cut.into()));
        money
            .filter(|&it| it <= Money::MOST * MILLION)
            .map(Money)
            .ok_or_else(|| format!("expected an amount such as 50 or 0.045, up to {}", Money::MOST))
    }

    /// This amount as a LIMIT, in the unit that policies count in.
    pub fn as_limit(self) -> u32 {
        (self.0 / Money::UNIT) as u32
    }

    /// The cost of `parts` SMS at this price, in the unit that policies count in. It is rounded up,
    /// so that the true cost never exceeds a limit.
    pub fn as_weight(self, parts: u32) -> u32 {
        (self.0 * u64::from(parts)).div_ceil(Money::UNIT).min(i32::MAX as u64) as u32
    }

    pub fn of_count(count: u32) -> Money {
        Money(u64::from(count) * Money::UNIT)
    }

    pub fn as_f64(self) -> f64 {
        self.0 as f64 / MILLION as f64
    }
}

#[derive(PartialEq)]
pub struct Prices {
    checksum: u32,
    by_prefix: Prefixes<Money>,
    highest: Money,
}

impl Prices {
    pub(super) fn read(section: &Section, file: &str) -> Parsed<Prices> {
        let (mut by_prefix, mut highest) = (Prefixes::<Money>::default(), None);
        let (mut columns, mut is_first) = (None, true);
        let checksum = table_file::read(section.context, &section.path(file)?, |cells| {
            if std::mem::take(&mut is_first) && !cells.concat().contains(|it: char| it.is_numeric())
            {
                let prefix =
                    table_file::column(cells, &["prefix", "dial", "calling", "code", "dest"]);
                columns = prefix.zip(table_file::column(cells, &["price", "cost", "rate"]));
                return Ok(());
            }
            let cell = |place: usize| cells.get(place).copied().unwrap_or("");
            let (prefix, price) = match columns {
                Some((prefix, price)) => (cell(prefix), cell(price)),
                None => two_values(cells)?,
            };
            let price = price.trim_matches(['$', '€', '£', ' ']).replace(',', ".");
            let price = Money::parse(&price).map_err(|cause| format!("{price:?}: {cause}"))?;
            // A price list by network repeats a prefix. A number's network is unknown, so the
            // highest price counts.
            let known = by_prefix.entry(digits(prefix)?.as_bytes());
            *known = price.max(*known);
            highest = highest.max(Some(price));
            Ok(())
        })?;
        Ok(Prices { checksum, by_prefix, highest: highest.ok_or("the file has no price")? })
    }

    /// The price of the longest matching prefix. A number without a match gets the file's highest
    /// price, so that a cost limit holds for that number too.
    pub fn of(&self, number: &[u8]) -> Money {
        self.by_prefix.of(number).next().copied().unwrap_or(self.highest)
    }
}

/// Finds the prefix and the price in a line, when no header has named their columns.
fn two_values<'a>(cells: &[&'a str]) -> Parsed<(&'a str, &'a str)> {
    let is_whole = |cell: &str| !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit());
    let values = match *cells {
        [line] => line.rsplit_once([' ', '=', ':']),
        // In `46,0,045` the decimal comma was read as a separator. Refuse to guess the price.
        [prefix, price, ..] if prefix.contains(' ') && is_whole(price) => None,
        [_, price, next, ..] if is_whole(price) && is_whole(next) => None,
        [prefix, price, ..] => Some((prefix, price)),
        [] => None,
    };
    values.ok_or("expected a prefix and a price with a decimal point, such as 46 0.045".into())
}

fn digits(prefix: &str) -> Parsed<String> {
    let start = prefix.trim_end_matches([' ', '=', ':', '*']);
    let digits = Address::normal_text(start);
    let is_valid = digits.bytes().all(|byte| byte.is_ascii_digit())
        && !digits.starts_with('0')
        && (!digits.is_empty() || prefix.starts_with('*'));
    is_valid
        .then_some(digits)
        .ok_or_else(|| format!("{prefix:?} is not a prefix with a country code, or *"))
}

/// Shows the checksum, so that a reload and the other nodes notice when the file's content differs.
impl fmt::Debug for Prices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{:08x}", self.checksum)
    }
}
