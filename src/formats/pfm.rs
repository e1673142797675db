//! Portable float maps, as the Middlebury stereo benchmark uses them.

use std::io::Write;
use std::path::Path;

use super::write_atomically;
use crate::Result;

/// Writes one channel, given top row first. The file holds the bottom row first, and its negative scale says that it
/// is little-endian.
pub(crate) fn write_pfm(path: &Path, width: usize, values: &[f32]) -> Result<()> {
    write_atomically(path, |out| {
        write!(out, "Pf\n{width} {}\n-1.0\n", values.len() / width)?;
        values.chunks_exact(width).rev().flatten().try_for_each(|value| out.write_all(&value.to_le_bytes()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bottom_row_comes_first() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("out.pfm");
        write_pfm(&path, 1, &[1.0, f32::INFINITY]).unwrap();
        assert_eq!(std::fs::read(path).unwrap(), b"Pf\n1 2\n-1.0\n\x00\x00\x80\x7f\x00\x00\x80\x3f");
    }
}
