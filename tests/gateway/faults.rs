//! Crashes, failing stores and bad peers.

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::thread;

use rustix::process::Resource;

use crate::support::*;

/// What a client has been told, over all of its binds.
#[derive(Default)]
struct Told {
    offered: usize,
    /// Each acknowledged text, with its id.
    accepted: HashMap<String, String>,
    receipts: HashSet<String>,
}

impl Told {
    /// Submits twenty messages to ten recipients. Fails when the connection does.
    fn submit_some(&mut self, client: &mut Peer) -> std::io::Result<()> {
        let numbers = self.offered..self.offered + 20;
        self.offered = numbers.end;
        let submit = |n: usize| {
            let body = sm(&(n % 10).to_string(), &n.to_string()).with_receipt().body();
            Pdu::request(SUBMIT_SM, n as u32, &body).bytes()
        };
        client.try_write(&numbers.clone().flat_map(submit).collect::<Vec<_>>())?;
        for _ in numbers {
            while !self.hear(client)? {}
        }
        Ok(())
    }

    /// Reads one PDU, and returns whether it was an answer.
    fn hear(&mut self, client: &mut Peer) -> std::io::Result<bool> {
        let pdu = client.try_read()?;
        if pdu.is_response() {
            self.accepted.extend(pdu.id().map(|id| (pdu.sequence.to_string(), id)));
        } else {
            self.receipts.insert(pdu.sm().report().0);
            client.try_write(&pdu.response(0, b"\0").bytes())?;
        }
        Ok(pdu.is_response())
    }

    /// Waits for a receipt for each accepted message, which also shows that each has arrived.
    fn await_receipts(&mut self, client: &mut Peer) {
        let ids: HashSet<String> = self.accepted.values().cloned().collect();
        assert_eq!(ids.len(), self.accepted.len(), "an id was given twice");
        for id in ids {
            while !self.receipts.contains(&id) {
                self.hear(client).expect("a receipt is missing");
            }
        }
    }
}

fn distinct_texts(sink: &Sink) -> HashSet<String> {
    sink.arrivals().into_iter().map(|(_, sm)| sm.text()).collect()
}

#[test]
fn twenty_crashes_under_load_lose_nothing_and_pass_no_limit() {
    const CRASHES: usize = 20;
    let mut gateway = setup()
        .throttle_in("p", "KEYS=DESTADDR ONLY=DESTADDR:1,2 LIMIT=50 TIMESPAN=1H")
        .throttle_out("q", "KEYS=DESTADDR ONLY=DESTADDR:3 LIMIT=50 TIMESPAN=1H MODE=REJECT")
        .outgoing("INSTANCES=2 WINDOWSIZE=10")
        .prepare();
    let sink = gateway.smsc.take().unwrap().serve();
    let (mut told, mut random) = (Told::default(), fastrand::Rng::with_seed(9));
    for _ in 0..CRASHES {
        gateway.start();
        let mut alice = gateway.bind("alice");
        thread::scope(|scope| {
            scope.spawn(|| while told.submit_some(&mut alice).is_ok() {});
            thread::sleep(Duration::from_millis(random.u64(5..200)));
            gateway.kill();
        });
    }
    gateway.start();
    let mut alice = gateway.bind("alice");
    while told.offered < 1000 {
        told.submit_some(&mut alice).unwrap();
    }
    told.await_receipts(&mut alice);

    let arrived = distinct_texts(&sink);
    assert!(told.accepted.keys().all(|text| text.ends_with('3') || arrived.contains(text)));
    assert!(sink.count() - arrived.len() <= CRASHES * 2 * 10, "repeats");
    for limited in ['1', '2', '3'] {
        assert!((1..=50).contains(&arrived.iter().filter(|text| text.ends_with(limited)).count()));
    }
}

#[test]
fn a_full_disk_refuses_and_repeats_nothing_and_is_recovered_from() {
    let mut gateway = setup().throttle_in("p", "LIMIT=100000 TIMESPAN=1H").start();
    let sink = gateway.smsc.take().unwrap().serve();
    let (mut told, mut alice) = (Told::default(), gateway.bind("alice"));
    told.submit_some(&mut alice).unwrap();
    gateway.limit(Resource::Fsize, Some(1));
    let accepted = told.accepted.len();
    told.submit_some(&mut alice).unwrap();
    assert_eq!(told.accepted.len(), accepted);
    assert_eq!(gateway.bind("bob").submit(&sm("1", "refused")), Err(QUEUE_FULL));
    let status = gateway.json("status");
    assert_eq!((&status["ready"], &status["store_failed"]), (&false.into(), &true.into()));
    thread::sleep(2 * SECOND);

    gateway.limit(Resource::Fsize, None);
    gateway.wait_for_status("/ready", true);
    told.submit_some(&mut alice).unwrap();
    assert_eq!(told.accepted.len(), accepted + 20);
    assert_eq!(sink.wait_for(accepted + 20).len(), accepted + 20);
    assert_eq!(distinct_texts(&sink), told.accepted.keys().cloned().collect());
    gateway.logged("general", "the store is well again");
    let counted = &gateway.json("explain --user alice --to 1")["policies"][0]["count"];
    assert_eq!(*counted, accepted + 20);
}

