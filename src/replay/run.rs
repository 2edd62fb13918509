//! Takes rows through the incoming and the outgoing policies, to an SMSC that is always ready.

use std::collections::BTreeMap;

use anyhow::Context;
use hashbrown::HashMap;
use itertools::Itertools;

use super::feed::Entry;
use super::learned::Learned;
use super::questions::{Ingress, Submission};
use super::report::{Report, Summary};
use crate::config::{Config, Direction, Mode};
use crate::ids::{ConnectorId, Id};
use crate::queue::{LineId, Place, Queue};
use crate::throttle::{Engine, PolicyId, Question, Secret, Verdict};
use crate::time::{Lead, Moment, Time};

/// Added to each row's time. The engine subtracts several days from some times, which would go
/// below zero in a file whose times start near 0.
const START: std::time::Duration = std::time::Duration::from_secs(7 * 86_400);

/// A row that has yet to be sent or rejected.
struct PendingRow {
    submission: Box<Submission>,
    /// When the row reached its current stage: the incoming policies, or the outgoing policies.
    since: Time,
    /// The policy that is delaying the row at this stage.
    holder: Option<PolicyId>,
    /// The last policy that delayed, rejected or logged the row, with the word for that effect.
    affected_by: Option<(PolicyId, &'static str)>,
}

pub struct Replay<'a> {
    ingress: Ingress<'a>,
    engine: Engine,
    queue: Queue,
    held: HashMap<Id, PendingRow>,
    /// The confirmations of accepted rows that are still to be counted, ordered by their times.
    confirmations: BTreeMap<(Time, Id), Box<Question>>,
    learned: Learned,
    last_id: Id,
    now: Time,
    report: Report,
}

impl<'a> Replay<'a> {
    pub fn new(config: &Config, ingress: Ingress<'a>, secret: Secret, report: Report) -> Self {
        let (mut engine, mut queue) = (Engine::new(secret, Default::default()), Queue::new(1));
        engine.configure(&config.policies);
        engine.lead = Lead::of(Moment { steady: Time::ZERO + START, wall: Time::ZERO });
        queue.set_durable(Id::MAX);
        queue.set_classes(&config.classes);
        Replay {
            ingress,
            engine,
            queue,
            held: HashMap::new(),
            confirmations: BTreeMap::new(),
            learned: Learned::default(),
            last_id: 0,
            now: Time::ZERO,
            report,
        }
    }

    pub fn run(
        mut self,
        batches: flume::Receiver<Vec<Entry>>,
        is_learning: bool,
    ) -> anyhow::Result<Summary> {
        for batch in batches {
            self.engine.forget_aged(self.now);
            self.drain_journals(is_learning);
            let submissions = batch.iter().filter_map(|entry| match entry {
                Entry::Submission(submission) => Some(submission),
                _ => None,
            });
            self.engine
                .warm(submissions.flat_map(|it| Direction::BOTH.map(|way| &it.questions[way])));
            for entry in batch {
                match entry {
                    Entry::Submission(submission) => {
                        if is_learning {
                            self.learned.add_row(&submission.row);
                        }
                        self.submit(submission)?;
                    }
                    Entry::Late(row, newest_line) => self.report.late(&row, newest_line)?,
                    Entry::Skipped(line, skipped) => self.report.skipped(line, skipped),
                }
            }
        }
        self.confirm(Time::NEVER);
        self.drain_journals(is_learning);
        self.advance(Time(u64::MAX - 1))?;
        for (_, pending) in self.held.into_iter().sorted_by_key(|&(id, _)| id) {
            self.report.held_forever(&pending.submission.row, pending.holder)?;
        }
        let mut summary = self.report.finish()?;
        summary.learned = self.learned;
        Ok(summary)
    }

    fn drain_journals(&mut self, is_learning: bool) {
        self.engine.drain_journals(|engine, id, changes| {
            if is_learning {
                self.learned.add_changes(
                    engine,
                    id,
                    changes.iter().map(|it| it.moved(|at| at - START)),
                );
            }
        });
    }

