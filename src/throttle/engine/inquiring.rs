//! Puts questions in the form in which Redis answers them.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};

use super::Engine;
use crate::config::{Mode, PerDirection};
use crate::throttle::{Inquiry, Key, Question, Reading};
use crate::time::Time;

impl Engine {
    /// What to ask Redis about the first of these questions, with the checks read that this node
    /// alone counts.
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

    /// Returns how many questions have readings that no earlier one's verdict can change.
    fn read_local(&mut self, questions: &mut [Question], now: Time) -> usize {
        let mut claimed: HashMap<Key, u32> = HashMap::new();
        let mut stuck: HashSet<Key> = HashSet::new();
        for (index, question) in questions.iter_mut().enumerate() {
            let mut checks = question.checks.clone();
            for check in checks.iter_mut().filter(|check| check.reading.is_none()) {
                let lapse = self.in_force_until(check.policy, question.direction, now);
                let Some(lapse) = lapse.filter(|_| !check.is_shut()) else {
                    check.shared_key = None;
                    check.reading = Some(self.read(check, question.direction, now));
                    continue;
                };
                // Redis does not know that the wait ends in time.
                check.delay_left.take_if(|most| lapse <= now + *most);
                if check.shared_key.is_some() {
                    self.recall(check, now);
                    continue;
                }
                let reading = self.read(check, question.direction, now);
                let earlier = claimed.entry(check.key).or_default();
                let room = check.limit.saturating_sub(check.count);
                let fits = reading == Reading::Free && earlier.saturating_add(check.weight) <= room;
                if *earlier > 0 && !fits && !stuck.contains(&check.key) {
                    return index;
                }
                if room == 0 && check.mode != Mode::Delay && check.guard_inputs.is_none() {
                    stuck.insert(check.key);
                }
                *earlier = earlier.saturating_add(check.weight);
                check.reading = Some(reading);
            }
            question.checks = checks;
        }
        questions.len()
    }
}
