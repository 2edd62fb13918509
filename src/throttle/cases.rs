//! Cases that every way of reaching verdicts must pass: the engine alone, and the engine on Redis.
//!
//! Each case is judged in one batch, at one instant, so it does not matter whose clock is used.

use super::*;
use crate::config::Direction::{self, In, Out};
use crate::smpp::{Command, Draft, Sm};
use crate::testing::config;
use crate::time::Time;

/// The policies' settings, with `|` between policies; the direction; the messages, as
/// `destination[:length of text][/parts]`; and their verdicts: `+`, or `d`, `r` or `l` (for LOG)
/// with the policy's number, and for a delay the hours.
const CASES: &[(&str, Direction, &str, &str)] = &[
    ("KEYS=DESTADDR LIMIT=2", In, "1 +1 001 2", "+ + r0 +"),
    ("LIMIT=2", Out, "1 2 3 4 5", "+ + d0:1 d0:1 d0:2"),
    ("LIMIT=3|KEYS=DESTADDR LIMIT=1", In, "1 1 1 2 3 4", "+ r1 r1 + + r0"),
    ("LIMIT=1|LIMIT=1 TIMESPAN=3H|LIMIT=1 TIMESPAN=2H", Out, "1 1", "+ d1:3"),
    ("LIMIT=1 MODE=DELAY|LIMIT=2", In, "1 1 1", "+ d0:1 r1"),
    ("LIMIT=1|LIMIT=2 MODE=REJECT", Out, "1 1 1", "+ d0:1 d0:2"),
    ("LIMIT=1 MODE=LOG|LIMIT=2", In, "1 1 1", "+ l0 r1"),
    ("LIMIT=1 MAX_DELAY=150M", Out, "1 1 1 1", "+ d0:1 d0:2 r0"),
    ("LIMIT=4 COUNT=PARTS", In, "1:400 1:200 1", "+ r0 +"),
    ("LIMIT=4 COUNT=PARTS", Out, "1:400 1:200 1 1:900", "+ d0:1 d0:1 r0"),
    ("LIMIT=4 COUNT=PARTS|LIMIT=2", In, "1/3 1/2 1 1", "+ r0 + r0"),
    ("LIMIT=5 WINDOW=FIXED BEFORE_COUNT=3", In, "1 1 1 1 1 1", "r0 r0 + + + r0"),
    ("LIMIT=3 WINDOW=FIXED BEFORE_COUNT=2 MODE=LOG", In, "1 1 1 1", "l0 + + l0"),
    ("LIMIT=2 WINDOW=FIXED", Out, "1 1 1 1 1", "+ + d0:1 d0:1 d0:2"),
    ("KEYS=DESTADDR:2 LIMIT=1 EXCEPT=DESTADDR:461", In, "461 461 462 463 47", "+ + + r0 +"),
    ("KEYS=DESTADDR:-1 LIMIT=2 COUNT=RECIPIENTS", In, "11 11 12 13 12 21", "+ + + r0 + +"),
    ("LIMIT=2 COUNT=RECIPIENTS|KEYS=DESTADDR LIMIT=1", In, "1 1 2 3", "+ r1 + r0"),
    ("LIMIT=1 LEARN=3|LIMIT=2", In, "1 1 1", "+ l0 r1"),
    ("LIMIT=3 SCOPE=LOCAL|KEYS=DESTADDR LIMIT=1", In, "1 1 2 2 3 4 4", "+ r1 + r1 + r0 r0"),
    ("KEYS=DESTADDR LIMIT=1 SCOPE=LOCAL|LIMIT=2", In, "1 1 2 3 3", "+ r0 + r1 r1"),
];

/// An engine for policies written as in [`CASES`]. They are named after `name`, and span an hour
/// unless they say otherwise.
pub fn engine(name: &str, policies: &str) -> Engine {
    let mut engine = Engine::default();
    reconfigure(&mut engine, name, policies);
    engine
}

