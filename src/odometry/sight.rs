//! Keeps visual odometry going: with the IMU where that is sound, and in a new run when it is lost.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use super::features::{Cameras, Images};
use super::filter::Reckoning;
use super::imu::ImuLog;
use super::trail::{Knot, Trail};
use super::visual::{MAX_BLIND, Path, Visual};
use super::{Fix, Grade};
use crate::{Error, Pose, Stamp};

/// The seconds after an image for which the IMU places a frame at once. A later one waits for the next image.
const LEAD: f64 = 0.1;
/// With a smaller share of features where the IMU puts them, it is at fault, unless it has proved itself by turning
/// through this many radians with twice that share.
const DISAGREEMENT: f64 = 0.3;
const PROOF: f64 = 0.5;
/// The seconds for which two cameras then do without it.
const DISTRUST: f64 = 30.0;

/// An IMU that can be used, and `body_from_imu`.
pub(super) type Imu<'a> = Option<(&'a ImuLog, Pose)>;

#[derive(Default)]
pub(super) struct Sight {
    pub trail: Trail,
    visual: Option<Visual>,
    run: u32,
    /// Of this run, once it has given a pose.
    odom_from_world: Option<Pose>,
    /// Where the filter's IMU sits, or else its camera.
    body_from_imu: Isometry3<f64>,
    /// Whether the odometry frame's z is up.
    level: bool,
    /// The filter's motion, carried on to the IMU's newest sample.
    head: Option<Reckoning>,
    /// The last image.
    stamp: Option<Stamp>,
    proof: f64,
    /// When the IMU was last found at fault.
    distrusted: Option<Stamp>,
}

impl Sight {
    /// Ends the run, and gives a new IMU or calibration its chance.
    pub fn reconsider(&mut self) {
        (self.visual, self.head) = (None, None);
        (self.proof, self.distrusted) = (0.0, None);
    }

    pub fn is_starting(&self) -> bool {
        self.visual.as_ref().is_some_and(Visual::is_starting)
    }

    /// The seconds by which the IMU's clock is ahead of the camera's.
    pub fn delay(&self) -> f64 {
        self.head.as_ref().map_or(0.0, |head| head.motion.delay)
    }

    /// Whether all that will be known of a time is known.
    pub fn reaches(&self, stamp: Stamp) -> bool {
        let passed = |last: Stamp| stamp <= last || stamp.since(last) < LEAD && self.trail.reaches(stamp);
        !self.is_starting() && self.stamp.is_some_and(passed)
    }

    /// Takes the next images. The error is a doubt about the IMU.
    pub fn see(
        &mut self,
        stamp: Stamp,
        cameras: Cameras,
        images: &Images,
        body_from_camera: &Pose,
        imu: Imu,
    ) -> Option<Error> {
        // One camera is nothing without it, so it goes on trying.
        let imu = imu.filter(|_| {
            self.distrusted.is_none_or(|since| stamp.since(since).abs() > DISTRUST) || cameras.right.is_none()
        });
        let fits =
            |visual: &Visual| visual.serves(&cameras) && visual.is_inertial() == imu.is_some() && stamp > visual.stamp;
        let (visual, log) = (self.visual.take().filter(fits), imu.map(|(log, _)| log));
        (self.stamp, self.head) = (Some(stamp), None);
        let (visual, path) = match visual {
            Some(mut visual) => {
                let path = visual.track(log, stamp, images);
                (visual, path)
            }
            None if imu.is_none() && cameras.right.is_none() => return None,
            None => {
                self.body_from_imu = imu.map_or(*body_from_camera, |(_, body_from_imu)| body_from_imu).0;
                let imu_from_camera = self.body_from_imu.inv_mul(&body_from_camera.0);
                let visual = Visual::begin(cameras, log.map(|log| (log, imu_from_camera)), stamp, images)?;
                (self.run, self.odom_from_world) = (self.run + 1, None);
                (visual, if imu.is_some() { Path::new() } else { vec![(stamp, Isometry3::identity())] })
            }
        };
        if let (Some((first, last)), true) = (path.first().zip(path.last()), visual.agreement > 2.0 * DISAGREEMENT) {
            self.proof += if imu.is_some() { first.1.rotation.angle_to(&last.1.rotation) } else { 0.0 };
        }
        if imu.is_some()
            && (visual.agreement < DISAGREEMENT && !visual.is_starting() || visual.has_diverged())
            && self.proof < PROOF
        {
            self.distrusted = Some(stamp);
            let mend = "check its units (rad/s, m/s²), its axes in body_from_sensor, and that both have one clock";
            return Some(Error::input("the IMU", "disagrees with what the camera sees", mend));
        }
        self.adopt(visual, &path, log);
        None
    }

