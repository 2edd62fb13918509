//! Reads the lines of server.cfg, however an editor saved them, into a tree of entries.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::Path;

use figment::providers::Serialized;
use figment::value::{Dict, Map};
use figment::{Metadata, Profile, Provider};
use serde::{Deserialize, Serialize};

use super::emg;
use super::keywords::{Kind, REPEATABLE};
use super::problem::{Origin, Problems, did_you_mean};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    /// None for a keyword without `=`, such as `HEXID`.
    pub value: Option<String>,
    pub origin: Origin,
}

/// A section, or the general options.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Block {
    pub kind: Kind,
    pub name: String,
    pub origin: Origin,
    pub entries: BTreeMap<String, Vec<Entry>>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Tree {
    pub general: Block,
    /// By kind and name, as in `CONNECTOR operator`.
    pub sections: BTreeMap<String, Block>,
}

impl Provider for Tree {
    fn metadata(&self) -> Metadata {
        Metadata::named(self.general.origin.source.clone())
    }

    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        Serialized::defaults(self).data()
    }
}

/// The lines of a file that hold more than a comment, trimmed. Trailing comments are still there.
pub fn lines(path: &Path, bytes: &[u8]) -> Vec<(Origin, String)> {
    let origin = |line: usize| Origin { source: path.display().to_string(), line };
    numbered_lines(&decode(bytes)).map(|(line, text)| (origin(line), text.to_owned())).collect()
}

pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = match bytes {
        [0, _, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    encoding.decode(bytes).0
}

/// The trimmed lines that are neither blank nor only a comment, each with its line number.
pub fn numbered_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    // Byte-order marks turn up inside files that were joined, and Ctrl-Z ends some DOS files.
    let blank = |c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}' | '\x1A');
    let lines = text.lines().flat_map(|line| line.split('\r'));
    (1..)
        .zip(lines.map(move |line| line.trim_matches(blank)))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

pub fn without_comment(text: &str) -> &str {
    let comment =
        text.match_indices('#').find(|&(at, _)| text[..at].ends_with(char::is_whitespace));
    comment.map_or(text, |(at, _)| &text[..at]).trim()
}

/// The value in `text`, the part of a line after the `=`, without quotes and trailing comment.
fn value(text: &str) -> Result<&str, String> {
    let quoted = text.trim_start();
    let Some(quote) = quoted.chars().next().filter(|c| matches!(c, '"' | '\'')) else {
        return Ok(without_comment(text));
    };
    let inner = &quoted[1..];
    let mut ends = inner.match_indices(quote).map(|(at, _)| at);
    let end = ends.find(|&at| without_comment(&inner[at + 1..]).is_empty());
    end.map(|at| &inner[..at])
        .ok_or(format!("the value opens with {quote} and does not end with it"))
}

pub fn parse(path: &Path, bytes: &[u8], problems: &mut Problems) -> Tree {
    let mut parser = Parser { tree: Tree::default(), open: None, problems };
    parser.tree.general.origin.source = path.display().to_string();
    let mut lines = lines(path, bytes).into_iter().peekable();
    while let Some((origin, mut line)) = lines.next() {
        if !line.contains('=') && lines.next_if(|(_, next)| without_comment(next) == "<").is_some()
        {
            line = format!("{} <", without_comment(&line));
        }
        if let Err(text) = parser.line(&origin, &line) {
            parser.problems.error(&origin, text);
        }
    }
    parser.close_unclosed();
    parser.tree
}

struct Parser<'a> {
    tree: Tree,
    open: Option<Open>,
    problems: &'a mut Problems,
}

enum Open {
    Section(Block),
    /// A section of an unknown kind. Its lines are skipped, since each would be one more error.
    Skipped,
}

