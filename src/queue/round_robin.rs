//! Serves users in turn, so that one user's backlog does not hold up the other users.

use std::collections::VecDeque;

use hashbrown::HashMap;

use crate::ids::UserId;

/// What one user has waiting.
pub trait Pending: Default {
    fn is_empty(&self) -> bool;
}

impl<T> Pending for VecDeque<T> {
    fn is_empty(&self) -> bool {
        self.is_empty()
    }
}

#[derive(Default)]
pub struct RoundRobin<P> {
    order: VecDeque<UserId>,
    pending: HashMap<UserId, P>,
}

impl<P: Pending> Pending for RoundRobin<P> {
    fn is_empty(&self) -> bool {
        self.order.is_empty()
    }
}

impl<P: Pending> RoundRobin<P> {
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    pub fn get(&self, user: UserId) -> Option<&P> {
        self.pending.get(&user)
    }

    pub fn all(&self) -> impl Iterator<Item = &P> {
        self.pending.values()
    }

    pub fn get_mut(&mut self, user: UserId) -> Option<&mut P> {
        self.pending.get_mut(&user)
    }

    /// What the user has waiting. A user who had nothing joins at the back.
    pub fn join(&mut self, user: UserId) -> &mut P {
        self.pending.entry(user).or_insert_with(|| {
            self.order.push_back(user);
            P::default()
        })
    }

    /// Calls `take` for each user in turn, until it returns something.
    pub fn next<T>(&mut self, mut take: impl FnMut(UserId, &mut P) -> Option<T>) -> Option<T> {
        for _ in 0..self.order.len() {
            let user = self.order.pop_front()?;
            let pending = self.pending.get_mut(&user)?;
            let taken = take(user, pending);
            if pending.is_empty() {
                self.pending.remove(&user);
            } else {
                self.order.push_back(user);
            }
            if taken.is_some() {
                return taken;
            }
        }
        None
    }

    /// Lets `visit` take from what each user has waiting, and changes nobody's turn.
    pub fn visit_all(&mut self, mut visit: impl FnMut(UserId, &mut P)) {
        self.next(|user, pending| {
            visit(user, pending);
            None::<()>
        });
    }
}

impl<T> RoundRobin<VecDeque<T>> {
    pub fn push(&mut self, user: UserId, item: T) {
        self.join(user).push_back(item);
    }

    pub fn pop(&mut self) -> Option<T> {
        self.next(|_, items| items.pop_front())
    }
}
