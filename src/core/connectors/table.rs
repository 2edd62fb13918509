//! The connectors: what the configuration says of each, and how each is doing.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::accounts::Accounts;
use super::health::{Health, Standing};
use super::hints::{Hint, Symptoms};
use super::refusals::Refusals;
use super::throughput::{Throughput, Turns};
use crate::config::{self, Config, Countries, Direction, Name, Outgoing, PerDirection, Route};
use crate::core::commit::Diagnostics;
use crate::core::io::Dropped;
use crate::ids::{Base, ConnectorId, LinkId};
use crate::smpp::smsc_id::HexId;
use crate::smpp::{Address, Country, Dialect, Severity, Status, StatusName};
use crate::storage::{Disk, Notes, Stored};
use crate::throttle::{Engine, PolicyId};
use crate::time::Time;

const LOGINS: &str = "logins";

/// A connector's options are in its `settings`. The values that depend on other connectors or on
/// the policies are worked out in `Connectors::configure`, and kept in the other fields.
pub struct Connector {
    name: Name,
    /// A removed connector keeps its last settings, since its binds may still be draining.
    settings: Option<Arc<config::Connector>>,
    is_configured: bool,
    /// The policies that the connector's own section names. They cover mobile-originated messages
    /// too.
    own_policies: PerDirection<Arc<[PolicyId]>>,
    /// The global outgoing policies, and then the connector's own.
    outgoing_policies: Arc<[PolicyId]>,
    /// The labels under which to look up the id in a receipt, the connector's own first. See
    /// `accounts`.
    labels: Arc<[Name]>,
    /// The connectors that send under those labels.
    senders: Vec<ConnectorId>,
    /// HEXID and TEXT_RECEIPTS on one connector apply to all connectors of its account.
    hex_id: Option<HexId>,
    has_text_receipts: bool,
    /// The connector's current weight in the weighted round robin of a route.
    credit: i64,
    /// Whether the connector's queue may hold messages that were routed before the routes changed.
    has_stale_routes: bool,
    country: Option<Country>,
    pub health: Health,
    pub refusals: Refusals,
    throughput: Throughput,
    symptoms: Symptoms,
}

impl Connector {
    pub fn name(&self) -> &Name {
        &self.name
    }

    pub fn is_configured(&self) -> bool {
        self.is_configured
    }

    pub fn settings(&self) -> Option<&config::Connector> {
        self.settings.as_deref()
    }

    pub fn outgoing(&self) -> Option<&Outgoing> {
        self.settings()?.outgoing()
    }

    pub fn can_send(&self) -> bool {
        self.is_configured
            && self.outgoing().is_some_and(|outgoing| outgoing.login.role.transmits())
    }

    pub fn standing(&self) -> Standing {
        if self.can_send() { self.health.standing() } else { Standing::Down }
    }

    pub fn alarm(&self) -> Option<String> {
        let cause = self.health.failure().filter(|_| self.is_configured)?;
        Some(format!("connector {} is failing: its tries get {cause}", self.name))
    }

    pub fn status_alarm(&self) -> Option<String> {
        let status = StatusName(self.symptoms.only_status().filter(|_| self.is_configured)?);
        Some(format!("connector {} fails every message with {status}", self.name))
    }

    pub fn severity(&self, status: Status) -> Severity {
        self.outgoing().map_or(Severity::of(status), |outgoing| outgoing.severity(status))
    }

    /// Which features of SMPP the SMSC supports, by its INTERFACEVERSION.
    pub fn dialect(&self) -> Dialect {
        self.outgoing().map_or(Dialect::Full, |outgoing| outgoing.login.dialect())
    }

    /// The DEFAULT_COUNTRY for the messages that come in at this connector.
    pub fn country(&self) -> Option<Country> {
        self.country
    }

    /// Whether this connector's clients get our message ids in decimal or in hex.
    pub fn id_base(&self) -> Base {
        self.settings().and_then(|it| it.incoming()).map_or(Base::Decimal, |it| it.id_base)
    }

    /// The user who gets the mobile-originated messages to this address, as MO_USER writes the
    /// name.
    pub fn mo_user(&self, destination: Address) -> Option<&Name> {
        self.outgoing().filter(|_| self.is_configured)?.mo_user(destination)
    }

