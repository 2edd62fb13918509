use std::time::Duration;

use proptest::prelude::*;

use super::cases::{NOW, engine, question};
use super::*;
use crate::config::Direction::{self, In, Out};
use crate::smpp::{Address, Sm};
use crate::testing::seeded;
use crate::time::Time;

const HOUR: Duration = Duration::from_secs(3600);

fn judge(engine: &mut Engine, direction: Direction, message: &str, now: Time) -> Question {
    let mut questions = [question(engine, direction, message)];
    engine.judge(&mut questions, now);
    questions[0].clone()
}

fn passes(engine: &mut Engine, message: &str, now: Time) -> bool {
    judge(engine, In, message, now).verdict == Verdict::Pass
}

#[test]
fn the_common_cases_hold() {
    cases::run(|_| {}, &mut |engine, questions| engine.judge(questions, NOW));
}

#[test]
fn values_do_not_run_together_in_a_key() {
    let mut engine = engine("p", "LIMIT=1 KEYS=USERNAME,SOURCEADDR");
    let mut key = |user, source: &[u8]| {
        let sm = Sm { source: Address::guess(source), ..Sm::default() };
        engine.question(&engine.ids(), Ask::whole(In), &Subject::new(&sm, user)).checks[0].key
    };
    assert_ne!(key("ab", b"c"), key("a", b"bc"));
    assert_ne!(key("c", b"ab"), key("bc", b"a"));
}

#[test]
fn a_template_folds_case_space_and_digits() {
    let mut engine = engine("p", "LIMIT=1 KEYS=TEMPLATE");
    let mut key = |short_message: &[u8]| {
        let sm = Sm { short_message, ..Sm::default() };
        engine.question(&engine.ids(), Ask::whole(In), &Subject::new(&sm, "")).checks[0].key
    };
    assert_eq!(key(b"Your code is 1234"), key(b" YOUR  code\nis 7"));
    assert_ne!(key(b"Your code is 1234"), key(b"Your code is"));
}

#[test]
fn day_and_week_long_spans_end_on_the_microsecond() {
    for (written, hours) in [("1D", 24), ("1W", 168), ("31D", 744)] {
        let mut engine = engine("p", &format!("LIMIT=1 TIMESPAN={written}"));
        let end = NOW + hours * HOUR;
        assert!(passes(&mut engine, "1", NOW));
        assert!(!passes(&mut engine, "1", Time(end.0 - 1)));
        assert!(passes(&mut engine, "1", end));
    }
}

#[test]
fn a_fixed_period_starts_at_the_first_message_and_frees_all_at_once() {
    let mut engine = engine("p", "LIMIT=2 WINDOW=FIXED");
    let passed =
        [0, 59, 59, 60, 61, 62].map(|minute| passes(&mut engine, "1", NOW + minute * HOUR / 60));
    assert_eq!(passed, [true, true, false, true, true, false]);
}

#[test]
fn keys_age_out_and_max_keys_drops_the_one_nearest_expiry() {
    let mut engine = engine("p", "LIMIT=2 KEYS=DESTADDR MAX_KEYS=2");
    for (second, destination) in ["1", "2", "1", "3"].into_iter().enumerate() {
        assert!(passes(&mut engine, destination, NOW + Duration::from_secs(second as u64)));
    }
    assert_eq!((engine.keys(PolicyId(0), In), engine.evicted(PolicyId(0))), (2, 1));
    assert!(!passes(&mut engine, "1", NOW + HOUR / 2), "2 went, not 1");
    assert!(engine.forget_aged(NOW + 2 * HOUR));
    assert_eq!(engine.keys(PolicyId(0), In), 0);
}

#[test]
fn a_refund_gives_back_exactly_its_own_place() {
    let mut engine = engine("p", "LIMIT=2 MODE=DELAY");
    let first = judge(&mut engine, In, "1", NOW).checks.remove(0);
    judge(&mut engine, In, "1", NOW + HOUR / 4);
    engine.apply(
        first.policy,
        Change::Refund(Charge { direction: In, key: first.key, weight: 1, at: NOW }),
    );
    assert!(passes(&mut engine, "1", NOW + HOUR / 2));
    let until = NOW + HOUR / 4 + HOUR;
    assert_eq!(
        judge(&mut engine, In, "1", NOW + HOUR / 2).verdict,
        Verdict::Delay { by: 0, until }
    );
}

#[test]
fn without_the_others_a_node_keeps_to_its_share() {
    let mut engine = engine("p", "LIMIT=10|LIMIT=5 SCOPE=LOCAL");
    engine.split_among = Some(3);
    assert_eq!((0..10).filter(|_| passes(&mut engine, "1", NOW)).count(), 3);
}

/// A plain model of a policy: it keeps every message's time, and recounts for each question.
#[derive(Clone, Debug)]
struct Naive {
    by_destination: bool,
    limit: usize,
    span: Duration,
    mode: &'static str,
    seen: Vec<(u8, Time)>,
}

impl Naive {
    fn has_room(&self, destination: u8, now: Time) -> bool {
        let counts = |&&(other, at): &&(u8, Time)| {
            (!self.by_destination || other == destination) && at + self.span > now
        };
        self.seen.iter().filter(counts).count() < self.limit
    }

