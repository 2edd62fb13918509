//! `emgd export` and `GET /v1/export`.

use serde_json::{Value, json};

use crate::cluster::{nodes, redis};
use crate::support::*;

const SWEDISH: &str = "46701234567";
const HEADER: &str = "id,accepted_at,user,from,to,country,connector,smsc_id,sent_at,parts,cost,state,error,done_at,policy";

fn rows(gateway: &Gateway, options: &str) -> Vec<Value> {
    let lines = gateway.run(format!("export --json {options}").trim_end());
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn column(rows: &[Value], name: &str) -> Value {
    rows.iter().map(|row| row[name].clone()).collect()
}

/// A gateway with one message of each fate, by alice, and one that waits, by bob.
fn with_each_fate() -> Gateway {
    let setup = setup()
        .general("PRICES=prices.txt ADMIN=HOST:12780")
        .throttle_in("shut", "LIMIT=0 ONLY=DESTADDR:47*")
        .throttle_out("hold", "LIMIT=0 MODE=DELAY ONLY=USERNAME:bob");
    let mut gateway = setup.prepare();
    gateway.write("prices.txt", "46 0.05\n");
    gateway.start();
    let (mut alice, mut smsc) = (gateway.bind("alice"), gateway.smsc_bind());
    let asking = sm(SWEDISH, "private words").with_receipt();
    alice.submit_all([
        sm(SWEDISH, "").with_tlv(MESSAGE_PAYLOAD, &[b'a'; 400]),
        asking.clone(),
        asking.clone(),
        asking,
    ]);
    for id in ["=a1", "a2", "a3"] {
        smsc.accept(id);
    }
    smsc.refuse(0x0B);
    for (id, state) in [("a2", "DELIVRD"), ("a3", "EXPIRED")] {
        assert_eq!(smsc.deliver(&receipt(id, state)), 0);
    }
    gateway.bind("alice").submit(&sm("4790012345", "x")).unwrap_err();
    let waiting = gateway.bind("bob").submit(&sm(SWEDISH, "x")).unwrap();
    wait_until("the hold", || gateway.run(&format!("trace {waiting}")).contains("held by hold"));
    gateway
}

#[test]
fn each_message_has_one_row_and_the_rows_add_up_to_the_report_also_after_a_crash() {
    let mut gateway = with_each_fate();
    for _ in 0..2 {
        let rows = rows(&gateway, "");
        assert_eq!(
            column(&rows, "state"),
            json!(["sent", "delivered", "failed", "failed", "refused", "waiting"])
        );
        assert_eq!(column(&rows, "smsc_id"), json!(["=a1", "a2", "a3", null, null, null]));
        assert_eq!(column(&rows, "policy"), json!([null, null, null, null, "shut", "hold"]));
        assert_eq!(column(&rows, "country"), json!(["SE", "SE", "SE", "SE", "NO", "SE"]));
        assert_eq!(column(&rows, "parts"), json!([3, 1, 1, null, null, null]));
        assert_eq!(column(&rows, "cost"), json!([0.15, 0.05, 0.05, null, null, null]));
        assert_has(&column(&rows, "error").to_string(), &["EXPIRED", "0x0B"]);

        let report = &gateway.json("report --by day")[0];
        let totals = ["accepted", "rejected", "sent", "parts", "delivered", "failed", "cost"]
            .map(|it| &report[it]);
        assert_eq!(json!(totals), json!([5, 1, 3, 5, 1, 2, 0.25]));
        gateway.crash_and_restart();
    }
}

#[test]
fn rows_are_chosen_by_user_and_day() {
    let gateway = with_each_fate();
    assert_eq!(column(&rows(&gateway, "--user bob"), "state"), json!(["waiting"]));
    let day = gateway.json("report --by day")[0]["day"].as_str().unwrap().to_owned();
    assert_eq!(rows(&gateway, &format!("--since {day} --until {day}")).len(), 6);
    assert_eq!(gateway.run("export --until 2020-01-01").trim_end(), HEADER);
    assert_has(&gateway.fail("export --since 2021-01-01 --until 2020-01-01"), &["later than"]);
}

#[test]
fn the_csv_has_no_text_and_no_formula_and_simulate_reads_it_as_it_is() {
    let gateway = with_each_fate();
    let csv = gateway.run("export");
    assert!(csv.starts_with(HEADER) && csv.contains(",'=a1,") && !csv.contains("private"), "{csv}");

    gateway.write("traffic.csv", &csv);
    let replayed = gateway.json("simulate traffic.csv");
    assert_eq!([&replayed["messages"], &replayed["rejected"]], [6, 1], "{replayed}");
}

#[test]
fn the_api_streams_the_same_rows() {
    let gateway = with_each_fate();
    for (query, options) in
        [("", "export"), ("?format=json&user=alice", "export --json --user alice")]
    {
        let (status, chunks) = http_get(&gateway, &format!("/v1/export{query}"), "");
        assert_eq!(status, 200);
        assert_has(&chunks, &gateway.run(options).lines().collect::<Vec<_>>());
    }
    for query in ["format=xml", "since=yesterday", "limit=3"] {
        assert_eq!(http_get(&gateway, &format!("/v1/export?{query}"), "").0, 400);
    }
}

#[test]
fn all_nodes_rows_come_oldest_first_and_a_node_that_is_down_is_named() {
    let redis = redis();
    let [first, mut second] = nodes(&setup(), &redis.url());
    let mut clients = [first.bind("alice"), second.bind("alice")];
    // More than one page from each node.
    for turn in 0..6 {
        clients[turn % 2].submit_all(numbered("1", 900));
    }

    let all = rows(&first, "");
    let turns: Vec<u64> =
        all.chunks(900).map(|turn| turn[0]["id"].as_u64().unwrap() % 1000).collect();
    assert_eq!((all.len(), turns), (5400, vec![1, 2, 1, 2, 1, 2]));
    assert!(all.is_sorted_by_key(|row| {
        row["accepted_at"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap()
    }));

    second.stop();
    crate::cluster::sees(&first, 0);
    assert_has(&first.said("export --until 2020-01-01"), &["node 2 could not be asked"]);
}
