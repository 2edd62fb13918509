//! Stores that are torn, damaged, removed or copied.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;

use crate::support::*;

const LOG: &str = "spool/messages/a.log";

fn quota() -> Setup {
    setup().throttle_in("p", "LIMIT=100 TIMESPAN=1H").throttle_in("q", "LIMIT=100 TIMESPAN=1H")
}

/// A gateway that has acknowledged 15 messages one by one, and sent none.
fn with_backlog() -> Gateway {
    let gateway = quota().start();
    let mut alice = gateway.bind("alice");
    for sm in numbered("1", 15) {
        alice.submit(&sm).unwrap();
    }
    gateway
}

fn edit(gateway: &Gateway, file: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(gateway.path(file)).unwrap();
    change(&mut bytes);
    fs::write(gateway.path(file), bytes).unwrap();
}

fn spool_files(gateway: &Gateway) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = files_under(&gateway.path("spool")).into_iter();
    files.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

fn waiting(gateway: &Gateway) -> usize {
    gateway.json("queue list").as_array().unwrap().len()
}

fn counts(gateway: &Gateway) -> [u64; 2] {
    let explanation = gateway.json("explain --user alice --to 1");
    [0, 1].map(|index| explanation["policies"][index]["count"].as_u64().unwrap())
}

fn next_id(gateway: &Gateway) -> u64 {
    gateway.bind("bob").submit(&sm("2", "")).unwrap().parse().unwrap()
}

#[test]
fn a_torn_tail_is_dropped_with_a_log_line() {
    let mut gateway = with_backlog();
    gateway.kill();
    edit(&gateway, LOG, |log| log.extend([&log[20..50], &[0; 4000]].concat()));
    gateway.start();
    gateway.logged("general", "has a torn tail");
    assert_eq!((waiting(&gateway), counts(&gateway)), (15, [15; 2]));
    assert!(next_id(&gateway) > 1_000_000);
}

#[test]
fn a_damaged_log_is_named_and_left_as_it_is_until_it_is_salvaged() {
    let mut gateway = with_backlog();
    gateway.kill();
    edit(&gateway, LOG, |log| log[1000] ^= 1);
    let before = spool_files(&gateway);
    assert_has(&gateway.fail(""), &["spool/messages/a.log is damaged", "emgd salvage"]);
    assert!(spool_files(&gateway) == before);

    assert_has(&gateway.run("salvage"), &["1 writes are lost", "spool/damaged-"]);
    assert!(spool_files(&gateway).values().any(|file| *file == before[&gateway.path(LOG)]));
    gateway.start();
    assert!(waiting(&gateway) >= 14 && next_id(&gateway) > 100_000_000);
    assert_has(&gateway.fail("salvage"), &["is locked"]);
}

/// Does `harm` to each file in turn, after a kill and after a stop.
fn no_harm_is_silent(harm: impl Fn(&PathBuf)) {
    for stops in [false, true] {
        let mut gateway = with_backlog();
        gateway.stop();
        gateway.start();
        assert_eq!(gateway.bind("alice").statuses(numbered("1", 3)), [0; 3]);
        gateway.bind("bob").submit(&sm("2", "The last write may be taken for torn")).unwrap();
        if stops {
            gateway.stop()
        } else {
            gateway.kill()
        }
        let files = spool_files(&gateway);
        for path in files.keys() {
            fs::remove_dir_all(gateway.path("spool")).unwrap();
            for (path, bytes) in &files {
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, bytes).unwrap();
            }
            harm(path);
            if gateway.try_start() {
                assert!(waiting(&gateway) >= 18 && counts(&gateway) >= [18; 2], "{path:?}");
            } else {
                let complaint = gateway.fail("");
                assert_has(&complaint, &["is damaged", path.parent().unwrap().to_str().unwrap()]);
                gateway.run("salvage");
                assert!(gateway.try_start(), "{path:?}: {}", gateway.fail(""));
            }
            assert!(next_id(&gateway) > 18, "{path:?}");
            gateway.kill();
        }
    }
}

#[test]
fn no_missing_file_starts_in_silence_with_less() {
    no_harm_is_silent(|path| fs::remove_file(path).unwrap());
}

#[test]
fn no_file_that_is_cut_short_starts_in_silence_with_less() {
    no_harm_is_silent(|path| {
        let bytes = fs::read(path).unwrap();
        fs::write(path, &bytes[..bytes.len() / 3]).unwrap();
    });
}

#[test]
fn no_flipped_bit_starts_in_silence_with_less() {
    no_harm_is_silent(|path| {
        let mut bytes = fs::read(path).unwrap();
        bytes.iter_mut().take(10).last().into_iter().for_each(|byte| *byte ^= 4);
        fs::write(path, bytes).unwrap();
    });
}

#[test]
fn removing_a_policy_s_directory_resets_it_alone_also_after_a_kill() {
    for stops in [false, true] {
        let mut gateway = with_backlog();
        if stops {
            gateway.stop()
        } else {
            gateway.kill()
        }
        fs::remove_dir_all(gateway.path("spool/leveldb/throttle-p")).unwrap();
        gateway.start();
        assert_eq!((waiting(&gateway), counts(&gateway)), (15, [0, 15]));
        gateway.crash_and_restart();
        assert_eq!(counts(&gateway), [0, 15]);
    }
}

#[test]
fn a_node_starts_from_its_backup_with_all_that_it_had() {
    for stops in [false, true] {
        let mut gateway = with_backlog();
        let [elsewhere, copy] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let users = elsewhere.path().join("users.db");
        fs::rename(gateway.path("emg.db"), &users).unwrap();
        gateway.write("server.cfg", &quota().text().replace("emg.db", users.to_str().unwrap()));
        assert_has(
            &gateway.fail(&format!("backup {}", elsewhere.path().display())),
            &["not empty"],
        );
        if stops {
            gateway.stop();
        }
        gateway.run(&format!("backup {}", copy.path().display()));
        let in_spool =
            fs::read_dir(gateway.path("spool")).unwrap().map(|it| it.unwrap().file_name());
        let expected = ["leveldb", "lock", "messages", "secret"].map(Into::into).into();
        assert_eq!(in_spool.collect::<BTreeSet<_>>(), expected);

        gateway.kill();
        drop(elsewhere);
        gateway.dir = copy;
        gateway.start();
        assert_eq!((waiting(&gateway), counts(&gateway)), (15, [15; 2]));
        assert!(next_id(&gateway) > 100_000_000);
    }
}
