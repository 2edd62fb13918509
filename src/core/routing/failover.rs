//! Chooses the connector for a message, and moves waiting messages when a connector is of no use.

use std::collections::BTreeSet;

use super::router::{Router, route_of};
use crate::config::Route;
use crate::core::commit::Diagnostics;
use crate::core::connectors::{Connector, Connectors, Health, Standing};
use crate::core::messages::{Backlog, Message};
use crate::ids::{ConnectorId, LinkId, UserId};
use crate::queue::{Place, Queue, State, Wait};
use crate::time::Time;

pub struct Routing<'a> {
    pub now: Time,
    pub router: &'a mut Router,
    pub backlog: &'a mut Backlog,
    pub diagnostics: &'a mut Diagnostics,
}

/// The connector that a message is to be moved away from.
#[derive(Clone, Copy)]
struct Leaving {
    from: ConnectorId,
    /// Whether the message has just had a try there.
    was_tried: bool,
}

/// Whether the connector would be at its MAXQUEUESIZE with `extra` more messages.
pub fn is_full(id: ConnectorId, connector: &Connector, queue: &Queue, extra: usize) -> bool {
    let most = connector.outgoing().and_then(|outgoing| outgoing.max_queue);
    most.is_some_and(|most| queue.depth(Place::Connector(id)) as usize + extra >= most as usize)
}

/// New messages.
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
        // A part is never a trial. A trial may fail, and then the other parts would have to follow it.
        if let Some(well) = self.first_well(route, extra, |_| !is_part) {
            return Some(well);
        }
        let (connectors, queue) = (&self.router.connectors, &self.backlog.queue);
        let best = connectors.members(route).map(|id| connectors[id].standing()).min()?;
        let equals = || connectors.members(route).filter(|&id| connectors[id].standing() == best);
        // One user's backlog must not shut the others out.
        let has_nothing_there =
            |id: &_| extra == 0 && queue.depth_of(Place::Connector(*id), user) == 0;
        let with_room = equals().find(|&id| !is_full(id, &connectors[id], queue, extra));
        with_room.or_else(|| equals().find(has_nothing_there))
    }

    /// A connector that is well and has room, from the first tier that has one. A failing connector
    /// in that tier or an earlier one gets the message instead, if it is due for a trial and
    /// `may_have_trial` agrees.
    fn first_well(
        &mut self,
        route: &Route,
        extra: usize,
        may_have_trial: impl Fn(ConnectorId) -> bool,
    ) -> Option<ConnectorId> {
        let (connectors, queue) = (&mut self.router.connectors, &self.backlog.queue);
        for tier in &route.tiers {
            let mut members = connectors.of_tier(tier);
            let on_trial = members.iter().map(|&(id, _)| id).find(|&id| {
                connectors[id].health.wants_trial_message(self.now)
                    && may_have_trial(id)
                    && !queue.has_ready(Place::Connector(id))
                    && !is_full(id, &connectors[id], queue, extra)
            });
            if let Some(id) = on_trial {
                connectors[id].health.give_trial_message(self.now);
                return Some(id);
            }
            members.retain(|&mut (id, _)| {
                connectors[id].standing() == Standing::Well
                    && !is_full(id, &connectors[id], queue, extra)
            });
            if let Some(id) = connectors.share(&members) {
                return Some(id);
            }
        }
        None
    }
}

