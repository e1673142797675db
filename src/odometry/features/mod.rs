//! Follows corners from image to image, and from the left camera to the right one.
//!
//! Images stay as the lenses made them. A patch is warped as its landmark is expected to change, and is compared with
//! its first look for as long as that fits, so that it does not slide.

mod corners;
mod patch;
mod pyramid;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use nalgebra::{Isometry3, Matrix2, Vector2, Vector3};

use self::patch::{Match, Patch};
pub(crate) use self::pyramid::Pyramid;
use self::pyramid::{down, up};
use super::filter::{Carrier, Place, Sighting};
use crate::Camera;

/// The most that are followed. The filter's work grows with the cube of it.
const MAX_FEATURES: usize = 90;
/// The sides of a patch: to come near, and to settle.
const COARSE: usize = 8;
const FINE: usize = 12;
/// The least correlation of a match, and the one below which a patch is cut afresh.
const UNLIKE: f32 = 0.8;
const STALE: f32 = 0.92;
/// It is also cut afresh once its warp is this far from none.
const MAX_WARP: f32 = 0.4;
/// Standard deviations in pixels: of a match, of a match between the cameras, and of its slide from image to image.
const ERROR: f64 = 0.4;
const STEREO_ERROR: f64 = 0.5;
const SLIP: f64 = 0.1;
/// The standard deviation of an offset that all disparities share, in pixels.
const SQUINT: f64 = 0.5;
/// In pixels: how far a match may lie from its epipolar line.
const OFF_LINE: f64 = 1.5;
/// The slants that are tried for a new feature. That of a floor is the baseline over the cameras' height.
const SLANTS: [f32; 2] = [0.0, 0.4];
/// The widest disparity that is searched, as a share of the image's width.
const WIDEST: f64 = 0.25;

/// One camera or two, at the size of their images.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Cameras {
    pub left: Camera,
    /// With `right_from_left`.
    pub right: Option<(Camera, Isometry3<f64>)>,
}

/// What they took at one time.
pub(crate) struct Images {
    pub left: Arc<Pyramid>,
    pub right: Option<Pyramid>,
}

/// A spot in an image, and the map from offsets in a later image to offsets there.
#[derive(Clone)]
struct Look {
    image: Arc<Pyramid>,
    at: Vector2<f32>,
    warp: Matrix2<f32>,
}

#[derive(Clone)]
pub(super) struct Feature {
    pub sighting: Sighting,
    latest: Look,
    first: Look,
    /// Where it was when the image last moved.
    resting: Vector2<f32>,
    /// By how many pixels its disparity grows from row to row.
    slant: f32,
}

/// The pixel of a place, and its Jacobian.
fn project(camera: &Camera, place: &Place) -> Option<(Vector2<f32>, Matrix2<f64>)> {
    const STEP: f64 = 1e-5;
    let pixel = |dx: f64, dy: f64| camera.project([place.x + dx, place.y + dy, 1.0]).map(Vector2::from);
    let at = pixel(0.0, 0.0)?;
    Some((at.cast(), Matrix2::from_columns(&[pixel(STEP, 0.0)? - at, pixel(0.0, STEP)? - at]) / STEP))
}

/// Where a landmark will be in another image, and the map from offsets there to offsets in this one.
fn foresee(cameras: [&Camera; 2], carrier: &Carrier, place: &Place) -> Option<(Vector2<f32>, Matrix2<f32>)> {
    let moved = carrier.carry(place)?;
    let ((_, before), (at, after)) = (project(cameras[0], place)?, project(cameras[1], &moved.place)?);
    Some((at, (before * (after * moved.by_place.fixed_view::<2, 2>(0, 0)).try_inverse()?).cast()))
}

fn slanted(warp: Matrix2<f32>, slant: f32) -> Matrix2<f32> {
    warp * Matrix2::new(1.0, slant, 0.0, 1.0)
}

impl Look {
    fn warped(&self, warp: &Matrix2<f32>) -> Self {
        Self { warp: self.warp * warp, ..self.clone() }
    }

