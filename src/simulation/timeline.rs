//! Tells what has happened to some messages, for whoever must find out why a seed fails.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::pdu::{Pdu, Serial};
use super::scenario::START;
use crate::ids::LinkId;
use crate::time::Time;

/// The most lines of a story that are about no message in particular.
const CONTEXT_LINES: usize = 15;

/// Which message something is about.
#[derive(PartialEq)]
pub enum Topic {
    None,
    /// A fault, a reload, an alarm or a lost link.
    All,
    Serial(Serial),
    Id(String),
}

/// As a node sees it.
pub enum Entry {
    Read(LinkId, Pdu),
    Wrote(LinkId, Pdu),
    Link(LinkId, &'static str),
    Text(String),
}

#[derive(Default)]
pub struct Timeline(Vec<(Time, Topic, Entry)>);

pub fn seconds(time: Time) -> String {
    format!("{:.4}", time.since(START).as_secs_f64())
}

impl Timeline {
    pub fn add(&mut self, now: Time, topic: Topic, entry: Entry) {
        self.0.push((now, topic, entry));
    }

    /// All that is about `topics`, and the first of what went on meanwhile. With None, everything.
    pub fn describe(&self, topics: Option<&[Topic]>, names: &BTreeMap<LinkId, String>) -> String {
        let is_meant = |topic: &Topic| topics.is_none_or(|topics| topics.contains(topic));
        let start = self.0.iter().position(|(_, topic, _)| is_meant(topic)).unwrap_or(0);
        let (mut text, mut context) = (String::new(), 0);
        for (time, topic, entry) in &self.0[start..] {
            context += usize::from(*topic == Topic::All);
            if is_meant(topic) || *topic == Topic::All && context <= CONTEXT_LINES {
                let line = match entry {
                    Entry::Read(link, pdu) => format!("{} -> {pdu}", names[link]),
                    Entry::Wrote(link, pdu) => format!("{} <- {pdu}", names[link]),
                    Entry::Link(link, what) => format!("{} {what}", names[link]),
                    Entry::Text(text) => text.clone(),
                };
                writeln!(text, "{:>9}  {line}", seconds(*time)).unwrap();
            }
        }
        text
    }
}
