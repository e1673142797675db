//! What serves odometry beside the sensor that is fused: an IMU, cameras and a laser.

use super::mount::Mount;
use super::{Aid, Facts, Finder, Rig, Source, mentions};
use crate::config::SensorSet;
use crate::formats::calibration::Hints;
use crate::formats::ros::messages::Kind;
use crate::frame::Modality;
use crate::{Calibration, CameraCalibration, Error, ImuCalibration, Pose, Result};

/// In Hz. A slower IMU misses too much of the motion to be used unasked.
const SLOWEST_IMU: f64 = 40.0;

#[derive(Clone, Debug)]
pub(in crate::formats::ros) struct Imu {
    pub calibration: ImuCalibration,
    pub topic: String,
    /// Where accelerations have a topic of their own.
    pub accelerometer: Option<String>,
    /// The seconds from a sample's stamp to its time by the cameras' clock.
    pub shift: f64,
}

type Aids = (Option<Imu>, Vec<(Aid, Source)>);

/// The sensor that is fused, by which the others are placed on the body.
struct Anchor<'a>(&'a Rig<'a>, Pose);

impl<'a> Finder<'a> {
    /// Those that `wish` comes to. One that cannot be used is an error if it was asked for, and else a warning.
    pub(super) fn aids(
        &mut self,
        wish: SensorSet,
        fused: &Rig<'a>,
        calibration: &Calibration,
        sensors: &[Modality],
    ) -> Result<Aids> {
        let anchor = Anchor(fused, calibration.body_from_sensor);
        let kinds = [(Modality::Stereo, SensorSet::STEREO), (Modality::Lidar, SensorSet::LIDAR)];
        let own = kinds.iter().find(|kind| kind.0 == calibration.modality()).map_or(SensorSet::DEPTH, |kind| kind.1);
        let mut rig = own | SensorSet::CAMERA.when(own == SensorSet::STEREO || fused.source.second.is_some());

        let has_imu = self.survey.of_kind(|kind| kind == Kind::Imu).any(|facts| facts.first.is_some());
        let imu = self.attempt(wish, SensorSet::IMU.when(has_imu), |finder| finder.imu(&anchor, fused.facts, wish))?;
        rig = rig | SensorSet::IMU.when(imu.is_some());
        let mut aids = Vec::new();
        for (modality, kind) in kinds.into_iter().filter(|kind| kind.1 != own && sensors.contains(&kind.0)) {
            // Cameras add nothing to a depth camera, or to a laser with no IMU.
            let is_redundant = (own, kind, wish) == (SensorSet::DEPTH, SensorSet::STEREO, SensorSet::NONE);
            let is_of_use = wish.on(rig | kind).has(kind) && !is_redundant;
            let aid = self.attempt(wish, kind.when(is_of_use), |finder| finder.other_rig(&anchor, modality))?;
            rig = rig | kind.when(aid.is_some());
            aids.extend(aid);
        }
        if wish.without(rig).has(SensorSet::CAMERA) && !rig.has(SensorSet::STEREO) && !self.views().is_empty() {
            aids.push(self.single_camera(&anchor)?);
            rig = rig | SensorSet::CAMERA;
        }
        let lacking = wish.without(rig | SensorSet::CAMERA.when(rig.has(SensorSet::STEREO)));
        if lacking != SensorSet::NONE {
            let problem = format_args!("there is no {lacking} to estimate poses from");
            return Err(Error::input("--odometry-sensors", problem, format_args!("give those of {rig}")));
        }
        Ok((imu, aids))
    }

    fn attempt<T>(
        &mut self,
        wish: SensorSet,
        kind: SensorSet,
        find: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        if wish.has(kind) {
            return find(self).map(Some);
        }
        if wish != SensorSet::NONE || kind == SensorSet::NONE {
            return Ok(None);
        }
        let told = self.found.len();
        let found = find(self).map_err(|error| {
            self.found.truncate(told);
            self.warnings.push(format!("odometry goes without {kind}: {error}"));
        });
        Ok(found.ok())
    }

    fn place(&self, Anchor(anchor, body_from_anchor): &Anchor, facts: &Facts, mount: &Mount) -> Result<Pose> {
        let pose = anchor.mount.locate(mount, &self.survey.tree).ok_or_else(|| {
            let problem = format_args!("no static transform joins {:?} and {:?}", anchor.mount.frame, mount.frame);
            Error::input(facts.name(), problem, "record /tf_static, or pass a Kalibr camera chain with --calibration")
        });
        Ok(*body_from_anchor * pose?)
    }

