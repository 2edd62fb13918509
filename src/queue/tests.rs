use super::lines::Hold;
use super::*;
use crate::config::Direction;
use crate::ids::{ConnectorId, Id, LinkId, UserId};
use crate::smpp::Part;
use crate::throttle::{Key, PolicyId};
use crate::time::Time;

const OUT: Place = Place::Connector(ConnectorId(0));

fn queue(users: &[u32]) -> Queue {
    let mut queue = Queue::new(1);
    queue.set_durable(Id::MAX);
    for (index, &user) in users.iter().enumerate() {
        queue.admit(index as Id + 1, OUT, UserId(user).into());
        queue.release(index as Id + 1);
    }
    queue
}

fn ids(taken: &[Dequeued]) -> Vec<Id> {
    taken.iter().map(|taken| taken.id).collect()
}

fn park(queue: &mut Queue, taken: Dequeued, key: u64, until: u64, keys: &[Key]) {
    queue.park(
        taken.id,
        taken.line,
        &Hold {
            wait: Wait::Policy(PolicyId(0), Key(key)),
            until: Time(until),
            keys,
            ends_for_all: false,
            is_for_order: until == 0,
        },
    );
}

#[test]
fn users_take_turns() {
    let mut queue = queue(&[0, 0, 0, 0, 1]);
    assert_eq!(ids(&queue.take(OUT, 2)), [1, 5]);
    assert_eq!(ids(&queue.take(OUT, 9)), [2, 3, 4]);
}

#[test]
fn the_refused_go_again_in_order_before_anything_unsent() {
    let mut queue = queue(&[0; 4]);
    queue.take(OUT, 3);
    queue.put_first(3);
    queue.put_first(2);
    assert_eq!(ids(&queue.take(OUT, 1)), [2]);
    assert_eq!(ids(&queue.take(OUT, 9)), [3, 4]);
}

#[test]
fn one_users_resends_take_turns_with_another_users_messages() {
    let mut queue = queue(&[0, 0, 0, 1]);
    for taken in queue.take_from(OUT, 3, Preference::Oldest, Id::MAX, |user| user == UserId(0)) {
        queue.put_first(taken.id);
    }
    assert_eq!(ids(&queue.take(OUT, 2)), [1, 4]);
}

#[test]
fn a_retry_goes_before_fresh_messages_unless_an_untried_one_is_asked_for() {
    let mut queue = queue(&[0; 3]);
    queue.take(OUT, 1);
    queue.wait(1, Wait::Retry, Time(5));
    queue.open_due(Time(5));
    assert_eq!(ids(&queue.take_from(OUT, 1, Preference::Untried, Id::MAX, |_| true)), [2]);
    assert_eq!(ids(&queue.take(OUT, 1)), [1]);
}

#[test]
fn a_line_without_a_time_waits_until_it_is_woken() {
    let (mut queue, bind) = (queue(&[0; 2]), Wait::Bind(LinkId(7)));
    for taken in queue.take(OUT, 2) {
        queue.wait(taken.id, bind, Time::NEVER);
    }
    queue.poll_scheduled();
    queue.wake_policies();
    assert_eq!((queue.next_due(), queue.head(OUT, bind)), (Time::NEVER, Some(1)));
    assert_eq!(queue.depths().collect::<Vec<_>>(), [(OUT, 2, 0)], "no policy holds them");
    queue.wake(OUT, bind);
    queue.open_due(Time(100));
    assert_eq!(ids(&queue.take(OUT, 9)), [1, 2]);
}

#[test]
fn nothing_leaves_before_it_is_durable() {
    let mut queue = queue(&[0, 0]);
    queue.set_durable(1);
    assert_eq!(ids(&queue.take_from(OUT, 9, Preference::Oldest, queue.durable(), |_| true)), [1]);
    queue.poll_scheduled();
    queue.set_durable(2);
    assert_eq!(queue.next_due(), Time::ZERO);
    assert_eq!(ids(&queue.take_from(OUT, 9, Preference::Oldest, queue.durable(), |_| true)), [2]);
}

#[test]
fn a_line_sleeps_until_it_is_due_and_then_offers_its_head_alone() {
    let mut queue = queue(&[0; 3]);
    for taken in queue.take(OUT, 9) {
        park(&mut queue, taken, 70, 100 * taken.id, &[]);
    }
    queue.poll_scheduled();
    assert_eq!(
        (queue.next_due(), queue.ahead(OUT, Key(70), 4, UserId(0).into(), &[])),
        (Time(100), 3)
    );
    assert_eq!(queue.ahead(OUT, Key(80), 4, UserId(0).into(), &[]), 0);
    queue.open_due(Time(99));
    assert_eq!(queue.take(OUT, 9), []);
    queue.open_due(Time(100));
    assert_eq!(ids(&queue.take(OUT, 9)), [1]);
}

