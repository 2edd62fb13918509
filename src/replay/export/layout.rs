//! Which of a file's columns mean what, by their names and by what the first records have in them.

use std::borrow::Cow;

use anyhow::{Context, ensure};
use hashbrown::HashMap;
use indicatif::ProgressBar;
use itertools::Itertools;
use smallvec::SmallVec;

use super::columns::{self, Choice, Column};
use super::dates;
use super::formats::Source;
use super::record::{AND, Record};
use crate::config::did_you_mean;
use crate::sheet;

const SURVEYED_RECORDS: usize = 2000;
const MOST_COLUMNS: usize = 1000;
/// The rank of a column that only its values speak for.
const BY_VALUES: usize = 100;

/// By [`Column`]. None where the file has no such column.
pub type Cells<'a> = [Option<&'a [u8]>; Column::ALL.len()];

/// A column of the file, with its first values that are not empty.
struct Sample {
    name: String,
    values: Vec<String>,
}

impl Sample {
    /// Whether most of them are so.
    fn are(&self, is_so: impl Fn(&str) -> bool) -> bool {
        2 * self.values.iter().filter(|value| is_so(sheet::plain(value))).count()
            > self.values.len()
    }

    fn rank(&self, column: Column) -> Option<usize> {
        let is_phone = |value: &str| {
            let number = sheet::phone_number(value.split(AND).next().unwrap_or(""));
            number.is_err()
                || number.is_ok_and(|it| it.is_some_and(|it| (7..=16).contains(&it.len())))
        };
        let rank = column.rank(&self.name);
        match column {
            Column::Time if self.are(dates::looks_like_time) || self.are(dates::is_time_of_day) => {
                rank.or(Some(BY_VALUES))
            }
            // A plain number is a time only in a column that is named so.
            Column::Time => rank.filter(|&rank| {
                rank == 0 && !self.are(dates::is_date) || self.are(dates::is_number)
            }),
            Column::Date => {
                self.are(dates::is_date).then(|| Column::Time.rank(&self.name).unwrap_or(BY_VALUES))
            }
            Column::Destination if self.are(is_phone) && !self.are(dates::is_date) => {
                let is_known = Column::ALL.iter().any(|other| other.rank(&self.name).is_some());
                rank.or((!is_known).then_some(BY_VALUES))
            }
            Column::Destination => rank.filter(|&rank| rank < 2),
            Column::Direction => rank,
            _ if self.values.is_empty() => rank.filter(|&rank| rank == 0),
            _ => rank,
        }
    }
}

#[derive(Clone, Default)]
pub struct Layout {
    /// The name of each [`Column`]. Empty for one that the file is said not to have.
    names: [Option<String>; Column::ALL.len()],
    /// For rows whose time is empty, as that of sending is for what was never sent.
    second_time: Option<String>,
    /// Further columns that tell what is no submission.
    more_directions: Vec<String>,
    /// The other choices that are as good as those that were made.
    pub doubts: Vec<Choice>,
    left_out: Vec<String>,
}

fn survey(source: &Source) -> anyhow::Result<Vec<Sample>> {
    let (mut samples, mut count) = (Vec::<Sample>::new(), 0);
    let mut places = HashMap::<String, usize>::new();
    source.read(&ProgressBar::hidden(), &mut |_, record| {
        let fields: Vec<(Cow<str>, Cow<str>)> = match &record {
            Record::Cells { header, row } => {
                let cells = row.iter().chain(std::iter::repeat(&[][..]));
                header
                    .iter()
                    .map(String::from_utf8_lossy)
                    .zip(cells.map(String::from_utf8_lossy))
                    .collect()
            }
            Record::Fields(fields) => {
                fields.iter().map(|(name, value)| (name.into(), value.into())).collect()
            }
            Record::Other(_) | Record::Unreadable(_) => Vec::new(),
        };
        let twice = fields.iter().map(|(name, _)| name.trim()).duplicates();
        let twice = twice
            .into_iter()
            .find(|name| count == 0 && Column::ALL.iter().any(|it| it.rank(name) == Some(0)));
        ensure!(twice.is_none(), "two columns are named {}; rename one", twice.unwrap_or(""));
        for (name, value) in fields.iter().map(|(name, value)| (name.trim(), value.trim())) {
            if !places.contains_key(name) && samples.len() < MOST_COLUMNS {
                places.insert(name.into(), samples.len());
                samples.push(Sample { name: name.into(), values: Vec::new() });
            }
            if let Some(&place) = places.get(name).filter(|_| !value.is_empty()) {
                samples[place].values.push(value.into());
            }
        }
        count += 1;
        Ok(count < SURVEYED_RECORDS)
    })?;
    Ok(samples)
}

