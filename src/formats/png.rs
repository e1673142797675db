//! PNG encoding, tuned for speed over size.

use png::{BitDepth, ColorType};

use crate::frame::{ColorImage, DepthImage, DepthPixels};

/// A PNG holds integers, so float depth is multiplied by this: metres become millimetres.
pub(super) const UNITS_PER_FLOAT: f32 = 1000.0;

/// 16-bit grey. Integers are kept; floats become thousandths, or 0 (no reading) where those do not fit.
pub(crate) fn encode_depth_png(image: &DepthImage) -> Vec<u8> {
    let quantised = |depth: f32| u16::try_from((depth * UNITS_PER_FLOAT).round() as i32).unwrap_or(0);
    let samples: Vec<[u8; 2]> = match &image.pixels {
        DepthPixels::U16(pixels) => pixels.iter().map(|depth| depth.to_be_bytes()).collect(),
        DepthPixels::F32(pixels) => pixels.iter().map(|&depth| quantised(depth).to_be_bytes()).collect(),
    };
    encode(image.width, image.height, ColorType::Grayscale, BitDepth::Sixteen, samples.as_flattened())
}

/// 8-bit RGB.
pub(crate) fn encode_color_png(image: &ColorImage) -> Vec<u8> {
    let samples: Vec<_> = image.pixels.iter().map(|pixel| pixel.to_le_bytes()).map(|[r, g, b, _]| [r, g, b]).collect();
    encode(image.width, image.height, ColorType::Rgb, BitDepth::Eight, samples.as_flattened())
}

fn encode(width: u32, height: u32, kind: ColorType, bits: BitDepth, samples: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, width, height);
    encoder.set_color(kind);
    encoder.set_depth(bits);
    encoder.set_compression(png::Compression::Fast);
    let written = encoder.write_header().and_then(|mut writer| writer.write_image_data(samples));
    written.expect("a decoded image has as many pixels as its size says");
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Image;

    #[test]
    fn float_depth_becomes_millimetres_or_no_reading() {
        let pixels = DepthPixels::F32(vec![1.2346, f32::NAN, f32::INFINITY, -1.0, 70.0]);
        let decoded = Image::encoded(encode_depth_png(&DepthImage { width: 5, height: 1, pixels })).decode_depth();
        assert_eq!(decoded.unwrap().pixels, DepthPixels::U16(vec![1235, 0, 0, 0, 0]));
    }
}
