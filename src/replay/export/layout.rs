//! Works out what each column of a file means, from its name and its values in the first records.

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
/// The rank of a column whose values fit a meaning although its name does not. Lower is better.
const BY_VALUES: usize = 100;

/// One record's cells, indexed by [`Column`]. None where the file has no such column.
pub type Cells<'a> = [Option<&'a [u8]>; Column::ALL.len()];

/// A column of the file, with its first values that are not empty.
struct Sample {
    name: String,
    values: Vec<String>,
}

impl Sample {
    /// Whether more than half of the sampled values satisfy `predicate`.
    fn mostly(&self, predicate: impl Fn(&str) -> bool) -> bool {
        2 * self.values.iter().filter(|value| predicate(sheet::plain(value))).count()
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
            Column::Time
                if self.mostly(dates::looks_like_time) || self.mostly(dates::is_time_of_day) =>
            {
                rank.or(Some(BY_VALUES))
            }
            // A plain number is taken as a time only if the column's name suggests a time.
            Column::Time => rank.filter(|&rank| {
                rank == 0 && !self.mostly(dates::is_date) || self.mostly(dates::is_number)
            }),
            Column::Date => self
                .mostly(dates::is_date)
                .then(|| Column::Time.rank(&self.name).unwrap_or(BY_VALUES)),
            Column::Destination if self.mostly(is_phone) && !self.mostly(dates::is_date) => {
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
    /// The file's name for each [`Column`]. Empty if --column says that there is no such column.
    names: [Option<String>; Column::ALL.len()],
    /// A fallback column for rows whose time is empty, as a sending time is for an unsent message.
    second_time: Option<String>,
    /// Further columns that can mark a row as a receipt or an inbound message.
    more_directions: Vec<String>,
    /// Columns that fit a meaning as well as the chosen column does, but have different values.
    pub alternatives: Vec<Choice>,
    left_out: Vec<String>,
}

fn survey(source: &Source) -> anyhow::Result<Vec<Sample>> {
    let (mut samples, mut count) = (Vec::<Sample>::new(), 0);
    let mut indexes = HashMap::<String, usize>::new();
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
            Record::NonSubmission(_) | Record::Unreadable(_) => Vec::new(),
        };
        let twice = fields.iter().map(|(name, _)| name.trim()).duplicates();
        let twice = twice
            .into_iter()
            .find(|name| count == 0 && Column::ALL.iter().any(|it| it.rank(name) == Some(0)));
        ensure!(twice.is_none(), "two columns are named {}; rename one", twice.unwrap_or(""));
        for (name, value) in fields.iter().map(|(name, value)| (name.trim(), value.trim())) {
            if !indexes.contains_key(name) && samples.len() < MOST_COLUMNS {
                indexes.insert(name.into(), samples.len());
                samples.push(Sample { name: name.into(), values: Vec::new() });
            }
            if let Some(&index) = indexes.get(name).filter(|_| !value.is_empty()) {
                samples[index].values.push(value.into());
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
                !time.mostly(dates::looks_like_time) && !time.mostly(dates::is_number)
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
            let marking = others
                .iter()
                .filter(|(_, it)| it.values.iter().any(|it| columns::non_submission(it).is_some()));
            self.more_directions = marking.map(|(_, it)| it.name.clone()).collect();
            return;
        } else if column == Column::Time {
            let whole = others
                .iter()
                .find(|(rank, it)| *rank < BY_VALUES && it.mostly(dates::looks_like_time));
            self.second_time = whole.map(|(_, it)| it.name.clone());
        }
        let rivals =
            others.iter().filter(|(rank, it)| *rank == best_rank && it.values != best.values);
        self.alternatives.extend(rivals.map(|(_, it)| Choice { column, name: it.name.clone() }));
    }

    pub fn name(&self, column: Column) -> Option<&str> {
        self.names[column as usize].as_deref().filter(|name| !name.is_empty())
    }

    fn is_taken(&self, name: &str) -> bool {
        self.names.iter().flatten().chain(&self.more_directions).any(|taken| taken == name)
    }

    /// Whether the file looks like a provider's export, rather than a file written for emgd with
    /// only the columns that emgd reads.
    pub fn is_foreign(&self) -> bool {
        let has_our_time = self.name(Column::Time).is_none_or(|it| it.eq_ignore_ascii_case("time"));
        !self.left_out.is_empty() || self.name(Column::Direction).is_some() || !has_our_time
    }

    /// Returns each meaning with the name of its column, and the names of the unread columns.
    pub fn summary(&self) -> (Vec<(&'static str, String)>, Vec<String>) {
        let taken =
            Column::ALL.into_iter().filter_map(|it| Some((it.word(), self.name(it)?.into())));
        (taken.collect(), self.left_out.clone())
    }

    /// The roles of the column with this name. In JSON, a field may first appear after the sampled
    /// records; such a field is used if it has a meaning's exact name, such as `text`.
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
    /// For CSV: the index and role of each column that is read, worked out at the first record.
    indexes: Option<Vec<(usize, Role)>>,
    by_name: HashMap<String, SmallVec<[Role; 1]>>,
}

impl<'a> Picker<'a> {
    pub fn new(layout: &'a Layout) -> Picker<'a> {
        Picker { layout, indexes: None, by_name: HashMap::new() }
    }

    pub fn pick<'b>(&mut self, record: &'b Record) -> Cells<'b> {
        let (mut cells, mut second_time) = (Cells::default(), None);
        let mut put = |role: Role, value: &'b [u8]| {
            let marks_non_submission =
                || columns::non_submission(&String::from_utf8_lossy(value)).is_some();
            match role {
                Role::Column(Column::Direction) | Role::MoreDirection
                    if !marks_non_submission() => {}
                Role::Column(column) => cells[column as usize] = Some(value),
                Role::MoreDirection => cells[Column::Direction as usize] = Some(value),
                Role::SecondTime => second_time = Some(value),
            }
        };
        match record {
            Record::Cells { header, row } => {
                let indexes = self.indexes.get_or_insert_with(|| {
                    let roles = header
                        .iter()
                        .map(|name| self.layout.roles(String::from_utf8_lossy(name).trim()));
                    roles
                        .enumerate()
                        .flat_map(|(index, roles)| roles.into_iter().map(move |role| (index, role)))
                        .collect()
                });
                indexes
                    .iter()
                    .for_each(|&(index, role)| put(role, row.get(index).unwrap_or_default()));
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
            Record::NonSubmission(_) | Record::Unreadable(_) => {}
        }
        let time = &mut cells[Column::Time as usize];
        if time.is_none_or(|time| time.trim_ascii().is_empty()) && second_time.is_some() {
            *time = second_time;
        }
        cells
    }
}
