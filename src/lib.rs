//! Real-time dense mapping for robots with no GPU.
//!
//! Describe a sensor with a [`Calibration`], then give its [`DepthFrame`]s, [`StereoFrame`]s or [`Cloud`]s and its
//! [`StampedPose`]s either to a [`Mapper`] in your own process, or through a [`Client`] to a running `voxeld serve`.
//! With the setting `poses.source`, poses are estimated, also from [`ImuSample`]s and [`OdometryFrame`]s.
//! A client also follows the daemon's mesh into a [`MeshReplica`]. Both answer distance queries. The `examples`
//! folder shows all three.
//!
//! Lengths are in metres. Transforms are named `a_from_b`, and cameras use optical axes: x right, y down, z forward.

// So that tests can run the examples.
#[cfg(test)]
extern crate self as voxeld;

mod actors;
mod api;
mod atlas;
mod backend;
mod cli;
mod config;
mod error;
mod formats;
mod frame;
mod geometry;
mod graph;
mod mapper;
mod mesh;
mod odometry;
mod paging;
mod place;
#[cfg(feature = "ros2")]
mod ros2;
mod sim;
mod stereo;
mod store;
mod text;
mod tracking;
mod viewer;
mod volume;

pub use actors::FrameCounts;
pub use api::{Client, ConnectOptions, FeedStream, MeshFollower, MeshReplica, WatchOptions};
pub use atlas::{Grid, PathCheck, RayCast};
#[doc(hidden)]
pub use cli::main as __main;
pub use config::Config;
pub use error::{Error, ErrorKind, Result};
pub use frame::{
    Calibration, CameraCalibration, Cloud, CloudLayout, DepthFrame, FieldType, Image, ImuCalibration, ImuSample,
    LaserScan, Measurement, OdometryFrame, PixelFormat, Stamp, StampedPose, StereoFrame,
};
pub use geometry::{Camera, Lens, Pose};
pub use mapper::Mapper;
pub use mesh::Mesh;
pub use volume::{Occupancy, Sample};