impl Parser<'_> {
    fn line(&mut self, origin: &Origin, line: &str) -> Result<(), String> {
        let bare = without_comment(line);
        if let Some((keyword, text)) = line.split_once('=').filter(|_| bare.contains('=')) {
            return self.option(origin, keyword.trim(), Some(value(text)?));
        }
        if bare == ">" {
            return self.close().then_some(()).ok_or("this > closes no section".into());
        }
        let header = bare.strip_suffix('<');
        let words: Vec<&str> = header.unwrap_or(bare).split_whitespace().collect();
        let kind = Kind::SECTIONS
            .into_iter()
            .find(|kind| words.first().is_some_and(|word| word.eq_ignore_ascii_case(kind.word())));
        match (header, kind, &words[..]) {
            (None, _, [flag]) => self.option(origin, flag, None),
            (None, None, _) => Err("expected KEYWORD=value; is the = missing?".into()),
            (None, Some(_), _) => {
                self.begin(origin, kind, &words)?;
                Err("a section's first line ends with <".into())
            }
            (Some(_), ..) => self.begin(origin, kind, &words),
        }
    }

    fn begin(&mut self, origin: &Origin, kind: Option<Kind>, words: &[&str]) -> Result<(), String> {
        self.close_unclosed();
        self.open = Some(Open::Skipped);
        let Some(kind) = kind else {
            let word = words.first().unwrap_or(&"");
            let hint = did_you_mean(word, Kind::SECTIONS.map(Kind::word));
            let unknown = || format!("unknown kind of section {word:?}{hint}");
            return Err(emg::unsupported(word).unwrap_or_else(unknown));
        };
        let name = words[1..].join(" ").trim_matches(['"', '\'']).to_owned();
        // Section names become parts of log files' names, so they must be safe in a path.
        let plain = name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
        let is_valid = plain && (1..=64).contains(&name.len());
        self.open =
            Some(Open::Section(Block { kind, name, origin: origin.clone(), ..Block::default() }));
        let rule = "needs a name of 1 to 64 letters, digits, dots, dashes and underscores";
        is_valid.then_some(()).ok_or_else(|| format!("{} {rule}", kind.word()))
    }

    fn close_unclosed(&mut self) {
        if let Some(Open::Section(Block { kind, name, origin, .. })) = &self.open {
            self.problems.error(origin, format!("{} {name} is not closed with >", kind.word()));
        }
        self.close();
    }

    /// Closes the open section. Returns false if no section was open.
    fn close(&mut self) -> bool {
        let Some(open) = self.open.take() else { return false };
        if let Open::Section(block) = open {
            let title = format!("{} {}", block.kind.word(), block.name);
            if let Some(first) = self.tree.sections.get(&title) {
                let text = format!("{title} is already defined on line {}", first.origin.line);
                self.problems.error(&block.origin, text);
            } else {
                self.tree.sections.insert(title, block);
            }
        }
        true
    }

    fn option(
        &mut self,
        origin: &Origin,
        keyword: &str,
        value: Option<&str>,
    ) -> Result<(), String> {
        let block = match &mut self.open {
            Some(Open::Section(block)) => block,
            Some(Open::Skipped) => return Ok(()),
            None => &mut self.tree.general,
        };
        let keyword = keyword.to_ascii_uppercase();
        if emg::is_ignored(block.kind, &keyword) {
            self.problems.warn(origin, format!("{keyword} is an EMG keyword that emgd ignores"));
            return Ok(());
        }
        if !block.kind.keywords().any(|known| known == keyword) {
            return Err(unknown(block.kind, &keyword));
        }
        let entries = block.entries.entry(keyword.clone()).or_default();
        if let Some(first) = entries.first().filter(|_| !REPEATABLE.contains(&&*keyword)) {
            return Err(format!("{keyword} is already set on line {}", first.origin.line));
        }
        entries.push(Entry { value: value.map(str::to_owned), origin: origin.clone() });
        match value {
            Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err(format!("the value of {keyword} is not UTF-8; save the file as UTF-8"))
            }
            _ => Ok(()),
        }
    }
}

fn unknown(kind: Kind, keyword: &str) -> String {
    let mut kinds = [Kind::General].into_iter().chain(Kind::SECTIONS);
    let hint = did_you_mean(keyword, kind.keywords());
    match kinds.find(|other| other.keywords().any(|known| known == keyword)) {
        Some(Kind::General) => format!("{keyword} is a general option; move it out of the section"),
        Some(home) => format!("{keyword} belongs in a {} section{hint}", home.word()),
        // In a line such as `PASSWORD:secret`, the rest may be a password, so show only one word.
        None => match keyword.split_once(|c: char| !c.is_alphanumeric() && !"_-".contains(c)) {
            Some((word, _)) => format!("expected = after the keyword {word}"),
            None => emg::unsupported(keyword).unwrap_or_else(|| match &*hint {
                "" => format!("unknown keyword {keyword}; if it is EMG's, it is not supported"),
                _ => format!("unknown keyword {keyword}{hint}"),
            }),
        },
    }
}
