//! Decodes every frame of a recording and judges it against the settings.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use serde::Serialize;

use super::cloud::CloudTally;
use super::{Findings, Sensor, Trajectory};
use crate::formats::Recording;
use crate::formats::calibration::CalibrationFile;
use crate::formats::recording::{Files, FrameFiles};
use crate::frame::{DepthPixels, DepthRig, SensorKind, StereoRig};
use crate::{Camera, Config, Error, Measurement, Pose, Result, Stamp};

/// An interval of more than this many usual ones is a gap.
const GAP: f64 = 2.5;
/// Ground truth often starts a little late or ends a little early, which does no harm.
const HARMLESS_UNPOSED_SHARE: f64 = 0.05;
/// In metres. Few depth cameras see this near, while millimetres taken for a finer unit land here.
const SUSPICIOUSLY_NEAR: f64 = 0.4;

type Size = (u32, u32);

#[derive(Debug, Serialize)]
pub(super) struct Summary {
    pub layout: &'static str,
    /// The kind that is described, and all that the folder has.
    pub sensor: &'static str,
    pub sensors: Vec<&'static str>,
    pub frames: usize,
    /// Frames with a missing or damaged file. The problems name each.
    pub damaged_frames: usize,
    pub timing: Option<Timing>,
    #[serde(flatten)]
    pub contents: Frames,
    pub calibration: Sensor,
    pub calibration_source: String,
    pub poses: Trajectory,
    pub frames_without_pose: usize,
}

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub(super) enum Frames {
    Depth { depth_sizes: BTreeSet<Size>, depth: Option<Depth>, color_frames: usize, color_sizes: BTreeSet<Size> },
    Stereo { image_sizes: BTreeSet<Size>, largest_skew_s: f64 },
    Clouds(CloudTally),
}

#[derive(Debug, Serialize)]
pub(super) struct Timing {
    pub duration_s: f64,
    /// From the median interval, so that gaps do not lower it.
    pub rate_hz: f64,
    pub gaps: usize,
    pub longest_interval_s: f64,
}

/// The valid readings of all frames, at the scale that mapping would use.
#[derive(Debug, Serialize)]
pub(super) struct Depth {
    pub metres_per_unit: f64,
    pub min_m: f64,
    pub mean_m: f64,
    pub max_m: f64,
    /// Of all pixels.
    pub valid_share: f64,
    /// Of the valid ones.
    pub in_range_share: f64,
}

/// For each frame, what is wrong with its files.
type Faults = Vec<Vec<Error>>;

pub(super) fn summarise(
    recording: &Recording,
    config: &Config,
    progress: impl Fn(usize, usize) + Sync,
    findings: &mut Findings,
) -> Summary {
    let Recording { frames, poses, calibration, .. } = recording;
    findings.warnings.extend_from_slice(recording.warnings());
    if !recording.has_poses() {
        // Opening says so in its first warning.
        findings.problems.push(findings.warnings.remove(0));
    }

    let done = AtomicUsize::new(0);
    let step = || progress(done.fetch_add(1, Ordering::Relaxed) + 1, frames.len());
    let (contents, faults) = match &calibration.kind {
        SensorKind::Depth(rig) => depth_frames(recording, rig, config, step, findings),
        SensorKind::Stereo(rig) => stereo_frames(recording, rig, step),
        SensorKind::Lidar => cloud_frames(recording, config, step, findings),
    };
    let frames_without_pose = count_unposed(recording, config, findings);
    Summary {
        layout: recording.kind(),
        sensor: calibration.modality().name(),
        sensors: recording.sensors.iter().map(|sensor| sensor.name()).collect(),
        frames: frames.len(),
        damaged_frames: name_faults(frames, &faults, findings),
        timing: timing(frames, recording.seconds_per_stamp_second()),
        contents,
        calibration: CalibrationFile::from(calibration).into(),
        calibration_source: recording.calibration_source.clone(),
        poses: Trajectory::stamped(poses, recording.seconds_per_stamp_second()),
        frames_without_pose,
    }
}

/// Examines all frames in parallel.
fn each<T: Send>(recording: &Recording, step: impl Fn() + Sync, examine: impl Fn(&FrameFiles) -> T + Sync) -> Vec<T> {
    recording.frames.par_iter().map(&examine).inspect(|_| step()).collect()
}

fn faults_of<T>(examined: &[Result<T>]) -> Faults {
    examined.iter().map(|frame| frame.as_ref().err().cloned().into_iter().collect()).collect()
}

