//! `trace`, `report` and `confirm`, for this node and for all. The store is read away from the core's thread.

use std::cmp::Reverse;
use std::sync::Arc;

use anyhow::{anyhow, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::task::{JoinSet, spawn_blocking};

use super::handle::Handle;
use crate::cluster::PeerRequests;
use crate::core::report::{self, Groups, Line};
use crate::core::trace::{self, Story};
use crate::core::{Missing, Unavailable};
use crate::ids::Id;

/// What one node asks of another, as JSON. The answer is a `Result` with the error in words.
#[derive(Serialize, Deserialize)]
enum PeerRequest {
    Trace(trace::Query),
    Report(report::Query),
    Confirm(trace::Query),
}

/// What a node has done about a confirmation.
#[derive(Serialize, Deserialize)]
enum Confirmed {
    Now(Id),
    Before,
    NoMessage,
}

/// With a sentence for each node that is not in it.
pub type FromAll<T> = (Vec<T>, Vec<String>);

impl Handle {
    /// The newest first.
    pub async fn trace(&self, query: trace::Query) -> anyhow::Result<FromAll<Story>> {
        let (own, others) = tokio::join!(
            self.own_stories(query.clone()),
            self.ask_others(PeerRequest::Trace(query.clone()))
        );
        let (mut stories, (more, left_out)) = (own?, others?);
        stories.extend(more);
        stories.sort_by_key(|story| Reverse(story.begun()));
        stories.truncate(query.most);
        Ok((stories, left_out))
    }

    pub async fn report(&self, query: report::Query) -> anyhow::Result<FromAll<Line>> {
        let (own, others) = tokio::join!(
            self.own_groups(query.clone()),
            self.ask_others(PeerRequest::Report(query.clone()))
        );
        let (more, left_out) = others?;
        let has_prices = self.with_core(|core, now| core.archivist(now).has_prices()).await?;
        Ok((Line::of(&query.by, has_prices, own?.into_iter().chain(more)), left_out))
    }

    /// The nodes are asked one by one, so that only one confirms a message. Returns its id.
    pub async fn confirm(&self, query: trace::Query) -> anyhow::Result<Id> {
        let (mut outcomes, mut is_whole) =
            (vec![self.own_confirmation(query.clone()).await?], true);
        for other in self.with_core(|core, now| core.archivist(now).other_nodes()).await? {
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
        let search = self.with_core(|core, now| core.archivist(now).search_latest(query)).await??;
        let store = self.call(|driver| driver.store()).await?;
        let stories = spawn_blocking(move || search.run(&*store)).await??;
        let Some(confirmation) = stories.iter().find_map(Story::confirmation) else {
            return Ok(if stories.is_empty() { Confirmed::NoMessage } else { Confirmed::Before });
        };
        let id = confirmation.id;
        let chore = self.call(move |driver| {
            let (core, now) = driver.core();
            let inquiry = core.confirmer(now).confirm(&confirmation)?;
            driver.cycle();
            anyhow::Ok(
                inquiry.zip(driver.cluster()).map(|(inquiry, cluster)| cluster.read(inquiry)),
            )
        });
        let chore = chore.await??;
        drop(turn);
        if let Some(chore) = chore {
            // If Redis is away, the credit counts on this node alone, as its messages do meanwhile.
            let _ = spawn_blocking(chore).await?;
        }
        Ok(Confirmed::Now(id))
    }

    async fn own_stories(&self, query: trace::Query) -> anyhow::Result<Vec<Story>> {
        let asked = query.clone();
        let search = self.with_core(|core, now| core.archivist(now).search(asked)).await??;
        let store = self.call(|driver| driver.store()).await?;
        let mut stories = spawn_blocking(move || search.run(&*store)).await??;
        self.with_core(move |core, now| {
            core.archivist(now).complete_stories(&query, &mut stories);
            stories
        })
        .await
    }

    async fn own_groups(&self, query: report::Query) -> anyhow::Result<Groups> {
        let by = query.by.clone();
        let count = self.with_core(|core, now| core.archivist(now).count(query)).await?;
        let store = self.call(|driver| driver.store()).await?;
        let mut groups = spawn_blocking(move || count.run(&*store)).await??;
        let mut complete = Groups::new();
        // A few at a time, so that traffic goes on meanwhile.
        while !groups.is_empty() {
            let (mut some, by) = (groups.split_off(groups.len().saturating_sub(2048)), by.clone());
            let named = self.with_core(move |core, now| {
                core.archivist(now).complete_groups(&by, &mut some);
                some
            });
            complete.extend(named.await?);
        }
        Ok(complete)
    }

    async fn peer_requests(&self) -> anyhow::Result<Option<Arc<PeerRequests>>> {
        self.call(|driver| driver.cluster().map(|cluster| cluster.peer_requests().clone())).await
    }

    async fn ask_others<T: DeserializeOwned>(
        &self,
        request: PeerRequest,
    ) -> anyhow::Result<FromAll<T>> {
        self.ask(self.with_core(|core, now| core.archivist(now).other_nodes()).await?, request)
            .await
    }

    /// Each node answers with a list, and those are joined.
    async fn ask<T: DeserializeOwned>(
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
            // If it is lost, the asker says so.
            let _ = peer_requests.answer(&question, serde_json::json!(answer).to_string()).await;
        }
    }

    async fn answer_other_node(&self, json: &str) -> anyhow::Result<serde_json::Value> {
        Ok(match serde_json::from_str(json)? {
            PeerRequest::Trace(query) => serde_json::to_value(self.own_stories(query).await?)?,
            PeerRequest::Confirm(query) => {
                serde_json::to_value([self.own_confirmation(query).await?])?
            }
            PeerRequest::Report(query) => serde_json::to_value(self.own_groups(query).await?)?,
        })
    }
}
