//! `Image` and `CompressedImage` in their many encodings. Those that the mapper takes itself are passed on untouched.

use bytes::{Buf, Bytes};

use super::wire::Wire;
use crate::formats::table::quoted;
use crate::frame::{DepthPixels, RawLayout};
use crate::geometry::check_image_size;
use crate::{Error, Image, PixelFormat, Result};

const PNG: &[u8] = b"\x89PNG";
/// Before the image in `compressedDepth`: a number that is not used, and two that undo the quantising of floats.
const DEPTH_HEADER: usize = 12;

#[derive(Clone, Debug)]
pub(super) struct Picture {
    /// Or the format, if it is compressed.
    pub encoding: String,
    shape: Option<Shape>,
    data: Bytes,
}

#[derive(Clone, Copy, Debug)]
struct Shape {
    width: u32,
    height: u32,
    step: usize,
    big_endian: bool,
}

/// What the pixels of an encoding can stand for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::formats) enum Shade {
    Unknown,
    /// One channel of integers, which may be depth or brightness.
    Wide,
    Depth,
    Grey,
    Color,
}

impl Picture {
    pub fn raw(wire: &mut Wire) -> Result<Self> {
        let (height, width, encoding) = (wire.u32()?, wire.u32()?, wire.text()?);
        let (big_endian, step) = (wire.u8()? != 0, wire.u32()? as usize);
        check_image_size(width, height)?;
        Ok(Self { encoding, shape: Some(Shape { width, height, step, big_endian }), data: wire.bytes()? })
    }

    pub fn compressed(wire: &mut Wire) -> Result<Self> {
        Ok(Self { encoding: wire.text()?, shape: None, data: wire.bytes()? })
    }

    pub fn is_compressed(&self) -> bool {
        self.shape.is_none()
    }

    fn is_compressed_depth(&self) -> bool {
        self.is_compressed() && self.encoding.contains("compressedDepth")
    }

    pub fn shade(&self) -> Shade {
        if self.is_compressed() {
            // A PNG has its bits and its kind of colour at these places.
            return match (self.data.starts_with(PNG), self.data.get(24..26)) {
                _ if self.is_compressed_depth() => Shade::Depth,
                (true, Some([16, 0])) if self.encoding.starts_with("16UC1") => Shade::Depth,
                (true, Some([16, 0])) => Shade::Wide,
                (true, Some([_, 0 | 4])) => Shade::Grey,
                (false, _) if !self.data.starts_with(&[0xff, 0xd8]) => Shade::Unknown,
                _ if self.encoding.starts_with("mono") || self.encoding.starts_with("16UC1") => Shade::Grey,
                _ => Shade::Color,
            };
        }
        match self.encoding.to_lowercase().as_str() {
            "16uc1" | "32fc1" | "64fc1" | "z16" => Shade::Depth,
            "mono16" | "y16" => Shade::Wide,
            "mono8" | "8uc1" | "y8" => Shade::Grey,
            _ if self.color().is_ok() => Shade::Color,
            _ => Shade::Unknown,
        }
    }

    pub fn size(&self) -> Result<(u32, u32)> {
        match self.shape {
            Some(shape) => Ok((shape.width, shape.height)),
            None if self.is_compressed_depth() => self.depth()?.checked_size("depth"),
            None => Image::from_file_bytes(self.data.clone()).checked_size("image"),
        }
    }

    pub fn depth(&self) -> Result<Image> {
        let Some(shape) = self.shape else {
            return if self.is_compressed_depth() && !self.data.starts_with(PNG) {
                self.compressed_depth()
            } else {
                Ok(Image::from_file_bytes(self.data.clone()))
            };
        };
        let pick = |big, little| self.as_it_is(shape, if shape.big_endian { big } else { little });
        match self.encoding.to_lowercase().as_str() {
            "16uc1" | "mono16" | "z16" | "y16" => pick(PixelFormat::U16Be, PixelFormat::U16Le),
            "32fc1" => pick(PixelFormat::F32Be, PixelFormat::F32Le),
            "64fc1" => {
                let read = if shape.big_endian { f64::from_be_bytes } else { f64::from_le_bytes };
                let values = self.rows(shape, 8)?.flat_map(|row| row.as_chunks().0);
                packed(shape, PixelFormat::F32Le, values.flat_map(|&it| (read(it) as f32).to_le_bytes()).collect())
            }
            _ => Err(self.unsupported("depth as 16UC1, 32FC1 or compressedDepth")),
        }
    }

