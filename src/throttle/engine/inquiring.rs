//! Puts questions in the form in which Redis answers them.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};

use super::Engine;
use crate::config::{Mode, PerDirection};
use crate::throttle::{Inquiry, Key, Question, Reading};
use crate::time::Time;

impl Engine {
    /// Builds the inquiry for as many of the leading questions as can go to Redis in one batch. The
    /// checks that only this node counts are read here first.
    pub fn inquiry(&mut self, questions: &[Question], now: Time, records: bool) -> Inquiry {
        let mut questions = questions[..questions.len().min(Inquiry::MAX_QUESTIONS)].to_vec();
        let count = self.read_local(&mut questions, now);
        questions.truncate(count);
        let mut inquiry = Inquiry { questions, policies: BTreeMap::new(), now, records };
        for check in inquiry.questions.iter().flat_map(|question| &question.checks) {
            let memories = check
                .guard_inputs
                .iter()
                .flat_map(|it| it.known_key.into_iter().chain(it.peak_key));
            for id in memories.map(|memory_key| memory_key.memory).chain([check.policy]) {
                inquiry.policies.entry(id).or_insert_with(|| {
                    let rules = PerDirection::from_fn(|direction| self.rule_at(id, direction, now));
                    (self.policy(id).name.clone(), rules)
                });
            }
        }
        inquiry
    }

    /// Reads the checks that only this node counts, and returns how many questions may go in the
    /// batch. The batch ends before a question whose local reading depends on whether an earlier
    /// question passes, because that is not known until Redis answers.
    fn read_local(&mut self, questions: &mut [Question], now: Time) -> usize {
        // By key, the weight that earlier questions will add if they all pass.
        let mut claimed: HashMap<Key, u32> = HashMap::new();
        // Keys that are full already, so their readings do not depend on earlier verdicts.
        let mut already_full: HashSet<Key> = HashSet::new();
        for (index, question) in questions.iter_mut().enumerate() {
            let mut checks = question.checks.clone();
            for check in checks.iter_mut().filter(|check| check.reading.is_none()) {
                let lapse = self.in_force_until(check.policy, question.direction, now);
                let Some(lapse) = lapse.filter(|_| !check.is_shut()) else {
                    check.shared_key = None;
                    check.reading = Some(self.read(check, question.direction, now));
                    continue;
                };
                // If the policy goes out of force within MAX_DELAY, no wait can be too long. Redis
                // does not know HOURS and DAYS, and would reject the message.
                check.delay_left.take_if(|most| lapse <= now + *most);
                if check.shared_key.is_some() {
                    self.load_guard_state(check, now);
                    continue;
                }
                let reading = self.read(check, question.direction, now);
                let earlier = claimed.entry(check.key).or_default();
                let room = check.limit.saturating_sub(check.count);
                let fits = reading == Reading::Free && earlier.saturating_add(check.weight) <= room;
                if *earlier > 0 && !fits && !already_full.contains(&check.key) {
                    return index;
                }
                if room == 0 && check.mode != Mode::Delay && check.guard_inputs.is_none() {
                    already_full.insert(check.key);
                }
                *earlier = earlier.saturating_add(check.weight);
                check.reading = Some(reading);
            }
            question.checks = checks;
        }
        questions.len()
    }
}
