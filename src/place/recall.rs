//! A view of an earlier visit, built from its voxels as they return, and its alignment with a keyframe (Vempati et al.,
//! 2017).
//!
//! Each voxel near a surface estimates a point along its ray, and in each pixel the most reliable wins. The view is
//! carried from one keyframe to the next, so that voxels which were wholly in it need not return again.

use nalgebra::{Isometry3, Point3, Vector3, Vector6};
use rustc_hash::FxHashSet;

use super::keyframe::Pinhole;
use super::{Fit, Keyframe, loosened, spread_of};
use crate::config::VolumeSettings;
use crate::geometry::{Normal, motion, transform};
use crate::paging::slots;
use crate::volume::{Chunk, ChunkKey, SIDE, Volume, Voxel};
use crate::{Pose, Result};

/// The parts of a voxel's reliability: how often it was seen, and how near the surface it lies.
const RELIABILITY: [f32; 2] = [0.3, 0.7];
/// The weight at which a voxel counts as seen often.
const OFTEN: f32 = 1024.0;
/// Points that differ by more than this share of their depth lie on different surfaces.
const EDGE: f32 = 0.08;
/// The scale of the robust loss in each stage, as a share of the depth.
const SCALES: [f64; 4] = [0.08, 0.04, 0.02, 0.01];
const FAINT: f64 = 1e-2;
const INDEPENDENT: f64 = 50.0;

#[derive(Clone, Copy)]
struct Glimpse {
    /// In the eye's frame.
    at: Vector3<f32>,
    reliability: f32,
}

pub(crate) struct Recall<'a> {
    volume: &'a Volume,
    settings: VolumeSettings,
    camera: Pinhole,
    volume_from_eye: Pose,
    pixels: Vec<Option<Glimpse>>,
    returned: FxHashSet<ChunkKey>,
}

impl<'a> Recall<'a> {
    pub fn new(volume: &'a Volume, settings: VolumeSettings) -> Self {
        let (camera, pixels, returned) = Default::default();
        Self { volume, settings, camera, volume_from_eye: Pose::identity(), pixels, returned }
    }

    /// Carries the view to where a keyframe is thought to be, and adds the voxels that come into it.
    pub fn look(&mut self, keyframe: &Keyframe, volume_from_eye: Pose) -> Result<()> {
        let (step, eye_from_volume) =
            ((volume_from_eye.inverse() * self.volume_from_eye).0.cast::<f32>(), volume_from_eye.inverse());
        (self.camera, self.volume_from_eye) = (keyframe.camera, volume_from_eye);
        for Glimpse { at, reliability } in
            std::mem::replace(&mut self.pixels, vec![None; self.camera.pixels()]).into_iter().flatten()
        {
            self.offer(Glimpse { at: (step * Point3::from(at)).coords, reliability });
        }
        let far =
            (0..self.camera.pixels()).filter_map(|pixel| keyframe.point(pixel)).fold(0.0, |far, at| at.z.max(far));
        let mut entries = Vec::from_iter(self.volume.entries());
        entries.sort_unstable_by_key(|entry| entry.key);
        for entry in entries {
            let (side, camera) = (self.settings.voxel * (SIDE << entry.key.level) as f64, self.camera);
            let centre =
                |slot| eye_from_volume.transform(entry.key.brick(slot).at.map(|at| (f64::from(at) + 0.5) * side));
            let is_seen = |&slot: &usize| {
                Some(Vector3::from(centre(slot)).cast())
                    .is_some_and(|at| at.z < 1.2 * far && camera.pixel(&at).is_some())
            };
            let seen = slots(entry.mask).filter(is_seen).fold(0, |mask, slot| mask | 1 << slot);
            if seen != 0 && !self.returned.contains(&entry.key) {
                self.take_in(entry.key, seen, &*entry.load()?, &eye_from_volume.0.cast());
                self.returned.extend((seen == entry.mask).then_some(entry.key));
            }
        }
        self.fill_gaps();
        Ok(())
    }

    fn take_in(&mut self, key: ChunkKey, mask: u64, chunk: &Chunk, eye_from_volume: &Isometry3<f32>) {
        let (voxel, band) = (self.settings.voxel as f32 * f32::from(1_u8 << key.level), self.settings.band as f32);
        let steps = eye_from_volume.rotation.to_rotation_matrix().into_inner() * voxel;
        for (slot, brick) in slots(mask).filter_map(|slot| Some((slot, chunk.brick(slot)?))) {
            let first = (eye_from_volume
                * Point3::from(key.brick(slot).at.map(|at| (at as f32 * SIDE as f32 + 0.5) * voxel)))
            .coords;
            // Where many voxels share a pixel, some will do.
            let stride = if first.z * self.camera.pitch() > 2.0 * voxel { 3 } else { 1 };
            for (index, found) in brick.voxels.iter().enumerate().step_by(stride).filter(|(_, it)| it.weight() > 0) {
                let distance = found.distance() as f32 / Voxel::BAND as f32 * band;
                if distance.abs() < 1.0 {
                    let at =
                        first + steps * Vector3::new(index % SIDE, index / SIDE % SIDE, index / (SIDE * SIDE)).cast();
                    let reliability = RELIABILITY[0] * (found.weight() as f32 / OFTEN).min(1.0)
                        + RELIABILITY[1] * (1.0 - distance.abs());
                    self.offer(Glimpse { at: at * (1.0 + distance * voxel / at.norm()), reliability });
                }
            }
        }
    }

