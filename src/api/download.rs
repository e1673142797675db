//! A file that is made on a thread of its own and sent as fast as the link takes it.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use futures_util::Stream;
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;

use super::hub::Hub;
use super::wire::FileChunk;

const CHUNK_BYTES: usize = 256 << 10;

struct Link {
    chunks: flume::Sender<Result<FileChunk, Status>>,
    /// A receiver that takes nothing for this long loses its export, so that the next may start.
    patience: Duration,
}

impl Write for Link {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(CHUNK_BYTES)];
        let chunk = FileChunk { data: bytes::Bytes::copy_from_slice(bytes) };
        self.chunks.send_timeout(Ok(chunk), self.patience).map_err(|_| io::Error::other("it was not read"))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn mesh(hub: Arc<Hub>, seat: OwnedSemaphorePermit) -> impl Stream<Item = Result<FileChunk, Status>> {
    use futures_util::StreamExt;

    let (chunks, received) = flume::bounded(2);
    let made = tokio::task::spawn_blocking(move || {
        let (shared, _seat) = (&hub.pipeline.shared, seat);
        let mut out =
            BufWriter::with_capacity(CHUNK_BYTES, Link { chunks, patience: shared.config.server.idle_timeout });
        shared.atlas.mesh().ply_to(&mut out).and_then(|()| out.flush())
    });
    let failure = futures_util::stream::once(made).filter_map(|outcome| async {
        let error = outcome.unwrap_or_else(|panic| Err(panic.into())).err()?;
        Some(Err(Status::aborted(format!("the export failed: {error}"))))
    });
    received.into_stream().chain(failure)
}