impl Layout {
    pub fn find(source: &Source, choices: &[Choice]) -> anyhow::Result<Layout> {
        let (samples, mut layout) = (survey(source)?, Layout::default());
        for Choice { column, name } in choices {
            let found =
                samples.iter().find(|it| it.name.eq_ignore_ascii_case(name)).map(|it| &it.name);
            let hint = || did_you_mean(name, samples.iter().map(|it| &*it.name));
            let found = found.or(name.is_empty().then_some(name));
            layout.names[*column as usize] = Some(
                found.with_context(|| format!("no column is named {name:?}{}", hint()))?.clone(),
            );
        }
        Column::ALL.into_iter().for_each(|column| layout.choose(column, &samples));
        ensure!(
            layout.name(Column::Time).or(layout.name(Column::Date)).is_some() || samples.is_empty(),
            "no column has a time; name it with --column time=NAME"
        );
        let unused = samples.iter().filter(|it| !it.name.is_empty() && !layout.is_taken(&it.name));
        layout.left_out = unused.map(|it| it.name.clone()).collect();
        Ok(layout)
    }

    fn choose(&mut self, column: Column, samples: &[Sample]) {
        let time = samples.iter().find(|it| Some(&*it.name) == self.name(Column::Time));
        let is_wanted = match column {
            Column::Date => time.is_none_or(|time| {
                !time.are(dates::looks_like_time) && !time.are(dates::is_number)
            }),
            Column::Id => samples.iter().any(|it| {
                ["status", "state", "event"]
                    .iter()
                    .any(|word| it.name.to_lowercase().contains(word))
            }),
            _ => true,
        };
        if self.names[column as usize].is_some() || !is_wanted {
            return;
        }
        let free = samples.iter().filter(|it| !self.is_taken(&it.name));
        let ranked =
            free.filter_map(|it| Some((it.rank(column)?, it))).sorted_by_key(|&(rank, _)| rank);
        let ranked: Vec<(usize, &Sample)> = ranked.collect();
        let Some((&(best_rank, best), others)) = ranked.split_first() else { return };
        self.names[column as usize] = Some(best.name.clone());
        if column == Column::Direction {
            let telling = others
                .iter()
                .filter(|(_, it)| it.values.iter().any(|it| columns::other(it).is_some()));
            self.more_directions = telling.map(|(_, it)| it.name.clone()).collect();
            return;
        } else if column == Column::Time {
            let whole = others
                .iter()
                .find(|(rank, it)| *rank < BY_VALUES && it.are(dates::looks_like_time));
            self.second_time = whole.map(|(_, it)| it.name.clone());
        }
        let rivals =
            others.iter().filter(|(rank, it)| *rank == best_rank && it.values != best.values);
        self.doubts.extend(rivals.map(|(_, it)| Choice { column, name: it.name.clone() }));
    }

    pub fn name(&self, column: Column) -> Option<&str> {
        self.names[column as usize].as_deref().filter(|name| !name.is_empty())
    }

