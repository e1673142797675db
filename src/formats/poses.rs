//! Pose files: TUM's, with a time on each row, and KITTI's, with one row for each frame.

use std::io::{self, Write};
use std::path::Path;

use super::table::{Row, Table, format_stamp, in_time_order, parse_stamp, split};
use super::write_atomically;
use crate::atlas::{Atlas, Selection, Waypoint};
use crate::{Error, Pose, Result, Stamp};

const TUM_COLUMNS: usize = 8;
const KITTI_COLUMNS: usize = 12;
const FORMATS: &str = "give 8 (TUM: timestamp tx ty tz qx qy qz qw) or 12 (KITTI: a 3x4 matrix, row by row)";

pub(super) enum PoseFile {
    /// In time order, one for each stamp.
    Tum(Vec<(Stamp, Pose)>),
    /// A row that is no pose keeps its place, so that the others stay with their frames.
    Kitti(Vec<Result<Pose>>),
}

impl PoseFile {
    /// Whether a file is meant to hold poses, sound or not.
    pub(super) fn is_meant(table: &Table) -> bool {
        let is_pose = |row: &Row| row.numbers().is_ok_and(|row| [TUM_COLUMNS, KITTI_COLUMNS].contains(&row.len()));
        table.rows().iter().any(is_pose)
    }

    /// Rows that a tracker or a power loss spoiled are named in `warnings`; any other fault is an error.
    pub(super) fn read(path: &Path, warnings: &mut Vec<String>) -> Result<Self> {
        let table = Table::read(path)?;
        let mut rows = table.rows();
        let columns = rows.first().map_or(TUM_COLUMNS, |row| row.fields().len());
        if ![TUM_COLUMNS, KITTI_COLUMNS].contains(&columns) {
            return Err(Error::input(rows[0].place(), format_args!("has {columns} columns"), FORMATS));
        }
        let unfinished = |row: &Row| row.numbers().is_err() && !table.text().ends_with('\n');
        let several = rows.len() > 1;
        let cut = rows.pop_if(|last| several && (last.fields().len() < columns || unfinished(last)));
        warnings.extend(cut.map(|row| row.cut_short()));

        if columns == KITTI_COLUMNS {
            let mut poses = Vec::with_capacity(rows.len());
            for row in rows {
                let pose = matrix_pose(&numbers(&row, columns)?).map_err(|error| error.within(row.place()));
                warnings.extend(pose.as_ref().err().map(skipped));
                poses.push(pose);
            }
            poses.extend(cut.map(|row| Err(Error::input(row.place(), "is cut short", "complete the row"))));
            return Ok(Self::Kitti(poses));
        }

        let order = table.preamble().filter_map(column_order).last().unwrap_or([0, 1, 2, 3, 4, 5, 6, 7]);
        let mut poses = Vec::with_capacity(rows.len());
        for row in rows {
            let values = numbers(&row, columns)?;
            let stamp = parse_stamp(&row.fields()[order[0]]).map_err(|error| error.within(row.place()))?;
            let [_, x, y, z, rotation @ ..] = order.map(|column| values[column]);
            let lost = rotation == [0.0; 4] || values.iter().any(|value| !value.is_finite());
            match Pose::new([x, y, z], rotation).map_err(|error| error.within(row.place())) {
                Ok(pose) => poses.push((stamp, pose)),
                Err(error) if lost => warnings.push(skipped(&error)),
                Err(error) => return Err(error),
            }
        }
        in_time_order(&mut poses, path, warnings);
        Ok(Self::Tum(poses))
    }
}

fn skipped(error: &Error) -> String {
    format!("{error}; this pose is skipped")
}

fn numbers(row: &Row, columns: usize) -> Result<Vec<f64>> {
    let values = row.numbers()?;
    if values.len() != columns {
        let problem = format_args!("has {} columns, but the first row has {columns}", values.len());
        return Err(Error::input(row.place(), problem, "mend the row, or put # in front of it"));
    }
    Ok(values)
}

/// Where a header puts TUM's columns. Many tools write `qw` first, and nothing but the header shows it.
fn column_order(header: &str) -> Option<[usize; TUM_COLUMNS]> {
    let plain = |name: &str| name.to_lowercase().replace(|c: char| !c.is_ascii_alphabetic(), "");
    let names: Vec<String> = split(header).map(plain).filter(|name| !name.is_empty()).collect();
    let find = |known: &[&str]| names.iter().position(|name| known.contains(&name.as_str()));
    let mut order = [0; TUM_COLUMNS];
    for (slot, known) in order[1..].iter_mut().zip([
        &["tx", "x", "px"][..],
        &["ty", "y", "py"],
        &["tz", "z", "pz"],
        &["qx"],
        &["qy"],
        &["qz"],
        &["qw"],
    ]) {
        *slot = find(known)?;
    }
    // Time goes by too many names, so it is the column that is left.
    order[0] = (0..TUM_COLUMNS).find(|column| !order[1..].contains(column))?;
    (names.len() == TUM_COLUMNS).then_some(order)
}

/// From at least twelve values, row by row.
pub(super) fn matrix_pose(values: &[f64]) -> Result<Pose> {
    Pose::from_rows(std::array::from_fn(|row| std::array::from_fn(|column| values[4 * row + column])))
}

