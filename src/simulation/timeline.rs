//! What happened in a run and when, as text for whoever must find out why a seed fails.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::pdu::{Pdu, Serial};
use super::scenario::START;
use crate::ids::LinkId;
use crate::time::Time;

/// A timeline of some messages has at most this many lines about faults and other general events.
const CONTEXT_LINES: usize = 15;

/// Which message an entry is about.
#[derive(PartialEq)]
pub enum Topic {
    None,
    /// The entry may bear on any message: it is a fault, a reload, an alarm or a lost link.
    All,
    Serial(Serial),
    Id(String),
}

/// `Read` and `Wrote` are from the node's point of view.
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

    /// The entries about `topics`, and the first general events since they began. None gives all
    /// entries.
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