    /// Comes near a match from a guess, through so many levels above the finest.
    fn approach(&self, image: &Pyramid, guess: Vector2<f32>, levels: usize) -> Vector2<f32> {
        let levels = (1..=levels).rev().filter(|&level| level < image.0.len().min(self.image.0.len()));
        levels.fold(guess, |guess, level| {
            let patch = Patch::<COARSE>::cut(&self.image.0[level], down(self.at, level), &self.warp);
            let found = patch.and_then(|patch| patch.find(&image.0[level], down(guess, level), 0.1));
            found.filter(|found| found.likeness > 0.6).map_or(guess, |found| up(found.at, level))
        })
    }

    fn settle(&self, image: &Pyramid, guess: Vector2<f32>) -> Option<Match> {
        let found = Patch::<FINE>::cut(&self.image.0[0], self.at, &self.warp)?.find(&image.0[0], guess, 0.01)?;
        (found.likeness > UNLIKE && image.0[0].holds(found.at, FINE as f32 / 2.0)).then_some(found)
    }
}

impl Cameras {
    /// The standard deviation of what the rig adds to every inverse depth.
    pub(super) fn squint(&self) -> f64 {
        self.right.map_or(0.0, |(right, pose)| SQUINT / (right.fx.abs() * pose.translation.vector.norm()))
    }

    /// Finds a feature, whose landmark was at `place`, in the next images.
    pub(super) fn follow(&self, feature: &Feature, place: &Place, carrier: &Carrier, next: &Images) -> Option<Feature> {
        let place = feature.sighting.ray.push(place.z.max(0.0));
        let (guess, warp) = foresee([&self.left; 2], carrier, &place)?;
        let (latest, mut first) = (feature.latest.warped(&warp), feature.first.warped(&warp));
        // Coarse levels reach far, but mislead beside an edge in depth. So they are the second try.
        let (near, mut found) = [1, next.left.0.len().max(2)].into_iter().find_map(|levels| {
            let near = latest.approach(&next.left, guess, levels);
            let found = first.settle(&next.left, near).filter(|found| found.likeness > STALE);
            (found.is_some() || levels > 1).then_some((near, found))
        })?;
        found.take_if(|_| (first.warp - Matrix2::identity()).norm() > MAX_WARP);
        if found.is_none() {
            (found, first) = (latest.settle(&next.left, near), latest);
        }
        let latest = Look { image: Arc::clone(&next.left), at: found?.at, warp: Matrix2::identity() };
        let mut sighting = self.sighting(feature.sighting.id, latest.at)?;
        let expected = sighting.ray.push(carrier.carry(&place)?.place.z);
        sighting.nearness =
            next.right.as_ref().and_then(|right| self.measure(&latest, &expected, feature.slant, right));
        Some(Feature { sighting, latest, first, ..*feature })
    }

    /// New features, away from those that there are. `next_id` counts them.
    pub(super) fn find_more(&self, features: &[Feature], images: &Images, next_id: &mut u64) -> Vec<Feature> {
        let mut found: Vec<Feature> = Vec::new();
        // The search costs the same for one as for many.
        if features.len() > MAX_FEATURES * 9 / 10 {
            return found;
        }
        let even = (f64::from(self.left.width * self.left.height) / MAX_FEATURES as f64).sqrt() as f32;
        let candidates = corners::corners(&images.left, even / 3.0);
        let (mut refused, mut unmatched) = (0, features.iter().filter(|it| it.sighting.nearness.is_none()).count());
        // Spread out first; where corners are few, they may crowd.
        for (spacing, &at) in [0.6, 0.25].iter().flat_map(|share| candidates.iter().map(move |at| (share * even, at))) {
            if features.len() + found.len() == MAX_FEATURES || refused == MAX_FEATURES / 2 {
                break;
            }
            if features.iter().chain(&found).any(|other| (other.latest.at - at).norm_squared() < spacing * spacing) {
                continue;
            }
            let Some(mut sighting) = self.sighting(*next_id, at) else { continue };
            let look = Look { image: Arc::clone(&images.left), at, warp: Matrix2::identity() };
            let matched = |slant| Some((Some(self.search(&look, sighting.ray, slant, images.right.as_ref()?)?), slant));
            let (nearness, slant) = SLANTS.into_iter().find_map(matched).unwrap_or_default();
            // Too many whose depth is a guess would outvote the rig on the scale.
            if images.right.is_some() && nearness.is_none() {
                unmatched += 1;
                if unmatched > MAX_FEATURES / 4 {
                    refused += 1;
                    continue;
                }
            }
            sighting.nearness = nearness;
            *next_id += 1;
            found.push(Feature { sighting, latest: look.clone(), first: look, resting: at, slant });
        }
        found
    }

