//! The rules that tie one key to another.

use super::Config;
use super::units::{Fault, SLACK};

const MAX_LEVELS: u32 = 4;
const MAX_BAND_VOXELS: f64 = 16.0;
/// In cells.
const USUAL_REACH: i32 = 20;
/// The distance transform has 12 bits for a squared distance.
const MAX_REACH: i32 = 30;

/// Values as the user gave them, kept so that a later change of another key resolves them afresh.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Asked {
    pub levels: u32,
    pub band: Band,
    pub cell: f64,
    pub max_distance: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Band {
    Voxels(f64),
    /// At the finest level.
    Metres(f64),
}

impl Default for Band {
    fn default() -> Self {
        Self::Voxels(0.0)
    }
}

pub(super) struct Rule {
    /// The key that a fault is reported under, then the key that it depends on.
    pub keys: [&'static str; 2],
    pub apply: fn(&mut Config) -> Result<(), Fault>,
}

pub(super) const RULES: &[Rule] = &[
    Rule { keys: ["volume.levels", "depth.max_range"], apply: levels },
    Rule { keys: ["volume.band", "volume.voxel"], apply: band },
    Rule { keys: ["space.cell", "volume.voxel"], apply: cell },
    Rule { keys: ["space.max_distance", "space.cell"], apply: reach },
    Rule { keys: ["depth.max_range", "depth.min_range"], apply: depth_range },
    Rule { keys: ["lidar.max_range", "lidar.min_range"], apply: lidar_range },
];

/// Level 0 takes depths below 2 m, and level L those from 2^L m.
fn levels(config: &mut Config) -> Result<(), Fault> {
    let max_range = config.depth.max_range;
    let coarser = (1..config.asked.levels).filter(|&level| f64::from(1 << level) < max_range).count();
    let levels = 1 + coarser as u32;
    if levels > MAX_LEVELS {
        return Err(Fault {
            problem: format!("a range of {max_range} m would use {levels} levels, and {MAX_LEVELS} is the most"),
            mend: format!("give {MAX_LEVELS} or fewer, or keep depth.max_range within {} m", 1 << MAX_LEVELS),
        });
    }
    config.volume.levels = levels as u8;
    Ok(())
}

fn band(config: &mut Config) -> Result<(), Fault> {
    let voxel = config.volume.voxel;
    let (voxels, shown) = match config.asked.band {
        Band::Voxels(voxels) => (voxels, format!("{voxels} voxels")),
        Band::Metres(metres) => (metres / voxel, format!("{metres} m")),
    };
    let problem = if voxels < 1.0 - SLACK {
        format!("{shown} is narrower than one voxel of {voxel} m")
    } else if voxels > MAX_BAND_VOXELS * (1.0 + SLACK) {
        format!("{shown} is wider than {MAX_BAND_VOXELS} voxels of {voxel} m")
    } else {
        config.volume.band = voxels.clamp(1.0, MAX_BAND_VOXELS);
        return Ok(());
    };
    Err(Fault { problem, mend: format!(r#"give 1 to {MAX_BAND_VOXELS} voxels, such as "4 voxels""#) })
}

/// Such cells line up between submaps.
fn cell(config: &mut Config) -> Result<(), Fault> {
    let doublings = (config.asked.cell / config.volume.voxel * (1.0 - SLACK)).log2().ceil();
    config.space.cell = config.volume.voxel * doublings.clamp(0.0, 8.0).exp2();
    Ok(())
}

fn reach(config: &mut Config) -> Result<(), Fault> {
    let (cell, metres) = (config.space.cell, config.asked.max_distance);
    config.space.reach = metres.map_or(USUAL_REACH, |metres| ((metres / cell * (1.0 - SLACK)).ceil() as i32).max(3));
    match metres.filter(|_| config.space.reach > MAX_REACH) {
        None => Ok(()),
        Some(metres) => Err(Fault {
            problem: format!("{metres} m is more than {MAX_REACH} cells of {cell} m"),
            mend: "lower it, or raise space.cell".into(),
        }),
    }
}

fn depth_range(config: &mut Config) -> Result<(), Fault> {
    range("depth", config.depth.min_range, config.depth.max_range)
}

fn lidar_range(config: &mut Config) -> Result<(), Fault> {
    // `--max-range` sets both, and a camera's short range is not to be refused for a laser that may not be there.
    if config.lidar.max_range == config.depth.max_range {
        return Ok(());
    }
    range("lidar", config.lidar.min_range, config.lidar.max_range)
}

fn range(section: &str, min: f64, max: f64) -> Result<(), Fault> {
    if max > min {
        return Ok(());
    }
    Err(Fault {
        problem: format!("{max} m is not above {section}.min_range, which is {min} m"),
        mend: "raise the one or lower the other".into(),
    })
}
