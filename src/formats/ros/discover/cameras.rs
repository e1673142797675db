//! A sensor's calibration, from a file or from `CameraInfo` and the frame tree, and the colour that goes with depth.

use super::topics::is_rectified;
use super::{Facts, Finder, Rig, listed};
use crate::formats::calibration::{CalibrationFile, DepthFile, Described, Intrinsics};
use crate::formats::ros::messages::Kind;
use crate::formats::ros::{CameraInfo, Sample};
use crate::frame::{Modality, StereoRig};
use crate::{Calibration, Camera, Error, Pose, Result};

/// In metres and radians. Two cameras that are farther apart are not one device.
const ONE_DEVICE: (f64, f64) = (0.3, 0.35);
/// No depth camera sees this many metres, so floats beyond it are millimetres.
const FARTHEST_FLOAT: f32 = 150.0;

/// The folder of a camera's topics: `/camera/depth` for `/camera/depth/image_raw/compressedDepth`.
fn namespace(topic: &str) -> &str {
    let transports = ["/compressed", "/compressedDepth", "/data", "/camera_info"];
    let plain = transports.iter().find_map(|end| topic.strip_suffix(end)).unwrap_or(topic);
    match topic.ends_with("/camera_info") {
        true => plain.strip_suffix("/info").unwrap_or(plain),
        false => plain.rsplit_once('/').map_or(plain, |(folder, _)| folder),
    }
}

fn shared_folders(a: &str, b: &str) -> usize {
    a.split('/').zip(b.split('/')).take_while(|(a, b)| a == b).count()
}

