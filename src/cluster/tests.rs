use std::process::{Command, Stdio};

use super::*;
use crate::throttle::cases;

#[test]
fn the_common_cases_hold_on_redis() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("redis.sock");
    let mut server = Command::new("redis-server")
        .args(["--port", "0", "--save", "", "--unixsocket"])
        .arg(&socket)
        .current_dir(dir.path())
        .stdout(Stdio::null())
        .spawn()
        .expect("this test needs redis-server on the PATH; scripts/test provides it");
    let outcome = std::panic::catch_unwind(|| {
        let client = redis::Client::open(format!("redis+unix://{}", socket.display())).unwrap();
        let connect = |_| {
            client
                .get_connection()
                .inspect_err(|_| std::thread::sleep(Duration::from_millis(10)))
                .ok()
        };
        let mut connection = (0..1000).find_map(connect).unwrap();
        cases::run(
            |engine| engine.shared_secret = Some(Secret::default()),
            &mut |engine, mut questions| {
                while !questions.is_empty() {
                    let count =
                        counts::read(&mut connection, engine, questions, cases::NOW, true).unwrap();
                    let (read, rest) = questions.split_at_mut(count);
                    engine.judge(read, cases::NOW);
                    questions = rest;
                    // With nothing of a shared policy left here, only Redis can give the next verdicts.
                    let shared: Vec<_> =
                        engine.ids().into_iter().filter(|&id| engine.policy(id).shared).collect();
                    shared.into_iter().for_each(|id| engine.clear(id));
                }
            },
        );
    });
    server.kill().unwrap();
    server.wait().unwrap();
    outcome.unwrap();
}
