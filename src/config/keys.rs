//! The table of keys: each one's name, kind, bounds and field.

use std::path::PathBuf;

use super::resolve::Band;
use super::units::{BANDWIDTH, Fault, LENGTH, TURN_RATE, VOXELS, bytes, count, duration, factor, switch};
use super::{Config, Correct, MAX_DISPARITY, PoseSource, Quality, SensorSet, WhenFull};
use crate::Error;

pub(super) struct Key {
    pub name: &'static str,
    /// Checks a value on its own and stores it.
    pub store: fn(&mut Config, &str) -> Result<(), Fault>,
}

/// One row a key: `name => field = reader(bounds)`. The reader gets the value's text before the bounds.
macro_rules! keys {
    ($($name:literal => $($field:ident).+ = $($reader:ident).+($($bound:expr),*);)*) => {
        &[$(Key {
            name: $name,
            store: |config, text| $($reader).+(text, $($bound),*).map(|value| config.$($field).+ = value),
        }),*]
    };
}

pub(super) const KEYS: &[Key] = keys! {
    "volume.voxel" => volume.voxel = LENGTH.read("1mm", "10m");
    "volume.levels" => asked.levels = count(1, 8);
    "volume.band" => asked.band = band();
    "depth.min_range" => depth.min_range = LENGTH.read("1cm", "200m");
    "depth.max_range" => depth.max_range = LENGTH.read("1cm", "200m");
    "depth.noise" => depth.noise = LENGTH.read("0.01mm", "10cm");
    "depth.scale" => depth.scale = depth_scale();
    "depth.fill_holes" => depth.fill_holes = count(0, 8);
    "depth.color" => depth.color = switch();
    "lidar.min_range" => lidar.min_range = LENGTH.read("0m", "1km");
    "lidar.max_range" => lidar.max_range = LENGTH.read("1cm", "1km");
    "stereo.quality" => stereo.quality = quality();
    "stereo.max_disparity" => stereo.max_disparity = max_disparity();
    "space.enabled" => space.enabled = switch();
    "space.cell" => asked.cell = LENGTH.read("1mm", "10m");
    "space.max_distance" => asked.max_distance = auto_length("1mm", "1km");
    "space.open_range" => space.open_range = LENGTH.read("0m", "1km");
    "regularize.enabled" => regularize.enabled = switch();
    "regularize.strength" => regularize.strength = factor(0.01, 100.0);
    "robot.body" => robot.body = body_box();
    "submap.travel" => submap.travel = auto_length("1cm", "1km");
    "submap.frames" => submap.frames = count(1, 1_000_000);
    "submap.jump" => submap.jump = LENGTH.read("1cm", "1km");
    "submap.max_turn_rate" => submap.max_turn_rate = TURN_RATE.read("1deg/s", "36000deg/s");
    "submap.fuse" => submap.fuse = switch();
    "poses.source" => poses.source = pose_source();
    "poses.sensors" => poses.sensors = sensors();
    "poses.drift" => poses.drift = factor(0.0001, 1.0);
    "poses.level" => poses.level = switch();
    "poses.wait" => poses.wait = duration("0s", "1min");
    "poses.max_gap" => poses.max_gap = duration("1ms", "1min");
    "backend.correct" => backend.correct = correct();
    "backend.loops" => backend.loops = switch();
    "backend.sampling" => backend.sampling = factor(0.01, 1.0);
    "uplink.bandwidth" => uplink.bandwidth = bandwidth();
    "uplink.farewell" => uplink.farewell = duration("0s", "1h");
    "memory.limit" => memory.limit = bytes("64MiB", "4096GiB");
    "store.folder" => store.folder = folder();
    "store.same_frame" => store.same_frame = switch();
    "store.save_interval" => store.save_interval = duration("50ms", "1h");
    "store.quota" => store.quota = quota();
    "store.when_full" => store.when_full = when_full();
    "store.final_mesh" => store.final_mesh = switch();
    "live.ingest_budget" => live.ingest_budget = duration("1us", "1min");
    "live.tracking_budget" => live.tracking_budget = duration("1us", "1min");
    "live.integration_budget" => live.integration_budget = duration("1us", "1min");
    "live.cloud_budget" => live.cloud_budget = duration("1us", "1min");
    "live.regularize_budget" => live.regularize_budget = duration("1us", "1min");
    "live.meshing_budget" => live.meshing_budget = duration("1us", "1min");
    "live.mesh_interval" => live.mesh_interval = duration("0s", "1min");
    "live.queue" => live.queue = count(1, 1024);
    "live.frozen_after" => live.frozen_after = duration("100ms", "1h");
    "server.max_subscribers" => server.max_subscribers = count(1, 10_000);
    "server.max_connections" => server.max_connections = count(1, 100_000);
    "server.idle_timeout" => server.idle_timeout = duration("100ms", "24h");
    "server.max_message" => server.max_message = bytes("1KiB", "1GiB");
};

