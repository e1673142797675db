//! The files of a bag, read one after the other as a single stream of records.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::input::{Counted, Input, ZSTD_MAGIC, allowance, damage, unpack, zstd};
use super::pages::Pages;
use super::{Container, mcap, ros1, sqlite};
use crate::formats::ros::{Encoding, Record};
use crate::text::{read_text, unreadable};
use crate::{Error, Result};

const ENDINGS: [&str; 6] = [".bag", ".bag.active", ".mcap", ".mcap.zstd", ".db3", ".db3.zstd"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Storage {
    Ros1,
    Mcap,
    Sqlite,
}

impl Storage {
    /// And whether the whole file is compressed.
    fn of(path: &Path) -> Option<(Self, bool)> {
        let head = |reader: &mut dyn Read| {
            let mut head = Vec::new();
            reader.take(16).read_to_end(&mut head).ok().map(|_| head)
        };
        let plain = head(&mut File::open(path).ok().filter(|_| path.is_file())?)?;
        let is_packed = plain.starts_with(&ZSTD_MAGIC);
        let head = if is_packed { head(&mut zstd(BufReader::new(File::open(path).ok()?)).ok()?)? } else { plain };
        let known = [(ros1::MAGIC, Self::Ros1), (mcap::MAGIC, Self::Mcap), (sqlite::MAGIC, Self::Sqlite)];
        known.into_iter().find(|(magic, _)| head.starts_with(magic)).map(|(_, storage)| (storage, is_packed))
    }
}

/// A name without its ending, if that is a bag's.
fn stem(name: &str) -> Option<&str> {
    ENDINGS.iter().find_map(|ending| name.strip_suffix(ending)).filter(|_| !name.starts_with('.'))
}

fn names_in(folder: &Path) -> Vec<String> {
    let names = folder.read_dir().into_iter().flatten().flatten().filter_map(|it| it.file_name().into_string().ok());
    names.filter(|name| stem(name).is_some()).collect()
}

/// Whether this is meant as a bag, sound or not: a file, or a folder of a bag's files.
pub(in crate::formats) fn is_bag(path: &Path) -> bool {
    if path.is_dir() {
        return !names_in(path).is_empty();
    }
    Storage::of(path).is_some() || (path.is_file() && path.file_name().and_then(|name| stem(name.to_str()?)).is_some())
}

#[derive(Clone, Debug)]
pub(in crate::formats) struct Parts {
    paths: Vec<PathBuf>,
    storage: Storage,
}

impl Parts {
    pub fn find(path: &Path, warnings: &mut Vec<String>) -> Result<Self> {
        let paths = if path.is_dir() { in_folder(path, warnings)? } else { vec![path.to_owned()] };
        let Some((storage, _)) = paths.iter().find_map(|path| Storage::of(path)) else {
            let first = paths.first().map_or(path, PathBuf::as_path);
            let length = File::open(first).and_then(|file| file.metadata());
            let length = length.map_err(|error| unreadable(error).within(first.display()))?.len();
            let problem = format_args!("its {length} bytes do not start as a ROS 1 bag 2.0, MCAP or SQLite file does");
            return Err(Error::input(first.display(), problem, "copy it again"));
        };
        Ok(Self { paths, storage })
    }

    pub fn kind(&self) -> &'static str {
        match self.storage {
            Storage::Ros1 => "ROS 1 bag",
            Storage::Mcap => "MCAP",
            Storage::Sqlite => "ROS 2 SQLite",
        }
    }

    pub fn count(&self) -> usize {
        self.paths.len()
    }

    pub fn records(&self) -> Records {
        let bytes = self.paths.iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum();
        Records { paths: self.paths.clone().into_iter(), open: None, read: Arc::default(), bytes }
    }
}

