//! Operators' requests to the running core. Slow steps, such as waiting for Redis or the disk, are
//! done here, so that they do not hold up the core's thread.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use super::driver::{Driver, Mailbox};
use crate::config::{Config, Name};
use crate::core::status::Status;
use crate::core::{
    Core, Explanation, Listing, Override, OverrideRequest, Previews, Probe, Reset, Selection,
    Unavailable,
};
use crate::ids::Id;
use crate::storage::Restored;
use crate::storage::files::{Checkpointer, Stores};
use crate::time::Moment;
use crate::users::Gate;

/// How many times a command waits for messages to be read from the store, and how long each time.
const MOST_READS: usize = 5;
const READ_WAIT: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Handle {
    pub(super) mailbox: Mailbox,
    pub(super) checkpointer: Checkpointer,
    /// Locked from the search for a message until its confirmation, so that no message is confirmed
    /// twice.
    pub(super) confirming: Arc<tokio::sync::Mutex<()>>,
    pub(super) gate: Arc<Gate>,
}

impl Handle {
    pub(super) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Driver) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (result, answer) = oneshot::channel();
        self.mailbox.post(|driver| drop(result.send(work(driver))));
        Ok(answer.await.or(Err(Unavailable("the gateway has stopped")))?)
    }

    pub(super) async fn with_core<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Core, Moment) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        self.call(|driver| {
            let (core, now) = driver.core();
            work(core, now)
        })
        .await
    }

    /// Runs work that may need messages which are not in memory. If it does, the work is run again
    /// when they have been read from the store. The queue moves meanwhile, so after `MOST_READS`
    /// the result is returned even if messages are still missing.
    pub(super) async fn with_messages<T: Send + 'static>(
        &self,
        work: impl Fn(&mut Driver) -> T + Clone + Send + 'static,
    ) -> anyhow::Result<T> {
        for _ in 0..MOST_READS {
            let work = work.clone();
            let (result, read) = self
                .call(move |driver| {
                    let misses = driver.core().0.misses();
                    let (result, (core, _)) = (work(driver), driver.core());
                    let awaits_read = core.misses() > misses && core.store_failure().is_none();
                    (result, awaits_read.then(|| driver.next_read()))
                })
                .await?;
            let Some(read) = read else { return Ok(result) };
            let _ = tokio::time::timeout(READ_WAIT, read).await;
        }
        self.call(work).await
    }

    /// Returns once all of the core's changes so far are synced, by the same group commit as
    /// messages.
    async fn save(&self) -> anyhow::Result<()> {
        self.call(Driver::save).await?.await.or(Err(Unavailable("the gateway has stopped")))?
    }

    /// Runs a command that reads counts without changing them. If some of the counts are in Redis,
    /// this fetches them and runs the command again.
    async fn look<T: Send + 'static>(
        &self,
        look: impl Fn(&mut Core, Moment, &mut Previews) -> anyhow::Result<T> + Clone + Send + 'static,
    ) -> anyhow::Result<T> {
        let first_look = look.clone();
        let (seen, chore) = self
            .with_messages(move |driver| {
                let ((core, now), mut previews) = (driver.core(), Previews::default());
                let seen = first_look(core, now, &mut previews);
                let inquiry = core.inquiry_for(&previews);
                (
                    seen,
                    inquiry.zip(driver.cluster()).map(|(inquiry, cluster)| cluster.read(inquiry)),
                )
            })
            .await?;
        let Some(chore) = chore else { return seen };
        let mut previews = Previews::answered(&spawn_blocking(chore).await??);
        self.with_core(move |core, now| look(core, now, &mut previews)).await?
    }

    /// Reads the stored counts of the policies that a configuration adds.
    pub(super) async fn restore_counts(&self, config: Arc<Config>) -> anyhow::Result<Restored> {
        let engine = self.call(move |driver| driver.engine_for(&config)).await?;
        if engine.stored_ids().is_empty() {
            return Ok(Restored::default());
        }
        self.checkpointer.call(|stores| stores.load(engine)).await
    }

    /// Makes a snapshot inside the spool's directory, and returns the snapshot's name.
    pub async fn snapshot(&self) -> anyhow::Result<String> {
        let dir = self.checkpointer.call(Stores::snapshot).await?;
        Ok(dir.file_name().unwrap_or_default().to_string_lossy().into())
    }

    pub async fn status(&self) -> anyhow::Result<Status> {
        self.with_messages(|driver| {
            let (core, now) = driver.core();
            let status = core.inspector(now).status();
            Status {
                pid: std::process::id(),
                uptime_seconds: driver.uptime().as_secs(),
                lost_log_lines: driver.logs().lost_lines(),
                ..status
            }
        })
        .await
    }

    pub async fn explain(&self, probe: Probe) -> anyhow::Result<Explanation> {
        self.look(move |core, now, previews| core.inspector(now).explain(&probe, previews)).await
    }

    /// Clears the probe's key, or with an empty probe the whole policy. Returns what it did.
    pub async fn reset(
        &self,
        policy: String,
        probe: Probe,
        forgets: bool,
    ) -> anyhow::Result<String> {
        let Reset { targets, words: done } = self
            .look(move |core, now, previews| {
                core.inspector(now).plan_reset(&policy, &probe, forgets, previews)
            })
            .await?;
        for target in targets {
            let chore = self.call(move |driver| {
                let (core, now) = driver.core();
                core.inspector(now).reset(&target);
                core.overrider(now).lift_bans(&target.policy.name, target.banned_keys().as_deref());
                let cluster = driver.cluster().filter(|_| target.policy.shared)?;
                Some(cluster.reset(&target.policy.name, target.shared_keys()))
            });
            if let Some(chore) = chore.await? {
                spawn_blocking(chore).await??;
            }
        }
        self.with_core(|core, _| core.review_held()).await?;
        self.save().await.map(|()| done)
    }

    /// Returns once the override is synced and, for a block with --cancel, once the waiting
    /// messages that it covers have been cancelled.
    pub async fn add_override(
        &self,
        order: OverrideRequest,
    ) -> anyhow::Result<(Override, Vec<String>)> {
        let (added, warnings) =
            self.with_core(|core, now| core.overrider(now).add(order)).await??;
        while added.cancel
            && self
                .with_core(|core, _| core.is_reviewing() && core.store_failure().is_none())
                .await?
        {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        self.save().await?;
        Ok((added, warnings))
    }

    pub async fn lift(&self, id: u64) -> anyhow::Result<Override> {
        let lifted = self.with_core(move |core, now| core.overrider(now).lift(id)).await??;
        self.save().await?;
        if let (Some(key), Some(policy)) =
            (lifted.banned(), lifted.policy.as_deref().map(Name::from))
        {
            let chore =
                self.call(move |driver| Some(driver.cluster()?.reset(&policy, Some(vec![key]))));
            if let Some(chore) = chore.await? {
                spawn_blocking(chore).await?.context(
                    "the ban is lifted, but its count stays in Redis; `emgd reset` clears that later",
                )?;
            }
        }
        Ok(lifted)
    }

    /// Takes in what `emgd learn` has found, and returns once that is durable.
    pub async fn teach(
        &self,
        memory: Name,
        signature: u64,
        changes: Vec<u8>,
    ) -> anyhow::Result<()> {
        self.with_core(move |core, now| core.teach(now, &memory, signature, &changes)).await??;
        self.save().await
    }

    /// Checks a user's password. If it is right, returns the user's name as `--user` takes it.
    pub async fn login(
        &self,
        address: IpAddr,
        name: String,
        password: &[u8],
    ) -> anyhow::Result<Option<String>> {
        let (users, now) =
            self.with_core(move |core, now| (core.logins(&name, address), now.steady)).await?;
        for (name, user) in &users {
            if self.gate.check(address, Some(user), password, now).await {
                return Ok(Some(name.clone()));
            }
        }
        if users.is_empty() {
            self.gate.check(address, None, password, now).await;
        }
        Ok(None)
    }

    /// Up to `most` of the overrides in force whose ids are above `after`.
    pub async fn overrides(&self, after: u64, most: usize) -> anyhow::Result<Vec<Override>> {
        self.with_core(move |core, _| core.overrides(after).take(most).cloned().collect()).await
    }

    /// Lists up to `most` of the selected messages whose own ids are above `after`. With `cancels`,
    /// it cancels all that are selected, even beyond `most`. It takes a batch at a time, so that
    /// traffic goes on meanwhile. Returns how many it has found, and the list.
    pub async fn walk_queue(
        &self,
        selection: Selection,
        after: Id,
        most: usize,
        cancels: bool,
    ) -> anyhow::Result<(usize, Vec<Listing>)> {
        let (mut count, mut listings) = (0, Vec::new());
        let last = self.with_core(|core, _| core.last_id()).await?;
        let mut cursor =
            Some(selection.ids.iter().min().map_or(0, |id| id.saturating_sub(1)).max(after));
        while let Some(after) = cursor.filter(|_| cancels || count < most) {
            let selection = selection.clone();
            let found;
            (found, cursor) = if cancels {
                self.with_messages(move |driver| {
                    let (core, now) = driver.core();
                    core.inspector(now).cancel(&selection, after, last)
                })
                .await??
            } else {
                self.look(move |core, now, previews| {
                    core.inspector(now).list(&selection, after, last, previews)
                })
                .await?
            };
            count += found.len();
            listings.extend(found.into_iter().take(most - listings.len()));
        }
        if cancels {
            self.save().await?;
        }
        Ok((count, listings))
    }
}