/// Messages that have been accepted.
impl Routing<'_> {
    /// Moves a message from `Place::Incoming` to its connector or its user.
    pub fn route(&mut self, message: &Message) {
        let place = match message.is_submission() {
            true => self.reroute(message, None).map_or(Place::Parked, Place::Connector),
            false => Place::User(message.user),
        };
        self.backlog.queue.relocate(message.id, place);
        self.backlog.queue.release(message.id);
    }

    /// Moves a dequeued message away from a connector that is not well, if its route has a better
    /// one. Returns whether it did.
    pub fn move_on(&mut self, message: &Message) -> bool {
        let has_moved = self.leave(message, false).is_some();
        if has_moved {
            self.backlog.queue.put_first(message.id);
        }
        has_moved
    }

    /// As `move_on`, but the route's next connector will do if it is no worse, and there the message
    /// waits until `due`. If all connectors of a route are failing, one may be failing only because of
    /// a few messages, and only a try with another message can show that.
    pub fn move_on_after_try(&mut self, message: &Message, due: Time) -> bool {
        match self.leave(message, true) {
            Some(Place::Connector(to))
                if self.router.connectors[to].standing() != Standing::Well =>
            {
                self.backlog.wait(message.id, Wait::Retry, due)
            }
            Some(_) => self.backlog.queue.put_first(message.id),
            None => return false,
        }
        true
    }

    /// Returns the message's new place, if it has moved. It is still dequeued there.
    fn leave(&mut self, message: &Message, was_tried: bool) -> Option<Place> {
        let Place::Connector(from) = self.backlog.queue.place(message.id)? else { return None };
        if self.router.connectors[from].standing() == Standing::Well {
            return None;
        }
        let to = self.reroute(message, Some(Leaving { from, was_tried }));
        let place =
            Some(to.map_or(Place::Parked, Place::Connector)).filter(|_| to != Some(from))?;
        self.backlog.queue.relocate(message.id, place);
        Some(place)
    }

    fn reroute(&mut self, message: &Message, leaving: Option<Leaving>) -> Option<ConnectorId> {
        let to = self.connector_of_whole(message).or_else(|| self.by_route(message, leaving));
        match to {
            Some(to) => self.bring_other_parts(message, to),
            None => {
                let origin = &message.envelope.origin;
                let (user, connector) = (origin.user_name(), &origin.connector);
                let text = format_args!(
                    "Messages from {user} on {connector} have no route, and wait for one"
                );
                self.diagnostics.report(LinkId::NONE, connector, text);
            }
        }
        to
    }

    /// The connector that a long message must keep to. That is the one whose SMSC may have a part, or
    /// else the one that the parts were routed to, for as long as it is well.
    fn connector_of_whole(&mut self, message: &Message) -> Option<ConnectorId> {
        let connectors = &mut self.router.connectors;
        let last = connectors.id(self.backlog.whole_of(message)?.connector()?);
        if !self.backlog.is_under_way(message) {
            return (connectors[last].standing() == Standing::Well).then_some(last);
        }
        // The connector may have been renamed, so this goes by its SMSC account.
        connectors.senders_for(connectors[last].label()).next()
    }

    fn by_route(&mut self, message: &Message, leaving: Option<Leaving>) -> Option<ConnectorId> {
        let (profile, config) = (self.router.profile(message), self.router.config.clone());
        let connectors = &self.router.connectors;
        let first =
            connectors.find(&message.envelope.route).filter(|&id| connectors[id].can_send());
        let Some(route) = route_of(message, &profile, &config) else { return first };

        // The first choice is kept while it is well, because it has had its turn among the weights.
        let is_still_good = |&id: &ConnectorId| {
            connectors[id].standing() == Standing::Well
                && connectors.members(route).any(|it| it == id)
        };
        if let Some(chosen) =
            first.filter(is_still_good).or_else(|| self.after_time_out(message, route))
        {
            return Some(chosen);
        }
        let from = leaving.map(|leaving| leaving.from);
        let is_fit_for_trial =
            message.envelope.first_part.is_none() && self.backlog.attempt(message.id).is_none();
        self.first_well(route, 0, |id| Some(id) != from && is_fit_for_trial).or_else(|| {
            // The message has been accepted, so even a full queue must take it.
            let connectors = &self.router.connectors;
            let mut members: Vec<ConnectorId> = connectors.members(route).collect();
            if let Some((index, leaving)) =
                members.iter().position(|&id| Some(id) == from).zip(leaving)
            {
                members.rotate_left(index + usize::from(leaving.was_tried));
            }
            members.into_iter().min_by_key(|&id| connectors[id].standing())
        })
    }

    /// A message fails after a few time-outs, so after one it prefers a connector of another account.
    fn after_time_out(&self, message: &Message, route: &Route) -> Option<ConnectorId> {
        let connectors = &self.router.connectors;
        let silent = &connectors[self.backlog.attempt(message.id)?.tries.last_silent()?];
        connectors.members(route).find(|&id| {
            connectors[id].standing() == Standing::Well && !silent.same_account().contains(&id)
        })
    }

    /// Makes `to` the connector of all parts of a long message.
    pub fn bring_other_parts(&mut self, message: &Message, to: ConnectorId) {
        let name = self.router.connectors[to].name();
        if self.backlog.whole_of(message).is_none_or(|whole| whole.connector() == Some(name)) {
            return;
        }
        let whole = self.backlog.edit_whole_of(message).expect("it has just been found");
        // An SMSC that may have a part still may when it is reached by another name.
        let connectors = &self.router.connectors;
        let last =
            whole.connector().filter(|_| whole.may_be_out()).and_then(|it| connectors.find(it));
        whole.set_connector(name);
        if last.is_some_and(|last| connectors[to].labels().contains(connectors[last].label())) {
            whole.note_may_be_out();
        }
        let others: Vec<_> = whole.parts().iter().copied().filter(|&id| id != message.id).collect();
        let queue = &mut self.backlog.queue;
        for part in others {
            if queue.place(part) != Some(Place::Incoming)
                && queue.state(part) != Some(State::InFlight)
            {
                queue.relocate(part, Place::Connector(to));
                queue.release(part);
            }
        }
    }
}

