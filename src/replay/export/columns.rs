//! The meanings that a column can have, and the names that exports use for each meaning.

use std::str::FromStr;

use super::record::NonSubmission;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Column {
    Time,
    /// For files that have the date and the time of day in separate columns.
    Date,
    User,
    Source,
    Destination,
    Text,
    Part,
    /// Tells submissions apart from inbound messages and receipts.
    Direction,
    /// The message's id, in exports that have a row for each status of a message.
    Id,
    /// When the application confirmed that the one-time code in the message was used.
    Confirmed,
}

/// Words that can stand beside a name without changing what it means.
const FILLERS: &str =
    "sms msg message mt utc gmt iso e164 at on of the data payload attributes items value";
const TIMES: &str = "time timestamp datetime date ts epoch unix ms millis stamp";
const NUMBERS: &str = "addr address number num no phone phonenumber mobile msisdn";

/// Returns a column's known names in groups, best group first, and the words that may be added to
/// any of those names. An empty group matches a name made only of the added words.
fn names(column: Column) -> (&'static [&'static str], &'static str) {
    match column {
        Column::Time => (
            &[
                "",
                "created creation create submitted submit submission accepted requested request queued inserted insert start",
                "received receive receivedby",
                "sent send sending",
                "event log logged record",
            ],
            TIMES,
        ),
        Column::User => (
            &[
                "user username systemid account",
                "uid userid login esme customer customerid customername client clientid clientname accountname",
                "subaccount subaccountid subaccountsid",
                "accountsid accountid authid apikey tenant tenantid service svc",
                "applicationid appid organizationid serviceplanid projectid",
            ],
            "",
        ),
        Column::Source => (
            &[
                "source from sender src sourceaddr",
                "senderid sendername originator origination origin originating oa calling",
            ],
            NUMBERS,
        ),
        Column::Destination => (
            &[
                "destination dest to recipient dst msisdn destinationaddr destaddr",
                "receiver recipients recipientsrecipient destinations deliverydestination da called target",
                "",
            ],
            NUMBERS,
        ),
        Column::Text => (
            &[
                "text message shortmessage body content",
                "msg sms textdecoded msgdata contenttext bodytext",
            ],
            "short",
        ),
        Column::Part => (&["part"], ""),
        Column::Direction => (
            &[
                "direction dir momt mo flow",
                "type kind recordtype eventtype event command commandid pdutype",
            ],
            "",
        ),
        Column::Id => (&["sid uuid messageid msgid messageuuid messagesid", "id"], ""),
        Column::Confirmed => (&["confirmed confirmation verified"], TIMES),
        Column::Date => (&[], ""),
    }
}

/// Splits a name into lower-case words, so that `dateSent`, `date_sent` and `Date Sent` are equal.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut follows_lower = false;
    for letter in name.chars() {
        if letter.is_uppercase() && follows_lower {
            spaced.push(' ');
        }
        follows_lower = letter.is_lowercase();
        spaced.extend(letter.to_lowercase());
    }
    spaced
        .split(|it: char| !it.is_alphanumeric())
        .filter(|it| !it.is_empty())
        .map(String::from)
        .collect()
}

fn has(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

/// Strips the words in `list` from both ends of a name that has no separators, such as `sentdate`.
fn without<'a>(list: &str, mut name: &'a str) -> &'a str {
    let long = || list.split(' ').filter(|word| word.len() > 3 || *word == "at");
    while let Some(rest) = long().find_map(|word| {
        name.strip_suffix(word).or_else(|| name.strip_prefix(word).filter(|_| word != "at"))
    }) {
        name = rest;
    }
    name
}

impl Column {
    pub const ALL: [Column; 10] = {
        use Column::*;
        [Time, Date, User, Source, Destination, Text, Part, Direction, Id, Confirmed]
    };

