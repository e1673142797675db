//! A laser's signature of a place: how tall things stand in rings and sectors round the sensor, after Scan Context (Kim
//! and Kim, 2018). It is taken from the fused surface, so the laser's pattern does not matter.

use std::f32::consts::TAU;

use crate::Pose;
use crate::volume::Outline;

pub(super) const RINGS: usize = 16;
pub(super) const SECTORS: usize = 64;
/// In metres. Rings widen outward, so that one layout serves a room and a street.
const RADIUS: f32 = 48.0;

pub(super) type Rings = [[u8; SECTORS]; RINGS];

pub(super) fn rings(outline: &Outline, outline_from_sensor: &Pose) -> Rings {
    let (pose, mut spans) =
        (outline_from_sensor.inverse().0.cast::<f32>(), [[[f32::INFINITY, f32::NEG_INFINITY]; SECTORS]; RINGS]);
    // The ground is the same everywhere.
    for point in outline.points.iter().filter(|point| (pose.rotation * point.normal()).z.abs() < 0.7) {
        let at = pose.rotation * point.at + pose.translation.vector;
        let sector = ((at.y.atan2(at.x) / TAU + 1.0) * SECTORS as f32) as usize % SECTORS;
        if let Some(ring) = spans.get_mut(((at.xy().norm() / RADIUS).powf(2.0 / 3.0) * RINGS as f32) as usize) {
            ring[sector] = [ring[sector][0].min(at.z), ring[sector][1].max(at.z)];
        }
    }
    spans.map(|ring| ring.map(|[low, high]| (40.0 * (high - low + 0.5).max(0.0).sqrt()) as u8))
}

/// Each ring's sum, as a unit vector. It does not change with the heading.
pub(super) fn profile(rings: &Rings) -> nalgebra::SVector<f32, RINGS> {
    nalgebra::SVector::<f32, RINGS>::from(rings.map(|ring| ring.iter().map(|&cell| f32::from(cell)).sum::<f32>()))
        .try_normalize(0.0)
        .unwrap_or_default()
}

/// The best correlation of the two over all headings, and the turn that takes the second's axes to the first's there.
pub(super) fn compare(first: &Rings, second: &Rings) -> (f32, f32) {
    let dot = |a: &[u8], b: &[u8]| a.iter().zip(b).map(|(&a, &b)| u32::from(a) * u32::from(b)).sum::<u32>();
    let twice = first.map(|ring| [ring; 2]);
    let turned = |turn: usize| twice.iter().zip(second).map(|(a, b)| dot(&a.as_flattened()[turn..], b)).sum::<u32>();
    let (product, turn) = (0..SECTORS).map(|turn| (turned(turn), turn)).max().unwrap_or_default();
    let [a, b] = [first, second].map(|rings| (dot(rings.as_flattened(), rings.as_flattened()).max(1) as f32).sqrt());
    (product as f32 / (a * b), turn as f32 * TAU / SECTORS as f32)
}
