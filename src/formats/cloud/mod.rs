//! Files that hold one point cloud: PCD, PLY and KITTI's bare floats.
//!
//! The points' bytes are handed on as they are wherever they can be. What a header claims is held against the file's
//! length before memory is taken.

mod pcd;
mod ply;
#[cfg(test)]
pub(super) mod tests;

use std::f32::consts::TAU;
use std::path::Path;

use bytes::Bytes;
pub(super) use pcd::encode_pcd;

use super::table::quoted;
use crate::frame::{Field, OFFSET_TIME, check_count};
use crate::text::read_bytes;
use crate::{Cloud, CloudLayout, Error, FieldType, Result, Stamp};

/// Also the most that a file's points may take once unpacked.
const MAX_CLOUD_BYTES: u64 = 512 << 20;
const MAX_HEADER_BYTES: usize = 1 << 16;
const COPY_AGAIN: &str = "write or copy the file again";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum CloudFormat {
    /// PCD or PLY, as its first line tells.
    Described,
    /// x, y, z and reflectance as floats. `turn` is the seconds of a turn, if the scan is skewed.
    Kitti { turn: Option<f32> },
}

/// The error leaves naming the file to the caller.
pub(super) fn read_cloud(path: &Path, format: CloudFormat, sensor: &str, stamp: Stamp) -> Result<Cloud> {
    let bytes = Bytes::from(read_bytes(path, MAX_CLOUD_BYTES)?);
    let (layout, data) = match format {
        CloudFormat::Kitti { turn } => return kitti_scan(bytes, turn, sensor, stamp),
        CloudFormat::Described if bytes.starts_with(b"ply") => ply::unpack(&bytes)?,
        CloudFormat::Described => pcd::unpack(&bytes)?,
    };
    Cloud::from_bytes(sensor, stamp, layout, data)
}

fn kitti_scan(bytes: Bytes, turn: Option<f32>, sensor: &str, stamp: Stamp) -> Result<Cloud> {
    let (points, []) = bytes.as_chunks::<16>() else {
        return Err(Error::input(
            "data",
            format_args!("{} bytes are no whole number of points", bytes.len()),
            COPY_AGAIN,
        ));
    };
    let Some(turn) = turn else {
        let layout = CloudLayout::of_floats(check_count("points", points.len() as u64)?, &["x", "y", "z", "intensity"]);
        return Ok(Cloud::from_bytes(sensor, stamp, layout, bytes)?.deskewed());
    };
    // The laser turns clockwise, and faces forward at the stamp.
    let timed = points.iter().map(|point| {
        let [x, y, z, intensity] = std::array::from_fn(|index| f32::from_le_bytes(point.as_chunks().0[index]));
        [x, y, z, intensity, -y.atan2(x) / TAU * turn]
    });
    Cloud::from_floats(sensor, stamp, ["x", "y", "z", "intensity", OFFSET_TIME], timed)
}

/// The words of each line up to the one that starts with `last`, and what follows that.
fn split_header<'a>(file: &'a Bytes, last: &str) -> Result<(Vec<Vec<&'a str>>, Bytes)> {
    let (mut lines, mut end) = (Vec::new(), 0);
    for line in file[..file.len().min(MAX_HEADER_BYTES)].split_inclusive(|&byte| byte == b'\n') {
        end += line.len();
        // Only a comment can be in another encoding.
        let text = str::from_utf8(line).unwrap_or_default().trim_start_matches('\u{feff}');
        let words: Vec<_> = text.split_whitespace().collect();
        let is_last = words.first().is_some_and(|word| word.eq_ignore_ascii_case(last));
        lines.push(words);
        if is_last {
            return Ok((lines, file.slice(end..)));
        }
    }
    Err(Error::input("header", format_args!("has no line `{last}`"), "give a whole PCD or PLY file"))
}

/// A list of points whose values follow each other with no gap. Each column is a name, a type and a count.
fn packed_layout(points: u64, columns: &[(&str, FieldType, u32)]) -> Result<CloudLayout> {
    let mut layout = CloudLayout::new(check_count("points", points)?, 1, 0);
    for &(name, kind, count) in columns {
        layout.fields.push(Field { name: name.into(), offset: layout.point_bytes, kind });
        layout.point_bytes = layout.point_bytes.saturating_add(kind.bytes().saturating_mul(count));
    }
    if !(1..=MAX_CLOUD_BYTES).contains(&(points.max(1) * u64::from(layout.point_bytes))) {
        let problem = format_args!("describes {points} points of {} bytes", layout.point_bytes);
        return Err(Error::input("header", problem, format_args!("keep a cloud within {} MiB", MAX_CLOUD_BYTES >> 20)));
    }
    Ok(layout)
}

fn whole_bytes(layout: &CloudLayout) -> usize {
    layout.width as usize * layout.point_bytes as usize
}

/// Writers pad the points, or put other elements after them.
fn binary_points(layout: &CloudLayout, body: &Bytes) -> Result<Bytes> {
    let whole = whole_bytes(layout);
    if body.len() < whole {
        return Err(Error::input("data", format_args!("is cut short, at {} of {whole} bytes", body.len()), COPY_AGAIN));
    }
    Ok(body.slice(..whole))
}

/// Packs one point from each line that is not blank, after `skipped` such lines.
fn text_points(points: u32, columns: &[(&str, FieldType, u32)], body: &[u8], skipped: usize) -> Result<Bytes> {
    let text = String::from_utf8_lossy(body);
    let mut lines = text.lines().filter(|line| !line.trim().is_empty()).skip(skipped);
    let mut data = Vec::new();
    for number in 1..=points {
        let fault = |problem: String| Error::input(format_args!("point {number} of {points}"), problem, COPY_AGAIN);
        let mut words = lines.next().ok_or_else(|| fault("is missing".into()))?.split_whitespace();
        for &(name, kind, count) in columns {
            for _ in 0..count {
                let word = words.next().ok_or_else(|| fault(format!("has no {name}")))?;
                let bytes =
                    bytes_of(word, name, kind).ok_or_else(|| fault(format!("{} is no {name}", quoted(word))))?;
                data.extend_from_slice(&bytes.to_le_bytes()[..kind.bytes() as usize]);
            }
        }
        if let Some(word) = words.next() {
            return Err(fault(format!("{} is left over", quoted(word))));
        }
    }
    Ok(data.into())
}

fn bytes_of(word: &str, name: &str, kind: FieldType) -> Option<u64> {
    let whole = || word.parse::<i128>().ok().map(|whole| whole as u64);
    match kind {
        // PCL declares a packed colour a float, and writes it as either kind of number.
        FieldType::F32 if name.starts_with("rgb") && whole().is_some() => whole(),
        FieldType::F32 => word.parse::<f32>().ok().map(|value| value.to_bits().into()),
        FieldType::F64 => word.parse().ok().map(f64::to_bits),
        _ => whole().or_else(|| word.parse::<f64>().ok().map(|value| value as i64 as u64)),
    }
}
