//! What time alone brings about: timers, expiry, and the periodic look at everything.

use std::cmp::Reverse;
use std::time::Duration;

use super::core::{BATCH, Core};
use super::outcome::Failure;
use super::status::TIMELINE;
use crate::logs::NO_LINK;
use crate::queue::{Id, Place};
use crate::smpp::OK;
use crate::store::Kind;
use crate::throttle::Alarm;

/// How late a time-out or an edit of the users may be noticed.
pub const TICK: Duration = Duration::from_millis(200);
/// A message that is due just at its MAX_DELAY gets this long to be asked before it is given up.
pub const PATIENCE_GRACE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Tick,
    Recover,
    /// More keys have aged out than one step removes.
    Sweep,
    /// A connector's pause or THROUGHPUT lets it go on.
    Port(u32),
    Resend(Id),
    Waiter(Id),
    Patience(Id),
}

impl Core {
    pub fn run_timers(&mut self) {
        for _ in 0..8 * BATCH {
            let Some(&Reverse((_, timer))) =
                self.timers.peek().filter(|Reverse((due, _))| *due <= self.now)
            else {
                return;
            };
            self.timers.pop();
            match timer {
                Timer::Tick => self.tick(),
                Timer::Recover => self.recover_store(),
                Timer::Sweep => self.sweep(),
                Timer::Port(port) => {
                    self.queue.stir(Place::Connector(port));
                    self.serve_paced(port);
                }
                Timer::Resend(id) if !self.in_flight.contains(&id) => self.requeue(id),
                Timer::Waiter(id) if !self.in_flight.contains(&id) => {
                    self.answer_waiter(id, OK);
                }
                Timer::Patience(id) => self.lose_patience(id),
                Timer::Resend(_) | Timer::Waiter(_) => {}
            }
        }
    }

    fn tick(&mut self) {
        self.set_timer(self.now + TICK, Timer::Tick);
        let busy = self
            .links
            .iter()
            .filter(|(_, bound)| !bound.flights.is_empty() || bound.leaving.is_some());
        for link in busy.map(|(&link, _)| link).collect::<Vec<_>>() {
            self.time_out(link);
            self.touch(link);
        }
        self.refresh_users();
        self.families.expire(self.now);
        self.queue.shrink();
        self.ledger.sync_soon();
        self.statistics.sample(self.wall);
        self.watches.values_mut().for_each(|watch| watch.hot.forget_before(self.now - TIMELINE));
        self.logs.report_suppressed(self.wall);
        self.tell_of_evictions();
        match self.overload.poll_alarm(self.now) {
            Some(Alarm::Raised) => {
                self.logs.report(NO_LINK, "", "ALARM: overload; submissions exceed MAX_INTENSITY")
            }
            Some(Alarm::Cleared) => {
                self.logs.report(NO_LINK, "", "Alarm cleared: the overload is over")
            }
            None => {}
        }
        if !self.is_sweeping {
            self.sweep();
        }
    }

    fn sweep(&mut self) {
        self.is_sweeping = !self.engine.forget_aged(self.now);
        if self.is_sweeping {
            self.set_timer(self.now + Duration::from_millis(2), Timer::Sweep);
        }
    }

    fn tell_of_evictions(&mut self) {
        for (&id, watch) in &mut self.watches {
            let (name, evicted) = (&self.engine.policy(id).name, self.engine.evicted(id));
            if std::mem::replace(&mut watch.evictions_told, evicted) < evicted {
                self.logs.report(
                    NO_LINK,
                    name,
                    format_args!(
                        "THROTTLE {name} is at MAX_KEYS and has forgotten {evicted} keys early"
                    ),
                );
            }
        }
    }

    /// Ends messages whose time is up, wherever they wait. One in flight may yet be taken.
    pub fn expire(&mut self) {
        for _ in 0..BATCH / 32 {
            if self.spool.next_expiry() > self.now {
                return;
            }
            let expired = self.spool.poll_expired(self.now);
            for record in self.ledger.check(expired).unwrap_or_default() {
                let message = record.message();
                match message.envelope.kind {
                    _ if self.in_flight.contains(&record.id) => {}
                    Kind::Orphan | Kind::Relayed => self.drop_orphan(&message),
                    _ => self.fail(&message, Failure::Expired),
                }
            }
        }
    }

    /// Asks again about a message that has reached a MAX_DELAY in mid-line. If the policy would
    /// still hold it, that rejects it.
    fn lose_patience(&mut self, id: Id) {
        if self.queue.line(id).is_some() {
            self.queue.put_first(id);
        }
    }

    /// Has all held messages judged again, a batch in each cycle.
    pub fn start_review(&mut self) {
        self.queue.wake_all();
        self.review = Some(0);
    }

    /// The head of a line is asked again anyway. This finds the messages behind it to which the
    /// line's key no longer applies.
    pub fn review_held(&mut self) {
        let Some(cursor) = self.review else { return };
        let mut ids: Vec<_> = self.spool.ids_after(cursor).take(BATCH).collect();
        self.review =
            ids.last().copied().filter(|_| self.queue.depths().any(|(.., held)| held > 0));
        ids.retain(|&id| self.queue.line(id).is_some());
        for id in ids {
            let Some(record) = self.load(id) else { continue };
            let question = self.question_about_held(&record);
            let is_out_of_patience =
                question.delaying().any(|check| check.patience == Some(Duration::ZERO));
            if is_out_of_patience
                || !self.queue.is_held_by(id, question.delaying().map(|check| check.key))
            {
                self.queue.put_first(id);
            }
        }
    }
}