    fn sighting(&self, id: u64, at: Vector2<f32>) -> Option<Sighting> {
        let ray = Vector2::from(self.left.ray(at.cast().into())?);
        let pixel = project(&self.left, &ray.push(0.0))?.1.determinant().abs().sqrt().recip();
        Some(Sighting { id, ray, error: ERROR * pixel, slip: SLIP * pixel, nearness: None })
    }

    /// The inverse depth of a spot that is about at `place`, and its standard deviation.
    fn measure(&self, look: &Look, place: &Place, slant: f32, image: &Pyramid) -> Option<(f64, f64)> {
        let (right, right_from_left) = self.right.as_ref()?;
        let (guess, warp) = foresee([&self.left, right], &Carrier::between(right_from_left), place)?;
        let found = look.warped(&slanted(warp, slant)).settle(image, guess)?;
        let seen = Vector2::from(right.ray(found.at.cast().into())?);
        let off_ray = |vector: Vector3<f64>| vector.xy() - seen * vector.z;
        let far = off_ray(right_from_left.rotation * place.xy().push(1.0));
        let (parallax, focal) = (off_ray(right_from_left.translation.vector), right.fx.abs());
        let nearness = -far.dot(&parallax) / parallax.norm_squared();
        let error = STEREO_ERROR / (focal * parallax.norm());
        ((far + parallax * nearness).norm() * focal < OFF_LINE && nearness > -3.0 * error).then_some((nearness, error))
    }

    /// Like [`Self::measure`], with no guess: along the whole epipolar line, on which only one spot may fit.
    fn search(&self, look: &Look, ray: Vector2<f64>, slant: f32, image: &Pyramid) -> Option<(f64, f64)> {
        let (right, right_from_left) = self.right.as_ref()?;
        let (carrier, level) = (Carrier::between(right_from_left), usize::from(right.width > 400));
        let (_, warp) = foresee([&self.left, right], &carrier, &ray.push(0.0))?;
        let patch = Patch::<COARSE>::cut(look.image.0.get(level)?, down(look.at, level), &slanted(warp, slant))?;
        let step = f64::from(1 << level) / (right.fx.abs() * right_from_left.translation.vector.norm());
        let far = right_from_left.rotation * ray.push(1.0);
        let likeness = |steps: u32| {
            let at = right.project((far + right_from_left.translation.vector * (f64::from(steps) * step)).into())?;
            patch.likeness(image.0.get(level)?, down(Vector2::from(at).cast(), level))
        };
        let steps = (WIDEST * f64::from(right.width >> level)) as u32;
        let all: Vec<f32> = (0..=steps).map(|steps| likeness(steps).unwrap_or(-1.0)).collect();
        let best = (0..all.len()).max_by(|&a, &b| all[a].total_cmp(&all[b]))?;
        let rival = (0..all.len()).filter(|at| at.abs_diff(best) > 2).map(|at| all[at]).fold(-1.0, f32::max);
        (1.0 - all[best] < 0.6 * (1.0 - rival))
            .then(|| self.measure(look, &ray.push(best as f64 * step), slant, image))?
    }
}

/// Whether most features are within a fraction of a pixel of where they were when this last said no.
pub(super) fn stand_still(features: &mut [Feature]) -> bool {
    let still = features.iter().filter(|feature| (feature.latest.at - feature.resting).norm() < 0.4).count();
    let stand = still >= 8 && 2 * still > features.len();
    if !stand {
        features.iter_mut().for_each(|feature| feature.resting = feature.latest.at);
    }
    stand
}