impl<'a> Finder<'a> {
    /// The `CameraInfo` beside these images, or else one of their frame.
    pub(super) fn info(&self, images: &Facts) -> Option<&'a Facts> {
        let infos = || self.survey.of_kind(|kind| kind == Kind::CameraInfo).filter(|info| info.camera().is_some());
        let fit = |info: &Facts| {
            let is_beside = [namespace(images.name()), images.name()].contains(&namespace(info.name()));
            let has_frame = info.frame == images.frame && !info.frame.is_empty();
            (is_beside && has_frame, is_beside, has_frame)
        };
        let rank = |info: &&Facts| {
            let has_size = info.camera().map(|it| (it.width, it.height)) == images.look().map(|look| look.size);
            (fit(info), self.is_named(info), has_size, shared_folders(info.name(), images.name()))
        };
        infos().filter(|info| fit(info) != (false, false, false)).max_by_key(rank)
    }

    /// With the topic that describes it.
    pub(super) fn camera(&mut self, images: &Facts) -> Result<(Camera, &'a Facts, &'a CameraInfo)> {
        // One that the user names serves images that have none.
        let named = self.named.iter().copied().find(|named| named.camera().is_some());
        let Some((facts, info)) = self.info(images).or(named).and_then(|facts| Some((facts, facts.camera()?))) else {
            let others = listed(self.survey.of_kind(|kind| kind == Kind::CameraInfo).map(Facts::name), ", ");
            let or = if others.is_empty() { others } else { format!(", or name one of {others} with --topic") };
            let problem = format_args!("has no CameraInfo beside it or in its frame, {:?}", images.frame);
            return Err(Error::input(images.name(), problem, format_args!("pass --calibration FILE{or}")));
        };
        if facts.camera_changes {
            self.warnings.push(format!("{}: its values change, and the first are used throughout", facts.name()));
        }
        Ok((info.camera(is_rectified(images)).map_err(|error| error.within(facts.name()))?, facts, info))
    }

    /// With where it comes from. It also gives the rig its second topic.
    pub(super) fn calibrate(
        &mut self,
        rig: &mut Rig<'a>,
        modality: Modality,
        given: Option<CalibrationFile>,
        right: Option<&'a Facts>,
    ) -> Result<(Calibration, String)> {
        let (mut file, source) = match (given, right) {
            (Some(file), _) => (file, self.files.source.clone()),
            (None, Some(right)) => self.stereo(rig, right)?,
            (None, None) if modality == Modality::Lidar => (CalibrationFile::lidar(None), "none is needed".into()),
            (None, None) => {
                let (camera, info, _) = self.camera(rig.facts)?;
                (CalibrationFile::of(Intrinsics::Camera(camera)), info.name().into())
            }
        };
        let mut second = right;
        if let Described::Depth(depth) = &mut file.sensor {
            depth.units_per_metre = Some(self.units_per_metre(rig.facts, depth.units_per_metre));
            second = self.color(rig, depth)?;
        }
        rig.source.second = second.map(|facts| facts.name().into());
        rig.source.deskewed = file.sensor == Described::Lidar { deskewed: true };
        let sizes = [Some(rig.facts), second].map(|facts| Some(facts?.look()?.size));
        Ok((file.fitted(sizes, &source, &mut self.warnings)?, source))
    }

    fn stereo(&mut self, rig: &Rig, right: &Facts) -> Result<(CalibrationFile, String)> {
        let ((left_camera, left_topic, left_info), (right_camera, right_topic, right_info)) =
            (self.camera(rig.facts)?, self.camera(right)?);
        let source = format!("{} and {}", left_topic.name(), right_topic.name());
        let right_from_left = CameraInfo::stereo(left_info, right_info, is_rectified(right)).unwrap_or_else(|| {
            let pose = self.mount(right, None)?.locate(&rig.mount, &self.survey.tree);
            pose.filter(|_| right.frame != rig.facts.frame).ok_or_else(|| {
                let (left, right) = (&rig.facts.frame, &right.frame);
                let problem = format_args!("P has none, and no static transform joins {left:?} and {right:?}");
                Error::input("baseline", problem, "pass --calibration FILE")
            })
        });
        let stereo = right_from_left.and_then(|pose| StereoRig::new(left_camera, right_camera, pose));
        let sensor = Described::Stereo(stereo.map_err(|error| error.within(&source))?);
        Ok((CalibrationFile { sensor, body_from_sensor: None }, source))
    }

    fn units_per_metre(&mut self, depth: &Facts, given: Option<f64>) -> f64 {
        let stated = self.survey.of_kind(|kind| kind == Kind::DepthUnits).find_map(|facts| match facts.first {
            Some(Sample::DepthUnits { metres_per_unit }) if shared_folders(facts.name(), depth.name()) >= 3 => {
                // It is a 32-bit float, which cannot hold a thousandth.
                Some((f64::from(metres_per_unit.recip()), facts.name())).filter(|it| (1.0..=1e6).contains(&it.0))
            }
            _ => None,
        });
        let floats = depth.look().filter(|look| look.is_float).map(|look| look.median.unwrap_or(0.0));
        let (units, why) = match (given, stated, floats) {
            (_, _, Some(median)) if median > FARTHEST_FLOAT && given.is_none() => {
                (1000.0, format!("since floats of about {median:.0} are no metres"))
            }
            (Some(units), _, _) if floats.is_none_or(|median| median > FARTHEST_FLOAT) => {
                (units, "by the calibration".into())
            }
            (_, _, Some(_)) => (1.0, "as ROS has it for floats".into()),
            (_, Some((units, topic)), None) => ((units * 100.0).round() / 100.0, format!("by {topic}")),
            _ => (1000.0, "as ROS has it for integers".into()),
        };
        self.found.push(("depth scale", format!("{units} units a metre, {why}")));
        units
    }

    /// The colour topic, whose camera is put in `file`. Colour that cannot be placed is left out.
    fn color(&mut self, rig: &Rig, file: &mut DepthFile) -> Result<Option<&'a Facts>> {
        let (tree, depth) = (&self.survey.tree, rig.facts);
        // It is asked of every camera, so what it says of their frames is not passed on.
        let told = self.warnings.len();
        let mut placed = Vec::new();
        for view in self.views() {
            let is_registered = view.frame == depth.frame;
            let pose =
                if is_registered { Some(Pose::identity()) } else { self.mount(view, None)?.locate(&rig.mount, tree) };
            let is_near = |pose: &Pose| {
                let (distance, angle) = pose.separation(&Pose::identity());
                self.is_named(view) || (distance <= ONE_DEVICE.0 && angle <= ONE_DEVICE.1)
            };
            let pose = pose.filter(is_near).filter(|_| is_registered || self.info(view).is_some());
            if pose.is_some() || file.color.is_some() || self.is_named(view) {
                placed.push((view, pose));
            }
        }
        self.warnings.truncate(told);
        let rank = |finder: &Self, view: &'a Facts| {
            let look = view.look().map(|look| (look.shade, view.frame == depth.frame, !look.is_compressed));
            let suits = finder.files.names_topic(view.name());
            // The last part settles ties, since a second colour camera is no reason to stop.
            let likeness = (shared_folders(view.name(), depth.name()), finder.info(view).is_some(), is_rectified(view));
            (suits, look, likeness, std::cmp::Reverse(view.name()))
        };
        if placed.is_empty() {
            let views = listed(self.views().iter().map(|it| format!("{} (frame {:?})", it.name(), it.frame)), ", ");
            self.warnings.extend((!views.is_empty()).then(|| {
                format!(
                    "the map stays grey: none of {views} has the depth's frame, {:?}, or a CameraInfo and a static \
                 transform that puts it next to that; name one with --topic if it is registered to the depth",
                    depth.frame
                )
            }));
            return Ok(None);
        }
        let view = self.choose("colour", &placed.iter().map(|it| it.0).collect::<Vec<_>>(), rank)?;
        let pose = placed.iter().find(|it| it.0.name() == view.name()).and_then(|it| it.1);
        // A calibration file for the depth camera is one for colour that is registered to it too.
        let is_covered = view.frame == depth.frame && self.files.modality().is_some();
        if file.color.is_none() && !is_covered && self.info(view).is_some() {
            let size = view.look().map_or((0, 0), |look| look.size);
            match self.camera(view) {
                Ok((camera, ..)) if camera.resized(size.0, size.1).is_some() => {
                    file.color = Some((camera, pose.unwrap_or(Pose::identity())));
                }
                other => {
                    let why = other
                        .map_or_else(|error| error.to_string(), |it| format!("{}: is for another aspect", it.1.name()));
                    self.warnings.push(format!("the map stays grey: {why}"));
                    self.found.pop();
                    return Ok(None);
                }
            }
        }
        Ok(Some(view))
    }
}
