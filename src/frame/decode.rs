//! Turns an [`Image`] of any layout into plain pixels.

use std::fmt::Display;
use std::io::Cursor;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fearless_simd::{Level, dispatch, prelude::*, u8x16, u32x4};
use zune_jpeg::JpegDecoder;
use zune_jpeg::zune_core::bytestream::ZCursor;
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;

use super::{Image, PixelFormat, RawLayout};
use crate::geometry::check_image_size;
use crate::{Error, Result};

/// Deflate spends at least two bits on a run of 258 bytes.
const MAX_DEFLATE_RATIO: usize = 1032;
/// A JPEG spends at least one bit on each block of 8 x 8 pixels.
const MAX_JPEG_PIXELS_PER_BYTE: usize = 8 * 64;

const DEPTH_MEND: &str = "save depth as a 16-bit grey PNG, straight from the sensor and not as a picture for viewing";

/// Depth in the sensor's own units, row by row with no padding.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum DepthPixels {
    U16(Vec<u16>),
    F32(Vec<f32>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DepthImage {
    pub width: u32,
    pub height: u32,
    pub pixels: DepthPixels,
}

/// Red, green, blue and one spare byte a pixel, row by row with no padding.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ColorImage {
    pub width: u32,
    pub height: u32,
    /// Red is the lowest byte. The top byte means nothing.
    pub pixels: Vec<u32>,
}

enum Encoding {
    Raw(RawLayout),
    Png,
    Jpeg,
}

impl Image {
    pub(crate) fn decode_depth(&self) -> Result<DepthImage> {
        let decoded = self.encoding().and_then(|encoding| match encoding {
            Encoding::Raw(layout) => raw_depth(&self.data, layout),
            Encoding::Png => png_depth(&self.data),
            Encoding::Jpeg => Err(Error::input("format", "a JPEG cannot hold depth", DEPTH_MEND)),
        });
        decoded.map_err(|error| self.blame(error, "depth"))
    }

    pub(crate) fn decode_color(&self) -> Result<ColorImage> {
        let decoded = self.encoding().and_then(|encoding| match encoding {
            Encoding::Raw(layout) => raw_color(&self.data, layout),
            Encoding::Png => png_color(&self.data),
            Encoding::Jpeg => jpeg_color(&self.data),
        });
        decoded.map_err(|error| self.blame(error, "color"))
    }

    /// Width and height from the header alone. They are within the limits, and the bytes could hold them. An error
    /// goes by the image's name, or else by its `role`.
    pub(crate) fn checked_size(&self, role: &str) -> Result<(u32, u32)> {
        let size = self.encoding().and_then(|encoding| match encoding {
            Encoding::Raw(layout) => Ok((layout.width, layout.height)),
            Encoding::Png => open_png(&self.data).map(|(_, size)| size),
            Encoding::Jpeg => open_jpeg(&self.data).map(|(_, size)| size),
        });
        size.map_err(|error| self.blame(error, role))
    }

    fn encoding(&self) -> Result<Encoding> {
        match (self.raw, &self.data[..]) {
            (Some(layout), _) => Ok(Encoding::Raw(layout)),
            (None, [0x89, b'P', b'N', b'G', ..]) => Ok(Encoding::Png),
            (None, [0xff, 0xd8, ..]) => Ok(Encoding::Jpeg),
            (None, []) => Err(Error::input("data", "is empty", "give the whole of a PNG or JPEG file")),
            (None, _) => Err(Error::input("data", "is neither PNG nor JPEG", "convert the image to PNG")),
        }
    }

    fn blame(&self, error: Error, role: &str) -> Error {
        error.within(self.name.as_deref().unwrap_or(role))
    }
}

fn raw_depth(data: &[u8], layout: RawLayout) -> Result<DepthImage> {
    let pixels = match layout.format {
        PixelFormat::U16Le => DepthPixels::U16(unpack(data, layout, u16::from_le_bytes)),
        PixelFormat::U16Be => DepthPixels::U16(unpack(data, layout, u16::from_be_bytes)),
        PixelFormat::F32Le => DepthPixels::F32(unpack(data, layout, f32::from_le_bytes)),
        PixelFormat::F32Be => DepthPixels::F32(unpack(data, layout, f32::from_be_bytes)),
        other => {
            let problem = format_args!("{other:?} cannot hold depth");
            return Err(Error::input("format", problem, "send depth as 16-bit integers or 32-bit floats"));
        }
    };
    Ok(DepthImage { width: layout.width, height: layout.height, pixels })
}

