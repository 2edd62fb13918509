//! Reads log files: emgd's own log of an incoming connector, and Kannel's access logs.

use super::record::{NonSubmission, Record};
use crate::smpp::Sm;

/// Parses one log line. Returns None for a line that is not about a message.
type ReadLine = fn(&str) -> Option<Record<'static>>;

/// Picks the parser for a file that starts with these lines. None if the file is not a known log.
pub fn reader_of<'a>(mut lines: impl Iterator<Item = &'a str>) -> Option<ReadLine> {
    lines.find_map(|line| -> Option<ReadLine> {
        let bytes = line.as_bytes();
        if bytes.get(26..28) == Some(b" |") && bytes.get(36) == Some(&b'|') {
            Some(emgd)
        } else {
            let is_kannels =
                bytes.get(19) == Some(&b' ') && bytes[..4].iter().all(u8::is_ascii_digit);
            (is_kannels && (line.ends_with(" Log begins") || kannel(line).is_some()))
                .then_some(kannel)
        }
    })
}

fn record<const N: usize>(fields: [(&str, Option<&str>); N]) -> Record<'static> {
    let given = fields.into_iter().filter_map(|(name, value)| Some((name.into(), value?.into())));
    Record::Fields(given.collect())
}

/// Parses a line of emgd's own log. Refused messages count too, since the client did submit them.
fn emgd(line: &str) -> Option<Record<'static>> {
    let (time, rest) = line.split_once(" |")?;
    let (_, event) = rest.split_once("| ")?;
    let fields = event.strip_prefix("received ").or(event.strip_prefix("refused "))?;
    let fields: Vec<_> = crate::logfmt::fields(fields).collect();
    let field = |wanted: &'static str| {
        (wanted, fields.iter().find(|(name, _)| *name == wanted).map(|(_, value)| &**value))
    };
    field("to").1?;
    Some(record([
        ("time", Some(time)),
        field("user"),
        field("from"),
        field("to"),
        field("text"),
        field("part"),
    ]))
}

fn kannel(line: &str) -> Option<Record<'static>> {
    let (time, rest) = line.split_at_checked(19)?;
    if let Some((_, request)) = rest.split_once("send-SMS request added - sender:") {
        return smsbox(time, request);
    }
    let (event, fields) = rest.split_at(rest.find(" [SMSC:").or_else(|| rest.find(" [from:"))?);
    if event.contains("DLR") {
        return Some(Record::NonSubmission(NonSubmission::Receipt));
    } else if event.contains("Receive") {
        return Some(Record::NonSubmission(NonSubmission::Inbound));
    }
    // The message text may look like fields, so search for fields only before and after the text.
    let (fields, message) = fields.split_once(" [msg:").unwrap_or((fields, ""));
    let (message, udh) =
        message.rsplit_once("] [udh:").unwrap_or((message.trim_end_matches(']'), ""));
    let field = |name: &str| {
        let (value, _) = fields.split_once(&format!(" [{name}:"))?.1.split_once(']')?;
        Some(value).filter(|value| !value.is_empty())
    };
    let is_ucs2 = field("flags").and_then(|flags| flags.split(':').nth(1)) == Some("2");
    let text = message.split_once(':').map(|(_, text)| match hex::decode(text) {
        Ok(bytes) if is_ucs2 => encoding_rs::UTF_16BE.decode(&bytes).0.into_owned(),
        _ => text.into(),
    });
    let part = part(udh);
    Some(record([
        ("time", Some(time)),
        ("user", field("SVC").or(field("ACT")).or(Some(""))),
        ("from", field("from").or(Some(""))),
        ("to", Some(field("to")?)),
        ("text", text.as_deref()),
        ("part", part.as_deref()),
    ]))
}

/// Parses a request in the log of Kannel's smsbox. `request` is the text after `sender:`, in the
/// form `user:from address target:to request: 'text'`.
fn smsbox(time: &str, request: &str) -> Option<Record<'static>> {
    let (sender, rest) = request.split_once(" target:")?;
    let (user, source) = sender.rsplit_once(' ')?.0.split_once(':')?;
    let (to, text) = rest.split_once(" request: '")?;
    let text = text.strip_suffix('\'');
    Some(record([
        ("time", Some(time)),
        ("user", Some(user)),
        ("from", Some(source)),
        ("to", Some(to)),
        ("text", text),
    ]))
}

/// Converts Kannel's UDH field, `length:hex]`, to `number/total/reference`, as in emgd's own log.
fn part(udh: &str) -> Option<String> {
    let header = hex::decode(udh.split_once(':')?.1.split(']').next()?).ok()?;
    let part = Sm { esm_class: 0x40, short_message: &header, ..Sm::default() }.part()?;
    Some(format!("{}/{}/{}", part.number, part.total, part.reference))
}
