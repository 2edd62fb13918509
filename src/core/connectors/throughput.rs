//! A connector's THROUGHPUT. A *turn* is the right to pass one PDU, and turns come at an even pace.
//! With several nodes, a node first books a stretch of time in Redis, and takes its turns in that.

use std::time::Duration;

use crate::throttle::Pace;
use crate::time::Time;

/// A node books about this much time at once, and may use its booking this much too late.
const BOOKING: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
enum Booking {
    #[default]
    None,
    Asked {
        turns: usize,
    },
    Held {
        turns: usize,
        lapses: Time,
    },
}

#[derive(Debug, PartialEq)]
pub enum Turns {
    Now(usize),
    At(Time),
    /// There is no turn until this much time has been booked in Redis.
    Book(Duration),
    AwaitBooking,
}

#[derive(Debug, Default)]
pub struct Throughput {
    pace: Pace,
    is_shared: bool,
    booking: Booking,
}

impl Throughput {
    pub fn set_rate(&mut self, rate: Option<f64>, is_shared: bool) {
        self.pace.set_rate(rate);
        self.is_shared = is_shared;
    }

    pub fn is_limited(&self) -> bool {
        !self.pace.interval().is_zero()
    }

    /// How many of `wanted` turns there are now.
    pub fn turns(&mut self, wanted: usize, now: Time) -> Turns {
        if wanted == 0 || !self.is_limited() {
            return Turns::Now(wanted);
        }
        let interval = self.pace.interval();
        let booked = match self.booking {
            _ if !self.is_shared => wanted,
            Booking::Asked { .. } => return Turns::AwaitBooking,
            Booking::Held { turns: turns @ 1.., lapses } if now <= lapses => turns,
            _ => {
                let turns = wanted.min((BOOKING.div_duration_f64(interval) as usize).max(1));
                self.booking = Booking::Asked { turns };
                return Turns::Book(interval * turns as u32);
            }
        };
        match self.pace.available(now).min(booked).min(wanted) {
            0 => Turns::At(self.pace.next_turn()),
            turns => Turns::Now(turns),
        }
    }

    /// Takes the answer to a booking: how long until it starts, or None if Redis did not answer.
    pub fn booked(&mut self, wait: Option<Duration>, now: Time) {
        let asked = std::mem::take(&mut self.booking);
        if let (Booking::Asked { turns }, Some(wait)) = (asked, wait) {
            self.pace.postpone(now + wait);
            // If the booking lasted longer, its last turn could come just before another node's
            // first.
            let last = now + wait + self.pace.interval() * (turns as u32 - 1);
            self.booking = Booking::Held { turns, lapses: last + BOOKING };
        }
    }

    pub fn take_turn(&mut self, now: Time) {
        self.pace.take(now);
        if let Booking::Held { turns, .. } = &mut self.booking {
            *turns = turns.saturating_sub(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shared_turn_is_booked_once_and_taken_when_the_booking_starts() {
        let (mut throughput, now) = (Throughput::default(), Time(5_000_000));
        let tenth = Duration::from_millis(100);
        throughput.set_rate(Some(10.0), true);
        assert_eq!(throughput.turns(5, now), Turns::Book(tenth));
        assert_eq!(throughput.turns(5, now), Turns::AwaitBooking);
        throughput.booked(Some(tenth), now);
        assert_eq!(throughput.turns(5, now), Turns::At(now + tenth));
        assert_eq!(throughput.turns(5, now + tenth), Turns::Now(1));
        throughput.take_turn(now + tenth);
        assert_eq!(throughput.turns(4, now + tenth), Turns::Book(tenth));
    }
}