fn raw_color(data: &[u8], layout: RawLayout) -> Result<ColorImage> {
    let channels = match layout.format {
        PixelFormat::Rgb8 => Channels::of(3),
        PixelFormat::Rgba8 => Channels::of(4),
        PixelFormat::Mono8 => Channels::of(1),
        PixelFormat::Bgr8 | PixelFormat::Bgra8 => Channels { count: layout.format.bytes(), rgb: [2, 1, 0] },
        other => {
            let problem = format_args!("{other:?} is a format for depth");
            return Err(Error::input("format", problem, "send colour with 8 bits a channel; are the images swapped?"));
        }
    };
    let width = layout.width as usize;
    let mut pixels = Vec::with_capacity(width * layout.height as usize);
    for row in data.chunks(layout.row_bytes) {
        let start = pixels.len();
        pixels.resize(start + width, 0);
        channels.spread(row, &mut pixels[start..]);
    }
    Ok(ColorImage { width: layout.width, height: layout.height, pixels })
}

fn unpack<const N: usize, T>(data: &[u8], layout: RawLayout, pixel: impl Fn([u8; N]) -> T) -> Vec<T> {
    let width = layout.width as usize;
    let mut pixels = Vec::with_capacity(width * layout.height as usize);
    for row in data.chunks(layout.row_bytes) {
        pixels.extend(row.as_chunks().0[..width].iter().map(|&bytes| pixel(bytes)));
    }
    pixels
}

/// The bytes of a pixel, and which of them are red, green and blue.
#[derive(Clone, Copy)]
struct Channels {
    count: usize,
    rgb: [u8; 3],
}

impl Channels {
    /// Grey or RGB, perhaps followed by alpha.
    fn of(count: usize) -> Self {
        Self { count, rgb: if count < 3 { [0; 3] } else { [0, 1, 2] } }
    }

    /// Fills `pixels` from packed ones, four to a shuffle.
    fn spread(self, bytes: &[u8], pixels: &mut [u32]) {
        let (Self { count, rgb: [red, green, blue] }, mut done) = (self, 0);
        let order: [u8; 16] = std::array::from_fn(|at| (at / 4 * count) as u8 + [red, green, blue, 0][at % 4]);
        dispatch!(Level::new(), simd => {
            let order = u8x16::load_array(simd, order);
            for (four, bytes) in pixels.as_chunks_mut().0.iter_mut().zip(bytes.windows(16).step_by(4 * count)) {
                (u8x16::from_slice(simd, bytes).swizzle_dyn(order).bitcast::<u32x4<_>>() & 0xff_ffff).store_array(four);
                done += 4;
            }
        });
        for (pixel, bytes) in pixels[done..].iter_mut().zip(bytes[done * count..].chunks_exact(count)) {
            let [red, green, blue] = self.rgb.map(|at| bytes[usize::from(at)]);
            *pixel = u32::from_le_bytes([red, green, blue, 0]);
        }
    }
}

/// Spreads pixels that are packed at the start of the buffer over all of it. Going backwards overwrites none.
fn widen_channels(pixels: &mut [u32], channels: usize) {
    const RUN: usize = 1024;
    if channels == 4 {
        return pixels.iter_mut().for_each(|pixel| *pixel = u32::from_le(*pixel));
    }
    let mut packed = [0; 3 * RUN];
    for start in (0..pixels.len()).step_by(RUN).rev() {
        let end = pixels.len().min(start + RUN);
        let packed = &mut packed[..channels * (end - start)];
        packed.copy_from_slice(&bytemuck::cast_slice(pixels)[channels * start..channels * end]);
        Channels::of(channels).spread(packed, &mut pixels[start..end]);
    }
}

fn damaged(format: &str, cause: impl Display) -> Error {
    let cause = cause.to_string();
    let problem = format_args!("the {format} is damaged or cut short ({})", cause.trim().trim_end_matches('.'));
    Error::input("data", problem, "copy or send the whole file again")
}

fn damaged_png(cause: impl Display) -> Error {
    damaged("PNG", cause)
}

fn damaged_jpeg(cause: impl Display) -> Error {
    damaged("JPEG", cause)
}

fn too_few_bytes(data: &[u8], (width, height): (u32, u32)) -> String {
    format!("{} bytes cannot hold {width} x {height} pixels", data.len())
}

type PngDecoder<'a> = png::Decoder<Cursor<&'a [u8]>>;

fn open_png(data: &[u8]) -> Result<(PngDecoder<'_>, (u32, u32))> {
    let mut decoder = png::Decoder::new(Cursor::new(data));
    // These chunks are compressed too, and nothing here needs them.
    decoder.set_ignore_text_chunk(true);
    decoder.set_ignore_iccp_chunk(true);
    let header = decoder.read_header_info().map_err(damaged_png)?;
    let size = header.size();
    check_image_size(size.0, size.1)?;
    if header.raw_bytes() / MAX_DEFLATE_RATIO > data.len() {
        return Err(damaged_png(too_few_bytes(data, size)));
    }
    Ok((decoder, size))
}

