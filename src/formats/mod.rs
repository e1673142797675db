//! Files: recordings, bags, pose and calibration files coming in, meshes and trajectories going out.
//!
//! Disk formats end here: the rest of the crate sees measurements, poses and meshes. An error names the file, the line
//! and the mend, and no file causes a panic. A fault in one frame costs that frame alone. A mesh, trajectory or index
//! appears whole or not at all.

mod atomic;
mod bag;
mod calibration;
mod cloud;
mod field;
mod g2o;
mod input;
mod inspect;
#[cfg(test)]
mod mutation_tests;
mod pfm;
mod ply;
mod png;
mod poses;
mod recording;
mod ros;
mod surface;
mod table;

pub(crate) use atomic::write_atomically;
pub(crate) use calibration::{calibration_to_toml, read_stereo_rig};
pub(crate) use field::{write_distances, write_occupancy};
pub(crate) use g2o::{read_g2o, write_g2o};
pub(crate) use input::Input;
pub(crate) use inspect::inspect;
pub(crate) use pfm::write_pfm;
pub(crate) use png::{encode_color_png, encode_depth_png};
pub(crate) use poses::write_map_trajectory;
use poses::write_trajectory;
pub(crate) use recording::{OpenOptions, Recording, read_image, write_recording};
pub(crate) use ros::Choices;
#[cfg(feature = "ros2")]
pub(crate) use ros::{Encoding, FrameNames, Plan, Record, Survey, Topic, Translator};
pub(crate) use surface::{Surface, SurfaceFormat};
