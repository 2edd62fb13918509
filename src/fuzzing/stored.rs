//! What the spool holds. An input is read as a log, as a list of events, and as entries of the tables:
//! for each, the table (1 byte), the lengths of key and value (1 and 2), the key and the value.

use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};

use crate::config::Config;
use crate::history::{LogLines, Lookup, Reader, export, trace};
use crate::ids::LinkId;
use crate::queue::LongMessages;
use crate::smpp::{Draft, Part};
use crate::storage::log::{self, Log};
use crate::storage::{
    AtSmsc, Batch, Contents, Disk, Entry, Envelope, Event, EventKind, EventWriter, Kind,
    MemoryDisk, MemoryFile, MemoryStore, ReportKey, Settings, SpoolChange, Stored, Table,
    for_each_message, read_changes, read_events, upgrade,
};
use crate::throttle::{Key, Secret};
use crate::time::{Moment, Time};

const NOW: Time = Time(1_800_000_000_000_000);
const SETTINGS: Settings =
    Settings { id_step: 1, lifetime: Duration::from_secs(60), secret: Secret([0; 16]) };

/// One message that waits, one that has been sent, a long message and a count.
fn sound_batch() -> Batch {
    let body = Draft { source: "Shop", destination: "1", text: "hi" }.body();
    let envelope =
        Envelope { expires: NOW, ..Envelope::new(Kind::Submission, Arc::default(), NOW) };
    let accepted =
        || EventKind::Accepted { source: b"Shop", phone: b"1", row: ReportKey::default() };
    let at_smsc = AtSmsc { smsc_id: b"7a", ..AtSmsc::default() };
    let sent = EventKind::Sent {
        link: LinkId(1),
        at_smsc,
        sent: NOW.0,
        recipient: 1,
        wants_receipts: Some(true),
        bill: None,
    };
    let put = SpoolChange::Put(Contents::new(&envelope, &body));
    let (mut events, origin, via) = (EventWriter::default(), &envelope.origin, &"op".into());
    for (id, kind, change) in
        [(1, accepted(), put), (2, accepted(), put), (2, sent, SpoolChange::Remove)]
    {
        events.push(&Event {
            time: NOW,
            id,
            alias: None,
            message_kind: Kind::Submission,
            origin,
            via,
            kind,
            change,
        });
    }

    let (mut batch, mut long) =
        (Batch { events: events.take().into(), ..Batch::default() }, LongMessages::default());
    long.accept(Key(5), Part { reference: 7, total: 2, number: 1 }, 1, 1, NOW);
    batch.put(
        Table::LongMessages,
        1_u64.to_be_bytes(),
        long.take_unsaved().next().unwrap().1.unwrap(),
    );
    let entry = Entry { stamp: NOW, signature: 1, clears: false, changes: vec![0; 21].into() };
    batch.put(Table::Counts, Entry::key("p", NOW), entry.value());
    batch
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (batch, file, spool) = (sound_batch(), MemoryFile::default(), MemoryStore::new(SETTINGS));
    let log = Log::start([file.clone(), MemoryFile::default()], 7, 0).unwrap();
    log.append(&batch).and_then(|()| log.sync(1)).unwrap();
    spool.store.write(batch.clone()).unwrap();

    let (tables, mut entries) = (spool.restarted(None).tables, Vec::new());
    for table in Table::ALL {
        let add = &mut |key: &[u8], value: &[u8]| {
            entries.extend([table as u8, key.len() as u8]);
            entries.put_u16(value.len() as u16);
            entries.extend([key, value].concat());
            Ok(true)
        };
        tables.scan(table, &[], add).unwrap();
    }
    let last_page_of_format_2 = [&[1, 9, 0, 7][..], &[0xFF; 8], &[0, 0, 1, 5, 0, 0, 0, 0]].concat();
    vec![file.read().into(), batch.events.into(), entries, last_page_of_format_2]
}

pub fn check(input: &[u8]) {
    let replay = log::replay(&[(); 2].map(|()| Bytes::copy_from_slice(input)), 0);
    assert!(replay.batches.len() <= input.len());
    let mut lines = LogLines::default();
    read_events(input, |event, _| lines.add(event));

    let (disk, mut batch, mut rest) = (Arc::new(MemoryDisk::default()), Batch::default(), input);
    while let Some(&[table, key, high, low]) = rest.split_off(..4)
        && let Some(key) = rest.split_off(..key.into())
        && let Some(value) = rest.split_off(..u16::from_be_bytes([high, low]).into())
    {
        batch.put(Table::ALL[usize::from(table) % Table::ALL.len()], key, value.to_vec());
    }
    disk.save(&batch.changes).unwrap();
    // Each may refuse what it reads.
    let _ = (
        for_each_message(&*disk, |_, _, _| Some(())),
        read_history(&disk),
        read_long_messages(&disk),
    );
    for entry in Entry::all_of("p", &*disk).unwrap_or_default() {
        assert!(read_changes(&entry.changes, NOW - SETTINGS.lifetime, NOW).count() <= input.len());
    }
    let _ = upgrade(&*disk, &SETTINGS, &Config::default(), NOW);
}

fn read_history(disk: &Arc<MemoryDisk>) -> Stored<()> {
    let store = MemoryStore::on(disk.clone(), SETTINGS).store;
    let lookup = Lookup {
        messages: vec![1],
        smsc_ids: vec![("op".into(), b"7a".into())],
        departures: Some(2),
    };
    lookup.run(&store, Moment { steady: NOW, wall: NOW })?;
    let reader = Reader::new(&store, NOW);
    trace::Query { id: None, to: Some("1".into()), user: None, most: 9 }.run(&reader, None)?;
    let page = |cursor| {
        export::Query { days: 0..=u16::MAX, user: None, cursor }.run(&reader, true).map(drop)
    };
    export::Cursor::starts().try_for_each(page)
}

fn read_long_messages(disk: &MemoryDisk) -> Stored<()> {
    let mut long = LongMessages::default();
    disk.scan(Table::LongMessages, &[], &mut |_, value| Ok(long.restore(2, value).is_ok()))?;
    long.expire(Time::NEVER);
    Ok(())
}
