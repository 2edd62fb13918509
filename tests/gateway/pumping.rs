//! The rules against SMS pumping. Those that need counts run alone, and again on two nodes.

use serde_json::{Value, json};

use crate::cluster::{nodes, redis};
use crate::support::*;

const DAY: u64 = 86_400;
/// For alice, whose password is "secret".
const ALICE: &str = "Authorization: Basic YWxpY2U6c2VjcmV0\r\n";

/// Runs a test with one gateway as both of its nodes, and then with two on one Redis.
fn alone_and_together(setup: &Setup, test: impl Fn(&Gateway, &Gateway)) {
    let gateway = setup.start();
    test(&gateway, &gateway);
    let redis = redis();
    let [first, second] = nodes(setup, &redis.url());
    test(&first, &second);
}

/// The statuses of alice's codes to these numbers.
fn codes(gateway: &Gateway, numbers: impl IntoIterator<Item = u64>) -> Vec<u32> {
    gateway.bind("alice").statuses(numbers.into_iter().map(|it| sm(&it.to_string(), "code")))
}

fn passing(gateway: &Gateway, numbers: impl IntoIterator<Item = u64>) -> usize {
    codes(gateway, numbers).into_iter().filter(|&status| status == 0).count()
}

fn swedes(numbers: std::ops::Range<u64>) -> impl Iterator<Item = u64> + Clone {
    numbers.map(|n| 46_700_000_000 + 1000 * n)
}

fn finding(gateway: &Gateway, to: u64) -> Value {
    gateway.json(&format!("explain --user alice --to {to}"))["policies"][0].clone()
}

fn range_rule() -> Setup {
    let options = "KEYS=USERNAME,DESTADDR:-3 COUNT=RECIPIENTS LIMIT=3 TIMESPAN=1D BAN=1H";
    setup().throttle_in("range", options)
}

#[test]
fn a_walked_range_is_banned_listed_and_lifted() {
    alone_and_together(&range_rule(), |first, second| {
        let range = |last: &[u64]| last.iter().map(|n| 46_701_234_000 + n).collect::<Vec<_>>();
        assert_eq!(codes(first, range(&[1, 1, 2])), [0; 3]);
        assert_eq!(codes(second, range(&[2, 3, 1, 4, 1000])), [0, 0, 0, SUBMIT_FAILED, 0]);
        wait_until("the ban", || codes(first, range(&[1])) == [SUBMIT_FAILED]);
        assert_has(&first.run("explain --user alice --to 46701234009"), &["rejected", "banned"]);
        let ban = &first.json("overrides")[0];
        assert_eq!([&ban["kind"], &ban["key"]], ["ban", "USERNAME=alice DESTADDR:-3=46701234"]);

        first.run(&format!("lift {}", ban["id"]));
        wait_until("the lift", || second.json("overrides") == json!([]));
        assert_eq!(codes(second, range(&[5, 6, 7, 8])), [0, 0, 0, SUBMIT_FAILED]);
        second.run("reset range");
        assert_eq!(second.json("overrides"), json!([]));
        assert_eq!(codes(second, range(&[9])), [0]);
    });
}

