//! A client of the daemon. It needs a tokio runtime.

use std::error::Error as _;
use std::io::{self, Write};
use std::path::Path;

use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tonic::{Code, Streaming};

use super::Summary;
use super::convert::MESH_FORMATS;
use super::dial::{ConnectOptions, Rpc, root_cause};
use super::wire::{self, feed_request, feed_response};
use crate::atlas::Selection;
use crate::formats::{SurfaceFormat, write_atomically};
use crate::{Error, ErrorKind, FrameCounts, Measurement, MeshReplica, Result};

/// A connection to a daemon. It is cheap to clone, and connects again by itself after a break.
#[derive(Clone, Debug)]
pub struct Client {
    pub(super) rpc: Rpc,
}

impl Client {
    /// Connects to an address such as `http://127.0.0.1:7700`. The scheme may be left out.
    pub async fn connect(url: &str) -> Result<Self> {
        Self::connect_with(url, &ConnectOptions::default()).await
    }

    /// Connects with a token, or over TLS to an `https://` address.
    pub async fn connect_with(url: &str, options: &ConnectOptions) -> Result<Self> {
        Ok(Self { rpc: options.dial(url).await? })
    }

    /// Makes the daemon drop frames until [`Self::resume`].
    pub async fn pause(&self) -> Result<()> {
        self.rpc.clone().pause(wire::PauseRequest {}).await.map(drop).map_err(failure)
    }

    /// Ends a pause.
    pub async fn resume(&self) -> Result<()> {
        self.rpc.clone().resume(wire::ResumeRequest {}).await.map(drop).map_err(failure)
    }

    /// Empties the daemon's map.
    pub async fn reset(&self) -> Result<()> {
        self.rpc.clone().reset(wire::ResetRequest {}).await.map(drop).map_err(failure)
    }

    /// Returns once the daemon has every frame from before the call on disk.
    pub async fn save(&self) -> Result<()> {
        self.rpc.clone().save(wire::SaveRequest {}).await.map(drop).map_err(failure)
    }

    /// Writes the daemon's surface to a file, and returns its size.
    pub(crate) async fn download(&self, format: SurfaceFormat, selection: Selection, out: &Path) -> Result<usize> {
        let (format, _) = MESH_FORMATS.into_iter().find(|&(_, known)| known == format).expect("each is listed");
        let (region, frame) = (selection.region.map(Into::into), selection.frame);
        let request = wire::ExportMeshRequest {
            format: format.into(),
            region,
            frame,
            regularize: selection.regularize.map(|_| true),
        };
        let (mut chunks, mut bytes) = (self.rpc.clone().export_mesh(request).await.map_err(failure)?.into_inner(), 0);
        let mut next = || Handle::current().block_on(chunks.message()).map_err(|it| io::Error::other(failure(it)));
        tokio::task::block_in_place(|| {
            write_atomically(out, |file| {
                while let Some(chunk) = next()? {
                    bytes += file.write_all(&chunk.data).map(|()| chunk.data.len())?;
                }
                Ok(())
            })
        })?;
        Ok(bytes)
    }

    pub(crate) async fn status(&self) -> Result<Summary> {
        Ok(Summary(self.rpc.clone().get_status(wire::GetStatusRequest {}).await.map_err(failure)?.into_inner()))
    }

    /// Opens a stream for live sensors. If the daemon falls behind, it sheds frames.
    pub async fn feed(&self) -> Result<FeedStream> {
        FeedStream::open(self.rpc.clone(), false).await
    }

    /// Opens a stream for recorded data. If the daemon falls behind, sending waits.
    pub async fn feed_lossless(&self) -> Result<FeedStream> {
        FeedStream::open(self.rpc.clone(), true).await
    }

    /// Follows the daemon's mesh into a replica.
    pub fn follow_mesh(&self, options: WatchOptions) -> MeshFollower {
        let (rpc, replica) = (self.rpc.clone(), MeshReplica::default());
        MeshFollower { rpc, request: options.0, subscribing: None, deltas: None, replica }
    }
}

pub(super) fn failure(status: tonic::Status) -> Error {
    // A status with a source was made on this side. A daemon's refusal of TLS shows only at the first call.
    if status.source().is_some() {
        let mend = "if the daemon is running, see whether it needs https://, or --tls-cert and --tls-key";
        return Error::new(
            ErrorKind::Link,
            format_args!("the link to the daemon failed: {}; {mend}", root_cause(&status)),
        );
    }
    let kind = match status.code() {
        Code::InvalidArgument
        | Code::FailedPrecondition
        | Code::OutOfRange
        | Code::Unauthenticated
        | Code::PermissionDenied => ErrorKind::Input,
        Code::Unavailable | Code::Unknown | Code::Cancelled | Code::Internal => ErrorKind::Link,
        // After a break, the daemon may still hold this client's own place.
        Code::ResourceExhausted => ErrorKind::Link,
        _ => ErrorKind::Other,
    };
    Error::new(kind, format_args!("the call to the daemon failed: {}", status.message()))
}

/// Measurements on their way to a daemon. What it finds wrong with them is logged through `tracing`.
#[derive(Debug)]
pub struct FeedStream {
    requests: flume::Sender<wire::FeedRequest>,
    /// Reads the responses. `None` once its result is taken.
    outcome: Option<JoinHandle<Result<FrameCounts>>>,
}