    fn imu(&mut self, anchor: &Anchor, frames: &Facts, wish: SensorSet) -> Result<Imu> {
        let all: Vec<_> = self.survey.of_kind(|kind| kind == Kind::Imu).filter(|it| it.first.is_some()).collect();
        let is_half = |facts: &Facts, half| mentions(facts.name(), &[half]);
        let accelerometer = all.iter().copied().find(|facts| is_half(facts, "accel"));
        let is_whole =
            |facts: &&Facts| !is_half(facts, "accel") && (accelerometer.is_some() || !is_half(facts, "gyro"));
        let candidates: Vec<_> = all.iter().copied().filter(is_whole).collect();
        if candidates.is_empty() {
            return Err(Error::input(all[0].name(), "is half of an IMU", "record its gyroscope and accelerometer"));
        }
        let rank = |finder: &Self, facts: &'a Facts| {
            let mount = Mount { frame: facts.frame.clone(), frame_from_sensor: Pose::identity() };
            // The nearest is likeliest to share the sensor's clock. Of one unit's topics, the first will do.
            let nearness =
                finder.place(anchor, facts, &mount).ok().map(|it| -(it.separation(&anchor.1).0 * 1e3) as i64);
            let is_first =
                candidates.iter().find(|it| it.frame == facts.frame).is_some_and(|it| it.name() == facts.name());
            (finder.files.names_topic(facts.name()), !is_half(facts, "gyro"), nearness, is_first)
        };
        let facts = self.choose("IMU", &candidates, rank)?;
        let accelerometer = accelerometer.filter(|_| is_half(facts, "gyro")).map(|facts| facts.name().to_owned());
        self.found.extend(accelerometer.clone().map(|topic| ("accelerometer", topic)));

        let rate = facts.stamps.count.saturating_sub(1) as f64 / facts.stamps.seconds().max(1e-9);
        if rate < SLOWEST_IMU && wish == SensorSet::NONE {
            let mend = "name it in --odometry-sensors to use it all the same";
            return Err(Error::input(facts.name(), format_args!("has only {rate:.0} samples a second"), mend));
        }
        if let Some(((first, last), (from, to))) = facts.stamps.span.zip(frames.stamps.span)
            && !facts.stamps.meets(&frames.stamps)
        {
            let problem = format_args!("runs from {first} to {last} s, but the frames from {from} to {to}");
            return Err(Error::input(facts.name(), problem, "stamp both by one clock"));
        }
        let body_from_imu = match self.files.body_from_imu().filter(|_| anchor.0.is_placed) {
            Some(pose) => pose,
            None => self.mount(facts, None).and_then(|mount| self.place(anchor, facts, &mount))?,
        };
        let calibration = self.files.imu(ImuCalibration::new("imu")?).with_body_from_sensor(body_from_imu);
        Ok(Imu { calibration, topic: facts.name().into(), accelerometer, shift: -self.files.time_shift() })
    }

    fn other_rig(&mut self, anchor: &Anchor, modality: Modality) -> Result<(Aid, Source)> {
        let rig = self.rig(modality, false)?;
        let (mut calibration, _) = rig.calibration?;
        // Two files need not mean one body, so the tree comes first.
        match self.place(anchor, rig.facts, &rig.mount) {
            Ok(pose) => calibration.body_from_sensor = pose,
            Err(error) if !(rig.is_placed && anchor.0.is_placed) => return Err(error),
            Err(_) => {}
        }
        Ok((Aid::Rig(calibration), rig.source))
    }

    fn single_camera(&mut self, anchor: &Anchor) -> Result<(Aid, Source)> {
        let rank = |finder: &Self, view: &Facts| (finder.files.names_topic(view.name()), finder.info(view).is_some());
        let view = self.choose("camera", &self.views(), rank)?;
        let hints = Hints { size: view.look().map(|look| look.size), rectified: super::topics::is_rectified(view) };
        let camera = match self.files.first_camera(hints) {
            Some(camera) => camera?,
            None => self.camera(view)?.0,
        };
        let pose = self.mount(view, None).and_then(|mount| self.place(anchor, view, &mount))?;
        let source = Source { topic: view.name().into(), second: None, deskewed: false };
        Ok((Aid::Camera(CameraCalibration::new("mono", camera)?.with_body_from_sensor(pose)), source))
    }
}
