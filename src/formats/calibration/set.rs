//! All that some calibration files say together, and the sensor that it makes.
//!
//! Other tools describe cameras and not sensors: one camera may be a depth camera or half of a pair, so it is the
//! recording that asks for a kind.

use std::path::{Path, PathBuf};

use super::{CalibrationFile, DepthFile, Described, Intrinsics, foreign, is_foreign, is_toml, own, read_matrix, yaml};
use crate::formats::ros::CameraInfo;
use crate::formats::table::Table;
use crate::frame::{ImuNoise, Modality, StereoRig};
use crate::{Camera, Error, ImuCalibration, Lens, Pose, Result};

/// One camera in another tool's file.
#[derive(Clone, Debug)]
pub(in crate::formats) struct Eye {
    /// Its topic, or what else it is called.
    pub name: String,
    /// Of the raw images. If no size is stated, it has one that puts the principal point in the middle.
    pub camera: Camera,
    pub is_sized: bool,
    pub rectified: Option<CameraInfo>,
    pub body_from_camera: Option<Pose>,
    pub from_previous: Option<Pose>,
    /// The seconds from its stamps to the IMU's.
    pub time_shift: Option<f64>,
}

/// What a recording knows of its images.
#[derive(Clone, Copy, Default)]
pub(in crate::formats) struct Hints {
    pub size: Option<(u32, u32)>,
    pub rectified: bool,
}

impl Eye {
    pub(super) fn new(name: &str, size: Option<(u32, u32)>, intrinsics: [f64; 4], lens: Lens) -> Result<Self> {
        let [width, height] = [intrinsics[2], intrinsics[3]].map(|centre| (2.0 * centre + 1.0).round() as u32);
        let (is_sized, (width, height)) = (size.is_some(), size.unwrap_or((width, height)));
        let (name, camera) = (name.chars().take(256).collect(), Camera::new(width, height, intrinsics, lens)?);
        Ok(Self {
            name,
            camera,
            is_sized,
            rectified: None,
            body_from_camera: None,
            from_previous: None,
            time_shift: None,
        })
    }

    fn camera(&self, hints: Hints) -> Result<Camera> {
        let Camera { fx, fy, cx, cy, lens, .. } = self.camera;
        match (&self.rectified, hints.size) {
            (Some(info), _) if hints.rectified => info.camera(true),
            (_, Some((width, height))) if !self.is_sized => Camera::new(width, height, [fx, fy, cx, cy], lens),
            _ => Ok(self.camera),
        }
    }

    fn says(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.name.to_lowercase().contains(word))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Calibrations {
    /// The names of the files, and their formats.
    pub source: String,
    pub formats: Vec<&'static str>,
    /// From voxeld's own files, and bare matrices.
    own: Vec<CalibrationFile>,
    pub(in crate::formats) eyes: Vec<Eye>,
    pub(super) second_from_first: Option<Pose>,
    pub(super) units_per_metre: Option<f64>,
    pub noise: Option<ImuNoise>,
    pub(super) imu_topic: String,
    pub(super) body_from_imu: Option<Pose>,
    /// KITTI places its cameras by camera 0, and has a file for each step from there to the IMU.
    pub(super) body_is_camera: bool,
    pub(super) camera_from_laser: Option<Pose>,
    pub(super) laser_from_imu: Option<Pose>,
}

impl Calibrations {
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let names: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
        let mut set = Self { source: names.join(" and "), ..Self::default() };
        paths.iter().try_for_each(|path| set.add(path))?;
        // The order of the flags should not matter where the names tell.
        if let [first, second] = &mut set.eyes[..]
            && second.from_previous.is_none()
            && first.says(&["right", "cam1"])
            && second.says(&["left", "cam0"])
        {
            std::mem::swap(first, second);
        }
        Ok(set)
    }

    fn add(&mut self, path: &Path) -> Result<()> {
        let table = Table::read(path)?;
        let format = if is_foreign(&table) {
            let keys = yaml::parse(table.text());
            keys.and_then(|keys| foreign::read(&keys, path, self)).map_err(|error| error.within(path.display()))?
        } else if is_toml(&table) {
            self.own.push(own::parse(table.text(), path)?);
            "voxeld"
        } else if table.text().trim_start().starts_with('<') {
            return Err(Error::input(path.display(), "is XML, which is not read", "have OpenCV save it as .yaml"));
        } else if table.rows().is_empty() {
            return Err(Error::input(
                path.display(),
                "holds no calibration",
                format_args!("give {}", foreign::FORMATS),
            ));
        } else {
            self.own.push(CalibrationFile::of(Intrinsics::Matrix(read_matrix(&table.rows(), path)?)));
            "matrix"
        };
        self.formats.push(format);
        Ok(())
    }

    /// The kind of sensor that it describes best, if any.
    pub fn modality(&self) -> Option<Modality> {
        self.own.first().map(CalibrationFile::modality).or(match self.eyes.len() {
            0 => self.body_from_laser().map(|_| Modality::Lidar),
            _ if self.depth_and_color().is_some() => Some(Modality::Rgbd),
            _ => Some(Modality::Stereo),
        })
    }

    /// `None` if it says nothing of such a sensor.
    pub(in crate::formats) fn sensor(&self, wanted: Modality, hints: Hints) -> Option<Result<CalibrationFile>> {
        if let Some(file) = self.own.iter().find(|file| file.modality() == wanted) {
            return Some(Ok(*file));
        }
        let found = match wanted {
            Modality::Lidar => Ok(CalibrationFile::lidar(Some(self.body_from_laser()?))),
            Modality::Rgbd => self.depth_and_color().map(|(depth, color)| self.depth_camera(depth, color, hints))?,
            Modality::Stereo if self.eyes.is_empty() => return None,
            Modality::Stereo => self.stereo(hints),
        };
        Some(found.map_err(|error| error.within(&self.source)))
    }

