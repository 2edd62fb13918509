//! What the docs tell users to write, as it stands there.

use std::path::Path;

use crate::support::*;

/// The fenced blocks of one language.
fn examples<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let blocks = page.split("```").skip(1).step_by(2);
    blocks.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let text = std::fs::read_to_string(page).unwrap().to_lowercase();
    let mut headings =
        text.lines().filter_map(|line| line.trim_start_matches('#').strip_prefix(' '));
    headings.any(|it| it.replace(['.', ',', '\'', '`'], "").replace(' ', "-") == anchor)
}

#[test]
fn every_configuration_verifies_and_every_link_leads_somewhere() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let mut verified = 0;
    for path in pages.chain([root.join("README.md")]) {
        let page = std::fs::read_to_string(&path).unwrap();
        for config in examples(&page, "cfg") {
            let gateway = Gateway::new(config);
            gateway.write("routing.txt", &examples(&page, "routing").concat());
            assert_has(&gateway.run("verify"), &["is sound"]);
            verified += 1;
        }
        for link in page.split("](").skip(1) {
            if link.starts_with("https:") {
                continue;
            }
            let link = link.split(')').next().unwrap();
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(target.exists(), "{path:?} links to {file}");
            assert!(anchor.is_empty() || has_heading(&target, anchor), "{path:?} links to {link}");
        }
    }
    assert!(verified >= 10);
}

/// A running gateway with the recipe under this heading.
fn cooked(heading: &str) -> (Gateway, Peer) {
    let (_, rest) = include_str!("../../docs/recipes.md").split_once(heading).unwrap();
    let recipe = examples(rest, "cfg")[0].replace("smsc.example.net:2776", "HOST:12777");
    let mut gateway = Gateway::new(&(setup().text() + &recipe));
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
fn a_pumped_range_is_stopped_and_other_ranges_are_not() {
    let (_gateway, mut alice) = cooked("## Pumping");
    let range = |prefix| (100..400).map(move |n| sm(&format!("{prefix}{n}"), "code"));
    let counts = ["+99912345", "99912346", "46701234"].map(|to| accepted(&mut alice, range(to)));
    assert_eq!(counts, [20, 20, 300]);
}

#[test]
fn an_operators_rate_paces_holds_and_gives_up() {
    let (gateway, _) = cooked("## An operator's rate");
    gateway.run("user set alice --route operator");
    let sink = Smsc::listen(&gateway.address(12777)).serve();
    gateway.wait_for_status("/connectors/2/binds", 1);
    let (mut alice, start) = (gateway.bind("alice"), Instant::now());
    assert_eq!(accepted(&mut alice, numbered("1", 70)), 70);
    sink.wait_for(5);
    assert!(start.elapsed() >= 4 * SECOND / 51);
    gateway.logged("connector.operator", "failed id=70 ");
    assert_eq!(sink.count(), 5);
    assert!((45..=50).contains(&gateway.json("status")["policies"][0]["held"].as_u64().unwrap()));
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
