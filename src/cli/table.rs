//! Prints rows in aligned columns, or as JSON.

/// Builds a table row from values that implement `Display`.
macro_rules! row {
    ($($cell:expr),+ $(,)?) => { vec![$($cell.to_string()),+] };
}
pub(super) use row;

/// Formats a number of seconds like `2h 5m 1s`.
pub fn duration(seconds: u64) -> String {
    format!("{:#}", jiff::SignedDuration::from_secs(seconds.try_into().unwrap_or(i64::MAX)))
}

/// `header` has the columns' titles with `|` between them. Columns of numbers align to the right.
/// Nothing is printed without rows.
pub fn print(header: &str, rows: impl IntoIterator<Item = Vec<String>>) {
    // Replace control characters, so that a peer's text cannot send escape codes to the terminal.
    let sanitise = |cell: String| cell.replace(char::is_control, "\u{FFFD}");
    let rows: Vec<Vec<String>> =
        rows.into_iter().map(|row| row.into_iter().map(sanitise).collect()).collect();
    if rows.is_empty() {
        return;
    }
    let mut lines = vec![String::new(); rows.len() + 1];
    for (index, title) in header.split('|').enumerate() {
        let cells = || rows.iter().map(|row| row[index].as_str());
        let width = cells().chain([title]).map(|cell| cell.chars().count()).max().unwrap_or(0);
        let is_numeric = cells().all(|cell| cell.parse::<f64>().is_ok() || cell == "-");
        for (line, cell) in lines.iter_mut().zip([title].into_iter().chain(cells())) {
            *line +=
                &if is_numeric { format!("{cell:>width$}  ") } else { format!("{cell:width$}  ") };
        }
    }
    say!();
    lines.iter().for_each(|line| say!("{}", line.trim_end()));
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).filter(|text| !text.is_empty()).unwrap_or("-".into())
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    serde_json::to_string_pretty(value).map(|text| say!("{text}")).map_err(Into::into)
}

/// Prints warnings on standard error, so that they do not mix with JSON or CSV output.
pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
}
