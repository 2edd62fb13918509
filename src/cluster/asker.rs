//! A thread that sends the core's questions to Redis, so that the core never waits for Redis.

use std::sync::Arc;
use std::time::Duration;

use flume::RecvTimeoutError;
use redis::{Connection, ConnectionLike, RedisResult};

use super::counts;
use super::server::{Redial, Server};
use super::state::ClusterState;
use crate::config::Name;
use crate::core::Input;
use crate::throttle::Inquiry;

/// An idle connection is pinged this often, because a firewall may silently drop it otherwise.
const IDLE: Duration = Duration::from_secs(5);

pub enum Job {
    Use(Box<Redial>),
    Judge(Inquiry),
    Book(Name, Duration),
}

struct Asker {
    server: Arc<Server>,
    state: Arc<ClusterState>,
    redial: Redial,
}

/// Every question gets one answer. The thread ends when the sender is dropped.
pub fn start(
    server: Arc<Server>,
    state: Arc<ClusterState>,
    on_answer: impl Fn(Input) + Send + 'static,
) -> std::io::Result<flume::Sender<Job>> {
    let (sender, jobs) = flume::unbounded();
    let mut asker = Asker { server, state, redial: Redial::default() };
    std::thread::Builder::new().name("redis".into()).spawn(move || {
        loop {
            match jobs.recv_timeout(IDLE) {
                Ok(Job::Use(fresh)) => asker.redial = *fresh,
                Ok(Job::Judge(mut inquiry)) => {
                    let judged = asker.ask(|it| counts::answer(&counts::JUDGE, it, &mut inquiry));
                    on_answer(Input::Judged(judged.map(|()| inquiry)));
                }
                Ok(Job::Book(connector, span)) => {
                    let wait = asker.ask(|it| counts::book(it, &connector, span));
                    on_answer(Input::Booked(connector, wait));
                }
                Err(RecvTimeoutError::Timeout) => asker.keep_alive(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    })?;
    Ok(sender)
}

impl Asker {
    /// After an error, questions fail at once until the heartbeat brings a new connection.
    fn ask<T>(&mut self, work: impl FnMut(&mut Connection) -> RedisResult<T>) -> Result<T, String> {
        if !self.redial.is_connected() {
            return Err("not connected".into());
        }
        self.redial.with(&self.server, work).map_err(|error| error.to_string())
    }

    fn keep_alive(&mut self) {
        // Any reply shows that the connection works, even an error because an ACL forbids PING.
        if self.ask(|connection| connection.req_command(&redis::cmd("PING"))).is_err() {
            self.state.ask_for_connection();
        }
    }
}
