//! What earlier releases have stored.

use std::process::Command;

use crate::support::*;

/// The archive was made with the clock set to the year 2200, so that nothing in it ages out.
#[test]
fn stores_of_format_1_open_whole() {
    let config = |limit| {
        setup()
            .throttle_in("quota", "KEYS=USERNAME,DESTADDR LIMIT=3 TIMESPAN=1D")
            .throttle_in("gate", &format!("KEYS=MESSAGE LIMIT={limit} TIMESPAN=1D MODE=DELAY"))
            .throttle_out("wire", &format!("KEYS=DESTADDR LIMIT={limit} TIMESPAN=1D"))
    };
    let mut gateway = config(1).prepare();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gateway/format-1.tar.gz");
    let unpacked = Command::new("tar").args(["xf", archive, "-C"]).arg(gateway.path("")).status();
    assert!(unpacked.unwrap().success());
    gateway.start();

    // A user with a hashed password, for whom a receipt and a reply wait.
    let (mut smsc, mut carol) = (gateway.smsc.as_ref().unwrap().bound(), gateway.bind("carol"));
    assert_eq!(carol.receive().report(), ("1".into(), "DELIVRD".into()));
    assert_eq!(carol.receive().text(), "reply");
    // The trace and the mapping of a message that was sent.
    carol.send(QUERY_SM, b"2\0\0\0\0");
    let request = smsc.read();
    assert!(request.body.starts_with(b"smsc-2\0"));
    smsc.reply(&request, 0, b"smsc-2\0\0\x01\0");
    assert_eq!(carol.response().id(), Ok("2".into()));
    assert_eq!(smsc.deliver(&receipt("smsc-2", "UNDELIV")), 0);
    assert_eq!(carol.receive().report(), ("2".into(), "UNDELIV".into()));
    // A count, a long message that has begun, and the last id.
    assert_eq!(carol.submit(&sm("1", "a fourth")), Err(THROTTLED));
    assert_eq!(carol.submit(&part("3", 7, 2, 2)), Ok("11".into()));
    assert_eq!(smsc.receive().body(), part("3", 7, 2, 2).body());
    // Messages that policies hold in either direction, and one that the SMSC had not answered.
    assert!(smsc.is_quiet());
    gateway.reload(&config(9));
    let mut freed = smsc.texts(4);
    freed.sort();
    assert_eq!(freed, ["held 1", "held 2", "in flight", "same"]);
}

#[test]
fn a_newer_format_of_any_store_is_refused_by_name() {
    let mut gateway = setup().throttle_in("p", "LIMIT=1 TIMESPAN=1").start();
    gateway.stop();
    gateway.write("spool/leveldb/throttle-p/FORMAT", "emgd throttle 2\n");
    assert_has(&gateway.fail(""), &["throttle-p has format version 2"]);
    gateway.write("spool/messages/FORMAT", "emgd spool 3\n");
    assert_has(&gateway.fail(""), &["messages has format version 3"]);
    gateway.sql("CREATE TABLE emgd_format AS SELECT 4 AS version");
    for command in ["", "user remove bob"] {
        assert_has(&gateway.fail(command), &["emg.db", "has format version 4"]);
    }
}