    pub fn color(&self) -> Result<Image> {
        let Some(shape) = self.shape else { return Ok(Image::from_file_bytes(self.data.clone())) };
        let encoding = self.encoding.to_lowercase();
        let format = |name: &str| match name {
            "rgb" => Some(PixelFormat::Rgb8),
            "bgr" => Some(PixelFormat::Bgr8),
            "rgba" => Some(PixelFormat::Rgba8),
            "bgra" => Some(PixelFormat::Bgra8),
            "mono" | "y" => Some(PixelFormat::Mono8),
            _ => None,
        };
        match encoding.as_str() {
            "8uc1" => self.as_it_is(shape, PixelFormat::Mono8),
            "8uc3" => self.as_it_is(shape, PixelFormat::Bgr8),
            "8uc4" => self.as_it_is(shape, PixelFormat::Bgra8),
            "16uc1" => packed(shape, PixelFormat::Mono8, self.narrowed(shape, 1)?),
            "yuv422" | "uyvy" => self.yuv(shape, [1, 0, 3, 2]),
            "yuv422_yuy2" | "yuyv" => self.yuv(shape, [0, 1, 2, 3]),
            name if let Some(format) = name.strip_suffix('8').and_then(format) => self.as_it_is(shape, format),
            name if let Some(format) = name.strip_suffix("16").and_then(format) => {
                packed(shape, format, self.narrowed(shape, format.bytes())?)
            }
            name => match name.strip_prefix("bayer_").and_then(|rest| rest.split_at_checked(4)) {
                Some((tile @ ("rggb" | "bggr" | "gbrg" | "grbg"), "8")) => {
                    demosaic(shape, tile, &self.rows(shape, 1)?.collect::<Vec<_>>().concat())
                }
                Some((tile @ ("rggb" | "bggr" | "gbrg" | "grbg"), "16")) => {
                    demosaic(shape, tile, &self.narrowed(shape, 1)?)
                }
                _ => Err(self.unsupported("colour as rgb8, bgr8, mono8, YUV 4:2:2, Bayer, JPEG or PNG")),
            },
        }
    }

    fn unsupported(&self, wanted: &str) -> Error {
        let problem = format_args!("{} is not read", quoted(&self.encoding));
        Error::input("encoding", problem, format_args!("publish {wanted}"))
    }

    fn as_it_is(&self, Shape { width, height, step, .. }: Shape, format: PixelFormat) -> Result<Image> {
        // Some drivers give the step in pixels. The length is then the truth.
        let is_packed = self.data.len() == width as usize * height as usize * format.bytes();
        let row_bytes = if is_packed { 0 } else { step };
        Image::from_raw_bytes(RawLayout { width, height, row_bytes, format }, self.data.clone())
    }

    /// Without their padding.
    fn rows(&self, Shape { width, height, step, .. }: Shape, pixel: usize) -> Result<impl Iterator<Item = &[u8]>> {
        let (row, height) = (width as usize * pixel, height as usize);
        let step = if self.data.len() == row * height { row } else { step.max(row) };
        if self.data.len() < step * (height - 1) + row {
            let problem = format_args!("has {} bytes, but {width} x {height} take {}", self.data.len(), step * height);
            return Err(Error::input("data", problem, "check the size, the encoding and the step"));
        }
        Ok(self.data.chunks(step).take(height).map(move |bytes| &bytes[..row]))
    }

    /// 16-bit channels as 8-bit ones. Sensors fill 10, 12 or 16 of those bits, which the brightest pixel tells.
    fn narrowed(&self, shape: Shape, channels: usize) -> Result<Vec<u8>> {
        let read = if shape.big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
        let values = self.rows(shape, 2 * channels)?.flat_map(|row| row.as_chunks().0);
        let values: Vec<_> = values.map(|&bytes| read(bytes)).collect();
        let brightest = values.iter().copied().max().unwrap_or(0);
        let shift = [2, 4].into_iter().find(|shift| brightest >> shift < 256).unwrap_or(8);
        Ok(values.iter().map(|value| (value >> shift) as u8).collect())
    }

    /// By ITU-R BT.601. `places` are those of Y, U, Y and V in the four bytes of two pixels.
    fn yuv(&self, shape: Shape, places: [usize; 4]) -> Result<Image> {
        let two = |bytes: &[u8; 4]| {
            let [first, u, second, v] = places.map(|at| i32::from(bytes[at]));
            let tint = [409 * (v - 128), -100 * (u - 128) - 208 * (v - 128), 516 * (u - 128)];
            [first, second].map(|y| tint.map(|tint| ((298 * (y - 16) + tint + 128) >> 8).clamp(0, 255) as u8))
        };
        let pixels: Vec<_> = self.rows(shape, 2)?.flat_map(|row| row.as_chunks().0).map(two).collect();
        packed(shape, PixelFormat::Rgb8, pixels.into_flattened().into_flattened())
    }