    /// Counts the confirmations that are due by `time`. They affect only policies that reject or
    /// log, so they need not be interleaved with the release of held rows.
    fn confirm(&mut self, time: Time) {
        while let Some(first) = self.confirmations.first_entry().filter(|it| it.key().0 <= time) {
            let ((at, _), mut question) = first.remove_entry();
            self.engine.judge(std::slice::from_mut(&mut question), at);
        }
    }

    fn submit(&mut self, submission: Box<Submission>) -> anyhow::Result<()> {
        self.confirm(submission.row.time + START);
        self.advance(submission.row.time + START)?;
        self.now = self.now.max(submission.row.time + START);
        if submission.is_later_part {
            return self.report.later_part(&submission.row);
        }
        self.last_id += 1;
        let pending = PendingRow { submission, since: self.now, holder: None, affected_by: None };
        self.step(self.last_id, pending, Place::Incoming, None)
    }

    /// Judges again each held row that falls due by `time`, with the clock set to its due time.
    fn advance(&mut self, time: Time) -> anyhow::Result<()> {
        while self.queue.next_due() <= time && !self.held.is_empty() {
            self.now = self.now.max(self.queue.next_due());
            self.queue.open_due(self.now);
            for place in self.queue.poll_scheduled() {
                for taken in self.queue.take(place, usize::MAX) {
                    let pending = self.held.remove(&taken.id).context("a held row is missing")?;
                    self.step(taken.id, pending, place, taken.line)?;
                }
            }
        }
        Ok(())
    }

    /// Asks the policies at `place` about a row, and then holds the row, rejects it or passes it
    /// on. `line` is the queue line that the row has waited in, or None if it is new at `place`.
    fn step(
        &mut self,
        id: Id,
        mut pending: PendingRow,
        place: Place,
        line: Option<LineId>,
    ) -> anyhow::Result<()> {
        let PendingRow { ref submission, since, holder, .. } = pending;
        let direction = if place == Place::Incoming { Direction::In } else { Direction::Out };
        let mut question = submission.questions[direction].clone();
        if line.is_none() {
            let unasked = submission.unasked.iter().filter(|it| it.0 == direction);
            unasked.for_each(|&(_, policy, field)| self.report.lacks(policy, field));
        } else if direction == Direction::In {
            // The policies that reject or log counted this row when it arrived, so skip them now.
            question.checks.retain(|check| check.mode == Mode::Delay);
        }
        self.queue.line_up(&mut question, place, id, submission.flow);
        let waited = self.now.since(since);
        question.subtract_time_held(waited);
        self.engine.judge(std::slice::from_mut(&mut question), self.now);

        let describe = |policy: &_, key| self.ingress.describe(submission, policy, key);
        pending.affected_by =
            self.report.verdict(&question, holder, describe).or(pending.affected_by);
        if !matches!(question.verdict, Verdict::Reject { .. })
            && (place, line) == (Place::Incoming, None)
            && let Some((at, question)) =
                submission.row.confirmed.zip(submission.confirmation.clone())
        {
            self.confirmations.insert((self.now.max(at + START), id), question);
        }
        if let Verdict::Delay { by, .. } = question.verdict {
            if line.is_none() {
                self.queue.admit(id, place, submission.flow);
            }
            self.queue.hold(id, line, &question, self.now);
            pending.holder = Some(question.checks[by].policy);
            self.held.insert(id, pending);
            return Ok(());
        }
        self.queue.remove(id);
        let has_passed = question.verdict == Verdict::Pass;
        if let Some(policy) = holder.filter(|_| has_passed) {
            self.report.waited(policy, direction, waited);
        }
        if has_passed && direction == Direction::In {
            let connector = ConnectorId(pending.submission.route as u32);
            (pending.since, pending.holder) = (self.now, None);
            return self.step(id, pending, Place::Connector(connector), None);
        }
        let row = &pending.submission.row;
        self.report.end(row, pending.affected_by, self.now.since(row.time + START), has_passed)
    }
}