/// A file that holds one pose, as a 4x4 or 3x4 matrix.
pub(super) fn read_matrix_pose(path: &Path) -> Result<Pose> {
    const MEND: &str = "give a 4x4 matrix, row by row, that ends in 0 0 0 1";
    let values = Table::read(path)?.rows().iter().map(Row::numbers).collect::<Result<Vec<_>>>()?.concat();
    if ![12, 16].contains(&values.len()) {
        return Err(Error::input(path.display(), format_args!("has {} numbers", values.len()), MEND));
    }
    let pose = matrix_pose(&values).map_err(|error| error.within(path.display()))?;
    // A transposed matrix has a sound rotation, and its translation here.
    if !values[12..].iter().zip([0.0, 0.0, 0.0, 1.0]).all(|(value, expected)| (value - expected).abs() < 1e-3) {
        return Err(Error::input(path.display(), format_args!("its last row is {:?}", &values[12..]), MEND));
    }
    Ok(pose)
}

/// Writes a TUM pose file with one line for each pose and nothing else. No digit is lost.
pub(super) fn write_trajectory(path: impl AsRef<Path>, poses: impl IntoIterator<Item = (Stamp, Pose)>) -> Result<()> {
    write_atomically(path, |out| poses.into_iter().try_for_each(|(stamp, pose)| write_pose(out, stamp, pose)))
}

/// Likewise for the fused frames of a map. Returns their number.
pub(crate) fn write_map_trajectory(path: &Path, atlas: &Atlas, selection: Selection) -> Result<u64> {
    let mut count = 0;
    write_atomically(path, |out| {
        let write = |Waypoint { stamp, pose, .. }| {
            if selection.region.is_none_or(|region| region.holds(pose.translation())) {
                count += write_pose(out, stamp, pose).map(|()| 1).map_err(Error::other)?;
            }
            Ok(())
        };
        atlas.trajectory(selection, write).map_err(io::Error::other)
    })?;
    Ok(count)
}

fn write_pose(out: &mut impl Write, stamp: Stamp, pose: Pose) -> io::Result<()> {
    let ([x, y, z], [qx, qy, qz, qw]) = (pose.translation(), pose.rotation_xyzw());
    writeln!(out, "{} {x} {y} {z} {qx} {qy} {qz} {qw}", format_stamp(stamp))
}

#[cfg(test)]
mod tests {
    use super::*;

    type Poses = Vec<(Stamp, Pose)>;

    fn read(text: &str) -> Result<(Poses, Vec<String>)> {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut warnings) = (folder.path().join("poses.txt"), Vec::new());
        std::fs::write(&path, text).unwrap();
        let PoseFile::Tum(poses) = PoseFile::read(&path, &mut warnings)? else { panic!("taken for KITTI") };
        Ok((poses, warnings))
    }

    fn expected() -> Poses {
        let turned = Pose::new([1.0, 2.0, 3.0], [0.0, 0.0, 0.6, 0.8]).unwrap();
        vec![(Stamp::from_seconds(1.5), Pose::identity()), (Stamp::from_seconds(2.0), turned)]
    }

    #[test]
    fn an_untidy_file_gives_the_same_poses() {
        for text in [
            "1.5 0 0 0 0 0 0 1\n2 1 2 3 0 0 0.6 0.8",
            "\u{feff}# run 3\r\n\r\n2\t1\t2\t3\t0\t0\t.6\t.8\r\n1.5 0 0 0 0 0 0 1 # start\r\n2 1 2 3 0 0 .6 .8\r\n",
            "Flight 3\ntime,x,y,z,qx,qy,qz,qw\n1.5,0,0,0,0,0,0,1,\n,,,,\n2,1,2,3,0,0,0.6,0.8,\n",
            "# t tx ty tz q_w q_x q_y q_z\n1,5;0;0;0;1;0;0;0\n2;1;2;3;0,8;0;0;0,6\n",
        ] {
            assert_eq!(read(text).unwrap(), (expected(), vec![]), "{text}");
        }
    }

    #[test]
    fn lost_poses_and_a_cut_last_row_are_skipped_by_line() {
        let text = "1.5 0 0 0 0 0 0 1\n1.6 0 0 0 0 0 0 0\n1.7 0 0 0 nan 0 0 1\n2 1 2 3 0 0 0.6 0.8\n2.1 1 2 -";
        let (poses, warnings) = read(text).unwrap();
        assert_eq!((poses, warnings.len()), (expected(), 3));
        for part in ["poses.txt:2: rotation", "poses.txt:3: rotation", "poses.txt:5: the last row"] {
            assert!(warnings.iter().any(|warning| warning.contains(part)), "{warnings:?}");
        }
    }

    #[test]
    fn a_malformed_row_is_an_error_with_its_line() {
        for (row, part) in [
            ("1 0 0 0 0 0 1", "poses.txt:2: has 7 columns"),
            ("1 0 O 0 0 0 0 1", "poses.txt:2: column 3: \"O\" is not a number"),
            ("1 0 0 0 0 0 0 5", "poses.txt:2: rotation"),
            ("1700000000000000000 0 0 0 0 0 0 1", "poses.txt:2: timestamp"),
        ] {
            let message = read(&format!("0 0 0 0 0 0 0 1\n{row}\n2 0 0 0 0 0 0 1\n")).unwrap_err().to_string();
            assert!(message.contains(part), "{message}");
        }
    }

    #[test]
    fn a_trajectory_is_written_in_tum_order() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("trajectory.txt");
        write_trajectory(&path, expected()).unwrap();
        assert_eq!(std::fs::read_to_string(path).unwrap(), "1.500000 0 0 0 0 0 0 1\n2.000000 1 2 3 0 0 0.6 0.8\n");
    }
}
