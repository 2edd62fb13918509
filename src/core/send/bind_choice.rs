//! Chooses the bind that each message leaves on, among the binds that serve its place in the queue.

use smallvec::SmallVec;

use crate::core::binds::Links;
use crate::ids::{ConnectorId, Id, LinkId};
use crate::queue::{Place, Queue, Wait};
use crate::time::Time;

#[derive(Clone, Copy, Debug)]
pub struct FreeBind {
    pub link: LinkId,
    /// None for a link to another node.
    pub connector: Option<ConnectorId>,
    /// The number of free slots in the bind's window.
    room: usize,
    is_idle: bool,
    /// The oldest message that waits for this particular bind. Later messages that could take any
    /// bind must leave this bind free for it.
    kept_for: Option<Id>,
}

/// What a message requires of its bind.
#[derive(Clone, Copy, Default)]
pub struct Demand {
    /// The bind on which the earlier parts or pieces of the same message have left.
    pub link: Option<LinkId>,
    /// Whether nothing else may be in flight on the bind.
    pub alone: bool,
}

pub enum Assignment {
    On(FreeBind),
    WaitFor(LinkId),
    NoRoom,
}

/// Binds, sorted by their free window slots, most first.
pub struct FreeBinds(SmallVec<[FreeBind; 4]>);

impl FreeBinds {
    pub fn new(ids: &[LinkId], links: &Links, queue: &Queue, place: Place, now: Time) -> FreeBinds {
        let has_waits = queue.has_other_waits(place);
        let bind = |&link: &LinkId| {
            let bind = links.get(link).filter(|bind| bind.close_reason().is_none())?;
            let kept_for = has_waits.then(|| queue.head(place, Wait::Bind(link))).flatten();
            let (room, is_idle) = (bind.room(now), bind.is_idle(now));
            Some(FreeBind { link, connector: bind.connector(), room, is_idle, kept_for })
        };
        let mut binds: SmallVec<[FreeBind; 4]> = ids.iter().filter_map(bind).collect();
        binds.sort_by_key(|bind| std::cmp::Reverse(bind.room));
        FreeBinds(binds)
    }

    /// Whether there is at least one bind, and no free slot is kept for a particular message.
    pub fn are_for_all(&self) -> bool {
        !self.0.is_empty() && self.0.iter().all(|bind| bind.kept_for.is_none() || bind.room == 0)
    }

    /// The free window slots for messages that can take any bind.
    pub fn room(&self) -> usize {
        self.0.iter().filter(|bind| bind.kept_for.is_none()).map(|bind| bind.room).sum()
    }

    /// The messages for which a bind is kept, if that bind can take them now.
    pub fn due(&self, goes_alone: impl Fn(Id) -> bool) -> impl Iterator<Item = Id> {
        let with_room = self.0.iter().filter(|bind| bind.room > 0);
        with_room.filter_map(move |it| it.kept_for.filter(|&id| it.is_idle || !goes_alone(id)))
    }

    /// Gives a message a window slot. If the bind that it requires is gone, it takes any bind, and
    /// the later parts of its long message then follow it there.
    pub fn assign(&mut self, id: Id, demand: Demand) -> Assignment {
        let is_free = |bind: &FreeBind| bind.room > 0 && bind.kept_for.is_none_or(|kept| id < kept);
        let demanded = self.0.iter().position(|bind| Some(bind.link) == demand.link);
        let index = match demanded {
            Some(index) => index,
            None if demand.alone => {
                self.0.iter().position(|it| it.is_idle && it.room > 0).unwrap_or(0)
            }
            // Consecutive messages share a bind while it has room, which keeps their order and
            // takes only one write.
            None => self.0.iter().position(is_free).unwrap_or(usize::MAX),
        };
        let Some(bind) = self.0.get_mut(index) else { return Assignment::NoRoom };
        if bind.room == 0 || demand.alone && !bind.is_idle {
            bind.kept_for.get_or_insert(id);
            return Assignment::WaitFor(bind.link);
        }
        bind.room = if demand.alone { 0 } else { bind.room - 1 };
        bind.is_idle = false;
        Assignment::On(*bind)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Links 0, 1 and so on, each with this many free slots and with something in flight.
    fn busy(rooms: &[usize]) -> FreeBinds {
        let bind = |(link, &room)| FreeBind {
            link: LinkId(link),
            connector: None,
            room,
            is_idle: false,
            kept_for: None,
        };
        FreeBinds((0..).zip(rooms).map(bind).collect())
    }

    fn assign(binds: &mut FreeBinds, id: Id, demand: Demand) -> String {
        match binds.assign(id, demand) {
            Assignment::On(bind) => format!("on {}", bind.link.0),
            Assignment::WaitFor(link) => format!("wait for {}", link.0),
            Assignment::NoRoom => "no room".into(),
        }
    }

    #[test]
    fn a_part_waits_for_its_own_bind_unless_that_is_gone() {
        let (mut binds, on) =
            (busy(&[2, 0]), |link| Demand { link: Some(LinkId(link)), alone: false });
        assert_eq!(assign(&mut binds, 1, on(1)), "wait for 1");
        assert_eq!(assign(&mut binds, 2, on(9)), "on 0");
    }

    #[test]
    fn a_link_drains_for_a_message_that_goes_alone_while_others_take_the_rest() {
        let mut binds = busy(&[5, 1]);
        assert_eq!(assign(&mut binds, 1, Demand { link: None, alone: true }), "wait for 0");
        assert_eq!([2, 3].map(|id| assign(&mut binds, id, Demand::default())), ["on 1", "no room"]);
    }
}
