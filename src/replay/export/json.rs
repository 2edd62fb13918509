//! Reads JSON: one object on each line, an array of objects, or such an array inside an object.

use std::collections::BTreeMap;
use std::io::Read;

use anyhow::Context;
use serde_json::Value;
use serde_json::value::RawValue;

use super::columns::Column;
use super::record::{AND, Record, Visit};

/// How many levels of nesting are searched for the list of messages.
const DEEPEST: usize = 4;

/// Whether the file is JSON Lines, which shows in one of its first lines being a whole object. A
/// pretty-printed document starts with no such line.
pub fn is_lines<'a>(mut lines: impl Iterator<Item = &'a str>) -> bool {
    let is_whole = |line: &str| serde_json::from_str::<serde_json::Map<_, _>>(line).is_ok();
    match lines.next() {
        Some(first) if first.starts_with('{') => {
            is_whole(first) || first != "{" && lines.take(2).any(is_whole)
        }
        _ => false,
    }
}

pub fn is_document(first_line: &str) -> bool {
    let inside = first_line.strip_prefix('[').map(str::trim_start);
    first_line.starts_with('{')
        || inside.is_some_and(|it| it.is_empty() || it.starts_with(['{', ']']))
}

pub fn line(number: u64, line: &str, visit: &mut Visit) -> anyhow::Result<bool> {
    match serde_json::from_str(line) {
        Ok(json) => each_record(json, 0, &mut |record| visit(number, fields(record))),
        Err(error) => visit(number, Record::Unreadable(format!("not a JSON object: {error}"))),
    }
}

/// Reads one JSON value, or several in a row, as when an API's pages were saved into one file.
pub fn document(mut text: impl Read, visit: &mut Visit) -> anyhow::Result<()> {
    let mut bytes = Vec::new();
    text.read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    let comments =
        text.split_inclusive('\n').take_while(|line| !line.trim_start().starts_with(['{', '[']));
    let start: usize = comments.map(str::len).sum();
    let (mut line, mut counted) = (1, 0);
    for json in serde_json::Deserializer::from_str(&text[start..]).into_iter() {
        let goes_on = each_record(json.context("the JSON cannot be read")?, 0, &mut |record| {
            let at = (record.get().as_ptr().addr() - text.as_ptr().addr()).max(counted);
            line += memchr::memchr_iter(b'\n', &text.as_bytes()[counted..at]).count() as u64;
            counted = at;
            visit(line, fields(record))
        })?;
        if !goes_on {
            break;
        }
    }
    Ok(())
}

/// Calls `visit` with each message in `json`. Returns whether to keep reading.
fn each_record(
    json: &RawValue,
    depth: usize,
    visit: &mut dyn FnMut(&RawValue) -> anyhow::Result<bool>,
) -> anyhow::Result<bool> {
    let Some(items) = list_in(json, depth) else { return visit(json) };
    for item in items {
        if !each_record(item, depth + 1, visit)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The items of an array, or the longest list of messages inside an object. Returns None if `json`
/// has no such list, and so is a single message.
fn list_in(json: &RawValue, depth: usize) -> Option<Vec<&RawValue>> {
    if depth > DEEPEST || !json.get().contains('[') {
        return None;
    } else if json.get().starts_with('[') {
        return serde_json::from_str(json.get()).ok();
    }
    let members: BTreeMap<String, &RawValue> = serde_json::from_str(json.get()).ok()?;
    let is_message = |item: &&RawValue| {
        let Record::Fields(fields) = fields(item) else { return false };
        let has = |column: Column| fields.iter().any(|(name, _)| column.rank(name).is_some());
        has(Column::Time) && has(Column::Destination)
    };
    // Skip a message's own list of recipients: with times in it, it looks like a list of messages.
    let outer = members.iter().filter(|(name, _)| Column::Destination.rank(name).is_none());
    let lists = outer.filter_map(|(_, value)| list_in(value, depth + 1));
    lists.filter(|items| items.first().is_some_and(is_message)).max_by_key(Vec::len)
}

fn fields(json: &RawValue) -> Record<'static> {
    let Ok(object @ Value::Object(_)) = serde_json::from_str(json.get()) else {
        return Record::Unreadable("not a JSON object".into());
    };
    let mut fields = Vec::new();
    flatten(String::new(), object, &mut fields, false);
    Record::Fields(fields)
}

/// Flattens `value` into `fields`, naming each nested field by its dotted path. The values of a
/// list share one field, joined by [`AND`].
fn flatten(path: String, value: Value, fields: &mut Vec<(String, String)>, is_in_list: bool) {
    let text = match value {
        Value::Null => return,
        Value::Array(items) => {
            return items.into_iter().for_each(|item| flatten(path.clone(), item, fields, true));
        }
        Value::Object(members) => {
            return members.into_iter().for_each(|(name, value)| {
                let inner = if path.is_empty() { name } else { format!("{path}.{name}") };
                flatten(inner, value, fields, is_in_list)
            });
        }
        Value::String(text) => text,
        other => other.to_string(),
    };
    match fields
        .iter_mut()
        .rev()
        .take(if is_in_list { 64 } else { 0 })
        .find(|(name, _)| *name == path)
    {
        Some((_, earlier)) => earlier.extend([AND].into_iter().chain(text.chars())),
        None => fields.push((path, text)),
    }
}
