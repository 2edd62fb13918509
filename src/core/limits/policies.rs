//! The policies at work: where their verdicts come from, and what follows from them.
//!
//! With Redis, a verdict comes later. Only one batch of questions is out for each direction, so the
//! local counts cannot change between the time when they are read and the verdict.

mod pumping;

use std::collections::VecDeque;
use std::time::Duration;

use hashbrown::HashMap;

use super::attacks::Attacks;
use super::override_index::Overrides;
use super::review::Reviews;
use super::statistics::{About, Hot, Statistics, Verdicts};
use crate::config::{Class, Config, Direction, Mode, Name};
use crate::core::commit::Diagnostics;
use crate::core::nodes::Counting;
use crate::core::overrides::Override;
use crate::ids::{ClassId, LinkId};
use crate::smpp::{Sm, Status};
use crate::storage::{Batch, Counts, Disk, Restored, Stored, TextCounts};
use crate::throttle::{
    Alarm, Ask, Change, Charge, Check, Engine, Inquiry, Key, Overload, PolicyId, Question, Secret,
    Subject, Verdict,
};
use crate::time::{Lead, Time};

/// How much longer than its TIMESPAN an outgoing policy counts a message. The time from the verdict
/// to the peer varies, and without a margin a slow first message and a quick later one could fall
/// into one span there. A verdict from Redis has further to go.
const WIRE_MARGIN: Duration = Duration::from_millis(10);
const SHARED_WIRE_MARGIN: Duration = Duration::from_millis(25);

/// Readings from Redis for a command such as `explain`, which counts nothing. The command runs once
/// to find out which readings it wants, and again when they have come.
#[derive(Default)]
pub struct Previews {
    wanted: Vec<Question>,
    known: HashMap<(Key, u32), Check>,
}

impl Previews {
    pub fn answered(inquiry: &Inquiry) -> Previews {
        let checks = inquiry.questions.iter().flat_map(|question| &question.checks);
        let known = checks.map(|check| ((check.key, check.ahead), check.clone()));
        Previews { wanted: Vec::new(), known: known.collect() }
    }
}

/// A ban that a verdict has made or renewed.
pub struct Ban {
    pub policy: Name,
    pub key: Key,
    pub words: String,
    pub until: Time,
}

/// Questions of which the first `judged` have their verdicts.
struct Awaited {
    questions: Vec<Question>,
    judged: usize,
    /// Whether the first verdicts are to be returned without waiting for the rest.
    is_urgent: bool,
}

pub struct Policies {
    pub overrides: Overrides,
    pub overload: Overload,
    pub reviews: Reviews,
    engine: Engine,
    classes: Vec<Class>,
    counts: Counts,
    counting: Counting,
    statistics: Statistics,
    /// Oldest first, which is how Redis answers.
    awaited: VecDeque<Awaited>,
    inquiries: Vec<Inquiry>,
    new_bans: Vec<Ban>,
    attacks: Attacks,
}

impl Policies {
    pub fn open(disk: &dyn Disk, secret: Secret, has_redis: bool) -> Stored<Policies> {
        Ok(Policies {
            overrides: Overrides::open(disk)?,
            overload: Overload::default(),
            reviews: Reviews::default(),
            engine: Engine::new(secret, if has_redis { SHARED_WIRE_MARGIN } else { WIRE_MARGIN }),
            classes: Vec::new(),
            counts: Counts::default(),
            counting: Counting::Alone,
            statistics: Statistics::default(),
            awaited: VecDeque::new(),
            inquiries: Vec::new(),
            new_bans: Vec::new(),
            attacks: Attacks::default(),
        })
    }

