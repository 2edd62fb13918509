//! What each policy has decided: its counts, its most throttled keys, and the lines of its log.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::config::{Direction, PerDirection};
use crate::core::commit::{Diagnostics, TIMELINE};
use crate::ids::{Id, LinkId};
use crate::throttle::{
    Check, Effect, Engine, HotKeys, PolicyId, Question, Reading, Subject, Thinning, Verdict,
};
use crate::time::{Span, Time};

/// How many of a policy's most throttled keys are tracked.
const HOT_KEYS: usize = 128;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Verdicts {
    pub passed: u64,
    pub delayed: u64,
    pub rejected: u64,
    pub logged: u64,
    pub keys: usize,
}

/// The message that a verdict is about, as the logs name it.
pub struct About<'a> {
    pub subject: Subject<'a>,
    pub link: LinkId,
    pub id: Option<Id>,
}

struct PolicyStatistics {
    verdicts: PerDirection<Verdicts>,
    /// The number of evictions that was last logged.
    evictions_told: u64,
    thinning: Thinning,
    hot: HotKeys<Hot>,
}

/// A key that is throttled often.
pub struct Hot {
    pub direction: Direction,
    pub key: String,
    /// The user of the first message that was throttled under this key.
    pub user: String,
}

/// The statistics, indexed by `PolicyId`. A policy that has been removed has None.
#[derive(Default)]
pub struct Statistics(Vec<Option<PolicyStatistics>>);

impl Statistics {
    pub fn configure(&mut self, engine: &Engine, diagnostics: &mut Diagnostics) {
        let mut old = std::mem::take(&mut self.0);
        for id in engine.ids() {
            let index = id.0 as usize;
            self.0.resize_with(self.0.len().max(index + 1), || None);
            self.0[index] = old.get_mut(index).and_then(Option::take);
            self.0[index].get_or_insert_with(|| PolicyStatistics {
                verdicts: PerDirection::default(),
                evictions_told: 0,
                thinning: Thinning::default(),
                hot: HotKeys::new(HOT_KEYS),
            });
            let policy = engine.policy(id);
            diagnostics.line(id, LinkId::NONE, |line| {
                line.text(&format!("Policy {}: {policy}", policy.name));
            });
        }
    }

    /// Counts a message for each policy that has passed it.
    pub fn count_passes(&mut self, question: &Question) {
        let is_passed = |&(index, check): &(usize, &Check)| match check.reading {
            Some(Reading::Free) => check.recorded.is_some() && check.earlier.is_none(),
            _ => question.effect(index) == Some(Effect::Passed),
        };
        for (_, check) in question.checks.iter().enumerate().filter(is_passed) {
            if let Some(Some(of_policy)) = self.0.get_mut(check.policy.0 as usize) {
                of_policy.verdicts[question.direction].passed += 1;
            }
        }
    }

    /// Counts and logs the checks that have delayed, rejected or logged a message. A delay is left
    /// out unless `is_news`, so that it counts once however often the message is judged.
    pub fn report(
        &mut self,
        engine: &Engine,
        question: &Question,
        about: &About,
        is_news: bool,
        now: Time,
        diagnostics: &mut Diagnostics,
    ) {
        let (direction, subject) = (question.direction, &about.subject);
        for (index, check) in question.checks.iter().enumerate() {
            let (Some(effect), Some(Some(of_policy))) =
                (question.effect(index), self.0.get_mut(check.policy.0 as usize))
            else {
                continue;
            };
            let counts = &mut of_policy.verdicts[direction];
            let (count, words) = match effect {
                Effect::Passed => continue,
                Effect::Delayed(_) if !is_news => continue,
                Effect::Delayed(_) => (&mut counts.delayed, "Delaying message"),
                Effect::Rejected => (&mut counts.rejected, "Rejecting message"),
                Effect::Logged => (&mut counts.logged, "Triggered by message"),
            };
            *count += 1;
            let policy = engine.policy(check.policy);
            of_policy.hot.heat(check.key, now, || Hot {
                direction,
                key: subject.describe(policy, check.key, false),
                user: subject.user.into(),
            });
            let Some(skipped) =
                of_policy.thinning.admit(policy.log_every, policy.log_interval, now)
            else {
                continue;
            };
            let shows_text = diagnostics.shows_text();
            diagnostics.line(check.policy, about.link, |line| {
                line.text(words).field("direction", direction.word()).field("user", subject.user);
                line.field("from", subject.sm.source.digits)
                    .field("to", subject.sm.destination.digits);
                line.field(
                    "connector",
                    [subject.connector, subject.out_connector][direction as usize],
                );
                if let Some(id) = about.id {
                    line.number("id", id);
                }
                if let Effect::Delayed(until) = effect
                    && until < Time::NEVER
                {
                    line.show("delay", Span(until.since(now)));
                }
                if skipped > 0 {
                    line.number("skipped", skipped);
                }
                if shows_text {
                    line.field("text", subject.sm.text());
                }
            });
        }
        match question.verdict {
            Verdict::Reject { .. } => diagnostics.rejected(),
            Verdict::Delay { .. } if is_news => diagnostics.delayed(),
            _ => {}
        }
    }

    /// Forgets the keys that have not been throttled for an hour, and logs evictions by MAX_KEYS.
    pub fn tick(&mut self, engine: &Engine, now: Time, diagnostics: &mut Diagnostics) {
        for (id, of_policy) in (0..).map(PolicyId).zip(&mut self.0) {
            let Some(of_policy) = of_policy else { continue };
            of_policy.hot.forget_before(now - TIMELINE);
            let (name, evicted) = (&engine.policy(id).name, engine.evicted(id));
            if std::mem::replace(&mut of_policy.evictions_told, evicted) < evicted {
                let text = format_args!(
                    "THROTTLE {name} is at MAX_KEYS and has forgotten {evicted} keys early"
                );
                diagnostics.report(LinkId::NONE, name, text);
            }
        }
    }

    pub fn verdicts(&self, id: PolicyId, direction: Direction) -> Verdicts {
        let of_policy = self.0.get(id.0 as usize).and_then(Option::as_ref);
        of_policy.map(|of_policy| of_policy.verdicts[direction]).unwrap_or_default()
    }

    /// The most throttled keys, each with its policy and count.
    pub fn hot_keys(&self) -> impl Iterator<Item = (PolicyId, &Hot, u64)> {
        let statistics =
            (0..).zip(&self.0).filter_map(|(id, it)| Some((PolicyId(id), it.as_ref()?)));
        statistics.flat_map(|(id, of_policy)| {
            of_policy.hot.counts().map(move |(key, count)| (id, key, count))
        })
    }
}
