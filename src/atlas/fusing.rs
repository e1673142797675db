//! Takes one sensor's frames into a submap: first their surface, then the space before it.

use rayon::prelude::*;

use super::room::in_portions;
use super::{Room, Submap};
use crate::frame::Sweep;
use crate::volume::{
    Beams, BrickSet, CameraFusion, Carver, ChunkKey, CloudFusion, Density, FieldOfView, Returns, Sampler, View, Volume,
    stencils,
};
use crate::{Config, Pose, Result};

/// What a sensor saw, in its own frame.
#[derive(Clone)]
pub(crate) enum Observation {
    View(View),
    Stereo(StereoView),
    Sweep(Sweep),
}

#[derive(Clone)]
pub(crate) struct StereoView {
    /// Of the rectified left camera.
    pub view: View,
    /// Of each depth, in metres.
    pub deviations: Vec<f32>,
    pub left_from_rectified: Pose,
}

impl Observation {
    /// In metres; for a camera, along its axis.
    pub(super) fn max_range(&self, config: &Config) -> f64 {
        if matches!(self, Self::Sweep(_)) { config.lidar.max_range } else { config.depth.max_range }
    }

    /// How far from its z axis the sensor sees.
    pub(super) fn half_angle(&self) -> f64 {
        match self {
            Self::View(view) | Self::Stereo(StereoView { view, .. }) => view.camera.half_angle(),
            Self::Sweep(_) => std::f64::consts::PI,
        }
    }
}

/// An observation, and `submap_from_sensor`.
type Posed<'a> = (&'a Observation, &'a Pose);

/// Keeps one sensor's tables and buffers.
#[derive(Default)]
pub(super) struct Fuser {
    camera: Option<CameraFusion>,
    sampler: Sampler,
    view: FieldOfView,
    carver: Carver,
    frames: u32,
    /// Those of the frame in hand, if its surface was fused from them.
    beams: Option<Beams>,
}

impl Fuser {
    /// Depth images are fused by projection. Stereo goes the way of clouds, since it sees the ground at a grazing angle.
    pub fn fuse(&mut self, submap: &Submap, frame: Posed, config: &Config, share: f32, room: &dyn Room) -> Result<()> {
        let (settings, patience) = (config.volume, room.patience());
        (self.beams, self.frames) = (None, self.frames.wrapping_add(1));
        if let (Observation::View(view), pose) = frame {
            let fusion = self.camera.get_or_insert_with(|| CameraFusion::new(&view.camera, settings, config.depth));
            let mut bricks = fusion.prepare(view, pose);
            bricks.extend(bricks.ancestors(settings.levels).within(&*submap.voxels.read()?).chunks());
            return submap.change_voxels(&bricks, room, |volume, bricks| fusion.update(volume, bricks, patience));
        }
        // A camera resolves the finest voxels as far as it has depth.
        let levels = if matches!(frame.0, Observation::Sweep(_)) { settings.levels } else { 1 };
        let beams = self.beams_of(frame, config, (settings.voxel, levels), share);
        let fusion = CloudFusion::new(self.beams.insert(beams), settings);
        submap.change_voxels(&fusion.bricks(), room, |volume, bricks| fusion.update(volume, bricks, patience))
    }

    pub fn carve(&mut self, submap: &Submap, frame: Posed, config: &Config, room: &dyn Room) -> Result<()> {
        let beams = self.beams.take().unwrap_or_else(|| self.beams_of(frame, config, (submap.place.cell, 1), 1.0));
        let (carving, mut gone) = (self.carver.prepare(&beams, submap.place.cell), Vec::new());
        let growth = |space: &_, (key, _)| carving.growth(space, key);
        in_portions(&submap.space, &carving.pages(), room, growth, |space, pages| {
            gone.extend(carving.update(space, pages, room.patience()));
        })?;
        submap.erase(&gone, room)
    }

    fn beams_of(&mut self, (seen, pose): Posed, config: &Config, (voxel, levels): (f64, u8), share: f32) -> Beams {
        let (voxel, open_range, optical) =
            (voxel as f32, config.space.open_range as f32, Sampler::optical_from_beams());
        let (returns, pose) = match seen {
            Observation::Sweep(sweep) => (Returns::of_laser(sweep), *pose),
            Observation::View(view) => (self.sampler.sample(view, None, &config.depth, voxel), *pose * optical),
            Observation::Stereo(StereoView { view, deviations, left_from_rectified }) => (
                self.sampler.sample(view, Some(deviations), &config.depth, voxel),
                *pose * *left_from_rectified * optical,
            ),
        };
        Beams::new(returns, &pose, Density { voxel, levels, share, phase: self.frames, open_range }, &mut self.view)
    }
}

impl Submap {
    fn change_voxels(
        &self,
        bricks: &BrickSet,
        room: &dyn Room,
        update: impl Fn(&mut Volume, &[(ChunkKey, u64)]),
    ) -> Result<()> {
        let growth = |volume: &_, chunk| BrickSet::growth(volume, chunk, room.patience());
        in_portions(&self.voxels, &Vec::from_iter(bricks.chunks()), room, growth, |volume, portion| {
            self.progress.lock().changed.extend(portion.iter().copied());
            update(volume, portion);
        })
    }

    /// Takes the surface out of cells whose sites have gone.
    fn erase(&self, gone: &[[i32; 3]], room: &dyn Room) -> Result<()> {
        if gone.is_empty() {
            return Ok(());
        }
        let (space, volume, patience) = (self.space.read()?, self.voxels.read()?, room.patience());
        // Where a neighbouring page cannot be had, it is not known what to spare, and all is.
        let found = stencils(gone, (&space, self.place.cell), (&volume, &self.place.settings), patience);
        let stencils: rustc_hash::FxHashMap<_, _> = found.into_iter().flatten().collect();
        let bricks: BrickSet =
            stencils.iter().map(|(&key, stencil)| (key, stencil.mask() & volume.mask(key))).collect();
        drop((space, volume));
        self.change_voxels(&bricks, room, |volume, bricks| {
            let turns = volume.turns(volume.extent().revision + 1, bricks.iter().copied());
            turns.into_par_iter().with_min_len(8).for_each(|turn| {
                let stencil = &stencils[&turn.key];
                turn.edit(patience, |chunk| stencil.erase(chunk));
            });
        })
    }
}
