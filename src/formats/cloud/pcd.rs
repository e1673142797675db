//! The Point Cloud Library's format.

use bytes::Bytes;

use super::{COPY_AGAIN, binary_points, packed_layout, split_header, text_points, whole_bytes};
use crate::formats::table::quoted;
use crate::frame::{OFFSET_TIME, Points};
use crate::{CloudLayout, Error, FieldType, Result};

const TYPES: [(&str, &str, FieldType); 10] = [
    ("I", "1", FieldType::I8),
    ("U", "1", FieldType::U8),
    ("I", "2", FieldType::I16),
    ("U", "2", FieldType::U16),
    ("I", "4", FieldType::I32),
    ("U", "4", FieldType::U32),
    ("I", "8", FieldType::I64),
    ("U", "8", FieldType::U64),
    ("F", "4", FieldType::F32),
    ("F", "8", FieldType::F64),
];

pub(super) fn unpack(file: &Bytes) -> Result<(CloudLayout, Bytes)> {
    let (lines, body) = split_header(file, "DATA")?;
    let entry = |key: &str| {
        let values = lines.iter().filter_map(|line| line.split_first()).find(|line| line.0.eq_ignore_ascii_case(key));
        values.map_or(&[][..], |(_, values)| values)
    };
    let number = |key| entry(key).first()?.parse::<u32>().ok().map(u64::from);
    let points = number("POINTS").or_else(|| Some(number("WIDTH")? * number("HEIGHT").unwrap_or(1)));
    let points = points.ok_or_else(|| Error::input("POINTS", "is missing, or no number", COPY_AGAIN))?;
    let column = |(index, &name): (usize, _)| {
        let (letter, size) = (entry("TYPE").get(index)?, entry("SIZE").get(index)?);
        let (.., kind) = TYPES.iter().find(|known| known.0.eq_ignore_ascii_case(letter) && known.1 == *size)?;
        let count = entry("COUNT").get(index).map_or(Some(1), |count: &&str| count.parse().ok())?;
        (count > 0).then_some((name, *kind, count))
    };
    let columns: Option<Vec<(&str, _, _)>> = entry("FIELDS").iter().enumerate().map(column).collect();
    let columns = columns.filter(|columns| !columns.is_empty()).ok_or_else(|| {
        Error::input("FIELDS", "are missing, or do not each have a known SIZE, TYPE and COUNT", COPY_AGAIN)
    })?;
    let layout = packed_layout(points, &columns)?;
    let data = match entry("DATA").join(" ").to_lowercase().as_str() {
        "ascii" => text_points(layout.width, &columns, &body, 0)?,
        "binary" => binary_points(&layout, &body)?,
        "binary_compressed" => compressed_points(&layout, &body)
            .ok_or_else(|| Error::input("data", "the compressed points are damaged or cut short", COPY_AGAIN))?,
        other => {
            let problem = format_args!("{} is unknown", quoted(other));
            return Err(Error::input("DATA", problem, "save it as ascii, binary or binary_compressed"));
        }
    };
    Ok((layout, data))
}

/// Two sizes, then LZF of the values, which are stored field by field.
fn compressed_points(layout: &CloudLayout, body: &[u8]) -> Option<Bytes> {
    if layout.width == 0 {
        return Some(Bytes::new());
    }
    let (sizes, packed) = body.split_first_chunk::<8>()?;
    let by_field = inflate_lzf(packed.get(..u32::from_le_bytes(*sizes.first_chunk()?) as usize)?, whole_bytes(layout))?;
    let (points, step) = (layout.width as usize, layout.point_bytes as usize);
    let starts = || layout.fields.iter().map(|field| field.offset as usize);
    let mut by_point = vec![0; by_field.len()];
    for (start, end) in starts().zip(starts().skip(1).chain([step])) {
        let values = by_field[start * points..end * points].chunks_exact(end - start);
        by_point.chunks_exact_mut(step).zip(values).for_each(|(point, value)| point[start..end].copy_from_slice(value));
    }
    Some(by_point.into())
}

/// Lehmann's LZF: runs of literal bytes, and copies of what came before. `None` unless it gives `length` bytes.
fn inflate_lzf(mut packed: &[u8], length: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let next = |packed: &mut &[u8]| packed.split_off_first().copied().map(usize::from);
    while let Some(control) = next(&mut packed).filter(|_| bytes.len() <= length) {
        let run = match control >> 5 {
            0 => {
                bytes.extend_from_slice(packed.split_off(..=control)?);
                continue;
            }
            7 => 9 + next(&mut packed)?,
            short => 2 + short,
        };
        let from = bytes.len().checked_sub(1 + ((control & 31) << 8 | next(&mut packed)?))?;
        // A copy may overlap its own output.
        (from..from + run).for_each(|index| bytes.push(bytes[index]));
    }
    (bytes.len() == length).then_some(bytes)
}

/// A binary file, with the points' times and colours if they have any.
pub(in crate::formats) fn encode_pcd(points: &Points) -> Vec<u8> {
    let bits = |values: &Vec<f32>| values.iter().map(|value| value.to_bits()).collect::<Vec<_>>();
    let mut fields = vec![("x", "F", bits(&points.x)), ("y", "F", bits(&points.y)), ("z", "F", bits(&points.z))];
    fields.extend(points.seconds.as_ref().map(|seconds| (OFFSET_TIME, "F", bits(seconds))));
    fields.extend(points.colors.as_ref().map(|all| ("rgb", "U", all.iter().map(|it| it.swap_bytes() >> 8).collect())));
    let (names, types): (Vec<_>, Vec<_>) = fields.iter().map(|field| (field.0, field.1)).unzip();
    let (names, types, count) = (names.join(" "), types.join(" "), points.len());
    let (sizes, ones) = (" 4".repeat(fields.len()), " 1".repeat(fields.len()));
    let mut file = format!(
        "VERSION 0.7\nFIELDS {names}\nSIZE{sizes}\nTYPE {types}\nCOUNT{ones}\nWIDTH {count}\nHEIGHT 1\n\
         VIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
    )
    .into_bytes();
    for index in 0..count {
        fields.iter().for_each(|field| file.extend_from_slice(&field.2[index].to_le_bytes()));
    }
    file
}
