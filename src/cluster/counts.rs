//! The policies' counts and the connectors' THROUGHPUT in Redis. `judge.lua` has the same logic as
//! `throttle::KeyCounts` and `Question::decide`, and they must agree.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::{Buf, BufMut};
use redis::{Connection, RedisResult, Script};

use crate::config::{Direction, Window};
use crate::throttle::{
    Check, GuardInputs, GuardState, Inquiry, KNOWN_AFTER, KNOWN_FOR, Key, MemoryKey, Peaks,
    PolicyId, Question, Reading, Rule,
};
use crate::time::{Time, micros};

pub const JUDGE_CODE: &str = concat!(include_str!("guard.lua"), include_str!("judge.lua"));
pub static JUDGE: LazyLock<Script> = LazyLock::new(|| script(JUDGE_CODE));
static BOOK: LazyLock<Script> = LazyLock::new(|| script(include_str!("book.lua")));

/// The Redis key that `clock.lua` uses. It must be the last of every script's KEYS.
pub const CLOCK: &str = "emgd:clock";

pub fn script(code: &str) -> Script {
    Script::new(&[include_str!("clock.lua"), code].concat())
}

/// The codes that `judge.lua` uses for readings.
const UNREAD: u8 = 0;
const FREE: u8 = 1;
const FULL: u8 = 2;
const GREYLISTED: u8 = 3;
const TOO_BIG: u8 = 4;
const GUARDED: u8 = 5;
const EXEMPT: u8 = 6;
const BANNED: u8 = 7;
const LEARNING: u8 = 8;
const RESEND: u8 = 9;

const COUNTS: &str = "emgd:count:";
const OLDER: &[u8] = b":older";

/// The name of the Redis list that holds a key's older marks.
fn list_name(policy: &str, key: Key) -> Vec<u8> {
    let mut digits = [0; 16];
    let _ = hex::encode_to_slice(key.0.to_be_bytes(), &mut digits);
    [COUNTS.as_bytes(), policy.as_bytes(), b":", &digits, OLDER].concat()
}

fn key_of_list(name: &[u8]) -> &[u8] {
    &name[..name.len() - OLDER.len()]
}

/// Fills in the readings of the shared checks. If `inquiry.records`, Redis also counts the
/// messages.
pub fn answer(
    judge: &Script,
    connection: &mut Connection,
    inquiry: &mut Inquiry,
) -> RedisResult<()> {
    let now = inquiry.now;
    let (mut call, mut packed, mut names) = (judge.prepare_invoke(), Vec::new(), Vec::new());
    for question in &inquiry.questions {
        packed.put_u16(question.checks.len() as u16);
        packed.put_u8((question.direction == Direction::In).into());
        for check in &question.checks {
            let (name, rules) = &inquiry.policies[&check.policy];
            pack(check, &rules[question.direction], now, &mut packed);
            names.extend(check.shared_key.map(|key| list_name(name, key)));
            if let Some(earlier) = check.earlier.as_ref().filter(|_| check.reading.is_none()) {
                packed.put_u32(earlier.weight);
                packed.put_f64(earlier.at_in_redis.0 as f64);
            } else if let (Some(key), Some(guard_inputs)) = (check.shared_key, &check.guard_inputs)
            {
                pack_guard_inputs(guard_inputs, &mut packed);
                let further = further_keys(check.policy, key, guard_inputs);
                names.extend(further.map(|(id, key)| list_name(&inquiry.policies[&id].0, key)));
            }
        }
    }
    for name in &names {
        call.key(key_of_list(name));
    }
    let reply: Vec<u8> =
        call.key(&names).key(CLOCK).arg(packed).arg(inquiry.records).invoke(connection)?;
    let mut reply = &reply[..];
    let redis_now = Time(reply.try_get_f64().map_err(std::io::Error::from)? as u64);
    for Question { direction, checks, .. } in &mut inquiry.questions {
        for check in checks.iter_mut().filter(|check| check.shared_key.is_some()) {
            unpack(&mut reply, check, now).map_err(std::io::Error::from)?;
            if *direction == Direction::Out {
                let head_start = inquiry.policies[&check.policy].1[*direction].head_start;
                check.recorded_in_redis = redis_now - head_start;
            }
        }
    }
    Ok(())
}

/// Reads one check's reply, in the layouts of READING in judge.lua and STATE in guard.lua.
fn unpack(reply: &mut &[u8], check: &mut Check, now: Time) -> Result<(), bytes::TryGetError> {
    let (code, wait) = (reply.try_get_u8()?, reply.try_get_f64()?);
    check.count = reply.try_get_f64()? as u32;
    check.reading = match code {
        FREE => Some(Reading::Free),
        FULL => Some(Reading::Full { until: now + Duration::from_micros(wait as u64) }),
        GREYLISTED => Some(Reading::Greylisted),
        TOO_BIG => Some(Reading::TooBig),
        EXEMPT => Some(Reading::Exempt),
        BANNED => Some(Reading::Banned),
        LEARNING => Some(Reading::Learning),
        _ => None,
    };
    if let Some(guard_inputs) = &mut check.guard_inputs {
        guard_inputs.standing = GuardState {
            is_known: reply.try_get_u8()? == 1,
            is_counted: reply.try_get_u8()? == 1,
            is_first_week: reply.try_get_u8()? == 1,
            peak: reply.try_get_f64()? as u32,
            confirmations: reply.try_get_f64()? as u32,
            ..guard_inputs.standing
        };
    }
    Ok(())
}

