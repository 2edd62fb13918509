//! The last phase of some runs: weeks of traffic under the policies that take days to show.
//!
//! Traffic comes in short bursts, and between them the clock jumps by hours or days.

use std::time::Duration;

use super::Run;
use crate::simulation::observations::Message;
use crate::simulation::pdu::Sm;
use crate::simulation::policy::SlowPolicies;
use crate::simulation::promises::Violation;
use crate::simulation::scenario::{Fault, SECOND};
use crate::simulation::settings::{USERS, User};
use crate::time::{DAY, Time};

const DAYS: u32 = 28;
const HOUR: Duration = Duration::from_secs(3600);
const STEP: Duration = Duration::from_millis(1);
/// A burst is answered, or a confirmation synced, within so many steps.
const MOST_STEPS: u32 = 2000;

impl Run {
    pub(super) fn play_weeks(&mut self) -> Result<(), Violation> {
        self.settings.policies.iter_mut().for_each(|policy| policy.is_applied = false);
        let policies = SlowPolicies::draw(&mut self.world.random);
        self.world.observed.note(self.world.now, format!("THE WEEKS BEGIN: {policies:?}"));
        self.settings.slow_policies = Some(policies);
        self.reload();

        let first_midnight = Time(self.world.now.0.next_multiple_of(DAY.as_micros() as u64));
        let mut day = 0;
        while day < DAYS {
            // The steady clock and the wall clock agree on the day at these hours.
            let first_hour = self.world.random.number(1..=20);
            for hour in first_hour..first_hour + self.world.random.pick(&[1, 1, 2]) {
                self.jump_to(first_midnight + DAY * day + HOUR * hour)?;
                self.play_burst(day)?;
            }
            // After more than two weeks of silence, nothing that was learned is left.
            let usual = self.world.random.pick(&[1, 1, 1, 2, 3]);
            day += self.world.random.maybe(2, &[14, 15]).unwrap_or(usual);
        }
        Ok(())
    }

    /// Lets all that is under way end, and then moves the clock.
    fn jump_to(&mut self, time: Time) -> Result<(), Violation> {
        while !self.world.is_idle() || self.nodes[0].stores.log.unsynced_since().is_some() {
            self.run_until(self.world.now + SECOND)?;
        }
        self.world.now = self.world.now.max(time);
        Ok(())
    }

    fn run_while(&mut self, goes_on: impl Fn(&Run) -> bool) -> Result<(), Violation> {
        for _ in 0..MOST_STEPS {
            if !goes_on(self) {
                return Ok(());
            }
            self.run_until(self.world.now + STEP)?;
        }
        Err(Violation::new("An answer is missing", "the node keeps a client waiting".into(), []))
    }

    /// One user sends some messages, and may confirm some. The node may crash just after its last
    /// answer.
    fn play_burst(&mut self, day: u32) -> Result<(), Violation> {
        let user = &USERS[usize::from(self.world.random.percent(15))];
        let first = self.world.observed.messages.len();
        let count = self.send_codes(user, day);
        let is_answered = |run: &Run| {
            let answered =
                |it: &&Message| run.world.observed.is_submission(it) && it.answer.is_some();
            run.world.observed.messages[first..].iter().filter(answered).count() == count
        };
        self.run_while(|run| !is_answered(run))?;

        // A refusal promises nothing, so what it has taught LEARN need not survive a power cut.
        let mut is_all_synced = false;
        let chance = self.world.random.pick(&[0, 0, 50]);
        for index in first..self.world.observed.messages.len() {
            let message = &self.world.observed.messages[index];
            if self.world.observed.is_submission(message) {
                is_all_synced = message.is_acknowledged();
                if is_all_synced && self.world.random.percent(chance) {
                    let epoch = self.nodes[0].confirm(index, &mut self.world);
                    self.run_while(|run| !run.nodes[0].is_saved(epoch))?;
                }
            }
        }
        if self.world.random.percent(20) {
            let crash = Fault::Crash { node: 0, is_power_cut: is_all_synced };
            self.add_fault(self.world.now..self.world.now + SECOND, crash);
        }
        Ok(())
    }

    /// Returns how many it has sent. More phones appear as the days pass, so that some are always
    /// new.
    fn send_codes(&mut self, user: &User, day: u32) -> usize {
        let client = self.clients.iter_mut().find(|it| it.user == user && it.role.transmits());
        // The traffic grows, so that there is always more to learn. A flood finds where the limit is.
        let usual = self.world.random.number(1..=2 + day / 3);
        let (client, count) =
            (client.unwrap(), self.world.random.maybe(20, &[8 + day]).unwrap_or(usual));
        for _ in 0..count {
            let random = &mut self.world.random;
            let (network, number) = (random.pick(&["70", "70", "71"]), random.number(0..=3 + day));
            let text = if random.percent(10) { "y".repeat(200) } else { "code 1234".into() };
            let destination = format!("46{network}0000{network}{number:02}");
            client.send(Sm { destination, text, ..Sm::default() }, &mut self.world);
        }
        count as usize
    }
}
