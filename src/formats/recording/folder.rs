//! A recording's folder, listed once.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::LAYOUTS;
use crate::text::{read_bytes, unreadable};
use crate::{Error, Image, Result};

/// The largest image allowed fits as an uncompressed PNG.
const MAX_IMAGE_BYTES: u64 = 160 << 20;

#[derive(Debug)]
pub(in crate::formats) struct Folder {
    pub(super) path: PathBuf,
    names: BTreeSet<String>,
}

impl Folder {
    pub(super) fn list(path: &Path) -> Result<Self> {
        if path.is_file() {
            return Err(Error::input(path.display(), "is a file", format_args!("give {LAYOUTS}")));
        }
        let entries = path.read_dir().map_err(|error| unreadable(error).within(path.display()))?;
        // macOS leaves a hidden `._` twin beside each file on foreign disks.
        let names = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok());
        Ok(Self { path: path.to_owned(), names: names.filter(|name| !name.starts_with('.')).collect() })
    }

    /// What it holds, in sorted order.
    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    pub(super) fn find(&self, name: &str) -> Option<PathBuf> {
        self.names.contains(name).then(|| self.path.join(name))
    }

    pub(super) fn has_all(&self, names: &[&str]) -> bool {
        names.iter().all(|&name| self.names.contains(name))
    }

    /// What a folder inside it holds, sorted and named from here; nothing if there is no such folder.
    pub(super) fn files_in(&self, inner: &str) -> Vec<String> {
        let names = Self::list(&self.path.join(inner)).map(|inner| inner.names).unwrap_or_default();
        names.iter().map(|name| format!("{inner}/{name}")).collect()
    }

    /// Its own name in lower case: the real one, and the one it was given by, which may be a link's.
    pub(super) fn title(&self) -> String {
        let name = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        format!("{} {}", name(&self.path.canonicalize().unwrap_or_default()), name(&self.path))
    }

    /// The undecoded bytes of an image.
    pub(in crate::formats) fn image(&self, name: &str) -> Result<Image> {
        let bytes = read_bytes(&self.path.join(name), MAX_IMAGE_BYTES).map_err(|error| error.within(name))?;
        Ok(Image::from_file_bytes(bytes.into()).named(name))
    }
}

/// The undecoded bytes of an image that is in no recording.
pub(crate) fn read_image(path: &Path) -> Result<Image> {
    let bytes = read_bytes(path, MAX_IMAGE_BYTES).map_err(|error| error.within(path.display()))?;
    Ok(Image::from_file_bytes(bytes.into()).named(path.display().to_string()))
}

/// Whether `word` stands in `text` on its own: `icl` does in `icl_lr0`, but not in `vehicle`.
pub(super) fn has_word(text: &str, word: &str) -> bool {
    text.split(|c: char| !c.is_ascii_alphanumeric()).any(|found| found == word)
}
