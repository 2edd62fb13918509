//! Redis and Sentinel as people have set them up.

use rustix::process::Signal;

use crate::cluster::{accepted, nodes, redis, sees};
use crate::network::certify;
use crate::support::*;

fn limited() -> Setup {
    setup().throttle_in("p", "LIMIT=4 TIMESPAN=1H")
}

fn sentinel(master: &Redis, options: &str) -> Redis {
    let watch = format!("sentinel monitor emgd {} {} 9\n{options}", master.host, Redis::PORT);
    Redis::start(&watch, &["--sentinel"])
}

fn url_of(sentinels: &[&Redis]) -> String {
    let hosts = sentinels.iter().map(|it| format!("{}:{}", it.host, Redis::PORT));
    format!("redis+sentinel://{}/emgd", Vec::from_iter(hosts).join(","))
}

#[test]
fn a_connection_that_is_closed_when_idle_is_no_outage() {
    let redis = Redis::start("save \"\"\ntimeout 1", &[]);
    let [a, b] = nodes(&limited(), &redis.url());
    assert_eq!(accepted(&mut a.bind("alice"), "1", 3), 3);
    std::thread::sleep(4 * SECOND);
    assert_eq!(accepted(&mut b.bind("alice"), "1", 3), 1);
    redis.query::<()>("CLIENT KILL TYPE normal");
    assert_eq!(accepted(&mut a.bind("alice"), "1", 3), 0);
    [a, b].iter().for_each(|node| assert!(!node.read("log/general").contains("ALARM")));
}

#[test]
fn the_manuals_acl_allows_all_and_what_one_forbids_raises_an_alarm() {
    let (_, acl) = include_str!("../../docs/several-nodes.md").split_once("```acl\n").unwrap();
    let redis = Redis::start(acl.lines().next().unwrap(), &[]);
    let url = redis.url().replace("//", "//emgd:password@") + "/1";
    let setup = setup().outgoing("MO_USER=bob THROUGHPUT=100");
    let [a, b] = nodes(&setup.throttle_in("p", "LIMIT=2 TIMESPAN=1S"), &url);
    let (mut alice, mut smsc, _other) = (a.bind("alice"), a.smsc_bind(), a.smsc_bind());
    for _ in 0..5 {
        accepted(&mut alice, "1", 1);
        std::thread::sleep(SECOND / 2);
    }
    a.write("server.cfg", &a.read("server.cfg").replace("=1S", "=1H"));
    ["reload", "explain --user alice --to 1", "reset p"].iter().for_each(|it| drop(a.run(it)));
    for node in [&a, &b] {
        let mut bob = node.bind("bob");
        smsc.deliver(&sm("72", "a reply"));
        assert_eq!(bob.receive().text(), "a reply");
    }
    assert_eq!(redis.query::<Vec<redis::Value>>("ACL LOG"), []);

    redis.query::<()>("ACL SETUSER emgd -@blocking");
    assert_has(&a.logged("general", "ALARM"), &["xread"]);
    redis.query::<()>("ACL SETUSER emgd +xread");
    a.logged("general", "Alarm cleared");
}

#[test]
fn a_sentinel_that_names_an_old_master_is_passed_over() {
    let master = redis();
    let old = redis();
    let (behind, right) = (sentinel(&old, ""), sentinel(&master, ""));
    old.query::<()>(&format!("REPLICAOF {} {}", master.host, Redis::PORT));
    let [a, b] = nodes(&limited(), &url_of(&[&behind, &right]));
    assert_eq!([a, b].each_ref().map(|node| accepted(&mut node.bind("alice"), "1", 3)), [3, 1]);
}

#[test]
fn the_heartbeat_goes_on_while_all_sentinels_hang() {
    let master = redis();
    let sentinels = [(); 3].map(|()| sentinel(&master, ""));
    let [a, b] = nodes(&limited(), &url_of(&sentinels.each_ref()));
    sentinels.iter().for_each(|it| it.process.as_ref().unwrap().signal(Signal::STOP));
    for _ in 0..12 {
        std::thread::sleep(SECOND / 2);
        assert_eq!(master.query::<usize>("EXISTS emgd:node:1 emgd:node:2"), 2);
    }
    assert_eq!([a, b].each_ref().map(|node| accepted(&mut node.bind("alice"), "1", 3)), [3, 1]);
}

#[test]
fn a_sentinel_may_have_a_password_of_its_own() {
    let master = Redis::start("requirepass one", &[]);
    let sentinel = sentinel(&master, "sentinel auth-pass emgd one\nrequirepass other");
    let url = url_of(&[&sentinel]).replace("//", "//:one@");
    let without = setup().general(&format!("REDIS={url} NODEID=9")).start();
    without.logged("general", "set REDIS_SENTINEL_PASSWORD");
    let [node] = nodes(&limited().general("REDIS_SENTINEL_PASSWORD=other"), &url);
    assert_eq!(accepted(&mut node.bind("alice"), "1", 5), 4);
}

#[test]
fn redis_may_demand_a_client_certificate() {
    let tls = "REDIS=rediss://HOST:16380 REDIS_CAFILE=redis.crt REDIS_KEYFILE=node.pem NODEID=7";
    let mut node = setup().general(tls).prepare();
    certify(&node, "redis", &node.host);
    certify(&node, "node", "node.example");
    let [pem, ca] = ["redis.pem", "node.crt"].map(|name| node.path(name).display().to_string());
    let files = format!("tls-cert-file {pem}\ntls-key-file {pem}\ntls-ca-cert-file {ca}");
    let redis = Redis::start(&format!("bind HOST {}\ntls-port 16380\n{files}", node.host), &[]);
    node.start();
    sees(&node, 0);
    assert!(redis.query::<bool>("EXISTS emgd:node:7"));
}

#[test]
fn commands_do_without_a_nodeid_that_only_the_service_has() {
    let gateway = setup().general("REDIS=redis://HOST:16379").prepare();
    assert_has(&gateway.run("user list"), &["alice"]);
    assert_has(&gateway.fail(""), &["needs a NODEID"]);
}

#[test]
fn a_key_with_900_000_aged_marks_takes_few_commands() {
    let redis = redis();
    let [node] = nodes(&setup().throttle_in("p", "LIMIT=1000000 TIMESPAN=1H"), &redis.url());
    let mut alice = node.bind("alice");
    alice.submit(&sm("1", "")).unwrap();
    let key = redis.query::<Vec<String>>("KEYS emgd:count:*").remove(0);
    let age = "local at = struct.unpack('>d', redis.call('GET', KEYS[1]))
        for before = ARGV[1], ARGV[1] + 9999 do
          redis.call('RPUSH', KEYS[1] .. ':older', struct.pack('>ddd', at - 7e9 + before, before, 1))
        end
        redis.call('SET', KEYS[1], struct.pack('>ddd', at, ARGV[1] + 10000, 1))";
    for first in (0..900_000).step_by(10_000) {
        redis::Script::new(age).key(&key).arg(first).invoke::<()>(&mut redis.connect()).unwrap();
    }
    redis.query::<()>("CONFIG RESETSTAT");
    alice.submit(&sm("1", "")).unwrap();
    let stats = redis.query::<String>("INFO commandstats");
    let calls =
        stats.split("calls=").skip(1).flat_map(|it| it.split(',').next()?.parse::<u32>().ok());
    assert!(calls.sum::<u32>() < 1000, "{stats}");
    assert_eq!(node.json("explain --user alice --to 1")["policies"][0]["count"], 2);
}
