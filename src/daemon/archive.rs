//! `trace`, `report` and `confirm`, on this node and across all nodes, and this node's part of
//! `export`. The store is never read on the core's thread.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{anyhow, bail};
use itertools::Itertools;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::task::{JoinSet, spawn_blocking};

use super::handle::Handle;
use crate::background;
use crate::cluster::PeerRequests;
use crate::core::{Confirmation, Missing, Unavailable};
use crate::history::report::{self, By, Groups, ReportLine};
use crate::history::trace::{self, History};
use crate::history::{Reader, export};
use crate::ids::Id;
use crate::storage::Stored;
use crate::storage::history::Block;
use crate::time::Time;

/// What one node asks of another, as JSON. The answer is a `Result` with the error in words.
#[derive(Serialize, Deserialize)]
pub(super) enum PeerRequest {
    Trace(trace::Query),
    Report(report::Query),
    Confirm(trace::Query),
    Export(export::Query),
}

/// What a node has done about a confirmation.
#[derive(Serialize, Deserialize)]
enum Confirmed {
    Now(Id),
    Before,
    NoMessage,
}

/// The results from all nodes, and a warning for each node that could not be asked.
pub type FromAll<T> = (Vec<T>, Vec<String>);

impl Handle {
    /// The histories that match the query on any node, the newest first.
    pub async fn trace(&self, query: trace::Query) -> anyhow::Result<FromAll<History>> {
        let (own, others) = tokio::join!(
            self.own_histories(query.clone()),
            self.ask_others(PeerRequest::Trace(query.clone()))
        );
        let (mut histories, (more, left_out)) = (own?, others?);
        histories.extend(more);
        histories.sort_by_key(|history| Reverse(history.begun()));
        histories.truncate(query.most);
        Ok((histories, left_out))
    }

    pub async fn report(&self, query: report::Query) -> anyhow::Result<FromAll<ReportLine>> {
        let (own, others) = tokio::join!(
            self.own_groups(query.clone()),
            self.ask_others(PeerRequest::Report(query.clone()))
        );
        let (more, left_out) = others?;
        let has_prices = self.with_core(|core, now| core.inspector(now).has_prices()).await?;
        Ok((ReportLine::of(&query.by, has_prices, own?.into_iter().chain(more)), left_out))
    }

    /// Confirms a message, and returns its id. The nodes are asked one by one, so that only one
    /// node confirms a message.
    pub async fn confirm(&self, query: trace::Query) -> anyhow::Result<Id> {
        let (mut outcomes, mut is_whole) =
            (vec![self.own_confirmation(query.clone()).await?], true);
        for other in self.with_core(|core, now| core.inspector(now).other_nodes(false)).await? {
            if !matches!(outcomes.last(), Some(Confirmed::Now(_))) {
                let (more, left_out) =
                    self.ask(vec![other], PeerRequest::Confirm(query.clone())).await?;
                outcomes.extend(more);
                is_whole &= left_out.is_empty();
            }
        }
        match outcomes.last() {
            Some(&Confirmed::Now(id)) => Ok(id),
            _ if outcomes.iter().any(|it| matches!(it, Confirmed::Before)) => {
                bail!("it has been confirmed already")
            }
            _ if is_whole => bail!(Missing("no such message was accepted lately".into())),
            _ => bail!(Unavailable("a node that may have the message could not be asked")),
        }
    }

    async fn own_confirmation(&self, query: trace::Query) -> anyhow::Result<Confirmed> {
        let turn = self.confirming.lock().await;
        let latest = self.with_core(|core, now| core.inspector(now).latest_block()).await?;
        let histories = self.search(query, Some(latest)).await?;
        let Some(confirmation) = histories.iter().find_map(confirmation) else {
            return Ok(if histories.is_empty() { Confirmed::NoMessage } else { Confirmed::Before });
        };
        let id = confirmation.id;
        let chore = self.call(move |driver| {
            let (core, now) = driver.core();
            let inquiry = core.confirm(now, &confirmation)?;
            driver.cycle();
            anyhow::Ok(
                inquiry.zip(driver.cluster()).map(|(inquiry, cluster)| cluster.read(inquiry)),
            )
        });
        let chore = chore.await??;
        drop(turn);
        if let Some(chore) = chore {
            // If Redis is away, the confirmation counts only on this node, as messages do then.
            let _ = spawn_blocking(chore).await?;
        }
        Ok(Confirmed::Now(id))
    }

