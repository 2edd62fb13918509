//! The probe's steps, from the DNS lookup to the receipt. A failed step reports its cause, and the
//! steps that depend on it are skipped.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use itertools::Itertools;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::binds::Binds;
use super::guard::share_account;
use super::receipt::examine;
use super::report::Report;
use crate::config::{Config, Connector, Outgoing};
use crate::connector::{Tls, Wire, advice, dial};
use crate::core::Hint;
use crate::smpp::{Address, Command, Cursor, OK, Role, Severity, Sm, Status, StatusName};
use crate::time::{Clock, Span};

/// The timeout for connecting to one address. The other steps use the connector's RESPONSETIMEOUT.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The submit_sm to send, its destination, and how long to wait for its receipt.
pub struct TestMessage {
    pub body: Vec<u8>,
    pub to: String,
    pub wait: Duration,
}

pub struct Probe<'a> {
    pub config: &'a Config,
    pub connector: &'a Connector,
    pub outgoing: &'a Outgoing,
    pub tls: Option<Tls>,
    pub report: Report,
}

impl Probe<'_> {
    pub async fn run(&mut self, test: Option<TestMessage>) -> Option<()> {
        let addresses = self.resolve().await?;
        let stream = self.connect(addresses).await?;
        let mut wire = self.secure(stream).await?;
        let role = if test.is_some() { self.outgoing.login.role } else { Role::Transmitter };
        let login = self.outgoing.login.bind();
        self.bind(role, wire.bind(role, login, 1)).await?;
        let mut binds = Binds::new(wire, self.outgoing.later_status);
        if self.enquire(&mut binds).await.is_some()
            && let Some(test) = test
        {
            self.send(&mut binds, role, &test).await;
        }
        self.report.turned_away = binds.unbind().await;
        Some(())
    }

    /// Runs a step within RESPONSETIMEOUT, and reports a failure. The report gives `default_advice`
    /// if no advice is known for the error.
    async fn attempt<T>(
        &mut self,
        step: &'static str,
        work: impl Future<Output = anyhow::Result<T>>,
        default_advice: &str,
    ) -> Option<T> {
        let time_limit = self.connector.response_timeout;
        let result = timeout(time_limit, work)
            .await
            .ok()
            .with_context(|| format!("no answer within {}", Span(time_limit)));
        let fail = |error| {
            self.report.fail(step, format!("{error:#}"), advice(&error).unwrap_or(default_advice))
        };
        result.flatten().map_err(fail).ok()
    }

    async fn resolve(&mut self) -> Option<Vec<SocketAddr>> {
        let host = &self.connector.address;
        let found = dial::resolve(host, self.outgoing.login.local_address);
        let addresses = self
            .attempt("name", found, "check the host in ADDRESS, and this machine's DNS")
            .await?;
        self.report.pass(
            "name",
            format!("{} is {}", host.host, addresses.iter().map(SocketAddr::ip).join(", ")),
        );
        Some(addresses)
    }

    /// Tries every address, and keeps the first in the list that connects, as the daemon would.
    async fn connect(&mut self, addresses: Vec<SocketAddr>) -> Option<TcpStream> {
        let (from, time_limit) = (
            self.outgoing.login.local_address,
            CONNECT_TIMEOUT.min(self.connector.response_timeout),
        );
        let connect = move |address| async move {
            let clock = Clock::start();
            let stream = timeout(time_limit, dial::connect(address, from)).await;
            let stream = stream.unwrap_or_else(|_| Err(io::Error::from(ErrorKind::TimedOut)))?;
            anyhow::Ok((stream.local_addr()?.ip(), clock.elapsed().as_millis(), stream))
        };
        let tries = addresses.into_iter().map(|address| (address, tokio::spawn(connect(address))));
        let mut first = None;
        for (address, outcome) in tries.collect_vec() {
            match outcome.await.map_err(anyhow::Error::from).flatten() {
                Ok((ours, millis, stream)) => {
                    self.report.pass(
                        "address",
                        format!("{address} answers in {millis} ms; ours is {ours}"),
                    );
                    first.get_or_insert(stream);
                }
                Err(error) => self.report.add(
                    "address",
                    false,
                    format!("{address}: {error}"),
                    advice(&error).map(String::from),
                ),
            }
        }
        if first.is_none() {
            self.report.give_up();
        }
        first
    }

    async fn secure(&mut self, stream: TcpStream) -> Option<Wire> {
        let tls = self.tls.take();
        let handshake = async { Ok(Wire::over(stream, tls.as_ref()).await?) };
        let wire = self
            .attempt(
                "tls",
                handshake,
                "it may not speak TLS on this port; check ADDRESS, or set SSL=0",
            )
            .await?;
        let saw = if tls.is_some() {
            "its certificate is trusted"
        } else {
            "not used, so the login and the messages can be read on the way"
        };
        self.report.pass("tls", saw.into());
        Some(wire)
    }

    async fn bind<T>(
        &mut self,
        role: Role,
        work: impl Future<Output = anyhow::Result<T>>,
    ) -> Option<T> {
        let bound = self
            .attempt(
                "bind",
                work,
                "this may be no SMPP port, or one for TLS; check ADDRESS and SSL",
            )
            .await?;
        self.report.pass("bind", format!("bound as a {}", format!("{role:?}").to_lowercase()));
        Some(bound)
    }

    async fn enquire(&mut self, binds: &mut Binds) -> Option<()> {
        const ADVICE: &str = "if it never answers enquire_link, set KEEPALIVE=0 and IDLETIMEOUT=0; if \
                              it has ended the bind, something else may have the account's only one";
        let clock = Clock::start();
        let (status, _) =
            self.attempt("enquire_link", binds.request(Command::EnquireLink, &[]), ADVICE).await?;
        let status =
            if status == OK { String::new() } else { format!(" with {}", StatusName(status)) };
        self.report.pass(
            "enquire_link",
            format!("answered{status} in {} ms", clock.elapsed().as_millis()),
        );
        Some(())
    }

    async fn send(&mut self, binds: &mut Binds, role: Role, test: &TestMessage) -> Option<()> {
        let can_receive = role.receives() || self.bind_receiver(binds).await.is_some();
        let submit = binds.request(Command::SubmitSm, &test.body);
        let (status, body) = self
            .attempt(
                "submit",
                submit,
                "it may have been sent all the same; try a longer RESPONSETIMEOUT",
            )
            .await?;
        if status != OK {
            self.report.fail(
                "submit",
                format!("refused with {}", StatusName(status)),
                &self.about_refusal(status),
            );
            return None;
        }
        let id = Cursor::new(&body).loose_string();
        if id.is_empty() {
            self.report.fail(
                "submit",
                "taken, but with no id".into(),
                "no receipt can be matched; ask the operator for ids",
            );
            return None;
        }
        self.report.pass("submit", format!("taken with the id {}", id.escape_ascii()));
        if can_receive {
            self.await_receipt(binds, id, test).await;
        }
        Some(())
    }

    /// Opens a receiver bind, with the login of the account's MODE=RX connector if there is such a
    /// connector, or else with the probed connector's login.
    async fn bind_receiver(&mut self, binds: &mut Binds) -> Option<()> {
        let mut all = self.config.connectors.iter().filter_map(|it| Some((&**it, it.outgoing()?)));
        let paired = all.find(|(it, outgoing)| {
            outgoing.login.role == Role::Receiver && share_account(it, self.connector)
        });
        let (connector, Outgoing { login, .. }) = paired.unwrap_or((self.connector, self.outgoing));
        let bound = async {
            let tls = Tls::of(connector)?;
            let mut wire =
                Wire::dial(&connector.address, login.local_address, 0, tls.as_ref()).await?;
            wire.bind(Role::Receiver, login.bind(), 1).await.map(|()| wire)
        };
        self.bind(Role::Receiver, bound).await.map(|wire| binds.add_receiver(wire))
    }

    fn about_refusal(&self, status: Status) -> String {
        use Status::*;
        match (status, self.outgoing.severity(status)) {
            (EsmeRinvsrcadr | EsmeRinvsrcton | EsmeRinvsrcnpi, _) => "give --from a sender that the operator has registered for you".into(),
            (EsmeRinvdstadr | EsmeRinvdstton | EsmeRinvdstnpi, _) => "give --to a number with its country code, in a network that the account may reach".into(),
            (_, Severity::Refusal) => "the account is over its rate, or its queue is full; try again, and set THROUGHPUT".into(),
            (_, Severity::Temporary) => "this is taken as temporary; try again, or if the operator means it as final, set FAIL_STATUS".into(),
            (_, Severity::Final) => format!("look it up in the operator's manual; {}", Hint::OneStatus(status)),
        }
    }

    async fn await_receipt(&mut self, binds: &mut Binds, id: &[u8], test: &TestMessage) {
        let keepalive = self.connector.keepalive.unwrap_or(Duration::MAX);
        let listening = async {
            loop {
                let delivery = binds.delivery(keepalive).await?;
                let sm = Sm::parse(delivery.header.command, &delivery.body).ok();
                match sm.and_then(|sm| {
                    examine(&sm, id, Address::guess(test.to.as_bytes()), self.outgoing)
                }) {
                    Some(finding) => {
                        binds.acknowledge(&delivery);
                        return anyhow::Ok(finding);
                    }
                    None => binds.turn_away(&delivery),
                }
            }
        };
        let received = timeout(test.wait, listening).await.ok();
        match received
            .with_context(|| format!("none with this id came within {}", Span(test.wait)))
            .flatten()
        {
            Ok(finding) => {
                let mut advice = finding.hints.iter().map(Hint::to_string).collect_vec();
                if finding.is_in_both_bases {
                    advice.push("an id of one digit is the same in hex and in decimal, so it cannot show the base".into());
                }
                self.report.add(
                    "receipt",
                    true,
                    finding.saw,
                    Some(advice.join("; ")).filter(|it| !it.is_empty()),
                );
                self.report.lines.extend(finding.hints.iter().filter_map(Hint::line));
            }
            Err(error) => self.report.fail(
                "receipt",
                format!("{error:#}"),
                "the phone may be off (try a longer --wait), the account may have no receipts, or \
                 they may go to another bind; connectors that share them need the same ACCOUNT",
            ),
        }
    }
}