#[test]
fn a_long_line_waits_in_place_for_a_key_that_all_in_it_share() {
    let keys = [Key(70), Key(80)];
    let mut queue = queue(&[0; 5000]);
    for taken in queue.take(OUT, 5000) {
        park(&mut queue, taken, 70, 100, &keys);
    }
    let mut asked = 0;
    while queue.next_due() <= Time(100) {
        queue.open_due(Time(100));
        queue.poll_scheduled();
        for taken in queue.take(OUT, 5000) {
            asked += 1;
            park(&mut queue, taken, 80, 200, &keys);
        }
    }
    assert!(asked < 200, "{asked} of 5000 were asked again");
    assert_eq!(
        queue.ahead(OUT, Key(70), 5001, UserId(0).into(), &[Key(70)]),
        0,
        "who lacks the other key need not wait"
    );
    assert!(queue.ahead(OUT, Key(70), 5001, UserId(0).into(), &keys) > 4800);
}

#[test]
fn with_classes_a_message_that_only_waits_for_older_ones_joins_their_line() {
    let (keys, mut queue) = ([Key(70), Key(80)], queue(&[0; 100]));
    queue.set_classes(&crate::testing::config("CLASS codes <\n>").classes);
    for taken in queue.take(OUT, 100) {
        park(&mut queue, taken, 70, 100, &keys);
    }
    let line = queue.line(100);
    let mut held_in = |id, until| {
        park(&mut queue, Dequeued { id, line }, 80, until, &keys);
        queue.line(id)
    };
    assert_eq!(held_in(99, 200), line);
    assert_ne!(held_in(100, 0), line);
}

#[test]
fn evacuation_keeps_the_order_and_leaves_dequeued_messages() {
    let mut queue = queue(&[0; 4]);
    let taken = queue.take(OUT, 2);
    park(&mut queue, taken[1], 70, 100, &[]);
    queue.remove(3);
    queue.evacuate(OUT, |_| true, |_| Place::Incoming);
    assert_eq!(
        (queue.depth(OUT), queue.outbound(UserId(0)), queue.held_by(PolicyId(0))),
        (1, 3, 0)
    );
    assert_eq!(ids(&queue.take(Place::Incoming, 9)), [2, 4]);
}

#[test]
fn evacuation_moves_only_the_users_that_are_meant() {
    let mut queue = queue(&[0, 1, 0, 1]);
    for taken in queue.take(OUT, 2) {
        queue.wait(taken.id, Wait::Retry, Time(100));
    }
    queue.evacuate(OUT, |user| user == UserId(1), |_| Place::Incoming);
    assert_eq!(ids(&queue.take(Place::Incoming, 9)), [2, 4]);
    assert_eq!((queue.depth_of(OUT, UserId(0)), queue.depth_of(OUT, UserId(1))), (2, 0));
}

fn part(number: u8) -> Part {
    Part::new(7, 3, number).unwrap()
}

#[test]
fn a_part_number_seen_before_starts_a_new_message_and_so_does_a_late_part() {
    let (key, mut long) = (Key(1), LongMessages::default());
    long.accept(key, part(2), 10, 10, Time(1));
    assert_eq!(long.belonging(key, part(1)), Belonging::To(10));
    assert_eq!(long.belonging(key, part(2)), Belonging::New);

    let mut restarted = LongMessages::default();
    for (first, bytes) in long.take_unsaved() {
        restarted.restore(first, &bytes.unwrap()).unwrap();
    }
    assert_eq!(restarted.belonging(key, part(3)), Belonging::To(10));
    restarted.expire(Time(601_000_000));
    assert_eq!(restarted.belonging(key, part(3)), Belonging::New);
    assert!(restarted.get(10).is_none());
}

#[test]
fn the_other_parts_follow_a_first_one_that_is_refused_or_taken_back() {
    let mut long = LongMessages::default();
    long.refuse(Key(1), part(1), 0x58, Time(1));
    assert_eq!(long.belonging(Key(1), part(2)), Belonging::Refused(0x58));
    long.accept(Key(2), part(1), 10, 10, Time(1));
    long.retract(10, part(1), 0x14);
    assert_eq!(long.belonging(Key(2), part(2)), Belonging::Refused(0x14));
    assert_eq!(long.belonging(Key(2), part(1)), Belonging::New);
}

#[test]
fn another_connector_judges_a_long_message_anew_until_it_has_begun() {
    let mut message = LongMessage::default();
    for (has_begun, expected) in [(false, Decision::Open), (true, Decision::Passed)] {
        message.set_connector(&"first".into());
        message.decide(Direction::Out, Decision::Passed);
        if has_begun {
            message.begin();
        }
        message.set_connector(&"backup".into());
        assert_eq!(message.decision(Direction::Out), expected);
    }
}
