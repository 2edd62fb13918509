//! The connectors: what the configuration says of each, and how each is doing.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::accounts::Accounts;
use super::health::{Health, Standing};
use super::hints::Signs;
use super::refusals::Refusals;
use super::throughput::{Throughput, Turns};
use crate::config::{self, Config, Countries, Direction, Name, Outgoing, PerDirection, Route};
use crate::ids::{Base, ConnectorId};
use crate::smpp::smsc_id::HexId;
use crate::smpp::{Address, Country, Dialect, Severity, Status, StatusName};
use crate::storage::{Notes, Stored};
use crate::throttle::{Engine, PolicyId};
use crate::time::Time;

const LOGINS: &str = "logins";

pub struct Connector {
    name: Name,
    /// The last that it had, if it has been removed. Its binds may still be draining.
    settings: Option<Arc<config::Connector>>,
    is_configured: bool,
    /// Its own policies, which cover mobile-originated messages too.
    own_policies: PerDirection<Arc<[PolicyId]>>,
    /// The global outgoing policies, and then its own.
    outgoing_policies: Arc<[PolicyId]>,
    /// The labels of the ids that its receipts may be about, its own first.
    labels: Arc<[Name]>,
    /// The connectors that send under those labels.
    senders: Vec<ConnectorId>,
    /// These two go for its whole account.
    hex_id: Option<HexId>,
    has_text_receipts: bool,
    /// Its standing in the weighted round robin of a group.
    credit: i64,
    /// Whether its messages may have been routed by other routes than today's.
    has_stale_routes: bool,
    throughput: Throughput,
    health: Health,
    refusals: Refusals,
    signs: Signs,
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
        let status = StatusName(self.signs.only_status().filter(|_| self.is_configured)?);
        Some(format!("connector {} fails every message with {status}", self.name))
    }

    pub fn severity(&self, status: Status) -> Severity {
        self.outgoing().map_or(Severity::of(status), |outgoing| outgoing.severity(status))
    }

    /// What its SMSC can take.
    pub fn dialect(&self) -> Dialect {
        self.outgoing().map_or(Dialect::Full, |outgoing| outgoing.login.dialect())
    }

    /// How its clients have our ids written.
    pub fn id_base(&self) -> Base {
        self.settings().and_then(|it| it.incoming()).map_or(Base::Decimal, |it| it.id_base)
    }

    /// Who gets what phones send to this address, as MO_USER writes the name.
    pub fn mo_user(&self, destination: Address) -> Option<&Name> {
        self.outgoing().filter(|_| self.is_configured)?.mo_user(destination)
    }

    pub fn own_policies(&self, direction: Direction) -> &Arc<[PolicyId]> {
        &self.own_policies[direction]
    }

    pub fn outgoing_policies(&self) -> &Arc<[PolicyId]> {
        &self.outgoing_policies
    }

    /// What the ids that it is given are stored under.
    pub fn label(&self) -> &Name {
        self.labels.first().unwrap_or(&self.name)
    }

    pub fn labels(&self) -> &Arc<[Name]> {
        &self.labels
    }

    /// The connectors whose messages its receipts may be about.
    pub fn hears_for(&self) -> &[ConnectorId] {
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

    /// Returns whether its messages may have been routed by earlier routes, and forgets that.
    pub fn take_stale_routes(&mut self) -> bool {
        std::mem::take(&mut self.has_stale_routes)
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    pub fn health_mut(&mut self) -> &mut Health {
        &mut self.health
    }

    pub fn refusals(&self) -> &Refusals {
        &self.refusals
    }

    pub fn refusals_mut(&mut self) -> &mut Refusals {
        &mut self.refusals
    }

    pub fn signs(&self) -> &Signs {
        &self.signs
    }

    pub fn signs_mut(&mut self) -> &mut Signs {
        &mut self.signs
    }
}

/// Entries outlast reloads, because messages that name them may.
#[derive(Default)]
pub struct Connectors {
    ids: HashMap<Name, ConnectorId>,
    entries: Vec<Connector>,
    accounts: Accounts,
    countries: Countries,
    /// When a pause or THROUGHPUT lets a connector go on.
    wakes: BTreeMap<ConnectorId, Time>,
    bookings: Vec<(Name, Duration)>,
    upheavals: u64,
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
    pub fn open(notes: &Notes) -> Stored<Connectors> {
        Ok(Connectors { accounts: notes.read(LOGINS)?, ..Connectors::default() })
    }

    pub fn find(&self, name: &str) -> Option<ConnectorId> {
        self.ids.get(name).copied()
    }

    /// The DEFAULT_COUNTRY for the messages that came in at a connector.
    pub fn country(&self, name: &str) -> Option<Country> {
        self.countries.of(name)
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
            throughput: Throughput::default(),
            health: Health::default(),
            refusals: Refusals::default(),
            signs: Signs::default(),
        });
        // A stored receipt may name a connector that has been renamed since.
        self.join_account(id);
        id
    }

    pub fn configure(&mut self, config: &Config, engine: &Engine, notes: &mut Notes) {
        self.countries = config.countries.clone();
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
                connector.signs.forget_hints();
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
        }
        for id in self.ids() {
            self.join_account(id);
        }
    }

    /// Finds the connectors that it hears for, and takes from them how receipts are read.
    fn join_account(&mut self, id: ConnectorId) {
        let is_heard = |other: &ConnectorId| self[id].labels.contains(self[*other].label());
        let senders: Vec<ConnectorId> = self.ids().filter(is_heard).collect();
        let in_force = senders.iter().filter(|&&other| other == id || self[other].is_configured);
        let habits: Vec<&Outgoing> =
            [&id].into_iter().chain(in_force).filter_map(|&other| self[other].outgoing()).collect();
        let hex_id = habits.iter().find_map(|outgoing| outgoing.hex_id);
        let has_text_receipts = habits.iter().any(|outgoing| outgoing.has_text_receipts);
        let connector = &mut self[id];
        connector.senders = senders;
        connector.hex_id = hex_id;
        connector.has_text_receipts = has_text_receipts;
    }

    /// `nodes` is how many each keep to their part of a THROUGHPUT, while they cannot share it.
    pub fn set_rates(&mut self, nodes: u32, is_shared: bool) {
        for id in self.ids() {
            let settings = self[id].settings().filter(|_| self[id].is_configured);
            let rate = settings.and_then(|settings| settings.throughput);
            self[id].throughput.set_rate(rate.map(|rate| rate / f64::from(nodes)), is_shared);
            self.wake_at(id, Time::ZERO);
        }
    }

    /// How often a connector has got better or worse.
    pub fn upheavals(&self) -> u64 {
        self.upheavals
    }

    pub fn note_upheaval(&mut self) {
        self.upheavals += 1;
    }

    pub fn mark_routes_stale(&mut self) {
        for connector in &mut self.entries {
            connector.has_stale_routes = true;
        }
    }

    /// How many of `wanted` turns THROUGHPUT gives now. With none, the connector is woken for the next.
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

    /// The connectors that can send to the account with this label, its own first.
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

    /// The one of a tier's connectors whose turn it is, among those that are `usable`.
    pub fn share(
        &mut self,
        tier: &[(Name, u32)],
        usable: impl Fn(ConnectorId, &Connector) -> bool,
    ) -> Option<ConnectorId> {
        if let [(only, _)] = tier {
            return self.find(only).filter(|&id| usable(id, &self[id]));
        }
        let weighted = tier.iter().filter_map(|(name, weight)| {
            let id = self.find(name).filter(|&id| usable(id, &self[id]))?;
            Some((id, i64::from(*weight)))
        });
        let weighted: SmallVec<[(ConnectorId, i64); 4]> = weighted.collect();
        // Smooth weighted round robin: each gains its weight, and the richest pays the total.
        for &(id, weight) in &weighted {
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
    use crate::storage::MemoryDisk;
    use crate::testing::config;

    fn configure(connectors: &mut Connectors, names: &[&str]) {
        let section = |name| format!("CONNECTOR {name} <\nTYPE=OUTGOING\nADDRESS=h:1\nHEXID\n>\n");
        let config = config(&names.iter().map(section).collect::<String>());
        let mut notes = Notes::new(Arc::new(MemoryDisk::default()));
        connectors.configure(&config, &Engine::default(), &mut notes);
    }

    #[test]
    fn a_tier_is_shared_by_weight_among_those_that_are_usable() {
        let mut connectors = Connectors::default();
        configure(&mut connectors, &["a", "b", "c"]);
        let tier = [("a".into(), 3), ("b".into(), 1), ("c".into(), 9)];
        let turns = [(); 8].map(|()| connectors.share(&tier, |id, _| id.0 < 2).unwrap().0);
        assert_eq!(turns, [0, 0, 1, 0, 0, 0, 1, 0]);
    }

    #[test]
    fn a_renamed_connector_is_down_but_is_heard_for_while_it_drains() {
        let mut connectors = Connectors::default();
        configure(&mut connectors, &["old"]);
        configure(&mut connectors, &["new"]);
        let (old, new) = (connectors.id("old"), connectors.id("new"));
        assert_eq!(
            [old, new].map(|id| connectors[id].standing()),
            [Standing::Down, Standing::Well]
        );
        assert_eq!(connectors[new].hears_for(), [old, new]);
        assert_eq!(connectors[old].hex_id(), Some(HexId::Answer));
    }
}
