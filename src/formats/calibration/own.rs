//! voxeld's own calibration file: one TOML table for each camera.

use std::fmt::Display;
use std::path::Path;

use toml::{Table, Value};

use super::{CalibrationFile, Intrinsics};
use crate::{Camera, Error, Lens, Pose, Result};

/// A whole file, for messages.
pub(in crate::formats) const EXAMPLE: &str =
    "[depth]\nwidth = 640\nheight = 480\nfx = 525.0\nfy = 525.0\ncx = 319.5\ncy = 239.5\nunits_per_metre = 5000";

const CAMERA_KEYS: [&str; 8] = ["width", "height", "fx", "fy", "cx", "cy", "lens", "distortion"];

pub(super) fn parse(text: &str, path: &Path) -> Result<CalibrationFile> {
    let table: Table = text.parse().map_err(|error: toml::de::Error| {
        let line = 1 + text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|&c| c == b'\n').count();
        let mend = "write TOML, such as `fx = 525.0` or `lens = \"pinhole\"`";
        Error::input(format_args!("{}:{line}", path.display()), error.message().trim(), mend)
    })?;
    sensor(&Section { name: String::new(), table: &table }).map_err(|error| error.within(path.display()))
}

fn sensor(root: &Section) -> Result<CalibrationFile> {
    if let Some(key) = CAMERA_KEYS.iter().find(|&&key| root.table.contains_key(key)) {
        return Err(root.fault(key, "belongs to no camera", "put it under [depth]"));
    }
    root.allow(&["depth", "color"])?;
    let missing = || root.fault("depth", "is missing", format_args!("start from this:\n{EXAMPLE}"));
    let depth = root.section("depth")?.ok_or_else(missing)?;
    let camera = depth.camera("units_per_metre")?;
    let units = depth.get("units_per_metre", "a number from 1 to 1000000, such as 1000 for millimetres", |value| {
        number(value).filter(|units| (1.0..=1e6).contains(units))
    })?;
    let color = root.section("color")?.map(|color| color_camera(&color)).transpose()?;
    Ok(CalibrationFile { depth: Intrinsics::Camera(camera), units_per_metre: units, color })
}

fn color_camera(color: &Section) -> Result<(Camera, Pose)> {
    let camera = color.camera("color_from_depth")?;
    let Some(offset) = color.section("color_from_depth")? else { return Ok((camera, Pose::identity())) };
    offset.allow(&["translation", "rotation_xyzw"])?;
    let translation = offset.get("translation", "[x, y, z] in metres", |value| numbers(value)?.try_into().ok())?;
    let rotation = offset.get("rotation_xyzw", "[x, y, z, w]", |value| numbers(value)?.try_into().ok())?;
    let pose = Pose::new(translation.unwrap_or_default(), rotation.unwrap_or([0.0, 0.0, 0.0, 1.0]));
    Ok((camera, pose.map_err(|error| error.within(&offset.name))?))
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
    fn camera(&self, other_key: &str) -> Result<Camera> {
        self.allow(&[&CAMERA_KEYS[..], &[other_key]].concat())?;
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

pub(in crate::formats) fn to_toml(depth: &Camera, units_per_metre: f64, color: Option<(Camera, Pose)>) -> String {
    let mut text = format!("[depth]\n{}units_per_metre = {units_per_metre:?}\n", camera_keys(depth));
    if let Some((camera, color_from_depth)) = color {
        text += &format!(
            "\n[color]\n{}\n[color.color_from_depth]\ntranslation = {:?}\nrotation_xyzw = {:?}\n",
            camera_keys(&camera),
            color_from_depth.translation(),
            color_from_depth.rotation_xyzw()
        );
    }
    text
}

fn camera_keys(&Camera { width, height, fx, fy, cx, cy, lens, .. }: &Camera) -> String {
    let mut text = format!("width = {width}\nheight = {height}\nfx = {fx:?}\nfy = {fy:?}\ncx = {cx:?}\ncy = {cy:?}\n");
    if lens != Lens::Pinhole {
        text += &format!("lens = \"{}\"\ndistortion = {:?}\n", lens_name(&lens), lens.coefficients());
    }
    text
}