    /// A nearer surface hides a farther one, however reliable.
    #[inline]
    fn offer(&mut self, new: Glimpse) {
        let Some(pixel) = self.camera.pixel(&new.at) else { return };
        let wins = |old: Glimpse| {
            if (new.at.z - old.at.z).abs() > EDGE * old.at.z {
                new.at.z < old.at.z
            } else {
                new.reliability > old.reliability
            }
        };
        if self.pixels[pixel].is_none_or(wins) {
            self.pixels[pixel] = Some(new);
        }
    }

    /// A pixel between two on one surface takes their mean, and yields to any voxel that comes later.
    fn fill_gaps(&mut self) {
        let between = |pixel: usize| {
            let pair = |&[a, b]: &[usize; 2]| {
                self.pixels[a].zip(self.pixels[b]).filter(|(a, b)| (a.at.z - b.at.z).abs() < EDGE * a.at.z)
            };
            let (a, b) = self.camera.neighbours(pixel)?.as_chunks().0.iter().find_map(pair)?;
            Some(Glimpse { at: (a.at + b.at) / 2.0, reliability: 0.0 })
        };
        self.pixels = (0..self.pixels.len()).map(|pixel| self.pixels[pixel].or_else(|| between(pixel))).collect();
    }

    /// Point-to-plane ICP of the view, which moves, against the keyframe that it was last carried to. `doubt` is the
    /// guess's error, as a share of the depth. With the fit comes the share of the pixels in common that agree.
    pub fn align(&self, keyframe: &Keyframe, doubt: f64) -> Option<(Fit, f64)> {
        let plane = |pixel: usize| {
            let (own, [left, right, above, below]) =
                (keyframe.point(pixel)?, keyframe.camera.neighbours(pixel)?.map(|it| keyframe.point(it)));
            let (across, down) = (right? - left?, below? - above?);
            let is_smooth = (right? + left? + below? + above? - own * 4.0).z.abs() < EDGE * own.z;
            Some((own.cast::<f64>(), across.cross(&down).try_normalize(0.0).filter(|_| is_smooth)?.cast::<f64>()))
        };
        let (planes, depth) = (Vec::from_iter((0..self.pixels.len()).map(plane)), f64::from(keyframe.depth));
        let (pivot, mut correction, mut last) = (Vector3::z() * depth, Isometry3::<f64>::identity(), None);
        let floor = self.settings.voxel / 2.0;
        for scale in SCALES.into_iter().flat_map(|scale| [scale; 5]) {
            let (mut normal, mut sums) = (Normal::default(), [0.0; 4]);
            for glimpse in self.pixels.iter().flatten() {
                let lever = (correction * Point3::from(glimpse.at.cast() - pivot)).coords;
                let Some((own, along)) = keyframe.camera.pixel(&(lever + pivot).cast()).and_then(|pixel| planes[pixel])
                else {
                    continue;
                };
                let (distance, turn) = ((lever + pivot - own).dot(&along), lever.cross(&along));
                let square = (distance / (scale * own.z.max(depth) + floor)).powi(2);
                let weight = (1.0 + square).powi(-2) * (depth / own.z).min(1.0).powi(2);
                normal.add(&Vector6::new(along.x, along.y, along.z, turn.x, turn.y, turn.z), distance, weight);
                sums = [
                    sums[0] + weight,
                    sums[1] + weight * distance * distance,
                    sums[2] + 1.0,
                    sums[3] + f64::from(square < 4.0),
                ];
            }
            let (shape, error) =
                (normal.constrained(depth / 2.0, FAINT), (sums[1] / sums[0]).sqrt().max(0.002 * depth));
            let measured = Some(normal.within(&shape).scaled(INDEPENDENT / (sums[0] * error * error)))
                .filter(|_| sums[0] > 0.0)?;
            correction = transform(&(measured + Normal::prior(&motion(&correction), [doubt * depth, doubt])).solve())
                * correction;
            last = Some((measured.matrix, shape.count, error, sums));
        }
        let (information, constrained, error, [.., landed, agreeing]) = last?;
        let fit = Fit {
            fixed_from_moving: Pose::at(pivot) * Pose(correction) * Pose::at(-pivot) * self.volume_from_eye.inverse(),
            fixed_from_pivot: Pose::at(pivot),
            information: loosened(&information, &spread_of(error, depth)),
            constrained,
            overlap: agreeing / planes.iter().flatten().count().max(self.pixels.len() / 4) as f64,
        };
        Some((fit, agreeing / landed))
    }
}
