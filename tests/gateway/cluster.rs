//! Several nodes on one Redis.

use std::collections::HashSet;
use std::thread;

use rustix::process::Signal;

use crate::support::*;

/// Starts nodes 1 to N, which all dial the SMSC of the first, and waits until they see each other.
pub fn nodes<const N: usize>(setup: &Setup, url: &str) -> [Gateway; N] {
    let mut nodes = [(); N].map(|()| setup.prepare());
    let smsc = nodes[0].address(12776);
    for (id, node) in (1..).zip(&mut nodes) {
        let text = setup.clone().general(&format!("REDIS={url} NODEID={id}")).text();
        node.write("server.cfg", &text.replace("HOST:12776", &smsc));
        node.start();
    }
    nodes.iter().for_each(|node| sees(node, N - 1));
    nodes
}

pub fn sees(node: &Gateway, others: usize) {
    wait_until("the other nodes", || {
        let cluster = &node.json("status")["cluster"];
        cluster["redis_up"] == true && cluster["peers"].as_array().unwrap().len() == others
    });
}

pub fn accepted(client: &mut Peer, to: &str, count: usize) -> usize {
    client.submit_all(numbered(to, count)).into_iter().flatten().count()
}

pub fn redis() -> Redis {
    Redis::start("save \"\"", &[])
}

#[test]
fn three_nodes_pass_exactly_the_limit_keep_the_pace_and_deliver_every_receipt() {
    let setup = setup()
        .throttle_in("in", "KEYS=DESTADDR LIMIT=300 TIMESPAN=1H")
        .throttle_out("out", "LIMIT=100 TIMESPAN=1");
    let redis = redis();
    let mut nodes: [Gateway; 3] = nodes(&setup, &redis.url());
    let sink = nodes[0].smsc.take().unwrap().serve();
    nodes.iter().for_each(|node| node.wait_for_status("/connectors/1/state", "bound"));
    let start = Instant::now();
    let flood = |mut client: Peer| {
        let bursts =
            (0..50).map(|_| client.submit_all(vec![sm("46709876543", "x").with_receipt(); 10]));
        bursts.flatten().flatten().collect::<Vec<_>>()
    };
    let clients = nodes.each_ref().map(|node| node.bind_as(BIND_TRANSMITTER, "alice"));
    let floods = clients.map(|client| thread::spawn(move || flood(client)));
    let ids: HashSet<String> = floods.into_iter().flat_map(|ids| ids.join().unwrap()).collect();
    assert_eq!(ids.len(), 300);

    let (mut receiver, mut receipts) = (nodes[2].bind_as(BIND_RECEIVER, "alice"), HashSet::new());
    while receipts.len() < 300 {
        receipts.insert(receiver.receive().report().0);
    }
    assert_eq!(receipts, ids);
    for (number, (arrived, _)) in (0..).zip(sink.wait_for(300)) {
        assert!(arrived >= start + number / 100 * SECOND);
    }
    assert_eq!(sink.count(), 300);
    for key in redis.query::<Vec<String>>("KEYS *") {
        assert!(
            !key.contains("9876543") && redis.query::<i64>(&format!("PTTL {key}")) != -1,
            "{key}"
        );
    }
}

#[test]
fn throughput_is_shared() {
    let redis = redis();
    let mut nodes: [Gateway; 2] = nodes(&setup().outgoing("THROUGHPUT=20"), &redis.url());
    nodes.iter().for_each(|node| assert_eq!(accepted(&mut node.bind("alice"), "1", 10), 10));
    let start = Instant::now();
    let sink = nodes[0].smsc.take().unwrap().serve();
    for (turn, (arrived, _)) in (0..).zip(sink.wait_for(20)) {
        assert!(arrived >= start + turn * SECOND / 20);
    }
}

#[test]
fn explain_reset_and_reload_act_on_the_shared_counts() {
    let setup = setup()
        .throttle_in("shared", "KEYS=DESTADDR LIMIT=2 TIMESPAN=1H")
        .throttle_in("own", "ONLY=DESTADDR:9 LIMIT=1 TIMESPAN=1H SCOPE=LOCAL");
    let redis = redis();
    let [a, b] = nodes(&setup, &redis.url());
    let (mut at_a, mut at_b) = (a.bind("alice"), b.bind("alice"));
    assert_eq!([accepted(&mut at_a, "9", 2), accepted(&mut at_b, "9", 2)], [1, 1]);
    assert_eq!(accepted(&mut at_a, "1", 3), 2);
    assert_eq!(b.json("explain --user alice --to 1")["policies"][0]["count"], 2);
    b.write("server.cfg", &b.read("server.cfg").replace("LIMIT=2", "LIMIT=3"));
    b.run("reload");
    assert_eq!(accepted(&mut at_b, "1", 3), 1);
    assert_has(&a.logged("general", "Nodes disagree"), &["shared", "LIMIT=3", "node 2"]);
    b.run("reset shared --to 1");
    assert_eq!(accepted(&mut at_a, "1", 3), 2);
    b.run("reset shared");
    assert_eq!(accepted(&mut at_a, "1", 3), 2);
}

