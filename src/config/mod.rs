//! Settings. A [`Config`] is always valid: each way to make or change one checks the whole of it.
//!
//! `config/default.toml` is the only source of defaults. A new key takes a field here, an entry in [`keys::KEYS`] and
//! a line in that file. Fields hold SI units, and what depends on another key is already resolved.

mod keys;
mod layers;
mod resolve;
mod sensors;
#[cfg(test)]
mod tests;
mod units;

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::Result;
use crate::text::read_text;
use layers::Layers;
pub(crate) use sensors::SensorSet;
pub(crate) use units::bandwidth_flag;

const DEFAULTS: &str = include_str!("../../config/default.toml");

/// The largest disparity that can be searched, in pixels. With what the filters add, it fits 16 bits in 32nds.
pub(crate) const MAX_DISPARITY: u16 = 1000;

/// All settings. Start from [`Config::default`] or a TOML file, then change single keys.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub(crate) volume: VolumeSettings,
    pub(crate) depth: DepthSettings,
    pub(crate) lidar: LidarSettings,
    pub(crate) stereo: StereoSettings,
    pub(crate) space: SpaceSettings,
    pub(crate) regularize: RegularizeSettings,
    pub(crate) robot: RobotSettings,
    pub(crate) submap: SubmapSettings,
    pub(crate) poses: PoseSettings,
    pub(crate) backend: BackendSettings,
    pub(crate) uplink: UplinkSettings,
    pub(crate) memory: MemorySettings,
    pub(crate) store: StoreSettings,
    pub(crate) live: LiveSettings,
    pub(crate) server: ServerSettings,
    asked: resolve::Asked,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct VolumeSettings {
    /// Edge of the finest voxel, in metres.
    pub voxel: f64,
    /// Resolution levels in use: 1 to 4, and no more than `depth.max_range` can reach.
    pub levels: u8,
    /// Half the width of the band round a surface, in voxels of each level.
    pub band: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct DepthSettings {
    /// In metres.
    pub min_range: f64,
    /// In metres.
    pub max_range: f64,
    /// Standard deviation of a reading at 1 m, in metres. It grows with the square of the depth.
    pub noise: f64,
    /// Metres a unit, in place of what the calibration says.
    pub scale: Option<f64>,
    /// The widest hole that is filled, in pixels; 0 fills none.
    pub fill_holes: u32,
    /// Whether colour is fused.
    pub color: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct LidarSettings {
    /// In metres.
    pub min_range: f64,
    /// In metres.
    pub max_range: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Quality {
    #[default]
    Fast,
    Best,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct StereoSettings {
    pub quality: Quality,
    /// In pixels; `None` for a quarter of the image's width.
    pub max_disparity: Option<u16>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct SpaceSettings {
    pub enabled: bool,
    /// In metres: the finest voxel times a power of two.
    pub cell: f64,
    /// How far distances are known, in cells.
    pub reach: i32,
    /// How far a beam with no return counts as clear, in metres.
    pub open_range: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct RegularizeSettings {
    pub enabled: bool,
    pub strength: f64,
}

impl RegularizeSettings {
    /// `None` if it is off.
    pub fn strength(self) -> Option<f64> {
        self.enabled.then_some(self.strength)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct RobotSettings {
    /// The least and the greatest corner of a box round the robot, in metres in the body's frame.
    pub body: Option<[[f64; 3]; 2]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct SubmapSettings {
    /// A submap ends when a sensor is this many metres from where the submap first saw it. `None` follows the
    /// sensor's range.
    pub travel: Option<f64>,
    /// A submap ends after this many frames.
    pub frames: u32,
    /// A pose has jumped if it moves this many metres more than its recent speed explains.
    pub jump: f64,
    /// In radians a second. A pose that turns faster has jumped.
    pub max_turn_rate: f64,
    /// Whether one that repeats another is merged into it.
    pub fuse: bool,
}

impl SubmapSettings {
    /// For a sensor with this range.
    pub fn travel(&self, range: f64) -> f64 {
        self.travel.unwrap_or((0.6 * range).max(3.0))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct BackendSettings {
    pub correct: Correct,
    /// Whether loops are looked for.
    pub loops: bool,
    /// The share of a submap's points that each iteration of registration draws.
    pub sampling: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Correct {
    /// On, but for poses that are marked as ground truth.
    #[default]
    Auto,
    On,
    Off,
    /// The station's backend does it, in place of the robot's.
    Station,
}

/// About the share of the way by which dense tracking drifts.
pub(crate) const TRACKING_DRIFT: f64 = 0.01;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct UplinkSettings {
    /// In bytes a second.
    pub bandwidth: Option<f64>,
    pub farewell: Duration,
    /// No key: the command sets it, where submaps go to a station.
    pub linked: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct PoseSettings {
    pub source: PoseSource,
    /// What poses are estimated from; an empty set stands for the best that there is.
    pub sensors: SensorSet,
    /// The share of the way by which given poses may drift.
    pub drift: f64,
    /// Whether the z axis of given poses is up.
    pub level: bool,
    /// How long a live frame waits for its pose.
    pub wait: Duration,
    /// The longest gap between two poses that is bridged by interpolation.
    pub max_gap: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum PoseSource {
    #[default]
    Given,
    Estimate,
    /// The poses that are given are the first guess.
    Refine,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct MemorySettings {
    /// In bytes.
    pub limit: u64,
    /// No key: the command sets it. A library cannot count its host's memory against the limit.
    pub whole_process: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct StoreSettings {
    /// With none, the map lasts only as long as the process.
    pub folder: Option<PathBuf>,
    /// Whether this run's poses are in the frame of the last run's.
    pub same_frame: bool,
    pub save_interval: Duration,
    /// In bytes.
    pub quota: Option<u64>,
    pub when_full: WhenFull,
    /// Whether the service writes the mesh when it stops.
    pub final_mesh: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum WhenFull {
    #[default]
    Stop,
    ForgetOldest,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct LiveSettings {
    /// Time to decode one frame.
    pub ingest_budget: Duration,
    /// Time to track one frame.
    pub tracking_budget: Duration,
    /// Time to fuse one frame.
    pub integration_budget: Duration,
    /// Time to fuse one cloud or stereo depth, and carve the space before it.
    pub cloud_budget: Duration,
    /// Time for one spell of regularising.
    pub regularize_budget: Duration,
    /// Time for one mesh update.
    pub meshing_budget: Duration,
    /// The least time from one mesh update to the next.
    pub mesh_interval: Duration,
    /// Frames that may wait before each stage.
    pub queue: u32,
    /// An actor that is silent for this long counts as frozen.
    pub frozen_after: Duration,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ServerSettings {
    /// Mesh and pose streams that may be open at once, of each kind.
    pub max_subscribers: u32,
    /// Connections that may be open at once.
    pub max_connections: u32,
    /// A connection that is idle or stuck for this long is closed.
    pub idle_timeout: Duration,
    /// The largest message that is taken, in bytes.
    pub max_message: u64,
}

impl Default for Config {
    fn default() -> Self {
        let blank = Self {
            volume: Default::default(),
            depth: Default::default(),
            lidar: Default::default(),
            stereo: Default::default(),
            space: Default::default(),
            regularize: Default::default(),
            robot: Default::default(),
            submap: Default::default(),
            poses: Default::default(),
            backend: Default::default(),
            uplink: Default::default(),
            memory: Default::default(),
            store: Default::default(),
            live: Default::default(),
            server: Default::default(),
            asked: Default::default(),
        };
        let mut layers = Layers::default();
        layers.add_toml(DEFAULTS, None);
        layers.over(blank).expect("the built-in defaults are valid")
    }
}

impl Config {
    /// The defaults, changed by the keys in a TOML text. The error lists every fault, one a line.
    pub fn from_toml(text: &str) -> Result<Self> {
        let mut layers = Layers::default();
        layers.add_toml(text, None);
        layers.over(Self::default())
    }

    /// The defaults, changed by the keys in a TOML file. The error lists every fault, one a line.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::layered(Some(path.as_ref()), &[])
    }

    /// Changes one key to a value as typed on a command line; quotes are optional. On an error nothing changes.
    ///
    /// ```
    /// let mut config = voxeld::Config::default();
    /// config.set("volume.voxel", "5mm")?;
    /// assert!(config.set("volume.band", "2mm").is_err(), "narrower than a voxel");
    /// # Ok::<(), voxeld::Error>(())
    /// ```
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let mut layers = Layers::default();
        layers.add_typed(key, value);
        *self = layers.over(self.clone())?;
        Ok(())
    }

    /// The defaults, then a file, then `(key, value)` pairs in order. Only the outcome has to be valid.
    pub(crate) fn layered(file: Option<&Path>, overrides: &[(String, String)]) -> Result<Self> {
        let mut layers = Layers::default();
        if let Some(path) = file {
            layers.add_toml(&read_text(path)?, Some(path));
        }
        for (key, value) in overrides {
            layers.add_typed(key, value);
        }
        layers.over(Self::default())
    }
}