    pub fn configure(
        &mut self,
        config: &Config,
        restored: Restored,
        diagnostics: &mut Diagnostics,
    ) {
        self.gather_counts();
        self.classes = config.classes.clone();
        self.overload.max_intensity = config.general.max_intensity;
        self.overload.weight = config.general.overload_weight;
        let mut afresh = self.engine.configure(&config.policies);
        for (id, loaded) in restored.engine.stored_ids().into_iter().zip(restored.loaded) {
            let name = &restored.engine.policy(id).name;
            self.counts.follow(name, loaded.last);
            afresh.extend(self.engine.id(name).filter(|_| loaded.is_afresh));
        }
        self.engine.adopt(restored.engine);
        for id in afresh {
            self.clear(id);
            if self.engine.is_memory(id) {
                continue;
            }
            let name = &self.engine.policy(id).name;
            diagnostics.announce(format_args!(
                "THROTTLE {name} starts afresh: its KEYS or the spool's secret have changed"
            ));
        }
        self.statistics.configure(&self.engine, diagnostics);
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Whether each part of a long message waits for this policy by itself.
    pub fn delays_each_part(&self, id: PolicyId, direction: Direction) -> bool {
        let policy = self.engine.policy(id);
        policy.count.is_by_part() && policy.mode(direction) == Mode::Delay
    }

    /// Those of a question's keys to which another text can make a difference.
    pub fn text_counts(&self, question: &Question) -> TextCounts {
        let checks = question.checks.iter().filter(|check| self.engine.reads_text(check.policy));
        checks.map(|check| (check.key.0, check.weight)).collect()
    }

    pub fn class_of(&self, subject: &Subject) -> ClassId {
        subject.class(&self.classes)
    }

    /// Returns whether the wall clock has stepped.
    pub fn set_lead(&mut self, lead: Lead) -> bool {
        let has_stepped = lead.differs_from(self.engine.lead);
        if has_stepped {
            self.engine.lead = lead;
        }
        has_stepped
    }

    /// The name of the policy or the override that has this key.
    pub fn name(&self, policy: PolicyId, key: Key) -> Name {
        match self.overrides.get(Override::id_of(key)).filter(|_| policy == PolicyId::OVERRIDE) {
            Some(it) => it.name().into(),
            None => self.engine.policy(policy).name.clone(),
        }
    }

    /// The name of what has delayed or rejected a message.
    pub fn decider(&self, question: &Question) -> Option<Name> {
        question.decider().map(|check| self.name(check.policy, check.key))
    }

    pub fn counting(&self) -> Counting {
        self.counting
    }

    pub fn set_counting(&mut self, counting: Counting) {
        self.counting = counting;
        self.engine.split_among =
            if let Counting::Split(nodes) = counting { Some(nodes) } else { None };
        if let Counting::Together(secret) = counting {
            self.engine.shared_secret = Some(secret);
        }
    }

    pub fn question(&mut self, policies: &[PolicyId], ask: Ask, subject: &Subject) -> Question {
        self.engine.question(policies, ask, subject)
    }

    /// A check of the subject's key, whether or not the policy covers it.
    pub fn check(&mut self, id: PolicyId, direction: Direction, subject: &Subject) -> Check {
        self.engine.check(id, direction, subject)
    }

    /// Gives the questions their verdicts. Returns None if Redis must be asked, and then `answered`
    /// will return them. While Redis is away and REDIS_FAILURE says to refuse, the list is cut off at
    /// the first question that needs Redis.
    ///
    /// While a direction's verdicts are awaited, its further questions must have no checks.
    pub fn judge(&mut self, questions: Vec<Question>, now: Time) -> Option<Vec<Question>> {
        self.proceed(Awaited { questions, judged: 0, is_urgent: false }, now)
    }

    /// As `judge`, but the first verdicts do not wait while Redis is asked for more. A message that
    /// has been counted on its way out must leave at once, or its count would age too early.
    pub fn judge_first(&mut self, questions: Vec<Question>, now: Time) -> Option<Vec<Question>> {
        self.proceed(Awaited { questions, judged: 0, is_urgent: true }, now)
    }

    fn proceed(&mut self, mut awaited: Awaited, now: Time) -> Option<Vec<Question>> {
        let Awaited { questions, judged, is_urgent } = &mut awaited;
        let is_shared = |check: &Check| !check.is_shut() && self.engine.policy(check.policy).shared;
        let mut count = questions.len() - *judged;
        if matches!(self.counting, Counting::Together(_) | Counting::Suspended) {
            let rest = questions[*judged..].iter();
            count = rest.take_while(|question| !question.checks.iter().any(is_shared)).count();
        }
        self.engine.judge(&mut questions[*judged..*judged + count], now);
        *judged += count;
        let is_enough = *judged == questions.len() || *is_urgent && *judged > 0;
        if is_enough || self.counting == Counting::Suspended {
            questions.truncate(*judged);
            return Some(awaited.questions);
        }
        self.inquiries.push(self.engine.inquiry(&questions[*judged..], now, true));
        self.awaited.push_back(awaited);
        None
    }

    pub fn poll_inquiries(&mut self) -> Vec<Inquiry> {
        std::mem::take(&mut self.inquiries)
    }

    /// Goes on with Redis's answer, or with None if there was none. Returns as `judge` does.
    /// If the verdicts are no longer wanted, nothing stays counted here.
    pub fn answered(
        &mut self,
        answer: Option<Inquiry>,
        is_wanted: bool,
        now: Time,
    ) -> Option<Vec<Question>> {
        let mut awaited = self.awaited.pop_front()?;
        if !is_wanted {
            self.refund(awaited.questions.iter().flat_map(Question::charges));
            return Some(Vec::new());
        }
        if let Some(Inquiry { mut questions, now: asked, .. }) = answer {
            // MAX_DELAY must decide as it did for Redis, which has not counted what it rejects.
            questions.iter_mut().for_each(|question| question.subtract_time_held(now.since(asked)));
            self.engine.judge(&mut questions, now);
            let start = awaited.judged;
            awaited.judged += questions.len();
            awaited.questions[start..awaited.judged].swap_with_slice(&mut questions);
        }
        self.proceed(awaited, now)
    }

    /// The verdict that `judge` would reach, with every check read and nothing recorded.
    pub fn preview(&mut self, question: &mut Question, previews: &mut Previews, now: Time) {
        let is_together = matches!(self.counting, Counting::Together(_));
        let direction = question.direction;
        for check in
            question.checks.iter_mut().filter(|check| is_together && check.shared_key.is_some())
        {
            if let Some(known) = previews.known.get(&(check.key, check.ahead)) {
                (check.count, check.reading) = (known.count, known.reading);
                check.guard_inputs = known.guard_inputs.clone();
                continue;
            }
            // With MODE=LOG, it cannot keep the other checks of the inquiry from being read.
            previews
                .wanted
                .push(Question::of(direction, Check { mode: Mode::Log, ..check.clone() }));
        }
        self.engine.preview(question, now);
    }

    /// What to ask Redis before the command runs again.
    pub fn inquiry_for(&mut self, previews: &Previews, now: Time) -> Option<Inquiry> {
        (!previews.wanted.is_empty()).then(|| self.engine.inquiry(&previews.wanted, now, false))
    }

    /// Counts a message without a verdict.
    pub fn count(&mut self, checks: &[Check], direction: Direction, at: Time) {
        for check in checks.iter().filter(|check| !check.is_shut()) {
            self.engine.record(check, direction, at);
        }
    }

    pub fn refund(&mut self, charges: impl IntoIterator<Item = (PolicyId, Charge)>) {
        for (policy, charge) in charges {
            self.engine.apply(policy, Change::Refund(charge));
        }
    }

    pub fn reset_key(&mut self, id: PolicyId, direction: Direction, key: Key, now: Time) {
        self.engine.apply(id, Change::Reset(Charge { direction, key, weight: 0, at: now }));
    }

    pub fn clear(&mut self, id: PolicyId) {
        self.engine.clear(id);
        self.counts.clear(&self.engine.policy(id).name, self.engine.signature(id));
    }

    fn gather_counts(&mut self) {
        self.engine.drain_journals(|engine, id, changes| {
            self.counts.add(&engine.policy(id).name, engine.signature(id), changes)
        });
    }

    /// Adds the changes of the counts to a batch.
    pub fn move_into(&mut self, batch: &mut Batch, now: Time) {
        self.gather_counts();
        self.counts.move_into(batch, now);
    }

    /// Removes some keys whose messages have all aged out. Returns whether none is left.
    pub fn forget_aged(&mut self, now: Time) -> bool {
        self.engine.forget_aged(now)
    }

    /// The status of a question whose verdict is to reject.
    pub fn rejection(&self, question: &Question) -> Option<Status> {
        let Verdict::Reject { by } = question.verdict else { return None };
        let check = &question.checks[by];
        Some(self.engine.policy(check.policy).reject_status(check.is_shut()))
    }

    /// The LOG policies that the message has triggered, and that have a TAG for it.
    #[inline]
    pub fn tags(&self, question: &Question) -> Vec<PolicyId> {
        if question.checks.iter().all(|check| check.mode != Mode::Log) {
            return Vec::new();
        }
        let triggered = question.checks.iter().filter(|c| c.mode == Mode::Log && c.is_triggered());
        triggered
            .map(|check| check.policy)
            .filter(|&id| self.engine.policy(id).tag.is_some())
            .collect()
    }

    /// The body with the policies' tags, or None if there are none.
    pub fn tagged(&self, sm: &Sm, tags: &[PolicyId]) -> Option<Vec<u8>> {
        if tags.is_empty() {
            return None;
        }
        let tags = tags.iter().filter_map(|&id| self.engine.policy(id).tag.as_ref());
        let tlvs: Vec<_> = tags.map(|(tag, text)| (*tag, text.as_bytes())).collect();
        (!tlvs.is_empty()).then(|| sm.with_tlvs(&tlvs))
    }
}

/// What operators are told.
impl Policies {
    /// Counts and logs a verdict. A delay is left out unless `is_news`, so that it is logged once.
    pub fn report<'a>(
        &mut self,
        question: &Question,
        about: impl FnOnce() -> About<'a>,
        is_news: bool,
        now: Time,
        diagnostics: &mut Diagnostics,
    ) {
        self.statistics.count_passes(question);
        if !question.checks.iter().any(Check::is_triggered) {
            return;
        }
        let about = &about();
        if let Verdict::Reject { by } = question.verdict {
            self.note_suspected_pumping(&question.checks[by], &about.subject, now, diagnostics);
        }
        self.statistics.report(&self.engine, question, about, is_news, now, diagnostics);
    }

