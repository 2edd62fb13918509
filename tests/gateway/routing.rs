//! Which connector a message takes.

use crate::support::*;

#[test]
fn the_queue_of_a_dead_connector_moves_to_the_next_in_its_list() {
    let setup = setup().backup("ROUTE=out,backup").outgoing("WINDOWSIZE=1");
    let (gateway, mut alice, mut out, mut backup) = with_backup(&setup, &[]);
    alice.submit_all(numbered("1", 3));
    out.read();
    drop(out);
    assert_eq!(backup.texts(3), ["1", "2", "3"]);
    let mut out = gateway.smsc_bind();
    alice.submit(&sm("1", "back")).unwrap();
    assert_eq!(out.receive().text(), "back");
}

#[test]
fn a_full_connector_is_failed_over_and_else_refuses() {
    let full = setup().outgoing("MAXQUEUESIZE=2");
    let (gateway, mut alice, _out, mut backup) =
        with_backup(&full.clone().backup("ROUTE=out,backup"), &[]);
    assert_eq!(alice.statuses(numbered("1", 3)), [0; 3]);
    assert_eq!(backup.receive().text(), "3");
    gateway.reload(&full);
    assert_eq!(alice.submit(&sm("1", "")), Err(QUEUE_FULL));
}

#[test]
fn a_users_maxqueuesize_bounds_that_user_alone() {
    let gateway = setup().start();
    gateway.sql("UPDATE emguser SET maxqueuesize = 2 WHERE username = 'alice'");
    assert_eq!(gateway.bind("alice").statuses(numbered("1", 3)), [0, 0, QUEUE_FULL]);
    assert_eq!(gateway.bind("bob").statuses(numbered("1", 3)), [0; 3]);
}

#[test]
fn a_group_shares_by_weight_and_keeps_a_long_message_together() {
    let group = "TYPE=LB CONNECTOR=out:3 CONNECTOR=backup:1";
    let setup = setup().backup("ROUTE=both").section("CONNECTORGROUP both", group);
    let (_gateway, mut alice, mut out, mut backup) = with_backup(&setup, &[]);
    alice.submit_all(numbered("1", 8));
    assert_eq!(backup.texts(2), ["3", "7"]);
    assert_eq!(out.texts(6), ["1", "2", "4", "5", "6", "8"]);
    alice.submit_all((1..=8).map(|number| part("1", 7, number, 8)));
    out.texts(8);
    assert!(backup.is_quiet());
}

#[test]
fn the_users_route_comes_before_the_table_whose_first_match_wins() {
    let table = [("routes", "# by prefix\n>4670 backup\n>46 out\n<Bank backup\n")];
    let (gateway, mut alice, mut out, mut backup) =
        with_backup(&setup().backup("").general("ROUTING=routes"), &table);
    let from_bank = Sm { from: "Bank".into(), ..sm("47", "c") };
    let offers = [sm("+46701", "a"), sm("4680", "b"), from_bank, sm("47", "d")];
    assert_eq!(alice.statuses(offers), [0, 0, 0, 0x0B]);
    assert_eq!(backup.texts(2), ["a", "c"]);
    gateway.sql("UPDATE emguser SET route = 'out' WHERE username = 'bob'");
    gateway.bind("bob").submit(&sm("46701", "e")).unwrap();
    assert_eq!(out.texts(2), ["b", "e"]);
}

#[test]
fn a_connector_dies_with_its_last_bind_and_its_queue_goes_even_to_a_full_backup() {
    let setup = setup().backup("ROUTE=out,backup").outgoing("INSTANCES=2 WINDOWSIZE=1");
    let (mut gateway, mut alice, first, mut backup) = with_backup(&setup, &[]);
    let second = gateway.smsc_bind();
    gateway.write("server.cfg", &setup.text().replace(":12777", ":12777\nMAXQUEUESIZE=2"));
    gateway.run("reload");
    alice.submit_all(numbered("1", 6));
    drop((gateway.smsc.take(), first));
    gateway.logged("general", "Connector out lost its bind");
    drop(second);
    let mut moved = backup.texts(6);
    moved.sort();
    assert_eq!(moved, ["1", "2", "3", "4", "5", "6"]);
}

#[test]
fn a_new_route_of_the_user_moves_what_waits_for_a_dead_connector() {
    let (mut gateway, mut alice, out, mut backup) = with_backup(&setup().backup("ROUTE=out"), &[]);
    drop((gateway.smsc.take(), out));
    gateway.logged("general", "Connector out cannot bind");
    alice.submit(&sm("1", "waited")).unwrap();
    gateway.run("user set alice --route backup");
    assert_eq!(backup.receive().text(), "waited");
}

#[test]
fn a_long_message_fails_over_until_an_smsc_has_taken_a_part() {
    let (mut gateway, mut alice, mut out, mut backup) =
        with_backup(&setup().backup("ROUTE=out,backup"), &[]);
    let parts = [part("1", 1, 1, 2), part("1", 1, 2, 2), part("2", 2, 1, 2), part("2", 2, 2, 2)];
    assert_eq!(alice.statuses(parts.clone()), [0; 4]);
    out.receive();
    gateway.logged("connector.out", "sent id=1 ");
    drop((gateway.smsc.take(), out));
    assert_eq!(
        [backup.receive().body(), backup.receive().body()],
        [parts[2].body(), parts[3].body()]
    );
    assert!(backup.is_quiet());
}

#[test]
fn a_long_message_that_fails_over_is_not_rejected_by_its_own_count() {
    let setup =
        setup().backup("ROUTE=out,backup").outgoing("WINDOWSIZE=1").general("THROTTLE_OUT=p");
    let (mut gateway, mut alice, mut out, mut backup) =
        with_backup(&setup.policy("p", "LIMIT=1 TIMESPAN=1H MODE=REJECT"), &[]);
    alice.submit_all([part("1", 1, 1, 3), part("1", 1, 2, 3), part("1", 1, 3, 3)]);
    // The first part then waits for its retry, and the others have never been asked.
    out.refuse(0x08);
    gateway.logged("connector.out", "retry id=1");
    drop((gateway.smsc.take(), out));
    assert_eq!(backup.texts(3).len(), 3);
}

#[test]
fn messages_that_fail_over_from_a_retry_meet_the_backups_limit() {
    let setup = setup()
        .backup("ROUTE=out,backup")
        .general("THROTTLE_OUT=p")
        .policy("p", "ONLY=OUTCONNECTOR:backup KEYS=USERNAME LIMIT=2 TIMESPAN=1H");
    let (mut gateway, mut alice, mut out, mut backup) = with_backup(&setup, &[]);
    alice.submit_all(numbered("1", 300));
    for _ in 0..300 {
        out.refuse(0x08);
    }
    drop((gateway.smsc.take(), out));
    backup.texts(2);
    gateway.wait_for_status("/policies/0/held", 298);
    assert!(backup.is_quiet());
}