#[test]
fn a_ban_outlasts_its_count_a_crash_and_a_reload_and_is_renewed_by_tries() {
    let rule = setup().throttle_in("p", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1 BAN=8");
    let mut gateway = rule.start();
    let until =
        |gateway: &Gateway| gateway.json("overrides")[0]["until"].as_str().map(String::from);
    wait_until("a ban", || passing(&gateway, [1, 1]) < 2);
    let first_end = until(&gateway);
    gateway.crash_and_restart();
    gateway.reload(&rule.general("LOG_KEEP=1"));
    wait_until("the count to age", || finding(&gateway, 1)["count"] == 0);
    let last_try = Instant::now();
    assert_eq!(codes(&gateway, [1]), [SUBMIT_FAILED]);
    assert!(until(&gateway) > first_end);
    wait_until("its end", || until(&gateway).is_none());
    assert!(last_try.elapsed() >= 8 * SECOND);
    assert_eq!(codes(&gateway, [1]), [0]);
}

#[test]
fn an_attack_raises_one_alarm_that_names_the_user_and_the_range() {
    let gateway = range_rule().start();
    assert_eq!(passing(&gateway, 46_701_234_000..46_701_237_000), 9);
    let alarms = gateway.json("status")["alarms"].clone();
    assert_eq!(alarms.as_array().unwrap().len(), 1);
    assert_has(&alarms.to_string(), &["user alice", "2991", "DESTADDR:-3=46701234 in range"]);
    gateway.logged("general", "Override 3");
    assert_eq!(gateway.read("log/general").matches("ALARM").count(), 1);
}

fn credit_rule() -> Setup {
    let options = "KEYS=USERNAME,COUNTRY LIMIT=2 TIMESPAN=1H CREDIT=2 KNOWN=DESTADDR";
    setup().throttle_in("country", options)
}

#[test]
fn a_confirmation_earns_credit_once_and_makes_its_recipient_known() {
    alone_and_together(&credit_rule(), |first, second| {
        let swede = swedes(0..1).next().unwrap();
        assert_eq!(passing(first, swedes(0..5)), 2);
        assert_has(&second.run(&format!("confirm --user alice --to +{swede}")), &["Confirmed"]);
        assert_has(&first.fail(&format!("confirm --user alice --to {swede}")), &["already"]);
        assert_has(&first.fail("confirm --user alice --to 46700004000"), &["no such message"]);
        assert_has(&first.fail("confirm --user bob --to 46700001000"), &["no such message"]);
        assert_eq!(finding(second, 46_700_009_000)["limit_from"], "LIMIT; 2 earned by 1 confirmed");
        assert_eq!(passing(second, swedes(5..10)), 2);

        assert_eq!(passing(second, [swede; 3]), 3);
        assert_has(
            &finding(second, swede).to_string(),
            &["pass", "exempt, as the DESTADDR is known"],
        );
        // One who is known earns nothing more, so a fraudster's own phone is of no use.
        second.run(&format!("confirm --user alice --to {swede}"));
        assert_eq!(passing(first, swedes(10..12)), 0);
        assert_has(&first.run(&format!("trace --to {swede}")), &["confirmed"]);
    });
}

#[test]
fn confirmations_survive_a_crash_and_give_the_verdicts_that_simulate_does() {
    let mut gateway = credit_rule().start();
    assert_eq!(codes(&gateway, swedes(0..3)), [0, 0, THROTTLED]);
    gateway.run("confirm 1");
    gateway.crash_and_restart();
    assert_has(&gateway.fail("confirm 1"), &["already"]);
    assert_eq!(codes(&gateway, swedes(3..6).chain(swedes(0..1))), [0, 0, THROTTLED, 0]);

    // The third is refused, so its code cannot have been used.
    let row =
        |(n, to)| format!("{},alice,{to},{}\n", 100 + n, ["102.5", "", "102.6", ""][3.min(n)]);
    let rows: String = swedes(0..6).chain(swedes(0..1)).enumerate().map(row).collect();
    gateway.write("traffic", &format!("time,user,destination,confirmed\n{rows}"));
    gateway.run("simulate traffic --rows rows.csv");
    let refused = gateway
        .read("rows.csv")
        .lines()
        .skip(1)
        .map(|it| it.contains("reject"))
        .collect::<Vec<_>>();
    assert_eq!(refused, [false, false, true, false, false, true, false]);
}

#[test]
fn a_user_confirms_only_their_own_messages_over_http() {
    let gateway = credit_rule().general("ADMIN=HOST:12780").start();
    gateway.bind("bob").submit(&sm("46701", "code")).unwrap();
    codes(&gateway, [46702, 46703]);
    let confirm =
        |headers, body: Value| http_post(&gateway, "/v1/confirm", headers, &body.to_string());
    let wrong = "Authorization: Basic YWxpY2U6Z3Vlc3M=\r\n";
    assert_eq!([confirm("", json!({"id": 2})).0, confirm(wrong, json!({"id": 2})).0], [401, 401]);
    assert_eq!(confirm(ALICE, json!({"id": 1})).0, 404);
    assert_eq!(confirm(ALICE, json!({"user": "bob", "to": "46701"})).0, 403);
    assert_eq!(confirm(ALICE, json!({"id": "2"})), (200, json!({"confirmed": 2})));
    assert_has(&confirm(ALICE, json!({"id": "0x2"})).1.to_string(), &["already"]);
    assert_has(&confirm(ALICE, json!({"id": "2a"})).1.to_string(), &["hex after 0x"]);
    assert_eq!(confirm(ALICE, json!({"to": "46702"})).0, 409);
    assert_eq!(http_post(&gateway, "/v1/block", ALICE, r#"{"to": "1"}"#).0, 403);

    let race = || confirm(ALICE, json!({"to": "+46703"})).0;
    let mut statuses = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(race)).map(|it| it.join().unwrap())
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 409, 409, 409]);
}

