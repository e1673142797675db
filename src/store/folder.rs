//! A map's folder: its two files, and the lock on it.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use super::database::Trouble;
use crate::{Error, Result};

/// The version of the map format that is written, and the newest that is read.
pub(crate) const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const FORMAT_WORDS: &str = "voxeld map format ";
const DATABASE_FILE: &str = "map.redb";

/// It is locked while this lives.
pub(crate) struct Folder {
    pub path: PathBuf,
    handle: File,
    writable: bool,
}

impl Folder {
    /// The map that a path stands for: itself, its database, or the results of `voxeld map`.
    pub fn find(path: &Path) -> Option<PathBuf> {
        let parent = path.parent().filter(|_| path.ends_with(DATABASE_FILE)).map(|parent| Path::new(".").join(parent));
        let holds_map = |folder: &PathBuf| [FORMAT_FILE, DATABASE_FILE].iter().any(|file| folder.join(file).is_file());
        [path.into(), path.join("map")].into_iter().chain(parent).find(holds_map)
    }

    pub(super) fn to_write(path: &Path) -> Result<Self> {
        let folder = Self::to_replace(&Self::find(path).unwrap_or(path.into()))?;
        match folder.check_format()? {
            Some(fault) if folder.has_database() => {
                let mend =
                    format_args!("`voxeld export {} --as map --out NEW` makes a sound copy", folder.path.display());
                Err(Error::input(folder.path.display(), fault, mend))
            }
            _ => Ok(folder),
        }
    }

    /// Whatever its format or state.
    pub fn to_replace(path: &Path) -> Result<Self> {
        fs::create_dir_all(path).map_err(|error| unwritable(path, error))?;
        Self::locked(path.into(), true)
    }

    /// With what is wrong with the file that gives its format.
    pub(super) fn to_read(path: &Path) -> Result<(Self, Option<String>)> {
        fs::metadata(path).map_err(|error| crate::text::unreadable(error).within(path.display()))?;
        let none = || Error::input(path.display(), "holds no map", "give a folder that `serve --map` or `map` wrote");
        let folder = Self::locked(Self::find(path).ok_or_else(none)?, false)?;
        let fault = folder.check_format()?;
        if folder.has_database() { Ok((folder, fault)) } else { Err(none()) }
    }

    fn locked(path: PathBuf, writable: bool) -> Result<Self> {
        let handle = File::open(&path).map_err(|error| crate::text::unreadable(error).within(path.display()))?;
        let mend =
            if writable { "stop that one, or give another folder" } else { "stop it, or ask it: `voxeld export URL`" };
        match if writable { handle.try_lock() } else { handle.try_lock_shared() } {
            Ok(()) => Ok(Self { path, handle, writable }),
            Err(TryLockError::WouldBlock) => {
                Err(Error::input(path.display(), "the map is in use by another voxeld", mend))
            }
            Err(TryLockError::Error(error)) => {
                Err(Error::input(path.display(), format_args!("cannot be locked ({error})"), "keep it on a local disk"))
            }
        }
    }

    /// An error for a newer format, and a fault for one that cannot be read.
    fn check_format(&self) -> Result<Option<String>> {
        let mut text = String::new();
        let read = File::open(self.path.join(FORMAT_FILE)).and_then(|file| file.take(256).read_to_string(&mut text));
        match text.trim().strip_prefix(FORMAT_WORDS).and_then(|version| version.parse::<u32>().ok()) {
            Some(1..=FORMAT) => Ok(None),
            Some(version @ 1..) => Err(Error::input(
                self.path.display(),
                format_args!("the map has format {version}, and this voxeld reads up to format {FORMAT}"),
                "use a newer voxeld; the map is untouched",
            )),
            _ => Ok(Some(match read {
                Ok(_) => format!("its file {FORMAT_FILE} is damaged"),
                Err(error) => format!("its file {FORMAT_FILE} cannot be read ({error})"),
            })),
        }
    }

    pub(super) fn has_database(&self) -> bool {
        self.path.join(DATABASE_FILE).exists()
    }

    pub(super) fn unlock(&self) {
        let _ = self.handle.unlock();
    }

    pub(super) fn database(&self) -> Result<File> {
        let path = self.path.join(DATABASE_FILE);
        File::options().read(true).write(self.writable).open(&path).map_err(|error| match self.writable {
            true => unwritable(&path, error),
            false => crate::text::unreadable(error).within(path.display()),
        })
    }

    /// Each file appears whole or not at all, the database last.
    pub(super) fn create_database(&self, fill: impl FnOnce(File) -> Result<(), Trouble>) -> Result<()> {
        let create = |name: &str, fill: Box<dyn FnOnce(File) -> io::Result<()> + '_>| {
            let unfinished = self.path.join(format!("{name}.new"));
            let file = File::options().read(true).write(true).create(true).truncate(true).open(&unfinished)?;
            let made = fill(file).and_then(|()| fs::rename(&unfinished, self.path.join(name)));
            made.and_then(|()| self.handle.sync_all()).inspect_err(|_| drop(fs::remove_file(&unfinished)))
        };
        let format = |mut file: File| writeln!(file, "{FORMAT_WORDS}{FORMAT}").and_then(|()| file.sync_all());
        create(FORMAT_FILE, Box::new(format))
            .and_then(|()| {
                create(DATABASE_FILE, Box::new(|file| fill(file).map_err(|it| io::Error::other(it.to_string()))))
            })
            .map_err(|error| unwritable(&self.path, error))
    }

    /// Puts the map of another folder in the place of this one's, or with `None` only removes this one's.
    pub fn replace_map(self, with: Option<Self>) -> Result<()> {
        let replace = |name| match &with {
            Some(other) => fs::rename(other.path.join(name), self.path.join(name)),
            None => fs::remove_file(self.path.join(name)).or_else(|error| match error.kind() {
                io::ErrorKind::NotFound => Ok(()),
                _ => Err(error),
            }),
        };
        [DATABASE_FILE, FORMAT_FILE]
            .into_iter()
            .try_for_each(replace)
            .map_err(|error| unwritable(&self.path, error))?;
        // A folder that holds other files too stays.
        let _ = fs::remove_dir(&with.as_ref().unwrap_or(&self).path);
        Ok(())
    }
}

fn unwritable(path: &Path, error: io::Error) -> Error {
    Error::input(
        path.display(),
        format_args!("cannot be written ({error})"),
        "give a folder that you can write to, on a disk with room",
    )
}
