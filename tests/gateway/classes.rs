//! Priority by CLASS.

use crate::support::*;

fn with_codes(setup: Setup) -> Setup {
    setup.section("CLASS codes", "ONLY=TEMPLATE:code* WEIGHT=4")
}

/// Forty of a campaign, and then ten codes.
fn backlog() -> Vec<Sm> {
    let texts = (0..40).map(|n| format!("offer {n}")).chain((0..10).map(|n| format!("code {n}")));
    texts.map(|text| sm("1", &text)).collect()
}

fn assert_shared_by_weight(texts: &[String]) {
    let of = |kind: &'static str| texts.iter().filter(move |text| text.starts_with(kind));
    let first_offers = texts[..10].iter().filter(|text| text.starts_with("offer")).count();
    assert!((1..=3).contains(&first_offers), "{texts:?}");
    assert!(of("code").cloned().eq((0..10).map(|n| format!("code {n}"))), "{texts:?}");
    assert!(of("offer").cloned().eq((0..40).map(|n| format!("offer {n}"))), "{texts:?}");
}

#[test]
fn codes_get_past_the_same_users_campaign_in_a_connectors_queue_also_after_a_crash() {
    let mut gateway = with_codes(setup()).prepare();
    let address = gateway.address(12776);
    gateway.smsc = None;
    gateway.start();
    gateway.bind("alice").submit_all(backlog());
    assert_has(&gateway.run("explain --user alice --to 1 --text code"), &["class is codes"]);
    gateway.kill();
    gateway.smsc = Some(Smsc::listen(&address));
    gateway.start();
    assert_shared_by_weight(&gateway.smsc_bind().texts(50));
}

#[test]
fn codes_get_past_it_in_a_policys_line() {
    for attach in [Setup::throttle_in, Setup::throttle_out] {
        let rate = |limit: u32| {
            with_codes(attach(setup(), "rate", &format!("LIMIT={limit} TIMESPAN=1H MODE=DELAY")))
        };
        let (gateway, mut alice, mut smsc) = rate(1).link();
        alice.submit(&sm("1", "first")).unwrap();
        smsc.receive();
        alice.submit_all(backlog());
        gateway.wait_for_status("/policies/0/held", 50);
        gateway.reload(&rate(11));
        let mut texts = smsc.texts(10);
        assert!(smsc.is_quiet());
        gateway.reload(&rate(51));
        texts.extend(smsc.texts(40));
        assert_shared_by_weight(&texts);
    }
}

#[test]
fn a_class_that_a_reload_adds_takes_in_what_waits() {
    let gateway = setup().start();
    gateway.bind("alice").submit_all(backlog());
    gateway.reload(&with_codes(setup()));
    assert_shared_by_weight(&gateway.smsc_bind().texts(50));
}