    pub fn tick(&mut self, now: Time, diagnostics: &mut Diagnostics) {
        for attack in self.attacks.poll_over(now) {
            diagnostics.announce(format_args!("Alarm cleared: {attack}"));
        }
        self.statistics.tick(&self.engine, now, diagnostics);
        if let Some(alarm) = self.overload.poll_alarm(now) {
            let text = match alarm {
                Alarm::Raised => "ALARM: overload; submissions exceed MAX_INTENSITY",
                Alarm::Cleared => "Alarm cleared: the overload is over",
            };
            diagnostics.report(LinkId::NONE, text, text);
        }
    }

    pub fn verdicts(&self, id: PolicyId, direction: Direction) -> Verdicts {
        Verdicts {
            keys: self.engine.keys(id, direction),
            ..self.statistics.verdicts(id, direction)
        }
    }

    /// The most throttled keys, each with its policy and count.
    pub fn hot_keys(&self) -> impl Iterator<Item = (PolicyId, &Hot, u64)> {
        self.statistics.hot_keys()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::MemoryDisk;
    use crate::testing::config;
    use crate::throttle::Reading;

    const NOW: Time = Time(1_000_000);

    /// A local policy and a shared one with LIMIT=1, and a question for each number in `asked`.
    fn ask(counting: Counting, asked: &[u32]) -> (Policies, Option<Vec<Question>>) {
        let text = "THROTTLE own <\nLIMIT=1\nTIMESPAN=1H\nSCOPE=LOCAL\n>\n\
                    THROTTLE shared <\nLIMIT=1\nTIMESPAN=1H\n>\n";
        let mut policies = Policies::open(&MemoryDisk::default(), Secret::default(), true).unwrap();
        policies.configure(&config(text), Restored::default(), &mut Diagnostics::default());
        policies.set_counting(counting);
        let sm = Sm::default();
        let question = |&id: &u32| {
            policies.question(&[PolicyId(id)], Ask::whole(Direction::In), &Subject::new(&sm, "ann"))
        };
        let questions = asked.iter().map(question).collect();
        let judged = policies.judge(questions, NOW);
        (policies, judged)
    }

    fn passes(questions: Option<Vec<Question>>) -> Vec<bool> {
        questions.unwrap().iter().map(|question| question.verdict == Verdict::Pass).collect()
    }

    #[test]
    fn a_shared_verdict_is_redis_s_and_comes_later() {
        let (mut policies, judged) = ask(Counting::Together(Secret::default()), &[0, 1]);
        assert!(judged.is_none());
        let mut inquiry = policies.poll_inquiries().remove(0);
        inquiry.questions[0].checks[0].reading = Some(Reading::Full { until: Time::NEVER });
        assert_eq!(passes(policies.answered(Some(inquiry), true, NOW)), [true, false]);
    }

    #[test]
    fn without_an_answer_the_node_judges_alone_or_not_at_all() {
        for (counting, expected) in
            [(Counting::Split(2), &[true, true, false][..]), (Counting::Suspended, &[true])]
        {
            let (mut policies, _) = ask(Counting::Together(Secret::default()), &[0, 1, 1]);
            policies.set_counting(counting);
            assert_eq!(passes(policies.answered(None, true, NOW)), expected);
        }
    }
}
