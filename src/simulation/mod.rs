//! The real core among simulated clients, SMSCs, disks and Redis, on a simulated clock.
//!
//! One seed draws the configuration, the traffic and the faults, and always gives the same run. The
//! five promises are checked as each PDU leaves a node, and again at the end from all that the
//! peers saw. `scripts/explore` tries new seeds, and prints the whole timeline of one.

mod run;

mod client;
mod node;
mod smsc;

mod promises;

mod world;

mod disk;
mod observations;

mod redis;
mod synced_log;
mod timeline;

mod scenario;

mod aimed;
mod overrides;

mod settings;

mod policy;
mod quirks;

mod focus;
mod pdu;
mod random;

use std::collections::BTreeSet;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use observations::Party;
use promises::Violation;
use run::Run;
use scenario::Scenario;
use timeline::Topic;

/// The seeds that `scripts/test` runs.
const FIXED_SEEDS: Range<u64> = 0..100;

/// Runs one seed. If it breaks a promise, the error has the timeline of the messages concerned.
fn play(seed: u64) -> Result<Run, String> {
    let mut run = Run::new(seed);
    let panicked = |_| Err(Violation::new("A panic", "see above".into(), []));
    let result = catch_unwind(AssertUnwindSafe(|| run.play())).unwrap_or_else(panicked);
    let Err(Violation { promise, what, serials }) = result else { return Ok(run) };
    let mut topics = Vec::new();
    for message in run.world.observed.messages.iter().filter(|it| serials.contains(&it.serial)) {
        topics.push(Topic::Serial(message.serial));
        topics.extend(message.id().map(|id| Topic::Id(id.into())));
    }
    let timeline = describe(&run, Some(&topics));
    Err(format!(
        "Seed {seed} fails. {promise}: {what}.\n{timeline}For all of it: scripts/explore --seed {seed}\n"
    ))
}

fn describe(run: &Run, topics: Option<&[Topic]>) -> String {
    let observed = &run.world.observed;
    let names = observed.binds.iter().enumerate().map(|(number, (&link, bind))| {
        let party = match bind.party {
            Party::Client { user, .. } => format!("{}/{}", user.database, user.name),
            Party::Smsc { .. } => bind.connector.clone(),
        };
        (link, format!("{party} (bind {number}, node {})", bind.node + 1))
    });
    observed.timeline.describe(topics, &names.collect())
}

/// The seeds that `scripts/explore` asks for, as `FIRST..END`.
#[expect(clippy::disallowed_methods)]
fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SIMULATION_SEEDS") else { return FIXED_SEEDS };
    let (first, end) = text.split_once("..").expect("SIMULATION_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn the_five_promises_hold() {
    let mut failures = Vec::new();
    for seed in seeds() {
        if seeds().count() == 1 {
            print_everything(seed);
        }
        failures.extend(play(seed).err());
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

#[expect(clippy::disallowed_macros)]
fn print_everything(seed: u64) {
    let mut run = Run::new(seed);
    let _ = catch_unwind(AssertUnwindSafe(|| run.play()));
    let scenario = &run.scenario;
    let config = scenario.settings.text(0).replace('\n', " ").replace("> ", ">\n");
    let Scenario { focus, smscs, troubles, overrides, .. } = scenario;
    println!("{config}{focus:?}\n{smscs:?}\n{troubles:?}\n{overrides:?}\n{}", describe(&run, None));
}

#[test]
fn a_seed_always_plays_the_same() {
    let digest = |seed| play(seed).unwrap().world.observed.digest();
    for seed in 0..12 {
        assert_eq!(digest(seed), digest(seed), "seed {seed}");
    }
    assert_ne!(digest(0), digest(1));
}

/// A simulation in which nothing happens would keep every promise.
#[test]
fn the_first_seeds_end_messages_in_every_way() {
    let mut causes = BTreeSet::new();
    for seed in FIXED_SEEDS {
        causes.extend(play(seed).unwrap().world.observed.failures.into_iter().map(|it| it.cause));
        if causes.len() == 8 {
            return;
        }
    }
    panic!("only {causes:?}");
}