    /// The sensor that it describes best.
    pub(in crate::formats) fn likeliest(&self, hints: Hints) -> Result<CalibrationFile> {
        self.modality().and_then(|modality| self.sensor(modality, hints)).unwrap_or_else(|| {
            Err(Error::input(&self.source, "describes no camera or laser", "pass it beside the cameras' file"))
        })
    }

    fn body_from_laser(&self) -> Option<Pose> {
        self.laser_from_imu.map(|pose| pose.inverse()).or(self.camera_from_laser)
    }

    fn body_from(&self, eye: &Eye) -> Option<Pose> {
        let camera_from_imu = self.camera_from_laser.zip(self.laser_from_imu).filter(|_| self.body_is_camera);
        Some(camera_from_imu.map_or(Pose::identity(), |(a, b)| (a * b).inverse()) * eye.body_from_camera?)
    }

    /// `b_from_a` for two cameras by their places.
    fn between(&self, a: usize, b: usize) -> Option<Pose> {
        if a > b {
            return self.between(b, a).map(|pose| pose.inverse());
        }
        let chained =
            self.eyes[a + 1..=b].iter().try_fold(Pose::identity(), |pose, eye| Some(eye.from_previous? * pose));
        let by_body = || Some(self.eyes[b].body_from_camera?.inverse() * self.eyes[a].body_from_camera?);
        chained.or(self.second_from_first.filter(|_| (a, b) == (0, 1))).or_else(by_body)
    }

    /// One camera is taken for a depth camera. Of more, the names must tell.
    fn depth_and_color(&self) -> Option<(usize, Option<usize>)> {
        let find = |words: &[&str]| self.eyes.iter().position(|eye| eye.says(words));
        let color = find(&["color", "colour", "rgb"]);
        match (self.eyes.len(), find(&["depth"]).or(find(&["infra", "/ir"]).filter(|_| color.is_some()))) {
            (1, _) => Some((0, None)),
            (_, depth) => Some((depth?, color.filter(|&color| Some(color) != depth))),
        }
    }

    fn depth_camera(&self, depth: usize, color: Option<usize>, hints: Hints) -> Result<CalibrationFile> {
        let color = color.map(|at| {
            Ok((self.eyes[at].camera(Hints::default())?, self.between(depth, at).unwrap_or(Pose::identity())))
        });
        let color: Result<_> = color.transpose();
        let (eye, units_per_metre) = (&self.eyes[depth], self.units_per_metre);
        let file = DepthFile { depth: Intrinsics::Camera(eye.camera(hints)?), units_per_metre, color: color? };
        Ok(CalibrationFile { sensor: Described::Depth(file), body_from_sensor: self.body_from(eye) })
    }

    fn stereo(&self, hints: Hints) -> Result<CalibrationFile> {
        let [left, right, ..] = &self.eyes[..] else {
            let mend = "pass the other one's file too, with a second --calibration";
            return Err(Error::input("stereo", "there is only one camera", mend));
        };
        let projected = left.rectified.as_ref().zip(right.rectified.as_ref());
        let projected = projected.and_then(|(left, right)| CameraInfo::stereo(left, right, hints.rectified));
        let right_from_left = projected.or(self.between(0, 1).map(Ok)).unwrap_or_else(|| {
            let mend = "calibrate the two together, or pass the file with R and T too";
            Err(Error::input("stereo", "nothing says where the right camera is", mend))
        });
        let rig = StereoRig::new(left.camera(hints)?, right.camera(hints)?, right_from_left?)?;
        Ok(CalibrationFile { sensor: Described::Stereo(rig), body_from_sensor: self.body_from(left) })
    }

    pub(in crate::formats) fn first_camera(&self, hints: Hints) -> Option<Result<Camera>> {
        Some(self.eyes.first()?.camera(hints))
    }

    /// The topics of the first two cameras, as Kalibr notes them.
    pub fn stereo_topics(&self) -> Option<[&str; 2]> {
        let pair = self.eyes.first_chunk().filter(|_| self.depth_and_color().is_none())?;
        Some(pair.each_ref().map(|eye| eye.name.as_str()))
    }

    pub fn names_topic(&self, topic: &str) -> bool {
        self.imu_topic == topic || self.eyes.iter().any(|eye| eye.name == topic.trim_end_matches("/compressed"))
    }

    /// Kalibr, EuRoC and KITTI's raw drives place their sensors by the IMU.
    pub fn body_from_imu(&self) -> Option<Pose> {
        let is_placed = self.eyes.iter().any(|eye| eye.body_from_camera.is_some()) && !self.body_is_camera;
        (is_placed || self.laser_from_imu.is_some()).then(|| self.body_from_imu.unwrap_or(Pose::identity()))
    }

    /// With the noise that the files give, if they do.
    pub fn imu(&self, imu: ImuCalibration) -> ImuCalibration {
        ImuCalibration { noise: self.noise.unwrap_or(imu.noise), ..imu }
    }

    /// The seconds from the cameras' stamps to the IMU's.
    pub fn time_shift(&self) -> f64 {
        self.eyes.first().and_then(|eye| eye.time_shift).unwrap_or(0.0)
    }
}
