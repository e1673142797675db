//! Joins the sources of odometry. Each refines the one before: a gyroscope, cameras or outside poses, and a laser.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::features::{Cameras, Images, Pyramid};
use super::gyroscope::Gyroscope;
use super::imu::ImuLog;
use super::lidar::{Lidar, Placed, Scan};
use super::rig::{Plan, Rig};
use super::sight::Sight;
use super::trail::{Guide, Knot, Trail};
use super::visual::LONGEST_START;
use super::{Fix, Grade, Prior, Source};
use crate::config::{PoseSource, SensorSet};
use crate::frame::{BodyBox, Clock, ColorImage, Doubt, Order, Points, SweepMotion};
use crate::{Calibration, Camera, Config, Error, ImuSample, Measurement, Pose, Result, Stamp, StampedPose};

/// The seconds of later frames after which images and sweeps wait no longer for the IMU, or for each other.
const PATIENCE: f64 = 0.25;
/// In seconds. An IMU whose samples are further from a frame is not used for it.
const MAX_IMU_GAP: f64 = 0.6;
/// The seconds after which a doubt that lasts is told again.
const REMINDER: f64 = 10.0;
/// The most images, and the most sweeps, that wait.
const MAX_WAITING: usize = 64;

/// A decoded frame.
pub(crate) enum Input<'a> {
    /// The left one first.
    Images(&'a [ColorImage]),
    Sweep(&'a Points),
}

pub(crate) struct Estimator {
    config: Config,
    rig: Rig,
    plan: Plan,
    imu: Option<ImuLog>,
    gyroscope: Gyroscope,
    /// What makes the gyroscope's frame level, from its first use on.
    level: Option<Pose>,
    outside: (Clock, Trail),
    sight: Sight,
    lidar: Option<Lidar>,
    swept: Trail,
    /// What takes the cameras' poses to the laser's, and the cameras' run.
    laser_from_sight: Option<(Pose, u32)>,
    images: VecDeque<(Stamp, Cameras, Images)>,
    scans: VecDeque<Scan>,
    /// The stamp of the frame that came last, of any sensor.
    now: Stamp,
    doubts: Vec<Doubt>,
    /// When each kind was last told.
    told: HashMap<&'static str, Stamp>,
}

impl Estimator {
    pub fn new(config: &Config) -> Self {
        Self {
            config: config.clone(),
            rig: Rig::default(),
            plan: Plan::default(),
            imu: None,
            gyroscope: Gyroscope::default(),
            level: None,
            outside: Default::default(),
            sight: Sight::default(),
            lidar: None,
            swept: Trail::default(),
            laser_from_sight: None,
            images: VecDeque::new(),
            scans: VecDeque::new(),
            now: Stamp::from_nanos(0),
            doubts: Vec::new(),
            told: HashMap::new(),
        }
    }

    /// Takes a calibration of any kind.
    pub fn calibrate(&mut self, calibration: &Measurement) {
        self.rig.calibrate(calibration);
        let plan = self.rig.plan(self.config.poses.sensors, self.refines());
        if plan.imu != self.plan.imu {
            self.imu = plan.imu.as_ref().map(|imu| ImuLog::new(imu.noise));
        }
        if plan.imu != self.plan.imu || plan.eyes != self.plan.eyes {
            self.images.clear();
            self.sight.reconsider();
        }
        if plan.laser != self.plan.laser {
            (self.lidar, self.scans) = (None, VecDeque::new());
        }
        self.plan = plan;
    }

    fn refines(&self) -> bool {
        self.config.poses.source == PoseSource::Refine
    }

    pub fn calibration(&self, sensor: &str) -> Option<&Calibration> {
        self.rig.calibration(sensor)
    }

    pub fn knows(&self, sensor: &str) -> bool {
        self.rig.knows(sensor)
    }

    /// The kinds of sensor that are used, or why none can be.
    pub fn sensors(&self) -> Result<SensorSet> {
        self.plan.refusal.clone().map_or(Ok(self.plan.sensors), Err)
    }

    /// How many of a sensor's images are used: none, the left one, or both.
    pub fn images_wanted(&self, sensor: &str) -> usize {
        let eyes = self.plan.eyes.as_ref().filter(|eyes| eyes.sensor == sensor && self.plan.refusal.is_none());
        eyes.map_or(0, |eyes| 1 + usize::from(eyes.cameras.right.is_some()))
    }

    pub fn wants_sweeps(&self, sensor: &str) -> bool {
        self.plan.laser.as_ref().is_some_and(|laser| laser.sensor == sensor) && self.plan.refusal.is_none()
    }

    /// What has looked wrong since the last call.
    pub fn take_doubts(&mut self) -> Vec<Doubt> {
        let (now, told) = (self.now, &mut self.told);
        let is_news = |(kind, _): &Doubt| {
            let news = told.get(kind).is_none_or(|&last| now.since(last).abs() > REMINDER);
            told.extend(news.then_some((*kind, now)));
            news
        };
        self.doubts.drain(..).filter(is_news).collect()
    }

    pub fn add_sample(&mut self, sample: &ImuSample) {
        let own = self.plan.imu.as_ref().filter(|imu| imu.sensor == sample.sensor);
        if let Some((calibration, imu)) = own.zip(self.imu.as_mut())
            && imu.add(sample)
        {
            self.gyroscope.follow(imu, &calibration.body_from_sensor, sample.stamp);
            self.sight.reckon(imu);
        }
    }

    /// Outside poses are used only where they are to be refined.
    pub fn add_pose(&mut self, StampedPose { sensor, stamp, pose, .. }: &StampedPose) {
        let placed = self.calibration(sensor).map(|it| it.body_from_sensor).or(sensor.is_empty().then(Pose::identity));
        let Some(body_from_sensor) = placed.filter(|_| self.refines()) else { return };
        let ((clock, trail), odom_from_body) = (&mut self.outside, *pose * body_from_sensor.inverse());
        let order = clock.order(*stamp);
        if matches!(order, Order::Ahead | Order::Jumped) {
            let run = trail.last().map_or(0, |last| last.run + u32::from(order == Order::Jumped));
            trail.push(Knot { stamp: *stamp, odom_from_body, grade: Grade::Good, run });
        }
    }

    /// Tells of a frame of any sensor, with what is wanted of it. A sensor's stamps rise, unless its clock jumped.
    pub fn add_frame(&mut self, stamp: Stamp, input: Option<Input>) -> Result<()> {
        self.now = stamp;
        self.doubts.extend(self.plan.remark.take().map(|remark| ("imu_unplaced", remark)));
        match (input, &self.plan.eyes, &self.plan.laser) {
            (Some(Input::Images(images @ [left, ..])), Some(eyes), _) => {
                let right = eyes.cameras.right.zip(images.get(1));
                let right_camera = right.map(|((camera, pose), image)| Ok((fit(&camera, image)?, pose))).transpose()?;
                let cameras = Cameras { left: fit(&eyes.cameras.left, left)?, right: right_camera };
                let (left, right) = rayon::join(|| Pyramid::new(left), || right.map(|(_, image)| Pyramid::new(image)));
                self.images.push_back((stamp, cameras, Images { left: Arc::new(left), right }));
            }
            (Some(Input::Sweep(points)), _, Some(laser)) => {
                let body = self.config.robot.body.map(|corners| BodyBox::new(corners, &laser.body_from_sensor));
                let nearest = self.config.lidar.min_range.powi(2) as f32;
                let usable = |[x, y, z]: [f32; 3]| {
                    x * x + y * y + z * z >= nearest && !body.as_ref().is_some_and(|body| body.holds([x, y, z]))
                };
                self.scans.push_back(Scan::new(stamp, points, usable));
            }
            _ => {}
        }
        Ok(())
    }

    /// Works off the images and sweeps that need wait no longer, and all until `due`.
    pub fn advance(&mut self, due: Option<Stamp>) {
        let is_due = |stamp: Stamp| due.is_some_and(|due| stamp <= due);
        while let Some(&(stamp, ..)) = self.images.front() {
            let waits = self.imu.is_some() && !self.imu_passed(stamp.after(self.sight.delay()));
            if waits && !is_due(stamp) && self.now.since(stamp).abs() <= PATIENCE && self.images.len() < MAX_WAITING {
                break;
            }
            self.see();
        }
        if let Some(imu) = self.imu.as_ref().filter(|_| due.is_some()) {
            self.sight.hurry(imu);
        }
        while let Some((start, end)) = self.scans.front().map(Scan::span) {
            let late = self.now.since(end).abs() > PATIENCE + self.starting() || self.scans.len() >= MAX_WAITING;
            if !self.guide_reaches(end) && !is_due(start) && !late {
                break;
            }
            self.sweep();
        }
        if let Some(mut lidar) = self.lidar.take_if(|lidar| lidar.holds().is_some_and(is_due)) {
            let placed = lidar.flush(self.guide(self.now).as_ref());
            self.lidar = Some(lidar);
            placed.into_iter().for_each(|placed| self.mark(placed));
        }
    }

    /// The seconds for which a start that is under way may hold poses back.
    pub fn starting(&self) -> f64 {
        let holds = self.sight.is_starting() || self.lidar.as_ref().is_some_and(|lidar| lidar.holds().is_some());
        if holds { LONGEST_START } else { 0.0 }
    }

    /// Whether the IMU has come this far, or stopped too long before to be waited for.
    fn imu_passed(&self, stamp: Stamp) -> bool {
        let newest = self.imu.as_ref().and_then(ImuLog::span).map(|(_, newest)| newest);
        newest.is_some_and(|newest| !(1e-4..MAX_IMU_GAP).contains(&stamp.since(newest)))
    }

    /// Whether the IMU can be used at a time. If there is one that cannot, that is a doubt.
    fn check_imu(&mut self, stamp: Stamp) -> bool {
        let Some((imu, calibration)) = self.imu.as_ref().zip(self.plan.imu.as_ref()) else { return false };
        let absent = |problem: &str| {
            Some(("imu_absent", Error::input("stamp", problem, "send its samples on the frames' clock")))
        };
        let doubt = match imu.span() {
            None => absent(&format!("no sample has come by {stamp} s")),
            Some((oldest, newest)) if oldest.since(stamp).max(stamp.since(newest)) > MAX_IMU_GAP => absent(&format!(
                "its samples run from {oldest} to {newest} s, but a frame is at {stamp} s, so it has stopped or is on \
                 another clock"
            )),
            Some(_) => imu.fault().map(|fault| ("imu_units", fault)),
        };
        let sound = doubt.is_none();
        self.doubts.extend(
            doubt.map(|(kind, doubt)| (kind, doubt.within(format_args!("{} is not used", calibration.sensor)))),
        );
        sound
    }

    fn see(&mut self) {
        let Some((stamp, cameras, images)) = self.images.pop_front() else { return };
        let sound = self.check_imu(stamp);
        let imu = self.imu.as_ref().zip(self.plan.imu.as_ref().map(|imu| imu.body_from_sensor)).filter(|_| sound);
        let body_from_camera = self.plan.eyes.as_ref().map_or(Pose::identity(), |eyes| eyes.body_from_camera);
        let doubt = self.sight.see(stamp, cameras, &images, &body_from_camera, imu);
        self.doubts.extend(doubt.map(|doubt| ("imu_disagrees", doubt)));
    }

    fn sweep(&mut self) {
        let Some((scan, laser)) = self.scans.pop_front().zip(self.plan.laser.as_ref()) else { return };
        let (middle, body_from_laser) = (scan.middle(), laser.body_from_sensor);
        let guided = self.prior(middle, &[Source::Outside, Source::Cameras, Source::Gyroscope]);
        let mut lidar = self.lidar.take().filter(|lidar| lidar.precedes(middle)).unwrap_or_else(|| {
            let (pose, run) =
                self.swept.last().map_or((guided.odom_from_body, 0), |it| (it.odom_from_body, it.run + 1));
            Lidar::new(middle, (pose * body_from_laser).0, run)
        });
        let placed = lidar.track(scan, self.guide(middle).as_ref());
        self.lidar = Some(lidar);
        placed.into_iter().for_each(|placed| self.mark(placed));
        let own = self.swept.at(middle, 1.0).filter(|own| own.grade != Grade::Lost && guided.source == Source::Cameras);
        if let Some(own) = own {
            self.laser_from_sight = Some((own.odom_from_body * guided.odom_from_body.inverse(), guided.run));
        }
    }

    fn mark(&mut self, Placed { path, grade, run, misled }: Placed) {
        let laser_from_body = self.plan.laser.as_ref().map_or(Pose::identity(), |it| it.body_from_sensor.inverse());
        for (stamp, pose) in path {
            self.swept.push(Knot { stamp, odom_from_body: Pose(pose) * laser_from_body, grade, run });
        }
        self.doubts.extend(misled.then(|| ("misled", super::misled())));
    }

    fn trail(&self, source: Source) -> Option<&Trail> {
        match source {
            Source::None => None,
            Source::Gyroscope => self.imu.as_ref().filter(|imu| imu.fault().is_none()).map(|_| &self.gyroscope.trail),
            Source::Outside => self.refines().then_some(&self.outside.1),
            Source::Cameras => self.plan.eyes.as_ref().map(|_| &self.sight.trail),
            Source::Laser => self.plan.laser.as_ref().map(|_| &self.swept),
        }
    }

    fn knot(&self, source: Source, stamp: Stamp) -> Option<Knot> {
        self.trail(source)?.at(stamp, self.config.poses.max_gap.as_secs_f64()).filter(|knot| knot.grade != Grade::Lost)
    }

    /// The best source below the laser that knows a time.
    fn guide(&self, stamp: Stamp) -> Option<Guide<'_>> {
        let sources = [Source::Outside, Source::Cameras, Source::Gyroscope];
        let source = sources.into_iter().find(|&source| self.knot(source, stamp).is_some())?;
        Some(Guide {
            trail: self.trail(source)?,
            max_gap: self.config.poses.max_gap.as_secs_f64(),
            body_from_sensor: self.plan.laser.as_ref()?.body_from_sensor.0,
            has_position: source.has_position(),
        })
    }

    fn guide_reaches(&self, stamp: Stamp) -> bool {
        match (self.refines(), &self.plan.eyes) {
            (true, _) => self.outside.1.reaches(stamp),
            (false, Some(_)) => self.sight.reaches(stamp),
            (false, None) => self.imu.is_none() || self.imu_passed(stamp),
        }
    }

    /// Whether all that will be known of a time is known.
    pub fn reaches(&self, stamp: Stamp) -> bool {
        if self.plan.laser.is_some() { self.swept.reaches(stamp) } else { self.guide_reaches(stamp) }
    }

    /// From the first of these sources that knows the time.
    fn prior(&mut self, stamp: Stamp, sources: &[Source]) -> Prior {
        if self.plan.eyes.is_none() {
            self.check_imu(stamp);
        }
        let known = sources.iter().find_map(|&source| Some((source, self.knot(source, stamp)?)));
        let Some((source, Knot { mut odom_from_body, grade, run, .. })) = known else { return Prior::none() };
        if source == Source::Gyroscope {
            odom_from_body = *self.level.get_or_insert_with(|| self.gyroscope.level()) * odom_from_body;
        }
        Prior { odom_from_body, source, run, grade }
    }

    /// The best that is known of a time, for a frame that tracking will place.
    pub fn guess(&mut self, stamp: Stamp) -> Prior {
        self.prior(stamp, &[Source::Laser, Source::Outside, Source::Cameras, Source::Gyroscope])
    }

    /// The source whose poses are the odometry frame's.
    pub fn leader(&self) -> Source {
        let sources = [Source::Laser, Source::Outside, Source::Cameras];
        sources.into_iter().find(|&source| self.trail(source).is_some()).unwrap_or(Source::None)
    }

    /// Where the body was for a frame, and how its sensor moved in a sweep of these seconds from the stamp. `None` if
    /// odometry was lost then.
    pub fn place(
        &self,
        stamp: Stamp,
        body_from_sensor: &Pose,
        sweep: Option<(f32, f32)>,
    ) -> Option<(Prior, SweepMotion)> {
        let (source, middle) =
            (self.leader(), stamp.after(sweep.map_or(0.0, |(first, last)| (first + last) / 2.0).into()));
        let Knot { grade, run, .. } = self.knot(source, middle)?;
        let max_gap = self.config.poses.max_gap.as_secs_f64();
        let pose_at =
            |seconds: f64| Some(self.trail(source)?.within(run, stamp.after(seconds), max_gap)?.odom_from_body);
        let odom_from_body = pose_at(0.0)?;
        let sensor_from_odom = (odom_from_body * *body_from_sensor).inverse();
        let motion = match sweep {
            Some(sweep) => {
                SweepMotion::sample(sweep, |seconds| Some(sensor_from_odom * pose_at(seconds)? * *body_from_sensor))?
            }
            None => SweepMotion::still(),
        };
        Some((Prior { odom_from_body, source, run, grade }, motion))
    }

    /// The newest pose: at the IMU's last sample, where there are cameras beside it.
    pub fn fix(&self) -> Option<Fix> {
        let of_knot =
            |&Knot { stamp, odom_from_body, grade, .. }: &Knot| Fix { stamp, odom_from_body, grade, filtered: None };
        match self.leader() {
            Source::Cameras => self.sight.fix(),
            Source::Laser => {
                let run = self.sight.trail.last().map(|knot| knot.run);
                let refined = self.laser_from_sight.filter(|(_, of)| Some(*of) == run).zip(self.sight.fix());
                refined.map(|((correction, _), fix)| fix.within(&correction)).or(self.swept.last().map(of_knot))
            }
            _ => None,
        }
    }
}

fn fit(camera: &Camera, &ColorImage { width, height, .. }: &ColorImage) -> Result<Camera> {
    camera.resized(width, height).ok_or_else(|| {
        let problem = format_args!("is {width} x {height}, but its camera is {} x {}", camera.width, camera.height);
        Error::input("image", problem, "give a calibration whose camera has this size")
    })
}
