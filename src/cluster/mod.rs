//! Several nodes on one Redis: shared counts, who is alive, and mail between nodes.

mod asker;
mod clock_watch;
mod counts;
mod heartbeat;
mod mail;
mod overrides;
mod peer_requests;
mod sentinels;
mod server;
mod state;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use asker::Job;
use heartbeat::{Beat, Heartbeat};
pub use peer_requests::PeerRequests;
use redis::RedisResult;
use sentinels::Sentinels;
use server::Server;
use state::ClusterState;

use crate::config::{self, Name};
use crate::connector::{Event, Outlet};
use crate::core::{Input, Outage, Presence, Redis};
use crate::throttle::{Inquiry, Key};

/// A report from one of the cluster's threads. `Cluster::hear` turns it into input for the core.
#[expect(clippy::large_enum_variant, reason = "there are only a few beats a second")]
pub enum News {
    Beat(Beat),
    Answer(Input),
}

/// Work that blocks on Redis, and so must not run on the core's thread.
pub type BlockingTask<T = ()> = Box<dyn FnOnce() -> RedisResult<T> + Send>;

pub struct Cluster {
    node: u16,
    server: Arc<Server>,
    state: Arc<ClusterState>,
    peer_requests: Arc<PeerRequests>,
    jobs: flume::Sender<Job>,
    /// Whether the thread that asks Redis for verdicts has a connection. The heartbeat thread opens
    /// that connection, so that no verdict waits while it is being opened.
    is_connected: bool,
    on_news: Arc<dyn Fn(News) + Send + Sync>,
    heartbeat: Option<std::thread::JoinHandle<()>>,
}

impl Cluster {
    /// Fails if the URL is bad or the NODEID is in use, but not if Redis is unreachable.
    pub fn join(
        settings: &config::Cluster,
        node: u16,
        token: u64,
        events: flume::Sender<Event>,
        on_news: Arc<dyn Fn(News) + Send + Sync>,
    ) -> anyhow::Result<(Cluster, News)> {
        let state = Arc::new(ClusterState::default());
        // Until the core announces its presence, the default would tell the other nodes that this
        // node is of a release that cannot answer their requests.
        state.presence.store(Arc::new(Presence {
            answers_requests: true,
            exports: true,
            ..Presence::default()
        }));
        let server = find(settings, &state).context("REDIS cannot be used")?;
        let mut heartbeat = Heartbeat::new(server.clone(), state.clone(), node, token)?;
        let first = match heartbeat.beat() {
            Err(error) if error.is::<heartbeat::Taken>() => return Err(error),
            first => first.map_err(|error| error.to_string()),
        };
        let (on_beat, on_answer) = (on_news.clone(), on_news.clone());
        let thread = std::thread::Builder::new()
            .name("heartbeat".into())
            .spawn(move || heartbeat.run(|beat| on_beat(News::Beat(beat))))?;
        let peer_requests = Arc::new(PeerRequests::new(node, server.clone()));
        mail::receive(server.clone(), state.clone(), node, events, peer_requests.clone())?;
        let jobs = asker::start(server.clone(), state.clone(), move |answer| {
            on_answer(News::Answer(answer))
        })?;
        let heartbeat = Some(thread);
        Ok((
            Cluster {
                node,
                server,
                state,
                peer_requests,
                jobs,
                is_connected: false,
                on_news,
                heartbeat,
            },
            News::Beat(first),
        ))
    }

    /// Turns news into input for the core. After an outage, the core is not told that Redis is back
    /// until the thread that asks for verdicts has a connection again.
    pub fn hear(&mut self, news: News) -> Option<Input> {
        match news {
            News::Beat(Ok((view, fresh))) => {
                if let Some(connection) = fresh {
                    self.is_connected = self.jobs.send(Job::Use(connection.into())).is_ok();
                }
                self.is_connected.then_some(Input::Cluster(Ok(view)))
            }
            News::Beat(Err(cause)) => {
                self.is_connected = false;
                Some(Input::Cluster(Err(Outage { cause, is_taken: self.state.is_taken() })))
            }
            News::Answer(answer) => {
                if matches!(answer, Input::Judged(Err(_)) | Input::Booked(_, Err(_))) {
                    self.is_connected = false;
                    self.state.ask_for_connection();
                }
                Some(answer)
            }
        }
    }

    /// Carries out a request from the core. Any answer comes later, as `News::Answer`.
    pub fn ask(&self, request: Redis) {
        match request {
            Redis::Judge(inquiry) => drop(self.jobs.send(Job::Judge(inquiry))),
            Redis::Book(connector, span) => drop(self.jobs.send(Job::Book(connector, span))),
            Redis::Announce(presence) => self.state.presence.store(Arc::new(presence)),
            Redis::Share(overrides) => self.state.overrides.lock().extend(overrides),
            Redis::Prolong(policy, span) => {
                let (server, state, on_news) =
                    (self.server.clone(), self.state.clone(), self.on_news.clone());
                std::thread::spawn(move || {
                    let span = span + Duration::from_secs(1);
                    let done =
                        server.connect().and_then(|mut it| counts::prolong(&mut it, &policy, span));
                    let done = state.note("keep counts for a TIMESPAN that has grown", done);
                    on_news(News::Answer(Input::Prolonged(done.is_some())));
                });
            }
        }
    }

    pub fn peer_requests(&self) -> &Arc<PeerRequests> {
        &self.peer_requests
    }

    /// Answers an inquiry on a connection of its own, so that no message's verdict waits for it.
    pub fn read(&self, mut inquiry: Inquiry) -> BlockingTask<Inquiry> {
        let server = self.server.clone();
        Box::new(move || {
            counts::answer(&counts::JUDGE, &mut server.connect()?, &mut inquiry).map(|()| inquiry)
        })
    }

    /// Clears some keys of a policy, or all.
    pub fn reset(&self, policy: &Name, keys: Option<Vec<Key>>) -> BlockingTask {
        let (server, policy) = (self.server.clone(), policy.clone());
        Box::new(move || counts::reset(&mut server.connect()?, &policy, keys))
    }

    /// Where PDUs for another node go.
    pub fn outlet_to(&self, node: u16) -> std::io::Result<Outlet> {
        mail::outlet(self.server.clone(), self.state.clone(), self.node, node)
    }
}

/// Finds the Redis master. Sentinels, if there are any, are then polled on a thread of their own,
/// so that no heartbeat waits for a Sentinel that hangs.
fn find(settings: &config::Cluster, state: &Arc<ClusterState>) -> anyhow::Result<Arc<Server>> {
    let Some(sentinels) = Sentinels::new(settings)? else {
        return Server::new(settings, Some(&settings.url)).map(Arc::new);
    };
    let server = Arc::new(Server::new(settings, None)?);
    sentinels.locate(&server);
    let (watched, state) = (server.clone(), state.clone());
    std::thread::Builder::new().name("sentinels".into()).spawn(move || {
        while !state.is_stopped() {
            let beats = if state.needs_connection() { 1 } else { 5 };
            std::thread::sleep(heartbeat::PAUSE * beats);
            sentinels.locate(&watched);
        }
    })?;
    Ok(server)
}

/// Frees the NODEID.
impl Drop for Cluster {
    fn drop(&mut self) {
        self.state.stop();
        if let Some(thread) = self.heartbeat.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests;
