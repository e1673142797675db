//! A submap as it is aligned with others: in its own frame, with its corrections applied.

use std::ops::AddAssign;
use std::sync::{Arc, OnceLock};

use nalgebra::{Matrix3, Vector3};
use rayon::prelude::*;

use crate::atlas::{Link, LinkKind, Situation, Submap};
use crate::geometry::Warp;
use crate::graph::Standing;
use crate::paging::Patience;
use crate::place::{Fit, agreement};
use crate::volume::{Outline, OwnField, Reader, SurfacePoint};
use crate::{Pose, Result};

/// A laser whose surface lies within this many voxels of its own plane is a 2D scanner.
const RIBBON: f64 = 2.0;
/// The standard deviation of its links across that plane, in voxels.
const PLANAR: f64 = 0.02;

pub(super) struct Shape {
    pub submap: Arc<Submap>,
    pub situation: Arc<Situation>,
    pub outline: Outline,
    /// Of a 2D scanner: the normal of its plane.
    up: Option<Vector3<f64>>,
    bend: Warp,
    field: OnceLock<OwnField>,
}

/// Puts what a 2D scanner saw into its plane, and returns that one's normal. The edges of the ribbon would else seem to
/// tell height and tilt.
fn flatten(Outline { points, .. }: &mut Outline, situation: &Situation) -> Option<Vector3<f64>> {
    let first = situation.marks.first().filter(|_| situation.marks.iter().all(|mark| mark.is_laser))?.pose.0;
    let (origin, up) = (first.translation.vector.cast::<f32>(), (first.rotation * Vector3::z()).cast::<f32>());
    let height = |point: &SurfacePoint| (point.at - origin).dot(&up);
    let mean_square = points.iter().map(|point| f64::from(height(point)).powi(2)).sum::<f64>() / points.len() as f64;
    (mean_square.sqrt() < RIBBON * situation.place.settings.voxel).then(|| {
        let flat = |point: &SurfacePoint| {
            let normal = (point.normal() - up * point.normal().dot(&up)).try_normalize(0.5)?;
            Some(SurfacePoint::new(point.at - up * height(point), normal, point.weight))
        };
        *points = points.iter().filter_map(flat).collect();
        first.rotation * Vector3::z()
    })
}

impl Shape {
    pub fn of(submap: &Arc<Submap>) -> Result<Self> {
        let (situation, mut outline) = (submap.situation(), Outline::clone(&*submap.outline()?));
        let up = flatten(&mut outline, &situation);
        let bend = Warp { pose: Pose::identity(), ..situation.placement.warp.clone() };
        outline
            .points
            .par_iter_mut()
            .for_each(|point| point.at = bend.apply(point.at.cast().into()).map(|at| at as f32).into());
        Ok(Self { submap: Arc::clone(submap), situation, outline, up, bend, field: OnceLock::new() })
    }

    pub fn field(&self) -> &OwnField {
        self.field.get_or_init(|| OwnField::new(&self.outline))
    }

    /// Surfaces that are no farther apart are the same, in metres.
    pub fn tolerance(&self, other: &Self) -> f64 {
        0.6 * f64::from(self.outline.grain.max(other.outline.grain))
    }

    /// How well another's surface agrees with this one's surface and free space, from 0 to 1.
    pub fn agreement(&self, other: &Self, own_from_other: &Pose) -> Result<f64> {
        let (space, cell) = (self.submap.space.read()?, self.submap.place.cell);
        let mut reader = Reader::new(&space, Patience::Wait);
        let is_free = |at| reader.is_crossed(self.bend.undo(at).map(|at| (at / cell).floor() as i32));
        let agreement =
            agreement(self.field(), &other.outline.points, (own_from_other, self.tolerance(other)), is_free);
        reader.finish().map(|()| agreement)
    }

    /// Keeps a fit of another submap to this one as a link of the later of the two.
    pub fn link(&self, other: &Submap, kind: LinkKind, fit: &Fit) {
        let mut ends =
            [(&*self.submap, fit.fixed_from_pivot), (other, fit.fixed_from_moving.inverse() * fit.fixed_from_pivot)];
        ends.sort_by_key(|(submap, _)| submap.place.serial);
        let [(earlier, other_from_pivot), (later, own_from_pivot)] = ends;
        let (other, mut information) = (Some(earlier.place.id), fit.information);
        // A graph that is strained within a plane would buckle out of it, if odometry alone held it there.
        if let Some(up) = self.up.map(|up| fit.fixed_from_pivot.0.rotation.inverse() * up) {
            let (across, weight) = (up * up.transpose(), (PLANAR * self.submap.place.settings.voxel).powi(-2));
            let tilt = (Matrix3::identity() - across) * self.situation.depth().powi(2);
            information.fixed_view_mut::<3, 3>(0, 0).add_assign(across * weight);
            information.fixed_view_mut::<3, 3>(3, 3).add_assign(tilt * weight);
        }
        later.amend(|it| {
            it.links.push(Link { kind, other, other_from_pivot, own_from_pivot, information, standing: Standing::New })
        });
    }
}

impl Situation {
    /// The correction that counts most at a point.
    pub(super) fn correction_near(&self, point: [f64; 3]) -> Pose {
        let distance = |anchor: [f64; 3]| (0..3).map(|a| (anchor[a] - point[a]).powi(2)).sum::<f64>();
        let nearest =
            self.placement.warp.corrections.iter().min_by(|a, b| distance(a.anchor).total_cmp(&distance(b.anchor)));
        nearest.map_or(Pose::identity(), |nearest| nearest.corrected_from_fused)
    }

    /// The corrected pose of a keyframe's eye, in the submap's frame.
    pub(super) fn eye(&self, mark: usize) -> Pose {
        self.correction_near(self.marks[mark].anchor()) * self.marks[mark].pose
    }

    /// The middle of what its own keyframes saw, in the map's frame.
    pub(super) fn focus(&self) -> Pose {
        let marks = self.own_marks();
        self.pose() * Pose::at(marks.iter().map(|mark| Vector3::from(mark.anchor()) / marks.len() as f64).sum())
    }
}
