//! Reads typed values out of a section, and notes each mistake instead of stopping at it.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::keywords::{Kind, SECRET};
use super::problem::{Origin, Problems, did_you_mean};
use super::syntax::{Block, Entry, Tree};
use super::value::{self, Parsed};
use super::{Direction, Name, PerDirection};
use crate::smpp::Country;

/// The whole file, so that a section can check the names of other sections that it refers to.
pub struct Context<'a> {
    dir: &'a Path,
    /// Where to look for a file that is not in `dir`.
    fallback: Option<&'a Path>,
    tree: &'a Tree,
    problems: RefCell<Problems>,
    /// The files that the options read so far have named.
    files: RefCell<BTreeSet<PathBuf>>,
}

impl<'a> Context<'a> {
    pub fn new(
        dir: &'a Path,
        fallback: Option<&'a Path>,
        tree: &'a Tree,
        problems: Problems,
    ) -> Self {
        Context { dir, fallback, tree, problems: problems.into(), files: RefCell::default() }
    }

    pub fn into_problems(self) -> Problems {
        self.problems.into_inner()
    }

    pub fn files(&self) -> BTreeSet<PathBuf> {
        self.files.borrow().clone()
    }

    /// Every DEFAULT_COUNTRY that is written anywhere.
    pub fn default_countries(&self) -> Vec<Country> {
        let mut sections = self.sections(Kind::Connector);
        sections.push(self.general());
        let codes = sections.iter().flat_map(|section| section.raw("DEFAULT_COUNTRY"));
        value::distinct(codes.flat_map(Country::parse).collect())
    }

    pub fn general(&self) -> Section<'_> {
        Section { context: self, block: &self.tree.general }
    }

    /// The sections of a kind, in the order of the file.
    pub fn sections(&self, kind: Kind) -> Vec<Section<'_>> {
        let blocks = self.tree.sections.values().filter(|block| block.kind == kind);
        let mut sections: Vec<_> = blocks.map(|block| Section { context: self, block }).collect();
        sections.sort_by_key(|section| section.block.origin.line);
        sections
    }

    pub fn error(&self, origin: &Origin, text: String) {
        self.problems.borrow_mut().error(origin, text);
    }

    pub fn warn(&self, origin: &Origin, text: String) {
        self.problems.borrow_mut().warn(origin, text);
    }

    /// Checks that a section of this kind and name exists.
    pub fn named(&self, kind: Kind, name: &str) -> Parsed<Name> {
        let blocks = self.tree.sections.values().filter(|block| block.kind == kind);
        let names = blocks.map(|block| block.name.as_str());
        if names.clone().any(|known| known == name) {
            return Ok(name.into());
        }
        Err(format!("no {} is named {name:?}{}", kind.word(), did_you_mean(name, names)))
    }
}

pub struct Section<'a> {
    pub context: &'a Context<'a>,
    block: &'a Block,
}

impl Section<'_> {
    /// A connector's TYPE, or None if TYPE is missing or invalid.
    pub fn direction(&self) -> Option<Direction> {
        value::word(&Direction::TYPES)(self.raw("TYPE").next()?).ok()
    }

    pub fn name(&self) -> Name {
        self.block.name.as_str().into()
    }

    fn entries(&self, keyword: &str) -> &[Entry] {
        debug_assert!(self.block.kind.keywords().any(|known| known == keyword), "{keyword}");
        self.block.entries.get(keyword).map_or(&[], Vec::as_slice)
    }

    pub fn has(&self, keyword: &str) -> bool {
        !self.entries(keyword).is_empty()
    }

    /// The keyword's values as written. Nothing is parsed, so no error is reported.
    pub fn raw(&self, keyword: &str) -> impl Iterator<Item = &str> {
        self.entries(keyword).iter().filter_map(|entry| entry.value.as_deref())
    }

    /// Parses the value of each line with this keyword. A bad value is reported and left out.
    pub fn each<T>(&self, keyword: &str, parse: impl Fn(&str) -> Parsed<T>) -> Vec<T> {
        let read = |entry: &Entry| {
            let value = entry.value.as_deref().ok_or(format!("{keyword} needs a value"))?;
            let shown = if SECRET.contains(&keyword) { "…" } else { value };
            parse(value).map_err(|cause| format!("{keyword}={shown}: {cause}"))
        };
        let noted =
            |entry: &Entry| read(entry).map_err(|text| self.context.error(&entry.origin, text));
        self.entries(keyword).iter().flat_map(noted).collect()
    }

    pub fn get<T>(&self, keyword: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        self.each(keyword, parse).pop()
    }

    pub fn require<T>(&self, keyword: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        if !self.has(keyword) {
            self.missing(keyword, &format!("needs {keyword}"));
        }
        self.get(keyword, parse)
    }

    /// The items of every line with this keyword, where a line may list several with commas.
    pub fn list<T>(&self, keyword: &str, parse: impl Fn(&str) -> Parsed<T>) -> Vec<T> {
        self.each(keyword, |text| value::list(text, &parse)).into_iter().flatten().collect()
    }

    /// Whether the keyword stands without a value.
    pub fn is_bare(&self, keyword: &str) -> bool {
        self.entries(keyword).iter().any(|entry| entry.value.is_none())
    }

    pub fn flag(&self, keyword: &str) -> Option<bool> {
        if self.is_bare(keyword) { Some(true) } else { self.get(keyword, value::boolean) }
    }

    #[expect(clippy::disallowed_methods, reason = "it is part of Config::load")]
    pub fn path(&self, file: &str) -> Parsed<PathBuf> {
        let path = self.context.dir.join(value::text(file)?);
        let other = self.context.fallback.map(|dir| dir.join(file));
        let path = other.filter(|other| !path.exists() && other.exists()).unwrap_or(path);
        self.context.files.borrow_mut().insert(path.clone());
        Ok(path)
    }

    /// The policies of the THROTTLE_IN and THROTTLE_OUT lines.
    pub fn throttles(&self) -> PerDirection<Vec<Name>> {
        PerDirection::from_fn(|direction: Direction| {
            let policy = |name: &str| self.context.named(Kind::Throttle, name);
            value::distinct(self.list(direction.keyword(), policy))
        })
    }

    /// Reports an error at the keyword's line, or at the section's if the keyword is absent.
    pub fn error(&self, keyword: &str, text: &str) {
        let (origin, text) = self.about(keyword, text);
        self.context.error(origin, text);
    }

    /// As `error`, for a missing option, which the service's environment variables could supply.
    pub fn missing(&self, keyword: &str, text: &str) {
        let (origin, text) = self.about(keyword, text);
        self.context.problems.borrow_mut().missing(origin, text);
    }

    pub fn warn(&self, keyword: &str, text: &str) {
        let (origin, text) = self.about(keyword, text);
        self.context.warn(origin, text);
    }

    fn about(&self, keyword: &str, text: &str) -> (&Origin, String) {
        let origin =
            self.entries(keyword).first().map_or(&self.block.origin, |entry| &entry.origin);
        match self.block.kind {
            Kind::General => (origin, text.into()),
            kind => (origin, format!("{} {}: {text}", kind.word(), self.block.name)),
        }
    }
}
