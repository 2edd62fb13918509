//! A node's dealings with Redis: heartbeats, verdicts, and mail to and from the other node.

use std::time::Duration;

use super::Node;
use crate::core::{self, Input, Outage};
use crate::ids::LinkId;
use crate::simulation::aimed::Trigger;
use crate::simulation::redis::Redis;
use crate::simulation::scenario::{Fault, Scenario};
use crate::simulation::world::{Event, NodeEvent, World};
use crate::time::Time;

const HEARTBEAT: Duration = Duration::from_millis(400);
const SLOWEST_ANSWER: Duration = Duration::from_millis(4);
const REDIS_TIMEOUT: Duration = Duration::from_millis(500);

impl Node {
    fn id(&self) -> u16 {
        self.index as u16 + 1
    }

    fn reaches_redis(&self, scenario: &Scenario, now: Time) -> bool {
        !scenario.faults_in(now..now).any(|fault| {
            matches!(fault, Fault::RedisAway { node, .. } if node.is_none_or(|it| it == self.index))
        })
    }

    pub(super) fn heartbeat(&mut self, scenario: &Scenario, redis: &mut Redis, world: &mut World) {
        let view = if self.reaches_redis(scenario, world.now) {
            self.process().overrides.iter().for_each(|it| redis.share(it.clone()));
            Ok(redis.heartbeat(self.id(), &self.process().presence, world.now))
        } else {
            Err(Outage { cause: "simulated".into(), is_taken: false })
        };
        self.input(Input::Cluster(view), world);
        self.collect_mail(scenario, redis, world);
        self.schedule(world.now + HEARTBEAT, NodeEvent::Heartbeat, world);
    }

    /// A request that gets no answer may have been carried out all the same.
    pub(super) fn ask(
        &mut self,
        request: core::Redis,
        scenario: &Scenario,
        redis: &mut Redis,
        world: &mut World,
    ) {
        let is_answered = self.reaches_redis(scenario, world.now);
        let answered = if is_answered { Ok(()) } else { Err(String::from("simulated")) };
        // Inquiries are sent one after the other, so those behind one that times out never reach
        // Redis.
        let is_stuck = self.process().last_answer > world.now + SLOWEST_ANSWER;
        let answer = match request {
            core::Redis::Judge(_) if is_stuck => Input::Judged(Err("not connected".into())),
            core::Redis::Judge(mut inquiry) => {
                if is_answered || world.random.percent(30) {
                    redis.judge(&mut inquiry, world.now);
                }
                Input::Judged(answered.map(|()| inquiry))
            }
            core::Redis::Book(connector, span) => {
                let wait = answered.map(|()| redis.book(&connector, span, world.now));
                Input::Booked(connector, wait)
            }
            core::Redis::Prolong(..) | core::Redis::Announce(_) | core::Redis::Share(_) => {
                Input::Prolonged(is_answered)
            }
        };
        let pause = if is_answered { world.random.millis(0..=4) } else { REDIS_TIMEOUT };
        let arrival = self.process().last_answer.max(world.now + pause);
        self.process().last_answer = arrival;
        self.schedule(arrival, NodeEvent::Input(answer), world);
    }

    pub(super) fn post(
        &mut self,
        to: u16,
        pdus: Vec<u8>,
        scenario: &Scenario,
        redis: &mut Redis,
        world: &mut World,
    ) {
        let result = self.process.as_ref().unwrap().checks.check_mail(to, &pdus, &self.stores.log);
        self.note_check(result);
        self.trigger(Trigger::SentMail, world);
        if self.reaches_redis(scenario, world.now) {
            redis.post(self.id(), to, pdus);
            let pause = world.random.millis(0..=8);
            world.after(pause, Event::Mail(usize::from(to) - 1));
        }
    }

    pub fn collect_mail(&mut self, scenario: &Scenario, redis: &mut Redis, world: &mut World) {
        if self.is_up() && self.reaches_redis(scenario, world.now) {
            for (from, pdus) in redis.collect(self.id()) {
                if self.process().checks.note_hand_overs(from, &pdus) {
                    self.trigger(Trigger::ReadHandOver, world);
                }
                self.input(Input::Pdus(LinkId::of_node(from), pdus.into()), world);
            }
        }
    }
}
