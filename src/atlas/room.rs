//! What the writer and the keeper of the map's memory ask of each other.

use std::sync::Arc;

use nalgebra::Vector3;

use super::Submap;
use crate::paging::{Content, Layer, PageKey, Patience, Shelf};
use crate::{Pose, Result};

/// Whoever keeps the map within its memory.
pub(crate) trait Room: Sync {
    /// Whether a frame may wait for room, and for its bricks.
    fn patience(&self) -> Patience;

    /// The most bytes to ask for at once.
    fn portion(&self) -> usize;

    /// Succeeds once the map may grow by so many bytes.
    fn reserve(&self, bytes: usize) -> Result<()>;
}

/// What a sensor will see next if it goes on as it does.
#[derive(Clone)]
pub(crate) struct Foresight {
    pub submap: Arc<Submap>,
    pub(super) submap_from_sensor: Pose,
    /// From the z axis, in radians.
    pub(super) half_angle: f64,
    pub(super) range: f64,
}

impl Foresight {
    /// How far a chunk of voxels will be, if it will be in view.
    pub fn distance(&self, key: PageKey) -> Option<f64> {
        let side = self.submap.place.settings.chunk() * f64::from(1 << key.level);
        let centre = self.submap_from_sensor.inverse().transform(key.at.map(|at| (f64::from(at) + 0.5) * side));
        let (centre, radius) = (Vector3::from(centre), side * 3_f64.sqrt() / 2.0);
        let spread = (radius / centre.norm()).min(1.0).asin();
        let seen = centre.norm() < radius || centre.angle(&Vector3::z()) < self.half_angle + spread;
        (seen && centre.norm() < self.range + radius).then(|| centre.norm())
    }
}

/// Updates pages in portions that there is room for. `growth` gives the bytes that one may take on top.
pub(super) fn in_portions<T: Content>(
    shelf: &Shelf<T>,
    mut pages: &[(PageKey, u64)],
    room: &dyn Room,
    growth: impl Fn(&Layer<T>, (PageKey, u64)) -> usize,
    mut update: impl FnMut(&mut Layer<T>, &[(PageKey, u64)]),
) -> Result<()> {
    while !pages.is_empty() {
        let (layer, mut bytes, mut count) = (shelf.read()?, 0, 0);
        while count < pages.len() && bytes < room.portion() {
            (bytes, count) = (bytes + growth(&layer, pages[count]), count + 1);
        }
        drop(layer);
        room.reserve(bytes)?;
        let portion = pages.split_off(..count).unwrap_or_default();
        shelf.edit(|layer| update(layer, portion))?;
    }
    Ok(())
}
