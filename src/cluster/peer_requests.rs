//! One node's questions to another, such as its share of a report, and the answers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::server::Server;
use super::stream;

const PATIENCE: Duration = Duration::from_secs(5);
/// Questions beyond so many that wait are dropped.
const BACKLOG: usize = 1024;

/// A question or an answer.
pub struct Letter {
    pub from: u16,
    /// An answer has that of its question.
    pub ticket: u64,
    pub text: String,
}

pub struct PeerRequests {
    node: u16,
    server: Arc<Server>,
    awaited: Mutex<HashMap<u64, oneshot::Sender<String>>>,
    questions: (flume::Sender<Letter>, flume::Receiver<Letter>),
}

impl PeerRequests {
    pub(super) fn new(node: u16, server: Arc<Server>) -> PeerRequests {
        PeerRequests { node, server, awaited: Mutex::default(), questions: flume::bounded(BACKLOG) }
    }

    pub async fn ask(&self, node: u16, question: String) -> anyhow::Result<String> {
        let (ticket, (sender, answer)) = (fastrand::u64(..), oneshot::channel());
        self.awaited.lock().insert(ticket, sender);
        let exchange = async {
            self.post(node, "question", ticket, question).await?;
            Ok(answer.await?)
        };
        let answer = tokio::time::timeout(PATIENCE, exchange).await;
        self.awaited.lock().remove(&ticket);
        answer.ok().context("it did not answer in time")?
    }

    pub async fn next_question(&self) -> Option<Letter> {
        self.questions.1.recv_async().await.ok()
    }

    pub async fn answer(&self, question: &Letter, answer: String) -> anyhow::Result<()> {
        self.post(question.from, "answer", question.ticket, answer).await
    }

    async fn post(
        &self,
        to: u16,
        kind: &'static str,
        ticket: u64,
        text: String,
    ) -> anyhow::Result<()> {
        let (server, from) = (self.server.clone(), self.node);
        let post = move || {
            stream::append(to, from, (("ticket", ticket), (kind, text)))
                .exec(&mut server.connect()?)
        };
        Ok(tokio::task::spawn_blocking(post).await??)
    }

    /// Takes an entry of this node's stream, if it is a letter.
    pub(super) fn take(&self, entry: &redis::streams::StreamId) {
        let letter = |kind| {
            Some(Letter {
                from: entry.get("from")?,
                ticket: entry.get("ticket")?,
                text: entry.get(kind)?,
            })
        };
        if let Some(question) = letter("question") {
            let _ = self.questions.0.try_send(question);
        } else if let Some(answer) = letter("answer")
            && let Some(asker) = self.awaited.lock().remove(&answer.ticket)
        {
            let _ = asker.send(answer.text);
        }
    }
}
