//! Where verdicts come from, and the logs and counts of what they were.

use std::sync::Arc;
use std::time::Duration;

use super::core::Core;
use super::status::Verdicts;
use super::upkeep::{PATIENCE_GRACE, Timer};
use crate::config::{Direction, Mode, PerDirection};
use crate::logs::Log;
use crate::queue::{Id, LineId};
use crate::smpp::{Sm, Status};
use crate::store::History;
use crate::throttle::{Check, Effect, HotKeys, PolicyId, Question, Subject, Thinning, Verdict};
use crate::time::Span;

/// How many of a policy's most throttled keys are tracked.
const HOT_KEYS: usize = 128;

/// A policy at work.
pub struct Watch {
    pub history: History,
    pub log: Arc<Log>,
    pub verdicts: PerDirection<Verdicts>,
    /// How many evictions the log has told of.
    pub evictions_told: u64,
    thinning: Thinning,
    pub hot: HotKeys<(Direction, String)>,
}

impl Watch {
    pub fn new(history: History, log: Arc<Log>) -> Watch {
        let (verdicts, thinning) = Default::default();
        Watch { history, log, verdicts, evictions_told: 0, thinning, hot: HotKeys::new(HOT_KEYS) }
    }
}

/// The message that a verdict is about, as the logs name it.
pub struct About<'a> {
    pub subject: Subject<'a>,
    pub link: u32,
    pub id: Option<Id>,
}

impl Core {
    /// The seam behind which verdicts are reached: here, or with the other nodes. Returns how many
    /// of the questions have one; the rest have none because Redis is away and REDIS_FAILURE says so.
    pub fn judge(&mut self, questions: &mut [Question]) -> usize {
        let mut judged = 0;
        while judged < questions.len() {
            let Some(count) = self.read_shared(&mut questions[judged..]) else { break };
            self.engine.judge(&mut questions[judged..judged + count], self.now);
            judged += count;
        }
        judged
    }

    /// Parks a message as its verdict says. Returns whether it is in another line than `from`.
    pub fn hold(&mut self, id: Id, from: Option<LineId>, question: &Question) -> bool {
        let Some(check) = self.queue.hold(id, from, question) else { return false };
        let moved = self.queue.line(id) != from;
        if let Some(patience) = check.patience.filter(|_| moved) {
            self.held_since.entry(id).or_insert(self.now);
            self.set_timer(self.now + patience + PATIENCE_GRACE, Timer::Patience(id));
        }
        moved
    }

    pub fn reject_status(&self, check: &Check) -> Status {
        self.engine.policy(check.policy).reject_status
    }

    /// The LOG policies that the message has triggered, and that have a TAG for it.
    pub fn tags(&self, question: &Question) -> Vec<PolicyId> {
        let triggered =
            question.checks.iter().filter(|check| check.mode == Mode::Log && check.is_triggered());
        triggered
            .map(|check| check.policy)
            .filter(|&id| self.engine.policy(id).tag.is_some())
            .collect()
    }

    /// The body with the policies' tags, or None if there are none.
    pub fn tagged(&self, sm: &Sm, tags: &[PolicyId]) -> Option<Vec<u8>> {
        let tags = tags.iter().filter_map(|&id| self.engine.policy(id).tag.as_ref());
        let tlvs: Vec<_> = tags.map(|(tag, text)| (*tag, text.as_bytes())).collect();
        (!tlvs.is_empty()).then(|| sm.with_tlvs(&tlvs))
    }

    /// Counts and logs a verdict. A delay is told only if it is `news`.
    pub fn report(&mut self, question: &Question, about: &About, news: bool) {
        for (check, effect) in question.effects() {
            let Some(watch) = self.watches.get_mut(&check.policy) else { continue };
            let counts = &mut watch.verdicts[question.direction];
            let (count, words, delay) = match effect {
                Effect::Passed => {
                    counts.passed += 1;
                    continue;
                }
                Effect::Delayed(_) if !news => continue,
                Effect::Delayed(until) => {
                    (&mut counts.delayed, "Delaying message", Some(until.since(self.now)))
                }
                Effect::Rejected => (&mut counts.rejected, "Rejecting message", None),
                Effect::Logged => (&mut counts.logged, "Triggered by message", None),
            };
            *count += 1;
            self.tell(check, question.direction, about, words, delay);
        }
        match question.verdict {
            Verdict::Reject { .. } => self.statistics.totals.rejected += 1,
            Verdict::Delay { .. } => self.statistics.totals.delayed += u64::from(news),
            Verdict::Pass => {}
        }
    }

    /// Writes a line in the log of the check's policy.
    fn tell(
        &mut self,
        check: &Check,
        direction: Direction,
        about: &About,
        words: &str,
        delay: Option<Duration>,
    ) {
        let Some(watch) = self.watches.get_mut(&check.policy) else { return };
        let (policy, subject) = (self.engine.policy(check.policy), &about.subject);
        watch
            .hot
            .heat(check.key, self.now, || (direction, subject.describe(policy, check.key, false)));
        let Some(skipped) = watch.thinning.admit(policy.log_every, policy.log_interval, self.now)
        else {
            return;
        };
        watch.log.line(self.wall, about.link, |line| {
            line.text(words).field("direction", direction.word()).field("user", subject.user);
            line.field("from", subject.sm.source.digits).field("to", subject.sm.destination.digits);
            line.field("connector", [subject.connector, subject.out_connector][direction as usize]);
            about.id.iter().for_each(|&id| line.number("id", id).end());
            delay.iter().for_each(|&delay| line.show("delay", Span(delay)).end());
            if skipped > 0 {
                line.number("skipped", skipped);
            }
            if watch.log.shows_text() {
                line.field("text", subject.sm.text());
            }
        });
    }
}
