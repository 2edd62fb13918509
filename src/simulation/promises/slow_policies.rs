//! LEARN, KNOWN, CREDIT and a daily cap on COST pass just what the manual says.
//!
//! In the weeks, no fault leaves a message in doubt. So this model can predict every verdict, and a
//! refusal too many fails the run just as a message too many does.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::evidence::{Evidence, Violation};
use crate::simulation::observations::Message;
use crate::simulation::policy::{SlowPolicies, price_in_cents, sms_count};
use crate::time::{DAY, Time};

const PROMISE: &str = "A limit over days is wrong";
const KNOWN_AFTER: Duration = Duration::from_secs(3 * 86_400);
const FIRST_WEEK: Duration = Duration::from_secs(7 * 86_400);
/// A day's traffic raises a limit from so many days later, and until it is so many days old.
const FIRST_DAY_USED: u64 = 3;
const LAST_DAY_USED: u64 = 14;

pub fn check(evidence: Evidence) -> Result<(), Violation> {
    let observed = evidence.observed;
    let (since, settings) = observed.settings.last().unwrap();
    let Some(policies) = &settings.slow_policies else { return Ok(()) };
    let mut users: HashMap<&str, UserModel> = HashMap::new();
    let mut confirmations = observed.confirmations.iter().peekable();
    for message in
        observed.messages.iter().filter(|it| it.came > *since && observed.is_submission(it))
    {
        while let Some(&(at, index)) = confirmations.next_if(|(at, _)| *at < message.came) {
            let confirmed = &observed.messages[index];
            users
                .entry(observed.user(confirmed).name)
                .or_default()
                .confirm(confirmed, at, policies);
        }
        let passes = users.entry(observed.user(message).name).or_default().judge(message, policies);
        if passes != message.is_acknowledged() {
            let verdict = if passes { "is refused" } else { "passes" };
            let what = format!("#{} {verdict} under {policies:?}", message.serial);
            return Err(Violation::new(PROMISE, what, [message]));
        }
    }
    Ok(())
}

fn day_of(time: Time) -> u64 {
    time.since(Time::ZERO).as_secs() / DAY.as_secs()
}

#[derive(Default)]
struct UserModel {
    /// When the user's first week began, and the day of the last accepted message.
    activity: Option<(Time, u64)>,
    /// From when each phone is known.
    known_from: HashMap<String, Time>,
    keys: HashMap<String, KeyModel>,
    /// In cents, by day.
    spent: HashMap<u64, u32>,
}

#[derive(Default)]
struct KeyModel {
    counted: Vec<Time>,
    confirmed: Vec<Time>,
    /// The highest count on each day.
    peaks: BTreeMap<u64, u32>,
    /// The days on which the key reached its limit, each with the peak that had been learned by
    /// then.
    limit_reached: BTreeMap<u64, u32>,
}

impl KeyModel {
    /// A day on which the limit was reached keeps what was learned, and so do the days next to it,
    /// which may have a share of the same attack.
    fn learned(&self, today: u64) -> u32 {
        let peak_of = |day: u64| match self.limit_reached.get(&day) {
            Some(&kept) => kept,
            None => {
                let neighbours = self.limit_reached.range(day - 1..=day + 1).map(|(_, &kept)| kept);
                neighbours.fold(self.peaks.get(&day).copied().unwrap_or(0), u32::min)
            }
        };
        (today - LAST_DAY_USED..=today - FIRST_DAY_USED).map(peak_of).max().unwrap()
    }
}

impl UserModel {
    fn knows(&self, phone: &str, now: Time, policies: &SlowPolicies) -> bool {
        policies.spares_known && self.known_from.get(phone).is_some_and(|&from| from <= now)
    }

    fn key(&mut self, phone: &str, policies: &SlowPolicies) -> &mut KeyModel {
        let digits = if policies.is_by_network { 4 } else { 0 };
        self.keys.entry(phone[..digits].into()).or_default()
    }

    fn confirm(&mut self, message: &Message, now: Time, policies: &SlowPolicies) {
        let phone = message.sm.phone();
        if !self.knows(phone, now, policies) {
            self.key(phone, policies).confirmed.push(now);
            self.known_from.insert(phone.into(), now);
        }
    }

    /// Returns whether the message passes, and counts it if so.
    fn judge(&mut self, message: &Message, policies: &SlowPolicies) -> bool {
        let (phone, now, today) = (message.sm.phone(), message.came, day_of(message.came));
        let active = self.activity.filter(|&(_, last_day)| last_day + LAST_DAY_USED >= today);
        let first_seen = active.map_or(now, |(first_seen, _)| first_seen);
        let only_logs = policies.learn.is_some() && now < first_seen + FIRST_WEEK;
        let is_known = self.knows(phone, now, policies);
        let cost = sms_count(&message.sm.text) * price_in_cents(phone);
        let spent = self.spent.get(&today).unwrap_or(&0) + cost;

        let key = self.key(phone, policies);
        let recent =
            |times: &[Time]| times.iter().filter(|&&at| at + policies.span > now).count() as u32;
        let (count, learned) = (recent(&key.counted), key.learned(today));
        let limit = policies.limit.max(policies.learn.unwrap_or(0) * learned)
            + policies.credit.unwrap_or(0) * recent(&key.confirmed);
        if count >= limit && !is_known && !only_logs {
            key.limit_reached.entry(today).or_insert(learned);
            return false;
        } else if policies.daily_cents.is_some_and(|most| spent > most) {
            return false;
        } else if !is_known {
            key.counted.push(now);
            let peak = key.peaks.entry(today).or_default();
            *peak = (count + 1).max(*peak);
        }
        self.spent.insert(today, spent);
        self.known_from.entry(phone.into()).or_insert(now + KNOWN_AFTER);
        self.activity = Some((first_seen, today));
        true
    }
}
