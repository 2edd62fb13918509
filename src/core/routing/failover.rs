//! Chooses the connector for a message, and moves what waits when a connector is of no use.

use std::collections::BTreeSet;

use crate::config::{Config, Route};
use crate::core::commit::journal::Journal;
use crate::core::connectors::health::{Health, Standing};
use crate::core::connectors::table::{Connector, Connectors};
use crate::core::limits::policies::Policies;
use crate::core::messages::backlog::Backlog;
use crate::core::users::table::Users;
use crate::ids::{ConnectorId, LinkId, UserId};
use crate::queue::{Place, Queue, State, Wait};
use crate::storage::{Kind, Message};
use crate::time::Time;

pub struct Routing<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub policies: &'a Policies,
    pub users: &'a mut Users,
    pub connectors: &'a mut Connectors,
    pub backlog: &'a mut Backlog,
    pub journal: &'a mut Journal,
}

#[derive(Clone, Copy)]
struct Leaving {
    from: ConnectorId,
    /// Whether the message has just had a try there.
    is_spurned: bool,
}

/// Whether `extra` more messages would find the connector at its MAXQUEUESIZE.
pub fn is_full(id: ConnectorId, connector: &Connector, queue: &Queue, extra: usize) -> bool {
    let most = connector.outgoing().and_then(|outgoing| outgoing.max_queue);
    most.is_some_and(|most| queue.depth(Place::Connector(id)) as usize + extra >= most as usize)
}

