//! The ADMIN listener. tests/interop has promtool and a browser look at it too.

use rustix::process::Resource;

use crate::support::*;

#[test]
fn metrics_count_verdicts_and_queues_and_name_no_number() {
    let (gateway, mut alice, _smsc) = setup()
        .general("ADMIN=HOST:12780")
        .throttle_in("p", "KEYS=DESTADDR LIMIT=2 TIMESPAN=1H")
        .link();
    alice.submit_all(numbered("46709876543", 3));
    let (_, metrics) = http_get(&gateway, "/metrics", "");
    let expected = [
        "emgd_verdicts_total{direction=\"in\",policy=\"p\",verdict=\"rejected\"} 1\n",
        "emgd_policy_keys{direction=\"in\",policy=\"p\"} 1\n",
        "emgd_queue_depth{connector=\"out\",kind=\"connector\"} 2\n",
        "emgd_connector_up{connector=\"out\"} 1\n",
        "emgd_sync_seconds_count",
    ];
    assert_has(&metrics, &expected);
    assert!(!metrics.contains("9876543"));
    let manual = include_str!("../../docs/monitoring.md");
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert_has(manual, &[&format!("`{name}`")]);
    }
}

#[test]
fn a_gateway_whose_store_has_failed_is_healthy_but_not_ready() {
    let gateway = setup().general("ADMIN=HOST:12780").start();
    let checks = || ["/healthz", "/readyz"].map(|path| http_get(&gateway, path, "").0);
    assert_eq!(checks(), [200, 200]);
    gateway.limit(Resource::Fsize, Some(1));
    assert_eq!(gateway.bind("alice").submit(&sm("1", "")), Err(QUEUE_FULL));
    assert_eq!(checks(), [200, 503]);
}

#[test]
fn without_a_token_a_foreign_host_is_refused_and_with_one_it_is_demanded() {
    let gateway = setup().general("ADMIN=HOST:12780").start();
    let get = |path, headers| http_get(&gateway, path, headers).0;
    assert_eq!([get("/", ""), get("/status.json", "Host: evil.example:12780\r\n")], [200, 403]);
    gateway.reload(&setup().general("ADMIN=HOST:12780 ADMIN_TOKEN=t0ken"));
    let attempts = [
        "",
        "Authorization: Bearer t0ke\r\n",
        "Host: emgd.example\r\nAuthorization: Bearer t0ken\r\n",
        "Authorization: Basic OnQwa2Vu\r\n",
    ];
    assert_eq!(attempts.map(|headers| get("/metrics", headers)), [401, 401, 200, 200]);
    assert_eq!(get("/readyz", ""), 200);
}

#[test]
fn idle_connections_give_way() {
    let gateway = setup().general("ADMIN=HOST:12780").start();
    let _idle: Vec<_> = (0..300).map(|_| Peer::connect(&gateway.address(12780))).collect();
    assert_eq!(http_get(&gateway, "/readyz", "").0, 200);
    let open = std::fs::read_dir(format!("/proc/{}/fd", gateway.process().0.id())).unwrap();
    assert!(open.count() < 200);
}
