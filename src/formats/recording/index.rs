//! Index files, whose rows list a time and an image, once or twice, or a time alone.

use std::path::Path;

use crate::formats::table::{Table, image_name_end, in_time_order, is_comment, is_gap, parse_stamp, quoted};
use crate::{Error, Result, Stamp};

pub(in crate::formats) type Entry = (Stamp, String);

/// The rows in the file's order.
pub(super) fn read_index<const N: usize>(path: &Path, warnings: &mut Vec<String>) -> Result<Vec<[Entry; N]>> {
    let table = Table::read(path)?;
    let rows = table.rows();
    let mut listed = Vec::with_capacity(rows.len());
    for (row, number) in rows.iter().zip(1..) {
        let is_cut = || number == rows.len() && number > 1 && count_images(row.text) < N;
        match parse_row(row.text) {
            Ok(entries) => listed.push(entries),
            Err(_) if is_cut() => warnings.push(row.cut_short()),
            Err(error) => return Err(error.within(row.place())),
        }
    }
    Ok(listed)
}

/// One time and one image a row, in time order.
pub(super) fn read_sorted_index(path: &Path, warnings: &mut Vec<String>) -> Result<Vec<Entry>> {
    let mut entries = read_index::<1>(path, warnings)?.into_flattened();
    in_time_order(&mut entries, path, warnings);
    Ok(entries)
}

/// The seconds of each frame in turn. Nothing but its place ties a row to its file, so they must rise.
pub(super) fn read_times(path: &Path) -> Result<Vec<Stamp>> {
    let mut times = Vec::new();
    for row in Table::read(path)?.rows() {
        let time = row.fields().join(if row.text.contains('.') { " " } else { "." });
        let time = parse_stamp(&time).map_err(|error| error.within(row.place()))?;
        if times.last() >= Some(&time) {
            let problem = format_args!("{time} is no later than the row before");
            return Err(Error::input(row.place(), problem, "give each frame's time in seconds, in the files' order"));
        }
        times.push(time);
    }
    Ok(times)
}

fn count_images(text: &str) -> usize {
    std::iter::successors(Some(text), |rest| Some(&rest[image_name_end(rest)?..])).count() - 1
}

fn parse_row<const N: usize>(mut rest: &str) -> Result<[Entry; N]> {
    let mend = format!("write each row as `{}`", ["timestamp image.png"; N].join(" "));
    let mut entries = std::array::from_fn(|_| (Stamp::from_nanos(0), String::new()));
    for entry in &mut entries {
        let Some(end) = image_name_end(rest) else {
            return Err(Error::input("filename", format_args!("{} names no image", quoted(rest)), mend));
        };
        *entry = parse_entry(&rest[..end])?;
        rest = rest[end..].trim_start_matches(is_gap);
    }
    if !rest.is_empty() && !is_comment(rest) {
        return Err(Error::input("row", format_args!("{} is left over", quoted(rest)), mend));
    }
    Ok(entries)
}

fn parse_entry(text: &str) -> Result<Entry> {
    let with_decimal_comma = text.split_once(|c| c != ',' && is_gap(c)).and_then(|(time, name)| {
        let stamp = parse_stamp(&time.replace(',', ".")).ok()?;
        Some((stamp, name))
    });
    let (stamp, name) = match with_decimal_comma {
        Some(entry) => entry,
        None => {
            let (time, name) = text.split_once(is_gap).unwrap_or((text, ""));
            (parse_stamp(time)?, name)
        }
    };
    Ok((stamp, name.trim_start_matches(is_gap).replace('\\', "/")))
}
