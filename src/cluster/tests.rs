use std::process::{Child, Command, Stdio};

use redis::{Connection, Script};

use super::*;
use crate::config::Direction;
use crate::throttle::{EarlierCount, Engine, Question, Secret, Verdict, cases};
use crate::time::Time;

/// A Redis of the test's own, whose clock is the time that is handed to `judge`.
struct Redis {
    server: Child,
    connection: Connection,
    script: Script,
    _dir: tempfile::TempDir,
}

impl Redis {
    fn start() -> Redis {
        let dir = tempfile::tempdir().unwrap();
        let socket = dir.path().join("redis.sock");
        let server = Command::new("redis-server")
            .args(["--port", "0", "--save", "", "--unixsocket"])
            .arg(&socket)
            .current_dir(dir.path())
            .stdout(Stdio::null())
            .spawn()
            .expect("this test needs redis-server on the PATH; scripts/test provides it");
        let client = redis::Client::open(format!("redis+unix://{}", socket.display())).unwrap();
        let pause = || std::thread::sleep(Duration::from_millis(10));
        let connection =
            (0..1000).find_map(|_| client.get_connection().inspect_err(|_| pause()).ok());
        let script =
            ["local now = tonumber(redis.call('GET', 'now'))\n", super::counts::JUDGE_CODE]
                .concat();
        Redis { server, connection: connection.unwrap(), script: Script::new(&script), _dir: dir }
    }

