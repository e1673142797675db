//! A colour for each point: the cloud's own, or a grey from the strength of its return.

use super::points::{Columns, extent};
use super::{Field, FieldType};

const CHANNELS: [[&str; 2]; 3] = [["r", "red"], ["g", "green"], ["b", "blue"]];
/// Reflectivity comes first because it does not fade with range.
const STRENGTHS: [&str; 4] = ["reflectivity", "intensity", "scalar_intensity", "i"];

pub(super) fn read(columns: &Columns) -> Option<Vec<u32>> {
    packed(columns).or_else(|| channels(columns)).or_else(|| grey(columns))
}

/// PCL declares these four bytes a float, but means their bits.
fn packed(columns: &Columns) -> Option<Vec<u32>> {
    let field = columns.layout.find(&["rgb", "rgba"]).filter(|field| field.kind.bytes() == 4)?;
    Some(columns.read(&Field { kind: FieldType::U32, ..field.clone() }, |bits| (bits as u32).swap_bytes() >> 8))
}

fn channels(columns: &Columns) -> Option<Vec<u32>> {
    let [red, green, blue] = CHANNELS.map(|names| columns.layout.find(&names));
    let channels = [red?, green?, blue?].map(|field| columns.read(field, |value| value as f32));
    let scale =
        255.0 / full_scale(red?, &channels.each_ref().map(|values| extent(values).1)).unwrap_or(u16::MAX.into());
    let color = |index: usize| {
        let [red, green, blue] = channels.each_ref().map(|values| (values[index] * scale + 0.5) as u8);
        u32::from_le_bytes([red, green, blue, 0])
    };
    Some((0..channels[0].len()).map(color).collect())
}

fn grey(columns: &Columns) -> Option<Vec<u32>> {
    let read = |name| columns.layout.find(&[name]).map(|field| (field, columns.read(field, |value| value as f32)));
    let (field, strengths) =
        STRENGTHS.into_iter().filter_map(read).find(|(_, values)| values.iter().any(|&value| value > 0.0))?;
    // Raw photon counts have no top, and a few road signs would set it; their mean is steady from sweep to sweep.
    let mean = || strengths.iter().filter(|value| value.is_finite()).sum::<f32>() / strengths.len() as f32;
    let scale = 1.0 / full_scale(field, &strengths).unwrap_or_else(|| 4.0 * mean());
    // The root is about a display's gamma. Without it, most surfaces are nearly black.
    Some(strengths.iter().map(|strength| u32::from(((strength * scale).sqrt() * 255.0) as u8) * 0x01_0101).collect())
}

/// 1 or 255, if the values keep to either.
fn full_scale(field: &Field, values: &[f32]) -> Option<f32> {
    let (_, most) = extent(values);
    if field.kind.is_float() && most <= 1.0 { Some(1.0) } else { (most <= 255.0).then_some(255.0) }
}