    fn free_at(&self, destination: u8, now: Time) -> Time {
        let ends = self.seen.iter().map(|&(_, at)| at + self.span).filter(|&end| end > now);
        [now]
            .into_iter()
            .chain(ends)
            .filter(|&time| self.has_room(destination, time))
            .min()
            .unwrap()
    }
}

fn naive_verdict(
    policies: &mut [Naive],
    direction: Direction,
    destination: u8,
    now: Time,
) -> Verdict {
    if let Some(by) =
        policies.iter().position(|p| p.mode == "REJECT" && !p.has_room(destination, now))
    {
        return Verdict::Reject { by };
    }
    let waits = policies.iter().enumerate().filter(|(_, p)| p.mode == "DELAY");
    let longest = waits
        .map(|(by, p)| (p.free_at(destination, now), by))
        .rev()
        .max_by_key(|&(until, _)| until);
    let delay = longest.filter(|&(until, _)| until > now);
    for policy in policies {
        let taken = delay.is_none() || direction == In && policy.mode != "DELAY";
        if taken && policy.has_room(destination, now) {
            policy.seen.push((destination, now));
        }
    }
    delay.map_or(Verdict::Pass, |(until, by)| Verdict::Delay { by, until })
}

fn naive_policies() -> impl Strategy<Value = Vec<Naive>> {
    let policy = (
        any::<bool>(),
        1..6_usize,
        1..8_u64,
        prop::sample::select(&["LOG", "DELAY", "REJECT"][..]),
    );
    let naive = |(by_destination, limit, span, mode)| Naive {
        by_destination,
        limit,
        span: Duration::from_secs(span),
        mode,
        seen: Vec::new(),
    };
    prop::collection::vec(policy.prop_map(naive), 1..4)
}

fn settings(policies: &[Naive]) -> String {
    let one = |p: &Naive| {
        let keys = if p.by_destination { " KEYS=DESTADDR" } else { "" };
        format!("LIMIT={} TIMESPAN={} MODE={}{keys}", p.limit, p.span.as_secs(), p.mode)
    };
    policies.iter().map(one).collect::<Vec<_>>().join("|")
}

proptest! {
    #![proptest_config(seeded(200))]

    /// The model passes exactly what has room, so agreeing with it shows that no span holds more
    /// than LIMIT, that nothing is refused that could pass, and that a stated delay is exact.
    #[test]
    fn verdicts_are_those_of_a_naive_model_also_after_a_restart(
        mut policies in naive_policies(),
        direction in prop::sample::select(&[In, Out][..]),
        steps in prop::collection::vec((0..3_u8, 0..5_u32, 0..20_u8), 1..120),
    ) {
        let mut live = engine("p", &settings(&policies));
        let mut now = NOW;
        for (destination, quarters, event) in steps {
            now = now + quarters * Duration::from_millis(250);
            if event == 0 {
                let mut restarted = engine("p", &settings(&policies));
                live.drain_journals(|_, id, changes| {
                    changes.iter().for_each(|&change| _ = restarted.apply(id, change))
                });
                live = restarted;
            } else if event < 5 {
                live.forget_aged(now);
            }
            let expected = naive_verdict(&mut policies, direction, destination, now);
            prop_assert_eq!(judge(&mut live, direction, &destination.to_string(), now).verdict, expected);
        }
    }

    #[test]
    fn the_time_stated_for_a_place_in_line_is_when_it_passes(
        limit in 1..5_u32,
        gaps in prop::collection::vec(0..30_u32, 0..8),
        waiting in 1..12_usize,
    ) {
        let mut engine = engine("p", &format!("LIMIT={limit}"));
        let mut now = NOW;
        for gap in gaps {
            now = now + gap * HOUR / 60;
            judge(&mut engine, Out, "1", now);
        }
        let mut line = vec![question(&mut engine, Out, "1"); waiting];
        engine.judge(&mut line, now);
        for stated in line {
            let Verdict::Delay { until, .. } = stated.verdict else { continue };
            if until > now {
                prop_assert_ne!(judge(&mut engine, Out, "1", Time(until.0 - 1)).verdict, Verdict::Pass);
            }
            prop_assert_eq!(judge(&mut engine, Out, "1", until).verdict, Verdict::Pass);
            now = until;
        }
    }
}

proptest! {
    #![proptest_config(seeded(10))]

    #[test]
    fn sampling_never_passes_the_limit_and_errs_by_less_than_a_sample(
        limit in 250..1100_u32,
        gaps in prop::collection::vec(0..1500_u64, 4000),
    ) {
        let mut engine = engine("p", &format!("LIMIT={limit} TIMESPAN=1 PRECISION=SAMPLED"));
        let rule = engine.policy(PolicyId(0)).clone();
        let crate::config::Window::Sliding { every } = rule.window else { panic!("not sliding") };
        let (mut now, mut passed) = (NOW, Vec::new());
        for gap in gaps {
            now = Time(now.0 + gap);
            let in_span = (passed.len() - passed.partition_point(|&at| at + rule.span <= now)) as u32;
            if passes(&mut engine, "1", now) {
                prop_assert!(in_span < rule.limit);
                passed.push(now);
            } else {
                prop_assert!(in_span + every > rule.limit);
            }
        }
    }
}
