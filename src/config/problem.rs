//! Mistakes and warnings, each with the place where it was written.

use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// A line of a file. Line 0 means a whole file or an environment variable.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Origin {
    pub source: String,
    pub line: usize,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => write!(f, "{}", self.source),
            line => write!(f, "{}:{line}", self.source),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Level {
    Warning,
    /// An option is missing. This is an error for the service, but command-line tools ignore it,
    /// because the service may get the option from its own environment.
    Missing,
    Error,
}

#[derive(Debug)]
struct Problem {
    origin: Origin,
    level: Level,
    text: String,
}

/// All errors and warnings of a configuration, shown one to a line in the order of the file.
#[derive(Debug, Default)]
pub struct Problems(Vec<Problem>);

impl Problems {
    pub(super) fn unreadable(path: &Path, cause: &dyn fmt::Display) -> Problems {
        let mut problems = Problems::default();
        let origin = Origin { source: path.display().to_string(), line: 0 };
        let remedy = "name its directory with --dir or EMGDIR, or make one with `emgd init`";
        problems.error(&origin, format!("cannot be read: {cause}; {remedy}"));
        problems
    }

    pub(super) fn error(&mut self, origin: &Origin, text: String) {
        self.add(Problem { origin: origin.clone(), level: Level::Error, text });
    }

    pub(super) fn missing(&mut self, origin: &Origin, text: String) {
        self.add(Problem { origin: origin.clone(), level: Level::Missing, text });
    }

    pub(super) fn ignore_missing(&mut self) {
        self.0.retain(|problem| problem.level != Level::Missing);
    }

    pub(super) fn warn(&mut self, origin: &Origin, text: String) {
        self.add(Problem { origin: origin.clone(), level: Level::Warning, text });
    }

    fn add(&mut self, problem: Problem) {
        let place = self.0.partition_point(|other| other.origin <= problem.origin);
        self.0.insert(place, problem);
    }

    pub fn has_errors(&self) -> bool {
        self.0.iter().any(|problem| problem.level != Level::Warning)
    }

    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|Problem { origin, level, text }| {
            format!(
                "{origin}: {}: {text}",
                if *level == Level::Warning { "warning" } else { "error" }
            )
        })
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.lines().collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for Problems {}

/// `; did you mean X?` for the candidate nearest `word`, or nothing if none is near.
pub fn did_you_mean<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let word = word.to_uppercase();
    let distance = |other: &str| {
        let other = other.to_uppercase();
        let (edits, length) =
            (strsim::damerau_levenshtein(&word, &other), word.len().min(other.len()));
        let is_short_for = length >= 3 && (other.starts_with(&word) || word.starts_with(&other));
        (edits <= length.div_ceil(4) || is_short_for).then_some(edits)
    };
    let near = candidates.into_iter().filter_map(|it| Some((distance(it)?, it)));
    near.min().map(|(_, nearest)| format!("; did you mean {nearest}?")).unwrap_or_default()
}
