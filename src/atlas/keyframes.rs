//! Chooses a sensor's keyframes, and makes what is derived from a finished submap for finding and aligning it.

use std::sync::Arc;

use super::{Mark, Observation, PosedFrame, StereoView, Submap};
use crate::paging::AnyShelf;
use crate::place::{Keyframe, Signature, Signatures};
use crate::volume::Outline;
use crate::{Config, Pose, Result};

/// The keyframes along a submap's travel.
const KEYFRAMES: f64 = 16.0;
/// A turn counts as the way that it moves a point at this share of the sensor's range.
const LEVER: f64 = 0.2;
/// An outline's grain is this share of the distance of what was seen, and at least so many voxels.
const GRAIN: (f64, f64) = (1.0 / 28.0, 3.0);

impl PosedFrame {
    /// How far it is from a pose, in steps from one keyframe to the next.
    pub(super) fn strides_from(&self, pose: &Pose, config: &Config) -> f64 {
        let ((distance, angle), range) = (self.odom_from_sensor.separation(pose), self.observation.max_range(config));
        // A laser sees much the same after a turn.
        let lever = if matches!(self.observation, Observation::Sweep(_)) { LEVER / 4.0 } else { LEVER };
        (distance + angle * (lever * range).min(config.submap.travel(range) / 3.0))
            / (config.submap.travel(range) / KEYFRAMES)
    }

    /// Under load most frames come without colour, and a keyframe waits a while for one that has it.
    pub(super) fn lacks_color(&self, config: &Config) -> bool {
        config.depth.color && matches!(&self.observation, Observation::View(view) if view.color.is_none())
    }
}

fn median(values: impl Iterator<Item = f32>) -> Option<f64> {
    let mut values = Vec::from_iter(values.filter(|value| value.is_finite() && *value > 0.0));
    values.sort_unstable_by(f32::total_cmp);
    values.get(values.len() / 2).map(|&value| value.into())
}

impl Submap {
    /// Of the frame that was last fused into it.
    pub(super) fn add_keyframe(&self, frame: &PosedFrame, doubt: f64, config: &Config) -> Result<Mark> {
        let (keyframe, sensor_from_eye, depth) = match &frame.observation {
            Observation::View(view) => {
                let (keyframe, eye) = Keyframe::new(view, config.depth.noise, &config.depth);
                (Some(keyframe), eye, None)
            }
            Observation::Stereo(StereoView { view, deviations, left_from_rectified }) => {
                let at_a_metre = (0..deviations.len())
                    .step_by(97)
                    .filter_map(|at| Some(deviations[at] / view.depth.unit(at)?.powi(2)));
                let (keyframe, eye) =
                    Keyframe::new(view, median(at_a_metre).unwrap_or(config.depth.noise), &config.depth);
                (Some(keyframe), *left_from_rectified * eye, None)
            }
            Observation::Sweep(sweep) => {
                let ranges = (0..sweep.x.len())
                    .step_by(sweep.x.len() / 500 + 1)
                    .map(|at| sweep.x[at].hypot(sweep.y[at]).hypot(sweep.z[at]));
                (None, Pose::identity(), median(ranges))
            }
        };
        let depth = depth.or_else(|| median(keyframe.iter().map(|keyframe| keyframe.depth)));
        let mark = Mark {
            stamp: frame.stamp,
            waypoint: Some(self.waypoint_count().saturating_sub(1) as u32),
            pose: self.place.odom_from_submap.inverse() * frame.odom_from_sensor * sensor_from_eye,
            adjustment: Pose::identity(),
            depth: depth.unwrap_or(frame.observation.max_range(config) / 2.0),
            doubt,
            is_laser: keyframe.is_none(),
        };
        let number = self.situation().marks.len();
        keyframe.map(|keyframe| self.keyframes.set_nth(number, number as u64 + 1, keyframe)).transpose()?;
        self.amend(|situation| situation.marks.push(mark));
        Ok(mark)
    }

    /// In the frame in which it was fused. It is made anew if the voxels have changed.
    pub fn outline(&self) -> Result<Arc<Outline>> {
        let (revision, settings) = (self.voxels.extent().revision, &self.place.settings);
        if self.outline.extent().revision != revision {
            let grain = (GRAIN.0 * self.situation().depth()).max(GRAIN.1 * settings.voxel);
            self.outline.set_nth(0, revision, Outline::of(&*self.voxels.read()?, settings, grain as f32)?)?;
        }
        self.outline.nth(0)
    }

    /// One for each mark. They are made anew if there are more marks.
    pub fn signatures(&self) -> Result<Arc<Signatures>> {
        let marks = &self.situation().marks;
        if self.signatures.extent().revision != marks.len() as u64 {
            let outline = if marks.iter().any(|mark| mark.is_laser) { self.outline()? } else { Arc::default() };
            let signature = |(number, mark): (usize, &Mark)| match mark.is_laser {
                true => Ok(Signature::of_laser(&outline, &mark.pose)),
                false => Ok(Signature::of_camera(&*self.keyframes.nth(number)?)),
            };
            let signatures = marks.iter().enumerate().map(signature).collect::<Result<_>>()?;
            self.signatures.set_nth(0, marks.len() as u64, Signatures(signatures))?;
        }
        self.signatures.nth(0)
    }
}
