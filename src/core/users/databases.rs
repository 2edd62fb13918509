//! Gives each user database a label, by which stored messages refer to it.
//!
//! A section may be renamed and a file may be moved while receipts are out. The label survives
//! both, and is never given to another database.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::config::Name;

/// Stored by position.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Database {
    label: Name,
    file: String,
    /// The DB sections that named the file when it was last configured.
    sections: Vec<Name>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Databases {
    known: Vec<Database>,
    /// The label of each section that is configured.
    #[serde(skip)]
    labels: BTreeMap<Name, Name>,
}

impl Databases {
    /// Gives each DB section its label. Returns whether the databases must be stored again.
    pub fn configure(&mut self, sections: &BTreeMap<Name, PathBuf>) -> bool {
        let mut files: BTreeMap<String, Vec<Name>> = BTreeMap::new();
        for (section, file) in sections {
            files.entry(file.display().to_string()).or_default().push(section.clone());
        }
        let before = self.known.clone();
        self.labels.clear();
        for (file, sections) in &files {
            let has_moved = |old: &Database| {
                !files.contains_key(&old.file) && old.sections.iter().any(|s| sections.contains(s))
            };
            let same = self.known.iter().position(|old| old.file == *file);
            let old = same.or_else(|| self.known.iter().rposition(has_moved));
            let label = match old {
                Some(index) => self.known.remove(index).label,
                None => new_label(&sections[0], self.known.iter().map(|old| &old.label)),
            };
            self.labels.extend(sections.iter().map(|section| (section.clone(), label.clone())));
            self.known.push(Database { label, file: file.clone(), sections: sections.clone() });
        }
        before != self.known
    }

    pub fn label(&self, section: &str) -> Option<&Name> {
        self.labels.get(section)
    }

    /// The configured sections that name the database.
    pub fn sections(&self, label: &str) -> impl Iterator<Item = &Name> {
        self.labels.iter().filter(move |(_, other)| ***other == *label).map(|(section, _)| section)
    }
}

/// `name`, or if that is taken, `name~2` and so on. No section's name has a tilde.
pub fn new_label<'a>(name: &Name, taken: impl Iterator<Item = &'a Name>) -> Name {
    let namesakes = taken.filter(|label| label.split('~').next() == Some(name)).count();
    if namesakes == 0 { name.clone() } else { format!("{name}~{}", namesakes + 1).into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(databases: &mut Databases, sections: &[(&str, &str)]) -> Vec<String> {
        databases
            .configure(&sections.iter().map(|&(name, file)| (name.into(), file.into())).collect());
        sections.iter().map(|(name, _)| databases.label(name).unwrap().to_string()).collect()
    }

    #[test]
    fn a_label_follows_the_file_or_else_the_section() {
        let mut databases = Databases::default();
        assert_eq!(labels(&mut databases, &[("a", "1"), ("b", "2"), ("c", "1")]), ["a", "b", "a"]);
        assert_eq!(labels(&mut databases, &[("a", "2"), ("b", "1")]), ["b", "a"], "swapped");
        assert_eq!(labels(&mut databases, &[("a", "3"), ("z", "1")]), ["b", "a"], "moved, renamed");
        assert_eq!(labels(&mut databases, &[("a", "4"), ("y", "3")]), ["a~2", "b"], "a new one");
    }
}
