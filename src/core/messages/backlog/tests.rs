use super::*;
use crate::ids::ConnectorId;
use crate::smpp::{Command, Draft, Part};
use crate::storage::MemoryDisk;
use crate::throttle::Key;

const OUT: Place = Place::Connector(ConnectorId(0));

/// A backlog with the three parts of one long message, all in hand.
fn three_parts() -> (Backlog, [Record; 3]) {
    let mut backlog = Backlog::open(Arc::new(MemoryDisk::default()), None).unwrap();
    let bodies =
        Draft { source: "1", destination: "2", text: &"x".repeat(400) }.parts(7, 0).unwrap();
    let records = [1, 2, 3].map(|number: u8| {
        let envelope = Envelope { first_part: Some(1), ..Envelope::default() };
        let id = backlog.add(&envelope, &bodies[usize::from(number) - 1], OUT, UserId(0).into());
        let part = Part::new(7, 3, number).unwrap();
        backlog.long_messages_mut().accept(Key(1), part, 1, id, Time::ZERO);
        backlog.load(id).unwrap()
    });
    (backlog, records)
}

fn waiter() -> Waiter {
    Waiter { link: LinkId(1), request: Header::request(Command::SubmitSm, 1), charges: Vec::new() }
}

#[test]
fn a_part_waits_until_those_before_it_have_left_or_ended() {
    let (mut backlog, [first, second, third]) = three_parts();
    assert_eq!(backlog.earlier_part(third.message()), Some(first.id));
    backlog.queue_mut().set_in_flight(first.id);
    assert_eq!(backlog.earlier_part(third.message()), Some(second.id));
    backlog.queue_mut().wait(third.id, Wait::EarlierPart, Time::NEVER);
    backlog.fail(&second, Failure::Cancelled);
    assert_eq!(backlog.queue().state(third.id), Some(State::Ready));
    assert_eq!(backlog.earlier_part(third.message()), None);
}

#[test]
fn a_client_that_waits_is_told_once_whatever_comes_next() {
    let (mut backlog, [first, second, third]) = three_parts();
    for record in [&first, &second, &third] {
        backlog.await_upstream(record.id, waiter(), Time::ZERO);
    }
    backlog.note_attempt(first.id, Met::default());
    backlog.fail(&first, Failure::Unanswered);
    backlog.fail(&second, Failure::Cancelled);
    backlog.run_timers(Time::ZERO + UPSTREAM_PATIENCE, 9);
    assert!(matches!(
        backlog.poll_news()[..],
        [
            News::Accepted(1, _),
            News::Failed { waiter: None, .. },
            News::Failed { waiter: Some(_), .. },
            News::Accepted(3, _)
        ]
    ));
}

#[test]
fn our_own_refusal_of_a_part_is_decided_for_the_whole() {
    let (mut backlog, [first, second, _]) = three_parts();
    backlog.refuse(&first, Direction::Out, Decision::Expired);
    let whole = backlog.whole_of(second.message()).unwrap();
    assert_eq!((whole.decision(Direction::Out), whole.parts()), (Decision::Expired, &[2, 3][..]));
}
