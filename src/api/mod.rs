//! The gRPC service, its client, `/metrics` and the viewer, on one guarded port.
//!
//! Wire types stay in this folder: they are converted, and so checked, as they come in and go out.

mod access;
mod client;
mod connections;
mod convert;
mod convert_feed;
mod dial;
mod download;
mod feed;
mod fleet;
mod graph;
mod hub;
mod mesh_stream;
mod pose_stream;
mod prometheus;
mod query;
mod refusal;
mod replica;
mod server;
mod service;
mod station;
mod summary;
mod tls;
mod uplink;

pub(crate) use access::{Access, Token};
pub use client::{Client, FeedStream, MeshFollower, WatchOptions};
pub use dial::ConnectOptions;
pub(crate) use fleet::check_robot_name;
pub use replica::MeshReplica;
pub(crate) use server::{Port, Role, Server};
pub(crate) use summary::Summary;
pub(crate) use tls::TlsFiles;
pub(crate) use uplink::{Uplink, UplinkEvent, UplinkOptions};

#[allow(clippy::all, clippy::pedantic, missing_docs)]
mod wire {
    tonic::include_proto!("voxeld.v1");

    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
}
