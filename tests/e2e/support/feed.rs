//! The sender's end of a `Feed` call.

use tokio::task::JoinHandle;
use tonic::{Status, Streaming};

use super::wire::{self, feed_response};
use super::{Daemon, Item, patiently};

/// Counts in which every frame is accounted for.
pub fn tally(integrated: u64, dropped: &[(&str, u64)]) -> wire::FrameCounts {
    let received = integrated + dropped.iter().map(|(_, count)| count).sum::<u64>();
    let dropped = dropped.iter().map(|&(reason, count)| (reason.into(), count)).collect();
    wire::FrameCounts { received, integrated, dropped, ..Default::default() }
}

/// All that the daemon answered.
#[derive(Debug, Default)]
pub struct Receipt {
    pub notices: Vec<wire::Notice>,
    pub counts: wire::FrameCounts,
}

impl Receipt {
    #[track_caller]
    pub fn only_notice(&self) -> &wire::Notice {
        assert_eq!(self.notices.len(), 1, "{self:#?}");
        &self.notices[0]
    }
}

pub struct Feed {
    requests: flume::Sender<wire::FeedRequest>,
    receipt: JoinHandle<Result<Receipt, Status>>,
}

impl Feed {
    pub async fn live(daemon: &Daemon) -> Self {
        let (requests, stream) = flume::bounded(4);
        let responses = daemon.rpc().feed(stream.into_stream()).await.unwrap().into_inner();
        Self { requests, receipt: tokio::spawn(read(responses)) }
    }

    pub async fn lossless(daemon: &Daemon) -> Self {
        let feed = Self::live(daemon).await;
        feed.send([Item::Options(wire::FeedOptions { lossless: true, ..Default::default() })]).await;
        feed
    }

    /// If the stream has broken, [`Self::finish`] says why.
    pub async fn send(&self, items: impl IntoIterator<Item = impl Into<Option<Item>>>) {
        for item in items {
            let request = wire::FeedRequest { item: item.into(), ..Default::default() };
            let _ = patiently("room in the feed", self.requests.send_async(request)).await;
        }
    }

    pub async fn finish(self) -> Result<Receipt, Status> {
        drop(self.requests);
        patiently("the feed's summary", self.receipt).await.unwrap()
    }
}

async fn read(mut responses: Streaming<wire::FeedResponse>) -> Result<Receipt, Status> {
    let mut receipt = Receipt::default();
    while let Some(response) = responses.message().await? {
        match response.item.unwrap() {
            feed_response::Item::Notice(notice) => receipt.notices.push(notice),
            feed_response::Item::Summary(counts) => receipt.counts = counts,
        }
    }
    Ok(receipt)
}
