//! A bound connection: which PDUs it allows, its timers, and its orderly close.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::context::{ConnectionContext, Settings};
use super::wire::{Progress, WireError};
use super::{Event, Wire};
use crate::core::{Input, Link, Outbound, Peer};
use crate::ids::LinkId;
use crate::smpp::{Command, Frames, Header, OK, Role, Sequence, Status};

/// We stop reading at any of these three limits, so a peer that floods us or never reads costs
/// bounded memory.
const MAX_UNANSWERED: u32 = 1024;
const MAX_UNANSWERED_BYTES: u64 = 1 << 20;
const MAX_UNSENT_BYTES: usize = 256 << 10;
/// How long the closing exchange may take: unbind, unbind_resp and the socket's shutdown.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub enum Action {
    Forward,
    Reply(Header),
    Ignore,
}

/// What to do with a PDU other than unbind. `peer` is None before the bind.
pub fn screen(header: Header, peer: Option<&Peer>) -> Action {
    use Command::*;
    let is_from_client =
        matches!(header.command, SubmitSm | SubmitMulti | DataSm | QuerySm | CancelSm | ReplaceSm);
    match (header.command, peer) {
        (EnquireLink, _) => Action::Reply(header.answer(OK)),
        (EnquireLinkResp | AlertNotification | Outbind, _) => Action::Ignore,
        (command, None) if command.is_response() => Action::Ignore,
        (command, _) if command.is_response() => Action::Forward,
        (command, _) if Role::of(command).is_some() => {
            Action::Reply(header.answer(Status::EsmeRalybnd))
        }
        (DeliverSm | DataSm, Some(Peer::Smsc(_))) => Action::Forward,
        (_, Some(Peer::Client(client))) if is_from_client && client.role.transmits() => {
            Action::Forward
        }
        (command, Some(Peer::Client(_)) | None) if is_from_client || command == Unbind => {
            Action::Reply(header.answer(Status::EsmeRinvbndsts))
        }
        _ => Action::Reply(header.nack(Status::EsmeRinvcmdid)),
    }
}

/// How the peer ended the session: by an unbind, by closing its side, or by a bad PDU length.
struct PeerClose {
    /// The unbind_resp or generic_nack to send last, after the outstanding responses.
    reply: Option<Header>,
    reason: String,
}

/// How a bind has ended.
pub struct Ended {
    pub reason: String,
    /// Whether the peer accepted a submit_sm or data_sm on this bind.
    pub has_served: bool,
    /// Whether we unbound, or had sent a request that may have made the peer drop the bind.
    pub is_explained: bool,
    /// If the peer ended the bind: how long we had written nothing before that.
    pub silence: Option<Duration>,
}

struct Session {
    id: LinkId,
    peer: Peer,
    wire: Wire,
    settings: Arc<Settings>,
    sequence: Arc<Sequence>,
    unanswered: u32,
    unanswered_bytes: u64,
    last_read: Instant,
    /// When we last wrote to the socket.
    last_write: Instant,
    last_enquire_link: Instant,
    /// When the output buffer was last empty or partly written. Detects a stalled peer.
    last_output_progress: Instant,
    has_served: bool,
    has_sent_requests: bool,
    peer_close: Option<PeerClose>,
    silence_at_end: Option<Duration>,
}