    fn compressed_depth(&self) -> Result<Image> {
        let cut = || Error::input("data", "the compressedDepth image is damaged or cut short", "record it again");
        let mut header = self.data.get(4..DEPTH_HEADER).ok_or_else(cut)?;
        let (scale, offset, mut data) = (header.get_f32_le(), header.get_f32_le(), self.data.slice(DEPTH_HEADER..));
        let image = if data.starts_with(PNG) || !self.encoding.contains("rvl") {
            Image::from_file_bytes(data)
        } else {
            let (width, height) = data.try_get_u32_le().ok().zip(data.try_get_u32_le().ok()).ok_or_else(cut)?;
            check_image_size(width, height)?;
            let pixels = rvl(&data, (width * height) as usize).ok_or_else(cut)?;
            Image::raw(width, height, PixelFormat::U16Le, 0, pixels.into_flattened())?
        };
        if !self.encoding.starts_with("32F") {
            return Ok(image);
        }
        let inverse = image.decode_depth()?;
        let DepthPixels::U16(values) = &inverse.pixels else { return Err(cut()) };
        let metres = |&value: &u16| if value == 0 { f32::NAN } else { scale / (f32::from(value) - offset) };
        let pixels: Vec<_> = values.iter().map(metres).map(f32::to_le_bytes).collect();
        Image::raw(inverse.width, inverse.height, PixelFormat::F32Le, 0, pixels.into_flattened())
    }
}

fn packed(shape: Shape, format: PixelFormat, pixels: Vec<u8>) -> Result<Image> {
    Image::raw(shape.width, shape.height, format, 0, pixels)
}

/// Bilinear: a colour that a pixel lacks is the mean of its neighbours of that colour.
fn demosaic(shape: Shape, tile: &str, mosaic: &[u8]) -> Result<Image> {
    let (width, height) = (shape.width as usize, shape.height as usize);
    let tile: Vec<_> = tile.bytes().map(|letter| usize::from(letter != b'r') + usize::from(letter == b'b')).collect();
    // A border is mirrored about its last pixel, which keeps the pattern.
    let around = |at: usize, size: usize| {
        [at.abs_diff(1).min(size - 1), if at + 1 < size { at + 1 } else { at.saturating_sub(1) }]
    };
    let mut pixels = vec![[0; 3]; width * height];
    for (y, row) in pixels.chunks_mut(width).enumerate() {
        let [above, below] = around(y, height);
        let [above, here, below] = [above, y, below].map(|y| &mosaic[y * width..][..width]);
        for (x, pixel) in row.iter_mut().enumerate() {
            let ([left, right], place) = (around(x, width), y % 2 * 2 + x % 2);
            let sum = |a: u8, b: u8| u16::from(a) + u16::from(b);
            let (across, down) = (sum(here[left], here[right]), sum(above[x], below[x]));
            if tile[place] == 1 {
                (pixel[tile[place ^ 1]], pixel[tile[place ^ 2]]) = ((across / 2) as u8, (down / 2) as u8);
            } else {
                pixel[1] = ((across + down) / 4) as u8;
                pixel[tile[place ^ 3]] = ((sum(above[left], above[right]) + sum(below[left], below[right])) / 4) as u8;
            }
            pixel[tile[place]] = here[x];
        }
    }
    packed(shape, PixelFormat::Rgb8, pixels.into_flattened())
}

/// The run lengths and differences of Wilson 2017, "Fast lossless depth image compression".
fn rvl(data: &[u8], count: usize) -> Option<Vec<[u8; 2]>> {
    let words = data.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
    let mut nibbles = words.flat_map(|word| (0..8).rev().map(move |place| word >> (4 * place) & 15));
    // Three bits a nibble, the lowest first. The fourth says that more follow.
    let mut number = || {
        let mut value = 0;
        for shift in (0..30).step_by(3) {
            let nibble = nibbles.next()?;
            value |= (nibble & 7) << shift;
            if nibble < 8 {
                return Some(value);
            }
        }
        None
    };
    let (mut pixels, mut depth) = (Vec::new(), 0_u16);
    while pixels.len() < count {
        let (blanks, readings) = (number()? as usize, number()? as usize);
        if pixels.len() + blanks + readings > count {
            return None;
        }
        pixels.resize(pixels.len() + blanks, [0; 2]);
        for _ in 0..readings {
            let folded = number()?;
            depth = depth.wrapping_add(((folded >> 1) ^ (folded & 1).wrapping_neg()) as u16);
            pixels.push(depth.to_le_bytes());
        }
    }
    Some(pixels)
}
