//! Turns an [`Image`] of any layout into plain pixels.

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
