//! Carries PDUs between nodes over Redis Streams, one stream for each node.
//!
//! A stream is not trusted to keep anything. A PDU that is lost there gets no response, so its
//! sender sends it again from the spool.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use redis::streams::StreamId;
use tokio::sync::mpsc;

use super::peer_requests::PeerRequests;
use super::server::{Redial, Server};
use super::state::ClusterState;
use super::stream;
use crate::connector::{Event, Outlet};
use crate::core::{Input, Outbound};
use crate::ids::LinkId;

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Starts a thread that sends PDUs to the node `to`. The thread ends when the outlet is dropped.
pub fn outlet(
    server: Arc<Server>,
    state: Arc<ClusterState>,
    from: u16,
    to: u16,
) -> std::io::Result<Outlet> {
    let (out, mut outbox) = mpsc::unbounded_channel::<Outbound>();
    thread::Builder::new().name("mail-out".into()).spawn(move || {
        let mut redial = Redial::default();
        while let Some(Outbound { mut pdus, .. }) = outbox.blocking_recv() {
            while let Ok(more) = outbox.try_recv() {
                pdus.extend(more.pdus);
            }
            let pipe = stream::append(to, from, ("pdus", &pdus[..]));
            let sent = redial.with(&server, |connection| pipe.exec(connection));
            state.note("hand receipts and replies to other nodes", sent);
        }
    })?;
    Ok(out)
}

pub fn receive(
    server: Arc<Server>,
    state: Arc<ClusterState>,
    node: u16,
    events: flume::Sender<Event>,
    peer_requests: Arc<PeerRequests>,
) -> std::io::Result<()> {
    let work = move || {
        let mut redial = Redial::default();
        while !state.is_stopped() {
            let collect = || redial.with(&server, |connection| stream::collect(connection, node));
            let mail = (!state.is_taken()).then(collect);
            match mail
                .and_then(|mail| state.note("get receipts and replies from other nodes", mail))
            {
                Some(entries) => {
                    for entry in &entries {
                        match pdus(entry) {
                            Some(event) => drop(events.send(event)),
                            None => peer_requests.take(entry),
                        }
                    }
                }
                None => thread::sleep(RETRY_PAUSE),
            }
        }
    };
    thread::Builder::new().name("mail-in".into()).spawn(work).map(drop)
}

fn pdus(entry: &StreamId) -> Option<Event> {
    let (from, pdus) = (LinkId::of_node(entry.get("from")?), entry.get::<Vec<u8>>("pdus")?);
    Some(Event::Input(Input::Pdus(from, pdus.into())))
}