#[test]
fn a_nodeid_in_use_is_refused_but_a_crashed_node_comes_straight_back() {
    let redis = redis();
    let [mut node] = nodes(&setup(), &redis.url());
    let twin = setup().general(&format!("REDIS={} NODEID=1", redis.url())).prepare();
    assert_has(&twin.fail(""), &["NODEID 1 is in use"]);
    node.crash_and_restart();
}

#[test]
fn a_reply_finds_the_users_node_and_a_receipt_waits_for_the_node_that_sent() {
    let redis = redis();
    let [mut a, b] = nodes(&setup().outgoing("MO_USER=bob"), &redis.url());
    let (mut smsc_a, mut smsc_b) = (a.smsc_bind(), a.smsc_bind());
    let id = a.bind("alice").submit(&sm("1", "").with_receipt()).unwrap();
    if smsc_a.is_quiet() {
        std::mem::swap(&mut smsc_a, &mut smsc_b);
    }
    smsc_a.accept("x");
    smsc_a.deliver(&sm("72", "a reply"));
    assert_eq!(b.bind("bob").receive().text(), "a reply");
    a.kill();
    assert_eq!(smsc_b.deliver(&receipt("x", "DELIVRD")), 0);
    redis.query::<()>("FLUSHALL");
    a.start();
    assert_eq!(b.bind("alice").receive().report().0, id);
}

#[test]
fn while_redis_is_slow_or_dead_each_node_keeps_to_its_share() {
    let setup =
        setup().general("ADMIN=HOST:12780").throttle_in("p", "KEYS=DESTADDR LIMIT=10 TIMESPAN=1H");
    let mut redis = redis();
    let nodes: [Gateway; 2] = nodes(&setup, &redis.url());
    let mut clients = nodes.each_ref().map(|node| node.bind("alice"));
    let mut flood = |to| clients.each_mut().map(|client| accepted(client, to, 20));
    redis.process.as_ref().unwrap().signal(Signal::STOP);
    assert_eq!(flood("1"), [5, 5]);
    assert_has(&nodes[0].logged("general", "ALARM: Redis is away"), &["1/2"]);
    assert_has(&http_get(&nodes[0], "/metrics", "").1, &["emgd_redis_up 0"]);
    redis.process = None;
    assert_eq!(flood("2"), [5, 5]);
    redis.restart_empty();
    nodes.iter().for_each(|node| sees(node, 1));
    assert_eq!(flood("3"), [10, 0]);
    assert_eq!(nodes[0].json("status")["queues"][0]["depth"], 20);
}

#[test]
fn refuse_holds_the_queue_until_redis_is_back() {
    let setup = setup().general("REDIS_FAILURE=REFUSE").throttle_out("p", "LIMIT=9 TIMESPAN=1H");
    let mut redis = redis();
    let [node] = nodes(&setup, &redis.url());
    let mut alice = node.bind("alice");
    alice.submit(&sm("1", "held")).unwrap();
    redis.process = None;
    node.wait_for_status("/ready", false);
    assert_eq!(alice.submit(&sm("1", "")), Err(QUEUE_FULL));
    let mut smsc = node.smsc_bind();
    assert!(smsc.is_quiet());
    redis.restart_empty();
    assert_eq!(smsc.receive().text(), "held");
}