fn learning_rule() -> Setup {
    setup()
        .throttle_in("country", "KEYS=USERNAME,COUNTRY LIMIT=2 TIMESPAN=1H LEARN=3 KNOWN=DESTADDR")
}

/// An export with so many new Swedes within one hour of each day.
fn export(days: &[u64]) -> String {
    let day = |(day, &count): (u64, &u64)| {
        let row = move |(n, to)| format!("{},alice,{to}\n", 1_600_000_000 + day * DAY + n);
        (0..).zip(swedes(1000 * day..1000 * day + count)).map(row)
    };
    format!("time,user,destination\n{}", (0..).zip(days).flat_map(day).collect::<String>())
}

#[test]
fn learning_only_logs_for_a_week_and_is_not_taught_by_an_attack() {
    let gateway = learning_rule().prepare();
    let rejected = |days: &[u64]| {
        gateway.write("traffic", &export(days));
        gateway.json("simulate traffic")["rejected"].clone()
    };
    assert_eq!(rejected(&[5, 5, 5, 5, 5, 5, 900]), 0);
    assert_eq!(rejected(&[&[5; 8][..], &[100; 20]].concat()), 20 * (100 - 15));
    assert_eq!(rejected(&[&[5; 8][..], &[10, 10, 10, 30, 30, 30, 90]].concat()), 0);
    assert_eq!(rejected(&[&[5; 20][..], &[0; 8], &[5; 6], &[100]].concat()), 100 - 15);
    assert_eq!(rejected(&[&[50][..], &[5; 14], &[100]].concat()), 100 - 15);
}

#[test]
fn a_new_installation_learns_from_an_export_and_can_forget() {
    alone_and_together(&learning_rule(), |first, second| {
        assert_has(&finding(first, 46_799_999_999).to_string(), &["first week"]);
        first.write("traffic", &export(&[5; 10]).replace("alice", "acct_1"));
        assert_has(&first.run("learn traffic"), &["\"acct_1\", are not users here"]);
        first.write("traffic", &export(&[5; 10]));
        assert_has(
            &first.run("learn traffic"),
            &["50 messages over 10 days", "taken as the latest"],
        );
        assert_eq!(passing(first, swedes(0..5).chain(swedes(90_000..90_010))), 15);
        // The other node has it from Redis.
        assert_eq!(passing(second, swedes(0..5).chain(swedes(90_010..90_020))), 10);
        assert_eq!(finding(second, 46_799_999_999)["limit_from"], "learned from a peak of 5");
        assert_eq!(passing(second, 4_790_000_000..4_790_000_010), 2);

        first.run("reset country");
        assert_eq!(finding(first, 46_799_999_999)["limit"], 15);
        first.run("reset country --learned --user alice --to 46799999999");
        assert_eq!(finding(first, 46_799_999_999)["limit"], 2);
    });
}

