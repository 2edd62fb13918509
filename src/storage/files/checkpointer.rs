//! A thread that makes the checkpoints, and does all else with the stores that takes time.

use std::sync::Arc;
use std::thread::JoinHandle;

use flume::RecvTimeoutError;

use super::stores::Shelf;
use crate::storage::Stored;

type Job = Box<dyn FnOnce(&mut Shelf) + Send>;

/// The thread ends, and closes the stores, when the last clone is dropped.
#[derive(Clone)]
pub struct Keeper {
    jobs: flume::Sender<Job>,
    _thread: Arc<Joined>,
}

/// The process must not exit while RocksDB closes.
struct Joined(Option<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}

impl Keeper {
    pub fn start(mut shelf: Shelf) -> std::io::Result<Keeper> {
        let (sender, jobs) = flume::unbounded::<Job>();
        let thread = std::thread::Builder::new().name("keeper".into()).spawn(move || {
            loop {
                match jobs.recv_timeout(shelf.attend()) {
                    Ok(job) => job(&mut shelf),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        })?;
        Ok(Keeper { jobs: sender, _thread: Arc::new(Joined(Some(thread))) })
    }

    /// Jobs are done in the order in which they are posted.
    pub fn post(&self, job: impl FnOnce(&mut Shelf) + Send + 'static) {
        let _ = self.jobs.send(Box::new(job));
    }

    pub async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Shelf) -> Stored<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let (result, answer) = tokio::sync::oneshot::channel();
        self.post(|shelf| drop(result.send(job(shelf))));
        Ok(answer.await??)
    }
}