#[test]
fn a_client_that_never_reads_is_stalled_and_dropped_while_others_are_served() {
    let (gateway, mut alice, mut smsc) = setup().incoming("RESPONSETIMEOUT=2").link();
    let mut deaf = gateway.bind("bob").stream.into_inner();
    let flood = Pdu::request(ENQUIRE_LINK, 1, b"").bytes().repeat(4096);
    // The kernel's buffers take some megabytes. A gateway that went on reading would take all.
    let writer = thread::spawn(move || (0..1000).all(|_| deaf.write_all(&flood).is_ok()));
    alice.submit(&sm("1", "served")).unwrap();
    assert_eq!(smsc.receive().text(), "served");
    assert!(!writer.join().unwrap());
    gateway.logged("general", "the peer does not read what we send");
}

#[test]
fn a_bind_that_trickles_in_runs_out_of_time() {
    let gateway = setup().incoming("RESPONSETIMEOUT=1").start();
    let mut slow = gateway.connect();
    slow.write(&[0, 1, 0, 0]);
    wait_until("the end", || slow.try_write(&[0]).is_err());
    gateway.logged("general", "no bind came in time");
}

#[test]
fn an_smsc_that_never_answers_holds_up_no_other_connector() {
    let mut gateway = setup().backup("ROUTE=out").prepare();
    gateway.sql("UPDATE emguser SET route = 'backup' WHERE username = 'bob'");
    let sink = Smsc::listen(&gateway.address(12777)).serve();
    gateway.start();
    let _silent = gateway.smsc_bind();
    assert_eq!(gateway.bind("alice").statuses(numbered("1", 500)), [0; 500]);
    gateway.bind("bob").submit(&sm("1", "by")).unwrap();
    sink.wait_for(1);
    gateway.wait_for_status("/connectors/2/in_flight", 10);
}

#[test]
fn reloads_in_a_loop_under_load_lose_and_repeat_nothing() {
    let variant = |round: usize| {
        let changing = format!("LIMIT={} TIMESPAN=1", 300 + round % 2 * 10_000);
        let keys = ["DESTADDR", "MESSAGE", "USERNAME"][round % 3];
        let passing = format!("KEYS={keys} LIMIT=1 TIMESPAN=1H MODE=LOG");
        setup().throttle_out("p", &changing).throttle_in(&format!("q{}", round % 2), &passing)
    };
    let mut gateway = variant(0).start();
    let sink = gateway.smsc.take().unwrap().serve();
    let (mut told, mut alice) = (Told::default(), gateway.bind("alice"));
    thread::scope(|scope| {
        let reloads =
            scope.spawn(|| (1..30).for_each(|round| drop(gateway.reload(&variant(round)))));
        while !reloads.is_finished() && told.offered < 10_000 {
            told.submit_some(&mut alice).unwrap();
        }
    });
    told.await_receipts(&mut alice);
    assert_eq!([told.accepted.len(), sink.count(), distinct_texts(&sink).len()], [told.offered; 3]);
}

#[test]
fn a_crowd_of_connections_leaves_file_descriptors_for_those_who_are_bound() {
    let (gateway, mut alice, mut smsc) = setup().link();
    gateway.limit(Resource::Nofile, Some(100));
    let crowd: Vec<_> = (0..90).map(|_| gateway.connect()).collect();
    gateway.logged("general", "near the limit of 100 open files");
    alice.submit(&sm("1", "served")).unwrap();
    assert_eq!(smsc.receive().text(), "served");
    gateway.reload(&setup().throttle_in("new", "LIMIT=9 TIMESPAN=1H"));
    drop(crowd);
    wait_until("a bind", || {
        gateway
            .command("send --address HOST:12775 --user bob --password secret --to 1")
            .output()
            .unwrap()
            .status
            .success()
    });
}

#[test]
fn without_any_free_file_descriptor_bound_clients_are_still_served() {
    let (gateway, mut alice, mut smsc) = setup().link();
    alice.submit(&sm("1", "before")).unwrap();
    gateway.limit(Resource::Nofile, Some(3));
    let _waiting = gateway.connect();
    gateway.logged("general", "cannot accept a connection");
    alice.submit(&sm("1", "served")).unwrap();
    assert_eq!(smsc.texts(2), ["before", "served"]);
}

#[test]
fn all_that_emgd_creates_is_private() {
    let mut gateway = setup().incoming("LOGPDU").throttle_in("p", "LIMIT=1 TIMESPAN=1").prepare();
    std::fs::remove_file(gateway.path("emg.db")).unwrap();
    gateway.run("user add alice --password secret");
    gateway.run("init --dir fresh");
    gateway.start();
    gateway.bind("alice").submit(&sm("1", "")).unwrap();
    gateway.logged("connector.in", "received");
    for path in files_under(&gateway.path("")) {
        let is_ours = ["server.cfg", "stderr"].iter().any(|name| path == gateway.path(name));
        assert!(is_ours || path.metadata().unwrap().permissions().mode() & 0o077 == 0, "{path:?}");
    }
}

#[test]
fn a_message_that_a_full_disk_kept_from_leaving_is_counted_when_it_does() {
    let (gateway, mut alice, mut smsc) = setup()
        .throttle_out("p", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H MODE=REJECT")
        .outgoing("WINDOWSIZE=1")
        .link();
    alice.submit_all([sm("1", "first"), part("2", 1, 1, 2), part("2", 1, 2, 2)]);
    let first = smsc.read();
    gateway.limit(Resource::Fsize, Some(1));
    smsc.reply(&first, 0, b"1\0");
    gateway.wait_for_status("/store_failed", true);
    gateway.limit(Resource::Fsize, None);
    assert_eq!(smsc.texts(2).len(), 2);
    assert_eq!(gateway.json("explain --user alice --to 2")["policies"][0]["count"], 1);
}
