//! Faults that wait for a node to do something, and strike just after it.
//!
//! Most mistakes about crashes show only in the few milliseconds between a step and its sync, which
//! a fault at a random time would hardly ever hit.

use std::time::Duration;

use super::focus::Focus;
use super::random::Random;
use crate::time::Time;

/// Something that a node has just done.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trigger {
    Started,
    AcknowledgedClient,
    AcknowledgedSmsc,
    GrantedOperation,
    SentMessage,
    SentPart,
    /// The node has sent an SMSC the part number 1 of a long message, for the first time.
    BeganLongMessage,
    ReadAnswer,
    /// The node has read a request of a client or an SMSC, and has not answered it yet.
    ReadRequest,
    /// The same, for a request of another node.
    ReadHandOver,
    /// The node has let go a message that a policy held.
    Released,
    LoggedFailure,
    SentMail,
    AskedRedis,
    AskedForLookup,
    BeganCheckpoint,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    PowerCut,
    Kill,
    FailingStore,
    LostLinks,
    Reload,
}

#[derive(Clone, Copy, Debug)]
pub struct AimedFault {
    /// The fault strikes at the first such trigger after `not_before`.
    pub trigger: Trigger,
    pub not_before: Time,
    pub delay: Duration,
    pub effect: Effect,
    pub duration: Duration,
}

impl AimedFault {
    /// How many a seed has.
    pub fn draw_count(random: &mut Random, focus: Focus) -> u32 {
        match focus {
            Focus::Nothing | Focus::Receipts => random.pick(&[0, 0, 1, 2]),
            Focus::Crashes => random.number(6..=12),
            Focus::LongMessages => random.number(3..=7),
            Focus::Limits => random.number(1..=4),
            Focus::Waiting | Focus::Weeks => 0,
        }
    }

    pub fn draw(random: &mut Random, focus: Focus, not_before: Time) -> AimedFault {
        use Effect::*;
        use Trigger::*;
        let any = random.pick(&[
            Started,
            AcknowledgedClient,
            AcknowledgedSmsc,
            GrantedOperation,
            SentMessage,
            SentPart,
            BeganLongMessage,
            ReadAnswer,
            ReadRequest,
            ReadHandOver,
            Released,
            LoggedFailure,
            SentMail,
            AskedRedis,
            AskedForLookup,
            BeganCheckpoint,
        ]);
        let trigger = match focus {
            Focus::Limits => {
                random.pick(&[SentMessage, SentMessage, Released, AcknowledgedClient, any])
            }
            Focus::LongMessages => random.pick(&[
                BeganLongMessage,
                BeganLongMessage,
                SentPart,
                AcknowledgedClient,
                any,
            ]),
            Focus::Crashes => random.maybe(25, &[ReadRequest, ReadHandOver]).unwrap_or(any),
            _ => any,
        };
        // If the store fails between a request and its answer, the answer must be taken back.
        let likeliest =
            if matches!(trigger, ReadRequest | ReadHandOver) { FailingStore } else { PowerCut };
        let (longest_delay, longest) = (random.pick(&[0, 0, 2, 40]), random.pick(&[50, 300, 3000]));
        AimedFault {
            trigger,
            not_before,
            delay: random.millis(0..=longest_delay),
            effect: random
                .maybe(50, &[PowerCut, Kill, FailingStore, LostLinks, Reload])
                .unwrap_or(likeliest),
            duration: random.millis(10..=longest),
        }
    }
}
