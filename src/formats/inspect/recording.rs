//! Decodes every frame of a recording and judges it against the settings.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use serde::Serialize;

use super::cloud::CloudTally;
use super::{Findings, Sensor, Trajectory};
use crate::formats::Recording;
use crate::formats::bag::Bag;
use crate::formats::calibration::CalibrationFile;
use crate::formats::recording::FrameFiles;
use crate::frame::{DepthImage, Modality, Reading, SensorKind};
use crate::{Calibration, Camera, Config, Error, Image, Measurement, Result, Stamp};

/// An interval of more than this many usual ones is a gap.
const GAP: f64 = 2.5;
/// Ground truth often starts a little late or ends a little early, which does no harm.
const HARMLESS_UNPOSED_SHARE: f64 = 0.05;
/// In metres. Few depth cameras see this near, while millimetres taken for a finer unit land here.
const SUSPICIOUSLY_NEAR: f64 = 0.4;

/// A bag is decoded this many frames at a time.
const BATCH: usize = 16;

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

/// What some frames hold, and what is wrong with them.
#[derive(Default)]
struct Seen {
    damaged: usize,
    faults: Vec<Error>,
    sizes: BTreeSet<Size>,
    color_sizes: BTreeSet<Size>,
    color_frames: usize,
    depth: Option<Tally>,
    largest_skew_s: f64,
    clouds: CloudTally,
}

/// All that is needed of a recording, once its frames are seen.
struct Whole<'a> {
    layout: &'static str,
    sensors: &'a [Modality],
    calibration: &'a Calibration,
    calibration_source: &'a str,
    /// Of the frames, in order, each with whether its own pose is lost.
    stamps: Vec<(Stamp, bool)>,
    frames: usize,
    /// In order.
    posed: Vec<Stamp>,
    poses: Trajectory,
    pace: f64,
}

pub(super) fn summarise(
    recording: &Recording,
    config: &Config,
    progress: impl Fn(usize, usize) + Sync,
    findings: &mut Findings,
) -> Summary {
    let Recording { folder, frames, poses, calibration, calibration_source, sensors, .. } = recording;
    note(recording.warnings(), recording.has_poses(), findings);
    let done = AtomicUsize::new(0);
    let examine = |frame: &FrameFiles| {
        let mut seen = Seen::of(frame.read(folder, calibration), frame.name(), calibration, config);
        seen.faults.splice(..0, frame.lost_pose.clone());
        progress(done.fetch_add(1, Ordering::Relaxed) + 1, frames.len());
        Seen { damaged: usize::from(!seen.faults.is_empty()), ..seen }
    };
    let seen = frames.par_iter().map(examine).collect::<Vec<_>>().into_iter().fold(Seen::default(), Seen::merge);
    let pace = recording.seconds_per_stamp_second();
    let whole = Whole {
        layout: recording.kind(),
        sensors,
        calibration,
        calibration_source,
        stamps: frames.iter().map(|frame| (frame.stamp, frame.lost_pose.is_some())).collect(),
        frames: frames.len(),
        posed: poses.iter().map(|pose| pose.0).collect(),
        poses: Trajectory::stamped(poses, pace),
        pace,
    };
    whole.judge(seen, config, findings)
}

pub(super) fn summarise_bag(
    bag: Bag,
    config: &Config,
    progress: impl Fn(usize, usize) + Sync,
    findings: &mut Findings,
) -> Summary {
    note(&bag.warnings, bag.plan.lack().is_none(), findings);
    let (layout, plan, frames) = (bag.surveyed.kind(), bag.plan.clone(), bag.frames);
    let (mut stamps, mut posed, mut length_m, mut last) = (Vec::new(), Vec::new(), 0.0, None);
    let is_frame = |reading: &Reading| {
        if let Ok(Measurement::Pose(pose)) = reading {
            posed.push(pose.stamp);
            length_m += last.replace(pose.pose).map_or(0.0, |last| pose.pose.separation(&last).0);
        }
        let stamp = reading.as_ref().ok().and_then(Measurement::frame).map(|frame| frame.stamp);
        stamps.extend(stamp.map(|stamp| (stamp, false)));
        stamp.is_some() || reading.is_err()
    };
    let (mut readings, mut seen, mut done) = (bag.readings().filter(is_frame), Seen::default(), 0);
    while let Some(batch) = Some(Vec::from_iter(readings.by_ref().take(BATCH))).filter(|batch| !batch.is_empty()) {
        done += batch.len();
        let examine = |frame| Seen::of(frame, plan.frames_topic(), &plan.calibration, config);
        seen = batch.into_par_iter().map(examine).collect::<Vec<_>>().into_iter().fold(seen, Seen::merge);
        progress(done, frames);
    }
    drop(readings);
    stamps.sort();
    stamps.dedup();
    posed.sort();
    let span_s = posed.last().zip(posed.first()).map(|(last, first)| last.since(*first));
    let poses = Trajectory { count: posed.len(), span_s, length_m };
    let (sensors, calibration, calibration_source) = (&plan.sensors, &plan.calibration, &plan.calibration_source);
    let whole = Whole { layout, sensors, calibration, calibration_source, stamps, frames, posed, poses, pace: 1.0 };
    whole.judge(seen, config, findings)
}

