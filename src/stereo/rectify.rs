//! Turns the two cameras of a rig into one ideal pinhole camera at two places, so that a point keeps its row.

use nalgebra::{Isometry3, Rotation3, UnitQuaternion, Vector3};

use crate::frame::StereoRig;
use crate::{Camera, Error, Lens, Pose, Result};

/// The shortest side of an image that is worth matching, in pixels.
const MIN_SIDE: u32 = 32;
/// The most that a camera may be turned to rectify it, in degrees.
const MAX_TURN: f64 = 40.0;

#[derive(Clone, Copy)]
pub(super) struct Rectification {
    /// It has the left camera's focal length and size, and the same point at the centre of its image. If one camera
    /// is above the other, it lies on its side.
    pub camera: Camera,
    /// `left_from_rectified` and `right_from_rectified`.
    pub rotations: [UnitQuaternion<f64>; 2],
}

impl Rectification {
    /// Its x runs along the baseline, and its z is as near as can be to both optical axes (Fusiello et al., 2000).
    pub fn new(rig: &StereoRig) -> Result<Self> {
        check_sizes(rig)?;
        let left_from_right = rig.right_from_left.inverse().0;
        let (x, axes) =
            (left_from_right.translation.vector.normalize(), [Vector3::z(), left_from_right * Vector3::z()]);
        let y = (axes[0] + axes[1]).cross(&x).normalize();
        let z = x.cross(&y);
        if !axes.iter().all(|axis| axis.dot(&z) > MAX_TURN.to_radians().cos()) {
            let problem = "the cameras are not side by side: one is ahead of the other, or they look different ways";
            let mend = "give it in optical axes: x right, y down, z forward";
            return Err(Error::input("right_from_left", problem, mend));
        }
        let left_from_rectified = UnitQuaternion::from(Rotation3::from_basis_unchecked(&[x, y, z]));

        let (left, focal) = (&rig.left, rig.left.fx.abs());
        let middle = |side: u32| f64::from(side - 1) / 2.0;
        let [u, v] = left.ray([middle(left.width), middle(left.height)]).unwrap_or_default();
        let centre = left_from_rectified.inverse() * Vector3::new(u, v, 1.0);
        let (width, height) = if x.y.abs() > x.x.abs() { (left.height, left.width) } else { (left.width, left.height) };
        let (cx, cy) = (middle(width) - focal * centre.x / centre.z, middle(height) - focal * centre.y / centre.z);
        let camera = Camera::new(width, height, [focal, focal, cx, cy], Lens::Pinhole);
        let rotations = [left_from_rectified, rig.right_from_left.0.rotation * left_from_rectified];
        Ok(Self { camera: camera.map_err(|error| error.within("the rectified camera"))?, rotations })
    }

    /// Each pixel covers two by two of these.
    pub fn halved(&self) -> Self {
        let Camera { width, height, fx, fy, cx, cy, .. } = self.camera;
        let [fx, fy, cx, cy] = [fx, fy, cx - 0.5, cy - 0.5].map(|pixels| pixels / 2.0);
        Self { camera: Camera { width: width / 2, height: height / 2, fx, fy, cx, cy, ..self.camera }, ..*self }
    }

    pub fn left_from_rectified(&self) -> Pose {
        Pose(Isometry3::from_parts(Vector3::zeros().into(), self.rotations[0]))
    }

    /// Where a rectified pixel lies in the image of the left (0) or the right (1) camera, `source`.
    pub fn source_pixel(&self, side: usize, source: &Camera, [x, y]: [usize; 2]) -> Option<[f64; 2]> {
        let Camera { fx, fy, cx, cy, .. } = self.camera;
        source.project((self.rotations[side] * Vector3::new((x as f64 - cx) / fx, (y as f64 - cy) / fy, 1.0)).into())
    }
}

fn check_sizes(rig: &StereoRig) -> Result<()> {
    for (name, Camera { width, height, .. }) in [("left", rig.left), ("right", rig.right)] {
        if width.min(height) < MIN_SIDE {
            let problem = format_args!("{width} x {height} is too small to match");
            return Err(Error::input(name, problem, format_args!("use at least {MIN_SIDE} pixels each way")));
        }
    }
    Ok(())
}
