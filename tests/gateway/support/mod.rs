//! What the tests share.
//!
//! A test never asserts that something is quick, since the machine may be busy. It may assert that
//! something takes at least so long, counted from before its cause.

mod gateway;
mod pdu;
mod peer;
mod redis;
mod setup;
mod smsc;

pub use std::time::{Duration, Instant};

pub use gateway::{Gateway, Process, new_host};
pub use pdu::*;
pub use peer::Peer;
pub use redis::Redis;
pub use setup::{Setup, setup, with_backup};
pub use smsc::{Sink, Smsc};

pub const SECOND: Duration = Duration::from_secs(1);
/// How long a test waits for what must come.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    wait_for(what, || is_so().then_some(()));
}

#[track_caller]
pub fn assert_has(text: &str, pieces: &[&str]) {
    for piece in pieces {
        assert!(text.contains(piece), "{piece:?} is not in:\n{text}");
    }
}

/// So many messages to one recipient, with the texts 1, 2, 3 and so on.
pub fn numbered(to: &str, count: usize) -> Vec<Sm> {
    (1..=count).map(|number| sm(to, &number.to_string())).collect()
}

/// Sends a message that asks for a receipt, and returns our id for it.
pub fn exchange(client: &mut Peer, smsc: &mut Peer, smsc_id: &str) -> String {
    let id = client.submit(&sm("1", "hi").with_receipt()).unwrap();
    smsc.accept(smsc_id);
    id
}

/// A request to the ADMIN listener at port 12780. Returns the status and the body.
pub fn http_get(gateway: &Gateway, path: &str, headers: &str) -> (u16, String) {
    http(gateway, &format!("GET {path}"), headers, "")
}

pub fn http_post(
    gateway: &Gateway,
    path: &str,
    headers: &str,
    body: &str,
) -> (u16, serde_json::Value) {
    let headers = format!("{headers}Content-Length: {}\r\n", body.len());
    let (status, answer) = http(gateway, &format!("POST {path}"), &headers, body);
    (status, serde_json::from_str(&answer).unwrap())
}

fn http(gateway: &Gateway, target: &str, headers: &str, body: &str) -> (u16, String) {
    use std::io::{Read, Write};
    let mut stream = std::net::TcpStream::connect(gateway.address(12780)).unwrap();
    let host = if headers.contains("Host:") { "" } else { "Host: localhost\r\n" };
    let request = format!("{target} HTTP/1.1\r\n{host}{headers}Connection: close\r\n\r\n{body}");
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

pub fn files_under(dir: &std::path::Path) -> Vec<std::path::PathBuf> {
    let paths = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}
