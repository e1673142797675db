//! Trajectories in TUM's format, and how far one is from another.

use nalgebra::{Isometry3, Matrix3, Quaternion, UnitQuaternion, Vector3};

/// Seconds and poses, in order.
pub struct Trajectory(pub Vec<(f64, Isometry3<f64>)>);

impl Trajectory {
    pub fn parse(text: &str) -> Self {
        let row = |line: &str| {
            let numbers: Vec<f64> = line.split_whitespace().map(|number| number.parse().unwrap()).collect();
            let [seconds, x, y, z, i, j, k, w] = numbers.try_into().unwrap();
            (
                seconds,
                Isometry3::from_parts([x, y, z].into(), UnitQuaternion::new_normalize(Quaternion::new(w, i, j, k))),
            )
        };
        Self(text.lines().filter(|line| !line.starts_with('#')).map(row).collect())
    }

    #[allow(dead_code, reason = "only benchmarks ask")]
    pub fn of(poses: &[super::wire::FusedPose]) -> Self {
        let pose = |it: &super::wire::FusedPose| {
            let (pose, super::wire::Quaternion { x, y, z, w }) =
                it.map_from_sensor.map(|pose| (pose, pose.rotation.unwrap())).unwrap();
            (
                it.stamp_ns as f64 / 1e9,
                Isometry3::from_parts(
                    pose.position().into(),
                    UnitQuaternion::new_normalize(Quaternion::new(w, x, y, z)),
                ),
            )
        };
        Self(poses.iter().map(pose).collect())
    }

    pub fn text(&self) -> String {
        let row = |(seconds, pose): &(f64, Isometry3<f64>)| {
            let numbers = pose.translation.vector.iter().chain(&pose.rotation.coords);
            format!("{seconds:.6}{}\n", numbers.map(|number| format!(" {number}")).collect::<String>())
        };
        self.0.iter().map(row).collect()
    }

    pub fn at(&self, seconds: f64) -> Option<Isometry3<f64>> {
        self.0.iter().find(|known| (known.0 - seconds).abs() < 1e-4).map(|known| known.1)
    }

    pub fn between(&self, first: f64, last: f64) -> Self {
        Self(self.0.iter().filter(|(seconds, _)| (first - 1e-4..last).contains(seconds)).copied().collect())
    }

    pub fn then(&self, later: &Self) -> Self {
        Self([&self.0[..], &later.0].concat())
    }

    pub fn moved(&self, other_from_own: &Isometry3<f64>) -> Self {
        Self(self.0.iter().map(|&(seconds, pose)| (seconds, other_from_own * pose)).collect())
    }

    /// As odometry that turns by so many degrees and slips by so many metres, in each metre.
    pub fn drifted(&self, turn: Vector3<f64>, slip: Vector3<f64>) -> Self {
        let mut drifted = self.0.clone();
        for (next, [(_, before), (_, after)]) in (1..).zip(self.0.array_windows()) {
            let step = before.inv_mul(after);
            let (length, mut pose) = (step.translation.vector.norm(), drifted[next - 1].1 * step);
            pose.append_rotation_wrt_center_mut(&UnitQuaternion::new(turn * length.to_radians()));
            drifted[next].1 = Isometry3::from(slip * length) * pose;
        }
        Self(drifted)
    }

    /// Each pose for whose time the truth has one, after that one.
    fn pairs(&self, truth: &Self) -> Vec<[Isometry3<f64>; 2]> {
        let pair = |&(seconds, pose): &(f64, _)| Some([truth.at(seconds)?, pose]);
        let pairs: Vec<_> = self.0.iter().filter_map(pair).collect();
        assert!(
            pairs.len() > 2 && pairs.len() + 2 >= self.0.len(),
            "{} of {} poses have a truth",
            pairs.len(),
            self.0.len()
        );
        pairs
    }

    /// The root mean square distance from the truth, after the best rigid alignment, in metres.
    pub fn error(&self, truth: &Self) -> f64 {
        let points: Vec<_> = self.pairs(truth).iter().map(|pair| pair.map(|pose| pose.translation.vector)).collect();
        let count = points.len() as f64;
        let [known, found] = [0, 1].map(|side| points.iter().map(|pair| pair[side]).sum::<Vector3<f64>>() / count);
        let centred = || points.iter().map(|[a, b]| (a - known, b - found));
        let product: Matrix3<f64> = centred().map(|(a, b)| a * b.transpose()).sum();
        let mut values = product.singular_values();
        values.z *= product.determinant().signum();
        ((centred().map(|(a, b)| a.norm_squared() + b.norm_squared()).sum::<f64>() - 2.0 * values.sum()).max(0.0)
            / count)
            .sqrt()
    }

    /// The largest distance from the truth when both start alike, as a share of the path's length.
    pub fn drift(&self, truth: &Self) -> f64 {
        let pairs = self.pairs(truth);
        let apart = |a: &Isometry3<f64>, b: &Isometry3<f64>| (a.translation.vector - b.translation.vector).norm();
        let truth_from_own = pairs[0][0] * pairs[0][1].inverse();
        let most = pairs.iter().map(|[known, found]| apart(known, &(truth_from_own * found))).fold(0.0, f64::max);
        most / pairs.windows(2).map(|two| apart(&two[0][0], &two[1][0])).sum::<f64>()
    }
}