fn depth_frames(
    recording: &Recording,
    rig: &DepthRig,
    config: &Config,
    step: impl Fn() + Sync,
    findings: &mut Findings,
) -> (Frames, Faults) {
    let scale = config.depth.scale.or(rig.depth_scale).unwrap_or(0.001);
    let in_range = (config.depth.min_range / scale).ceil() as u32..=(config.depth.max_range / scale) as u32;
    let color_camera = rig.color.map_or(rig.depth, |(camera, _)| camera);
    let examine = |frame: &FrameFiles| {
        let color = if let Files::Depth { color, .. } = &frame.files { color.as_ref() } else { None };
        let color = color.map(|name| examine_color(recording, name, &color_camera));
        (examine_depth(recording, frame.name(), &rig.depth, &in_range), color)
    };
    let (depths, colors): (Vec<_>, Vec<_>) = each(recording, step, examine).into_iter().unzip();
    let mut faults = faults_of(&depths);
    faults.iter_mut().zip(&colors).for_each(|(faults, color)| faults.extend(color.clone().and_then(Result::err)));

    let (depths, colors) = (depths.iter().flatten(), colors.iter().flatten().flatten());
    let depth = depths.clone().map(|(_, tally)| *tally).fold(Tally::EMPTY, Tally::merge).in_metres(scale);
    let depth_sizes: BTreeSet<_> = depths.map(|(size, _)| *size).collect();
    if !depth_sizes.is_empty() {
        judge_depth(depth.as_ref(), config, findings);
    }
    let (color_frames, color_sizes) = (colors.clone().count(), colors.copied().collect());
    (Frames::Depth { depth_sizes, depth, color_frames, color_sizes }, faults)
}

fn stereo_frames(recording: &Recording, rig: &StereoRig, step: impl Fn() + Sync) -> (Frames, Faults) {
    let examined = each(recording, step, |frame| {
        let Measurement::Stereo(pair) = frame.read(&recording.folder, &recording.calibration)? else {
            return Err(Error::other("a stereo rig's frames are pairs"));
        };
        let size = pair.checked_size().map_err(|error| error.within(frame.name()))?;
        pair.left.decode_color().and(pair.right.decode_color())?;
        Ok((check_aspect(frame.name(), size, &rig.left)?, pair.right_stamp.since(pair.stamp).abs()))
    });
    let image_sizes = examined.iter().flatten().map(|pair| pair.0).collect();
    let largest_skew_s = examined.iter().flatten().map(|pair| pair.1).fold(0.0, f64::max);
    (Frames::Stereo { image_sizes, largest_skew_s }, faults_of(&examined))
}

fn cloud_frames(
    recording: &Recording,
    config: &Config,
    step: impl Fn() + Sync,
    findings: &mut Findings,
) -> (Frames, Faults) {
    let examined = each(recording, step, |frame| match frame.read(&recording.folder, &recording.calibration)? {
        Measurement::Cloud(cloud) => Ok(CloudTally::of(frame.name(), &cloud.decode(), &config.lidar)),
        _ => Err(Error::other("a laser's frames are clouds")),
    });
    let tally = examined.iter().flatten().fold(CloudTally::default(), CloudTally::merge);
    tally.judge(&config.lidar, findings);
    (Frames::Clouds(tally), faults_of(&examined))
}

fn examine_depth(
    recording: &Recording,
    name: &str,
    camera: &Camera,
    in_range: &RangeInclusive<u32>,
) -> Result<(Size, Tally)> {
    let image = recording.folder.image(name)?.decode_depth()?;
    let size = check_aspect(name, (image.width, image.height), camera)?;
    match image.pixels {
        DepthPixels::U16(pixels) => Ok((size, Tally::of(&pixels, in_range))),
        DepthPixels::F32(_) => Err(Error::other(format_args!("{name}: float depth is not inspected"))),
    }
}

fn examine_color(recording: &Recording, name: &str, camera: &Camera) -> Result<Size> {
    let image = recording.folder.image(name)?.decode_color()?;
    check_aspect(name, (image.width, image.height), camera)
}

fn check_aspect(name: &str, (width, height): Size, camera: &Camera) -> Result<Size> {
    camera.resized(width, height).map(|_| (width, height)).ok_or_else(|| {
        let problem = format!("is {width} x {height}, but its camera is {} x {}", camera.width, camera.height);
        Error::input(name, problem, "give a calibration for this size; colour can have its own, under [color]")
    })
}

/// Returns how many frames have a fault.
fn name_faults(frames: &[FrameFiles], faults: &Faults, findings: &mut Findings) -> usize {
    let (mut damaged, mut named) = (0, BTreeSet::new());
    for (frame, faults) in frames.iter().zip(faults) {
        damaged += usize::from(frame.lost_pose.is_some() || !faults.is_empty());
        // Two frames may share a colour image.
        let faults = frame.lost_pose.iter().chain(faults).map(Error::to_string);
        findings.problems.extend(faults.filter(|fault| named.insert(fault.clone())));
    }
    damaged
}