#[test]
fn counts_follow_a_failover_by_sentinel() {
    let mut master = Redis::start("save \"\"\nrepl-diskless-sync-delay 0", &[]);
    let at = format!("{} {}", master.host, Redis::PORT);
    let replica = Redis::start(&format!("replicaof {at}\nreplica-announce-ip HOST"), &[]);
    wait_until("the replica", || {
        master.query::<String>("INFO replication").contains("state=online")
    });
    let watch = format!("sentinel monitor emgd {at} 1\nsentinel down-after-milliseconds emgd 500");
    let sentinel = Redis::start(&watch, &["--sentinel"]);
    wait_until("the sentinel", || sentinel.query::<String>("INFO sentinel").contains("slaves=1"));
    let url = format!("redis+sentinel://{}:{}/emgd", sentinel.host, Redis::PORT);
    let [a, b] = nodes(&setup().throttle_in("p", "LIMIT=10 TIMESPAN=1H"), &url);
    assert_eq!(accepted(&mut a.bind("alice"), "1", 7), 7);
    wait_until("the copy", || !replica.query::<Vec<String>>("KEYS emgd:count:*").is_empty());
    master.process = None;
    b.logged("general", "Redis is back");
    assert_eq!(accepted(&mut b.bind("alice"), "1", 7), 3);
}

#[test]
fn redis_is_reached_over_tls() {
    let mut node = setup().prepare();
    let redis = {
        let [pem, ca] =
            ["redis.pem", "redis.crt"].map(|name| node.path(name).display().to_string());
        crate::network::certify(&node, "redis", &node.host);
        let files = format!("tls-cert-file {pem}\ntls-key-file {pem}\ntls-ca-cert-file {ca}");
        Redis::start(
            &format!("bind HOST {}\ntls-port 16380\ntls-auth-clients no\n{files}", node.host),
            &[],
        )
    };
    let setup = setup().general("REDIS=rediss://HOST:16380 REDIS_CAFILE=redis.crt NODEID=7");
    node.write("server.cfg", &setup.text());
    node.start();
    sees(&node, 0);
    assert!(redis.query::<bool>("EXISTS emgd:node:7"));
    assert_eq!(node.bind("alice").submit(&sm("1", "")), Ok("1007".into()));
}

#[test]
fn a_timespan_that_grows_over_a_restart_keeps_its_counts() {
    let redis = redis();
    let [mut node] = nodes(&setup().throttle_in("p", "LIMIT=1 TIMESPAN=5S"), &redis.url());
    assert_eq!(accepted(&mut node.bind("alice"), "1", 2), 1);
    node.write("server.cfg", &node.read("server.cfg").replace("=5S", "=1H"));
    node.crash_and_restart();
    thread::sleep(5 * SECOND);
    assert_eq!(accepted(&mut node.bind("alice"), "1", 1), 0);
}

#[test]
fn a_handed_over_receipt_finds_its_own_message_and_a_long_reply_stays_whole() {
    let redis = redis();
    let setup = setup()
        .outgoing("MO_USER=alice")
        .incoming("THROTTLE_OUT=p")
        .policy("p", "LIMIT=1 TIMESPAN=1H MODE=REJECT");
    let [a, b] = [1, 2]
        .map(|id| setup.clone().general(&format!("REDIS={} NODEID={id}", redis.url())).start());
    [&a, &b].into_iter().for_each(|node| sees(node, 1));
    let (mut of_a, mut of_b) = (a.smsc_bind(), b.smsc_bind());
    let (mut at_a, mut at_b) = (a.bind("bob"), b.bind("alice"));
    at_a.submit(&sm("1", "at a").with_receipt()).unwrap();
    of_a.accept("16");
    let id = at_b.submit(&sm("1", "at b").with_receipt()).unwrap();
    of_b.accept("10");
    b.logged("connector.out", "smsc_id=10");
    assert_eq!(of_a.deliver(&receipt("16", "DELIVRD").with_tlv(RECEIPTED_MESSAGE_ID, b"10\0")), 0);
    assert_eq!(at_b.receive().report().0, id);
    (1..=3).for_each(|number| assert_eq!(of_a.deliver(&part("9", 1, number, 3)), 0));
    assert_eq!(at_b.texts(3).len(), 3);
    assert!(at_a.is_quiet());
}

#[test]
fn a_node_that_finds_its_nodeid_taken_after_an_outage_refuses_messages() {
    let redis = redis();
    let setup = setup().general(&format!("REDIS={} NODEID=1", redis.url()));
    redis.process.as_ref().unwrap().signal(Signal::STOP);
    let twins = [setup.start(), setup.start()];
    redis.process.as_ref().unwrap().signal(Signal::CONT);
    let loser =
        wait_for("a refusal", || twins.iter().find(|twin| twin.json("status")["ready"] == false));
    assert_eq!(loser.bind("alice").submit(&sm("1", "")), Err(QUEUE_FULL));
    loser.logged("general", "NODEID 1 is in use");
}