    pub fn own_policies(&self, direction: Direction) -> &Arc<[PolicyId]> {
        &self.own_policies[direction]
    }

    pub fn outgoing_policies(&self) -> &Arc<[PolicyId]> {
        &self.outgoing_policies
    }

    /// The label under which the SMSC's ids for this connector's messages are stored.
    pub fn label(&self) -> &Name {
        self.labels.first().unwrap_or(&self.name)
    }

    pub fn labels(&self) -> &Arc<[Name]> {
        &self.labels
    }

    /// The connectors whose messages may get their receipts through this connector.
    pub fn same_account(&self) -> &[ConnectorId] {
        &self.senders
    }

    pub fn hex_id(&self) -> Option<HexId> {
        self.hex_id
    }

    pub fn has_text_receipts(&self) -> bool {
        self.has_text_receipts
    }

    pub fn is_paced(&self) -> bool {
        self.throughput.is_limited()
    }

    pub fn take_turn(&mut self, now: Time) {
        self.throughput.take_turn(now);
    }

    pub fn booked(&mut self, wait: Option<Duration>, now: Time) {
        self.throughput.booked(wait, now);
    }

    /// Returns `has_stale_routes`, and clears it.
    pub fn take_stale_routes(&mut self) -> bool {
        std::mem::take(&mut self.has_stale_routes)
    }

    /// The options that the connector seems to need.
    pub fn hints(&self) -> &[Hint] {
        self.symptoms.hints()
    }

    /// Logs that the connector seems to need an option. Each kind of hint is logged once.
    pub fn give_hint(&mut self, hint: Hint, diagnostics: &mut Diagnostics) {
        if self.symptoms.add(&hint) {
            diagnostics.announce(format_args!("Hint for connector {}: {hint}", self.name));
        }
    }

    /// Notes that the SMSC has ended a bind.
    pub fn dropped(&mut self, bind: Dropped, diagnostics: &mut Diagnostics) {
        if let Some(hint) = self.symptoms.dropped(bind) {
            self.give_hint(hint, diagnostics);
        }
    }

    /// Notes a status that fails a message, and raises an alarm if all messages get it.
    pub fn refused_for_good(&mut self, status: Status, diagnostics: &mut Diagnostics) {
        let had_alarm = self.symptoms.only_status().is_some();
        self.symptoms.refused_for_good(status);
        if !had_alarm && let Some(alarm) = self.status_alarm() {
            diagnostics.report(LinkId::NONE, &self.name, format_args!("ALARM: {alarm}"));
            self.give_hint(Hint::OneStatus(status), diagnostics);
        }
    }

    /// Notes that the SMSC has taken a message, which clears that alarm.
    pub fn taken(&mut self, diagnostics: &mut Diagnostics) {
        if self.symptoms.taken() {
            let text = format_args!("Alarm cleared: connector {} takes messages again", self.name);
            diagnostics.report(LinkId::NONE, &self.name, text);
        }
    }
}

/// A connector's entry stays when a reload removes it, because messages may still refer to it.
#[derive(Default)]
pub struct Connectors {
    ids: HashMap<Name, ConnectorId>,
    entries: Vec<Connector>,
    accounts: Accounts,
    countries: Countries,
    /// When each waiting connector may send again, after a pause or under its THROUGHPUT.
    wakes: BTreeMap<ConnectorId, Time>,
    bookings: Vec<(Name, Duration)>,
    standing_changes: u64,
    has_queue_limits: bool,
}

impl Index<ConnectorId> for Connectors {
    type Output = Connector;
    fn index(&self, id: ConnectorId) -> &Connector {
        &self.entries[id.0 as usize]
    }
}

impl IndexMut<ConnectorId> for Connectors {
    fn index_mut(&mut self, id: ConnectorId) -> &mut Connector {
        &mut self.entries[id.0 as usize]
    }
}

impl Connectors {
    pub fn open(disk: &dyn Disk) -> Stored<Connectors> {
        Ok(Connectors { accounts: Notes::read(disk, LOGINS)?, ..Connectors::default() })
    }

    pub fn find(&self, name: &str) -> Option<ConnectorId> {
        self.ids.get(name).copied()
    }

    pub fn ids(&self) -> impl Iterator<Item = ConnectorId> + use<> {
        (0..self.entries.len() as u32).map(ConnectorId)
    }

