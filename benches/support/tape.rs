//! A recording as the messages that `voxeld replay` makes of it, so that a benchmark can send them as it likes.

use std::io::Cursor;

use axum::extract::Request;
use futures_util::{TryStreamExt, stream};
use tonic::{Response, Status, Streaming};

use crate::support::{Folder, Item, wire};

/// `arguments` are those of `replay`, after the recording.
pub async fn tape(recording: &std::path::Path, arguments: &str) -> Vec<Item> {
    let (items, taken) = flume::unbounded();
    let take = move |request: tonic::Request<Streaming<wire::FeedRequest>>| {
        let items = items.clone();
        let summary = async move {
            request
                .into_inner()
                .map_ok(|request| items.send(request.item.unwrap()).unwrap())
                .try_collect::<()>()
                .await?;
            let counts = wire::FrameCounts { integrated: 1, ..Default::default() };
            Ok::<_, Status>(wire::FeedResponse { item: Some(wire::feed_response::Item::Summary(counts)) })
        };
        async { Ok::<_, Status>(Response::new(stream::once(summary))) }
    };
    let feed = async move |request: Request| {
        let mut grpc = tonic::server::Grpc::new(tonic_prost::ProstCodec::default()).max_decoding_message_size(1 << 26);
        grpc.streaming(tower::service_fn(take), request).await
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let line = format!("replay --rate 0 --to {} {arguments}", listener.local_addr().unwrap());
    let server = tokio::spawn(axum::serve(listener, axum::Router::new().fallback(feed)).into_future());
    Folder::new().voxeld(&line).arg(recording).succeeds().await;
    server.abort();
    taken.drain().filter(|item| !matches!(item, Item::Options(_))).collect()
}

/// `None` for a calibration.
pub fn stamp_of(item: &Item) -> Option<i64> {
    match item {
        Item::Pose(pose) => Some(pose.stamp_ns),
        Item::Depth(frame) => Some(frame.stamp_ns),
        Item::Imu(sample) => Some(sample.stamp_ns),
        Item::Odometry(wire::OdometryFrame { frame: Some(wire::odometry_frame::Frame::Image(frame)) }) => {
            Some(frame.stamp_ns)
        }
        _ => None,
    }
}

/// A PNG file as a camera's driver would give it.
pub fn raw(file: &wire::Image) -> wire::Image {
    let mut reader = png::Decoder::new(Cursor::new(&file.data)).read_info().unwrap();
    let mut data = vec![0; reader.output_buffer_size().unwrap()];
    let png::OutputInfo { width, height, .. } = reader.next_frame(&mut data).unwrap();
    let encoding = [wire::Encoding::Mono8, wire::Encoding::U16Le, wire::Encoding::Rgb8]
        [data.len() / (width * height) as usize - 1];
    if encoding == wire::Encoding::U16Le {
        data.as_chunks_mut::<2>().0.iter_mut().for_each(|pixel| pixel.reverse());
    }
    wire::Image { encoding: encoding.into(), data: data.into(), width, height, ..Default::default() }
}
