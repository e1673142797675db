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

    /// Each pose for whose time the truth has one, after that one.
    fn pairs(&self, truth: &Self) -> Vec<[Isometry3<f64>; 2]> {
        let pair = |&(seconds, pose): &(f64, _)| {
            Some([truth.0.iter().find(|known| (known.0 - seconds).abs() < 1e-4)?.1, pose])
        };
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