/// Serves a bind until it ends. `permit` holds the bind's place under INSTANCES and maxsessions. It
/// is dropped as soon as the peer has left, so that the peer can bind again at once.
pub async fn run(
    id: LinkId,
    peer: Peer,
    wire: Wire,
    sequence: Sequence,
    mut context: ConnectionContext,
    permit: impl Send,
) -> Ended {
    let (settings, sequence, now) = (context.settings(), Arc::new(sequence), Instant::now());
    let (out, from_core) = mpsc::unbounded_channel();
    let link = Link {
        id,
        connector: settings.connector.name.clone(),
        peer: peer.clone(),
        sequence: sequence.clone(),
    };
    context.send(Event::Up(link, out)).await;
    let mut session = Session {
        id,
        peer,
        wire,
        settings,
        sequence,
        unanswered: 0,
        unanswered_bytes: 0,
        last_read: now,
        last_write: now,
        last_enquire_link: now,
        last_output_progress: now,
        has_served: false,
        has_sent_requests: false,
        peer_close: None,
        silence_at_end: None,
    };
    let ended = session.serve(&mut context, from_core, permit).await;
    context.send_input(Input::Down(id)).await;
    let (has_served, silence) = (session.has_served, session.silence_at_end);
    if let Err(reason) = ended {
        return Ended { reason, has_served, is_explained: session.has_sent_requests, silence };
    }
    let is_explained = session.has_sent_requests || session.peer_close.is_none();
    let reason = session
        .peer_close
        .as_ref()
        .map_or("we unbound".into(), |peer_close| peer_close.reason.clone());
    let _ = timeout(CLOSE_TIMEOUT, session.close()).await;
    Ended { reason, has_served, is_explained, silence }
}

impl Session {
    /// Moves PDUs between the socket and the core. Returns Ok when the core drops the link.
    async fn serve(
        &mut self,
        context: &mut ConnectionContext,
        mut from_core: mpsc::UnboundedReceiver<Outbound>,
        permit: impl Send,
    ) -> Result<(), String> {
        let mut timer = std::pin::pin!(sleep_until(self.last_read));
        let mut cancelled = std::pin::pin!(context.cancel.clone().cancelled_owned());
        let (mut permit, mut is_leaving) = (Some(permit), false);
        loop {
            let may_read = self.peer_close.is_none()
                && !self.is_busy()
                && self.wire.unsent() < MAX_UNSENT_BYTES;
            tokio::select! {
                outbound = from_core.recv() => match outbound {
                    Some(outbound) => self.queue(&outbound),
                    None => return Ok(()),
                },
                progress = self.wire.exchange(may_read) => {
                    if let Some(pdus) = self.progress(progress)? {
                        context.send_input(Input::Pdus(self.id, pdus.into())).await;
                    }
                    if permit.take_if(|_| self.peer_close.is_some()).is_some() {
                        context.send_input(Input::Leaving { link: self.id, by_peer: true }).await;
                    }
                }
                () = &mut timer => timer.as_mut().reset(self.check_timers(Instant::now())?),
                Ok(()) = context.settings.changed() => {
                    self.settings = context.settings();
                    self.wire.log = self.settings.pdu_log.clone().map(|log| (log, self.id));
                    timer.as_mut().reset(Instant::now());
                }
                () = &mut cancelled, if !is_leaving => {
                    is_leaving = true;
                    context.send_input(Input::Leaving { link: self.id, by_peer: false }).await;
                }
            }
        }
    }

    fn is_busy(&self) -> bool {
        self.unanswered >= MAX_UNANSWERED || self.unanswered_bytes >= MAX_UNANSWERED_BYTES
    }

    fn queue(&mut self, outbound: &Outbound) {
        // While we are too busy to read, the peer's silence must not count toward IDLETIMEOUT.
        if self.is_busy() {
            self.last_read = Instant::now();
        }
        if self.wire.unsent() == 0 {
            self.last_output_progress = Instant::now();
        }
        let answers = outbound.answers.min(self.unanswered);
        self.unanswered_bytes -=
            self.unanswered_bytes * u64::from(answers) / u64::from(self.unanswered.max(1));
        self.unanswered -= answers;
        self.has_sent_requests = self.has_sent_requests
            || Frames(&outbound.pdus).any(|pdu| !pdu.header.command.is_response());
        self.wire.output.extend_from_slice(&outbound.pdus);
    }

