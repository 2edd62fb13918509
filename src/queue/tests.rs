use super::*;
use crate::smpp::Part;

const OUT: Place = Place::Connector(0);

fn queue(owners: &[u32]) -> Queue {
    let mut queue = Queue::default();
    queue.set_durable(Id::MAX);
    for (index, &owner) in owners.iter().enumerate() {
        queue.admit(index as Id + 1, OUT, Owner(owner));
        queue.release(index as Id + 1);
    }
    queue
}

fn ids(taken: &[Taken]) -> Vec<Id> {
    taken.iter().map(|taken| taken.id).collect()
}

fn park(queue: &mut Queue, taken: Taken, key: u64, until: u64, keys: &[Key]) {
    queue.park(
        taken.id,
        taken.line,
        &Hold { policy: PolicyId(0), key: Key(key), until: Time(until), keys },
    );
}

#[test]
fn owners_take_turns() {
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
    assert_eq!(ids(&queue.take(OUT, 9)), [2, 3]);
    assert_eq!(ids(&queue.take(OUT, 9)), [4]);
}

#[test]
fn nothing_leaves_before_it_is_durable() {
    let mut queue = queue(&[0, 0]);
    queue.set_durable(1);
    assert_eq!(ids(&queue.take(OUT, 9)), [1]);
    queue.poll_stirred();
    queue.set_durable(2);
    assert!(queue.is_stirred());
    assert_eq!(ids(&queue.take(OUT, 9)), [2]);
}

#[test]
fn a_line_sleeps_until_it_is_due_and_then_offers_its_head_alone() {
    let mut queue = queue(&[0; 3]);
    for taken in queue.take(OUT, 9) {
        park(&mut queue, taken, 70, 100 * taken.id, &[]);
    }
    assert_eq!((queue.next_due(), queue.ahead(OUT, Key(70), 4, &[])), (Time(100), 3));
    assert_eq!(queue.ahead(OUT, Key(80), 4, &[]), 0);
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
        for taken in queue.take(OUT, 5000) {
            asked += 1;
            park(&mut queue, taken, 80, 200, &keys);
        }
    }
    assert!(asked < 200, "{asked} of 5000 were asked again");
    assert_eq!(
        queue.ahead(OUT, Key(70), 5001, &[Key(70)]),
        0,
        "who lacks the other key need not wait"
    );
    assert!(queue.ahead(OUT, Key(70), 5001, &keys) > 4800);
}

#[test]
fn evacuation_keeps_the_order_and_leaves_what_is_in_hand() {
    let mut queue = queue(&[0; 4]);
    let taken = queue.take(OUT, 2);
    park(&mut queue, taken[1], 70, 100, &[]);
    queue.remove(3);
    queue.evacuate(OUT, |_| Place::Gate);
    assert_eq!((queue.depth(OUT), queue.outbound(Owner(0)), queue.held_by(PolicyId(0))), (1, 3, 0));
    assert_eq!(ids(&queue.take(Place::Gate, 9)), [2, 4]);
}

#[test]
fn a_part_number_seen_before_starts_a_new_message_and_so_does_a_late_part() {
    let (key, part) = (Key(1), |number| Part::new(7, 3, number).unwrap());
    let mut families = Families::default();
    families.note(key, part(2), Ok(10), Time(1));
    assert_eq!((families.kin(key, part(1)), families.kin(key, part(2))), (Kin::Of(10), Kin::New));

    let mut restarted = Families::default();
    families
        .drain_unsaved()
        .for_each(|(leader, bytes)| restarted.restore(leader, &bytes.unwrap()).unwrap());
    assert_eq!(restarted.kin(key, part(3)), Kin::Of(10));
    restarted.expire(Time(601_000_000));
    assert_eq!(restarted.kin(key, part(3)), Kin::New);
    assert!(restarted.get(10).is_none());
}