/// Its bounds depend on the voxel, so they are checked once all keys are known.
fn band(text: &str) -> Result<Band, Fault> {
    VOXELS.parse(text).map(Band::Voxels).or_else(|| LENGTH.parse(text).map(Band::Metres)).ok_or_else(|| Fault {
        problem: format!("{text:?} is not a width"),
        mend: r#"give voxels, such as "4 voxels", or a length, such as "4cm""#.into(),
    })
}

fn depth_scale(text: &str) -> Result<Option<f64>, Fault> {
    if text.eq_ignore_ascii_case("auto") {
        return Ok(None);
    }
    let mend = r#"give "auto" or the length of one unit, from "1um" to "1m": "0.2mm" for 5000 units a metre"#;
    LENGTH.read(text, "1um", "1m").map(Some).map_err(|fault| Fault { mend: mend.into(), ..fault })
}

fn or_auto<T>(text: &str, read: impl FnOnce() -> Result<T, Fault>) -> Result<Option<T>, Fault> {
    let value = (!text.eq_ignore_ascii_case("auto")).then(read).transpose();
    value.map_err(|fault| Fault { mend: format!(r#"{}, or "auto""#, fault.mend), ..fault })
}

fn auto_length(text: &str, least: &str, most: &str) -> Result<Option<f64>, Fault> {
    or_auto(text, || LENGTH.read(text, least, most))
}

fn max_disparity(text: &str) -> Result<Option<u16>, Fault> {
    or_auto(text, || count(text, 1, MAX_DISPARITY.into()).map(|pixels| pixels as u16))
}

fn quality(text: &str) -> Result<Quality, Fault> {
    match text.to_ascii_lowercase().as_str() {
        "fast" => Ok(Quality::Fast),
        "best" => Ok(Quality::Best),
        _ => Err(Fault { problem: format!("{text:?} is no quality"), mend: r#"give "fast" or "best""#.into() }),
    }
}

fn pose_source(text: &str) -> Result<PoseSource, Fault> {
    match text.to_ascii_lowercase().as_str() {
        "given" => Ok(PoseSource::Given),
        "estimate" => Ok(PoseSource::Estimate),
        "refine" => Ok(PoseSource::Refine),
        _ => Err(Fault {
            problem: format!("{text:?} is no source"),
            mend: r#"give "given", "estimate" or "refine""#.into(),
        }),
    }
}

fn correct(text: &str) -> Result<Correct, Fault> {
    match (text.to_ascii_lowercase().as_str(), switch(text)) {
        ("auto", _) => Ok(Correct::Auto),
        ("station", _) => Ok(Correct::Station),
        ("on", _) | (_, Ok(true)) => Ok(Correct::On),
        ("off", _) | (_, Ok(false)) => Ok(Correct::Off),
        _ => Err(Fault {
            problem: format!("{text:?} is no choice"),
            mend: r#"give "on", "off", "auto" or "station""#.into(),
        }),
    }
}

fn sensors(text: &str) -> Result<SensorSet, Fault> {
    let mend = r#"give "auto", or some of imu, camera, stereo, depth and lidar, such as "imu,stereo""#;
    text.parse().map_err(|problem| Fault { problem, mend: mend.into() })
}

fn folder(text: &str) -> Result<Option<PathBuf>, Fault> {
    Ok((!text.is_empty()).then(|| text.into()))
}

fn or_none<T>(text: &str, read: impl FnOnce() -> Result<T, Fault>) -> Result<Option<T>, Fault> {
    let value = (!text.eq_ignore_ascii_case("none")).then(read).transpose();
    value.map_err(|fault| Fault { mend: format!(r#"{}, or "none""#, fault.mend), ..fault })
}

fn quota(text: &str) -> Result<Option<u64>, Fault> {
    or_none(text, || bytes(text, "1MiB", "1000000GiB"))
}

fn bandwidth(text: &str) -> Result<Option<f64>, Fault> {
    or_none(text, || BANDWIDTH.read(text, "8kbit/s", "1000Gbit/s"))
}

fn when_full(text: &str) -> Result<WhenFull, Fault> {
    match text.to_ascii_lowercase().replace(['-', ' '], "_").as_str() {
        "stop" => Ok(WhenFull::Stop),
        "forget_oldest" => Ok(WhenFull::ForgetOldest),
        _ => Err(Fault { problem: format!("{text:?} is no policy"), mend: r#"give "stop" or "forget_oldest""#.into() }),
    }
}

/// Six lengths, in whatever brackets and quotes a TOML array or a shell leaves round them.
fn body_box(text: &str) -> Result<Option<[[f64; 3]; 2]>, Fault> {
    if text.eq_ignore_ascii_case("none") {
        return Ok(None);
    }
    let mend = r#"give "none", or the least and the greatest x, y and z: [[-0.4, -0.3, 0], [0.4, 0.3, "50cm"]]"#;
    let fault = |problem| Fault { problem, mend: mend.into() };
    let bare: String = text.lines().filter_map(|line| line.split('#').next()).collect();
    let bare = bare.replace(['[', ']', '"', '\''], "");
    let parts = bare.split(',').map(str::trim).filter(|part| !part.is_empty());
    let lengths: Result<Vec<_>, _> = parts.map(|part| LENGTH.read(part, "-100m", "100m")).collect();
    match *lengths.map_err(|refusal| fault(refusal.problem))? {
        [a, b, c, x, y, z] if a < x && b < y && c < z => Ok(Some([[a, b, c], [x, y, z]])),
        [_, _, _, _, _, _] => Err(fault("the first corner is not below the second on every axis".into())),
        ref other => Err(fault(format!("has {} lengths, not 6", other.len()))),
    }
}

/// The key of this name, or an error that offers the likeliest one.
pub(super) fn find(name: &str) -> Result<&'static Key, Error> {
    KEYS.iter().find(|key| key.name == name).ok_or_else(|| {
        let (section, field) = parts(name);
        let names = || KEYS.iter().map(|key| key.name);
        let siblings = || names().filter(|known| parts(known).0.eq_ignore_ascii_case(section));
        let by_field = |known: &'static str| (parts(known).1, known);
        let guess = (siblings().find(|known| strsim::damerau_levenshtein(parts(known).1, field) <= 1))
            .or_else(|| names().find(|known| parts(known).1 == field))
            .or_else(|| nearest(field, siblings().map(by_field)))
            .or_else(|| nearest(field, names().map(by_field)))
            .or_else(|| names().find(|known| strsim::damerau_levenshtein(known, name) <= 2));
        let mend = match guess {
            Some(known) => format!("did you mean {known}?"),
            None if is_section(section) => format!("use one of {}", siblings().collect::<Vec<_>>().join(", ")),
            None => format!("write section.key, with one of the sections {}", sections().join(", ")),
        };
        Error::input(name.escape_debug(), "no such setting", mend)
    })
}

pub(super) fn is_section(name: &str) -> bool {
    sections().contains(&name)
}

pub(super) fn unknown_section(name: &str) -> Error {
    let mend = match nearest(name, sections().into_iter().map(|known| (known, known))) {
        Some(known) => format!("did you mean [{known}]?"),
        None => format!("use one of {}", sections().join(", ")),
    };
    Error::input(format_args!("[{}]", name.escape_debug()), "no such section", mend)
}

fn parts(name: &str) -> (&str, &str) {
    name.rsplit_once('.').unwrap_or(("", name))
}

fn sections() -> Vec<&'static str> {
    let mut sections: Vec<_> = KEYS.iter().map(|key| parts(key.name).0).collect();
    sections.dedup();
    sections
}

/// Of `(spelling, name)` pairs, the name whose spelling is most like `typed`, if one is close.
fn nearest(typed: &str, known: impl Iterator<Item = (&'static str, &'static str)>) -> Option<&'static str> {
    let typed = typed.to_lowercase();
    let scored = known.map(|(spelling, name)| (strsim::jaro_winkler(&typed, spelling), name));
    scored.filter(|(likeness, _)| *likeness > 0.85).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}