    fn is_taken(&self, name: &str) -> bool {
        self.names.iter().flatten().chain(&self.more_directions).any(|taken| taken == name)
    }

    /// Whether it is somebody's export, and not a file of just the columns that we read.
    pub fn is_foreign(&self) -> bool {
        let has_our_time = self.name(Column::Time).is_none_or(|it| it.eq_ignore_ascii_case("time"));
        !self.left_out.is_empty() || self.name(Column::Direction).is_some() || !has_our_time
    }

    /// What each column is read from, and the names of those that are not read.
    pub fn summary(&self) -> (Vec<(&'static str, String)>, Vec<String>) {
        let taken =
            Column::ALL.into_iter().filter_map(|it| Some((it.word(), self.name(it)?.into())));
        (taken.collect(), self.left_out.clone())
    }

    /// What a name stands for. JSON may bring one that the first records did not have.
    fn roles(&self, name: &str) -> SmallVec<[Role; 1]> {
        let is_late = |column: &Column| {
            self.names[*column as usize].is_none()
                && column.word().eq_ignore_ascii_case(name)
                && !self.left_out.iter().any(|it| it == name)
                && !self.is_taken(name)
        };
        let own = Column::ALL.into_iter().filter(|it| self.name(*it) == Some(name) || is_late(it));
        let mut roles: SmallVec<[Role; 1]> = own.map(Role::Column).collect();
        roles.extend((self.second_time.as_deref() == Some(name)).then_some(Role::SecondTime));
        roles.extend(
            self.more_directions.iter().any(|it| it == name).then_some(Role::MoreDirection),
        );
        roles
    }
}

#[derive(Clone, Copy)]
enum Role {
    Column(Column),
    SecondTime,
    MoreDirection,
}

/// Picks the cells that matter out of records.
pub struct Picker<'a> {
    layout: &'a Layout,
    /// In a table.
    places: Option<Vec<(usize, Role)>>,
    by_name: HashMap<String, SmallVec<[Role; 1]>>,
}

impl<'a> Picker<'a> {
    pub fn new(layout: &'a Layout) -> Picker<'a> {
        Picker { layout, places: None, by_name: HashMap::new() }
    }

    pub fn pick<'b>(&mut self, record: &'b Record) -> Cells<'b> {
        let (mut cells, mut second_time) = (Cells::default(), None);
        let mut put = |role: Role, value: &'b [u8]| {
            let tells = || columns::other(&String::from_utf8_lossy(value)).is_some();
            match role {
                Role::Column(Column::Direction) | Role::MoreDirection if !tells() => {}
                Role::Column(column) => cells[column as usize] = Some(value),
                Role::MoreDirection => cells[Column::Direction as usize] = Some(value),
                Role::SecondTime => second_time = Some(value),
            }
        };
        match record {
            Record::Cells { header, row } => {
                let places = self.places.get_or_insert_with(|| {
                    let roles = header
                        .iter()
                        .map(|name| self.layout.roles(String::from_utf8_lossy(name).trim()));
                    roles
                        .enumerate()
                        .flat_map(|(place, roles)| roles.into_iter().map(move |role| (place, role)))
                        .collect()
                });
                places
                    .iter()
                    .for_each(|&(place, role)| put(role, row.get(place).unwrap_or_default()));
            }
            Record::Fields(fields) => {
                if self.by_name.len() > MOST_COLUMNS {
                    self.by_name.clear();
                }
                for (name, value) in fields {
                    let roles = self
                        .by_name
                        .entry_ref(name.as_str())
                        .or_insert_with(|| self.layout.roles(name.trim()));
                    roles.iter().for_each(|&role| put(role, value.as_bytes()));
                }
            }
            Record::Other(_) | Record::Unreadable(_) => {}
        }
        let time = &mut cells[Column::Time as usize];
        if time.is_none_or(|time| time.trim_ascii().is_empty()) && second_time.is_some() {
            *time = second_time;
        }
        cells
    }
}
