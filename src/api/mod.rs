//! The gRPC service, its client and `/metrics`.
//!
//! Wire types stay in this folder: they are converted, and so checked, as they come in and go out.

mod client;
mod convert;
mod feed;
mod mesh_stream;
mod pose_stream;
mod prometheus;
mod replica;
mod server;
mod service;

pub use client::{Client, FeedStream, MeshFollower, WatchOptions};
pub use replica::MeshReplica;
pub(crate) use server::Server;

#[allow(clippy::all, clippy::pedantic, missing_docs)]
mod wire {
    tonic::include_proto!("voxeld.v1");

    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
}
