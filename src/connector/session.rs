//! A bound connection: the rules of its state, its timers, and its orderly end.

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

/// Past any of these we stop reading, so a peer that floods or never reads costs bounded memory.
const MAX_UNANSWERED: u32 = 1024;
const MAX_UNANSWERED_BYTES: u64 = 1 << 20;
const MAX_UNSENT_BYTES: usize = 256 << 10;
/// How long the last words of a session may take.
const FAREWELL: Duration = Duration::from_secs(1);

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

/// How the peer ended its side.
struct Farewell {
    /// Our last PDU, which follows the answers that we still owe.
    reply: Option<Header>,
    reason: String,
}

/// How a bind has ended.
pub struct Ended {
    pub reason: String,
    /// Whether the peer took a message on it.
    pub has_served: bool,
    /// Whether we ended it, or a message that we sent on it may have.
    pub is_explained: bool,
    /// If the peer ended it, for how long we had written nothing.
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
    heard: Instant,
    /// When we last wrote.
    spoke: Instant,
    probed: Instant,
    /// When the output was last empty or moving.
    flowed: Instant,
    has_served: bool,
    has_sent_requests: bool,
    farewell: Option<Farewell>,
    silence_at_end: Option<Duration>,
}

/// Serves a bind until it ends. `seat` is dropped as soon as the peer has left, so that it can
/// bind again at once.
pub async fn run(
    id: LinkId,
    peer: Peer,
    wire: Wire,
    sequence: Sequence,
    mut post: ConnectionContext,
    seat: impl Send,
) -> Ended {
    let (settings, sequence, now) = (post.settings(), Arc::new(sequence), Instant::now());
    let (out, from_gateway) = mpsc::unbounded_channel();
    let link = Link {
        id,
        connector: settings.connector.name.clone(),
        peer: peer.clone(),
        sequence: sequence.clone(),
    };
    post.send(Event::Up(link, out)).await;
    let mut session = Session {
        id,
        peer,
        wire,
        settings,
        sequence,
        unanswered: 0,
        unanswered_bytes: 0,
        heard: now,
        spoke: now,
        probed: now,
        flowed: now,
        has_served: false,
        has_sent_requests: false,
        farewell: None,
        silence_at_end: None,
    };
    let ended = session.serve(&mut post, from_gateway, seat).await;
    post.tell(Input::Down(id)).await;
    let (has_served, silence) = (session.has_served, session.silence_at_end);
    if let Err(reason) = ended {
        return Ended { reason, has_served, is_explained: session.has_sent_requests, silence };
    }
    let is_explained = session.has_sent_requests || session.farewell.is_none();
    let reason =
        session.farewell.as_ref().map_or("we unbound".into(), |farewell| farewell.reason.clone());
    let _ = timeout(FAREWELL, session.part()).await;
    Ended { reason, has_served, is_explained, silence }
}

impl Session {
    /// Returns Ok when the gateway has let the link go.
    async fn serve(
        &mut self,
        post: &mut ConnectionContext,
        mut from_gateway: mpsc::UnboundedReceiver<Outbound>,
        seat: impl Send,
    ) -> Result<(), String> {
        let mut timer = std::pin::pin!(sleep_until(self.heard));
        let mut cancelled = std::pin::pin!(post.cancel.clone().cancelled_owned());
        let (mut seat, mut is_leaving) = (Some(seat), false);
        loop {
            let may_read =
                self.farewell.is_none() && !self.is_busy() && self.wire.unsent() < MAX_UNSENT_BYTES;
            tokio::select! {
                outbound = from_gateway.recv() => match outbound {
                    Some(outbound) => self.queue(&outbound),
                    None => return Ok(()),
                },
                progress = self.wire.exchange(may_read) => {
                    if let Some(pdus) = self.progress(progress)? {
                        post.tell(Input::Pdus(self.id, pdus.into())).await;
                    }
                    if seat.take_if(|_| self.farewell.is_some()).is_some() {
                        post.tell(Input::Leaving { link: self.id, by_peer: true }).await;
                    }
                }
                () = &mut timer => timer.as_mut().reset(self.check_timers(Instant::now())?),
                Ok(()) = post.settings.changed() => {
                    self.settings = post.settings();
                    self.wire.log = self.settings.pdu_log.clone().map(|log| (log, self.id));
                    timer.as_mut().reset(Instant::now());
                }
                () = &mut cancelled, if !is_leaving => {
                    is_leaving = true;
                    post.tell(Input::Leaving { link: self.id, by_peer: false }).await;
                }
            }
        }
    }

