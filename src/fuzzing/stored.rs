//! What the spool holds. An input is read as a log, and also as entries of the tables: for each,
//! the table (1 byte), the lengths of key and value (1 and 2), the key and the value.

use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};

use crate::queue::LongMessages;
use crate::smpp::{Command, Draft, Part, Sm};
use crate::storage::log::{self, Log};
use crate::storage::{
    Batch, Disk, End, Entry, Envelope, IdUse, MemoryDisk, MemoryFile, Message, SmscIds, Spool,
    Stored, Table, Trace, Traces, read_changes,
};
use crate::throttle::Key;
use crate::time::Time;

const NOW: Time = Time(1_800_000_000_000_000);
const LIFETIME: Duration = Duration::from_secs(60);

/// One of each kind of entry.
fn sound_batch() -> Stored<Batch> {
    let (disk, mut batch) = (Arc::new(MemoryDisk::default()), Batch::default());
    let body = Draft { source: "Shop", destination: "1", text: "hi" }.body();
    let envelope = Envelope { user: "ann", expires: Some(NOW.0), ..Envelope::default() };
    let mut spool = Spool::open(disk.clone(), None)?;
    let [_, id] = [(); 2].map(|()| spool.append(&envelope, &body));
    spool.set_released(id);
    spool.write(&mut batch)?;

    let message = Message { id, envelope, sm: Sm::parse(Command::SubmitSm, &body).unwrap() };
    let mut traces = Traces::new(disk.clone(), None);
    traces.set_lifetime(LIFETIME);
    traces.add(&Trace::of(&message, b"1", End::Sent { label: "op", smsc_id: b"7a" }), id, NOW);
    traces.write(&mut batch);

    let mut ids = SmscIds::new(disk);
    ids.set_lifetime(LIFETIME);
    let spelling = b"7a"[..].into();
    ids.record("op", IdUse { spelling, message: id, sent: NOW.0, recipient: 1, owner: None }, NOW)?;
    ids.write(&mut batch);

    let mut long = LongMessages::default();
    long.accept(Key(5), Part { reference: 7, total: 2, number: 1 }, id, id, NOW);
    batch.put(Table::LongMessages, id.to_be_bytes(), long.unsaved().next().unwrap().1.unwrap());
    let entry = Entry { stamp: NOW, signature: 1, clears: false, changes: vec![0; 21].into() };
    batch.put(Table::Counts, Entry::key("p", NOW), entry.value());
    Ok(batch)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (batch, file) = (sound_batch().unwrap(), MemoryFile::default());
    let log = Log::start([file.clone(), MemoryFile::default()], 7, 0).unwrap();
    log.append(&batch).and_then(|()| log.sync(1)).unwrap();
    let mut entries = Vec::new();
    for (table, key, value) in batch.changes {
        let value = value.unwrap_or_default();
        entries.extend([table as u8, key.len() as u8]);
        entries.put_u16(value.len() as u16);
        entries.extend([&key[..], &value].concat());
    }
    let last_page = [&[1, 9, 0, 7][..], &[0xFF; 8], &[0, 0, 1, 5, 0, 0, 0, 0]].concat();
    vec![file.read().into(), entries, last_page]
}

pub fn check(input: &[u8]) {
    let replay = log::replay(&[(); 2].map(|()| Bytes::copy_from_slice(input)), 0);
    assert!(replay.batches.len() <= input.len());

    let (disk, mut batch, mut rest) = (Arc::new(MemoryDisk::default()), Batch::default(), input);
    while let Some(&[table, key, high, low]) = rest.split_off(..4)
        && let Some(key) = rest.split_off(..key.into())
        && let Some(value) = rest.split_off(..u16::from_be_bytes([high, low]).into())
    {
        batch.put(Table::ALL[usize::from(table) % Table::ALL.len()], key, value.to_vec());
    }
    disk.write(batch);
    // Each may refuse what it reads.
    let _ = (read_messages(&disk), read_ids(&disk), read_long_messages(&disk));
    for entry in Entry::all_of("p", &*disk).unwrap_or_default() {
        assert!(read_changes(&entry.changes, NOW - LIFETIME, NOW).count() <= input.len());
    }
}

fn read_messages(disk: &Arc<MemoryDisk>) -> Stored<()> {
    let mut spool = Spool::open(disk.clone(), None)?;
    while let records @ [_, ..] = &spool.recover()?[..] {
        records.iter().try_for_each(|record| spool.get(record.id).map(drop))?;
    }
    spool.poll_expired(NOW).map(drop)
}

fn read_ids(disk: &Arc<MemoryDisk>) -> Stored<()> {
    let (mut traces, mut ids) = (Traces::new(disk.clone(), None), SmscIds::new(disk.clone()));
    traces.set_lifetime(LIFETIME);
    ids.set_lifetime(LIFETIME);
    traces.find(2, NOW)?;
    ids.alike(&["op".into()], b"7a", NOW).map(drop)
}

fn read_long_messages(disk: &MemoryDisk) -> Stored<()> {
    let mut long = LongMessages::default();
    disk.scan(Table::LongMessages, &[], &mut |_, value| Ok(long.restore(2, value).is_ok()))?;
    long.expire(Time::NEVER);
    Ok(())
}
