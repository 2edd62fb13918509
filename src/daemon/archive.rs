//! `trace` and `report`, for this node and for all. The store is read away from the core's thread.

use std::cmp::Reverse;
use std::sync::Arc;

use anyhow::anyhow;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::task::{JoinSet, spawn_blocking};

use super::handle::Handle;
use crate::cluster::Errands;
use crate::core::report::{self, Groups, Line};
use crate::core::trace::{self, Story};

/// What one node asks of another, as JSON. The answer is a `Result` with the error in words.
#[derive(Serialize, Deserialize)]
enum Errand {
    Trace(trace::Query),
    Report(report::Query),
}

/// With a sentence for each node that is not in it.
pub type FromAll<T> = (Vec<T>, Vec<String>);

impl Handle {
    /// The newest first.
    pub async fn trace(&self, query: trace::Query) -> anyhow::Result<FromAll<Story>> {
        let (own, others) = tokio::join!(
            self.own_stories(query.clone()),
            self.ask_others(Errand::Trace(query.clone()))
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
            self.ask_others(Errand::Report(query.clone()))
        );
        let (more, left_out) = others?;
        Ok((Line::of(&query.by, own?.into_iter().chain(more)), left_out))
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

    async fn errands(&self) -> anyhow::Result<Option<Arc<Errands>>> {
        self.call(|driver| driver.cluster().map(|cluster| cluster.errands().clone())).await
    }

    /// Each node answers with a list, and those are joined.
    async fn ask_others<T: DeserializeOwned>(&self, errand: Errand) -> anyhow::Result<FromAll<T>> {
        let (mut all, mut left_out) = (Vec::new(), Vec::new());
        let Some(errands) = self.errands().await? else { return Ok((all, left_out)) };
        let (question, mut answers) = (serde_json::to_string(&errand)?, JoinSet::new());
        for (node, obstacle) in
            self.with_core(|core, now| core.archivist(now).other_nodes()).await?
        {
            let (errands, question) = (errands.clone(), question.clone());
            answers.spawn(async move {
                match obstacle {
                    Some(obstacle) => (node, Err(anyhow!(obstacle))),
                    None => (node, errands.ask(node, question).await),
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
    pub(super) async fn run_errands(self) {
        let Ok(Some(errands)) = self.errands().await else { return };
        while let Some(question) = errands.next_question().await {
            let answer =
                self.run_errand(&question.text).await.map_err(|error| format!("{error:#}"));
            // If it is lost, the asker says so.
            let _ = errands.answer(&question, serde_json::json!(answer).to_string()).await;
        }
    }

    async fn run_errand(&self, json: &str) -> anyhow::Result<serde_json::Value> {
        Ok(match serde_json::from_str(json)? {
            Errand::Trace(query) => serde_json::to_value(self.own_stories(query).await?)?,
            Errand::Report(query) => serde_json::to_value(self.own_groups(query).await?)?,
        })
    }
}
