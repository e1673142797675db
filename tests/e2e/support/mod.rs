//! What the tests of the real binary share. It knows voxeld only by its command line, its files and its wire.
//!
//! Each test has its own folder and its own daemons, on free ports of the loopback address. Every wait is for a
//! condition, and ends in a failure after [`PATIENCE`].

mod command;
mod daemon;
mod feed;
mod flight;
mod http;
mod mesh;
mod proxy;
mod replica;
pub mod scene;
mod trajectory;

use std::time::Duration;

pub use self::command::Folder;
pub use self::daemon::{Daemon, dial, mesh_of};
pub use self::feed::{Feed, tally};
pub use self::flight::{Flight, LAP};
pub use self::http::{Http, Protocol};
pub use self::mesh::Mesh;
pub use self::proxy::Proxy;
pub use self::replica::Subscriber;
pub use self::trajectory::Trajectory;
pub use self::wire::feed_request::Item;

#[allow(clippy::all, dead_code)]
pub mod wire {
    tonic::include_proto!("voxeld.v1");

    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
}

/// Far more than anything takes on a loaded computer. It only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(120);

pub async fn patiently<T>(what: &str, task: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, task).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

/// Asks again and again until there is an answer.
pub async fn eventually<T>(what: &str, mut ask: impl AsyncFnMut() -> Option<T>) -> T {
    let asking = async {
        loop {
            match ask().await {
                Some(answer) => return answer,
                None => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    };
    patiently(what, asking).await
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is not in:\n{text}");
    }
}

/// Whether a benchmark is to run this part. `cargo test --all-targets` runs benchmarks too, without their flag.
#[allow(dead_code, reason = "only benchmarks ask")]
pub fn is_asked(part: &str) -> bool {
    let (flags, parts): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|argument| argument.starts_with("--"));
    flags.contains(&"--bench".into()) && (parts.is_empty() || parts.contains(&part.into()))
}
