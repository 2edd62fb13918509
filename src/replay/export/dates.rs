//! Parses times as programs and spreadsheets write them. A time without a zone is taken as UTC.

use jiff::civil::DateTime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use smallvec::SmallVec;

use crate::time::Time;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
/// The zone names of RFC 5322 and of Europe, each with its offset from UTC in hours.
const ZONES: [(&str, i8); 12] = [
    ("est", -5),
    ("edt", -4),
    ("cst", -6),
    ("cdt", -5),
    ("mst", -7),
    ("mdt", -6),
    ("pst", -8),
    ("pdt", -7),
    ("cet", 1),
    ("cest", 2),
    ("eet", 2),
    ("eest", 3),
];
/// The day number that spreadsheets give 1 January 1970.
const SPREADSHEET_EPOCH: f64 = 25_569.0;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum DateOrder {
    /// Day first
    Dmy,
    /// Month first
    Mdy,
}

pub fn parse(text: &str, order: DateOrder) -> Option<Time> {
    if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.' || byte == b',') {
        return number(text);
    }
    if let Some(time) = iso(text) {
        return Some(time);
    }
    let colon = text.find(':')?;
    let (date, clock) =
        text.split_at(text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len());
    let (year, month, day) = calendar(date, order)?;
    let (clock, suffix) = clock.split_at(
        clock.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(clock.len()),
    );
    let (clock, fraction) = clock.split_once(['.', ',']).unwrap_or((clock, ""));
    let mut fields = clock.split(':').map(str::parse::<i8>);
    let (hour, minute, second) =
        (fields.next()?.ok()?, fields.next()?.ok()?, fields.next().unwrap_or(Ok(0)).ok()?);
    let nanoseconds = fraction
        .bytes()
        .chain([b'0'; 9])
        .take(9)
        .try_fold(0, |sum, digit| Some(sum * 10 + char::from(digit).to_digit(10)?))?;
    let suffix = suffix.trim().to_ascii_lowercase();
    let (hour, zone) = match (suffix.strip_prefix("am"), suffix.strip_prefix("pm")) {
        (Some(zone), _) => (hour % 12, zone),
        (_, Some(zone)) => (hour % 12 + 12, zone),
        _ => (hour, &*suffix),
    };
    let civil = DateTime::new(year, month, day, hour, minute, second, nanoseconds as i32).ok()?;
    Some(offset(zone.trim())?.to_timestamp(civil).ok()?.into())
}

/// Whether `text` is a date with a time of day. A plain number is not: it could mean anything.
pub fn looks_like_time(text: &str) -> bool {
    let is_time = |order| parse(text.trim(), order).is_some();
    !is_number(text.trim()) && (is_time(DateOrder::Dmy) || is_time(DateOrder::Mdy))
}

pub fn is_number(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.' || byte == b',')
        && number(text).is_some()
}

pub fn is_date(text: &str) -> bool {
    looks_like_time(&format!("{text} 12:00")) && !text.contains(':')
}

pub fn is_time_of_day(text: &str) -> bool {
    !text.contains('/')
        && text.find(':').is_some_and(|colon| colon <= 2)
        && looks_like_time(&format!("2000-01-01 {text}"))
}

fn iso(text: &str) -> Option<Time> {
    let pieces = Pieces::parse(text).ok()?;
    let offset = pieces.to_numeric_offset().unwrap_or(Offset::UTC);
    offset.to_timestamp(pieces.date().to_datetime(pieces.time()?)).ok().map(Time::from)
}

/// Unix time in any usual unit, a spreadsheet's day number, or YYYYMMDDhhmmss.
fn number(text: &str) -> Option<Time> {
    if text.len() == 14 && text.starts_with("20") {
        return iso(&format!("{}T{}", &text[..8], &text[8..]));
    }
    let micros = match text.replace(',', ".").parse::<f64>().ok()? {
        // A day number is exact to less than a millisecond, so the rest is rounded away.
        days @ 30_000.0..80_000.0 => ((days - SPREADSHEET_EPOCH) * 86_400e3).round() * 1e3,
        seconds @ 0.0..1e11 => seconds * 1e6,
        milliseconds @ 1e11..1e14 => milliseconds * 1e3,
        micros @ 1e14..1e17 => micros,
        nanoseconds => nanoseconds / 1e3,
    };
    (micros < 1e17).then(|| Time(micros.round() as u64))
}

fn calendar(date: &str, order: DateOrder) -> Option<(i16, i8, i8)> {
    let runs = date.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty());
    let numbers: SmallVec<[i16; 3]> = runs.map(str::parse).collect::<Result<_, _>>().ok()?;
    let named = || {
        MONTHS
            .iter()
            .position(|month| date.to_ascii_lowercase().contains(month))
            .map(|index| index as i16 + 1)
    };
    let (year, month, day) = match numbers[..] {
        [year @ 1000..=9999, day] | [day, year] => (year, named()?, day),
        [year @ 1000..=9999, month, day] => (year, month, day),
        // Where dates are written with dots, the day comes first.
        [day, month, year] if order == DateOrder::Dmy || date.contains('.') => (year, month, day),
        [month, day, year] => (year, month, day),
        _ => return None,
    };
    Some((
        if year < 100 { year + 2000 } else { year },
        month.try_into().ok()?,
        day.try_into().ok()?,
    ))
}

fn offset(zone: &str) -> Option<Offset> {
    if let Some((_, hours)) = ZONES.iter().find(|(name, _)| *name == zone) {
        return Offset::from_hours(*hours).ok();
    }
    let zone = zone
        .trim_start_matches("utc")
        .trim_start_matches("gmt")
        .trim_start_matches('z')
        .replace(':', "");
    let seconds = match (zone.len(), zone.parse::<i32>()) {
        (0, _) => 0,
        (2 | 3, Ok(hours)) => hours * 3600,
        (5, Ok(both)) => both / 100 * 3600 + both % 100 * 60,
        _ => return None,
    };
    Offset::from_seconds(seconds).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_moment_reads_alike_in_every_spelling() {
        let spellings = "2026-01-31T13:30:00Z|2026-01-31 13:30|2026-01-31T15:00:00.000+01:30|2026/1/31 08:30:00 -0500|\
                         31.01.2026 13:30:00,0|1/31/26 1:30 PM|31-Jan-2026 13:30|Sat, January 31, 2026 1:30:00 pm UTC|\
                         1769866200|1769866200000|46053.5625|46053,5625|20260131133000|20260131T133000Z|2026-01-31 05:30:00 PST";
        for text in spellings.split('|') {
            assert_eq!(parse(text, DateOrder::Mdy), Some(Time(1_769_866_200_000_000)), "{text}");
        }
    }

    #[test]
    fn what_is_no_moment_is_refused() {
        for text in [
            "",
            "2026-01-31",
            "13:30:00",
            "2026-02-30 10:00",
            "2026-01-31 13:30 IST",
            "#####",
            "1.7E+09",
        ] {
            assert_eq!(parse(text, DateOrder::Dmy), None, "{text}");
        }
    }
}
