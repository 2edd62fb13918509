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

/// What the cluster's threads have to say. It goes through `Cluster::hear`.
#[expect(clippy::large_enum_variant, reason = "there are only a few beats a second")]
pub enum News {
    Beat(Beat),
    Answer(Input),
}

/// Work for a thread that can wait.
pub type Chore<T = ()> = Box<dyn FnOnce() -> RedisResult<T> + Send>;

pub struct Cluster {
    node: u16,
    server: Arc<Server>,
    beacon: Arc<ClusterState>,
    peer_requests: Arc<PeerRequests>,
    jobs: flume::Sender<Job>,
    /// Whether verdicts have a connection. The heartbeat makes it, so that they never wait for one.
    is_connected: bool,
    on_news: Arc<dyn Fn(News) + Send + Sync>,
    heartbeat: Option<std::thread::JoinHandle<()>>,
}

impl Cluster {
    /// Fails if the URL is bad or the NODEID is in use, but not if Redis is away.
    pub fn join(
        settings: &config::Cluster,
        node: u16,
        token: u64,
        events: flume::Sender<Event>,
        on_news: Arc<dyn Fn(News) + Send + Sync>,
    ) -> anyhow::Result<(Cluster, News)> {
        let beacon = Arc::new(ClusterState::default());
        // Until the core has told its own, this node must not pass for one of the first release.
        beacon.presence.store(Arc::new(Presence { takes_errands: true, ..Presence::default() }));
        let server = find(settings, &beacon).context("REDIS cannot be used")?;
        let mut heartbeat = Heartbeat::new(server.clone(), beacon.clone(), node, token)?;
        let first = match heartbeat.beat() {
            Err(error) if error.is::<heartbeat::Taken>() => return Err(error),
            first => first.map_err(|error| error.to_string()),
        };
        let (on_beat, on_answer) = (on_news.clone(), on_news.clone());
        let thread = std::thread::Builder::new()
            .name("heartbeat".into())
            .spawn(move || heartbeat.run(|beat| on_beat(News::Beat(beat))))?;
        let peer_requests = Arc::new(PeerRequests::new(node, server.clone()));
        mail::receive(server.clone(), beacon.clone(), node, events, peer_requests.clone())?;
        let jobs = asker::start(server.clone(), beacon.clone(), move |answer| {
            on_answer(News::Answer(answer))
        })?;
        let heartbeat = Some(thread);
        Ok((
            Cluster {
                node,
                server,
                beacon,
                peer_requests,
                jobs,
                is_connected: false,
                on_news,
                heartbeat,
            },
            News::Beat(first),
        ))
    }

    /// What the core is to be told. Redis is not back until verdicts have a connection again.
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
                Some(Input::Cluster(Err(Outage { cause, is_taken: self.beacon.is_taken() })))
            }
            News::Answer(answer) => {
                if matches!(answer, Input::Judged(Err(_)) | Input::Booked(_, Err(_))) {
                    self.is_connected = false;
                    self.beacon.ask_for_connection();
                }
                Some(answer)
            }
        }
    }

    /// Carries out a request of the core's. Its answer comes as news.
    pub fn ask(&self, request: Redis) {
        match request {
            Redis::Judge(inquiry) => drop(self.jobs.send(Job::Judge(inquiry))),
            Redis::Book(connector, span) => drop(self.jobs.send(Job::Book(connector, span))),
            Redis::Announce(presence) => self.beacon.presence.store(Arc::new(presence)),
            Redis::Share(overrides) => self.beacon.overrides.lock().extend(overrides),
            Redis::Prolong(policy, span) => {
                let (server, beacon, on_news) =
                    (self.server.clone(), self.beacon.clone(), self.on_news.clone());
                std::thread::spawn(move || {
                    let span = span + Duration::from_secs(1);
                    let done =
                        server.connect().and_then(|mut it| counts::prolong(&mut it, &policy, span));
                    let done = beacon.note("keep counts for a TIMESPAN that has grown", done);
                    on_news(News::Answer(Input::Prolonged(done.is_some())));
                });
            }
        }
    }

    pub fn peer_requests(&self) -> &Arc<PeerRequests> {
        &self.peer_requests
    }

    /// Answers an inquiry apart from those about messages.
    pub fn read(&self, mut inquiry: Inquiry) -> Chore<Inquiry> {
        let server = self.server.clone();
        Box::new(move || {
            counts::answer(&counts::JUDGE, &mut server.connect()?, &mut inquiry).map(|()| inquiry)
        })
    }

    /// Clears some keys of a policy, or all.
    pub fn reset(&self, policy: &Name, keys: Option<Vec<Key>>) -> Chore {
        let (server, policy) = (self.server.clone(), policy.clone());
        Box::new(move || counts::reset(&mut server.connect()?, &policy, keys))
    }

    /// Where PDUs for another node go.
    pub fn outlet_to(&self, node: u16) -> std::io::Result<Outlet> {
        mail::outlet(self.server.clone(), self.beacon.clone(), self.node, node)
    }
}

/// Sentinels are asked on a thread of their own, so that no heartbeat waits for one that hangs.
fn find(settings: &config::Cluster, beacon: &Arc<ClusterState>) -> anyhow::Result<Arc<Server>> {
    let Some(sentinels) = Sentinels::new(settings)? else {
        return Server::new(settings, Some(&settings.url)).map(Arc::new);
    };
    let server = Arc::new(Server::new(settings, None)?);
    sentinels.locate(&server);
    let (watched, beacon) = (server.clone(), beacon.clone());
    std::thread::Builder::new().name("sentinels".into()).spawn(move || {
        while !beacon.is_stopped() {
            let beats = if beacon.needs_connection() { 1 } else { 5 };
            std::thread::sleep(heartbeat::PAUSE * beats);
            sentinels.locate(&watched);
        }
    })?;
    Ok(server)
}

/// Frees the NODEID.
impl Drop for Cluster {
    fn drop(&mut self) {
        self.beacon.stop();
        if let Some(thread) = self.heartbeat.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests;