fn png_depth(data: &[u8]) -> Result<DepthImage> {
    let (decoder, (width, height)) = open_png(data)?;
    let mut reader = decoder.read_info().map_err(damaged_png)?;
    let (kind, bits) = reader.output_color_type();
    if (kind, bits) != (png::ColorType::Grayscale, png::BitDepth::Sixteen) {
        let kind = match kind {
            png::ColorType::Grayscale => "grey",
            png::ColorType::GrayscaleAlpha => "grey with alpha",
            _ => "colour",
        };
        return Err(Error::input("format", format_args!("the PNG is {}-bit {kind}", bits as u8), DEPTH_MEND));
    }
    let mut pixels = vec![0_u16; (width * height) as usize];
    reader.next_frame(bytemuck::cast_slice_mut(&mut pixels)).and_then(|_| reader.finish()).map_err(damaged_png)?;
    pixels.iter_mut().for_each(|pixel| *pixel = u16::from_be(*pixel));
    Ok(DepthImage { width, height, pixels: DepthPixels::U16(pixels) })
}

fn png_color(data: &[u8]) -> Result<ColorImage> {
    let (mut decoder, (width, height)) = open_png(data)?;
    decoder.set_transformations(png::Transformations::normalize_to_color8());
    let mut reader = decoder.read_info().map_err(damaged_png)?;
    let mut pixels = vec![0; (width * height) as usize];
    reader.next_frame(bytemuck::cast_slice_mut(&mut pixels)).and_then(|_| reader.finish()).map_err(damaged_png)?;
    widen_channels(&mut pixels, reader.output_color_type().0.samples());
    Ok(ColorImage { width, height, pixels })
}

type Jpeg<'a> = JpegDecoder<ZCursor<&'a [u8]>>;

fn open_jpeg(data: &[u8]) -> Result<(Jpeg<'_>, (u32, u32))> {
    // The decoder's own limits are lifted so that a refusal states ours.
    let options = DecoderOptions::default().set_max_width(usize::MAX).set_max_height(usize::MAX);
    let options = options.set_strict_mode(true).jpeg_set_out_colorspace(ColorSpace::RGBA);
    let mut decoder = JpegDecoder::new_with_options(ZCursor::new(data), options);
    decoder.decode_headers().map_err(damaged_jpeg)?;
    let (width, height) = decoder.dimensions().unwrap_or_default();
    let size = (width as u32, height as u32);
    check_image_size(size.0, size.1)?;
    if width * height / MAX_JPEG_PIXELS_PER_BYTE > data.len() {
        return Err(damaged_jpeg(too_few_bytes(data, size)));
    }
    Ok((decoder, size))
}

/// Whether the end marker follows the first scan. Even when strict, the decoder makes up a missing last row of blocks.
///
/// The headers are skipped because a thumbnail in them has an end marker too. Cameras may pad after the end.
fn jpeg_is_whole(data: &[u8]) -> bool {
    const START_OF_SCAN: u8 = 0xda;
    const END_OF_IMAGE: u8 = 0xd9;
    let mut rest = &data[2..];
    loop {
        rest = match rest {
            [0xff, START_OF_SCAN, scans @ ..] => return scans.windows(2).rev().any(|two| two == [0xff, END_OF_IMAGE]),
            [0xff, 1..=0xfe, high, low, ..] => {
                rest.get(2 + usize::from(u16::from_be_bytes([*high, *low]))..).unwrap_or_default()
            }
            [_, after_filler @ ..] => after_filler,
            [] => return false,
        }
    }
}

fn jpeg_color(data: &[u8]) -> Result<ColorImage> {
    let (mut decoder, (width, height)) = open_jpeg(data)?;
    if !jpeg_is_whole(data) {
        return Err(damaged_jpeg("its end is missing"));
    }
    // The decoder adds the fourth byte to every colour space but plain RGB.
    let plain_rgb = decoder.input_colorspace() == Some(ColorSpace::RGB);
    if plain_rgb {
        decoder.set_options(decoder.options().jpeg_set_out_colorspace(ColorSpace::RGB));
    }
    let mut pixels = vec![0; (width * height) as usize];
    // zune-jpeg 0.5 indexes out of bounds on some damaged headers. Nothing that it touched is used after that.
    let decoded = catch_unwind(AssertUnwindSafe(|| decoder.decode_into(bytemuck::cast_slice_mut(&mut pixels))));
    decoded.map_err(|_| damaged_jpeg("its headers contradict each other"))?.map_err(damaged_jpeg)?;
    widen_channels(&mut pixels, if plain_rgb { 3 } else { 4 });
    Ok(ColorImage { width, height, pixels })
}

#[cfg(test)]
mod tests;
