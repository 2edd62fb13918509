//! `emgd load`

mod traffic;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use hdrhistogram::Histogram;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::traffic::Traffic;
use super::peer::Login;
use super::peer::smsc::{self, IdForm};
use crate::config::Endpoint;
use crate::connector::{Ports, Wire};
use crate::smpp::{Command, Frames, Header, OK, Role, Sm, StatusName};
use crate::time::{Clock, micros, parse_span};

/// The run fails if no response, receipt or arrival at the SMSC is seen for this long.
const STALL: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    login: Login,
    /// How many messages to send
    #[arg(long, default_value_t = 100_000)]
    count: u64,
    /// Stop sending after this long, even if the count is not reached
    #[arg(long, default_value = "60S", value_parser = parse_span)]
    duration: Duration,
    /// How many binds to send on
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..))]
    binds: u32,
    /// Unanswered messages on each bind
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..))]
    window: u16,
    /// Messages a second over all binds [default: as fast as they are answered]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    #[command(flatten)]
    traffic: Traffic,
    /// Also play the SMSC at this address, and measure there
    #[arg(long, value_name = "HOST:PORT", value_parser = Endpoint::parse)]
    sink: Option<Endpoint>,
    /// As that SMSC, give UUIDs instead of counting
    #[arg(long, requires = "sink")]
    uuids: bool,
    /// Wait this long between listening as the SMSC and sending, so that the proxy can bind
    #[arg(long, default_value = "0", value_parser = parse_span)]
    warm_up: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

struct Run {
    options: Options,
    clock: Clock,
    stats: Mutex<Stats>,
}

/// Times are microseconds on the run's clock.
struct Stats {
    started: u64,
    last_progress: u64,
    sent: u64,
    accepted: u64,
    refused: BTreeMap<u32, u64>,
    receipts: u64,
    answers: Histogram<u64>,
    arrivals: Histogram<u64>,
}

#[derive(Serialize)]
struct Report {
    accepted: u64,
    refused: BTreeMap<String, u64>,
    arrived: u64,
    receipts: u64,
    seconds: f64,
    per_second: f64,
    answer_ms: BTreeMap<&'static str, f64>,
    arrival_ms: BTreeMap<&'static str, f64>,
}

pub async fn run(dir: &Path, mut options: Options) -> anyhow::Result<()> {
    options.login.default_to_gateway_in(dir)?;
    let (answers, arrivals) =
        (Histogram::new_with_max(3_600_000_000, 2)?, Histogram::new_with_max(3_600_000_000, 2)?);
    let stats = Stats {
        started: 0,
        last_progress: 0,
        sent: 0,
        accepted: 0,
        refused: BTreeMap::new(),
        receipts: 0,
        answers,
        arrivals,
    };
    let run = Arc::new(Run { options, clock: Clock::start(), stats: Mutex::new(stats) });
    let options = &run.options;
    if let Some(address) = &options.sink {
        let run = run.clone();
        let listener = Ports::default().listen("", address).await?;
        let id_form = if options.uuids { IdForm::Uuid } else { IdForm::Counted };
        tokio::spawn(smsc::serve(listener, id_form, move |messages| run.arrived(messages)));
    }
    sleep(options.warm_up).await;
    let (mut login, mut wires) = (options.login.clone(), Vec::new());
    for _ in 0..options.binds {
        wires.push(
            login
                .bind(if options.traffic.receipts { Role::Transceiver } else { Role::Transmitter })
                .await?,
        );
    }
    run.stats.lock().started = run.now();
    let mut binds: JoinSet<_> = wires.into_iter().map(|wire| run.clone().drive(wire)).collect();
    let bar = ProgressBar::new(options.count).with_style(ProgressStyle::with_template(
        "{bar:40} {human_pos} answered, {per_sec:0}, {eta} left",
    )?);
    let outcome = loop {
        if let Ok(Some(ended)) = timeout(Duration::from_millis(50), binds.join_next()).await {
            break ended?.context("a bind ended");
        }
        let stats = run.stats.lock();
        bar.set_position(stats.answers.len());
        if run.is_finished(&stats) {
            break Ok(());
        }
        if run.now() > stats.last_progress.max(stats.started) + micros(STALL) {
            break Err(anyhow::anyhow!(
                "answers, arrivals or receipts are still missing after {STALL:?}"
            ));
        }
    };
    bar.finish_and_clear();
    let report = run.report();
    if options.json {
        super::table::print_json(&report)?
    } else {
        report.print()
    }
    ensure!(report.accepted > 0 || outcome.is_err(), "no message was accepted");
    outcome
}

impl Run {
    fn now(&self) -> u64 {
        micros(self.clock.elapsed())
    }

    /// How many messages are left to send: none once --duration has passed.
    fn remaining(&self, stats: &Stats) -> u64 {
        if self.now() - stats.started < micros(self.options.duration) {
            self.options.count - stats.sent
        } else {
            0
        }
    }

    fn is_finished(&self, stats: &Stats) -> bool {
        self.remaining(stats) == 0
            && stats.answers.len() >= stats.sent
            && (self.options.sink.is_none() || stats.arrivals.len() >= stats.accepted)
            && (!self.options.traffic.receipts || stats.receipts >= stats.accepted)
    }

