//! Reads `emguser` and `emguseraccess`, whichever columns they have.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ipnet::Ipv4Net;
use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, Error, OpenFlags, Result, ffi};

use super::{Directory, OwnPolicy, Password, User};

const FORMAT_VERSION: i64 = 1;
/// How long to wait for a database lock: long at start and in commands, short while serving.
pub const LONG_BUSY_TIMEOUT: Duration = Duration::from_secs(3);
pub const SHORT_BUSY_TIMEOUT: Duration = Duration::from_millis(50);

/// Opens an existing database. It is opened for writing, because even a reader may need write
/// access to share a write-ahead log.
pub fn connect(path: &Path) -> Result<Connection> {
    Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )
}

/// The values of a row that are neither NULL nor empty, by their column's name in lower case.
struct Row(HashMap<String, Vec<u8>>);

impl Row {
    fn text(&self, column: &str) -> Option<String> {
        let text = String::from_utf8_lossy(self.0.get(column)?).trim().to_owned();
        Some(text).filter(|text| !text.is_empty())
    }

    fn number(&self, column: &str) -> Option<i64> {
        self.text(column)?.parse().ok()
    }

    /// The limit in `column`. Zero and below mean no limit, and give None.
    fn limit(&self, column: &str) -> Option<u32> {
        self.number(column).filter(|&limit| limit > 0).and_then(|limit| limit.try_into().ok())
    }
}

/// The names of a table's columns in lower case. There are none if there is no such table.
pub fn columns(connection: &Connection, table: &str) -> Result<Vec<String>> {
    connection
        .prepare("SELECT lower(name) FROM pragma_table_info(?)")?
        .query_map([table], |row| row.get(0))?
        .collect()
}

/// A value as text, whichever type SQLite has stored it as.
fn cell(value: ValueRef) -> Vec<u8> {
    match value {
        ValueRef::Null => Vec::new(),
        ValueRef::Integer(number) => number.to_string().into(),
        ValueRef::Real(number) => number.to_string().into(),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => bytes.into(),
    }
}

/// The stored values of `username` that equal `name` once read as trimmed text. SQLite may hold a
/// name as a number, or with spaces around it.
pub fn stored_names(connection: &Connection, name: &str) -> Result<Vec<Value>> {
    let mut statement = connection.prepare("SELECT username FROM emguser")?;
    let (mut rows, mut found) = (statement.query([])?, Vec::new());
    while let Some(row) = rows.next()? {
        if String::from_utf8_lossy(&cell(row.get_ref(0)?)).trim() == name {
            found.push(row.get(0)?);
        }
    }
    Ok(found)
}

fn rows(connection: &Connection, table: &str) -> Result<Vec<Row>> {
    let mut statement = connection.prepare(&format!("SELECT * FROM {table}"))?;
    let names: Vec<String> = statement.column_names().map(str::to_lowercase).collect();
    let read = |row: &rusqlite::Row| {
        let cells = names
            .iter()
            .enumerate()
            .map(|(index, name)| (name.clone(), cell(row.get_ref_unwrap(index))));
        Ok(Row(cells.filter(|(_, value)| !value.is_empty()).collect()))
    };
    statement.query_map([], read)?.collect()
}

/// Fails if a newer emgd wrote the file. The version is in the table `emgd_format`, because another
/// program may use SQLite's own `user_version`. A file without that table is version 1.
pub fn check_format(connection: &Connection) -> Result<()> {
    if columns(connection, "emgd_format")?.is_empty() {
        return Ok(());
    }
    match connection.query_one("SELECT max(version) FROM emgd_format", [], |row| row.get(0))? {
        ..=FORMAT_VERSION => Ok(()),
        newer => Err(custom_error(format!(
            "it has format version {newer}, and this emgd reads up to {FORMAT_VERSION}"
        ))),
    }
}

/// A rusqlite error whose whole message is `cause`.
pub fn custom_error(cause: String) -> Error {
    Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_MISMATCH), Some(cause))
}

pub fn read(connection: &mut Connection) -> Result<Directory> {
    // One transaction, so that `emguser` and `emguseraccess` are read from the same snapshot.
    let snapshot = connection.transaction()?;
    check_format(&snapshot)?;
    let users = rows(&snapshot, "emguser")?;
    let present = columns(&snapshot, "emguser")?;
    for needed in [&["username"][..], &["password", "md5password"]] {
        if !present.iter().any(|column| needed.contains(&column.as_str())) {
            return Err(custom_error(format!("emguser lacks the column {}", needed[0])));
        }
    }
    let mut access: Option<HashMap<String, Vec<_>>> = None;
    if !columns(&snapshot, "emguseraccess")?.is_empty() {
        let by_user = access.insert(HashMap::new());
        for row in rows(&snapshot, "emguseraccess")? {
            by_user
                .entry(row.text("userid").unwrap_or_default())
                .or_default()
                .extend(network(&row));
        }
    }
    // If several rows have the same name, the first must win, so the rows are inserted in reverse.
    let users = users.iter().rev().filter_map(|row| {
        let id = row.text("userid").or_else(|| row.text("id"));
        let access =
            access.as_ref().map(|all| id.and_then(|id| all.get(&id).cloned()).unwrap_or_default());
        user(row, access).map(|user| (user.name.clone(), Arc::new(user)))
    });
    Ok(users.collect())
}

fn user(row: &Row, access: Option<Vec<(Ipv4Net, String)>>) -> Option<User> {
    let is_off = |text: String| {
        ["0", "n", "no", "f", "false", "off"].contains(&text.to_lowercase().as_str())
    };
    let throttle = row.text("throttle").unwrap_or_default();
    Some(User {
        name: row.text("username")?.into(),
        password: Password::from_columns(
            row.0.get("password").map(Vec::as_slice),
            row.text("md5password"),
        ),
        enabled: !row.text("enabled").is_some_and(is_off),
        throttle: OwnPolicy::parse_all(&throttle),
        route: row.text("route"),
        max_sessions: row.limit("maxsessions"),
        max_queue: row.limit("maxqueuesize"),
        unreadable: ["maxsessions", "maxqueuesize"]
            .into_iter()
            .find(|column| row.text(column).is_some() && row.number(column).is_none()),
        access,
    })
}

/// The subnet and the connector that a row of `emguseraccess` allows. None for a row that cannot be
/// parsed, which then allows nothing.
fn network(row: &Row) -> Option<(Ipv4Net, String)> {
    // The cast also takes addresses that were stored as signed 32-bit numbers.
    let as_number = row.number("ipaddress").map(|number| Ipv4Addr::from(number as u32));
    let address = as_number.or_else(|| row.text("ipaddress")?.parse().ok())?;
    let prefix = row.text("ipmask").map_or(Some(32), |mask| mask.parse().ok())?;
    Some((Ipv4Net::new(address, prefix).ok()?, row.text("connector").unwrap_or("*".into())))
}
