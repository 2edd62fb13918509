//! What must hold for any input to each of our parsers. `scripts/fuzz` searches for inputs by
//! coverage, and the tests try damaged copies of the seeds.
//!
//! When the fuzzer finds a failing input, add the input to its target's seeds. The tests also run
//! every seed undamaged.

mod files;
mod stored;
mod wire;

struct Target {
    name: &'static str,
    seeds: fn() -> Vec<Vec<u8>>,
    /// Runs the parser on one input, and panics if an invariant is broken.
    check: fn(&[u8]),
}

const TARGETS: [Target; 10] = [
    Target { name: "frames", seeds: wire::streams, check: wire::frames },
    Target { name: "views", seeds: wire::bodies, check: wire::views },
    Target { name: "receipts", seeds: wire::bodies, check: wire::receipts },
    Target { name: "text", seeds: wire::texts, check: wire::text },
    Target { name: "proxy", seeds: wire::proxy_headers, check: wire::proxy },
    Target { name: "config", seeds: files::configs, check: files::config },
    Target { name: "routing", seeds: files::tables, check: files::routing },
    Target { name: "lists", seeds: files::lists, check: files::list },
    Target { name: "traffic", seeds: files::exports, check: files::traffic },
    Target { name: "stored", seeds: stored::seeds, check: stored::check },
];

#[cfg(fuzzing)]
static CHOSEN: std::sync::LazyLock<&Target> = std::sync::LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap();
    TARGETS.iter().find(|target| target.name == name).expect("FUZZ_TARGET names no target")
});

/// Checks one input against the target that FUZZ_TARGET names.
#[cfg(fuzzing)]
pub fn fuzz(input: &[u8]) {
    (CHOSEN.check)(input);
}

/// Writes the seeds of FUZZ_TARGET's target into the directory that FUZZ_CORPUS names.
#[cfg(fuzzing)]
pub fn write_seeds() {
    let corpus = std::env::var("FUZZ_CORPUS").unwrap();
    for (number, seed) in (CHOSEN.seeds)().iter().enumerate() {
        std::fs::write(format!("{corpus}/seed-{number}"), seed).unwrap();
    }
}

#[cfg(test)]
mod tests {
    use proptest::test_runner::TestRunner;

    use super::*;
    use crate::testing::{mutated, seeded};

    #[test]
    fn every_parser_takes_its_seeds_and_damaged_copies_of_them() {
        for Target { name, seeds, check } in TARGETS {
            seeds().iter().for_each(|seed| check(seed));
            let cases =
                if ["config", "routing", "lists", "traffic"].contains(&name) { 1000 } else { 4000 };
            let outcome = TestRunner::new(seeded(cases)).run(&mutated(seeds()), |input| {
                check(&input);
                Ok(())
            });
            assert_eq!(outcome, Ok(()), "{name}");
        }
    }
}
