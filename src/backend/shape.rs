//! A submap as it is aligned with others: in its own frame, with its corrections applied.

use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use crate::atlas::{Link, LinkKind, Situation, Submap};
use crate::geometry::Warp;
use crate::graph::Standing;
use crate::paging::Patience;
use crate::place::{Fit, agreement};
use crate::volume::{Outline, OwnField, Reader};
use crate::{Pose, Result};

pub(super) struct Shape {
    pub submap: Arc<Submap>,
    pub situation: Arc<Situation>,
    pub outline: Outline,
    bend: Warp,
    field: OnceLock<OwnField>,
}

impl Shape {
    pub fn of(submap: &Arc<Submap>) -> Result<Self> {
        let (situation, mut outline) = (submap.situation(), Outline::clone(&*submap.outline()?));
        let bend = Warp { pose: Pose::identity(), ..situation.placement.warp.clone() };
        outline
            .points
            .par_iter_mut()
            .for_each(|point| point.at = bend.apply(point.at.cast().into()).map(|at| at as f32).into());
        Ok(Self { submap: Arc::clone(submap), situation, outline, bend, field: OnceLock::new() })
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
        let (other, information) = (Some(earlier.place.id), fit.information);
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
        self.pose()
            * Pose::at(marks.iter().map(|mark| nalgebra::Vector3::from(mark.anchor()) / marks.len() as f64).sum())
    }
}