    /// Reads the history on a thread of its own.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Reader) -> Stored<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let store = self.call(|driver| driver.store()).await?;
        Ok(background::run(move || read(&Reader::new(&store, Time::wall()))).await??)
    }

    async fn search(
        &self,
        query: trace::Query,
        latest: Option<Block>,
    ) -> anyhow::Result<Vec<History>> {
        let query = self.with_core(|core, now| core.inspector(now).stored_query(query)).await??;
        self.read(move |reader| query.run(reader, latest)).await
    }

    async fn own_histories(&self, query: trace::Query) -> anyhow::Result<Vec<History>> {
        let mut histories = self.search(query.clone(), None).await?;
        if histories.is_empty() {
            let of_waiting = self.with_messages(move |driver| {
                let (core, now) = driver.core();
                core.inspector(now).histories_of_waiting(&query)
            });
            histories = of_waiting.await?;
        }
        self.with_core(move |core, now| {
            let inspector = core.inspector(now);
            histories.iter_mut().for_each(|history| inspector.complete(history));
            histories
        })
        .await
    }

    async fn own_groups(&self, query: report::Query) -> anyhow::Result<Groups> {
        let column = query.by.iter().position(|&by| by == By::User);
        let mut groups = self.read(move |reader| query.run(reader)).await?;
        if let Some(column) = column {
            self.name_users(groups.iter_mut().map(|(values, _)| &mut values[column]).collect())
                .await?;
        }
        Ok(groups)
    }

    /// Turns users' stored names into those that operators write.
    pub(super) async fn name_users(&self, users: Vec<&mut String>) -> anyhow::Result<()> {
        let mut written: HashMap<String, String> = HashMap::new();
        let distinct: Vec<String> =
            users.iter().map(|user| &***user).unique().map(String::from).collect();
        // The core gets a limited number of names at a time, so that traffic goes on meanwhile.
        for some in distinct.chunks(2048).map(<[_]>::to_vec) {
            let named = self.with_core(move |core, now| {
                let inspector = core.inspector(now);
                some.into_iter()
                    .map(|user| (user.clone(), inspector.written_user(&user)))
                    .collect::<Vec<_>>()
            });
            written.extend(named.await?);
        }
        users.into_iter().for_each(|user| user.clone_from(&written[&*user]));
        Ok(())
    }

    async fn peer_requests(&self) -> anyhow::Result<Option<Arc<PeerRequests>>> {
        self.call(|driver| driver.cluster().map(|cluster| cluster.peer_requests().clone())).await
    }

    async fn ask_others<T: DeserializeOwned>(
        &self,
        request: PeerRequest,
    ) -> anyhow::Result<FromAll<T>> {
        self.ask(self.with_core(|core, now| core.inspector(now).other_nodes(false)).await?, request)
            .await
    }

    /// Asks these nodes at the same time, and joins the lists that they answer with.
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        nodes: Vec<(u16, Option<&'static str>)>,
        request: PeerRequest,
    ) -> anyhow::Result<FromAll<T>> {
        let (mut all, mut left_out) = (Vec::new(), Vec::new());
        let Some(peer_requests) = self.peer_requests().await? else { return Ok((all, left_out)) };
        let (question, mut answers) = (serde_json::to_string(&request)?, JoinSet::new());
        for (node, obstacle) in nodes {
            let (peer_requests, question) = (peer_requests.clone(), question.clone());
            answers.spawn(async move {
                match obstacle {
                    Some(obstacle) => (node, Err(anyhow!(obstacle))),
                    None => (node, peer_requests.ask(node, question).await),
                }
            });
        }
        for (node, answer) in answers.join_all().await {
            let parse = |json: String| {
                serde_json::from_str::<Result<Vec<T>, String>>(&json)?.map_err(anyhow::Error::msg)
            };
            match answer.and_then(parse) {
                Ok(items) => all.extend(items),
                Err(error) => left_out.push(format!("node {node} could not be asked: {error:#}")),
            }
        }
        left_out.sort();
        Ok((all, left_out))
    }

    /// Answers the other nodes, for as long as it is polled.
    pub(super) async fn answer_other_nodes(self) {
        let Ok(Some(peer_requests)) = self.peer_requests().await else { return };
        while let Some(question) = peer_requests.next_question().await {
            let answer =
                self.answer_other_node(&question.text).await.map_err(|error| format!("{error:#}"));
            // If the answer is lost, the node that asked reports the failure.
            let _ = peer_requests.answer(&question, serde_json::json!(answer).to_string()).await;
        }
    }

    async fn answer_other_node(&self, json: &str) -> anyhow::Result<serde_json::Value> {
        Ok(match serde_json::from_str(json)? {
            PeerRequest::Trace(query) => serde_json::to_value(self.own_histories(query).await?)?,
            PeerRequest::Confirm(query) => {
                serde_json::to_value([self.own_confirmation(query).await?])?
            }
            PeerRequest::Report(query) => serde_json::to_value(self.own_groups(query).await?)?,
            PeerRequest::Export(query) => serde_json::to_value([self.own_page(query).await?])?,
        })
    }

    /// The next rows of this node's export, with the cursor for the rows after them.
    pub(super) async fn own_page(&self, mut query: export::Query) -> anyhow::Result<export::Page> {
        let user = query.user.take();
        let has_prices;
        (query.user, has_prices) = self
            .with_core(move |core, now| {
                let inspector = core.inspector(now);
                (user.map(|user| inspector.stored_user(&user)), inspector.has_prices())
            })
            .await?;
        let mut page = self.read(move |reader| query.run(reader, has_prices)).await?;
        self.name_users(page.rows.iter_mut().map(|row| &mut row.user).collect()).await?;
        Ok(page)
    }
}

/// What is needed to confirm a message, unless it cannot be confirmed any more.
fn confirmation(history: &History) -> Option<Confirmation> {
    Some(Confirmation {
        id: history.id?,
        own_id: history.own_id,
        user: history.user.clone(),
        connector: history.unconfirmed_at()?.into(),
        source: history.source.clone(),
        destination: history.destination.clone(),
    })
}