#[test]
fn what_was_learned_survives_a_crash_a_stop_and_a_flood_of_its_memory() {
    let options = "KEYS=USERNAME,COUNTRY LIMIT=200 TIMESPAN=1H LEARN=50 KNOWN=DESTADDR MAX_KEYS=60";
    let mut gateway = setup().throttle_in("country", options).start();
    gateway.write("traffic", &export(&[5; 10]));
    gateway.run("learn traffic");
    gateway.crash_and_restart();
    assert_eq!(passing(&gateway, swedes(90_000..90_300)), 250);
    gateway.stop();
    gateway.start();
    assert_eq!(passing(&gateway, swedes(0..5).chain(swedes(90_300..90_305))), 5);
    assert_eq!(finding(&gateway, 46_799_999_999)["limit"], 250);
}

#[test]
fn spending_is_capped_by_the_prices_and_shows_in_the_report() {
    let capped = setup()
        .general("PRICES=prices.txt")
        .throttle_in("spend", "KEYS=USERNAME COUNT=COST LIMIT=0.5 TIMESPAN=1D");
    let mut gateway = capped.prepare();
    gateway.write("prices.txt", "46 0.1\n4670 0.045\n1 0\n");
    gateway.start();
    let (mut alice, mut smsc) = (gateway.bind("alice"), gateway.smsc_bind());
    let long = sm("4680", "").with_tlv(MESSAGE_PAYLOAD, &[b'a'; 400]);
    let offers = [
        long,
        sm("4670", ""),
        sm("999", ""),
        sm("4680", ""),
        sm("4670", ""),
        sm("4670", ""),
        sm("12", ""),
    ];
    assert_eq!(alice.statuses(offers), [0, 0, 0, THROTTLED, 0, THROTTLED, 0]);
    smsc.texts(5);
    smsc.settle();
    gateway.crash_and_restart();
    assert_has(&gateway.run("explain --user alice --to 4670"), &["0.49 of 0.5"]);
    assert_eq!(gateway.json("report")[0]["cost"], 0.49);
    assert_has(&gateway.run("report --csv"), &[",pending,cost\n", ",0.49\n"]);
    gateway.run("user set alice --throttle spend:0.59");
    assert_eq!(passing(&gateway, [4680, 4680]), 1);
}

#[test]
fn prices_are_read_however_they_were_saved_or_refused_by_line() {
    let gateway = setup()
        .general("PRICES=prices.txt")
        .throttle_in("spend", "COUNT=COST LIMIT=1 TIMESPAN=1D")
        .prepare();
    gateway.write("traffic", &format!("time,to\n{}", "1,46701234567\n".repeat(9)));
    for prices in [
        "46,0.25\n*,9\n",
        "\u{FEFF}Country;Prefix;Price (EUR)\r\nSweden;+46;0,25 €\r\nNorway;47;9\r\n",
        "# Prices\n0046*\t0.25\n47\t9\n",
        "46=0.20\n46 = .25\n",
    ] {
        gateway.write("prices.txt", prices);
        assert_eq!(gateway.json("simulate traffic")["passed"], 4, "{prices}");
    }
    for prices in ["46 0,25", "46,0,25", "SE 0.25", "46 free", "46 -1", "070 0.25"] {
        gateway.write("prices.txt", &format!("\n{prices}\n"));
        assert_has(&gateway.fail("verify"), &["prices.txt:2"]);
    }
}

#[test]
fn countries_and_kinds_of_number_are_fields() {
    let gateway = setup()
        .throttle_in("premium", "LIMIT=0 ONLY=NUMBERTYPE:premium,INVALID")
        .throttle_in("country", "KEYS=COUNTRY LIMIT=1 TIMESPAN=1H EXCEPT=COUNTRY:se")
        .start();
    let numbers = [
        449_098_790_000,
        4670,
        46_701_234_567,
        46_701_234_568,
        12_025_550_123,
        14_165_550_123,
        12_125_550_123,
    ];
    assert_eq!(codes(&gateway, numbers), [SUBMIT_FAILED, SUBMIT_FAILED, 0, 0, 0, 0, THROTTLED]);
}

