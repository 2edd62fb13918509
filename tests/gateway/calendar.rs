//! Calendar windows and quiet hours on the real clock, and on a file's times.

use jiff::{Timestamp, ToSpan};

use crate::cluster::{accepted, nodes, redis};
use crate::support::*;

/// The verdict for a message at each of these times, by its first letter.
fn verdicts(options: &str, times: &[&str]) -> String {
    let gateway = setup().general("TIMEZONE=Europe/Stockholm").throttle_in("p", options).prepare();
    gateway.write("traffic", &format!("time\n{}\n", times.join("\n")));
    gateway.run("simulate traffic --rows rows.csv");
    let initial = |row: &str| {
        let found = ["pass", "delay", "reject"].into_iter().find(|it| row.contains(it));
        found.unwrap().chars().next().unwrap()
    };
    gateway.read("rows.csv").lines().skip(1).map(initial).collect()
}

#[test]
fn a_period_starts_at_local_midnight_also_when_summer_time_ends() {
    // The 25th of October has 25 hours there.
    let times = [
        "2026-10-24T21:59:59Z",
        "2026-10-24T22:00:00Z",
        "2026-10-25T22:59:59Z",
        "2026-10-25T23:00:00Z",
    ];
    assert_eq!(verdicts("LIMIT=1 TIMESPAN=1D WINDOW=CALENDAR", &times), "pprp");
    assert_eq!(verdicts("LIMIT=1 TIMESPAN=1W WINDOW=CALENDAR", &times), "prrp");
    assert_eq!(verdicts("LIMIT=1 TIMESPAN=1MO WINDOW=CALENDAR", &times), "prrr");
    assert_eq!(verdicts("LIMIT=1 TIMESPAN=1D WINDOW=CALENDAR TIMEZONE=UTC", &times), "prpr");
    assert_eq!(verdicts("LIMIT=0 DAYS=SUN", &times), "prrp");
    assert_eq!(verdicts("LIMIT=0 HOURS=00:00-08:00 MODE=DELAY", &times), "pdpd");
}

/// HOURS that began an hour ago, or begin in one, and last two.
fn hours(from_now: i64) -> String {
    let at = |hours: i64| (Timestamp::now() + hours.hours()).strftime("%H:%M").to_string();
    format!("HOURS={}-{}", at(from_now), at(from_now + 2))
}

#[test]
fn quiet_hours_hold_through_a_crash_and_say_until_when() {
    let quiet = |from_now| setup().throttle_out("quiet", &format!("LIMIT=0 {}", hours(from_now)));
    let (mut gateway, mut alice, _) = quiet(-1).link();
    assert_eq!(alice.statuses(numbered("1", 2)), [0, 0]);
    gateway.crash_and_restart();
    let mut smsc = gateway.smsc_bind();
    assert!(smsc.is_quiet());
    let wait =
        gateway.json("explain --user alice --to 1")["policies"][0]["free_in_seconds"].as_f64();
    assert!((3400.0..=3601.0).contains(&wait.unwrap()), "{wait:?}");
    gateway.reload(&quiet(1));
    assert_eq!(smsc.texts(2), ["1", "2"]);
    assert_has(&gateway.run("explain --user alice --to 1"), &["not in force now"]);
}

#[test]
fn nodes_count_a_calendar_period_together_until_its_end() {
    // A zone in which the day is far from its end.
    let hour = Timestamp::now().in_tz("UTC").unwrap().hour();
    let zone = if (3..15).contains(&hour) { "UTC" } else { "Etc/GMT-12" };
    let options = format!("LIMIT=5 TIMESPAN=1D WINDOW=CALENDAR TIMEZONE={zone}");
    let redis = redis();
    let pair: [Gateway; 2] = nodes(&setup().throttle_in("daily", &options), &redis.url());
    assert_eq!(pair.each_ref().map(|node| accepted(&mut node.bind("alice"), "1", 3)), [3, 2]);
    let midnight = Timestamp::now().in_tz(zone).unwrap().end_of_day().unwrap().timestamp();
    let left = midnight.duration_since(Timestamp::now()).as_secs_f64();
    let explained = pair[0].json("explain --user alice --to 1");
    let wait = explained["policies"][0]["free_in_seconds"].as_f64().unwrap();
    assert!((wait - left).abs() < PATIENCE.as_secs_f64(), "{wait} s for {left} s");
}
