//! A file that is made on a thread of its own and sent as fast as the link takes it.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;

use super::convert::{MESH_FORMATS, optional};
use super::hub::Hub;
use super::wire::{ExportMeshRequest, FileChunk};
use crate::actors::in_background;
use crate::atlas::Selection;
use crate::formats::Surface;
use crate::store::scratch_folder;
use crate::{Error, Result};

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

pub(super) fn mesh(
    hub: Arc<Hub>,
    seat: OwnedSemaphorePermit,
    request: ExportMeshRequest,
) -> Result<impl Stream<Item = Result<FileChunk, Status>>> {
    let unknown = || Error::input("format", format_args!("{} is unknown", request.format), "give a MeshFormat");
    let (_, format) =
        MESH_FORMATS.into_iter().find(|&(known, _)| known as i32 == request.format).ok_or_else(unknown)?;
    let settings = hub.pipeline.shared.config.regularize;
    let regularize = request.regularize.unwrap_or(settings.enabled).then_some(settings.strength);
    let selection =
        Selection { region: optional("region", request.region)?, frame: request.frame, robot: None, regularize };
    let (chunks, received) = flume::bounded(2);
    let made = tokio::task::spawn_blocking(move || {
        let (shared, _seat) = (&hub.pipeline.shared, seat);
        shared.keeper.prepare_snapshot();
        let gather = || Surface::of(&shared.atlas, selection, shared.keeper.budget.window(), scratch_folder());
        let mut surface = in_background("export")?.install(gather)?;
        let mut out =
            BufWriter::with_capacity(CHUNK_BYTES, Link { chunks, patience: shared.config.server.idle_timeout });
        surface.write(format, &mut out).and_then(|()| out.flush()).map_err(Error::other)
    });
    let failure = futures_util::stream::once(made).filter_map(|outcome| async {
        let error = outcome.unwrap_or_else(|panic| Err(Error::other(panic))).err()?;
        Some(Err(Status::aborted(format!("the export failed: {error}"))))
    });
    Ok(received.into_stream().chain(failure))
}