    pub fn word(self) -> &'static str {
        [
            "time",
            "date",
            "user",
            "source",
            "destination",
            "text",
            "part",
            "direction",
            "id",
            "confirmed",
        ][self as usize]
    }

    /// How well a column's name fits this meaning: 0 is best, and None is not at all. A match on
    /// only the end of a dotted JSON path ranks a little worse than a match on the whole path.
    pub fn rank(self, path: &str) -> Option<usize> {
        let inner = path.match_indices('.').map(|(dot, _)| (1, &path[dot + 1..]));
        let ranks = [(0, path)].into_iter().chain(inner);
        ranks.filter_map(|(depth, name)| Some(2 * self.rank_of_name(name)? + depth)).min()
    }

    fn rank_of_name(self, name: &str) -> Option<usize> {
        let ((ranks, additions), words) = (names(self), words(name));
        let is_addition = |word: &str| !additions.is_empty() && has(additions, word);
        let joined = |keeps: &dyn Fn(&str) -> bool| {
            words.iter().filter(|it| keeps(it)).cloned().collect::<String>()
        };
        let (whole, plain) = (joined(&|_| true), joined(&|it| !has(FILLERS, it)));
        let core = joined(&|it| !has(FILLERS, it) && !is_addition(it));
        let stem = if self == Column::Time {
            without(&format!("{TIMES} at"), &core)
        } else {
            without(additions, &core)
        };
        // The empty group matches names of only added words, such as `timestamp` or `phone_number`.
        let spellings = [&*whole, &*plain, &*core, stem];
        let fits = |names: &&str| match names.is_empty() {
            true => stem.is_empty() && !plain.is_empty(),
            false => spellings.iter().any(|it| !it.is_empty() && has(names, it)),
        };
        ranks.iter().position(fits)
    }
}

/// Whether a `Direction` cell marks a receipt or an inbound message. None means a submission.
pub fn non_submission(cell: &str) -> Option<NonSubmission> {
    let words = words(cell);
    let says = |list: &str| words.iter().any(|word| has(list, word)) || has(list, &words.concat());
    if says(
        "dlr dlrs dr receipt report deliveryreport deliveryreceipt statusreport finalized delivered",
    ) {
        Some(NonSubmission::Receipt)
    } else if says("outbound outgoing out mt") {
        None
    } else {
        says("inbound incoming in mo received receive inbox deliversm")
            .then_some(NonSubmission::Inbound)
    }
}

/// `--column time=sent_at`. Without a name, the file is taken to have no such column.
#[derive(Clone, Debug)]
pub struct Choice {
    pub column: Column,
    pub name: String,
}

impl FromStr for Choice {
    type Err = String;
    fn from_str(text: &str) -> Result<Choice, String> {
        let (word, name) = text.split_once('=').unwrap_or(("", ""));
        let column = Column::ALL.into_iter().find(|it| it.word().eq_ignore_ascii_case(word.trim()));
        let expected = || {
            format!("expected one of {}, an = and a name", Column::ALL.map(Column::word).join(", "))
        };
        Ok(Choice { column: column.ok_or_else(expected)?, name: name.trim().into() })
    }
}

#[cfg(test)]
mod tests {
    use super::Column::*;

    #[test]
    fn names_are_known_in_any_spelling_and_their_neighbours_are_not() {
        for (column, fitting, others) in [
            (
                Time,
                "ts|Time (UTC)|date_created|createdDatetime|sentAt|SENTDATE|Message Time|@timestamp",
                "date_updated|doneAt|status_at|valid_until|message",
            ),
            (
                Destination,
                "To|to_number|destination_addr|to.phone_number|recipients.items.recipient|DestinationPhoneNumber|phone",
                "to_country|dest_addr_ton|from_number|sms",
            ),
            (
                Source,
                "From|source_addr|Sender ID|from.phone_number|originationNumber",
                "source_connector|source_addr_ton|phone",
            ),
            (
                Text,
                "Body|short_message|message_body|content.text|SMS Text",
                "binary_message|message_id|message_type",
            ),
            (User, "uid|AccountSid|system_id|api_key", "Sid|user_agent"),
            (Direction, "Direction|message_direction|sms_type", "status"),
        ] {
            fitting.split('|').for_each(|name| assert!(column.rank(name).is_some(), "{name}"));
            others.split('|').for_each(|name| assert_eq!(column.rank(name), None, "{name}"));
        }
        assert!(Time.rank("date_created") < Time.rank("date_sent"));
    }
}
