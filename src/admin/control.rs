//! The Unix socket by which commands reach the daemon: one line of JSON each way, except that an export
//! is answered with many lines.

use std::fs::{self, File};
use std::io::{self, BufRead, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::export::{Export, Pieces};
use super::operations::{self, AdminContext, Operation, Reload};
use crate::background;
use crate::config::Name;

const FILE_NAME: &str = "emgd.sock";
const MAX_REQUEST_BYTES: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
pub enum ControlRequest {
    /// `Order` and `Status` must keep their encoding: during an upgrade, the new `emgd` command
    /// talks to a daemon of an earlier release.
    Order(Lifecycle),
    Status,
    Snapshot,
    /// From `emgd learn`. `changes` is hex of the format in which counts are stored.
    Teach {
        memory: Name,
        signature: u64,
        changes: String,
    },
    /// An operation's `PATH`, and its request as JSON.
    Operation(String, serde_json::Value),
    Export(Export),
}

/// A line of the answer to an export. Without `End`, the export has been cut short.
#[derive(Serialize, Deserialize)]
pub enum ExportLine {
    Warnings(Vec<String>),
    Text(String),
    End,
}

#[derive(Serialize, Deserialize)]
pub enum Lifecycle {
    Reload,
    Stop,
}

/// Calls `open` with a path to the socket that is short enough for a socket address, however deep
/// the directory lies.
fn at_socket<T>(dir: &Path, open: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = dir.join(FILE_NAME);
    if path.as_os_str().len() < 100 {
        return open(&path);
    }
    let dir = File::open(dir)?;
    open(Path::new(&format!("/proc/self/fd/{}/{FILE_NAME}", dir.as_raw_fd())))
}

/// Whether a daemon runs in `dir`. Also true if we lack the permission to find out.
pub fn is_running(dir: &Path) -> bool {
    let reached = at_socket(dir, |path| std::os::unix::net::UnixStream::connect(path));
    reached.err().is_none_or(|error| error.kind() == io::ErrorKind::PermissionDenied)
}

/// Sends a request to the daemon that runs in `dir`. The reply can be read from the result.
fn send(dir: &Path, request: &ControlRequest) -> anyhow::Result<impl BufRead + use<>> {
    let mut stream =
        at_socket(dir, |path| std::os::unix::net::UnixStream::connect(path)).map_err(|error| {
            match error.kind() {
                io::ErrorKind::PermissionDenied => anyhow!(
                    "only the owner of {} may command its emgd; run this as that user",
                    dir.display()
                ),
                _ => anyhow!(
                    "emgd is not running in {}; start it, or name its directory with --dir",
                    dir.display()
                ),
            }
        })?;
    writeln!(stream, "{}", serde_json::to_string(request)?)?;
    Ok(io::BufReader::with_capacity(64 << 10, stream))
}

/// Sends a request to the daemon that runs in `dir`, and waits for the reply.
pub fn ask<T: DeserializeOwned>(dir: &Path, request: &ControlRequest) -> anyhow::Result<T> {
    let reply: Result<T, String> =
        serde_json::from_reader(send(dir, request)?).context("emgd gave no answer")?;
    reply.map_err(anyhow::Error::msg)
}

pub fn export(
    dir: &Path,
    request: Export,
) -> anyhow::Result<impl Iterator<Item = anyhow::Result<ExportLine>>> {
    Ok(send(dir, &ControlRequest::Export(request))?.lines().map(|line| {
        let reply: Result<ExportLine, String> =
            serde_json::from_str(&line?).context("the export was cut short")?;
        reply.map_err(anyhow::Error::msg)
    }))
}

pub fn call<O: Operation>(dir: &Path, operation: &O) -> anyhow::Result<O::Answer> {
    ask(dir, &ControlRequest::Operation(O::PATH.into(), serde_json::to_value(operation)?))
}

pub struct Caller(UnixStream);

impl Caller {
    pub async fn reply(mut self, result: anyhow::Result<impl Serialize>) {
        let reply =
            serde_json::to_vec(&result.map_err(|error| format!("{error:#}"))).unwrap_or_default();
        // Ignore a failed write: a caller that has disconnected needs no reply.
        let _ = tokio::time::timeout(Duration::from_secs(30), self.0.write_all(&reply)).await;
    }

    /// There is no time limit, since the caller may be a pager that a person reads.
    async fn reply_with_export(mut self, export: anyhow::Result<Pieces>) -> anyhow::Result<()> {
        let Pieces { warnings, pieces } = match export {
            Ok(export) => export,
            Err(error) => return self.write_line(Err(error)).await,
        };
        self.write_line(Ok(ExportLine::Warnings(warnings))).await?;
        while let Ok(piece) = pieces.recv_async().await {
            self.write_line(piece.map(ExportLine::Text)).await?;
        }
        self.write_line(Ok(ExportLine::End)).await
    }

    async fn write_line(&mut self, line: anyhow::Result<ExportLine>) -> anyhow::Result<()> {
        let line = line.map_err(|error| format!("{error:#}"));
        let line = background::run(move || serde_json::to_string(&line)).await?? + "\n";
        Ok(self.0.write_all(line.as_bytes()).await?)
    }
}

pub struct Socket {
    /// Callers that have asked for a stop, and wait for the reply until the daemon has stopped.
    pub stops: mpsc::Receiver<Caller>,
    path: PathBuf,
    _accepting: AbortOnDropHandle<()>,
}

impl Socket {
    /// The directory's lock is already held, so an existing socket file was left by a crash.
    pub fn open(dir: &Path, context: AdminContext) -> anyhow::Result<Socket> {
        let path = dir.join(FILE_NAME);
        let _ = fs::remove_file(&path);
        let listener = at_socket(dir, |path| UnixListener::bind(path))
            .with_context(|| format!("cannot create {}", path.display()))?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600))?;
        let (sender, stops) = mpsc::channel(16);
        let accepting = tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => {
                        drop(tokio::spawn(serve(stream, context.clone(), sender.clone())))
                    }
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        });
        Ok(Socket { stops, path, _accepting: AbortOnDropHandle::new(accepting) })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn serve(mut stream: UnixStream, context: AdminContext, stops: mpsc::Sender<Caller>) {
    let mut line = String::new();
    let _ = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).read_line(&mut line).await;
    let caller = Caller(stream);
    let unknown = "the running emgd does not know this request";
    match serde_json::from_str(&line) {
        Ok(ControlRequest::Order(Lifecycle::Stop)) => drop(stops.send(caller).await),
        Ok(ControlRequest::Order(Lifecycle::Reload)) => {
            caller.reply(Reload::default().run(context).await.map(|reloaded| reloaded.lines)).await
        }
        Ok(ControlRequest::Status) => caller.reply(context.handle.status().await).await,
        Ok(ControlRequest::Snapshot) => caller.reply(context.handle.snapshot().await).await,
        Ok(ControlRequest::Teach { memory, signature, changes }) => {
            let taught =
                async { context.handle.teach(memory, signature, hex::decode(changes)?).await };
            caller.reply(taught.await).await
        }
        Ok(ControlRequest::Operation(path, json)) => match operations::find(&path) {
            Some(entry) => caller.reply((entry.run)(context, json).await).await,
            None => caller.reply(Err::<(), _>(anyhow!(unknown))).await,
        },
        Ok(ControlRequest::Export(export)) => {
            drop(caller.reply_with_export(export.start(context).await).await)
        }
        Err(error) => caller.reply(Err::<(), _>(error).context(unknown)).await,
    }
}
