//! An image with a margin, so that kernels load whole vectors at any pixel and at its neighbours.

use rayon::prelude::*;

/// Rows and columns are padded to a multiple of this. It is also the margin left and right.
pub(super) const TILE: usize = 32;
/// The margin above and below.
const MARGIN_ROWS: usize = 8;

/// `K` channels, stored a row of each in turn. All that lies outside the image holds the blank value, until
/// [`Self::extend_edges`].
#[derive(Default)]
pub(super) struct Plane<T, const K: usize = 1> {
    pub width: usize,
    pub height: usize,
    /// The width, padded.
    pub span: usize,
    blank: T,
    data: Vec<T>,
}

impl<T: Copy + Send + Sync, const K: usize> Plane<T, K> {
    pub fn new([width, height]: [usize; 2], blank: T) -> Self {
        let (span, rows) = (width.next_multiple_of(TILE), height.next_multiple_of(TILE) + 2 * MARGIN_ROWS);
        Self { width, height, span, blank, data: vec![blank; rows * K * (span + 2 * TILE)] }
    }

    /// Keeps the pixels if the size is the same.
    pub fn resize(&mut self, size: [usize; 2], blank: T) {
        if size != self.size() {
            *self = Self::new(size, blank);
        }
    }

    pub fn size(&self) -> [usize; 2] {
        [self.width, self.height]
    }

    fn stride(&self) -> usize {
        self.span + 2 * TILE
    }

    /// A channel's padded row `y`, seen from `[dx, dy]` pixels further on.
    #[inline(always)]
    pub fn shifted(&self, channel: usize, y: usize, [dx, dy]: [isize; 2]) -> &[T] {
        &self.with_margins(channel, y, dy)[TILE.wrapping_add_signed(dx)..][..self.span]
    }

    /// A channel's row `y + dy` with both margins: pixel 0 is at [`TILE`].
    #[inline(always)]
    pub fn with_margins(&self, channel: usize, y: usize, dy: isize) -> &[T] {
        &self.data[((y + MARGIN_ROWS).wrapping_add_signed(dy) * K + channel) * self.stride()..][..self.stride()]
    }

    /// Hands each padded row of each channel to `write`, on all threads.
    pub fn write_channels(&mut self, write: impl Fn(usize, [&mut [T]; K]) + Sync) {
        let (width, span, stride, blank) = (self.width, self.span, self.stride(), self.blank);
        let rows = self.data[MARGIN_ROWS * K * stride..][..self.height * K * stride].par_chunks_exact_mut(K * stride);
        rows.enumerate().with_min_len(8).for_each(|(y, row)| {
            let mut channels = row.chunks_exact_mut(stride).map(|channel| &mut channel[TILE..][..span]);
            write(y, std::array::from_fn(|_| channels.next().expect("a row has K channels")));
            row.chunks_exact_mut(stride).for_each(|channel| channel[TILE + width..TILE + span].fill(blank));
        });
    }
}

impl<T: Copy + Send + Sync> Plane<T> {
    /// A padded row.
    #[inline(always)]
    pub fn row(&self, y: usize) -> &[T] {
        self.shifted(0, y, [0, 0])
    }

    pub fn row_mut(&mut self, y: usize) -> &mut [T] {
        let start = (y + MARGIN_ROWS) * self.stride() + TILE;
        &mut self.data[start..][..self.span]
    }

    /// A pixel, which may lie in the margin.
    #[inline(always)]
    pub fn at(&self, x: isize, y: isize) -> T {
        self.with_margins(0, 0, y)[TILE.wrapping_add_signed(x)]
    }

    pub fn write_rows(&mut self, write: impl Fn(usize, &mut [T]) + Sync) {
        self.write_channels(|y, [row]| write(y, row));
    }

    /// Bands of [`TILE`] padded rows. The writer keeps what lies outside the image blank.
    pub fn bands(&mut self) -> impl IndexedParallelIterator<Item = [&mut [T]; TILE]> {
        let (span, stride, rows) = (self.span, self.stride(), self.height.next_multiple_of(TILE));
        self.data[MARGIN_ROWS * stride..][..rows * stride].par_chunks_exact_mut(TILE * stride).map(move |band| {
            let mut rows = band.chunks_exact_mut(stride).map(|row| &mut row[TILE..][..span]);
            std::array::from_fn(|_| rows.next().expect("a band is whole"))
        })
    }

    /// Fills all outside the image with its nearest pixel.
    pub fn extend_edges(&mut self) {
        let (stride, first, last) = (self.stride(), MARGIN_ROWS, MARGIN_ROWS + self.height - 1);
        for row in self.data[first * stride..(last + 1) * stride].chunks_exact_mut(stride) {
            let (left, right) = (row[TILE], row[TILE + self.width - 1]);
            row[..TILE].fill(left);
            row[TILE + self.width..].fill(right);
        }
        for row in (0..first).chain(last + 1..self.data.len() / stride) {
            let nearest = row.clamp(first, last);
            self.data.copy_within(nearest * stride..(nearest + 1) * stride, row * stride);
        }
    }
}
