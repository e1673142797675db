//! Simulated recordings that several tests share, and pose files for them.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::LazyLock;

use tokio::sync::Mutex;

use super::{Daemon, Folder, Trajectory};

/// The seconds of one lap of the hall.
pub const LAP: f64 = 4.0 * std::f64::consts::PI;

pub struct Flight {
    pub recording: PathBuf,
    pub truth: Trajectory,
}

impl Flight {
    /// What `voxeld simulate` writes with these arguments. It is made once in a run of the tests, in Cargo's folder for
    /// their files.
    pub async fn of(arguments: &str) -> Self {
        static MADE: LazyLock<Mutex<HashMap<String, PathBuf>>> = LazyLock::new(Mutex::default);
        let mut made = MADE.lock().await;
        if !made.contains_key(arguments) {
            let name = format!("{}-{}", env!("CARGO_CRATE_NAME"), arguments.replace(['-', ' '], ""));
            let recording = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
            let _ = std::fs::remove_dir_all(&recording);
            Folder::new().voxeld(&format!("simulate {arguments} --out")).arg(&recording).succeeds().await;
            made.insert(arguments.into(), recording);
        }
        let recording = made[arguments].clone();
        Self {
            truth: Trajectory::parse(&std::fs::read_to_string(recording.join("groundtruth.txt")).unwrap()),
            recording,
        }
    }

    /// A lap and a third of the hall, at 10 Hz.
    pub async fn hall() -> Self {
        let flight = Self::of("hall --width 192 --frames 500").await;
        Self { truth: Trajectory(flight.truth.0.into_iter().step_by(3).collect()), ..flight }
    }

    /// Writes a recording with only the frames that have one of these poses, and the poses as `NAME.txt`.
    pub fn cut(&self, folder: &Folder, name: &str, poses: &Trajectory) {
        let is_kept = |line: &&str| {
            line.split(' ').next().and_then(|it| it.parse().ok()).is_some_and(|seconds| poses.at(seconds).is_some())
        };
        for images in ["depth", "rgb"] {
            let index = std::fs::read_to_string(self.recording.join(format!("{images}.txt"))).unwrap();
            folder.write(&format!("{name}/{images}.txt"), Vec::from_iter(index.lines().filter(is_kept)).join("\n"));
        }
        for file in ["depth", "rgb", "calibration.toml"] {
            std::os::unix::fs::symlink(self.recording.join(file), folder.path(&format!("{name}/{file}"))).unwrap();
        }
        folder.write(&format!("{name}.txt"), poses.text());
    }

    /// Sends a daemon the frames that have these poses, losing none.
    pub async fn feed(&self, daemon: &Daemon, poses: &Trajectory) {
        let folder = Folder::new();
        self.cut(&folder, "part", poses);
        folder.voxeld(&format!("replay part --poses part.txt --rate 0 --to {}", daemon.url)).succeeds().await;
    }
}
