//! A limit that `emguser.throttle` gives one user.

use crate::cluster::{accepted, nodes, redis};
use crate::support::*;

fn quota() -> Setup {
    setup().throttle_in("quota", "KEYS=USERNAME LIMIT=3 TIMESPAN=1D")
}

fn limit_of(gateway: &Gateway, user: &str) -> u64 {
    gateway.json(&format!("explain --user {user} --to 1"))["policies"][0]["limit"].as_u64().unwrap()
}

#[test]
fn it_replaces_the_policys_own_keeps_its_counts_and_shows_in_explain_and_simulate() {
    let mut gateway = quota().prepare();
    gateway.run("user set alice --throttle quota:5");
    gateway.start();
    assert_eq!(["alice", "bob"].map(|user| accepted(&mut gateway.bind(user), "1", 9)), [5, 3]);
    assert_has(&gateway.run("explain --user alice --to 1"), &["5 of 5 (emguser.throttle)"]);

    gateway.run("user set alice --throttle quota:7");
    gateway.crash_and_restart();
    assert_eq!(accepted(&mut gateway.bind("alice"), "1", 9), 2);
    gateway.write("traffic", &format!("time,user,to\n{}", "1,alice,1\n1,bob,1\n".repeat(9)));
    assert_eq!(gateway.json("simulate traffic")["passed"], 7 + 3);

    gateway.run("user set bob --throttle quota:0");
    wait_until("the edit", || limit_of(&gateway, "bob") == 0);
    assert_eq!(gateway.bind("bob").statuses(numbered("1", 1)), [SUBMIT_FAILED]);
}

#[test]
fn raising_it_frees_what_is_held() {
    let (gateway, mut alice, mut smsc) =
        setup().throttle_in("quota", "KEYS=USERNAME LIMIT=1 TIMESPAN=1D MODE=DELAY").link();
    alice.submit_all(numbered("1", 4));
    assert_eq!(smsc.texts(1), ["1"]);
    gateway.run("user set alice --throttle quota:3");
    assert_eq!(smsc.texts(2), ["2", "3"]);
    assert!(smsc.is_quiet());
}

#[test]
fn nodes_keep_it_between_them() {
    let redis = redis();
    let pair: [Gateway; 2] = nodes(&quota(), &redis.url());
    for node in &pair {
        node.run("user set alice --throttle quota:6");
        wait_until("the edit", || limit_of(node, "alice") == 6);
    }
    assert_eq!(pair.each_ref().map(|node| accepted(&mut node.bind("alice"), "1", 4)), [4, 2]);
}

#[test]
fn one_that_cannot_be_read_is_refused() {
    let gateway = quota().prepare();
    for slip in ["quota:", "quota:many", "quota:-1", "quota:10000001", "qouta:5"] {
        assert_has(&gateway.fail(&format!("user set alice --throttle {slip}")), &["quota"]);
    }
}

#[test]
fn a_draft_that_lies_elsewhere_is_simulated_with_the_nodes_users() {
    let draft = setup().throttle_in("daily", "KEYS=USERNAME LIMIT=9 TIMESPAN=1D");
    let gateway = draft.prepare();
    gateway.run("user set alice --throttle daily:1");
    std::fs::create_dir(gateway.path("drafts")).unwrap();
    gateway.write("drafts/new.cfg", &gateway.read("server.cfg"));
    gateway.write("traffic", "time,user,to\n1767323046,alice,1\n1767323047,alice,2\n");
    assert_eq!(gateway.json("simulate traffic --config drafts/new.cfg")["rejected"], 1);
}
