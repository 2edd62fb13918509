//! Limits how often a log line is written: LOG_EVERY and LOG_INTERVAL, as in Google's Flogger.

use std::time::Duration;

use crate::time::Time;

#[derive(Default)]
pub struct Thinning {
    written: Option<Time>,
    skipped: u64,
}

impl Thinning {
    /// Returns None to skip this log line, or else how many lines were skipped before it.
    pub fn admit(
        &mut self,
        every: Option<u32>,
        interval: Option<Duration>,
        now: Time,
    ) -> Option<u64> {
        let due = self.written.is_none_or(|written| {
            every.is_none_or(|every| self.skipped + 1 >= every.into())
                && interval.is_none_or(|interval| written + interval <= now)
        });
        if !due {
            self.skipped += 1;
            return None;
        }
        self.written = Some(now);
        Some(std::mem::take(&mut self.skipped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_waits_for_every_limiter_and_then_all_restart() {
        let mut thinning = Thinning::default();
        let mut at = |second: u64| {
            thinning.admit(Some(3), Some(Duration::from_secs(10)), Time(second * 1_000_000))
        };
        let written = [0, 1, 2, 3, 10, 30, 31, 32].map(&mut at);
        assert_eq!(written, [Some(0), None, None, None, Some(3), None, None, Some(2)]);
    }
}
