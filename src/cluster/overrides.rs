//! Keeps the overrides in Redis and those of this node the same. Each node stores them all, so a
//! Redis that has lost them gets them back.

use std::collections::{BTreeMap, HashMap};

use redis::{Connection, RedisResult};

use crate::core::Override;
use crate::time::Time;

const OVERRIDES: &str = "emgd:overrides";
/// A hash field that gets a new value with each change, so that a node can detect a change without
/// reading all the overrides.
const STAMP: &str = "stamp";
const LIFETIME_SECONDS: u64 = 32 * 86_400;

/// The hash field for an override. A lifted override gets a different field, so that a node which
/// has not yet heard of the lifting cannot overwrite it.
fn field(it: &Override) -> String {
    format!("{}{}", it.id, if it.lifted.is_some() { " lifted" } else { "" })
}

#[derive(Default)]
pub struct OverrideSync {
    /// This node's overrides, by id, as the core has them.
    own: BTreeMap<u64, Override>,
    /// The stamp that Redis had when its overrides last matched `own`. None once `own` has changed.
    agreed: Option<Option<String>>,
}

impl OverrideSync {
    pub fn note(&mut self, changed: Vec<Override>) {
        for it in changed {
            self.own.insert(it.id, it);
            self.agreed = None;
        }
    }

    /// Writes the overrides that Redis lacks, and returns the overrides that the core lacks.
    pub fn compare(
        &mut self,
        connection: &mut Connection,
        wall: Time,
    ) -> RedisResult<Vec<Override>> {
        let stamp: Option<String> = redis::cmd("HGET").arg((OVERRIDES, STAMP)).query(connection)?;
        if self.agreed.as_ref() == Some(&stamp) {
            return Ok(Vec::new());
        }
        let fields: HashMap<String, Vec<u8>> =
            redis::cmd("HGETALL").arg(OVERRIDES).query(connection)?;
        let mut shared: Vec<Override> =
            fields.values().flat_map(|json| serde_json::from_slice(json)).collect();
        shared.sort_by_key(|it| (it.id, it.created, it.lifted));
        self.own.retain(|_, it| it.forgotten() > wall);

        let (mut pipe, mut newest) = (redis::pipe(), BTreeMap::new());
        for it in shared {
            if let Some(older) = newest.insert(it.id, it) {
                pipe.cmd("HDEL").arg((OVERRIDES, field(&older)));
            }
        }
        for (_, forgotten) in newest.extract_if(.., |_, it| it.forgotten() <= wall) {
            pipe.cmd("HDEL").arg((OVERRIDES, field(&forgotten)));
        }
        for it in lacking(&newest, &self.own) {
            pipe.cmd("HSET").arg((
                OVERRIDES,
                field(it),
                serde_json::to_vec(it).unwrap_or_default(),
            ));
        }
        let news: Vec<Override> = lacking(&self.own, &newest).cloned().collect();
        if !pipe.is_empty() {
            pipe.cmd("HSET").arg((OVERRIDES, STAMP, fastrand::u64(..)));
            pipe.cmd("EXPIRE").arg((OVERRIDES, LIFETIME_SECONDS)).exec(connection)?;
        } else if news.is_empty() {
            self.agreed = Some(stamp);
        }
        Ok(news)
    }
}

/// The overrides in `source` that `target` lacks, or has in an older version.
fn lacking<'a>(
    target: &BTreeMap<u64, Override>,
    source: &'a BTreeMap<u64, Override>,
) -> impl Iterator<Item = &'a Override> {
    source.values().filter(|it| target.get(&it.id).is_none_or(|known| it.supersedes(known)))
}
