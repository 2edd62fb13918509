//! Parsers for the values of options. A parser that fails says what it expected.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::emg;
use super::problem::did_you_mean;
use crate::time::{Span, parse_span};

/// The name of a policy, connector or user.
pub type Name = Arc<str>;

pub type Parsed<T> = Result<T, String>;

pub const SECOND: Duration = Duration::from_secs(1);

pub fn text(value: &str) -> Parsed<String> {
    if value.is_empty() { Err("the value is empty".into()) } else { Ok(value.into()) }
}

/// Decimal, or hex after `0x`.
pub fn integer(value: &str) -> Option<u32> {
    match value.strip_prefix("0x").or(value.strip_prefix("0X")) {
        Some(hex) => u32::from_str_radix(hex, 16).ok(),
        None => value.parse().ok(),
    }
}

pub fn number(range: RangeInclusive<u32>) -> impl Fn(&str) -> Parsed<u32> {
    move |value| {
        let expected =
            || format!("expected a whole number from {} to {}", range.start(), range.end());
        integer(value).filter(|number| range.contains(number)).ok_or_else(expected)
    }
}

/// A rate per second. 0 gives None, which means no limit.
pub fn rate(value: &str) -> Parsed<Option<f64>> {
    match value.parse::<f64>() {
        Ok(0.0) => Ok(None),
        Ok(rate) if (1e-5..=1e7).contains(&rate) => Ok(Some(rate)),
        _ => Err("expected 0, or a number such as 50 or 0.5, up to 10000000".into()),
    }
}

pub fn span(range: RangeInclusive<Duration>) -> impl Fn(&str) -> Parsed<Duration> {
    move |value| match parse_span(value)? {
        span if range.contains(&span) => Ok(span),
        _ => Err(format!("expected {} to {}", Span(*range.start()), Span(*range.end()))),
    }
}

/// Bytes, or a number with K, M or G.
pub fn size(value: &str) -> Parsed<u64> {
    let upper = value.to_ascii_uppercase();
    let mut units = [('K', 10), ('M', 20), ('G', 30)].into_iter();
    let unit = units.find_map(|(letter, shift)| Some((upper.strip_suffix(letter)?, shift)));
    let (digits, shift) = unit.unwrap_or((&upper, 0));
    let bytes = integer(digits.trim()).map(|number| u64::from(number) << shift);
    bytes.filter(|&bytes| bytes >= 1024).ok_or("expected a size of 1K or more, such as 100M".into())
}

pub fn word<'a, T: Clone>(words: &'a [(&'a str, T)]) -> impl Fn(&str) -> Parsed<T> {
    move |value| {
        let found = words.iter().find(|(word, _)| word.eq_ignore_ascii_case(value));
        found.map(|(_, meaning)| meaning.clone()).ok_or_else(|| {
            let names: Vec<&str> = words.iter().map(|(word, _)| *word).collect();
            let choices = names.iter().copied().filter(|_| names.len() > 1);
            let expected =
                format!("expected {}{}", names.join(" or "), did_you_mean(value, choices));
            emg::unsupported(value).unwrap_or(expected)
        })
    }
}

/// The word in `words` that stands for `meaning`.
pub fn spelling<T: PartialEq>(words: &[(&'static str, T)], meaning: &T) -> &'static str {
    words.iter().find(|(_, known)| known == meaning).map_or("", |(word, _)| word)
}

pub fn boolean(value: &str) -> Parsed<bool> {
    match value.to_ascii_lowercase().as_str() {
        "1" | "yes" | "true" | "on" => Ok(true),
        "0" | "no" | "false" | "off" => Ok(false),
        _ => Err("expected 1 or 0".into()),
    }
}

pub fn subnet(value: &str) -> Parsed<IpNet> {
    let parsed = value.parse().or_else(|_| value.parse::<IpAddr>().map(IpNet::from));
    parsed.map_err(|_| "expected an address, or a subnet such as 192.0.2.0/24".into())
}

/// Parses a comma-separated list. The error covers every item that fails, not only the first.
pub fn list<T>(value: &str, parse: impl Fn(&str) -> Parsed<T>) -> Parsed<Vec<T>> {
    let items = value.split(',').map(|item| item.trim().trim_matches(['"', '\'']));
    let (mut good, mut causes) = (Vec::new(), Vec::new());
    for item in items.filter(|item| !item.is_empty()) {
        match parse(item) {
            Ok(item) => good.push(item),
            Err(cause) => causes.push(cause),
        }
    }
    match (good.is_empty(), causes.is_empty()) {
        (_, false) => Err(causes.join(" Also: ")),
        (true, _) => Err("the value is empty; fill it in or remove the line".into()),
        _ => Ok(good),
    }
}

/// Removes duplicates, and keeps each item at its first position.
pub fn distinct<T: PartialEq>(items: Vec<T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}
