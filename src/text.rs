//! The one place that reads text that users write, whatever their editor saved it as.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::{Error, Result};

/// Ten hours of poses at 200 Hz fit.
const MAX_TEXT_BYTES: u64 = 1 << 30;

/// The text of a file in UTF-8 or, by its byte-order mark, UTF-16. Every line ends in `\n` alone.
///
/// A byte of a legacy code page becomes U+FFFD, so it harms nothing in a comment.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let text = decode(read_bytes(path, MAX_TEXT_BYTES).map_err(|error| error.within(path.display()))?);
    // A power loss leaves zeros at the end of a file that is otherwise sound.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\0');
    if text.contains('\0') {
        return Err(Error::input(path.display(), "is not text", "give a text file, saved as UTF-8"));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// A whole file of at most `limit` bytes. The error leaves naming the file to the caller.
pub(crate) fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let too_large = || refusal(format_args!("is larger than {} MiB", limit >> 20), "check that it is the right file");
    if path.is_dir() {
        return Err(refusal("is a folder", "give a file"));
    }
    let file = File::open(path).map_err(unreadable)?;
    let length = file.metadata().map_err(unreadable)?.len();
    if length > limit {
        return Err(too_large());
    }
    // A pipe has no length, so the limit holds while reading too.
    let mut bytes = Vec::with_capacity(length as usize);
    file.take(limit + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > limit { Err(too_large()) } else { Ok(bytes) }
}

/// Why a file or folder could not be read. The caller names it with [`Error::within`].
pub(crate) fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => refusal("does not exist", "check the path"),
        _ => refusal(format_args!("cannot be read ({error})"), "check the path and its permissions"),
    }
}

fn refusal(problem: impl std::fmt::Display, mend: &str) -> Error {
    Error::new(crate::ErrorKind::Input, format_args!("{problem}; {mend}"))
}

fn decode(bytes: Vec<u8>) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read_text(file.path())
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_text() {
        let utf16 = |unit: fn(u16) -> [u8; 2]| "\u{feff}é 1\r\nb\r\n".encode_utf16().flat_map(unit).collect();
        let utf8 = ["é 1\nb\n", "\u{feff}é 1\r\nb\r\n", "é 1\rb\r", "é 1\nb\n\0\0"].map(Vec::from);
        for bytes in utf8.into_iter().chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]) {
            assert_eq!(read(&bytes).unwrap(), "é 1\nb\n");
        }
        assert_eq!(read(b"# 20 \xb0C\nb\n").unwrap(), "# 20 \u{fffd}C\nb\n");
    }

    #[test]
    fn what_is_not_a_text_file_is_refused_by_name() {
        let folder = tempfile::tempdir().unwrap();
        let message = |path: &Path| read_text(path).unwrap_err().to_string();
        assert!(message(&folder.path().join("gone.txt")).ends_with("gone.txt: does not exist; check the path"));
        assert!(message(folder.path()).contains("is a folder"));
        assert!(read(b"\x89PNG\0\0\0\rIHDR").unwrap_err().to_string().contains("is not text"));

        let huge = folder.path().join("huge.txt");
        File::create(&huge).unwrap().set_len(MAX_TEXT_BYTES + 1).unwrap();
        assert!(message(&huge).contains("larger than 1024 MiB"));
    }
}
