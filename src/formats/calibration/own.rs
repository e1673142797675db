//! voxeld's own calibration file: one sensor, with a TOML table for each of its cameras.

use std::fmt::Display;
use std::path::Path;

use toml::{Table, Value};

use super::{CalibrationFile, DepthFile, Described, Intrinsics};
use crate::frame::{DepthRig, SensorKind, StereoRig};
use crate::{Calibration, Camera, Error, Lens, Pose, Result};

/// A whole file, for messages.
pub(in crate::formats) const EXAMPLE: &str =
    "[depth]\nwidth = 640\nheight = 480\nfx = 525.0\nfy = 525.0\ncx = 319.5\ncy = 239.5\nunits_per_metre = 5000";

pub(in crate::formats) const STEREO_EXAMPLE: &str = "\
    [left]\nwidth = 640\nheight = 480\nfx = 525.0\nfy = 525.0\ncx = 319.5\ncy = 239.5\n\
    [right]\nwidth = 640\nheight = 480\nfx = 525.0\nfy = 525.0\ncx = 319.5\ncy = 239.5\n\
    [right.right_from_left]\ntranslation = [-0.12, 0, 0]";

const CAMERA_KEYS: [&str; 8] = ["width", "height", "fx", "fy", "cx", "cy", "lens", "distortion"];

pub(super) fn parse(text: &str, path: &Path) -> Result<CalibrationFile> {
    // Text pasted from a web page has no-break spaces, which TOML refuses and nobody can see.
    let text = text.replace('\u{a0}', " ");
    let table: Table = text.parse().map_err(|error: toml::de::Error| {
        let line = 1 + text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|&c| c == b'\n').count();
        let mend = "write TOML, such as `fx = 525.0` or `lens = \"pinhole\"`";
        Error::input(format_args!("{}:{line}", path.display()), error.message().trim(), mend)
    })?;
    sensor(&Section { name: String::new(), table: &table }).map_err(|error| error.within(path.display()))
}

fn sensor(root: &Section) -> Result<CalibrationFile> {
    if let Some(key) = CAMERA_KEYS.iter().find(|&&key| root.table.contains_key(key)) {
        return Err(root.fault(key, "belongs to no camera", "put it under [depth], or [left] and [right]"));
    }
    root.allow(&["depth", "color", "left", "right", "lidar", "body_from_sensor"])?;
    let kinds: [&[&str]; 3] = [&["depth", "color"], &["left", "right"], &["lidar"]];
    let mut given = kinds.iter().filter_map(|tables| tables.iter().find(|&&table| root.table.contains_key(table)));
    let sensor = match (given.next().copied(), given.next()) {
        (_, Some(second)) => {
            return Err(root.fault(second, "describes a second sensor", "give each a file of its own"));
        }
        (Some("left" | "right"), _) => Described::Stereo(stereo_rig(root)?),
        (Some("lidar"), _) => {
            let lidar = root.required_section("lidar", "[lidar]")?;
            lidar.allow(&["deskewed"])?;
            Described::Lidar { deskewed: lidar.get("deskewed", "true or false", Value::as_bool)?.unwrap_or(false) }
        }
        _ => Described::Depth(depth_camera(root)?),
    };
    Ok(CalibrationFile { sensor, body_from_sensor: root.pose("body_from_sensor")? })
}

fn depth_camera(root: &Section) -> Result<DepthFile> {
    let depth = root.required_section("depth", EXAMPLE)?;
    let camera = depth.camera(&["units_per_metre"])?;
    let units = depth.get("units_per_metre", "a number from 1 to 1000000, such as 1000 for millimetres", |value| {
        number(value).filter(|units| (1.0..=1e6).contains(units))
    })?;
    let color_camera = |color: Section| {
        Ok((color.camera(&["color_from_depth"])?, color.pose("color_from_depth")?.unwrap_or(Pose::identity())))
    };
    let color: Option<Result<_>> = root.section("color")?.map(color_camera);
    Ok(DepthFile { depth: Intrinsics::Camera(camera), units_per_metre: units, color: color.transpose()? })
}

fn stereo_rig(root: &Section) -> Result<StereoRig> {
    let (left, right) =
        (root.required_section("left", STEREO_EXAMPLE)?, root.required_section("right", STEREO_EXAMPLE)?);
    let (left_camera, right_camera) = (left.camera(&[])?, right.camera(&["right_from_left"])?);
    let missing =
        || right.fault("right_from_left", "is missing", "add it as a table, with `translation = [-0.12, 0, 0]`");
    StereoRig::new(left_camera, right_camera, right.pose("right_from_left")?.ok_or_else(missing)?)
}

fn number(value: &Value) -> Option<f64> {
    value.as_float().or(value.as_integer().map(|whole| whole as f64))
}

fn numbers(value: &Value) -> Option<Vec<f64>> {
    value.as_array()?.iter().map(number).collect()
}

/// A table that knows its dotted name, for errors.
struct Section<'a> {
    name: String,
    table: &'a Table,
}

impl<'a> Section<'a> {
    fn pose(&self, key: &str) -> Result<Option<Pose>> {
        let Some(pose) = self.section(key)? else { return Ok(None) };
        pose.allow(&["translation", "rotation_xyzw"])?;
        let translation = pose.get("translation", "[x, y, z] in metres", |value| numbers(value)?.try_into().ok())?;
        let rotation = pose.get("rotation_xyzw", "[x, y, z, w]", |value| numbers(value)?.try_into().ok())?;
        let found = Pose::new(translation.unwrap_or_default(), rotation.unwrap_or([0.0, 0.0, 0.0, 1.0]));
        found.map(Some).map_err(|error| error.within(&pose.name))
    }