    /// Keeps one bind's window full, until the task is dropped.
    async fn drive(self: Arc<Self>, mut wire: Wire) -> anyhow::Result<()> {
        let options = &self.options;
        let mut writer = options.traffic.writer();
        let mut sent_at = vec![0; usize::from(options.window).next_power_of_two() * 4];
        let (mut sequence, mut unanswered, slots) = (1_u32, 0, sent_at.len());
        loop {
            let (now, room) = (self.now(), u64::from(options.window) - unanswered);
            let numbers = self.claim(room, now);
            let waits_for_turn = options.rate.is_some() && numbers.end - numbers.start < room;
            for number in numbers {
                let sm = writer.next(number, now);
                (sequence, unanswered) = (sequence % 0x7FFF_FFFF + 1, unanswered + 1);
                sent_at[sequence as usize % slots] = now;
                Header::request(Command::SubmitSm, sequence)
                    .write_with(&mut wire.output, |out| sm.write(out));
            }
            let pdus = tokio::select! {
                pdus = wire.read() => pdus?,
                () = sleep(Duration::from_micros(200)), if waits_for_turn => continue,
            };
            unanswered =
                unanswered.saturating_sub(self.handle_pdus(&pdus, &sent_at, &mut wire.output));
        }
    }

    /// Reserves up to `room` messages that --rate and --count allow now, and returns their numbers.
    fn claim(&self, room: u64, now: u64) -> std::ops::Range<u64> {
        let mut stats = self.stats.lock();
        let due = self
            .options
            .rate
            .map_or(u64::MAX, |rate| (now - stats.started) * u64::from(rate) / 1_000_000 + 1);
        let first = stats.sent;
        stats.sent += room.min(self.remaining(&stats)).min(due.saturating_sub(first));
        first..stats.sent
    }

    /// Counts the PDUs that a bind has read, and answers the requests among them. Returns how many
    /// were responses to submit_sm.
    fn handle_pdus(&self, pdus: &[u8], sent_at: &[u64], out: &mut Vec<u8>) -> u64 {
        let (now, stats) = (self.now(), &mut *self.stats.lock());
        let before = stats.answers.len();
        for header in Frames(pdus).map(|pdu| pdu.header) {
            match header.command {
                Command::SubmitSmResp | Command::GenericNack => {
                    stats
                        .answers
                        .saturating_record(now - sent_at[header.sequence as usize % sent_at.len()]);
                    *if header.status == OK {
                        &mut stats.accepted
                    } else {
                        stats.refused.entry(header.status.into()).or_default()
                    } += 1;
                }
                Command::DeliverSm => {
                    stats.receipts += 1;
                    header.answer(OK).write(out, b"\0");
                }
                _ => {
                    header.answer(OK).write(out, &[]);
                    continue;
                }
            }
            stats.last_progress = now;
        }
        stats.answers.len() - before
    }

    fn arrived(&self, messages: &[Sm]) {
        let (now, mut stats) = (self.now(), self.stats.lock());
        for sm in messages {
            stats.arrivals.saturating_record(now.saturating_sub(traffic::time_of(sm)));
            stats.last_progress = now;
        }
    }

    fn report(&self) -> Report {
        let stats = self.stats.lock();
        let percentiles = |times: &Histogram<u64>| {
            let marks = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)]
                .into_iter()
                .filter(|_| !times.is_empty());
            marks
                .map(|(name, quantile)| (name, times.value_at_quantile(quantile) as f64 / 1000.0))
                .collect()
        };
        let seconds = stats.last_progress.saturating_sub(stats.started).max(1) as f64 / 1e6;
        let counted =
            if self.options.sink.is_some() { stats.arrivals.len() } else { stats.accepted };
        Report {
            accepted: stats.accepted,
            refused: stats
                .refused
                .iter()
                .map(|(&status, &count)| (StatusName(status.into()).to_string(), count))
                .collect(),
            arrived: stats.arrivals.len(),
            receipts: stats.receipts,
            seconds,
            per_second: (counted as f64 / seconds).round(),
            answer_ms: percentiles(&stats.answers),
            arrival_ms: percentiles(&stats.arrivals),
        }
    }
}

impl Report {
    fn print(&self) {
        say!("{} accepted in {:.2} s: {} a second", self.accepted, self.seconds, self.per_second);
        self.refused.iter().for_each(|(status, count)| say!("{count} refused with {status}"));
        for (count, what) in [(self.arrived, "arrived at the SMSC"), (self.receipts, "receipts")]
            .into_iter()
            .filter(|&(count, _)| count > 0)
        {
            say!("{count} {what}");
        }
        for (times, what) in [(&self.answer_ms, "the answer"), (&self.arrival_ms, "the SMSC")]
            .into_iter()
            .filter(|(times, _)| !times.is_empty())
        {
            say!(
                "Time to {what}: {}",
                times
                    .iter()
                    .map(|(name, ms)| format!("{name} {ms:.2} ms"))
                    .collect::<Vec<_>>()
                    .join(", ")
            );
        }
    }
}