/// The parts of one recording, in the order of the numbers in their names.
fn in_folder(folder: &Path, warnings: &mut Vec<String>) -> Result<Vec<PathBuf>> {
    let mut names = names_in(folder);
    let numbers = |name: &str| -> Vec<u128> {
        let digits = stem(name).unwrap_or(name).split(|c: char| !c.is_ascii_digit());
        digits.filter_map(|digits| digits.parse().ok()).collect()
    };
    names.sort_by_cached_key(|name| (numbers(name), name.clone()));
    // Playing a compressed bag leaves each file unpacked beside itself.
    names.dedup_by(|later, first| later.strip_suffix(".zstd") == Some(first));
    // A recorder that splits adds `_0`, `_1` and so on, in ROS 1 after the time at which each part began.
    let series = |name: &str| {
        let (title, _) = stem(name)?.rsplit_once('_').filter(|(_, part)| part.parse::<u32>().is_ok())?;
        let is_dated = title.matches('-').count() >= 5;
        Some(title.trim_end_matches(|c: char| is_dated && (c.is_ascii_digit() || c == '-')).to_owned())
    };
    let part = |name: &str| numbers(name).last().copied();
    let follows = |two: &[String]| {
        series(&two[0]).is_some() && series(&two[0]) == series(&two[1]) && part(&two[0]) < part(&two[1])
    };
    if !names.windows(2).all(follows) {
        let problem = format_args!("holds bags that are not the parts of one: {:.300}", names.join(", "));
        let mend = format!("give one, such as {}", folder.join(&names[0]).display());
        return Err(Error::input(folder.display(), problem, mend));
    }
    let metadata = read_text(&folder.join("metadata.yaml")).unwrap_or_default();
    let listed = metadata.lines().filter_map(|line| line.trim().strip_prefix("- ")).filter(|item| !item.contains(':'));
    let listed = listed.filter_map(|item| item.trim_matches(['"', '\'']).rsplit('/').next());
    let missing = listed.filter(|&file| stem(file).is_some() && names.iter().all(|name| stem(name) != stem(file)));
    let mut missing: Vec<_> = missing.map(str::to_owned).collect();
    if missing.is_empty() {
        let gaps = names.windows(2).filter(|two| part(&two[0]).map(|number| number + 1) != part(&two[1]));
        missing.extend(gaps.map(|two| format!("the part after {}", two[0])));
    }
    warnings.extend(missing.iter().map(|part| format!("{}: {part} is missing; the rest is read", folder.display())));
    Ok(names.iter().map(|name| folder.join(name)).collect())
}

/// All records, in the files' order. An error is damage, after which reading goes on.
pub(in crate::formats) struct Records {
    paths: std::vec::IntoIter<PathBuf>,
    open: Option<(PathBuf, Box<dyn Container>)>,
    read: Arc<AtomicU64>,
    bytes: u64,
}

impl Records {
    /// About how much of the bag has been read, from 0 to 1.
    pub fn share(&self) -> f64 {
        (self.read.load(Ordering::Relaxed) as f64 / self.bytes.max(1) as f64).min(1.0)
    }

    fn container(&self, path: &Path) -> Result<Box<dyn Container>> {
        let unsound = |problem: &str| damage(problem, "it is skipped");
        let file = File::open(path).map_err(unreadable)?;
        let length = file.metadata().map_err(unreadable)?.len();
        let (storage, is_packed) = Storage::of(path).ok_or_else(|| unsound("does not start as a bag does"))?;
        let counted = |file| Counted(file, Arc::clone(&self.read));
        let unpacked = |file| zstd(BufReader::new(counted(file))).map_err(unreadable);
        if storage == Storage::Sqlite {
            let pages = if is_packed {
                Pages::open(spool(unpacked(file)?.take(allowance(length)))?, None, Arc::default())
            } else {
                let mut log = path.as_os_str().to_owned();
                log.push("-wal");
                Pages::open(file, File::open(log).ok(), Arc::clone(&self.read))
            };
            let database = pages.and_then(sqlite::Sqlite::new);
            return Ok(Box::new(database.ok_or_else(|| unsound("has no sound tables of topics and messages"))?));
        }
        let mut input =
            if is_packed { Input::new(unpacked(file)?, allowance(length)) } else { Input::new(counted(file), length) };
        let again = File::open(path).map_err(unreadable)?;
        Ok(if storage == Storage::Ros1 {
            input.skip(ros1::MAGIC.len() as u64)?;
            Box::new(ros1::Ros1::new(input).with_index(again))
        } else {
            input.skip(mcap::MAGIC.len() as u64)?;
            Box::new(mcap::Mcap::new(input).with_summary(again))
        })
    }
}

/// A database cannot be read from front to back, so a compressed one is unpacked into a temporary file.
fn spool(mut unpacked: impl Read) -> Result<File> {
    use io::Write;
    let full = |error| damage(format_args!("cannot be unpacked ({error})"), "set TMPDIR to a disk with room for it");
    let (mut file, mut buffer) = (tempfile::tempfile().map_err(full)?, vec![0; 1 << 18]);
    // Damage ends the copy, and shows as a database that is cut short.
    while let Ok(count @ 1..) = unpacked.read(&mut buffer) {
        file.write_all(&buffer[..count]).map_err(full)?;
    }
    Ok(file)
}

impl Iterator for Records {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some((path, container)) = &mut self.open
                && let Some(record) = container.next().transpose()
            {
                return Some(record.and_then(unpacked).map_err(|error| error.within(path.display())));
            }
            self.open = None;
            let path = self.paths.next()?;
            match self.container(&path) {
                Ok(container) => self.open = Some((path, container)),
                Err(error) => return Some(Err(error.within(path.display()))),
            }
        }
    }
}

/// ROS 2 can compress each message on its own. One that is plain starts with a zero.
fn unpacked(record: Record) -> Result<Record> {
    if record.topic.encoding != Encoding::Cdr || !record.data.starts_with(&ZSTD_MAGIC) {
        return Ok(record);
    }
    match unpack(b"zstd", record.data.clone(), None) {
        (data, None) => Ok(Record { data, ..record }),
        (_, Some(fault)) => Err(damage(format_args!("{} is damaged ({fault})", record.place()), "it is skipped")),
    }
}
