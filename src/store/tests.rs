use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::queue::Id;
use crate::smpp::Sm;
use crate::smpp::receipt::ForeignId;
use crate::testing::seeded;
use crate::time::{Clock, Time};

/// Each live message's text, and whether it is released.
type Contents = BTreeMap<Id, (Vec<u8>, bool)>;

fn open(dir: &Path, node: Option<u16>) -> Stored<(Spool, Contents)> {
    let mut spool = Spool::open(&Home::open(dir)?, node, &Janitor::start(Clock::start()).unwrap())?;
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
fn a_newer_format_is_refused_by_name() {
    let dir = tempfile::tempdir().unwrap();
    drop(open(dir.path(), None).unwrap());
    std::fs::write(dir.path().join("spool/messages/FORMAT"), "emgd spool 2\n").unwrap();
    let error = open(dir.path(), None).err().unwrap().to_string();
    assert!(error.contains("spool/messages has format version 2"), "{error}");
}

#[test]
fn a_message_expires_at_its_time_and_a_mapping_after_its_lifetime() {
    let dir = tempfile::tempdir().unwrap();
    let (mut spool, _) = open(dir.path(), None).unwrap();
    let ids = [Some(50), None, Some(20)]
        .map(|expires| spool.append(&Envelope { expires, ..Envelope::default() }, &body(b"")));
    assert_eq!(spool.next_expiry(), Time(20));
    assert!(spool.poll_expired(Time(19)).unwrap().is_empty());
    assert_eq!(
        spool.poll_expired(Time(20)).unwrap().iter().map(|r| r.id).collect::<Vec<_>>(),
        [ids[2]]
    );
    assert_eq!(spool.next_expiry(), Time(50));

    let (id, week) = (ForeignId::new(b"A"), Duration::from_secs(7 * 86_400));
    spool.tables.set_lifetime(week);
    spool.tables.map("op", &id, &Mapping { id: 1, user: "ann", link: 0 }, Time(1));
    assert_eq!(spool.tables.mapping("op", &id, Time::ZERO + week).unwrap().unwrap().user, "ann");
    assert!(spool.tables.mapping("op", &id, Time(1) + week).unwrap().is_none());
    assert!(spool.tables.mapping("other", &id, Time(1)).unwrap().is_none());
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn the_spool_holds_what_a_plain_map_holds_and_never_reuses_an_id(
        steps in prop::collection::vec((0..200_u8, any::<prop::sample::Index>(), 0..250_usize), 600),
    ) {
        let dir = tempfile::tempdir().unwrap();
        let (mut spool, mut model) = open(dir.path(), None).unwrap();
        let mut last = 0;
        for (action, pick, length) in steps {
            let text = vec![action; length];
            match (action, model.keys().nth(pick.index(model.len().max(1))).copied()) {
                (0, _) => {
                    spool.commit().unwrap();
                    drop(spool);
                    let found;
                    (spool, found) = open(dir.path(), (length % 2 == 0).then_some(7)).unwrap();
                    prop_assert_eq!(&found, &model);
                }
                (1..15, _) => drop(spool.commit().unwrap()),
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
