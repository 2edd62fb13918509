//! What the core has yet to do. While Redis's verdicts are awaited, whatever needs more of them
//! waits here, and then takes turns.

use std::collections::BTreeSet;
use std::time::Duration;

use super::steps::dispatch::Round;
use super::steps::offers::Submission;
use super::steps::replacing::Replacement;
use crate::ids::Id;
use crate::queue::Place;
use crate::throttle::Inquiry;
use crate::time::Time;

/// How late a time-out may be noticed.
const TICK: Duration = Duration::from_millis(200);
/// The pause between steps, when more keys have aged out than one step removes.
const SWEEP_PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Task {
    Requests,
    Dispatch(Place),
}

/// Work that goes on when its verdicts have come.
pub enum Suspended {
    Intake(Vec<Submission>),
    Replacement(Replacement),
    Dispatch(Round),
}

#[derive(Default)]
pub struct Agenda {
    tasks: BTreeSet<Task>,
    /// The last task that awaited verdicts.
    last_asker: Option<Task>,
    suspended: Option<Suspended>,
    /// Redis's answer, or None if it gave none.
    answer: Option<Option<Inquiry>>,
    /// Whether the policies have changed since Redis was asked.
    is_outdated: bool,
    next_tick: Time,
    next_sweep: Time,
    /// How far the held messages have been checked against changed policies.
    review: Option<Id>,
}

impl Agenda {
    pub fn add(&mut self, task: Task) {
        self.tasks.insert(task);
    }

    /// Takes all tasks, starting after the one that last had Redis.
    pub fn take_tasks(&mut self) -> Vec<Task> {
        let mut tasks: Vec<Task> = std::mem::take(&mut self.tasks).into_iter().collect();
        let served = tasks.partition_point(|&task| Some(task) <= self.last_asker);
        tasks.rotate_left(served);
        tasks
    }

    pub fn is_suspended(&self) -> bool {
        self.suspended.is_some()
    }

    pub fn suspend(&mut self, task: Task, work: Suspended) {
        self.last_asker = Some(task);
        self.suspended = Some(work);
    }

    pub fn set_answer(&mut self, answer: Option<Inquiry>) {
        self.answer = Some(answer);
    }

    /// The work that can go on, with its task and Redis's answer.
    pub fn poll_answered(&mut self) -> Option<(Task, Suspended, Option<Inquiry>)> {
        let answer = self.answer.take()?;
        Some((self.last_asker?, self.suspended.take()?, answer))
    }

    /// Notes that the policies have changed.
    pub fn outdate(&mut self) {
        self.is_outdated = self.is_suspended();
    }

    pub fn is_outdated(&self) -> bool {
        self.is_outdated
    }

    pub fn poll_tick(&mut self, now: Time) -> bool {
        let is_due = self.next_tick <= now;
        if is_due {
            self.next_tick = now + TICK;
        }
        is_due
    }

    /// Runs `sweep` if it is due. That returns whether it got to the end.
    pub fn sweep(&mut self, now: Time, sweep: impl FnOnce() -> bool) {
        if self.next_sweep <= now {
            self.next_sweep = if sweep() { self.next_tick } else { now + SWEEP_PAUSE };
        }
    }

    pub fn review(&self) -> Option<Id> {
        self.review
    }

    pub fn set_review(&mut self, cursor: Option<Id>) {
        self.review = cursor;
    }

    /// With a store that is not well, only the timers run.
    pub fn next_due(&self, is_well: bool) -> Time {
        let has_tasks = !self.tasks.is_empty() && !self.is_suspended();
        if self.answer.is_some() || is_well && (has_tasks || self.review.is_some()) {
            return Time::ZERO;
        }
        self.next_tick.min(self.next_sweep)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_task_that_last_had_redis_goes_last() {
        let mut agenda = Agenda::default();
        let all = [Task::Requests, Task::Dispatch(Place::Gate), Task::Dispatch(Place::Aside)];
        all.into_iter().for_each(|task| agenda.add(task));
        agenda.suspend(all[1], Suspended::Intake(Vec::new()));
        assert!(agenda.poll_answered().is_none());
        agenda.set_answer(None);
        assert!(agenda.poll_answered().is_some() && !agenda.is_suspended());
        assert_eq!(agenda.take_tasks(), [all[2], all[0], all[1]]);
    }
}
