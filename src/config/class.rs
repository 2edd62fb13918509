//! CLASS sections.

use std::fmt;

use super::Name;
use super::filter::Cover;
use super::section::Section;
use super::value::number;

#[derive(Clone, Debug, PartialEq)]
pub struct Class {
    pub name: Name,
    pub cover: Cover,
    pub weight: u32,
}

pub(super) fn read(section: &Section) -> Class {
    Class {
        name: section.name(),
        cover: Cover::read(section),
        weight: section.get("WEIGHT", number(1..=1000)).unwrap_or(1),
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "WEIGHT={}{}", self.weight, self.cover)
    }
}