/// Failover of whole queues.
impl Routing<'_> {
    /// Changes a connector's health. If the connector gets better or worse, waiting messages move.
    pub fn change_health(&mut self, id: ConnectorId, change: impl FnOnce(&mut Health)) {
        let connector = &mut self.router.connectors[id];
        let (before, was_failing) = (connector.standing(), connector.health.failure().is_some());
        change(&mut connector.health);

        let (name, after) = (connector.name(), connector.standing());
        if was_failing && connector.health.failure().is_none() {
            let text = format_args!("Alarm cleared: connector {name} takes messages again");
            self.diagnostics.report(LinkId::NONE, name, text);
        } else if !was_failing && let Some(alarm) = connector.alarm() {
            self.diagnostics.report(LinkId::NONE, name, format_args!("ALARM: {alarm}"));
        }
        if after != before {
            self.router.connectors.note_standing_change();
        }
        if after > before {
            self.fail_over(id, None);
        } else if after < before {
            for other in self.router.connectors.ids() {
                self.fail_over(other, Some(id));
            }
        }
    }

    /// After a change of routes, has the messages of every connector that is not well routed again.
    pub fn routes_changed(&mut self) {
        self.router.connectors.mark_routes_stale();
        for id in self.router.connectors.ids() {
            self.fail_over(id, None);
        }
    }

    /// Has the messages at `from` routed again, if their users may have a better connector. With
    /// `to`, only that connector is considered.
    fn fail_over(&mut self, from: ConnectorId, to: Option<ConnectorId>) {
        let Router { connectors, users, .. } = &mut *self.router;
        let (place, standing) = (Place::Connector(from), connectors[from].standing());
        let is_better = |connectors: &Connectors, id: ConnectorId| {
            connectors[id].standing() < standing && to.is_none_or(|to| to == id)
        };
        let is_removed = !connectors[from].can_send();
        let has_better = connectors.ids().any(|id| is_better(connectors, id));
        if self.backlog.queue.depth(place) > 0 && !is_removed && !has_better {
            return;
        }
        let moves_all = connectors[from].take_stale_routes() || is_removed;
        let offers_better = |route: &Route| {
            connectors.members(route).any(|id| id == from)
                && connectors.members(route).any(|id| is_better(connectors, id))
        };
        let waiting = self.backlog.queue.users(place);
        let moving: BTreeSet<UserId> = waiting
            .filter(|&user| moves_all || users.may_have_route(user, offers_better))
            .collect();
        if !moving.is_empty() {
            self.backlog.queue.evacuate(place, |user| moving.contains(&user), |_| Place::Incoming);
        }
    }
}
