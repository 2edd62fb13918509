//! TLS, ACCESS and the PROXY protocol.

use crate::support::*;

/// Writes `NAME.crt`, signed by itself, and `NAME.pem` with its key too.
pub fn certify(gateway: &Gateway, name: &str, host: &str) {
    let (mut wanted, key) = (
        rcgen::CertificateParams::new([host.to_owned()]).unwrap(),
        rcgen::KeyPair::generate().unwrap(),
    );
    if name == "server" {
        // As `openssl req -x509` makes them.
        wanted.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    }
    let certificate = wanted.self_signed(&key).unwrap().pem();
    // A test's own text is not for `Gateway::write`, which would look for HOST in it.
    let write = |kind, text| std::fs::write(gateway.path(&format!("{name}.{kind}")), text).unwrap();
    write("crt", certificate.clone());
    write("pem", certificate + &key.serialize_pem());
}

const SEND: &str = "send --address HOST:12775 --user alice --password secret --to 1";

#[test]
fn a_reload_reads_the_certificate_again() {
    let setup = setup().incoming("SSL SSL_KEYFILE=server.pem");
    let mut gateway = setup.prepare();
    certify(&gateway, "server", &gateway.host);
    gateway.start();
    let trusting = format!("{SEND} --ca-file server.crt");
    assert_has(&gateway.run(&trusting), &["accepted with id 1"]);
    gateway.fail(SEND);
    certify(&gateway, "server", &gateway.host);
    assert_has(&gateway.fail(&trusting), &["TLS"]);
    gateway.reload(&setup);
    gateway.run(&trusting);
}

#[test]
fn both_ends_verify_each_other() {
    // The gateway dials a second port of its own, and routes what comes in there to the SMSC.
    let inner = "TYPE=INCOMING ADDRESS=HOST:12778 ROUTE=out SSL SSL_KEYFILE=server.pem \
                 SSL_CAFILE=client.crt";
    let dialling = |files: &str| {
        let login = "TYPE=OUTGOING ADDRESS=HOST:12778 USERNAME=bob PASSWORD=secret SSL";
        let outer = setup().backup("ROUTE=tls").section("CONNECTOR inner", inner);
        outer.section("CONNECTOR tls", &format!("{login} {files}"))
    };
    let mut gateway = dialling("SSL_CAFILE=client.crt SSL_KEYFILE=client.pem").prepare();
    certify(&gateway, "server", &gateway.host);
    certify(&gateway, "client", "client.example");
    gateway.start();
    gateway.bind("alice").submit(&sm("1", "through TLS")).unwrap();
    assert_has(&gateway.logged("general", "Connector tls cannot bind"), &["certificate"]);
    gateway.reload(&dialling("SSL_CAFILE=server.crt"));
    gateway.logged("general", "peer sent no certificates");
    gateway.reload(&dialling("SSL_CAFILE=server.crt SSL_KEYFILE=client.pem"));
    assert_eq!(gateway.smsc_bind().receive().text(), "through TLS");
}

#[test]
fn access_closes_other_addresses_and_follows_a_reload() {
    let gateway = setup().incoming("ACCESS=192.0.2.0/24").start();
    assert!(gateway.connect().is_closed());
    gateway.reload(&setup().incoming("ACCESS=192.0.2.0/24 ACCESS=127.0.0.0/8"));
    gateway.bind("alice");
}

#[test]
fn the_address_in_a_proxy_header_is_the_one_that_counts() {
    let gateway = setup()
        .incoming("PROXY_PROTOCOL=127.0.0.0/8 ACCESS=192.0.2.0/24")
        .throttle_in("p", "KEYS=REMOTEIP LIMIT=1 TIMESPAN=1H")
        .start();
    let behind = |header: &[u8]| {
        let mut peer = gateway.connect();
        peer.write(header);
        peer
    };
    let headers: [&[u8]; 3] = [
        b"PROXY TCP4 192.0.2.7 192.0.2.1 4000 2775\r\n",
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x07\xc0\0\x02\x01\x0f\xa0\x0a\xd7",
        b"PROXY TCP4 192.0.2.8 192.0.2.1 4000 2775\r\n",
    ];
    let answers = headers.map(|header| {
        let mut peer = behind(header);
        assert_eq!(peer.bind(BIND_TRANSMITTER, "alice", "secret"), 0);
        peer.submit(&sm("1", "")).err()
    });
    assert_eq!(answers, [None, Some(THROTTLED), None]);
    assert!(behind(b"PROXY TCP4 198.51.100.7 192.0.2.1 4000 2775\r\n").is_closed());
    assert!(behind(&Pdu::request(ENQUIRE_LINK, 1, b"").bytes()).is_closed());
}

#[test]
fn a_certificate_from_a_ca_is_good_for_its_own_name_alone() {
    let setup = setup().incoming("SSL SSL_KEYFILE=server.pem");
    let mut gateway = setup.prepare();
    let mut wanted = rcgen::CertificateParams::default();
    wanted.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    wanted.distinguished_name.push(rcgen::DnType::CommonName, "a CA");
    let ca =
        rcgen::CertifiedIssuer::self_signed(wanted, rcgen::KeyPair::generate().unwrap()).unwrap();
    std::fs::write(gateway.path("ca.crt"), ca.pem()).unwrap();
    let issue = |gateway: &Gateway, host: &str| {
        let (wanted, key) = (
            rcgen::CertificateParams::new([host.into()]).unwrap(),
            rcgen::KeyPair::generate().unwrap(),
        );
        let pem = wanted.signed_by(&key, &ca).unwrap().pem() + &key.serialize_pem();
        std::fs::write(gateway.path("server.pem"), pem).unwrap();
    };
    issue(&gateway, "other.example");
    gateway.start();
    assert_has(&gateway.fail(&format!("{SEND} --ca-file ca.crt")), &["not valid for name"]);
    issue(&gateway, &gateway.host);
    gateway.reload(&setup);
    gateway.run(&format!("{SEND} --ca-file ca.crt"));
}

#[test]
fn a_proxy_header_that_is_local_may_have_a_family_and_no_addresses() {
    let gateway = setup().incoming("PROXY_PROTOCOL=127.0.0.0/8").start();
    let mut peer = gateway.connect();
    peer.write(b"\r\n\r\n\0\r\nQUIT\n\x20\x11\0\0");
    assert_eq!(peer.bind(BIND_TRANSMITTER, "alice", "secret"), 0);
}