pub fn reconfigure(engine: &mut Engine, name: &str, policies: &str) {
    let section = |(number, settings): (usize, &str)| {
        let span = if settings.contains("TIMESPAN") { "" } else { "TIMESPAN=1H" };
        format!("THROTTLE {name}{number} <\n{}\n{span}\n>\n", settings.replace(' ', "\n"))
    };
    engine.configure(
        &config(&policies.split('|').enumerate().map(section).collect::<String>()).policies,
    );
}

/// The question about a message written as in [`CASES`].
pub fn question(engine: &mut Engine, direction: Direction, message: &str) -> Question {
    let (message, parts) =
        message.split_once('/').map_or((message, None), |(m, n)| (m, n.parse().ok()));
    let (destination, length) = message.split_once(':').unwrap_or((message, "1"));
    let body = Draft { source: "", destination, text: &"x".repeat(length.parse().unwrap()) }.body();
    let sm = Sm::parse(Command::SubmitSm, &body).unwrap();
    let ask =
        Ask { position: parts.map_or(Position::Whole, Position::First), ..Ask::whole(direction) };
    engine.question(&engine.ids(), ask, &Subject::new(&sm, "user"))
}

/// The question that confirms a message to this destination.
pub fn confirmation(engine: &mut Engine, destination: &str) -> Question {
    let body = Draft { source: "", destination, text: "" }.body();
    let sm = Sm::parse(Command::SubmitSm, &body).unwrap();
    engine.confirmation(&engine.ids(), &Subject::new(&sm, "user"))
}

pub const NOW: Time = Time(1_800_000_000_000_000);

/// The verdicts on `messages`, written as in [`CASES`].
pub fn verdicts(
    engine: &mut Engine,
    direction: Direction,
    messages: &str,
    judge: &mut dyn FnMut(&mut Engine, &mut [Question]),
) -> String {
    let mut questions: Vec<_> =
        messages.split(' ').map(|m| question(engine, direction, m)).collect();
    judge(engine, &mut questions);
    let verdict = |question: &Question| {
        let number = |by: usize| question.checks[by].policy.0;
        match (question.verdict, question.checks.iter().position(Check::is_triggered)) {
            (Verdict::Pass, None) => "+".into(),
            (Verdict::Pass, Some(by)) => format!("l{}", number(by)),
            (Verdict::Reject { by }, _) => format!("r{}", number(by)),
            (Verdict::Delay { by, until }, _) => {
                format!("d{}:{:.0}", number(by), until.since(NOW).as_secs_f64() / 3600.0)
            }
        }
    };
    questions.iter().map(verdict).collect::<Vec<_>>().join(" ")
}

pub fn run(prepare: impl Fn(&mut Engine), judge: &mut dyn FnMut(&mut Engine, &mut [Question])) {
    for (number, &(policies, direction, messages, expected)) in CASES.iter().enumerate() {
        let mut engine = engine(&format!("case{number}-"), policies);
        prepare(&mut engine);
        assert_eq!(verdicts(&mut engine, direction, messages, judge), expected, "{policies}");
    }
    let mut engine = engine("reloaded", "LIMIT=2 KEYS=USERNAME,DESTADDR");
    prepare(&mut engine);
    assert_eq!(verdicts(&mut engine, In, "1 1 1", judge), "+ + r0");
    assert_eq!(verdicts(&mut engine, Out, "1", judge), "+", "directions count apart");
    reconfigure(
        &mut engine,
        "reloaded",
        "LIMIT=3 KEYS=DESTADDR,USERNAME PRECISION=SAMPLED TIMESPAN=2H",
    );
    assert_eq!(verdicts(&mut engine, In, "1 1", judge), "+ r0", "the history is kept");
    reconfigure(&mut engine, "reloaded", "LIMIT=1 KEYS=DESTADDR");
    assert_eq!(verdicts(&mut engine, In, "1 1", judge), "+ r0", "other KEYS start afresh");
}
