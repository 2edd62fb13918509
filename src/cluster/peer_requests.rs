//! One node's questions to another node, such as for its share of a report, and the answers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::server::Server;
use super::stream;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// While this many received questions wait for an answer, further questions are dropped.
const BACKLOG: usize = 1024;

/// A question or an answer.
pub struct PeerMessage {
    pub from: u16,
    /// A random number that an answer repeats from its question.
    pub request_id: u64,
    pub text: String,
}

pub struct PeerRequests {
    node: u16,
    server: Arc<Server>,
    awaited: Mutex<HashMap<u64, oneshot::Sender<String>>>,
    questions: (flume::Sender<PeerMessage>, flume::Receiver<PeerMessage>),
}

impl PeerRequests {
    pub(super) fn new(node: u16, server: Arc<Server>) -> PeerRequests {
        PeerRequests { node, server, awaited: Mutex::default(), questions: flume::bounded(BACKLOG) }
    }

    pub async fn ask(&self, node: u16, question: String) -> anyhow::Result<String> {
        let (request_id, (sender, answer)) = (fastrand::u64(..), oneshot::channel());
        self.awaited.lock().insert(request_id, sender);
        let exchange = async {
            self.post(node, "question", request_id, question).await?;
            Ok(answer.await?)
        };
        let answer = tokio::time::timeout(ANSWER_TIMEOUT, exchange).await;
        self.awaited.lock().remove(&request_id);
        answer.ok().context("it did not answer in time")?
    }

    pub async fn next_question(&self) -> Option<PeerMessage> {
        self.questions.1.recv_async().await.ok()
    }

    pub async fn answer(&self, question: &PeerMessage, answer: String) -> anyhow::Result<()> {
        self.post(question.from, "answer", question.request_id, answer).await
    }

    async fn post(
        &self,
        to: u16,
        kind: &'static str,
        request_id: u64,
        text: String,
    ) -> anyhow::Result<()> {
        let (server, from) = (self.server.clone(), self.node);
        let post = move || {
            stream::append(to, from, (("ticket", request_id), (kind, text)))
                .exec(&mut server.connect()?)
        };
        Ok(tokio::task::spawn_blocking(post).await??)
    }

    /// Handles an entry of this node's stream, if the entry is a question or an answer.
    pub(super) fn take(&self, entry: &redis::streams::StreamId) {
        let message = |kind| {
            Some(PeerMessage {
                from: entry.get("from")?,
                request_id: entry.get("ticket")?,
                text: entry.get(kind)?,
            })
        };
        if let Some(question) = message("question") {
            let _ = self.questions.0.try_send(question);
        } else if let Some(answer) = message("answer")
            && let Some(asker) = self.awaited.lock().remove(&answer.request_id)
        {
            let _ = asker.send(answer.text);
        }
    }
}
