//! Buffers log lines, and hands them in chunks to a thread that writes them.

use std::io::Write;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};

use super::file::Shared;

/// The buffer is handed to the thread when it reaches this size, if no flush comes first.
const CHUNK_BYTES: usize = 64 << 10;
/// How many chunks may wait for the disk. Further chunks are dropped, and counted as lost lines.
const BACKLOG_CHUNKS: usize = 1024;

pub struct LogWriter {
    buffer: Mutex<Buffer>,
    pub shared: Arc<Shared>,
    _worker: WorkerGuard,
}

struct Buffer {
    bytes: Vec<u8>,
    writer: NonBlocking,
}

impl LogWriter {
    pub fn new(name: &str, sink: impl Write + Send + 'static, shared: Arc<Shared>) -> LogWriter {
        let builder =
            NonBlockingBuilder::default().buffered_lines_limit(BACKLOG_CHUNKS).thread_name(name);
        let (writer, worker) = builder.finish(sink);
        LogWriter {
            buffer: Mutex::new(Buffer { bytes: Vec::new(), writer }),
            shared,
            _worker: worker,
        }
    }

    /// Lets `write` add bytes to the buffer. Those bytes are never split between two chunks.
    pub fn append(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let buffer = &mut *self.buffer.lock();
        write(&mut buffer.bytes);
        if buffer.bytes.len() >= CHUNK_BYTES {
            self.hand_over(buffer);
        }
    }

    pub fn flush(&self) {
        self.hand_over(&mut self.buffer.lock());
    }

    fn hand_over(&self, buffer: &mut Buffer) {
        if buffer.bytes.is_empty() {
            return;
        }
        let counter = buffer.writer.error_counter();
        let dropped = counter.dropped_lines();
        if buffer.writer.write_all(&buffer.bytes).is_err() || counter.dropped_lines() > dropped {
            self.shared.count_lost(&buffer.bytes);
        }
        buffer.bytes.clear();
    }
}

impl Drop for LogWriter {
    fn drop(&mut self) {
        self.flush();
    }
}