fn note(warnings: &[String], has_poses: bool, findings: &mut Findings) {
    findings.warnings.extend_from_slice(warnings);
    if !has_poses {
        // Opening says so in its first warning.
        findings.problems.push(findings.warnings.remove(0));
    }
}

impl Whole<'_> {
    fn judge(self, seen: Seen, config: &Config, findings: &mut Findings) -> Summary {
        let Seen { damaged, faults, sizes, color_sizes, color_frames, largest_skew_s, clouds, .. } = seen;
        let contents = match self.calibration.modality() {
            Modality::Rgbd => {
                let depth = seen.depth.and_then(Tally::in_metres);
                if !sizes.is_empty() {
                    judge_depth(depth.as_ref(), config, findings);
                }
                Frames::Depth { depth_sizes: sizes, depth, color_frames, color_sizes }
            }
            Modality::Stereo => Frames::Stereo { image_sizes: sizes, largest_skew_s },
            Modality::Lidar => {
                clouds.judge(&config.lidar, findings);
                Frames::Clouds(clouds)
            }
        };
        let frames_without_pose = count_unposed(&self.stamps, &self.posed, config, findings);
        // Two frames may share a colour image.
        let mut named = BTreeSet::new();
        findings.problems.extend(faults.iter().map(Error::to_string).filter(|fault| named.insert(fault.clone())));
        Summary {
            layout: self.layout,
            sensor: self.calibration.modality().name(),
            sensors: self.sensors.iter().map(|sensor| sensor.name()).collect(),
            frames: self.frames,
            damaged_frames: damaged,
            timing: timing(&self.stamps, self.pace),
            contents,
            calibration: CalibrationFile::from(self.calibration).into(),
            calibration_source: self.calibration_source.into(),
            poses: self.poses,
            frames_without_pose,
        }
    }
}

impl Seen {
    fn of(frame: Reading, name: &str, calibration: &Calibration, config: &Config) -> Self {
        let mut seen = Self::default();
        let outcome = frame.and_then(|frame| seen.examine(&frame, name, calibration, config));
        seen.faults.splice(..0, outcome.err());
        Self { damaged: usize::from(!seen.faults.is_empty()), ..seen }
    }

    fn examine(&mut self, frame: &Measurement, name: &str, calibration: &Calibration, config: &Config) -> Result<()> {
        let name_of = |image: &Image| image.name.clone().unwrap_or_else(|| name.into());
        match (frame, &calibration.kind) {
            (Measurement::Depth(frame), SensorKind::Depth(rig)) => {
                if let Some(color) = &frame.color {
                    let camera = rig.color.map_or(rig.depth, |(camera, _)| camera);
                    let size = color.decode_color().map(|image| (image.width, image.height));
                    let size = size.and_then(|size| check_aspect(&name_of(color), size, &camera));
                    self.color_sizes.extend(size.map_err(|error| self.faults.push(error)));
                    self.color_frames = self.color_sizes.len();
                }
                let image = frame.depth.decode_depth()?;
                self.sizes.insert(check_aspect(&name_of(&frame.depth), (image.width, image.height), &rig.depth)?);
                let scale = config.depth.scale.or(rig.depth_scale).unwrap_or(image.default_scale());
                self.depth = Some(Tally::of(&image, scale, config));
            }
            (Measurement::Stereo(pair), SensorKind::Stereo(rig)) => {
                let size = pair.checked_size().map_err(|error| error.within(name))?;
                pair.left.decode_color().and(pair.right.decode_color())?;
                self.sizes.insert(check_aspect(name, size, &rig.left)?);
                self.largest_skew_s = pair.right_stamp.since(pair.stamp).abs();
            }
            (Measurement::Cloud(cloud), _) => self.clouds = CloudTally::of(name, &cloud.decode(), &config.lidar),
            _ => return Err(Error::other("a frame is of its sensor's kind")),
        }
        Ok(())
    }