impl FeedStream {
    async fn open(mut rpc: Rpc, lossless: bool) -> Result<Self> {
        let (requests, stream) = flume::bounded(4);
        let responses = rpc.feed(stream.into_stream()).await.map_err(failure)?.into_inner();
        let mut feed = Self { requests, outcome: Some(tokio::spawn(read_responses(responses))) };
        feed.send_item(feed_request::Item::Options(wire::FeedOptions { lossless })).await?;
        Ok(feed)
    }

    /// Sends a calibration, a pose or a frame.
    pub async fn send(&mut self, measurement: impl Into<Measurement>) -> Result<()> {
        self.send_item(measurement.into().into()).await
    }

    async fn send_item(&mut self, item: feed_request::Item) -> Result<()> {
        let closed = || Error::new(ErrorKind::Link, "the stream to the daemon is closed");
        let reader = self.outcome.as_mut().ok_or_else(closed)?;
        let outcome = tokio::select! {
            Ok(()) = self.requests.send_async(wire::FeedRequest { item: Some(item) }) => return Ok(()),
            outcome = reader => outcome,
        };
        self.outcome = None;
        Err(outcome.ok().and_then(Result::err).unwrap_or_else(closed))
    }

    /// Ends the stream, and waits until each of its frames is in the map or dropped.
    pub async fn finish(self) -> Result<FrameCounts> {
        drop(self.requests);
        self.outcome
            .ok_or_else(|| Error::new(ErrorKind::Link, "the stream to the daemon had broken"))?
            .await
            .map_err(Error::other)?
    }
}

async fn read_responses(mut responses: Streaming<wire::FeedResponse>) -> Result<FrameCounts> {
    let (mut summary, warnings) = (None, crate::actors::Warnings::default());
    while let Some(response) = responses.message().await.map_err(failure)? {
        match response.item {
            Some(feed_response::Item::Notice(wire::Notice { dropped, text, .. })) if dropped.is_empty() => {
                warnings.warn("", text)
            }
            Some(feed_response::Item::Notice(wire::Notice { dropped, text, .. })) => {
                warnings.warn(&dropped, format!("frame dropped as {dropped}: {text}"));
            }
            Some(feed_response::Item::Summary(counts)) => summary = Some(counts.into()),
            None => {}
        }
    }
    summary.ok_or_else(|| Error::new(ErrorKind::Link, "the daemon ended the stream with no summary"))
}

/// Which part of the mesh to follow, and how fast. The default is all of it, as fast as it changes.
#[derive(Clone, Debug, Default)]
pub struct WatchOptions(wire::WatchMeshRequest);

impl WatchOptions {
    /// Only patches that may reach into a box, given by its corners in metres in the map's frame.
    #[must_use]
    pub fn with_region(mut self, min: [f64; 3], max: [f64; 3]) -> Self {
        self.0.region = Some(wire::Box { min: Some(min.into()), max: Some(max.into()) });
        self
    }

    /// At most this many bytes a second.
    #[must_use]
    pub fn with_rate_limit(mut self, bytes_per_second: u64) -> Self {
        self.0.max_bytes_per_second = bytes_per_second;
        self
    }
}

/// Keeps a [`MeshReplica`] in step with a daemon.
#[derive(Debug)]
pub struct MeshFollower {
    rpc: Rpc,
    request: wire::WatchMeshRequest,
    /// A task, so that a caller who drops each `advance` sooner than the daemon answers still gets on.
    subscribing: Option<JoinHandle<Result<Streaming<wire::MeshDelta>>>>,
    deltas: Option<Streaming<wire::MeshDelta>>,
    replica: MeshReplica,
}

impl MeshFollower {
    /// Waits for the next delta and applies it. After an error, the next call resumes where the replica stands.
    /// Dropping the future loses nothing.
    pub async fn advance(&mut self) -> Result<&MeshReplica> {
        let deltas = match &mut self.deltas {
            Some(deltas) => deltas,
            None => {
                let deltas = self.subscribe().await?;
                self.deltas.insert(deltas)
            }
        };
        let ended = || Error::new(ErrorKind::Link, "the daemon ended the stream");
        let applied =
            deltas.message().await.map_err(failure).and_then(|delta| self.replica.apply(delta.ok_or_else(ended)?));
        self.deltas.take_if(|_| applied.is_err());
        applied.map(|()| &self.replica)
    }

    async fn subscribe(&mut self) -> Result<Streaming<wire::MeshDelta>> {
        self.replica.caught_up = false;
        let request = wire::WatchMeshRequest { cursor: self.replica.cursor.clone(), ..self.request.clone() };
        let mut rpc = self.rpc.clone();
        let call = async move { Ok(rpc.watch_mesh(request).await.map_err(failure)?.into_inner()) };
        let outcome = self.subscribing.get_or_insert_with(|| tokio::spawn(call)).await;
        self.subscribing = None;
        outcome.map_err(Error::other)?
    }

    /// The mesh so far.
    pub fn replica(&self) -> &MeshReplica {
        &self.replica
    }
}
