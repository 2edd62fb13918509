//! What `trace` and `report` tell: each client's message has a story, and counts in one row.
//!
//! That row is of the day when it was accepted, so a day's numbers add up. Its connector is the one
//! that it was routed to, until another sends it.

use std::borrow::Cow;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use crate::calendar::{self, Period, Zone};
use crate::config::{Config, Countries, Name, Prices};
use crate::core::messages::tries::Failure;
use crate::ids::Id;
use crate::smpp::receipt::{Receipt, state_word};
use crate::smpp::{Country, Sm, Status};
use crate::storage::{
    Batch, Booking, Day, Disk, Event, Excerpt, Happening, IdUse, Kind, Message, Notes, Refusal,
    Refused, Row, Spool, Stored, Stories, StoryKey, Sums, Totals,
};
use crate::throttle::Secret;
use crate::time::{Lead, Time};

const FIRST_ID: &str = "first in report";

pub struct Ledger {
    stories: Stories,
    refused: Refused,
    totals: Totals,
    /// Older messages were accepted by a release that kept no counts.
    first_id: Id,
    countries: Countries,
    zone: Zone,
    prices: Option<Arc<Prices>>,
    /// The day that was last asked for.
    day: (Range<Time>, Day),
    wall: Time,
    lead: Lead,
}

/// A message that is refused, and so has no record.
pub struct Unspooled<'a> {
    pub sm: &'a Sm<'a>,
    pub user: &'a str,
    /// The connector that it came by.
    pub connector: &'a str,
    pub route: &'a str,
}

impl Ledger {
    pub fn open(
        disk: &dyn Disk,
        secret: Secret,
        spool: &Spool,
        notes: &mut Notes,
    ) -> Stored<Ledger> {
        let first_id = notes.read::<Option<Id>>(FIRST_ID)?.unwrap_or_else(|| {
            notes.set(FIRST_ID, &Some(spool.last_id() + 1));
            spool.last_id() + 1
        });
        Ok(Ledger {
            stories: Stories::new(secret, spool.step(), spool.last_id()),
            refused: Refused::open(disk)?,
            totals: Totals::open(disk)?,
            first_id,
            countries: Countries::default(),
            zone: Zone::default(),
            prices: None,
            day: Default::default(),
            wall: Time::ZERO,
            lead: Lead::default(),
        })
    }

    pub fn configure(&mut self, config: &Config) {
        self.stories.set_lifetime(config.general.receipt_lifetime);
        self.refused.set_lifetime(config.general.receipt_lifetime);
        self.countries = config.countries.clone();
        self.zone = config.general.zone.clone();
        self.prices = config.general.prices.clone();
        self.day = Default::default();
    }

    pub fn set_time(&mut self, wall: Time, lead: Lead) {
        self.wall = wall;
        self.lead = lead;
    }

    fn day_of(&mut self, wall: Time) -> Day {
        if !self.day.0.contains(&wall) {
            self.day =
                (Period::Day.around(wall, &self.zone), calendar::number_of(self.zone.date(wall)));
        }
        self.day.1
    }

