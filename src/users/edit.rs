//! Changes to `emguser`, as `emgd user` and `emgd init` make them.

use std::path::Path;

use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};

use super::{UserError, table};

const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS emguser (
    userid INTEGER PRIMARY KEY AUTOINCREMENT,
    username TEXT NOT NULL UNIQUE,
    password TEXT,
    md5password TEXT,
    throttle TEXT,
    enabled INTEGER NOT NULL DEFAULT 1,
    maxsessions INTEGER,
    maxqueuesize INTEGER,
    route TEXT
);
CREATE TABLE IF NOT EXISTS emgd_format AS SELECT 1 AS version";

#[derive(Clone, Copy)]
pub enum Edit {
    Add,
    Set,
    Remove,
}

/// Makes the file and the table, where they are missing.
pub fn create(path: &Path) -> Result<(), UserError> {
    Connection::open(path)
        .and_then(|connection| connection.execute_batch(SCHEMA))
        .map_err(UserError::at(path))
}

/// Adds, changes or removes the user `name`. Returns false, and changes nothing, if the user
/// already exists for `Add`, or does not exist for `Set` and `Remove`.
pub fn apply(
    path: &Path,
    edit: Edit,
    name: &str,
    values: Vec<(&'static str, Value)>,
) -> Result<bool, UserError> {
    let run = || {
        let mut connection = table::connect(path)?;
        connection.busy_timeout(table::LONG_BUSY_TIMEOUT)?;
        // An old plain password must not linger in the file's free pages.
        connection.pragma_update(None, "secure_delete", true)?;
        let transaction =
            connection.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
        table::check_format(&transaction)?;
        let mut names = table::stored_names(&transaction, name)?;
        if names.is_empty() != matches!(edit, Edit::Add) {
            return Ok(false);
        }
        let (columns, values): (Vec<_>, Vec<_>) =
            fit_to_table(&transaction, values)?.into_iter().unzip();
        let statement = match edit {
            Edit::Add => format!(
                "INSERT INTO emguser ({}, username) VALUES ({}?)",
                columns.join(", "),
                "?, ".repeat(columns.len())
            ),
            Edit::Set => {
                format!(
                    "UPDATE emguser SET {} = ? WHERE username = ? COLLATE BINARY",
                    columns.join(" = ?, ")
                )
            }
            Edit::Remove => "DELETE FROM emguser WHERE username = ? COLLATE BINARY".into(),
        };
        if names.is_empty() {
            names.push(Value::Text(name.into()));
        }
        for stored in &names {
            transaction.execute(&statement, params_from_iter(values.iter().chain([stored])))?;
        }
        if matches!(edit, Edit::Add) && table::stored_names(&transaction, name)?.is_empty() {
            return Err(table::custom_error(format!(
                "its column username is for numbers, and would change {name}"
            )));
        }
        transaction.commit().map(|()| true)
    };
    run().map_err(UserError::at::<rusqlite::Error>(path))
}

/// Adds any column of `values` that the table lacks. Setting a password also clears md5password,
/// which would otherwise take precedence over the new password.
fn fit_to_table(
    connection: &Connection,
    mut values: Vec<(&'static str, Value)>,
) -> rusqlite::Result<Vec<(&'static str, Value)>> {
    let present = table::columns(connection, "emguser")?;
    let has = |column: &str| present.iter().any(|name| name == column);
    for (column, _) in values.iter().filter(|(column, _)| !has(column)) {
        connection.execute(&format!("ALTER TABLE emguser ADD COLUMN {column}"), [])?;
    }
    if has("md5password") && values.iter().any(|&(column, _)| column == "password") {
        values.push(("md5password", Value::Text(String::new())));
    }
    Ok(values)
}
