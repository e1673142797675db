//! Calibration files: voxeld's own TOML, those of other tools, and a bare camera matrix.
//!
//! The content tells the format, not the name. What a file leaves open stays open here; the recording fills it in.

mod fit;
mod foreign;
mod own;
mod set;
mod yaml;

use std::path::{Path, PathBuf};

pub(super) use foreign::FORMATS;
pub(crate) use own::calibration_to_toml;
pub(super) use own::{EXAMPLE, STEREO_EXAMPLE, lens_name};
pub(super) use set::{Calibrations, Eye, Hints};

use super::table::{Row, Table};
use crate::frame::{Modality, SensorKind, StereoRig};
use crate::{Calibration, Camera, Error, Pose, Result};

/// What a file, or a data set's publication, says of a sensor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct CalibrationFile {
    pub sensor: Described,
    pub body_from_sensor: Option<Pose>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Described {
    Depth(DepthFile),
    Stereo(StereoRig),
    Lidar {
        /// Its clouds have the sensor's motion taken out already.
        deskewed: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct DepthFile {
    pub depth: Intrinsics,
    pub units_per_metre: Option<f64>,
    /// The colour camera and `color_from_depth`.
    pub color: Option<(Camera, Pose)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Intrinsics {
    Camera(Camera),
    /// fx, fy, cx and cy, for images of a size that is not stated.
    Matrix([f64; 4]),
}

impl From<&Calibration> for CalibrationFile {
    fn from(calibration: &Calibration) -> Self {
        let sensor = match calibration.kind {
            SensorKind::Depth(rig) => Described::Depth(DepthFile {
                depth: Intrinsics::Camera(rig.depth),
                units_per_metre: rig.depth_scale.map(f64::recip),
                color: rig.color,
            }),
            SensorKind::Stereo(rig) => Described::Stereo(rig),
            SensorKind::Lidar => Described::Lidar { deskewed: false },
        };
        Self { sensor, body_from_sensor: Some(calibration.body_from_sensor).filter(|&pose| pose != Pose::identity()) }
    }
}

impl CalibrationFile {
    pub(super) fn of(depth: Intrinsics) -> Self {
        let sensor = Described::Depth(DepthFile { depth, units_per_metre: None, color: None });
        Self { sensor, body_from_sensor: None }
    }

    pub(super) fn lidar(body_from_sensor: Option<Pose>) -> Self {
        Self { sensor: Described::Lidar { deskewed: false }, body_from_sensor }
    }

    pub(super) fn modality(&self) -> Modality {
        match self.sensor {
            Described::Depth(_) => Modality::Rgbd,
            Described::Stereo(_) => Modality::Stereo,
            Described::Lidar { .. } => Modality::Lidar,
        }
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        Calibrations::read(&[path.to_owned()])?.likeliest(Hints::default())
    }

    /// Whether a file is meant as a calibration, sound or not.
    pub(super) fn is_meant(table: &Table) -> bool {
        let is_matrix = || {
            let rows = table.rows();
            rows.len() == 3 && rows.iter().all(|row| row.fields().len() == 3)
        };
        is_toml(table) || is_foreign(table) || is_matrix()
    }
}

/// Reads files that must make a stereo rig, for images of this size.
pub(crate) fn read_stereo_rig(paths: &[PathBuf], size: (u32, u32)) -> Result<StereoRig> {
    let files = Calibrations::read(paths)?;
    let found = files.sensor(Modality::Stereo, Hints { size: Some(size), rectified: false }).transpose()?;
    let Some(CalibrationFile { sensor: Described::Stereo(rig), .. }) = found else {
        let mend = format_args!("give both cameras, in this form:\n{STEREO_EXAMPLE}");
        return Err(Error::input(files.source, "describes no stereo rig", mend));
    };
    Ok(rig)
}

fn statements(table: &Table) -> impl Iterator<Item = &str> {
    table.text().lines().map(|line| line.split('#').next().unwrap_or(line).trim()).filter(|line| !line.is_empty())
}

fn is_toml(table: &Table) -> bool {
    let is_key = |key: &str| key.trim().chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
    // Spreadsheets start a file with `sep=;`.
    let assigns = |line: &str| line.split_once('=').is_some_and(|(key, _)| is_key(key) && key != "sep");
    statements(table)
        .any(|line| ["[depth", "[left", "[lidar"].iter().any(|name| line.starts_with(name)) || assigns(line))
}

/// YAML, JSON or KITTI's `key: values`.
fn is_foreign(table: &Table) -> bool {
    let is_pair = |line: &&str| line.split_once(':').is_some_and(|(key, _)| !key.contains(['=', '"', '[']));
    statements(table).next().is_some_and(|line| line.starts_with('{') || line.starts_with("%YAML"))
        || statements(table).filter(is_pair).count() > 1
}

fn read_matrix(rows: &[Row], path: &Path) -> Result<[f64; 4]> {
    const MEND: &str = "write the three rows `fx 0 cx`, `0 fy cy` and `0 0 1`";
    let values = rows.iter().map(Row::numbers).collect::<Result<Vec<_>>>()?.concat();
    let problem = match values[..] {
        [fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0] => return Ok([fx, fy, cx, cy]),
        [_, _, 0.0, _, _, 0.0, _, _, 1.0] => "the camera matrix is transposed".to_owned(),
        [_, skew, _, 0.0, _, _, 0.0, 0.0, 1.0] => format!("the camera matrix has a skew of {skew}"),
        _ => format!("its {} numbers are no 3x3 camera matrix", values.len()),
    };
    Err(Error::input(path.display(), problem, MEND))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Lens;

    fn read(text: &str) -> Result<CalibrationFile> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("camera");
        std::fs::write(&path, text).unwrap();
        CalibrationFile::read(&path)
    }

    #[test]
    fn the_example_and_a_matrix_give_their_values() {
        let camera = Camera::new(640, 480, [525.0, 525.0, 319.5, 239.5], Lens::Pinhole).unwrap();
        let expected = DepthFile { depth: Intrinsics::Camera(camera), units_per_metre: Some(5000.0), color: None };
        assert_eq!(read(EXAMPLE).unwrap().sensor, Described::Depth(expected));
        assert!(matches!(read(STEREO_EXAMPLE).unwrap().sensor, Described::Stereo(rig) if rig.baseline() == 0.12));
        assert_eq!(read("[lidar]\ndeskewed\u{a0}= true").unwrap().sensor, Described::Lidar { deskewed: true });
        let matrix = read("# K\r\n5.1e2, 0, 320\r\n0, -500, 240\r\n0, 0, 1\r\n").unwrap();
        assert_eq!(matrix, CalibrationFile::of(Intrinsics::Matrix([510.0, -500.0, 320.0, 240.0])));
    }

    #[test]
    fn every_kind_of_sensor_survives_writing() {
        let camera = |lens: Result<Lens>| Camera::new(64, 48, [50.1, 50.2, 31.0, 24.5], lens.unwrap()).unwrap();
        let depth = camera(Lens::radial_tangential(&[-0.1, 0.01, 1e-7, 0.0, 0.002]));
        let pose = Pose::new([-0.025, 0.0, 0.0], [0.6, 0.0, 0.0, 0.8]).unwrap();
        let other = camera(Lens::equidistant(&[0.0]));
        let rgbd = Calibration::depth_camera("a", depth).unwrap();
        for calibration in [
            rgbd.clone(),
            rgbd.with_depth_scale(0.00025).unwrap().with_color(other, pose).unwrap(),
            Calibration::stereo("a", depth, other, pose).unwrap().with_body_from_sensor(pose),
            Calibration::lidar("a").unwrap(),
            Calibration::lidar("a").unwrap().with_body_from_sensor(pose),
        ] {
            assert_eq!(read(&calibration_to_toml(&calibration)).unwrap(), (&calibration).into());
        }
    }

    #[test]
    fn faults_are_named_with_their_mend() {
        for (text, part) in [
            (EXAMPLE.replace("metre", "meter"), "depth.units_per_meter: is not a key; did you mean `units_per_metre`?"),
            (EXAMPLE.replace("[depth]", "[Depth]"), "did you mean `depth`?"),
            (EXAMPLE.replace("[depth]", ""), "put it under [depth]"),
            (EXAMPLE.replace("fy = 525.0", ""), "depth.fy: is missing"),
            (EXAMPLE.replace("fy = 525.0", "fy = 525,0"), "camera:5: "),
            (EXAMPLE.replace("640", "-640"), "depth.width: "),
            (EXAMPLE.replace("5000", "0.001"), "depth.units_per_metre: "),
            (format!("{EXAMPLE}\ndistortion = [0.1]"), "depth.lens: "),
            (format!("{EXAMPLE}\nlens = \"fisheye\""), "\"equidistant\""),
            (format!("{EXAMPLE}\n[lidar]"), "lidar: describes a second sensor"),
            (STEREO_EXAMPLE.replace("-0.12", "0.12"), "the cameras are swapped"),
            (STEREO_EXAMPLE.replace("-0.12", "0"), "the baseline is 0.0000 m"),
            (STEREO_EXAMPLE.split("[right.").next().unwrap().to_owned(), "right.right_from_left: is missing"),
            ("500 0 0\n0 500 0\n320 240 1".to_owned(), "transposed"),
            ("%YAML:1.0\nfx: 500".to_owned(), "none of its keys, such as \"fx\", is known"),
        ] {
            let message = read(&text).unwrap_err().to_string();
            assert!(message.contains(part), "{message}");
        }
    }
}
