use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::config::Name;
use crate::ids::{Id, LinkId};
use crate::smpp::Sm;
use crate::testing::seeded;
use crate::time::Time;

const WEEK: Duration = Duration::from_secs(7 * 86_400);
const NOW: Time = Time(1_800_000_000_000_000);

/// Each live message's text, and whether it is released.
type Contents = BTreeMap<Id, (Vec<u8>, bool)>;

fn commit(spool: &mut Spool, disk: &MemoryDisk) {
    let mut batch = Batch::default();
    spool.write(&mut batch).unwrap();
    disk.write(batch);
    spool.forget_written();
}

fn open(disk: &Arc<MemoryDisk>, node: Option<u16>) -> Stored<(Spool, Contents)> {
    let mut spool = Spool::open(disk.clone(), node)?;
    let mut contents = Contents::new();
    while let records @ [_, ..] = &spool.recover()?[..] {
        for record in records {
            contents.insert(
                record.id,
                (record.message().sm.short_message.into(), spool.is_released(record.id)),
            );
        }
    }
    Ok((spool, contents))
}

fn body(text: &[u8]) -> Vec<u8> {
    Sm { short_message: text, ..Sm::default() }.to_vec()
}

#[test]
fn a_message_expires_at_its_time() {
    let (mut spool, _) = open(&Arc::default(), None).unwrap();
    let ids = [Some(50), None, Some(20)]
        .map(|expires| spool.append(&Envelope { expires, ..Envelope::default() }, &body(b"")));
    assert_eq!(spool.next_expiry(), Time(20));
    assert!(spool.poll_expired(Time(19)).unwrap().is_empty());
    assert_eq!(
        spool.poll_expired(Time(20)).unwrap().iter().map(|r| r.id).collect::<Vec<_>>(),
        [ids[2]]
    );
    assert_eq!(spool.next_expiry(), Time(50));
}

#[test]
fn a_write_that_has_failed_but_reached_the_disk_leaves_nothing_behind() {
    let disk = Arc::default();
    let (mut spool, _) = open(&disk, None).unwrap();
    let ids = [(); 2].map(|()| spool.append(&Envelope::default(), &body(b"")));
    commit(&mut spool, &disk);
    spool.remove(ids[0]);
    let mut batch = Batch::default();
    spool.write(&mut batch).unwrap();
    disk.write(batch);
    spool.remove(ids[1]);
    commit(&mut spool, &disk);
    assert!(open(&disk, None).unwrap().1.is_empty());
}

fn smsc_ids(disk: &Arc<MemoryDisk>) -> SmscIds {
    let mut ids = SmscIds::new(disk.clone());
    ids.set_lifetime(WEEK);
    ids
}

fn give(ids: &mut SmscIds, label: &str, spelling: &str, message: Id) {
    let spelling = spelling.as_bytes().into();
    let id_use = IdUse { spelling, message, sent: NOW.0 + message, recipient: 0, owner: None };
    ids.record(label, id_use, NOW).unwrap();
}

fn messages(ids: &mut SmscIds, labels: &[&str], id: &str, now: Time) -> Vec<Id> {
    let labels: Vec<Name> = labels.iter().map(|&label| label.into()).collect();
    let found = ids.alike(&labels, id.as_bytes(), now).unwrap();
    found.iter().map(|(_, id_use)| id_use.message).collect()
}

#[test]
fn an_id_is_its_last_messages_within_the_account_and_for_its_lifetime() {
    let disk = Arc::default();
    let mut ids = smsc_ids(&disk);
    for (label, spelling, message) in [("a", "4kZa", 1), ("a", "04kZA", 2), ("a", "4kZa", 3)] {
        give(&mut ids, label, spelling, message);
    }
    give(&mut ids, "b", "04kZA", 4);
    give(&mut ids, "a", "4kZb", 5);
    let mut batch = Batch::default();
    ids.write(&mut batch);
    disk.write(batch);

    let mut ids = smsc_ids(&disk);
    assert_eq!(messages(&mut ids, &["a"], "4KZA", NOW), [3, 2]);
    assert_eq!(messages(&mut ids, &["a", "b"], "4KZA", NOW), [3, 4]);
    assert_eq!(messages(&mut ids, &["a"], "4KZA", Time(NOW.0 + 2) + WEEK), [3]);
    assert!(messages(&mut ids, &["c"], "4kZa", NOW).is_empty());
}

#[test]
fn an_id_of_format_1_is_found_in_any_spelling_until_it_is_used_again() {
    let disk = Arc::<MemoryDisk>::default();
    let mapping = postcard::to_stdvec(&(7_u64, "ann", LinkId(1))).unwrap();
    let mut batch = Batch::default();
    batch.put(Table::SmscIds, "op\0ab", [&(NOW + WEEK).0.to_be_bytes(), &mapping[..]].concat());
    disk.write(batch);

    let mut ids = smsc_ids(&disk);
    assert_eq!(messages(&mut ids, &["op"], "0AB", NOW), [7]);
    give(&mut ids, "op", "aB", 8);
    assert_eq!(messages(&mut ids, &["op"], "aB", NOW), [8]);
    assert_eq!(messages(&mut ids, &["op"], "Ab", NOW), [8, 7]);
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn the_spool_holds_what_a_plain_map_holds_and_never_reuses_an_id(
        steps in prop::collection::vec((0..200_u8, any::<prop::sample::Index>(), 0..250_usize), 600),
    ) {
        let disk = Arc::default();
        let (mut spool, mut model) = open(&disk, None).unwrap();
        let mut last = 0;
        for (action, pick, length) in steps {
            let text = vec![action; length];
            match (action, model.keys().nth(pick.index(model.len().max(1))).copied()) {
                (0, _) => {
                    commit(&mut spool, &disk);
                    drop(spool);
                    let found;
                    (spool, found) = open(&disk, (length % 2 == 0).then_some(7)).unwrap();
                    prop_assert_eq!(&found, &model);
                }
                (1..15, _) => commit(&mut spool, &disk),
                (15..90, Some(id)) => {
                    spool.remove(id);
                    model.remove(&id);
                }
                (90..95, Some(id)) => {
                    spool.set_released(id);
                    model.get_mut(&id).unwrap().1 = true;
                }
                (95..100, Some(id)) => {
                    spool.replace(id, &Envelope::default(), &body(&text)).unwrap();
                    model.insert(id, (text, false));
                }
                (100..110, Some(id)) => {
                    let record = spool.get(id).unwrap().unwrap();
                    prop_assert_eq!(record.message().sm.short_message, &model[&id].0);
                }
                _ => {
                    let id = spool.append(&Envelope::default(), &body(&text));
                    prop_assert!(id > std::mem::replace(&mut last, id));
                    model.insert(id, (text, false));
                }
            }
            prop_assert!(spool.ids_after(0).eq(model.keys().copied()));
        }
    }
}
