//! Tests of the whole core on a simulated clock: the times that the manual states, and power cuts.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::history::{Reader, report};
use crate::ids::LinkId;
use crate::smpp::{Address, Command, Draft, Frames, Header, OK, Role, Sm, Status};
use crate::storage::{MemoryStore, Settings, Synced};
use crate::testing::{client, config, directory};
use crate::throttle::Secret;
use crate::time::{DAY, Moment, Time};

const ANN: LinkId = LinkId(1);
const BOB: LinkId = LinkId(2);
const SMSC: LinkId = LinkId(3);
const SECOND: Duration = Duration::from_secs(1);
const ROUND_TRIP: Duration = Duration::from_millis(10);

/// A core whose clients go to the connector `out`. Nothing is routed to `other`.
struct Rig {
    core: Core,
    spool: MemoryStore,
    /// The last log record that the syncs under way cover, and how far each log file had been
    /// written when they began.
    syncing: (u64, [usize; 2]),
    now: Time,
    /// The destination of each submit_sm that the SMSC has got.
    tries: Vec<String>,
}

impl Rig {
    fn new() -> Rig {
        Rig::on(None, "")
    }

    /// The rig that starts after a power cut in the middle of the last round trip.
    fn after_power_cut(&self, policies: &str) -> Rig {
        Rig::on(Some(self.spool.restarted(Some(&mut |_| 0))), policies)
    }

    fn on(spool: Option<MemoryStore>, policies: &str) -> Rig {
        let config = config(&format!(
            "{policies}
            DB users <\nDBNAME=users\n>
            CONNECTOR in <\nTYPE=INCOMING\nADDRESS=host:1\nUSERDB=users\nROUTE=out\n>
            CONNECTOR out <\nTYPE=OUTGOING\nADDRESS=host:2\n>
            CONNECTOR other <\nTYPE=OUTGOING\nADDRESS=host:3\n>",
        ));
        let spool =
            spool.unwrap_or_else(|| MemoryStore::new(Settings::new(&config, Secret::default())));
        let core = Core::open(&*spool.tables, Secret::default(), &config).unwrap();
        let now = Time(1_800_000_000_000_000);
        let mut rig = Rig { core, spool, syncing: (0, [0; 2]), now, tries: Vec::new() };
        let users = [("users".into(), directory(&["ann", "bob"]))].into();
        let restored =
            rig.spool.tables.restore(rig.core.engine().for_new(&config.policies), rig.now);
        rig.core.configure(rig.moment(), config.into(), users, restored);
        rig.core.recover(&*rig.spool.tables).unwrap();
        rig.bind(ANN, "in", Peer::Client(client("users", "ann")));
        rig.bind(BOB, "in", Peer::Client(client("users", "bob")));
        rig
    }

    fn with_smsc() -> Rig {
        let mut rig = Rig::new();
        rig.bind(SMSC, "out", Peer::Smsc(Role::Transceiver));
        rig
    }

    fn moment(&self) -> Moment {
        Moment { steady: self.now, wall: self.now }
    }

    fn tell(&mut self, input: Input) {
        self.core.handle_input(self.moment(), input);
    }

    fn bind(&mut self, id: LinkId, connector: &str, peer: Peer) {
        let (connector, sequence) = (connector.into(), Arc::default());
        self.tell(Input::Up(Link { id, connector, peer, sequence }));
    }

    fn submit(&mut self, link: LinkId, phones: impl IntoIterator<Item = u32>) {
        let mut pdus = Vec::new();
        for phone in phones.into_iter().map(|phone| phone.to_string()) {
            let sm = Sm { destination: Address::guess(phone.as_bytes()), ..Sm::default() };
            Header::request(Command::SubmitSm, 1).write(&mut pdus, &sm.to_vec());
        }
        self.tell(Input::Pdus(link, pdus.into()));
    }

