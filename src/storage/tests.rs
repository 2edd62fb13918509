use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;

use super::report::Sums;
use super::*;
use crate::config::Name;
use crate::ids::Id;
use crate::testing::seeded;
use crate::throttle::Secret;
use crate::time::Time;

const WEEK: Duration = Duration::from_secs(7 * 86_400);
const NOW: Time = Time(1_800_000_000_000_000);
const ROW: ReportKey = ReportKey { day: 20_833, country: *b"SE" };

fn store() -> MemoryStore {
    MemoryStore::new(Settings { id_step: 1, lifetime: WEEK, secret: Secret::default() })
}

fn batch(id: Id, kind: EventKind, change: SpoolChange) -> Batch {
    let (mut writer, origin, via) = (EventWriter::default(), &Arc::default(), &Name::from("out"));
    writer.push(&Event {
        time: NOW,
        id,
        alias: None,
        message_kind: Kind::Submission,
        origin,
        via,
        kind,
        change,
    });
    Batch { events: writer.take().into(), changes: Vec::new() }
}

/// A batch that puts a message in the spool.
fn put(id: Id, kind: EventKind, body: &[u8]) -> Batch {
    let envelope = Envelope::new(Kind::Submission, Arc::default(), NOW);
    batch(id, kind, SpoolChange::Put(Contents::new(&envelope, body)))
}

fn give(store: &Store, label: &str, spelling: &str, message: Id) {
    let spelling = spelling.as_bytes().into();
    let id_use = IdUse { spelling, message, sent: NOW.0 + message, recipient: 1, owner: None };
    store
        .write(batch(
            message,
            EventKind::IdChanged { label, id_use, booking: None, is_spent: false },
            SpoolChange::None,
        ))
        .unwrap();
}

fn messages(store: &Store, label: &str, id: &str, now: Time) -> Vec<Id> {
    let mut uses = store.id_uses([(label, id.as_bytes())].into_iter(), now).unwrap();
    let mut messages: Vec<Id> = uses.remove(0).into_iter().map(|id_use| id_use.message).collect();
    messages.sort_unstable();
    messages
}

#[test]
fn an_id_is_its_last_messages_within_the_account_and_for_its_lifetime() {
    let spool = store();
    for (label, spelling, message) in
        [("a", "4kZa", 1), ("a", "04kZA", 2), ("b", "04kZA", 3), ("a", "4kZb", 4)]
    {
        give(&spool.store, label, spelling, message);
    }
    let spool = spool.restarted(None);
    give(&spool.store, "a", "4kZa", 5);

    for spool in [&spool, &spool.restarted(None)] {
        assert_eq!(messages(&spool.store, "a", "4KZA", NOW), [2, 5]);
        assert_eq!(messages(&spool.store, "b", "4KZA", NOW), [3]);
        assert!(messages(&spool.store, "b", "4KZA", Time(NOW.0 + 3) + WEEK).is_empty());
        assert!(messages(&spool.store, "c", "4kZa", NOW).is_empty());
    }
}

#[test]
fn only_a_busy_smsc_that_repeats_no_uuid_has_its_spent_ids_left_out() {
    for (count, repeats, is_left_out) in
        [(1500, false, true), (1500, true, false), (50, false, false)]
    {
        let (spool, uuid) = (store(), |id: Id| format!("{id:08x}-0000-4000-8000-000000000000"));
        for id in 1..=count {
            spool
                .store
                .write(put(id, EventKind::Accepted { source: b"1", phone: b"2", row: ROW }, b""))
                .unwrap();
            let spelling = uuid(if repeats && id == 9 { 8 } else { id }).as_bytes().into();
            let id_use = IdUse { spelling, message: id, sent: NOW.0, recipient: 1, owner: None };
            let changed =
                EventKind::IdChanged { label: "a", id_use, booking: None, is_spent: id > 1 };
            spool.store.write(batch(id, changed, SpoolChange::None)).unwrap();
        }
        assert_eq!(messages(&spool.store, "a", &uuid(2), NOW), [2]);
        spool.store.end_turn().and_then(|()| spool.save_turn()).unwrap();
        assert_eq!(messages(&spool.store, "a", &uuid(1), NOW), [1]);
        assert_eq!(messages(&spool.store, "a", &uuid(2), NOW).is_empty(), is_left_out);
    }
}

/// The store must hold just these messages, and the report must have counted `accepted`.
fn assert_holds(spool: &MemoryStore, model: &BTreeMap<Id, Vec<u8>>, accepted: Id) {
    let ids: Vec<Id> = (1..=accepted).collect();
    let found = ids.iter().zip(spool.store.messages(&ids).unwrap());
    let found: BTreeMap<Id, Vec<u8>> =
        found.filter_map(|(&id, it)| Some((id, it?.1.into()))).collect();
    assert_eq!(&found, model);

    let mut total = Sums::default();
    spool.store.report(0..=u16::MAX, NOW, |_, sums| total += sums).unwrap();
    assert_eq!(total.accepted, accepted as i64);
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn the_store_holds_what_a_plain_map_holds_through_crashes_and_failed_writes(
        steps in prop::collection::vec((0..100_u8, any::<prop::sample::Index>(), 0..12_usize), 150),
    ) {
        let (mut spool, mut model, mut last) = (store(), BTreeMap::new(), 0);
        for (action, pick, number) in steps {
            let text = vec![action; number];
            let write = |batch| {
                // A full disk, which may or may not have taken the write.
                let fault = [FileFault::LosesWrites, FileFault::KeepsWrites].get(number).copied();
                spool.files.iter().for_each(|file| file.set_fault(fault));
                let result = spool.store.write(batch);
                spool.files.iter().for_each(|file| file.set_fault(None));
                result.or_else(|_| spool.reopen()).unwrap();
            };
            match (action, model.keys().nth(pick.index(model.len().max(1))).copied()) {
                (0..5, _) => spool = spool.restarted(None),
                (5..15, _) => spool.save_turn().and_then(|()| spool.store.end_turn()).unwrap(),
                (15..25, _) => {
                    spool.tables.set_faults(DiskFaults { fails_reads: false, changes_left: Some(number) });
                    let saved = spool.save_turn();
                    spool.tables.set_faults(DiskFaults::default());
                    assert_holds(&spool, &model, last);
                    match saved {
                        Err(_) if action < 20 => spool = spool.restarted(None),
                        Err(_) => spool.reopen().unwrap(),
                        Ok(()) => {}
                    }
                }
                (25..55, Some(id)) => {
                    write(batch(id, EventKind::Silent, SpoolChange::Remove));
                    model.remove(&id);
                }
                (55..62, Some(id)) => {
                    write(put(id, EventKind::Released, &text));
                    model.insert(id, text);
                }
                _ => {
                    last += 1;
                    write(put(last, EventKind::Accepted { source: b"1", phone: b"2", row: ROW }, &text));
                    model.insert(last, text);
                }
            }
        }
        assert_holds(&spool, &model, last);
        assert_holds(&spool.restarted(None), &model, last);
    }
}