    /// Ends a start before its time.
    pub fn hurry(&mut self, imu: &ImuLog) {
        if let Some(mut visual) = self.visual.take_if(|visual| visual.is_starting()) {
            let path = visual.settle(imu);
            self.adopt(visual, &path, Some(imu));
        }
    }

    fn adopt(&mut self, visual: Visual, path: &Path, imu: Option<&ImuLog>) {
        let grade = visual.grade();
        if grade == Grade::Lost {
            return;
        }
        if let Some((_, first)) = path.first().filter(|_| self.odom_from_world.is_none()) {
            self.odom_from_world = Some(self.join(&(first * self.body_from_imu.inverse()), visual.is_inertial()));
        }
        path.iter().for_each(|(stamp, world_from_imu)| self.mark(*stamp, world_from_imu, grade));
        self.head = (!visual.is_starting()).then(|| visual.reckoning());
        self.visual = Some(visual);
        imu.inspect(|imu| self.reckon(imu));
    }

    /// `odom_from_world` for a run whose first pose is this.
    fn join(&mut self, world_from_body: &Isometry3<f64>, is_level: bool) -> Pose {
        let last = self.trail.last().map(|knot| knot.odom_from_body.0);
        self.level = if last.is_some() { self.level } else { is_level };
        let (last, stays_level) = (last.unwrap_or_default(), self.level && is_level);
        let mut rotation = last.rotation * world_from_body.rotation.inverse();
        if stays_level {
            let heading = if self.trail.last().is_some() { 2.0 * rotation.k.atan2(rotation.w) } else { 0.0 };
            rotation = UnitQuaternion::from_scaled_axis(Vector3::z() * heading);
        }
        let shift = last.translation.vector - rotation * world_from_body.translation.vector;
        Pose(Isometry3::from_parts(shift.into(), rotation))
    }

    fn mark(&mut self, stamp: Stamp, world_from_imu: &Isometry3<f64>, grade: Grade) {
        if let Some(odom_from_world) = self.odom_from_world {
            let odom_from_body = odom_from_world * Pose(world_from_imu * self.body_from_imu.inverse());
            self.trail.push(Knot { stamp, odom_from_body, grade, run: self.run });
        }
    }

    /// Carries the pose on to the IMU's newest sample.
    pub fn reckon(&mut self, imu: &ImuLog) {
        let Some((visual, (_, newest))) = self.visual.as_ref().filter(|visual| visual.is_inertial()).zip(imu.span())
        else {
            return;
        };
        let (Some(mut head), grade, seen) = (self.head.take(), visual.grade(), visual.stamp) else { return };
        for step in imu.steps(head.now, newest.min(seen.after(MAX_BLIND))) {
            head.advance(&step);
            let grade = if head.now.since(seen) > 5.0 * LEAD { Grade::Degraded } else { grade };
            self.mark(head.now.after(-head.motion.delay), &head.motion.world_from_now(), grade);
        }
        self.head = Some(head);
    }

    pub fn fix(&self) -> Option<Fix> {
        let (head, knot, imu_from_body) = (self.head.as_ref()?, self.trail.last()?, self.body_from_imu.inverse());
        let (motion, covariance) = (&head.motion, head.pose_covariance(imu_from_body.translation.vector));
        let filtered = Some((motion.world_from_anchor.rotation * motion.velocity, covariance));
        let odom_from_body = Pose(motion.world_from_now() * imu_from_body);
        Some(Fix { stamp: knot.stamp, odom_from_body, grade: knot.grade, filtered }.within(&self.odom_from_world?))
    }
}