/// The other keys that guard.lua needs for a check, each with the policy or memory that it belongs
/// to. `guard.unpack` relies on this order.
fn further_keys(
    policy: PolicyId,
    key: Key,
    guard_inputs: &GuardInputs,
) -> impl Iterator<Item = (PolicyId, Key)> {
    let shared = |memory_key: MemoryKey| Some((memory_key.memory, memory_key.shared_key?));
    let keys = [
        guard_inputs.known_key.and_then(shared),
        guard_inputs.recipient_key(key).map(|key| (policy, key)),
        (guard_inputs.guard.credit > 0).then(|| (policy, GuardInputs::credit_key(key))),
        guard_inputs.peak_key.map(|peak_key| (peak_key.memory, key)),
        guard_inputs.peak_key.and_then(shared),
    ];
    keys.into_iter().flatten()
}

/// Appends the inputs in the layout of INPUTS in guard.lua.
fn pack_guard_inputs(guard_inputs: &GuardInputs, out: &mut Vec<u8>) {
    let GuardInputs { guard, standing, .. } = guard_inputs;
    let flags = [
        guard_inputs.known_key.is_some(),
        guard_inputs.recipient.is_some(),
        guard_inputs.is_confirmation,
        standing.is_known,
        standing.is_banned,
        standing.is_first_week,
        standing.is_memory_full,
    ];
    out.extend(flags.map(u8::from));
    [standing.peak, guard.learn, guard.credit].into_iter().for_each(|number| out.put_u32(number));
    [KNOWN_AFTER, KNOWN_FOR, Peaks::MEMORY]
        .into_iter()
        .for_each(|span| out.put_f64(micros(span) as f64));
}

/// Appends a check in the layout of CHECK in judge.lua.
fn pack(check: &Check, rule: &Rule, now: Time, out: &mut Vec<u8>) {
    let (code, wait) = match check.reading {
        None if check.earlier.is_some() => (RESEND, Duration::ZERO),
        None if check.guard_inputs.is_some() => (GUARDED, Duration::ZERO),
        None => (UNREAD, Duration::ZERO),
        Some(Reading::Banned) => (BANNED, Duration::ZERO),
        Some(Reading::Free | Reading::Exempt | Reading::Learning) => (FREE, Duration::ZERO),
        Some(Reading::Full { until }) => (FULL, until.since(now)),
        Some(Reading::Greylisted) => (GREYLISTED, Duration::ZERO),
        Some(Reading::TooBig) => (TOO_BIG, Duration::ZERO),
    };
    let (every, before_count) = match rule.window {
        Window::Sliding { every } => (every, 0),
        Window::Fixed { before_count } => (0, before_count),
    };
    out.extend([check.mode as u8, code]);
    [check.weight, check.ahead, check.limit, every, before_count]
        .into_iter()
        .for_each(|number| out.put_u32(number));
    [rule.span, rule.head_start, rule.round, check.delay_left.unwrap_or(Duration::MAX), wait]
        .into_iter()
        .for_each(|span| out.put_f64(micros(span) as f64));
}

/// Books `span` of a connector's THROUGHPUT for this node. Returns how long until the booking
/// starts.
pub fn book(connection: &mut Connection, connector: &str, span: Duration) -> RedisResult<Duration> {
    BOOK.key(format!("emgd:pace:{connector}"))
        .key(CLOCK)
        .arg(span.as_nanos().div_ceil(1000) as u64)
        .invoke(connection)
        .map(Duration::from_micros)
}

pub fn reset(connection: &mut Connection, policy: &str, keys: Option<Vec<Key>>) -> RedisResult<()> {
    match keys {
        Some(keys) => keys.iter().try_for_each(|&key| {
            let list = list_name(policy, key);
            redis::cmd("UNLINK").arg(key_of_list(&list)).arg(&list).exec(connection)
        }),
        None => for_each_key(connection, policy, |pipe, key| pipe.cmd("UNLINK").arg(key)),
    }
}

/// Makes all of a policy's keys expire `span` from now, so that they last for a longer TIMESPAN.
pub fn prolong(connection: &mut Connection, policy: &str, span: Duration) -> RedisResult<()> {
    for_each_key(connection, policy, |pipe, key| {
        pipe.cmd("PEXPIRE").arg(key).arg(span.as_millis() as u64)
    })
}

fn for_each_key(
    connection: &mut Connection,
    policy: &str,
    add: impl for<'a> Fn(&'a mut redis::Pipeline, &str) -> &'a mut redis::Pipeline,
) -> RedisResult<()> {
    let (mut cursor, pattern) = (0_u64, format!("{COUNTS}{policy}:*"));
    loop {
        let keys: Vec<String>;
        (cursor, keys) =
            redis::cmd("SCAN").arg((cursor, "MATCH", &pattern, "COUNT", 1000)).query(connection)?;
        if !keys.is_empty() {
            keys.iter().fold(&mut redis::pipe(), |pipe, key| add(pipe, key)).exec(connection)?;
        }
        if cursor == 0 {
            return Ok(());
        }
    }
}
