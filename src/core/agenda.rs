//! What the core has yet to do. While Redis's verdicts are awaited, whatever needs more of them
//! waits here, and then takes turns.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::operations::replacing::Replacement;
use super::send::dispatch::Round;
use super::submit::planning::Submission;
use crate::config::Direction;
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

impl Task {
    fn direction(self) -> Direction {
        match self {
            Task::Requests | Task::Dispatch(Place::Incoming) => Direction::In,
            Task::Dispatch(_) => Direction::Out,
        }
    }
}

pub struct Asked {
    pub task: Task,
    pub work: Suspended,
    /// Whether the policies have changed since.
    pub is_outdated: bool,
}

/// The two directions have counts of their own, so each can have one batch of questions out. Redis
/// then works on one while the core works on the other.
#[derive(Default)]
pub struct Agenda {
    tasks: BTreeSet<Task>,
    /// By when each task last awaited verdicts.
    turns: BTreeMap<Task, u64>,
    last_turn: u64,
    /// Oldest first, which is how Redis answers. An answer is None if it gave none.
    asked: VecDeque<Asked>,
    answers: VecDeque<Option<Inquiry>>,
    /// Whether the next request is an operation, which waits until nothing is asked.
    is_draining: bool,
    next_tick: Time,
    next_sweep: Time,
}

impl Agenda {
    pub fn add(&mut self, task: Task) {
        self.tasks.insert(task);
    }

    /// Takes all tasks, those first that have been without Redis longest.
    pub fn take_tasks(&mut self) -> Vec<Task> {
        let mut tasks: Vec<Task> = std::mem::take(&mut self.tasks).into_iter().collect();
        tasks.sort_by_key(|task| self.turns.get(task));
        tasks
    }

    /// Whether work of this direction awaits verdicts. A replace_sm has both.
    pub fn is_asking(&self, direction: Direction) -> bool {
        self.asked.iter().any(|asked| {
            asked.task.direction() == direction || matches!(asked.work, Suspended::Replacement(_))
        })
    }

    pub fn may_ask(&self, task: Task) -> bool {
        self.asked.is_empty() || !self.is_draining && !self.is_asking(task.direction())
    }

    pub fn set_draining(&mut self, is_draining: bool) {
        self.is_draining = is_draining;
    }

    pub fn suspend(&mut self, task: Task, work: Suspended) {
        self.last_turn += 1;
        self.turns.insert(task, self.last_turn);
        self.asked.push_back(Asked { task, work, is_outdated: false });
    }

    pub fn add_answer(&mut self, answer: Option<Inquiry>) {
        self.answers.push_back(answer);
    }

    /// The work that can go on, with Redis's answer.
    pub fn poll_answered(&mut self) -> Option<(Asked, Option<Inquiry>)> {
        let answer = self.answers.pop_front()?;
        Some((self.asked.pop_front()?, answer))
    }

    /// Notes that the policies have changed.
    pub fn outdate(&mut self) {
        self.asked.iter_mut().for_each(|asked| asked.is_outdated = true);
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

    /// With a store that is not well, only the timers run.
    pub fn next_due(&self, is_well: bool) -> Time {
        let has_tasks = self.tasks.iter().any(|&task| self.may_ask(task));
        if !self.answers.is_empty() || is_well && has_tasks {
            return Time::ZERO;
        }
        self.next_tick.min(self.next_sweep)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GATE: Task = Task::Dispatch(Place::Incoming);
    const OUT: Task = Task::Dispatch(Place::Parked);

    #[test]
    fn the_task_that_last_had_redis_goes_last() {
        let mut agenda = Agenda::default();
        for task in [GATE, Task::Requests] {
            agenda.suspend(task, Suspended::Intake(Vec::new()));
            assert!(agenda.poll_answered().is_none());
            agenda.add_answer(None);
            assert_eq!(agenda.poll_answered().unwrap().0.task, task);
        }
        [Task::Requests, GATE, OUT].into_iter().for_each(|task| agenda.add(task));
        assert_eq!(agenda.take_tasks(), [OUT, GATE, Task::Requests]);
    }

    #[test]
    fn the_other_direction_may_ask_meanwhile_unless_an_operation_waits() {
        let mut agenda = Agenda::default();
        agenda.suspend(Task::Requests, Suspended::Intake(Vec::new()));
        assert!(agenda.may_ask(OUT) && !agenda.may_ask(GATE));
        agenda.set_draining(true);
        assert!(!agenda.may_ask(OUT));
    }
}
