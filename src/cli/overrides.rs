//! `emgd block`, `allow`, `pause`, `overrides` and `lift`.

use std::path::Path;

use super::table::{self, or_dash, row};
use crate::admin::control::call;
use crate::admin::operations::{Added, Lift, Limit, Operation, Overrides};

/// Adds an override, and prints its id alone on the last line, where a script can pick it up.
pub fn add(dir: &Path, request: &impl Operation<Answer = Added>) -> anyhow::Result<()> {
    let Added { added, warnings } = call(dir, request)?;
    table::warn(&warnings);
    say!("In force: {added}\nTo end it, give `emgd lift` this id:\n{}", added.id);
    Ok(())
}

pub fn lift(dir: &Path, request: &Lift) -> anyhow::Result<()> {
    say!("Lifted: {}", call(dir, request)?);
    Ok(())
}

pub fn list(dir: &Path, as_json: bool) -> anyhow::Result<()> {
    let (mut all, mut next) = (Vec::new(), Some(0));
    while let Some(after) = next {
        let page = call(dir, &Overrides { limit: Limit(2000), after })?;
        all.extend(page.items);
        next = page.next;
    }
    if as_json {
        return table::print_json(&all);
    }
    say!("Overrides in force: {}", all.len());
    let rows = all.iter().map(|it| {
        row![
            it.id,
            it.kind,
            it.target(),
            it.created,
            or_dash(it.until),
            or_dash(it.reason.as_ref())
        ]
    });
    table::print("ID|KIND|MESSAGES|SINCE (UTC)|UNTIL (UTC)|REASON", rows);
    Ok(())
}