    /// Runs the core for `span`, with an SMSC that answers each destination as `rule` says.
    fn run(&mut self, span: Duration, rule: impl Fn(&str) -> Status) {
        let end = self.now + span;
        while self.now < end {
            self.end_syncs();
            self.core.handle_timeout(self.moment());
            let batch = self.core.poll_write(self.moment()).unwrap();
            self.core.handle_written(self.spool.store.write(batch));
            let outputs: Vec<Output> = std::iter::from_fn(|| self.core.poll_output()).collect();
            let mut inputs = Vec::new();
            for output in outputs {
                match output {
                    Output::Sync { epoch, .. } => {
                        self.syncing = (
                            self.spool.store.last(),
                            self.spool.files.each_ref().map(|file| file.steps()),
                        );
                        let (took, result) = (ROUND_TRIP, Ok(()));
                        inputs.push(Input::Synced(Synced { epoch, took, result }));
                    }
                    Output::Lookup(lookup) => {
                        inputs.push(Input::Found(lookup.run(&self.spool.store, self.moment())))
                    }
                    Output::Send(SMSC, outbound) => inputs.push(self.answer(&outbound.pdus, &rule)),
                    _ => {}
                }
            }
            self.now = self.now + ROUND_TRIP;
            inputs.into_iter().for_each(|input| self.tell(input));
        }
    }

    fn end_syncs(&mut self) {
        let (record, steps) = self.syncing;
        self.spool.files.iter().zip(steps).for_each(|(file, steps)| file.set_horizon(Some(steps)));
        self.spool.store.sync(record).unwrap();
        self.spool.files.iter().for_each(|file| file.set_horizon(None));
    }

    fn answer(&mut self, requests: &[u8], rule: impl Fn(&str) -> Status) -> Input {
        let mut answers = Vec::new();
        for pdu in Frames(requests) {
            let sm = Sm::parse(pdu.header.command, pdu.body).unwrap();
            let phone = String::from_utf8_lossy(sm.destination.digits).into_owned();
            pdu.header.answer(rule(&phone)).write(&mut answers, b"\0");
            self.tries.push(phone);
        }
        Input::Pdus(SMSC, answers.into())
    }

    fn tries_to(&self, phone: &str) -> usize {
        self.tries.iter().filter(|&to| to == phone).count()
    }

    fn queues(&mut self) -> Vec<(String, u32)> {
        let queues = self.core.inspector(self.moment()).status().queues;
        queues.into_iter().map(|queue| (queue.kind, queue.depth)).collect()
    }
}

#[test]
fn behind_a_refused_phone_another_users_message_leaves_within_two_seconds() {
    for status in [Status::EsmeRmsgqful, Status::EsmeRthrottled] {
        let (mut rig, rule) = (Rig::with_smsc(), |to: &str| if to == "9" { status } else { OK });
        rig.submit(ANN, [9; 10]);
        rig.run(600 * SECOND, rule);
        rig.submit(BOB, [1]);
        rig.run(2 * SECOND, rule);
        assert_eq!(rig.tries_to("1"), 1);
    }
}

#[test]
fn behind_a_hundred_refused_phones_two_thousand_messages_leave_within_ten_seconds() {
    let rule = |to: &str| if to == "1" { OK } else { Status::EsmeRmsgqful };
    for head_start in [0, 1, 60] {
        let mut rig = Rig::with_smsc();
        rig.submit(ANN, (0..1000).map(|number| 900 + number % 100));
        rig.run(head_start * SECOND, rule);
        rig.submit(BOB, [1; 2000]);
        rig.run(10 * SECOND, rule);
        assert_eq!(rig.tries_to("1"), 2000, "after {head_start} s");
    }
}

#[test]
fn an_smsc_that_refuses_all_gets_a_few_tries_a_second_and_each_user_soon_has_one() {
    let (mut rig, rule) = (Rig::with_smsc(), |_: &str| Status::EsmeRthrottled);
    rig.submit(ANN, 1000..2000);
    rig.run(SECOND, rule);
    rig.tries.clear();
    rig.run(60 * SECOND, rule);
    assert!((60..=4 * 60).contains(&rig.tries.len()), "{} tries", rig.tries.len());
    rig.submit(BOB, [1]);
    rig.run(2 * SECOND, rule);
    assert!(rig.tries_to("1") > 0);
}

#[test]
fn an_smscs_bad_quarter_of_an_hour_fails_nothing() {
    let mut rig = Rig::with_smsc();
    rig.submit(ANN, 0..300);
    rig.run(900 * SECOND, |_| Status::EsmeRsyserr);
    rig.tries.clear();
    rig.run(10 * SECOND, |_| OK);
    assert_eq!((rig.tries.len(), rig.queues()), (300, Vec::new()));
}

