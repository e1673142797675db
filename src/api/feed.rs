//! The daemon's end of a `Feed` call.

use std::sync::Arc;
use std::time::Instant;

use futures_util::{Stream, StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tonic::{Code, Status, Streaming};

use super::hub::{Hub, Phase, stopping};
use super::wire::{self, feed_request::Item, feed_response};
use crate::actors::{Feed, Notice, Pace, Receipts};
use crate::{Cloud, DepthFrame, Error, ImuSample, Measurement, OdometryFrame, Result, StampedPose, StereoFrame};

/// Reads the requests in a task of their own, so that a sender need not read the responses.
pub(super) fn serve(
    hub: Arc<Hub>,
    seat: OwnedSemaphorePermit,
    requests: Streaming<wire::FeedRequest>,
) -> impl Stream<Item = Result<wire::FeedResponse, Status>> {
    let (mut feed, receipts) = hub.pipeline.open_feed(Pace::Live);
    let (ended, ending) = oneshot::channel();
    tokio::spawn(async move {
        let outcome = tokio::select! {
            outcome = read(&hub, &mut feed, requests) => outcome,
            () = hub.reached(Phase::Draining) => Err(stopping()),
        };
        let _ = feed.ended.set(Instant::now());
        let _ = ended.send(outcome);
        drop(seat);
    });
    responses(receipts, ending)
}

async fn read(hub: &Hub, feed: &mut Arc<Feed>, mut requests: Streaming<wire::FeedRequest>) -> Result<(), Status> {
    for request in 0.. {
        let Some(message) = requests.message().await.map_err(|status| explain(hub, status))? else { break };
        let checked = match message.item {
            Some(Item::Options(options)) => set_options(feed, options, request).map(|()| None),
            Some(Item::Calibration(item)) => {
                Measurement::try_from(item).map(|it| Some(Ok(it))).map_err(|e| e.within("calibration"))
            }
            Some(Item::Pose(item)) => {
                StampedPose::try_from(item).map(|it| Some(Ok(it.into()))).map_err(|e| e.within("pose"))
            }
            Some(Item::Imu(item)) => {
                ImuSample::try_from(item).map(|it| Some(Ok(it.into()))).map_err(|e| e.within("imu"))
            }
            Some(Item::Odometry(item)) => {
                OdometryFrame::try_from(item).map(|it| Some(Ok(it.into()))).map_err(|e| e.within("odometry"))
            }
            // A faulty frame goes on to be counted.
            Some(Item::Depth(item)) => Ok(Some(DepthFrame::try_from(item).map(Into::into))),
            Some(Item::Stereo(item)) => Ok(Some(StereoFrame::try_from(item).map(Into::into))),
            Some(Item::Cloud(item)) => Ok(Some(Cloud::try_from(item).map(Into::into))),
            Some(Item::Scan(item)) => Ok(Some(Cloud::try_from(item).map(Into::into))),
            None => Err(Error::input(
                "item",
                "is empty, or of a kind that this daemon does not know",
                "set one, or upgrade voxeld",
            )),
        };
        match checked {
            Ok(Some(reading)) => hub.pipeline.submit(feed, request, reading).await,
            Ok(None) => {}
            Err(error) => feed.origin(request).warn("invalid_message", error),
        }
    }
    Ok(())
}

fn set_options(feed: &mut Arc<Feed>, options: wire::FeedOptions, request: u64) -> Result<()> {
    let feed = Arc::get_mut(feed).filter(|_| request == 0);
    let feed =
        feed.ok_or_else(|| Error::input("options", "came after the stream's start", "send them as its first message"))?;
    feed.pace = if options.lossless { Pace::Lossless } else { Pace::Live };
    Ok(())
}

/// tonic refuses an oversized message from its length prefix, but does not say how to mend it.
fn explain(hub: &Hub, status: Status) -> Status {
    if status.code() != Code::OutOfRange {
        return status;
    }
    let text = format!("{}; send smaller or compressed images, or raise server.max_message", status.message());
    hub.warn("message_size", text.clone());
    Status::out_of_range(text)
}

/// The notices, then the summary, then the reason if the stream ended badly.
fn responses(
    receipts: Receipts,
    ending: oneshot::Receiver<Result<(), Status>>,
) -> impl Stream<Item = Result<wire::FeedResponse, Status>> {
    let notices = receipts.notices.clone().into_stream().map(|Notice { request, dropped, text }| {
        let dropped = dropped.map_or("", |reason| reason.name()).into();
        feed_response::Item::Notice(wire::Notice { request, dropped, text })
    });
    let summary = stream::once(async move { feed_response::Item::Summary(receipts.counts().into()) });
    let failure = stream::once(ending).filter_map(|outcome| async { outcome.ok()?.err().map(Err) });
    notices.chain(summary).map(|item| Ok(wire::FeedResponse { item: Some(item) })).chain(failure)
}