    pub fn id(&mut self, name: &str) -> ConnectorId {
        if let Some(id) = self.find(name) {
            return id;
        }
        let id = ConnectorId(self.entries.len() as u32);
        self.ids.insert(name.into(), id);
        self.entries.push(Connector {
            name: name.into(),
            settings: None,
            is_configured: false,
            own_policies: PerDirection::default(),
            outgoing_policies: Arc::default(),
            labels: self.accounts.labels(name).into(),
            senders: Vec::new(),
            hex_id: None,
            has_text_receipts: false,
            credit: 0,
            has_stale_routes: true,
            country: self.countries.of(name),
            throughput: Throughput::default(),
            health: Health::default(),
            refusals: Refusals::default(),
            symptoms: Symptoms::default(),
        });
        // A stored receipt may name a connector that has been renamed since.
        self.join_account(id);
        id
    }

    pub fn configure(&mut self, config: &Config, engine: &Engine, notes: &mut Notes) {
        self.countries = config.countries.clone();
        self.has_queue_limits = config
            .connectors
            .iter()
            .any(|it| it.outgoing().is_some_and(|it| it.max_queue.is_some()));
        if self.accounts.configure(&config.connectors) {
            notes.set(LOGINS, &self.accounts);
        }
        for connector in &mut self.entries {
            connector.is_configured = false;
            connector.own_policies = PerDirection::default();
            connector.outgoing_policies = Arc::default();
        }
        for settings in &config.connectors {
            let id = self.id(&settings.name);
            let connector = &mut self[id];
            let old = connector.settings.replace(settings.clone());
            if old.as_ref() != Some(settings) {
                connector.symptoms.forget_hints();
            }
            if old.is_some_and(|old| !old.keeps_binds(settings)) {
                connector.health.start_afresh();
            }
            connector.is_configured = true;
            connector.own_policies =
                PerDirection::from_fn(|way| engine.resolve(&settings.throttle[way]));
            connector.outgoing_policies =
                engine.resolve(&config.policies_at(Some(settings), Direction::Out, &[]));
        }
        for connector in &mut self.entries {
            connector.labels = self.accounts.labels(&connector.name).into();
            connector.country = self.countries.of(&connector.name);
        }
        for id in self.ids() {
            self.join_account(id);
        }
    }

    /// Finds the connectors whose receipts may come in at the connector `id`, and gives it their
    /// HEXID and TEXT_RECEIPTS.
    fn join_account(&mut self, id: ConnectorId) {
        let shares_ids = |other: &ConnectorId| self[id].labels.contains(self[*other].label());
        let senders: Vec<ConnectorId> = self.ids().filter(shares_ids).collect();
        let in_force = senders.iter().filter(|&&other| other == id || self[other].is_configured);
        let options: Vec<&Outgoing> =
            [&id].into_iter().chain(in_force).filter_map(|&other| self[other].outgoing()).collect();
        let hex_id = options.iter().find_map(|outgoing| outgoing.hex_id);
        let has_text_receipts = options.iter().any(|outgoing| outgoing.has_text_receipts);
        let connector = &mut self[id];
        connector.senders = senders;
        connector.hex_id = hex_id;
        connector.has_text_receipts = has_text_receipts;
    }

    /// Divides each THROUGHPUT by `nodes`. With `is_shared`, the turns are booked in Redis.
    pub fn set_rates(&mut self, nodes: u32, is_shared: bool) {
        for id in self.ids() {
            let settings = self[id].settings().filter(|_| self[id].is_configured);
            let rate = settings.and_then(|settings| settings.throughput);
            self[id].throughput.set_rate(rate.map(|rate| rate / f64::from(nodes)), is_shared);
            self.wake_at(id, Time::ZERO);
        }
    }

    /// Whether any connector has a MAXQUEUESIZE.
    pub fn has_queue_limits(&self) -> bool {
        self.has_queue_limits
    }

    /// How often any connector's `Standing` has changed. A route that was chosen at a lower count
    /// may be out of date.
    pub fn standing_changes(&self) -> u64 {
        self.standing_changes
    }

    pub fn note_standing_change(&mut self) {
        self.standing_changes += 1;
    }

    pub fn mark_routes_stale(&mut self) {
        for connector in &mut self.entries {
            connector.has_stale_routes = true;
        }
    }

