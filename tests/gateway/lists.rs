//! `LIMIT=0`, and the list files of ONLY and EXCEPT.

use crate::support::*;

fn opt_outs() -> Setup {
    setup().throttle_in("optOut", "LIMIT=0 ONLY=DESTADDR@optouts.txt")
}

fn statuses(client: &mut Peer) -> Vec<u32> {
    client
        .statuses(["46701234567", "+46701234568", "4790012345", "46701234569"].map(|to| sm(to, "")))
}

#[test]
fn a_list_is_read_however_it_was_saved_and_again_on_reload() {
    let mut gateway = opt_outs().prepare();
    gateway.write("optouts.txt", "");
    gateway.start();
    let mut alice = gateway.bind("alice");
    assert_eq!(statuses(&mut alice), [0; 4]);
    let plain = "46701234567\n46701234568\n479*\n";
    for bytes in [
        plain.into(),
        plain.replace('\n', "\r").into_bytes(),
        "\u{FEFF}Phone\r\n+46 70-123 45 67\r\n\r\n # Asked by mail\r\n0046701234568\r\n+47 9*"
            .into(),
        "Name;Mobile\nAnn;\"+46701234567\"\nBo;46701234568\nAll;479*\n;\n".into(),
        format!("\u{FEFF}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        std::fs::write(gateway.path("optouts.txt"), &bytes).unwrap();
        gateway.run("reload");
        let expected = [SUBMIT_FAILED, SUBMIT_FAILED, SUBMIT_FAILED, 0];
        assert_eq!(statuses(&mut alice), expected, "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn a_line_that_cannot_be_read_is_named_and_the_old_list_stays() {
    let mut gateway = opt_outs().prepare();
    assert_has(&gateway.fail("verify"), &["optouts.txt"]);
    gateway.write("optouts.txt", "46701234567\n");
    gateway.start();
    gateway.write("optouts.txt", "46701234568\r\n\r\n4.67012E+10\r\nask Bo\r\n");
    assert_has(&gateway.fail("reload"), &["optouts.txt:3", "optouts.txt:4", "ask Bo"]);
    assert_eq!(statuses(&mut gateway.bind("alice")), [SUBMIT_FAILED, 0, 0, 0]);
}

#[test]
fn on_the_way_out_a_limit_of_0_fails_a_message_unless_it_is_to_delay() {
    let shut =
        |options| setup().throttle_out("shut", &format!("LIMIT=0 ONLY=DESTADDR:9* {options}"));
    let (gateway, mut alice, mut smsc) = shut("").link();
    alice.submit(&sm("91", "ends").with_receipt()).unwrap();
    assert_eq!(alice.receive().report().1, "REJECTD");
    gateway.reload(&shut("MODE=DELAY"));
    alice.submit(&sm("91", "waits")).unwrap();
    assert!(smsc.is_quiet());
    gateway.reload(&setup());
    assert_eq!(smsc.texts(1), ["waits"]);
}

#[test]
fn a_backup_has_the_lists_and_the_routing_table() {
    let gateway = opt_outs().general("ROUTING=routing.txt").prepare();
    gateway.write("optouts.txt", "46701234567\n");
    gateway.write("routing.txt", "> out\n");
    gateway.run("backup copy");
    assert_eq!(gateway.read("copy/optouts.txt"), "46701234567\n");
    assert_has(&gateway.run("--dir copy verify"), &["is sound"]);
}