    fn row<'a>(&mut self, message: &Message<'a>, phone: &[u8]) -> Row<'a> {
        let envelope = &message.envelope;
        Row {
            day: self.day_of(self.lead.to_wall(Time(envelope.accepted))),
            country: Country::of(phone).map_or([0; 2], Country::code),
            connector: envelope.route,
            user: envelope.user,
        }
    }

    fn phone<'a>(&self, sm: &Sm<'a>, connector: &str) -> Cow<'a, [u8]> {
        sm.destination.international(self.countries.of(connector))
    }

    /// Adds an event to the story of a client's message.
    pub fn tell(&mut self, message: &Message, event: Event) {
        if message.envelope.kind == Kind::Submission {
            let id = message.public_id();
            self.stories.add(&Happening { id, copy: message.id - id, event }, self.wall);
        }
    }

    pub fn accepted(&mut self, message: &Message) {
        let Message { envelope, sm, .. } = message;
        let destination = &*self.phone(sm, envelope.connector);
        let (user, source, connector) = (envelope.user, sm.source.digits, envelope.connector);
        self.tell(message, Event::Accepted { user, source, destination, connector });
        let row = self.row(message, destination);
        *self.totals.at(row) += Sums { accepted: 1, pending: 1, ..Sums::default() };
    }

    /// With new times, a message counts as accepted anew, which may be on another day.
    pub fn replaced(&mut self, old: &Message, new: &Message) {
        if old.id >= self.first_id {
            let phone = self.phone(&old.sm, old.envelope.connector);
            for (message, change) in [(old, -1), (new, 1)] {
                let row = self.row(message, &phone);
                *self.totals.at(row) +=
                    Sums { accepted: change, pending: change, ..Sums::default() };
            }
        }
    }

    pub fn refused(&mut self, message: &Unspooled, status: Status, by: &str) {
        let Unspooled { sm, user, connector, route } = *message;
        let destination = &*self.phone(sm, connector);
        let (at, source, status) = (self.wall.0, sm.source.digits, status.into());
        self.refused.add(&Refusal { at, user, source, destination, status, by });
        let country = Country::of(destination).map_or([0; 2], Country::code);
        let day = self.day_of(self.wall);
        self.totals.at(Row { day, country, connector: route, user }).rejected += 1;
    }

    /// The counts of a message that leaves the spool, which has moved to `to` and is no longer pending.
    fn end(&mut self, id: Id, from: Row, to: &str) -> &mut Sums {
        let waiting = Sums { accepted: 1, pending: 1, ..Sums::default() };
        let is_counted = id >= self.first_id;
        if is_counted && from.connector != to {
            *self.totals.at(from) += Sums { accepted: -1, pending: -1, ..Sums::default() };
        }
        let sums = self.totals.at(Row { connector: to, ..from });
        if !is_counted || from.connector != to {
            *sums += waiting;
        }
        sums.pending -= 1;
        sums
    }

    /// Returns where its receipt counts, if it has asked for one.
    pub fn sent(
        &mut self,
        message: &Message,
        phone: &[u8],
        via: &Name,
        smsc_id: &[u8],
    ) -> Option<Booking> {
        let (sm, row) = (&message.sm, self.row(message, phone));
        let is_pending = sm.wants_every_receipt();
        let (parts, pending) = (i64::from(sm.segments()), is_pending.into());
        let cost = self.prices.as_ref().map_or(0, |prices| prices.of(phone).0 as i64 * parts);
        *self.end(message.id, row, via) +=
            Sums { sent: 1, parts, pending, cost, ..Sums::default() };
        self.tell(message, Event::Sent { connector: via, smsc_id });
        let Row { day, country, .. } = row;
        sm.wants_any_receipt().then(|| Booking { day, country, connector: via.clone(), is_pending })
    }

    /// `at` is the connector where it ended, if it had reached one. One whose client has been told
    /// of that in place of status 0 `is_refused`.
    pub fn failed(
        &mut self,
        message: &Message,
        at: Option<&str>,
        failure: Failure,
        is_refused: bool,
    ) {
        if message.envelope.kind != Kind::Submission {
            return;
        }
        let row = self.row(message, &self.phone(&message.sm, message.envelope.connector));
        *self.end(message.id, row, at.unwrap_or(row.connector)) += match is_refused {
            true => Sums { accepted: -1, rejected: 1, ..Sums::default() },
            false => Sums { failed: 1, ..Sums::default() },
        };
        let (state, status) = (state_word(failure.state()), failure.error().map(u32::from));
        self.tell(message, Event::Failed { state, cause: failure.words(), status });
    }

    /// Only the receipt that `closes` the use of an id counts.
    pub fn receipt(&mut self, id_use: &IdUse, receipt: &Receipt, closes: bool) {
        let (state, error) = (receipt.state_word(), &*receipt.error());
        let outcome = receipt.is_final().then(|| receipt.is_delivered());
        let event = Event::Receipt { recipient: id_use.recipient, outcome, state, error };
        self.stories.add(&Happening { id: id_use.message, copy: 0, event }, self.wall);
        if let Some(owner) = id_use.owner.as_ref().filter(|_| closes)
            && let Some(Booking { day, country, ref connector, is_pending }) = owner.booking
        {
            let sums = self.totals.at(Row { day, country, connector, user: &owner.user });
            sums.pending -= i64::from(is_pending);
            if receipt.is_delivered() {
                sums.delivered += 1;
            } else {
                sums.failed += 1;
            }
        }
    }

    pub fn confirmed(&mut self, id: Id, copy: u64) {
        self.stories.add(&Happening { id, copy, event: Event::Confirmed }, self.wall);
    }

    pub fn write(&mut self, batch: &mut Batch) {
        self.stories.write(batch);
        self.refused.write(batch);
        self.totals.write(batch, self.wall);
    }

    pub fn forget_written(&mut self) {
        self.stories.forget_written();
        self.refused.forget_written();
        self.totals.forget_written(self.wall);
    }

    pub fn story_key(&self) -> StoryKey {
        self.stories.key(self.wall)
    }

    pub fn excerpt(&mut self, days: RangeInclusive<Day>) -> Excerpt {
        self.totals.excerpt(days, self.wall)
    }
}