    fn judge(&mut self, engine: &mut Engine, mut questions: &mut [Question], now: Time) {
        redis::cmd("SET").arg(("now", now.0)).exec(&mut self.connection).unwrap();
        while !questions.is_empty() {
            let mut answer = engine.inquiry(questions, now, true);
            counts::answer(&self.script, &mut self.connection, &mut answer).unwrap();
            let (read, rest) = questions.split_at_mut(answer.questions.len());
            read.clone_from_slice(&answer.questions);
            engine.judge(read, now);
            questions = rest;
            // Clear the engine's own counts of shared policies, so that only Redis can give the
            // next verdicts. The peaks stay, because the nodes learn those, not Redis.
            let mut shared = engine.stored_ids();
            shared.retain(|&id| {
                engine.policy(id).shared && !engine.policy(id).name.ends_with("~peaks")
            });
            shared.into_iter().for_each(|id| engine.clear(id));
        }
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

fn share(engine: &mut Engine) {
    engine.shared_secret = Some(Secret::default());
}

#[test]
fn the_common_cases_hold_on_redis() {
    let mut redis = Redis::start();
    cases::run(share, &mut |engine, questions| redis.judge(engine, questions, cases::NOW));
}

/// Each verdict is checked against a plain list of when each message last left.
#[test]
fn a_resend_moves_its_count_to_the_present_here_and_in_redis() {
    let (mut redis, mut random) = (Redis::start(), fastrand::Rng::with_seed(58));
    // With the last limit, many counts lie further back than Redis rewrites.
    for (limit, pauses) in [(1, 0..3000), (5, 0..900), (20, 0..2), (20, 0..300), (200, 1..12)] {
        let name = format!("resend{limit}-{}-", pauses.end);
        let [mut local, mut shared] =
            [(); 2].map(|()| cases::engine(&name, &format!("LIMIT={limit}")));
        share(&mut shared);
        let (mut now, mut left) = (cases::NOW, Vec::<(Time, [EarlierCount; 2])>::new());
        for _ in 0..900 {
            now = now + Duration::from_secs(random.u64(pauses.clone()));
            let resent = random.choice(left.len().saturating_sub(2 * limit)..left.len());
            let resent = resent.filter(|_| random.bool());
            let mut both =
                [&mut local, &mut shared].map(|it| [cases::question(it, Direction::Out, "1")]);
            if let Some(index) = resent {
                both.iter_mut()
                    .zip(left[index].1)
                    .for_each(|([it], own)| it.ask_about_resend(&[own]));
            }
            local.judge(&mut both[0], now);
            redis.judge(&mut shared, &mut both[1], now);

            let is_live = |index: &usize| left[*index].0 + Duration::from_secs(3600) > now;
            let others = (0..left.len()).filter(is_live).filter(|&it| Some(it) != resent).count();
            let [here, there] = both.each_ref().map(|[it]| it.verdict == Verdict::Pass);
            // With the last limit Redis may keep a count for too long. So it may refuse early, and
            // the list follows only the messages that Redis passes.
            let is_exact = limit < 200;
            assert!(here == (others < limit) || !is_exact, "{others} others under {limit}");
            assert!(there == (others < limit) || !is_exact && !there, "{others} under {limit}");
            if there {
                resent.map(|index| left.remove(index));
                left.push((now, both.map(|[it]| it.checks[0].count_left())));
            }
        }
        assert!(left.len() >= limit, "{} under {limit}", left.len());
    }
}

#[test]
fn as_time_passes_redis_reaches_the_verdicts_of_the_local_engine() {
    const POLICIES: [&str; 7] = [
        "LIMIT=1",
        "LIMIT=7 KEYS=DESTADDR",
        "LIMIT=12 COUNT=PARTS MODE=DELAY",
        "LIMIT=20 TIMESPAN=3H MAX_DELAY=1H MODE=DELAY",
        "LIMIT=5 WINDOW=FIXED KEYS=DESTADDR",
        "LIMIT=6 WINDOW=FIXED BEFORE_COUNT=2 MODE=LOG",
        "LIMIT=258 PRECISION=SAMPLED TIMESPAN=1D",
    ];
    let (mut redis, mut random) = (Redis::start(), fastrand::Rng::with_seed(6379));
    for round in 0..30 {
        let policies = [round, random.usize(..)].map(|n| POLICIES[n % POLICIES.len()]).join("|");
        let [mut local, mut shared] =
            [(); 2].map(|()| cases::engine(&format!("r{round}-"), &policies));
        share(&mut shared);
        let (direction, mut now) = (Direction::BOTH[round % 2], cases::NOW);
        for _ in 0..150 {
            now =
                now + Duration::from_secs(random.choice([0, 1, 60, 300, 300, 900, 3600]).unwrap());
            let message =
                |_| format!("{}:{}", random.u8(1..3), random.choice([1, 1, 400]).unwrap());
            let messages: Vec<String> = (0..3).map(message).collect();
            let ask = |engine: &mut Engine| -> Vec<Question> {
                messages.iter().map(|message| cases::question(engine, direction, message)).collect()
            };
            let (mut here, mut there) = (ask(&mut local), ask(&mut shared));
            local.judge(&mut here, now);
            redis.judge(&mut shared, &mut there, now);
            let outcome = |question: &Question| {
                (
                    question.verdict,
                    question.checks.iter().map(|check| check.reading).collect::<Vec<_>>(),
                )
            };
            let [here, there] =
                [here, there].map(|all| all.iter().map(outcome).collect::<Vec<_>>());
            assert_eq!(here, there, "{policies}");
        }
    }
}

#[test]
fn through_two_weeks_of_pumping_redis_reaches_the_verdicts_of_the_local_engine() {
    const POLICIES: [&str; 5] = [
        "KEYS=DESTADDR:-1 LIMIT=2 COUNT=RECIPIENTS BAN=2H KNOWN=DESTADDR",
        "KEYS=USERNAME LIMIT=2 LEARN=1.5 KNOWN=DESTADDR",
        "KEYS=DESTADDR:1 LIMIT=3 TIMESPAN=6H CREDIT=2 KNOWN=DESTADDR",
        "LIMIT=4 TIMESPAN=1D LEARN=2 CREDIT=1 COUNT=RECIPIENTS",
        "LIMIT=3 CREDIT=1 MODE=LOG",
    ];
    let (mut redis, mut random) = (Redis::start(), fastrand::Rng::with_seed(14));
    let mut readings = std::collections::HashSet::new();
    for round in 0..10 {
        redis::cmd("FLUSHALL").exec(&mut redis.connection).unwrap();
        let policies = [round, random.usize(..)].map(|n| POLICIES[n % POLICIES.len()]).join("|");
        let [mut local, mut shared] = [(); 2].map(|()| cases::engine("p", &policies));
        share(&mut shared);
        let mut now = cases::NOW;
        while now < cases::NOW + Duration::from_secs(13 * 86_400) {
            now = now + Duration::from_secs(random.choice([1, 1, 1, 60, 900, 9000]).unwrap());
            // Some recipients are regulars, and some are in the range that an attacker walks today.
            let walked = 1000 + 10 * (now.since(cases::NOW).as_secs() / 86_400) + random.u64(..10);
            let to = if random.bool() { walked } else { random.u64(100..400) }.to_string();
            let confirms = random.u8(..8) == 0;
            let [mut here, mut there] = [&mut local, &mut shared].map(|engine| match confirms {
                true => [cases::confirmation(engine, &to)],
                false => [cases::question(engine, Direction::In, &to)],
            });
            local.judge(&mut here, now);
            redis.judge(&mut shared, &mut there, now);
            let [here, there] =
                [here, there].map(|[it]| Vec::from_iter(it.checks.iter().map(|it| it.reading)));
            assert_eq!(here, there, "{policies}");
            readings.extend(here.iter().flatten().map(std::mem::discriminant));
        }
    }
    assert_eq!(readings.len(), 5, "free, full, exempt, banned and learning");
}
