//! Settings. A [`Config`] is always valid: each way to make or change one checks the whole of it.

use std::time::Duration;

/// All settings. Start from [`Config::default`] or a TOML file, then change single keys.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub(crate) volume: VolumeSettings,
    pub(crate) depth: DepthSettings,
    pub(crate) submap: SubmapSettings,
    pub(crate) poses: PoseSettings,
    pub(crate) live: LiveSettings,
    pub(crate) server: ServerSettings,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct VolumeSettings {
    /// Edge of the finest voxel, in metres.
    pub voxel: f64,
    /// Resolution levels in use: 1 to 4, and no more than `depth.max_range` can reach.
    pub levels: u8,
    /// Half the width of the band round a surface, in voxels of each level.
    pub band: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SubmapSettings {
    /// A submap ends when a sensor is this many metres from where the submap first saw it.
    pub travel: f64,
    /// A submap ends after this many frames.
    pub frames: u32,
    /// In metres a second. A pose that moves faster has jumped.
    pub max_speed: f64,
    /// In radians a second. A pose that turns faster has jumped.
    pub max_turn_rate: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PoseSettings {
    /// How long a live frame waits for its pose.
    pub wait: Duration,
    /// The longest gap between two poses that is bridged by interpolation.
    pub max_gap: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LiveSettings {
    /// Time to decode one frame.
    pub ingest_budget: Duration,
    /// Time to fuse one frame.
    pub integration_budget: Duration,
    /// Time for one mesh update.
    pub meshing_budget: Duration,
    /// The least time from one mesh update to the next.
    pub mesh_interval: Duration,
    /// Frames that may wait before each stage.
    pub queue: u32,
    /// An actor that is silent for this long counts as frozen.
    pub frozen_after: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ServerSettings {
    /// Mesh and pose streams that may be open at once, of each kind.
    pub max_subscribers: u32,
    /// The largest message that is taken, in bytes.
    pub max_message: u64,
}

impl Default for Config {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            volume: VolumeSettings { voxel: 0.01, levels: 2, band: 4.0 },
            depth: DepthSettings {
                min_range: 0.1,
                max_range: 5.0,
                noise: 0.0015,
                scale: None,
                fill_holes: 0,
                color: true,
            },
            submap: SubmapSettings { travel: 3.0, frames: 1000, max_speed: 15.0, max_turn_rate: 720_f64.to_radians() },
            poses: PoseSettings { wait: ms(500), max_gap: ms(500) },
            live: LiveSettings {
                ingest_budget: ms(25),
                integration_budget: ms(25),
                meshing_budget: ms(60),
                mesh_interval: ms(80),
                queue: 8,
                frozen_after: ms(10_000),
            },
            server: ServerSettings { max_subscribers: 64, max_message: 64 << 20 },
        }
    }
}