fn timing(frames: &[FrameFiles], pace: f64) -> Option<Timing> {
    let mut intervals: Vec<f64> = frames.windows(2).map(|two| two[1].stamp.since(two[0].stamp) * pace).collect();
    intervals.sort_by(f64::total_cmp);
    let usual = *intervals.get(intervals.len().saturating_sub(1) / 2)?;
    Some(Timing {
        duration_s: frames.last()?.stamp.since(frames.first()?.stamp) * pace,
        rate_hz: usual.recip(),
        gaps: intervals.iter().filter(|&&interval| interval > GAP * usual).count(),
        longest_interval_s: *intervals.last()?,
    })
}

fn count_unposed(recording: &Recording, config: &Config, findings: &mut Findings) -> usize {
    let Recording { frames, poses, .. } = recording;
    let max_gap = config.poses.max_gap.as_secs_f64();
    let unposed = frames.iter().filter(|frame| frame.lost_pose.is_some() || !is_posed(poses, frame.stamp, max_gap));
    let count = unposed.clone().count();
    // A lost pose is named with its file.
    let uncovered = unposed.filter(|frame| frame.lost_pose.is_none()).count();
    if let ([first, .., last] | [first @ last], 1..) = (poses.as_slice(), uncovered) {
        let (all, from, to) = (frames.len(), frames[0].stamp, frames[frames.len() - 1].stamp);
        let harmless = uncovered as f64 <= HARMLESS_UNPOSED_SHARE * all as f64;
        if harmless { &mut findings.warnings } else { &mut findings.problems }.push(format!(
            "poses: {uncovered} of {all} frames lie outside the poses or in a gap of over {max_gap} s (frames run from \
             {from} to {to}, poses from {} to {}); check that both use one clock, or raise poses.max_gap",
            first.0, last.0
        ));
    }
    count
}

fn is_posed(poses: &[(Stamp, Pose)], stamp: Stamp, max_gap: f64) -> bool {
    match poses.binary_search_by_key(&stamp, |pose| pose.0) {
        Ok(_) => true,
        Err(after) => (1..poses.len()).contains(&after) && poses[after].0.since(poses[after - 1].0) <= max_gap,
    }
}

fn judge_depth(depth: Option<&Depth>, config: &Config, findings: &mut Findings) {
    let Some(&Depth { metres_per_unit, min_m, mean_m, max_m, in_range_share, .. }) = depth else {
        findings.problems.push("depth: every pixel is 0 or 65535, which mean no reading; check the export".into());
        return;
    };
    let seen =
        format!("depth: at a depth scale of {metres_per_unit} m a unit, readings run from {min_m:.3} to {max_m:.3} m");
    let mend = "set depth.scale (0.001 for millimetres, 0.0002 for 5000 units a metre) or the calibration's \
                units_per_metre";
    if in_range_share < 0.5 {
        let (percent, near, far) = (100.0 * in_range_share, config.depth.min_range, config.depth.max_range);
        findings.problems.push(format!(
            "{seen}, and only {percent:.0} % lie within the {near} to {far} m that are fused; if they are right, widen \
             that range, else {mend}"
        ));
    } else if mean_m < SUSPICIOUSLY_NEAR {
        findings.warnings.push(format!("{seen}; if the scene was not that near, {mend}"));
    }
}

/// Sums over depth pixels, in the sensor's units.
#[derive(Clone, Copy)]
struct Tally {
    pixels: u64,
    valid: u64,
    in_range: u64,
    sum: u64,
    min: u16,
    max: u16,
}

impl Tally {
    const EMPTY: Self = Self { pixels: 0, valid: 0, in_range: 0, sum: 0, min: u16::MAX, max: 0 };

    fn of(pixels: &[u16], range: &RangeInclusive<u32>) -> Self {
        let reading = |&depth: &u16| {
            let in_range = range.contains(&depth.into()).into();
            Self { pixels: 0, valid: 1, in_range, sum: depth.into(), min: depth, max: depth }
        };
        let valid = pixels.iter().filter(|depth| (1..u16::MAX).contains(depth));
        valid.map(reading).fold(Self { pixels: pixels.len() as u64, ..Self::EMPTY }, Self::merge)
    }

    fn merge(self, other: Self) -> Self {
        Self {
            pixels: self.pixels + other.pixels,
            valid: self.valid + other.valid,
            in_range: self.in_range + other.in_range,
            sum: self.sum + other.sum,
            min: self.min.min(other.min),
            max: self.max.max(other.max),
        }
    }

    fn in_metres(self, metres_per_unit: f64) -> Option<Depth> {
        let valid = self.valid as f64;
        (self.valid > 0).then(|| Depth {
            metres_per_unit,
            min_m: f64::from(self.min) * metres_per_unit,
            mean_m: self.sum as f64 / valid * metres_per_unit,
            max_m: f64::from(self.max) * metres_per_unit,
            valid_share: valid / self.pixels as f64,
            in_range_share: self.in_range as f64 / valid,
        })
    }
}