#[test]
fn options_that_cannot_work_together_are_refused() {
    for (options, cause) in [
        ("BAN=1H MODE=DELAY", "BAN cannot be used with DELAY"),
        ("COUNT=RECIPIENTS WINDOW=FIXED", "needs an exact sliding window"),
        ("CREDIT=2 KEYS=MESSAGE", "which a confirmation lacks"),
        ("LEARN=3", "at most 1D"),
        ("COUNT=COST", "needs the general option PRICES"),
        ("ONLY=COUNTRY:UK", "ISO code"),
        ("ONLY=NUMBERTYPE:CELL", "MOBILE, FIXED"),
    ] {
        let setup = setup().throttle_in("p", &format!("LIMIT=1 TIMESPAN=2D {options}"));
        assert_has(&setup.prepare().fail("verify"), &[cause]);
    }
    let outgoing = setup().throttle_out("p", "LIMIT=1 TIMESPAN=1H KNOWN=DESTADDR");
    assert_has(&outgoing.prepare().fail("verify"), &["for THROTTLE_IN alone"]);
}

#[test]
fn the_demo_stops_an_attack_while_sign_ins_pass() {
    let shown = setup().prepare().run("demo --pumping --exit");
    assert_has(
        &shown,
        &["120 of 120 sign-ins passed", "Alarm: suspected pumping of user demo", ": ban "],
    );
    let stopped = shown.split_once("passed, and ").and_then(|(_, rest)| rest.split(' ').next());
    assert!(stopped.unwrap().parse::<u32>().unwrap() > 760, "{shown}");
}

#[test]
fn neither_an_own_limit_of_0_nor_a_message_that_was_accepted_meets_a_ban() {
    let rule = |options| setup().throttle_in("p", &format!("KEYS=USERNAME TIMESPAN=1H {options}"));
    let (gateway, mut alice, mut smsc) = rule("LIMIT=1 MODE=DELAY").link();
    assert_eq!(alice.statuses(numbered("1", 2)), [0, 0]);
    gateway.reload(&rule("LIMIT=1 BAN=1H"));
    assert_eq!(alice.statuses(numbered("1", 1)), [SUBMIT_FAILED]);
    gateway.reload(&rule("LIMIT=2 BAN=1H"));
    assert_eq!(smsc.texts(2), ["1", "2"]);

    gateway.run("user set bob --throttle p:0");
    assert_eq!(gateway.bind("bob").statuses(numbered("1", 20)), [SUBMIT_FAILED; 20]);
    assert_eq!(gateway.json("overrides").as_array().unwrap().len(), 1);
    assert_eq!(gateway.json("status")["alarms"], json!([]));
}

#[test]
fn max_keys_bounds_those_who_are_known_in_redis_too() {
    let (redis, options) = (redis(), "LIMIT=99 TIMESPAN=1H KNOWN=DESTADDR MAX_KEYS=10");
    let [node, _other] = nodes(&setup().throttle_in("p", options), &redis.url());
    let mut alice = node.bind("alice");
    swedes(0..20).for_each(|to| _ = alice.submit(&sm(&to.to_string(), "")).unwrap());
    assert_eq!(redis.query::<Vec<String>>("KEYS emgd:count:known*").len(), 10);
}

#[test]
fn a_ban_can_be_lifted_while_redis_is_away() {
    let redis = redis();
    let [node, _other] = nodes(&range_rule(), &redis.url());
    assert_eq!(passing(&node, 46_701_234_000..46_701_234_004), 3);
    let ban = node.json("overrides")[0]["id"].clone();
    drop(redis);
    assert_has(&node.fail(&format!("lift {ban}")), &["is lifted", "stays in Redis"]);
    assert_eq!(codes(&node, [46_701_234_009]), [0]);
}
