//! `emgd report`: adds up the stored counts.

use std::collections::{BTreeMap, HashMap};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::reader::Reader;
use crate::calendar;
use crate::config::Money;
use crate::storage::Stored;
use crate::storage::report::{Day, Row, Sums};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum By {
    User,
    Connector,
    Country,
    Day,
}

impl By {
    pub const ALL: [By; 4] = [By::User, By::Connector, By::Country, By::Day];

    pub fn word(self) -> &'static str {
        ["user", "connector", "country", "day"][self as usize]
    }

    /// Appends a row's value. A user is as `UserName::stored` writes it.
    fn write(self, row: &Row, key: &mut String) {
        match self {
            By::User => key.push_str(row.user),
            By::Connector => key.push_str(row.connector),
            By::Country => {
                key.extend(row.country.iter().filter(|&&it| it != 0).map(|&it| char::from(it)))
            }
            By::Day => key.push_str(itoa::Buffer::new().format(row.day)),
        }
    }
}

/// Nodes send this to each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    pub since: Day,
    pub until: Day,
    pub by: Vec<By>,
}

/// One node's counts, each under its values for `Query::by`.
pub type Groups = Vec<(Vec<String>, Sums)>;

impl Query {
    pub fn run(&self, reader: &Reader) -> Stored<Groups> {
        let (mut groups, mut key) = (HashMap::<String, Sums>::new(), String::new());
        reader.store.report(self.since..=self.until, reader.now, |row, sums| {
            key.clear();
            for by in &self.by {
                by.write(&row, &mut key);
                key.push('\u{1}');
            }
            match groups.get_mut(&key) {
                Some(group) => *group += sums,
                None => drop(groups.insert(key.clone(), sums)),
            }
        })?;
        let value = |(by, value): (&By, &str)| match (by, value.parse()) {
            (By::Day, Ok(day)) => calendar::date_of(day).to_string(),
            _ => value.into(),
        };
        let values = |key: &str| self.by.iter().zip(key.split('\u{1}')).map(value).collect();
        Ok(groups.into_iter().map(|(key, sums)| (values(&key), sums)).collect())
    }
}

/// The clients' messages that were accepted or rejected on the days asked for.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Line")]
pub struct ReportLine {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// The outgoing one. Empty for messages that were rejected before they had one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connector: Option<String>,
    /// The destination's ISO code. Empty where it has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub country: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub day: Option<String>,
    pub accepted: i64,
    pub rejected: i64,
    /// Dequeued by an SMSC.
    pub sent: i64,
    /// The SMS that those took.
    pub parts: i64,
    pub delivered: i64,
    /// Not sent after all, or with a receipt that says so.
    pub failed: i64,
    /// Still waiting, or without the receipt that they asked for.
    pub pending: i64,
    /// Of the parts, by PRICES as it was when they were sent. Left out without that option.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cost: Option<f64>,
}

impl ReportLine {
    /// The lines for several nodes' groups, in the order of their values.
    pub fn of(
        by: &[By],
        has_prices: bool,
        groups: impl IntoIterator<Item = (Vec<String>, Sums)>,
    ) -> Vec<ReportLine> {
        let mut joined = BTreeMap::<Vec<String>, Sums>::new();
        for (values, sums) in groups {
            *joined.entry(values).or_default() += sums;
        }
        joined.retain(|_, sums| *sums != Sums::default());
        let line = |(values, sums): (Vec<String>, Sums)| {
            let [user, connector, country, day] =
                By::ALL.map(|wanted| values.get(by.iter().position(|&it| it == wanted)?).cloned());
            let Sums { accepted, rejected, sent, parts, delivered, failed, pending, cost } = sums;
            ReportLine {
                user,
                connector,
                country,
                day,
                accepted,
                rejected,
                sent,
                parts,
                delivered,
                failed,
                pending,
                cost: has_prices.then(|| Money(cost.max(0) as u64).as_f64()),
            }
        };
        joined.into_iter().map(line).collect()
    }

    pub fn value(&self, by: By) -> &str {
        [&self.user, &self.connector, &self.country, &self.day][by as usize]
            .as_deref()
            .unwrap_or("")
    }
}
