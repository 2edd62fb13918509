//! Carries PDUs between nodes over Redis Streams, one stream for each node.
//!
//! A stream is only the wire. What is lost in it goes unanswered, and is sent again from the spool.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use redis::streams::{StreamId, StreamReadReply};
use redis::{Connection, RedisResult};
use tokio::sync::mpsc;

use super::beacon::Beacon;
use super::server::{Redial, Server, TIMEOUT};
use crate::connector::{Event, Outlet};
use crate::core::{Input, Outbound};
use crate::ids::LinkId;

/// Bounds on a stream that nobody reads.
const MAX_ENTRIES: usize = 10_000;
const LIFETIME_SECONDS: u64 = 600;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

fn stream(node: u16) -> String {
    format!("emgd:mail:{node}")
}

/// Its thread ends when it is dropped.
pub fn outlet(
    server: Arc<Server>,
    beacon: Arc<Beacon>,
    from: u16,
    to: u16,
) -> std::io::Result<Outlet> {
    let (out, mut outbox) = mpsc::unbounded_channel::<Outbound>();
    thread::Builder::new().name("mail-out".into()).spawn(move || {
        let (mut redial, stream) = (Redial::default(), stream(to));
        while let Some(Outbound { mut pdus, .. }) = outbox.blocking_recv() {
            while let Ok(more) = outbox.try_recv() {
                pdus.extend(more.pdus);
            }
            let mut pipe = redis::pipe();
            pipe.cmd("XADD").arg(&stream).arg(("MAXLEN", "~", MAX_ENTRIES, "*")).arg((
                "from",
                from,
                "pdus",
                &pdus[..],
            ));
            pipe.cmd("EXPIRE").arg(&stream).arg(LIFETIME_SECONDS);
            let sent = redial.with(&server, |connection| pipe.exec(connection));
            beacon.note("hand receipts and replies to other nodes", sent);
        }
    })?;
    Ok(out)
}

pub fn receive(
    server: Arc<Server>,
    beacon: Arc<Beacon>,
    node: u16,
    events: flume::Sender<Event>,
) -> std::io::Result<()> {
    let work = move || {
        let (mut redial, stream) = (Redial::default(), stream(node));
        while !beacon.is_stopped() {
            let collect = || redial.with(&server, |connection| collect(connection, &stream));
            let mail = (!beacon.is_taken()).then(collect);
            match mail
                .and_then(|mail| beacon.note("get receipts and replies from other nodes", mail))
            {
                Some(mail) => mail.into_iter().for_each(|event| drop(events.send(event))),
                None => thread::sleep(RETRY_PAUSE),
            }
        }
    };
    thread::Builder::new().name("mail-in".into()).spawn(work).map(drop)
}

/// Takes what is in the stream, after a short wait if it is empty.
fn collect(connection: &mut Connection, stream: &str) -> RedisResult<Vec<Event>> {
    let wait = TIMEOUT.as_millis() as u64 / 2;
    let reply: Option<StreamReadReply> = redis::cmd("XREAD")
        .arg(("COUNT", 64, "BLOCK", wait, "STREAMS", stream, 0))
        .query(connection)?;
    let entries: Vec<_> =
        reply.into_iter().flat_map(|reply| reply.keys).flat_map(|key| key.ids).collect();
    if !entries.is_empty() {
        redis::cmd("XDEL")
            .arg(stream)
            .arg(entries.iter().map(|entry| &entry.id).collect::<Vec<_>>())
            .exec(connection)?;
    }
    let event = |entry: &StreamId| {
        let (from, pdus) = (LinkId::of_node(entry.get("from")?), entry.get::<Vec<u8>>("pdus")?);
        Some(Event::Input(Input::Pdus(from, pdus.into())))
    };
    Ok(entries.iter().filter_map(event).collect())
}
