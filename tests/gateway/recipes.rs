//! Each recipe of the manual, as it stands there.

use crate::manual::examples;
use crate::support::*;

const NUMBER: &str = "46701234567";

/// The blocks of one language under the heading that starts so.
pub fn recipe(heading: &str, language: &str) -> String {
    let (_, rest) = include_str!("../../docs/recipes.md").split_once(heading).unwrap();
    examples(rest.split("\n## ").next().unwrap(), language).concat()
}

/// Runs a recipe's commands, and returns what they print.
fn shell(gateway: &Gateway, heading: &str) -> String {
    let script =
        format!("emgd() {{ '{}' \"$@\"; }}\n{}", env!("CARGO_BIN_EXE_emgd"), recipe(heading, "sh"));
    let mut shell = std::process::Command::new("sh");
    shell.args(["-ec", &script]).env("EMGDIR", gateway.dir.path()).current_dir(gateway.dir.path());
    let output = shell.env("TZ", "UTC").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// A running gateway with a recipe's sections.
fn cooked(heading: &str) -> (Gateway, Peer) {
    let sections = recipe(heading, "cfg").replace("smsc.example.net:2776", "HOST:12777");
    let mut gateway = Gateway::new(&(setup().text() + &sections));
    gateway.write("optouts.txt", NUMBER);
    gateway.write("prices.txt", &recipe(heading, "prices"));
    gateway.start();
    let alice = gateway.bind("alice");
    (gateway, alice)
}

/// How many are accepted before the first is refused. None may be after that.
fn accepted(client: &mut Peer, messages: impl IntoIterator<Item = Sm>) -> usize {
    let statuses = client.statuses(messages);
    let count = statuses.iter().take_while(|&&status| status == 0).count();
    assert!(statuses[count..].iter().all(|&status| status == THROTTLED), "{statuses:?}");
    count
}

#[test]
fn a_daily_quota_binds_its_user_alone() {
    let (gateway, _) = cooked("## A daily quota");
    gateway.run("user set alice --throttle trial");
    let to_many = || (0..110).map(|n| sm(&n.to_string(), "hello"));
    assert_eq!(accepted(&mut gateway.bind("alice"), to_many()), 100);
    assert_eq!(accepted(&mut gateway.bind("bob"), to_many()), 110);
    let wait = &gateway.json("explain --user alice --to 1")["policies"][0]["free_in_seconds"];
    assert!(wait.as_f64().unwrap() > 86_000.0);
}

#[test]
fn login_codes_are_limited_and_other_texts_are_not() {
    let (_gateway, mut alice) = cooked("## Login codes");
    let codes = |to| (0..5).map(move |n| sm(to, &format!("Your Code is {n}711.")));
    assert_eq!([accepted(&mut alice, codes("1")), accepted(&mut alice, codes("2"))], [3, 3]);
    assert_eq!(accepted(&mut alice, numbered("1", 5)), 5);
}

#[test]
fn one_text_to_many_is_stopped_whatever_number_it_holds() {
    let (gateway, mut alice) = cooked("## One text");
    gateway.sql("INSERT INTO emguser (username, password) VALUES ('bank', 'secret')");
    let campaign = || (0..210).map(|n| sm(&n.to_string(), &format!("You have won {n} euros")));
    assert_eq!(accepted(&mut alice, campaign()), 200);
    assert_eq!(accepted(&mut alice, [sm("1", "Something else")]), 1);
    assert_eq!(accepted(&mut gateway.bind("bank"), campaign()), 210);
}

#[test]
fn a_pumped_range_is_stopped_from_the_first_day_and_other_ranges_are_not() {
    for heading in ["## Pumping\n", "## Pumping, with confirmations\n"] {
        let (_gateway, mut alice) = cooked(heading);
        let statuses = alice.statuses((100..400).map(|n| sm(&format!("998901234{n}"), "code")));
        assert_eq!(statuses, [vec![0; 8], vec![SUBMIT_FAILED; 292]].concat());
        assert_eq!(accepted(&mut alice, [sm(NUMBER, "code")]), 1);
    }
}

#[test]
fn spending_is_capped_and_premium_numbers_are_refused() {
    let (gateway, mut alice) = cooked("## Cap what");
    assert_eq!(accepted(&mut alice, numbered("4790012345", 210)), 200);
    assert_eq!(gateway.bind("bob").statuses([sm("449098790000", "")]), [SUBMIT_FAILED]);
}

#[test]
fn an_operators_rate_paces_holds_and_gives_up() {
    let (gateway, _) = cooked("## An operator's rate");
    gateway.run("user set alice --route operator");
    let sink = Smsc::listen(&gateway.address(12777)).serve();
    gateway.wait_for_status("/connectors/2/binds", 1);
    let (mut alice, start) = (gateway.bind("alice"), Instant::now());
    assert_eq!(accepted(&mut alice, numbered("1", 5)), 5);
    sink.wait_for(5);
    assert!(start.elapsed() >= 4 * SECOND / 51);
    // Ten rounds have 0.1 s of margins. Until that has passed, chance decides which of the rest fit.
    std::thread::sleep(SECOND / 5);
    assert_eq!(accepted(&mut alice, numbered("1", 65)), 65);
    gateway.logged("connector.operator", "failed id=70 ");
    assert_eq!(sink.count(), 5);
    assert_eq!(gateway.json("status")["policies"][0]["held"], 50);
}

#[test]
fn a_policy_is_tried_in_log_mode_and_then_enforced_with_its_counts() {
    let (gateway, mut alice) = cooked("## Try a policy");
    assert_eq!(accepted(&mut alice, numbered("1", 12)), 12);
    gateway.logged("throttle.candidate", "id=12");
    assert_eq!(gateway.read("log/throttle.candidate").matches("Triggered by").count(), 2);
    gateway.write("server.cfg", &gateway.read("server.cfg").replace("MODE=LOG", ""));
    gateway.run("reload");
    assert_eq!(accepted(&mut alice, numbered("1", 1)), 0);
}

#[test]
fn a_customer_gets_a_limit_of_their_own() {
    let (gateway, _) = cooked("## Give each customer");
    shell(&gateway, "## Give each customer");
    let passed = ["alice", "bob"].map(|user| accepted(&mut gateway.bind(user), numbered("1", 260)));
    assert_eq!(passed, [250, 100]);
}

#[test]
fn a_number_is_blocked_by_a_command_or_by_a_list() {
    for heading in ["## Block a number", "## Honour a list"] {
        let (gateway, mut alice) = cooked(heading);
        shell(&gateway, heading);
        assert_eq!(alice.statuses([sm(NUMBER, ""), sm("46701234568", "")]), [SUBMIT_FAILED, 0]);
    }
}

#[test]
fn a_runaway_account_is_stopped_and_its_backlog_ended() {
    let (gateway, mut alice) = cooked("## Stop a runaway");
    alice.submit_all(numbered("1", 30));
    gateway.bind("bob").submit(&sm("1", "bob's")).unwrap();
    shell(&gateway, "## Stop a runaway");
    assert_eq!(alice.statuses(numbered("1", 1)), [SUBMIT_FAILED]);
    assert_eq!(gateway.smsc_bind().texts(1), ["bob's"]);
    gateway.wait_until_empty();
}

#[test]
fn a_customer_is_let_through() {
    let (gateway, mut alice) = cooked("## Give each customer");
    shell(&gateway, "## Let a customer through");
    assert_eq!(accepted(&mut alice, numbered("1", 150)), 150);
}

#[test]
fn an_operator_is_paused() {
    let (gateway, _) = cooked("## An operator's rate");
    gateway.run("user set alice --route operator");
    let sink = Smsc::listen(&gateway.address(12777)).serve();
    let id = shell(&gateway, "## Pause an operator").lines().last().unwrap().to_owned();
    gateway.bind("alice").submit(&sm("1", "")).unwrap();
    gateway.wait_for_status("/connectors/2/binds", 1);
    assert_eq!(sink.count(), 0);
    gateway.run(&format!("lift {id}"));
    sink.wait_for(1);
}

#[test]
fn login_codes_get_past_a_campaign() {
    let (gateway, mut alice) = cooked("## Get login codes");
    alice.submit_all([numbered("1", 200), vec![sm("2", "Your code is 4711")]].concat());
    assert!(gateway.smsc_bind().texts(2).contains(&"Your code is 4711".into()));
}

#[test]
fn marketing_waits_for_the_morning() {
    let (gateway, _) = cooked("## No marketing");
    let rows = format!("2026-07-01T18:59:00Z,{NUMBER},Sale\n2026-07-01T19:00:00Z,{NUMBER},Sale");
    gateway
        .write("traffic", &format!("time,to,text\n{rows}\n2026-07-01T23:00:00Z,{NUMBER},Code 1"));
    let report = gateway.json("simulate traffic --rows rows.csv");
    assert_eq!([&report["passed"], &report["delayed"]], [2, 1]);
    assert_has(&gateway.read("rows.csv"), &[&format!(",delay,night,{},", 11 * 3600)]);
}

#[test]
fn a_message_is_traced_and_billed() {
    let (gateway, mut alice, mut smsc) = setup().link();
    alice.submit(&sm(NUMBER, "")).unwrap();
    smsc.accept("a1");
    smsc.settle();
    assert_has(&shell(&gateway, "## Say what became"), &["sent", "the SMSC's id a1"]);
    shell(&gateway, "## Bill a month");
    assert_has(&gateway.read("bill.csv"), &["alice,SE,1,0,1,1,"]);
}