    /// How many of `wanted` PDUs THROUGHPUT allows now. If it allows none, the connector is woken
    /// when its next turn comes.
    pub fn turns(&mut self, id: ConnectorId, wanted: usize, now: Time) -> usize {
        match self[id].throughput.turns(wanted, now) {
            Turns::Now(turns) => return turns,
            Turns::At(time) => self.wake_at(id, time),
            Turns::Book(span) => self.bookings.push((self[id].name.clone(), span)),
            Turns::AwaitBooking => {}
        }
        0
    }

    pub fn poll_booking(&mut self) -> Option<(Name, Duration)> {
        self.bookings.pop()
    }

    pub fn wake_at(&mut self, id: ConnectorId, time: Time) {
        let wake = self.wakes.entry(id).or_insert(time);
        *wake = time.min(*wake);
    }

    pub fn next_wake(&self) -> Time {
        self.wakes.values().copied().min().unwrap_or(Time::NEVER)
    }

    pub fn poll_woken(&mut self, now: Time) -> Vec<ConnectorId> {
        self.wakes.extract_if(.., |_, time| *time <= now).map(|(id, _)| id).collect()
    }

    /// The connectors that can send to the account with this label. The label's own connector is
    /// first.
    pub fn senders_for(&self, label: &str) -> impl Iterator<Item = ConnectorId> {
        let sending = || self.ids().filter(|&id| self[id].can_send());
        let own = sending().filter(move |&id| **self[id].label() == *label);
        own.chain(
            sending().filter(move |&id| self[id].labels.iter().skip(1).any(|it| **it == *label)),
        )
    }

    pub fn members<'a>(&'a self, route: &'a Route) -> impl Iterator<Item = ConnectorId> {
        route.connectors().filter_map(|name| self.find(name))
    }

    /// The connectors of a route's tier, each with its weight.
    pub fn of_tier(&self, tier: &[(Name, u32)]) -> SmallVec<[(ConnectorId, i64); 4]> {
        let mut members = SmallVec::new();
        for (name, weight) in tier {
            self.find(name).inspect(|&id| members.push((id, i64::from(*weight))));
        }
        members
    }

    /// Picks the connector whose turn it is, among some connectors with their weights.
    pub fn share(&mut self, weighted: &[(ConnectorId, i64)]) -> Option<ConnectorId> {
        if let [(only, _)] = *weighted {
            return Some(only);
        }
        // Smooth weighted round robin: each connector's credit grows by its weight. The connector
        // with the most credit is picked, and loses the sum of all weights.
        for &(id, weight) in weighted {
            self[id].credit += weight;
        }
        let &(richest, _) = weighted.iter().rev().max_by_key(|&&(id, _)| self[id].credit)?;
        self[richest].credit -= weighted.iter().map(|&(_, weight)| weight).sum::<i64>();
        Some(richest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::testing::config;

    fn configure(connectors: &mut Connectors, names: &[&str]) {
        let section = |name| format!("CONNECTOR {name} <\nTYPE=OUTGOING\nADDRESS=h:1\nHEXID\n>\n");
        let config = config(&names.iter().map(section).collect::<String>());
        connectors.configure(&config, &Engine::default(), &mut Notes::default());
    }

    #[test]
    fn a_tier_is_shared_by_weight() {
        let mut connectors = Connectors::default();
        configure(&mut connectors, &["a", "b"]);
        let tier = connectors.of_tier(&[("a".into(), 3), ("b".into(), 1), ("unknown".into(), 9)]);
        let turns = [(); 8].map(|()| connectors.share(&tier).unwrap().0);
        assert_eq!(turns, [0, 0, 1, 0, 0, 0, 1, 0]);
    }

    #[test]
    fn a_renamed_connector_is_down_but_its_receipts_still_match() {
        let mut connectors = Connectors::default();
        configure(&mut connectors, &["old"]);
        configure(&mut connectors, &["new"]);
        let (old, new) = (connectors.id("old"), connectors.id("new"));
        assert_eq!(
            [old, new].map(|id| connectors[id].standing()),
            [Standing::Down, Standing::Well]
        );
        assert_eq!(connectors[new].same_account(), [old, new]);
        assert_eq!(connectors[old].hex_id(), Some(HexId::Answer));
    }
}