    fn is_busy(&self) -> bool {
        self.unanswered >= MAX_UNANSWERED || self.unanswered_bytes >= MAX_UNANSWERED_BYTES
    }

    fn queue(&mut self, outbound: &Outbound) {
        // The peer is not silent while it is we who do not read.
        if self.is_busy() {
            self.heard = Instant::now();
        }
        if self.wire.unsent() == 0 {
            self.flowed = Instant::now();
        }
        let answers = outbound.answers.min(self.unanswered);
        self.unanswered_bytes -=
            self.unanswered_bytes * u64::from(answers) / u64::from(self.unanswered.max(1));
        self.unanswered -= answers;
        self.has_sent_requests = self.has_sent_requests
            || Frames(&outbound.pdus).any(|pdu| !pdu.header.command.is_response());
        self.wire.output.extend_from_slice(&outbound.pdus);
    }

    /// Returns the PDUs that are for the gateway, if there are any.
    fn progress(
        &mut self,
        progress: Result<Progress, WireError>,
    ) -> Result<Option<Vec<u8>>, String> {
        if progress.is_err() {
            self.silence_at_end.get_or_insert(self.spoke.elapsed());
        }
        let (reply, error) = match progress {
            Ok(Progress::Read(pdus)) => {
                return Ok(Some(self.sort(&pdus)).filter(|kept| !kept.is_empty()));
            }
            Ok(Progress::Wrote) => {
                self.flowed = Instant::now();
                self.spoke = self.flowed;
                return Ok(None);
            }
            Err(WireError::Io(error)) => return Err(error.to_string()),
            Err(error @ WireError::Closed) => (None, error),
            Err(error) => {
                (Some(Header::request(Command::GenericNack, 0).nack(Status::EsmeRinvcmdlen)), error)
            }
        };
        self.farewell = Some(Farewell { reply, reason: error.to_string() });
        Ok(None)
    }

    fn sort(&mut self, pdus: &[u8]) -> Vec<u8> {
        self.heard = Instant::now();
        if self.wire.unsent() == 0 {
            self.flowed = self.heard;
        }
        let (mut kept, mut rest) = (Vec::with_capacity(pdus.len()), pdus);
        for pdu in Frames(pdus) {
            let bytes;
            (bytes, rest) = rest.split_at(pdu.size());
            if pdu.header.command == Command::Unbind {
                self.silence_at_end = Some(self.spoke.elapsed());
                self.farewell = Some(Farewell {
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

    /// Returns when to look again.
    fn check_timers(&mut self, now: Instant) -> Result<Instant, String> {
        let connector = &self.settings.connector;
        if self.wire.unsent() == 0 {
            self.flowed = now;
        }
        if self.is_busy() || self.farewell.is_some() {
            self.heard = now;
        }
        let stalled = self.flowed + connector.response_timeout;
        let silent = connector.idle_timeout.map(|timeout| self.heard + timeout);
        if stalled <= now {
            return Err("the peer does not read what we send".into());
        }
        if silent.is_some_and(|silent| silent <= now) {
            return Err("the peer has been silent for IDLETIMEOUT".into());
        }
        // Silence either way: the peer may be gone, or may take us to be.
        let quiet_since = self.heard.min(self.spoke);
        if connector.keepalive.is_some_and(|pause| quiet_since.max(self.probed) + pause <= now) {
            self.wire.shrink();
            Header::request(Command::EnquireLink, self.sequence.next())
                .write(&mut self.wire.output, &[]);
            self.probed = now;
        }
        let probe = connector.keepalive.map(|pause| quiet_since.max(self.probed) + pause);
        Ok([silent, probe].into_iter().flatten().fold(stalled, Instant::min))
    }

    async fn part(mut self) {
        if let Some(farewell) = self.farewell {
            farewell.reply.iter().for_each(|reply| reply.write(&mut self.wire.output, &[]));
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