    /// Handles the result of one `Wire::exchange`. Returns the PDUs to pass to the core, if any.
    fn progress(
        &mut self,
        progress: Result<Progress, WireError>,
    ) -> Result<Option<Vec<u8>>, String> {
        if progress.is_err() {
            self.silence_at_end.get_or_insert(self.last_write.elapsed());
        }
        let (reply, error) = match progress {
            Ok(Progress::Read(pdus)) => {
                return Ok(Some(self.screen_all(&pdus)).filter(|kept| !kept.is_empty()));
            }
            Ok(Progress::Wrote) => {
                self.last_output_progress = Instant::now();
                self.last_write = self.last_output_progress;
                return Ok(None);
            }
            Err(WireError::Io(error)) => return Err(error.to_string()),
            Err(error @ WireError::Closed) => (None, error),
            Err(error) => {
                (Some(Header::request(Command::GenericNack, 0).nack(Status::EsmeRinvcmdlen)), error)
            }
        };
        self.peer_close = Some(PeerClose { reply, reason: error.to_string() });
        Ok(None)
    }

    fn screen_all(&mut self, pdus: &[u8]) -> Vec<u8> {
        self.last_read = Instant::now();
        if self.wire.unsent() == 0 {
            self.last_output_progress = self.last_read;
        }
        let (mut kept, mut rest) = (Vec::with_capacity(pdus.len()), pdus);
        for pdu in Frames(pdus) {
            let bytes;
            (bytes, rest) = rest.split_at(pdu.size());
            if pdu.header.command == Command::Unbind {
                self.silence_at_end = Some(self.last_write.elapsed());
                self.peer_close = Some(PeerClose {
                    reply: Some(pdu.header.answer(OK)),
                    reason: "the peer unbound".into(),
                });
                break;
            }
            match screen(pdu.header, Some(&self.peer)) {
                Action::Forward if pdu.header.command.is_response() => {
                    kept.extend_from_slice(bytes);
                    self.has_served |= pdu.header.status == OK
                        && matches!(
                            pdu.header.command,
                            Command::SubmitSmResp | Command::DataSmResp
                        );
                }
                Action::Forward => {
                    kept.extend_from_slice(bytes);
                    self.unanswered += 1;
                    self.unanswered_bytes += bytes.len() as u64;
                }
                Action::Reply(header) => header.write(&mut self.wire.output, &[]),
                Action::Ignore => {}
            }
        }
        kept
    }

    /// Ends a stalled or idle session, or sends an enquire_link. Returns the next deadline.
    fn check_timers(&mut self, now: Instant) -> Result<Instant, String> {
        let connector = &self.settings.connector;
        if self.wire.unsent() == 0 {
            self.last_output_progress = now;
        }
        if self.is_busy() || self.peer_close.is_some() {
            self.last_read = now;
        }
        let stalled = self.last_output_progress + connector.response_timeout;
        let silent = connector.idle_timeout.map(|timeout| self.last_read + timeout);
        if stalled <= now {
            return Err("the peer does not read what we send".into());
        }
        if silent.is_some_and(|silent| silent <= now) {
            return Err("the peer has been silent for IDLETIMEOUT".into());
        }
        // Probe after silence in either direction: the peer may be gone, or may think that we are.
        let quiet_since = self.last_read.min(self.last_write);
        if connector
            .keepalive
            .is_some_and(|pause| quiet_since.max(self.last_enquire_link) + pause <= now)
        {
            self.wire.shrink();
            Header::request(Command::EnquireLink, self.sequence.next())
                .write(&mut self.wire.output, &[]);
            self.last_enquire_link = now;
        }
        let probe =
            connector.keepalive.map(|pause| quiet_since.max(self.last_enquire_link) + pause);
        Ok([silent, probe].into_iter().flatten().fold(stalled, Instant::min))
    }

    async fn close(mut self) {
        if let Some(peer_close) = self.peer_close {
            peer_close.reply.iter().for_each(|reply| reply.write(&mut self.wire.output, &[]));
        } else {
            Header::request(Command::Unbind, self.sequence.next())
                .write(&mut self.wire.output, &[]);
            while self
                .wire
                .read_one()
                .await
                .is_ok_and(|(header, _)| header.command != Command::UnbindResp)
            {}
        }
        self.wire.close().await;
    }
}
