//! A buffered connection, which reads whole PDUs and writes queued PDUs in batches.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use anyhow::{Context as _, bail};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::dial;
use super::tls::{Stream, Tls};
use crate::config::Endpoint;
use crate::ids::LinkId;
use crate::logs::{PduDirection, PduLog};
use crate::smpp::{
    BadLength, Bind, Command, Frames, Header, OK, Role, Status, StatusName, whole_frames,
};

/// The read buffer starts small, so that many idle binds cost little, and grows for a busy bind.
const LEAST_READ: usize = 1 << 10;
const MOST_READ: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum WireError {
    #[error("the peer closed the connection")]
    Closed,
    #[error(transparent)]
    BadLength(#[from] BadLength),
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Debug, thiserror::Error)]
#[error("the bind was refused with {}", StatusName(*.0))]
pub struct BindRefused(pub Status);

pub enum Progress {
    /// Whole PDUs.
    Read(Vec<u8>),
    Wrote,
}

pub struct Wire {
    stream: Box<dyn Stream>,
    input: Vec<u8>,
    read_size: usize,
    /// Append whole PDUs here; they leave with the next `exchange`, `read` or `flush`.
    pub output: Vec<u8>,
    /// How many bytes of `output` are in the PDU log, and how many are written to the socket.
    logged: usize,
    written: usize,
    pub(super) log: Option<(Arc<PduLog>, LinkId)>,
}

impl Wire {
    pub fn new(stream: impl Stream + 'static) -> Wire {
        let (input, output, log) = Default::default();
        Wire {
            stream: Box::new(stream),
            input,
            read_size: LEAST_READ,
            output,
            logged: 0,
            written: 0,
            log,
        }
    }

    /// Connects to `host`, trying its IP addresses in turn, starting at the index `first`.
    pub async fn dial(
        host: &Endpoint,
        from: Option<IpAddr>,
        first: usize,
        tls: Option<&Tls>,
    ) -> anyhow::Result<Wire> {
        let mut addresses = dial::resolve(host, from).await?;
        let first = first % addresses.len();
        addresses.rotate_left(first);
        let stream = dial::connect_any(addresses, from).await;
        let stream = stream.with_context(|| format!("cannot connect to {host}"))?;
        Wire::over(stream, tls).await.with_context(|| format!("TLS with {host} failed"))
    }

    pub async fn over(stream: TcpStream, tls: Option<&Tls>) -> io::Result<Wire> {
        Tls::wrap(tls, stream).await.map(Wire::new)
    }

    /// Binds, and leaves whatever follows the response for the next read.
    pub async fn bind(&mut self, role: Role, bind: Bind<'_>, sequence: u32) -> anyhow::Result<()> {
        Header::request(role.command(), sequence)
            .write_with(&mut self.output, |out| bind.write(out));
        loop {
            let (header, _) = self.read_one().await?;
            match header.command {
                Command::EnquireLink => header.answer(OK).write(&mut self.output, &[]),
                command if !command.is_response() => {
                    header.nack(Status::EsmeRinvbndsts).write(&mut self.output, &[])
                }
                command if command == role.command().matching_response() && header.status == OK => {
                    return Ok(());
                }
                _ => bail!(BindRefused(header.status)),
            }
        }
    }

    pub fn unsent(&self) -> usize {
        self.output.len() - self.written
    }

    /// Waits until something is written or, if `may_read`, whole PDUs have come. Safe to cancel.
    pub async fn exchange(&mut self, may_read: bool) -> Result<Progress, WireError> {
        std::future::poll_fn(|context| {
            if !self.output.is_empty() && self.poll_write(context)?.is_ready() {
                return Poll::Ready(Ok(Progress::Wrote));
            }
            if !may_read {
                return Poll::Pending;
            }
            let whole = ready!(self.poll_frames(context))?;
            Poll::Ready(Ok(Progress::Read(self.consume(whole))))
        })
        .await
    }

    /// The next whole PDUs. Safe to cancel.
    pub async fn read(&mut self) -> Result<Vec<u8>, WireError> {
        loop {
            if let Progress::Read(pdus) = self.exchange(true).await? {
                return Ok(pdus);
            }
        }
    }

    /// Writes all pending output, and then reads exactly one PDU.
    pub async fn read_one(&mut self) -> Result<(Header, Vec<u8>), WireError> {
        self.flush().await?;
        std::future::poll_fn(|context| self.poll_frames(context)).await?;
        let pdu = Frames(&self.input).next().ok_or(WireError::Closed)?;
        let (one, size) = ((pdu.header, pdu.body.to_vec()), pdu.size());
        self.consume(size);
        Ok(one)
    }

    pub async fn flush(&mut self) -> Result<(), WireError> {
        while !self.output.is_empty() {
            self.exchange(false).await?;
        }
        Ok(())
    }

    pub async fn close(mut self) {
        if self.flush().await.is_ok() {
            let _ = self.stream.shutdown().await;
        }
    }

    /// Frees the buffer space that a burst of traffic has left.
    pub fn shrink(&mut self) {
        self.read_size = LEAST_READ;
        self.input.shrink_to(LEAST_READ);
        self.output.shrink_to_fit();
    }

    fn consume(&mut self, length: usize) -> Vec<u8> {
        let pdus = self.input[..length].to_vec();
        self.input.drain(..length);
        self.log.iter().for_each(|(log, link)| log.pdus(*link, PduDirection::Received, &pdus));
        pdus
    }

    /// Reads until the input starts with whole PDUs, and returns their length.
    fn poll_frames(&mut self, context: &mut Context) -> Poll<Result<usize, WireError>> {
        loop {
            if let whole @ 1.. = whole_frames(&self.input)? {
                return Poll::Ready(Ok(whole));
            }
            self.input.reserve(self.read_size);
            let mut room = bytes::BufMut::limit(&mut self.input, self.read_size);
            match ready!(tokio_util::io::poll_read_buf(
                Pin::new(&mut self.stream),
                context,
                &mut room
            )) {
                Ok(0) => return Poll::Ready(Err(WireError::Closed)),
                Ok(count) if count == self.read_size => self.read_size = (count * 4).min(MOST_READ),
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    return Poll::Ready(Err(WireError::Closed));
                }
                Err(error) => return Poll::Ready(Err(error.into())),
            }
        }
    }

    fn poll_write(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.log.iter().for_each(|(log, link)| {
            log.pdus(*link, PduDirection::Sent, &self.output[self.logged..])
        });
        self.logged = self.output.len();
        if self.unsent() > 0 {
            match ready!(
                Pin::new(&mut self.stream).poll_write(context, &self.output[self.written..])
            )? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
        if self.unsent() == 0 {
            // TLS buffers written bytes until it is flushed.
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        }
        if self.written >= self.unsent() {
            self.output.drain(..self.written);
            (self.logged, self.written) = (self.output.len(), 0);
        }
        Poll::Ready(Ok(()))
    }
}
