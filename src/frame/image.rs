//! An image as a sensor or a file gives it.

use bytes::Bytes;

use crate::geometry::check_image_size;
use crate::{Error, Result};

/// The layout of one pixel of a raw image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PixelFormat {
    /// Depth as a little-endian `u16`. 0 and 65535 mean no reading.
    U16Le,
    /// Depth as a big-endian `u16`.
    U16Be,
    /// Depth as a little-endian `f32`. 0, NaN and the infinities mean no reading.
    F32Le,
    /// Depth as a big-endian `f32`.
    F32Be,
    /// Red, green, blue.
    Rgb8,
    /// Blue, green, red.
    Bgr8,
    /// Red, green, blue and a byte that is ignored.
    Rgba8,
    /// Blue, green, red and a byte that is ignored.
    Bgra8,
    /// Grey.
    Mono8,
}

impl PixelFormat {
    pub(crate) fn bytes(self) -> usize {
        match self {
            Self::Mono8 => 1,
            Self::U16Le | Self::U16Be => 2,
            Self::Rgb8 | Self::Bgr8 => 3,
            Self::F32Le | Self::F32Be | Self::Rgba8 | Self::Bgra8 => 4,
        }
    }
}

/// The shape of a raw image. The data is long enough for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RawLayout {
    pub width: u32,
    pub height: u32,
    pub row_bytes: usize,
    pub format: PixelFormat,
}

/// A depth or colour image: raw pixels, or the bytes of a PNG or JPEG file.
#[derive(Clone, Debug)]
pub struct Image {
    pub(crate) data: Bytes,
    /// `None` for the bytes of a file.
    pub(crate) raw: Option<RawLayout>,
    /// What to call it in an error, such as the file that it came from.
    pub(crate) name: Option<String>,
}

impl Image {
    /// Raw pixels, top row first. `row_bytes` is the step from one row to the next; 0 means that rows have no padding.
    pub fn raw(width: u32, height: u32, format: PixelFormat, row_bytes: usize, data: Vec<u8>) -> Result<Self> {
        Self::from_raw_bytes(RawLayout { width, height, row_bytes, format }, data.into())
    }

    /// The bytes of a PNG (16-bit grey for depth) or JPEG file. They are checked when they are decoded.
    pub fn encoded(data: Vec<u8>) -> Self {
        Self::from_file_bytes(data.into())
    }

    pub(crate) fn from_file_bytes(data: Bytes) -> Self {
        Self { data, raw: None, name: None }
    }

    pub(crate) fn from_raw_bytes(layout: RawLayout, data: Bytes) -> Result<Self> {
        let RawLayout { width, height, format, .. } = layout;
        check_image_size(width, height)?;
        let packed = width as usize * format.bytes();
        let row_bytes = if layout.row_bytes == 0 { packed } else { layout.row_bytes };
        if row_bytes < packed {
            let problem = format_args!("{row_bytes} is less than the {packed} bytes of {width} {format:?} pixels");
            return Err(Error::input("row_bytes", problem, "give the step in bytes, or 0 for rows with no padding"));
        }
        // The last row need not carry its padding.
        let whole = row_bytes.saturating_mul(height as usize);
        if !(whole - (row_bytes - packed)..=whole).contains(&data.len()) {
            let problem = format_args!("has {} bytes, but {width} x {height} {format:?} takes {whole}", data.len());
            return Err(Error::input("data", problem, "check the size, the pixel format and row_bytes"));
        }
        Ok(Self { data, raw: Some(RawLayout { row_bytes, ..layout }), name: None })
    }

    #[must_use]
    pub(crate) fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }
}
