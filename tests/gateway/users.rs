//! The user database, and who may bind.

use crate::support::*;

#[test]
fn an_edit_of_the_table_reaches_live_binds() {
    let gateway = setup().policy("strict", "KEYS=USERNAME LIMIT=1 TIMESPAN=1H").start();
    let (mut alice, mut bob) = (gateway.bind("alice"), gateway.bind("bob"));
    gateway.sql("UPDATE emguser SET throttle = 'strict' WHERE username = 'alice'");
    wait_until("the policy", || alice.submit(&sm("1", "")) == Err(THROTTLED));
    assert_eq!(bob.statuses(numbered("1", 2)), [0, 0]);
    gateway.sql("DELETE FROM emguser WHERE username = 'bob'; UPDATE emguser SET enabled = 0");
    assert_eq!([alice.read().command, bob.read().command], [UNBIND; 2]);
    assert_eq!(gateway.try_bind("alice", "secret"), 0x0E);
}

#[test]
fn a_user_whose_policy_is_missing_can_neither_bind_nor_submit() {
    let gateway = setup().start();
    let mut alice = gateway.bind("alice");
    gateway.sql("UPDATE emguser SET throttle = 'gone'");
    wait_until("the refusal", || alice.submit(&sm("1", "")) == Err(0x08));
    assert_eq!(gateway.try_bind("bob", "secret"), 0x0D);
    assert_has(&gateway.logged("general", "Refused a bind"), &["bob", "gone"]);
    assert_has(&gateway.fail("verify"), &["user alice", "gone"]);
}

#[test]
fn an_older_table_with_md5_passwords_works() {
    let mut gateway = setup().prepare();
    gateway.sql(
        "DROP TABLE emguser; CREATE TABLE emguser (USERNAME, password, md5password, other);
         INSERT INTO emguser VALUES ('old', 'unused', '5EBE2294ECD0E0F08EAB7690D2A6EE69', 1)",
    );
    gateway.start();
    assert_eq!(gateway.try_bind("old", "unused"), 0x0E);
    assert!(gateway.bind("old").submit(&sm("1", "")).is_ok());
}

#[test]
fn emguseraccess_must_have_a_row_for_the_address_and_the_connector() {
    let gateway = setup().start();
    gateway.sql(
        "CREATE TABLE emguseraccess (userid, ipaddress, ipmask, connector);
         INSERT INTO emguseraccess VALUES
             (1, 2130706432, 8, '*'), (2, 2130706432, 8, 'other'), (2, 167772160, 8, 'in')",
    );
    assert_eq!(["alice", "bob"].map(|user| gateway.try_bind(user, "secret")), [0, 0x0E]);
}

#[test]
fn the_user_command_edits_the_table_and_stores_a_hash() {
    let gateway = setup().policy("p", "LIMIT=1 TIMESPAN=1H").start();
    gateway.run("user add carol --password first --throttle p");
    assert_has(&gateway.fail("user add carol --password again"), &["exists already"]);
    assert_has(&gateway.fail("user set carol --throttle q"), &["\"q\""]);
    gateway.run("user set carol --password secret --maxqueuesize 7");
    let query = "SELECT password FROM emguser WHERE username = 'carol'";
    let stored: String = gateway.database().query_row(query, [], |row| row.get(0)).unwrap();
    assert!(stored.starts_with("$argon2id$"));
    assert_eq!(gateway.bind("carol").statuses(numbered("1", 2)), [0, THROTTLED]);
    gateway.run("user remove bob");
    let listed = gateway.run("user list");
    assert!(listed.contains("carol") && !listed.contains("bob") && !listed.contains("secret"));
}

#[test]
fn guessing_is_slowed_over_all_connections_and_tells_nothing() {
    let (gateway, mut alice, _smsc) = setup().link();
    let (start, mut guessers) = (Instant::now(), [(); 5].map(|()| gateway.connect()));
    for (guesser, user) in guessers.iter_mut().zip(["bob", "nobody", "bob", "none", "bob"]) {
        guesser.send(BIND_TRANSMITTER, &bind_body(user, "guess"));
    }
    assert!(alice.submit(&sm("1", "meanwhile")).is_ok());
    let answers = guessers.map(|mut guesser| guesser.read());
    assert!(answers.iter().all(|answer| answer.status == 0x0E && *answer == answers[0]));
    assert!(start.elapsed() >= Duration::from_millis(50 + 100 + 200 + 400 + 800));
}

#[test]
fn a_locked_database_leaves_the_last_users_in_force() {
    let gateway = setup().start();
    let editor = gateway.database();
    editor.execute_batch("BEGIN EXCLUSIVE; DELETE FROM emguser WHERE username = 'bob'").unwrap();
    gateway.logged("general", "The users that were read last stay in force");
    let mut bob = gateway.bind("bob");
    assert!(bob.submit(&sm("1", "")).is_ok());
    editor.execute_batch("COMMIT").unwrap();
    assert_eq!(bob.read().command, UNBIND);
}

#[test]
fn a_file_in_wal_mode_may_be_edited_and_then_replaced() {
    let mut gateway = setup().prepare();
    gateway.sql("PRAGMA journal_mode=WAL");
    gateway.start();
    gateway.sql("INSERT INTO emguser (username, password) VALUES ('carol', 'secret')");
    wait_until("carol", || gateway.try_bind("carol", "secret") == 0);
    let other = setup().prepare();
    other.sql("PRAGMA journal_mode=WAL; UPDATE emguser SET username = 'dave' WHERE userid = 2");
    std::fs::rename(other.path("emg.db"), gateway.path("emg.db")).unwrap();
    wait_until("dave", || gateway.try_bind("dave", "secret") == 0);
    assert!(!gateway.run("user list").contains("carol"));
}

#[test]
fn a_name_that_is_stored_as_an_integer_can_be_edited() {
    let gateway = setup().prepare();
    gateway.sql("INSERT INTO emguser (username, password) VALUES (4670, 'secret')");
    gateway.run("user set 4670 --maxsessions 2");
    gateway.run("user remove 4670");
    assert!(!gateway.run("user list").contains("4670"));
}
