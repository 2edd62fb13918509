//! Each node's Redis stream, through which the other nodes send it PDUs and requests.

use redis::streams::{StreamId, StreamReadReply};
use redis::{Connection, Pipeline, RedisResult, ToRedisArgs};

use super::server::TIMEOUT;

/// These two limits keep a stream from growing for ever while its node is down.
const MAX_ENTRIES: usize = 10_000;
const LIFETIME_SECONDS: u64 = 600;

fn name(node: u16) -> String {
    format!("emgd:mail:{node}")
}

/// The commands that add an entry with these fields.
pub fn append(to: u16, from: u16, fields: impl ToRedisArgs) -> Pipeline {
    let mut pipe = redis::pipe();
    pipe.cmd("XADD").arg(name(to)).arg(("MAXLEN", "~", MAX_ENTRIES, "*", "from", from)).arg(fields);
    pipe.cmd("EXPIRE").arg(name(to)).arg(LIFETIME_SECONDS);
    pipe
}

/// Reads and deletes a node's oldest stream entries, after a short wait if there are none.
pub fn collect(connection: &mut Connection, node: u16) -> RedisResult<Vec<StreamId>> {
    let wait = TIMEOUT.as_millis() as u64 / 2;
    let reply: Option<StreamReadReply> = redis::cmd("XREAD")
        .arg(("COUNT", 64, "BLOCK", wait, "STREAMS", name(node), 0))
        .query(connection)?;
    let entries: Vec<_> =
        reply.into_iter().flat_map(|reply| reply.keys).flat_map(|key| key.ids).collect();
    if !entries.is_empty() {
        let ids: Vec<&String> = entries.iter().map(|entry| &entry.id).collect();
        redis::cmd("XDEL").arg(name(node)).arg(ids).exec(connection)?;
    }
    Ok(entries)
}
