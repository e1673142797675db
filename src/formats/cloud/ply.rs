//! The vertices of a PLY file.

use bytes::Bytes;

use super::{COPY_AGAIN, binary_points, packed_layout, split_header, text_points, whole_bytes};
use crate::formats::table::quoted;
use crate::{CloudLayout, Error, FieldType, Result};

const TYPES: [([&str; 2], FieldType); 10] = [
    (["char", "int8"], FieldType::I8),
    (["uchar", "uint8"], FieldType::U8),
    (["short", "int16"], FieldType::I16),
    (["ushort", "uint16"], FieldType::U16),
    (["int", "int32"], FieldType::I32),
    (["uint", "uint32"], FieldType::U32),
    (["long", "int64"], FieldType::I64),
    (["ulong", "uint64"], FieldType::U64),
    (["float", "float32"], FieldType::F32),
    (["double", "float64"], FieldType::F64),
];

pub(super) fn unpack(file: &Bytes) -> Result<(CloudLayout, Bytes)> {
    let (lines, body) = split_header(file, "end_header")?;
    let format = lines.iter().find_map(|line| line.strip_prefix(&["format"])?.first().copied()).unwrap_or_default();
    let (mut rows_before, mut bytes_before) = (0, 0_usize);
    for element in lines.chunk_by(|_, next| next.first() != Some(&"element")) {
        let ["element", name, count] = element[0][..] else { continue };
        let count = count.parse().map_err(|_| Error::input("element", "its count is no number", COPY_AGAIN))?;
        let properties = element.iter().filter_map(|line| line.strip_prefix(&["property"]));
        let columns = properties.map(column).collect::<Result<Vec<_>>>()?;
        let layout = packed_layout(count, &columns)?.with_big_endian(format == "binary_big_endian");
        if name != "vertex" {
            rows_before += layout.width as usize;
            bytes_before = bytes_before.saturating_add(whole_bytes(&layout));
            continue;
        }
        let data = match format {
            "ascii" => text_points(layout.width, &columns, &body, rows_before),
            "binary_little_endian" | "binary_big_endian" => {
                binary_points(&layout, &body.slice(bytes_before.min(body.len())..))
            }
            _ => Err(Error::input("format", format_args!("{} is unknown", quoted(format)), COPY_AGAIN)),
        };
        return Ok((layout, data?));
    }
    Err(Error::input("header", "has no element `vertex`", "give a point cloud"))
}

fn column<'a>(property: &[&'a str]) -> Result<(&'a str, FieldType, u32)> {
    if let [kind, name] = *property
        && let Some(&(_, kind)) = TYPES.iter().find(|(names, _)| names.contains(&kind))
    {
        return Ok((name, kind, 1));
    }
    let problem = format_args!("{} is no single number", quoted(&property.join(" ")));
    Err(Error::input("property", problem, "save the vertices first, and with no lists"))
}