    fn camera(&self, other_keys: &[&str]) -> Result<Camera> {
        self.allow(&[&CAMERA_KEYS[..], other_keys].concat())?;
        let pixels = |key| self.require(key, "a number of pixels", number);
        let side = |key| {
            self.require(key, "a whole number of pixels", |value| {
                number(value).filter(|&side| f64::from(side as u32) == side).map(|side| side as u32)
            })
        };
        let intrinsics = [pixels("fx")?, pixels("fy")?, pixels("cx")?, pixels("cy")?];
        Camera::new(side("width")?, side("height")?, intrinsics, self.lens()?).map_err(|error| error.within(&self.name))
    }

    fn lens(&self) -> Result<Lens> {
        const LENSES: &str = "\"pinhole\", \"radial-tangential\" or \"equidistant\"";
        let distortion = self.get("distortion", "a list of numbers", numbers)?.unwrap_or_default();
        let lens = match self.get("lens", LENSES, Value::as_str)?.unwrap_or("pinhole") {
            "pinhole" if distortion.iter().all(|&k| k == 0.0) => Ok(Lens::Pinhole),
            "pinhole" => {
                let mend = "set it to \"radial-tangential\" or \"equidistant\"";
                return Err(self.fault("lens", "a pinhole has no distortion, but some is given", mend));
            }
            "radial-tangential" => Lens::radial_tangential(&distortion),
            "equidistant" => Lens::equidistant(&distortion),
            other => {
                return Err(self.fault("lens", format_args!("{other:?} is unknown"), format_args!("give {LENSES}")));
            }
        };
        lens.map_err(|error| error.within(&self.name))
    }

    fn allow(&self, keys: &[&str]) -> Result<()> {
        let Some(unknown) = self.table.keys().find(|key| !keys.contains(&key.as_str())) else { return Ok(()) };
        let likeness = |key: &str| strsim::jaro_winkler(key, &unknown.to_lowercase());
        let mend = match keys.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
            Some(nearest) if likeness(nearest) > 0.8 => format!("did you mean `{nearest}`?"),
            _ => format!("use {}", keys.join(", ")),
        };
        Err(self.fault(unknown, "is not a key", mend))
    }

    fn section(&self, key: &str) -> Result<Option<Section<'a>>> {
        Ok(self.get(key, "a table", Value::as_table)?.map(|table| Section { name: self.dotted(key), table }))
    }

    fn required_section(&self, key: &str, example: &str) -> Result<Section<'a>> {
        self.section(key)?.ok_or_else(|| self.fault(key, "is missing", format_args!("start from this:\n{example}")))
    }

    fn get<T>(&self, key: &str, wanted: &str, convert: impl Fn(&'a Value) -> Option<T>) -> Result<Option<T>> {
        let wrong = |value| self.fault(key, format_args!("cannot be {value}"), format_args!("give {wanted}"));
        self.table.get(key).map(|value| convert(value).ok_or_else(|| wrong(value))).transpose()
    }

    fn require<T>(&self, key: &str, wanted: &str, convert: impl Fn(&'a Value) -> Option<T>) -> Result<T> {
        self.get(key, wanted, convert)?.ok_or_else(|| self.fault(key, "is missing", format_args!("give {wanted}")))
    }

    fn fault(&self, key: &str, problem: impl Display, mend: impl Display) -> Error {
        Error::input(self.dotted(key), problem, mend)
    }

    fn dotted(&self, key: &str) -> String {
        if self.name.is_empty() { key.to_owned() } else { format!("{}.{key}", self.name) }
    }
}

pub(in crate::formats) fn lens_name(lens: &Lens) -> &'static str {
    match lens {
        Lens::Pinhole => "pinhole",
        Lens::RadialTangential(_) => "radial-tangential",
        Lens::Equidistant(_) => "equidistant",
    }
}

/// The text of a calibration file. It holds all but the sensor's name, and loses no digit.
pub(crate) fn calibration_to_toml(calibration: &Calibration) -> String {
    let mut tables = Vec::new();
    match &calibration.kind {
        SensorKind::Depth(DepthRig { depth, depth_scale, color }) => {
            let units = depth_scale.map_or(String::new(), |scale| format!("units_per_metre = {:?}\n", scale.recip()));
            tables.push(format!("[depth]\n{}{units}", camera_keys(depth)));
            if let Some((camera, color_from_depth)) = color {
                tables.push(format!("[color]\n{}", camera_keys(camera)));
                tables.push(pose_table("color.color_from_depth", color_from_depth));
            }
        }
        SensorKind::Stereo(StereoRig { left, right, right_from_left }) => tables.extend([
            format!("[left]\n{}", camera_keys(left)),
            format!("[right]\n{}", camera_keys(right)),
            pose_table("right.right_from_left", right_from_left),
        ]),
        SensorKind::Lidar => tables.push("[lidar]\n".into()),
    }
    if calibration.body_from_sensor != Pose::identity() {
        tables.push(pose_table("body_from_sensor", &calibration.body_from_sensor));
    }
    tables.join("\n")
}

fn pose_table(name: &str, pose: &Pose) -> String {
    format!("[{name}]\ntranslation = {:?}\nrotation_xyzw = {:?}\n", pose.translation(), pose.rotation_xyzw())
}

fn camera_keys(&Camera { width, height, fx, fy, cx, cy, lens, .. }: &Camera) -> String {
    let mut text = format!("width = {width}\nheight = {height}\nfx = {fx:?}\nfy = {fy:?}\ncx = {cx:?}\ncy = {cy:?}\n");
    if lens != Lens::Pinhole {
        text += &format!("lens = \"{}\"\ndistortion = {:?}\n", lens_name(&lens), lens.coefficients());
    }
    text
}
