use super::*;
use crate::config::Mode;
use crate::ids::{ConnectorId, LinkId};
use crate::smpp::{Command, Draft, Header, Part};
use crate::storage::MemoryDisk;
use crate::throttle::{Check, Key, Verdict};

const OUT: Place = Place::Connector(ConnectorId(0));

fn backlog() -> Backlog {
    Backlog::open(&MemoryDisk::default(), &General::default()).unwrap()
}

/// A backlog with the three parts of one long message, all dequeued.
fn three_parts() -> (Backlog, [Arc<Message>; 3]) {
    let mut backlog = backlog();
    let bodies =
        Draft { source: "1", destination: "2", text: &"x".repeat(400) }.parts(7, 0).unwrap();
    let parts = [1, 2, 3].map(|number: u8| {
        let mut message = Message::for_test(bodies[usize::from(number) - 1].clone());
        message.envelope.first_part = Some(1);
        let message = backlog.add(message, OUT, ClassId::default());
        backlog.long_messages.accept(
            Key(1),
            Part::new(7, 3, number).unwrap(),
            1,
            message.id,
            Time::ZERO,
        );
        message
    });
    (backlog, parts)
}

fn waiter() -> Waiter {
    Waiter { link: LinkId(1), request: Header::request(Command::SubmitSm, 1), charges: Vec::new() }
}

#[test]
fn a_part_waits_until_those_before_it_have_left_or_ended() {
    let (mut backlog, [first, second, third]) = three_parts();
    assert!(backlog.earlier_parts(&third).eq([first.id, second.id]));
    backlog.queue.set_in_flight(first.id);
    assert!(backlog.earlier_parts(&third).eq([second.id]));

    backlog.queue.wait(third.id, Wait::EarlierPart, Time::NEVER);
    backlog.fail(&second, Failure::Cancelled);
    assert_eq!(backlog.queue.state(third.id), Some(State::Ready));
    assert_eq!(backlog.earlier_parts(&third).count(), 0);
}

#[test]
fn a_client_that_waits_is_told_once_whatever_comes_next() {
    let (mut backlog, [first, second, third]) = three_parts();
    for part in [&first, &second, &third] {
        backlog.await_upstream(part.id, waiter(), Time::ZERO);
    }
    backlog.note_attempt(first.id, SendRecord::default());
    backlog.fail(&first, Failure::Unanswered);
    backlog.fail(&second, Failure::Cancelled);
    backlog.run_timers(Time::ZERO + UPSTREAM_WAIT, 9);

    assert!(matches!(
        backlog.poll_endings()[..],
        [
            Ending::Accepted(1, _),
            Ending::Failed { waiter: None, .. },
            Ending::Failed { waiter: Some(_), .. },
            Ending::Accepted(3, _)
        ]
    ));
}

#[test]
fn our_own_refusal_of_a_part_is_decided_for_the_whole() {
    let (mut backlog, [first, second, _]) = three_parts();
    backlog.expire(&first);
    let whole = backlog.whole_of(&second).unwrap();
    assert_eq!((whole.decision(Direction::Out), whole.parts()), (Decision::Expired, &[2, 3][..]));
}

#[test]
fn a_message_that_has_gone_leaves_no_timer_behind() {
    let (mut backlog, day) = (backlog(), Duration::from_secs(86_400));
    let mut message = Message::for_test(Draft { source: "1", destination: "2", text: "hi" }.body());
    message.envelope.expires = Time::ZERO + day;
    let message = backlog.add(message, OUT, ClassId::default());
    let check =
        Check { delay_left: Some(day), ..Check::of_override(Key(4), Mode::Delay, Time::NEVER) };
    let verdict = Verdict::Delay { by: 0, until: Time::NEVER };
    backlog.hold(
        message.id,
        None,
        &Question { verdict, ..Question::of(Direction::Out, check) },
        Time::ZERO,
    );
    backlog.tick(Time::ZERO);
    backlog.drop_old_bodies();
    assert!(backlog.next_timer() < Time::NEVER && backlog.next_expiry(Time::ZERO) < Time::NEVER);

    backlog.finish(&message);
    assert_eq!([backlog.next_timer(), backlog.next_expiry(Time::ZERO)], [Time::NEVER; 2]);
    backlog.check();
}
