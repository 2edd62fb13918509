//! What the core has yet to do, and the work that waits for Redis or for a read of the store.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::operations::Replacement;
use super::send::Round;
use super::submit::Submission;
use crate::config::Direction;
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
    /// Accept or refuse the new messages in the inbox.
    Intake,
    /// Serve the query_sm, cancel_sm and replace_sm in the inbox.
    Operations,
    /// Move on the messages that are ready in this place.
    Dispatch(Place),
}

/// Work that goes on when Redis has given its verdicts.
pub enum Suspended {
    Intake(Vec<Submission>),
    Replacement(Replacement),
    Dispatch(Round),
}

impl Task {
    fn direction(self) -> Direction {
        match self {
            Task::Intake | Task::Operations | Task::Dispatch(Place::Incoming) => Direction::In,
            Task::Dispatch(_) => Direction::Out,
        }
    }
}

pub struct Asked {
    pub task: Task,
    pub work: Suspended,
    /// Whether the policies have changed since Redis was asked.
    pub is_outdated: bool,
}

/// The incoming and the outgoing policies have separate counts, so each direction can have one
/// batch of questions at Redis. Redis then works on one batch while the core works on the other.
#[derive(Default)]
pub struct Agenda {
    tasks: BTreeSet<Task>,
    /// For each task, the value of `last_turn` when it last had to wait for Redis or for a read.
    /// Tasks run in this order, so that no task starves the others.
    turns: BTreeMap<Task, u64>,
    last_turn: u64,
    /// The work that waits for Redis, oldest first, which is the order in which Redis answers.
    asked: VecDeque<Asked>,
    /// Redis's answers, in the same order. None stands for a request that got no answer.
    answers: VecDeque<Option<Inquiry>>,
    /// The rounds whose next message is being read from the store. No other message is taken from
    /// their places meanwhile.
    reading: BTreeMap<Place, Round>,
    next_tick: Time,
    next_sweep: Time,
}

impl Agenda {
    pub fn add(&mut self, task: Task) {
        self.tasks.insert(task);
    }

    /// Takes all tasks, starting with the task whose last turn is longest ago.
    pub fn take_tasks(&mut self) -> Vec<Task> {
        let mut tasks: Vec<Task> = std::mem::take(&mut self.tasks).into_iter().collect();
        tasks.sort_by_key(|task| self.turns.get(task));
        tasks
    }

    /// Whether work of this direction awaits verdicts. A replace_sm counts for both directions.
    pub fn is_asking(&self, direction: Direction) -> bool {
        self.asked.iter().any(|asked| {
            asked.task.direction() == direction || matches!(asked.work, Suspended::Replacement(_))
        })
    }

    /// Whether a task may ask the policies for verdicts now.
    pub fn may_ask(&self, task: Task) -> bool {
        // A replace_sm may ask in both directions. So operations wait until Redis has answered
        // everything, and no other task may ask before they have had their turn.
        let is_draining = task == Task::Operations || self.tasks.contains(&Task::Operations);
        let is_free = self.asked.is_empty() || !is_draining && !self.is_asking(task.direction());
        // A new message must not pass the held messages that are about to be judged.
        is_free && !(task == Task::Intake && self.is_reading(Place::Incoming))
    }

    fn take_turn(&mut self, task: Task) {
        self.last_turn += 1;
        self.turns.insert(task, self.last_turn);
    }

    /// Keeps work until its verdicts have come.
    pub fn suspend(&mut self, task: Task, work: Suspended) {
        self.take_turn(task);
        self.asked.push_back(Asked { task, work, is_outdated: false });
    }

    /// Keeps a round until its messages have been read.
    pub fn await_read(&mut self, place: Place, round: Round) {
        self.take_turn(Task::Dispatch(place));
        self.reading.insert(place, round);
    }

    pub fn is_reading(&self, place: Place) -> bool {
        self.reading.contains_key(&place)
    }

    /// The rounds that wait for a read.
    pub fn reading(&self) -> impl Iterator<Item = &Round> {
        self.reading.values()
    }

    pub fn take_round(&mut self, place: Place) -> Option<Round> {
        self.reading.remove(&place)
    }

    /// The messages in the rounds that wait for Redis or for a read.
    pub fn dequeued(&self) -> impl Iterator<Item = Id> {
        let asking = self.asked.iter().filter_map(|asked| match &asked.work {
            Suspended::Dispatch(round) => Some(round),
            _ => None,
        });
        asking.chain(self.reading.values()).flat_map(Round::ids)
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

    /// Runs `sweep` if it is due. `sweep` removes some aged keys, and returns whether none is left.
    pub fn sweep(&mut self, now: Time, sweep: impl FnOnce() -> bool) {
        if self.next_sweep <= now {
            self.next_sweep = if sweep() { self.next_tick } else { now + SWEEP_PAUSE };
        }
    }

    /// When the agenda next needs a cycle. While the store is not well, tasks do not ask for one.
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

    const RELEASE: Task = Task::Dispatch(Place::Incoming);
    const OUT: Task = Task::Dispatch(Place::Parked);

    #[test]
    fn the_task_that_last_had_redis_goes_last() {
        let mut agenda = Agenda::default();
        for task in [RELEASE, Task::Intake] {
            agenda.suspend(task, Suspended::Intake(Vec::new()));
            assert!(agenda.poll_answered().is_none());
            agenda.add_answer(None);
            assert_eq!(agenda.poll_answered().unwrap().0.task, task);
        }
        [Task::Intake, RELEASE, OUT].into_iter().for_each(|task| agenda.add(task));
        assert_eq!(agenda.take_tasks(), [OUT, RELEASE, Task::Intake]);
    }

    #[test]
    fn the_other_direction_may_ask_meanwhile_unless_an_operation_waits() {
        let mut agenda = Agenda::default();
        agenda.suspend(Task::Intake, Suspended::Intake(Vec::new()));
        assert!(agenda.may_ask(OUT) && !agenda.may_ask(RELEASE));
        agenda.add(Task::Operations);
        assert!(!agenda.may_ask(OUT));
    }
}