#[test]
fn a_backlog_is_not_routed_again_for_a_connector_that_it_cannot_take() {
    let mut rig = Rig::new();
    rig.tell(Input::Trouble("out".into(), "refused".into()));
    rig.submit(ANN, 0..100);
    rig.run(SECOND, |_| OK);
    for link in (10..13).map(LinkId) {
        rig.tell(Input::Trouble("other".into(), "refused".into()));
        rig.bind(link, "other", Peer::Smsc(Role::Transceiver));
        // A message that is routed again would be in `Place::Incoming` until the next cycle.
        assert_eq!(rig.queues(), [("connector".into(), 100)]);
        rig.tell(Input::Down(link));
    }
}

const WIRE_POLICY: &str = "THROTTLE_OUT=p\nTHROTTLE p <\nKEYS=DESTADDR\nLIMIT=500\nTIMESPAN=1H\n>";

#[test]
fn a_power_cut_at_any_moment_leaves_all_that_has_been_sent_counted() {
    let mut rig = Rig::on(None, WIRE_POLICY);
    rig.submit(ANN, [1; 100]);
    rig.run(SECOND / 10, |_| OK);
    rig.bind(SMSC, "out", Peer::Smsc(Role::Transceiver));
    for _ in 0..30 {
        rig.run(ROUND_TRIP, |_| OK);
        let mut restarted = rig.after_power_cut(WIRE_POLICY);
        let (user, destination) = (Some("ann".into()), Some("1".into()));
        let (probe, now) = (Probe { user, destination, ..Probe::default() }, restarted.moment());
        let explanation = restarted.core.inspector(now).explain(&probe, &mut Previews::default());
        let count = explanation.unwrap().policies[0].count.as_u64().unwrap() as usize;
        assert!((rig.tries.len()..=100).contains(&count), "{count} of {}", rig.tries.len());
    }
    assert_eq!(rig.tries.len(), 100);
}

#[test]
fn after_a_power_cut_its_own_count_does_not_reject_a_long_message_that_has_begun() {
    let policy = "THROTTLE_OUT=p\nTHROTTLE p <\nKEYS=DESTADDR\nLIMIT=1\nTIMESPAN=9\nMODE=REJECT\n>";
    let (mut rig, mut pdus) = (Rig::on(None, policy), Vec::new());
    for part in
        (Draft { source: "", destination: "1", text: &"a".repeat(200) }).parts(7, 0).unwrap()
    {
        Header::request(Command::SubmitSm, 1).write(&mut pdus, &part);
    }
    rig.bind(SMSC, "out", Peer::Smsc(Role::Transceiver));
    rig.tell(Input::Pdus(ANN, pdus.into()));
    while rig.tries.is_empty() {
        rig.run(ROUND_TRIP, |_| OK);
    }
    for _cut in 0..2 {
        rig = rig.after_power_cut(policy);
        rig.run(SECOND, |_| OK);
    }
    rig.bind(SMSC, "out", Peer::Smsc(Role::Transceiver));
    rig.run(10 * SECOND, |_| OK);
    assert_eq!(rig.tries_to("1"), 2);
}

#[test]
fn a_message_that_an_outgoing_policy_passes_waits_for_only_one_sync() {
    let mut rig = Rig::on(None, WIRE_POLICY);
    rig.bind(SMSC, "out", Peer::Smsc(Role::Transceiver));
    for sent in 0..5 {
        rig.submit(ANN, [1]);
        rig.run(ROUND_TRIP, |_| OK);
        assert_eq!(rig.tries.len(), sent);
    }
}

#[test]
fn a_message_that_gets_new_times_on_another_day_counts_on_that_day_alone() {
    let mut rig = Rig::new();
    rig.submit(ANN, [1]);
    rig.run(SECOND, |_| OK);
    rig.now = rig.now + DAY;
    let (mut pdu, valid_for_an_hour) = (Vec::new(), b"1\0\0\0\0\x00000000010000000R\0\0\0\0");
    Header::request(Command::ReplaceSm, 2).write(&mut pdu, valid_for_an_hour);
    rig.tell(Input::Pdus(ANN, pdu.into()));
    rig.run(SECOND, |_| OK);
    rig.bind(SMSC, "out", Peer::Smsc(Role::Transceiver));
    rig.run(SECOND, |_| OK);

    let query = report::Query { since: 0, until: u16::MAX, by: vec![report::By::Day] };
    let mut days = query.run(&Reader::new(&rig.spool.store, rig.now)).unwrap();
    days.sort_by(|one, other| one.0.cmp(&other.0));
    let counts: Vec<_> = days.iter().map(|(_, it)| [it.accepted, it.sent, it.pending]).collect();
    assert_eq!(counts, [[0, 0, 0], [1, 1, 0]]);
}