    fn merge(mut self, other: Self) -> Self {
        self.faults.extend(other.faults);
        self.sizes.extend(other.sizes);
        self.color_sizes.extend(other.color_sizes);
        Self {
            damaged: self.damaged + other.damaged,
            color_frames: self.color_frames + other.color_frames,
            depth: self.depth.into_iter().chain(other.depth).reduce(Tally::merge),
            largest_skew_s: self.largest_skew_s.max(other.largest_skew_s),
            clouds: self.clouds.merge(&other.clouds),
            ..self
        }
    }
}

fn check_aspect(name: &str, (width, height): Size, camera: &Camera) -> Result<Size> {
    camera.resized(width, height).map(|_| (width, height)).ok_or_else(|| {
        let problem = format!("is {width} x {height}, but its camera is {} x {}", camera.width, camera.height);
        Error::input(name, problem, "give a calibration for this size; colour can have its own, under [color]")
    })
}

fn timing(frames: &[(Stamp, bool)], pace: f64) -> Option<Timing> {
    let mut intervals: Vec<f64> = frames.windows(2).map(|two| two[1].0.since(two[0].0) * pace).collect();
    intervals.sort_by(f64::total_cmp);
    let usual = *intervals.get(intervals.len().saturating_sub(1) / 2)?;
    Some(Timing {
        duration_s: frames.last()?.0.since(frames.first()?.0) * pace,
        rate_hz: usual.recip(),
        gaps: intervals.iter().filter(|&&interval| interval > GAP * usual).count(),
        longest_interval_s: *intervals.last()?,
    })
}

fn count_unposed(frames: &[(Stamp, bool)], poses: &[Stamp], config: &Config, findings: &mut Findings) -> usize {
    let max_gap = config.poses.max_gap.as_secs_f64();
    let unposed = frames.iter().filter(|&&(stamp, is_lost)| is_lost || !is_posed(poses, stamp, max_gap));
    let count = unposed.clone().count();
    // A lost pose is named with its file.
    let uncovered = unposed.filter(|(_, is_lost)| !is_lost).count();
    if let ([first, .., last] | [first @ last], 1..) = (poses, uncovered) {
        let (all, from, to) = (frames.len(), frames[0].0, frames[frames.len() - 1].0);
        let harmless = uncovered as f64 <= HARMLESS_UNPOSED_SHARE * all as f64;
        if harmless { &mut findings.warnings } else { &mut findings.problems }.push(format!(
            "poses: {uncovered} of {all} frames lie outside the poses or in a gap of over {max_gap} s (frames run from \
             {from} to {to}, poses from {first} to {last}); check that both use one clock, or raise poses.max_gap"
        ));
    }
    count
}

fn is_posed(poses: &[Stamp], stamp: Stamp, max_gap: f64) -> bool {
    match poses.binary_search(&stamp) {
        Ok(_) => true,
        Err(after) => (1..poses.len()).contains(&after) && poses[after].since(poses[after - 1]) <= max_gap,
    }
}

fn judge_depth(depth: Option<&Depth>, config: &Config, findings: &mut Findings) {
    let Some(&Depth { metres_per_unit, min_m, mean_m, max_m, in_range_share, .. }) = depth else {
        findings
            .problems
            .push("depth: every pixel is 0, 65535 or not finite, which mean no reading; check the export".into());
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
    sum: f64,
    min: f32,
    max: f32,
    metres_per_unit: f64,
}

impl Tally {
    fn of(image: &DepthImage, metres_per_unit: f64, config: &Config) -> Self {
        let range = config.depth.min_range / metres_per_unit..=config.depth.max_range / metres_per_unit;
        let pixels = u64::from(image.width * image.height);
        let empty = Self { pixels, valid: 0, in_range: 0, sum: 0.0, min: f32::MAX, max: 0.0, metres_per_unit };
        let reading = |depth: f32| {
            let (sum, in_range) = (depth.into(), range.contains(&depth.into()).into());
            Self { pixels: 0, valid: 1, in_range, sum, min: depth, max: depth, metres_per_unit }
        };
        image.units().flatten().map(reading).fold(empty, Self::merge)
    }

    fn merge(self, other: Self) -> Self {
        Self {
            pixels: self.pixels + other.pixels,
            valid: self.valid + other.valid,
            in_range: self.in_range + other.in_range,
            sum: self.sum + other.sum,
            min: self.min.min(other.min),
            max: self.max.max(other.max),
            ..self
        }
    }

    fn in_metres(self) -> Option<Depth> {
        let (valid, metres_per_unit) = (self.valid as f64, self.metres_per_unit);
        (self.valid > 0).then(|| Depth {
            metres_per_unit,
            min_m: f64::from(self.min) * metres_per_unit,
            mean_m: self.sum / valid * metres_per_unit,
            max_m: f64::from(self.max) * metres_per_unit,
            valid_share: valid / self.pixels as f64,
            in_range_share: self.in_range as f64 / valid,
        })
    }
}
