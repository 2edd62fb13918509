//! The thread that makes the checkpoints. It also does all other slow work on the stores, such as
//! loading counts, taking a snapshot and reopening after an error.

use std::sync::Arc;
use std::thread::JoinHandle;

use flume::RecvTimeoutError;

use super::stores::Stores;
use crate::storage::Stored;

type Job = Box<dyn FnOnce(&mut Stores) + Send>;

/// The thread ends, and closes the stores, when the last clone is dropped.
#[derive(Clone)]
pub struct Checkpointer {
    jobs: flume::Sender<Job>,
    _thread: Arc<Joined>,
}

/// Waits for the thread when it is dropped, because the process must not exit while RocksDB closes.
struct Joined(Option<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}

impl Checkpointer {
    pub fn start(mut stores: Stores) -> std::io::Result<Checkpointer> {
        let (sender, jobs) = flume::unbounded::<Job>();
        let thread = std::thread::Builder::new().name("checkpoints".into()).spawn(move || {
            loop {
                match jobs.recv_timeout(stores.checkpoint_if_due()) {
                    Ok(job) => job(&mut stores),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        })?;
        Ok(Checkpointer { jobs: sender, _thread: Arc::new(Joined(Some(thread))) })
    }

    /// Jobs are done in the order in which they are posted.
    pub fn post(&self, job: impl FnOnce(&mut Stores) + Send + 'static) {
        let _ = self.jobs.send(Box::new(job));
    }

    pub async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Stores) -> Stored<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let (result, answer) = tokio::sync::oneshot::channel();
        self.post(|stores| drop(result.send(job(stores))));
        Ok(answer.await??)
    }
}