impl Routing<'_> {
    /// The connector for a new message, after `extra` others that are about to be accepted. None if
    /// the route has no room for it.
    pub fn choose(
        &mut self,
        route: &Route,
        user: UserId,
        extra: usize,
        is_part: bool,
    ) -> Option<ConnectorId> {
        // A trial may fail, and then the other parts would have to follow.
        if let Some(well) = self.first_well(route, extra, |_| !is_part) {
            return Some(well);
        }
        let (connectors, queue) = (&*self.connectors, self.backlog.queue());
        let best = connectors.members(route).map(|id| connectors[id].standing()).min()?;
        let equals = || connectors.members(route).filter(|&id| connectors[id].standing() == best);
        // One user's backlog must not shut the others out.
        let has_nothing_there =
            |id: &_| extra == 0 && queue.depth_of(Place::Connector(*id), user) == 0;
        let with_room = equals().find(|&id| !is_full(id, &connectors[id], queue, extra));
        with_room.or_else(|| equals().find(has_nothing_there))
    }

    /// A connector with room from the first tier that has one that is well. On the way there, a
    /// failing one that `may_have_trial` gets the message if its trial is due.
    fn first_well(
        &mut self,
        route: &Route,
        extra: usize,
        may_have_trial: impl Fn(ConnectorId) -> bool,
    ) -> Option<ConnectorId> {
        let queue = self.backlog.queue();
        for tier in &route.tiers {
            let mut members = tier.iter().filter_map(|(name, _)| self.connectors.find(name));
            let on_trial = members.find(|&id| {
                self.connectors[id].health().wants_loan(self.now)
                    && may_have_trial(id)
                    && !queue.has_ready(Place::Connector(id))
                    && !is_full(id, &self.connectors[id], queue, extra)
            });
            if let Some(id) = on_trial {
                self.connectors[id].health_mut().lend(self.now);
                return Some(id);
            }
            let usable = |id, connector: &Connector| {
                connector.standing() == Standing::Well && !is_full(id, connector, queue, extra)
            };
            if let Some(id) = self.connectors.share(tier, usable) {
                return Some(id);
            }
        }
        None
    }

    /// Sends a message on from the gate.
    pub fn route(&mut self, message: &Message) {
        let Some(user) = self.backlog.queue().user(message.id) else { return };
        let place = match message.envelope.kind {
            Kind::Submission => {
                self.reroute(message, user, None).map_or(Place::Parked, Place::Connector)
            }
            _ => Place::User(user),
        };
        self.backlog.queue_mut().relocate(message.id, place);
        self.backlog.queue_mut().release(message.id);
    }

    /// Moves a message in hand on from a connector that is not well, if its route has a better one.
    /// Returns whether it did.
    pub fn move_on(&mut self, message: &Message) -> bool {
        let has_moved = self.leave(message, false).is_some();
        if has_moved {
            self.backlog.queue_mut().put_first(message.id);
        }
        has_moved
    }

    /// As `move_on`, but the next that is no worse will do, and there it waits until `due`. Where all
    /// of a route are failing, one may be so over a few messages, and only a trial can show that.
    pub fn move_on_after_try(&mut self, message: &Message, due: Time) -> bool {
        match self.leave(message, true) {
            Some(Place::Connector(to)) if self.connectors[to].standing() != Standing::Well => {
                self.backlog.wait(message.id, Wait::Retry, due)
            }
            Some(_) => self.backlog.queue_mut().put_first(message.id),
            None => return false,
        }
        true
    }

    /// Returns the place in which the message is now in hand, if that is another.
    fn leave(&mut self, message: &Message, is_spurned: bool) -> Option<Place> {
        let queue = self.backlog.queue();
        let (Place::Connector(from), user) = (queue.place(message.id)?, queue.user(message.id)?)
        else {
            return None;
        };
        if self.connectors[from].standing() == Standing::Well {
            return None;
        }
        let to = self.reroute(message, user, Some(Leaving { from, is_spurned }));
        let place =
            Some(to.map_or(Place::Parked, Place::Connector)).filter(|_| to != Some(from))?;
        self.backlog.queue_mut().relocate(message.id, place);
        Some(place)
    }

    /// The connector for a message that has been accepted.
    fn reroute(
        &mut self,
        message: &Message,
        user: UserId,
        leaving: Option<Leaving>,
    ) -> Option<ConnectorId> {
        let to = self.connector_of_whole(message).or_else(|| self.by_route(message, user, leaving));
        match to {
            Some(to) => self.bring_other_parts(message, to),
            None => {
                let (user, connector) = (message.envelope.user_name(), message.envelope.connector);
                let text = format_args!(
                    "Messages from {user} on {connector} have no route, and wait for one"
                );
                self.journal.report(LinkId::NONE, connector, text);
            }
        }
        to
    }

    /// The connector that a long message must keep to: the one whose SMSC may have a part of it, or
    /// else the one that its parts have gone to, while that is well.
    fn connector_of_whole(&mut self, message: &Message) -> Option<ConnectorId> {
        // It may have been renamed while emgd was stopped.
        let last = self.connectors.id(self.backlog.whole_of(message)?.connector()?);
        if !self.backlog.is_under_way(message) {
            let connector = &self.connectors[last];
            return (connector.can_send() && connector.standing() == Standing::Well)
                .then_some(last);
        }
        self.connectors.senders_for(self.connectors[last].label()).next()
    }

    fn by_route(
        &mut self,
        message: &Message,
        user: UserId,
        leaving: Option<Leaving>,
    ) -> Option<ConnectorId> {
        let Message { envelope, sm, .. } = message;
        let profile = self.users.profile(user, envelope.connector, self.policies.engine());
        let first =
            self.connectors.find(envelope.route).filter(|&id| self.connectors[id].can_send());
        let Some(route) =
            profile.route.as_ref().or_else(|| self.config.table_route(envelope.connector, sm))
        else {
            return first;
        };
        // The first choice stands while it is good: it has had its turn among the weights.
        let stands = |&id: &ConnectorId| {
            self.connectors[id].standing() == Standing::Well
                && self.connectors.members(route).any(|member| member == id)
        };
        if let Some(chosen) = first.filter(stands).or_else(|| self.after_time_out(message, route)) {
            return Some(chosen);
        }
        let from = leaving.map(|leaving| leaving.from);
        let is_fit = envelope.first_part.is_none() && self.backlog.attempt(message.id).is_none();
        let may_have_trial = |id| Some(id) != from && is_fit;
        self.first_well(route, 0, may_have_trial).or_else(|| {
            // It has been accepted, so a full queue must take it.
            let mut members: Vec<ConnectorId> = self.connectors.members(route).collect();
            if let Some((index, leaving)) =
                members.iter().position(|&id| Some(id) == from).zip(leaving)
            {
                members.rotate_left(index + usize::from(leaving.is_spurned));
            }
            members.into_iter().min_by_key(|&id| self.connectors[id].standing())
        })
    }

    /// A message has few time-outs to spend, so after one it prefers a connector of another account.
    fn after_time_out(&self, message: &Message, route: &Route) -> Option<ConnectorId> {
        let silent = &self.connectors[self.backlog.attempt(message.id)?.tries.last_silent()?];
        self.connectors.members(route).find(|&id| {
            self.connectors[id].standing() == Standing::Well && !silent.hears_for().contains(&id)
        })
    }

    /// Makes `to` the connector of all of a long message.
    pub fn bring_other_parts(&mut self, message: &Message, to: ConnectorId) {
        let name = self.connectors[to].name();
        if self.backlog.whole_of(message).is_none_or(|whole| whole.connector() == Some(name)) {
            return;
        }
        let Some(whole) = self.backlog.edit_whole_of(message) else { return };
        whole.set_connector(name);
        let others: Vec<_> = whole.parts().iter().copied().filter(|&id| id != message.id).collect();
        let queue = self.backlog.queue_mut();
        for part in others {
            if queue.place(part) != Some(Place::Incoming)
                && queue.state(part) != Some(State::InFlight)
            {
                queue.relocate(part, Place::Connector(to));
                queue.release(part);
            }
        }
    }

    /// Makes a change by which a connector may get better or worse, and acts on that.
    pub fn change_health(&mut self, id: ConnectorId, change: impl FnOnce(&mut Health)) {
        let connector = &mut self.connectors[id];
        let (before, was_failing) = (connector.standing(), connector.health().failure().is_some());
        change(connector.health_mut());
        let (name, after) = (connector.name(), connector.standing());
        if was_failing && connector.health().failure().is_none() {
            let text = format_args!("Alarm cleared: connector {name} takes messages again");
            self.journal.report(LinkId::NONE, name, text);
        } else if !was_failing && let Some(alarm) = connector.alarm() {
            self.journal.report(LinkId::NONE, name, format_args!("ALARM: {alarm}"));
        }
        if after != before {
            self.connectors.note_upheaval();
        }
        if after > before {
            self.fail_over(id, None);
        } else if after < before {
            for other in self.connectors.ids() {
                self.fail_over(other, Some(id));
            }
        }
    }

    /// Has what waits for any connector that is not well routed again, because routes have changed.
    pub fn routes_changed(&mut self) {
        self.connectors.mark_routes_stale();
        for id in self.connectors.ids() {
            self.fail_over(id, None);
        }
    }

    /// Has the messages at `from` routed again whose users may have a better connector: `to`, or
    /// without that, any.
    fn fail_over(&mut self, from: ConnectorId, to: Option<ConnectorId>) {
        let (place, standing) = (Place::Connector(from), self.connectors[from].standing());
        let is_better = |connectors: &Connectors, id: ConnectorId| {
            connectors[id].standing() < standing && to.is_none_or(|to| to == id)
        };
        let is_removed = !self.connectors[from].can_send();
        let has_better = self.connectors.ids().any(|id| is_better(self.connectors, id));
        if self.backlog.queue().depth(place) > 0 && !is_removed && !has_better {
            return;
        }
        let moves_all = self.connectors[from].take_stale_routes() || is_removed;
        let offers_better = |route: &Route| {
            self.connectors.members(route).any(|id| id == from)
                && self.connectors.members(route).any(|id| is_better(self.connectors, id))
        };
        let users = self.backlog.queue().users(place);
        let moving: BTreeSet<UserId> = users
            .filter(|&user| moves_all || self.users.may_have_route(user, offers_better))
            .collect();
        if !moving.is_empty() {
            self.backlog.queue_mut().evacuate(
                place,
                |user| moving.contains(&user),
                |_| Place::Incoming,
            );
        }
    }
}
