//! A laser's sweep, ready to fuse: cut to range, and with the sensor's motion taken out.

use nalgebra::{Matrix4, Vector4};

use super::{BodyBox, Points};
use crate::Pose;
use crate::config::LidarSettings;

/// A sweep is cut into this many spans of time, within which the motion is taken as linear. A sensor that turns by 36°
/// in a sweep then misplaces a point by at most 1/20,000 of its range.
pub(crate) const SPANS: usize = 32;

/// Points in metres, in the sensor's frame at the sweep's stamp and in the order in which they were sent. Each is
/// finite, and was measured within the ranges of the settings.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Sweep {
    pub x: Vec<f32>,
    pub y: Vec<f32>,
    pub z: Vec<f32>,
    /// Red is the lowest byte, as in a [`ColorImage`](super::ColorImage).
    pub colors: Option<Vec<u32>>,
    /// Where the sensor was in the course of the sweep: 1 to [`SPANS`] places.
    pub origins: Vec<[f32; 3]>,
    /// For each point, the index in `origins` of where its beam began.
    pub origin_of: Vec<u8>,
    pub open: Vec<OpenBeam>,
}

/// A beam that gives no surface, but crossed empty space.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct OpenBeam {
    /// An index in [`Sweep::origins`].
    pub origin: u8,
    /// A unit vector.
    pub direction: [f32; 3],
    /// The metres for which it met nothing; at most `lidar.max_range`.
    pub length: f32,
    /// It came back from beyond `lidar.max_range`. One that did not is less sure: glass may have taken it.
    pub returned: bool,
}

/// How many points gave no surface, by reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DroppedPoints {
    pub invalid: u64,
    pub near: u64,
    pub far: u64,
    pub body: u64,
}

impl DroppedPoints {
    pub(crate) fn by_reason(self) -> [(&'static str, u64); 4] {
        [("invalid", self.invalid), ("near", self.near), ("far", self.far), ("body", self.body)]
    }
}

impl std::ops::AddAssign for DroppedPoints {
    fn add_assign(&mut self, other: Self) {
        self.invalid += other.invalid;
        self.near += other.near;
        self.far += other.far;
        self.body += other.body;
    }
}

/// How the sensor moved during a sweep.
pub(crate) struct SweepMotion {
    first: f32,
    spans_a_second: f32,
    /// `at_stamp_from_then` at the start of each span, and how it changes until the end.
    spans: Vec<(Matrix4<f32>, Matrix4<f32>)>,
}

impl SweepMotion {
    pub(crate) fn still() -> Self {
        Self { first: 0.0, spans_a_second: 0.0, spans: vec![(Matrix4::identity(), Matrix4::zeros())] }
    }

    /// For beams from `first` to `last` seconds after the stamp. `pose_at` gives `at_stamp_from_then` for such a time.
    pub(crate) fn sample((first, last): (f32, f32), pose_at: impl Fn(f64) -> Option<Pose>) -> Option<Self> {
        let step = f64::from(last - first) / SPANS as f64;
        let knot = |index| Some(pose_at(f64::from(first) + index as f64 * step)?.0.to_homogeneous().cast::<f32>());
        let knots: Vec<_> = (0..=SPANS).map(knot).collect::<Option<_>>()?;
        let spans = knots.windows(2).map(|ends| (ends[0], ends[1] - ends[0])).collect();
        Some(Self { first, spans_a_second: 1.0 / step.max(1e-9) as f32, spans })
    }

    /// Takes a point (`w` 1) or a direction (`w` 0) to the frame at the stamp, and says in which span it was measured.
    #[inline(always)]
    fn undo(&self, seconds: f32, [x, y, z]: [f32; 3], w: f32) -> ([f32; 3], u8) {
        let place = (seconds - self.first) * self.spans_a_second;
        let span = (place as u8).min(self.spans.len() as u8 - 1);
        let ((start, change), share) = (&self.spans[usize::from(span)], place - f32::from(span));
        let times = |matrix: &Matrix4<f32>| {
            let [a, b, c, d] = matrix.data.0.map(Vector4::from);
            a * x + b * y + c * z + d * w
        };
        ((times(start) + times(change) * share).xyz().into(), span)
    }

    fn origins(&self) -> Vec<[f32; 3]> {
        self.spans.iter().map(|(start, change)| (start + change * 0.5).column(3).xyz().into()).collect()
    }
}

impl Sweep {
    /// Ranges and the body are judged where each point was measured, since both move with the sensor.
    pub(crate) fn new(
        points: Points,
        motion: &SweepMotion,
        ranges: &LidarSettings,
        body: Option<&BodyBox>,
    ) -> (Self, DroppedPoints) {
        let (min_range, max_range) = (ranges.min_range as f32, ranges.max_range as f32);
        let mut dropped = DroppedPoints { invalid: points.invalid as u64, ..DroppedPoints::default() };
        let Points { mut x, mut y, mut z, seconds, mut colors, no_returns, reach, .. } = points;
        let open_beam = |seconds, direction, length, returned| {
            let (direction, origin) = motion.undo(seconds, direction, 0.0);
            OpenBeam { origin, direction, length, returned }
        };
        let silent = no_returns.iter().map(|beam| open_beam(beam.seconds, beam.direction, reach.min(max_range), false));
        let mut open: Vec<_> = silent.filter(|beam| beam.length > 0.0).collect();
        let mut origin_of = Vec::with_capacity(x.len());
        for index in 0..x.len() {
            let (point, time) = ([x[index], y[index], z[index]], seconds.as_ref().map_or(0.0, |all| all[index]));
            let squared = point[0] * point[0] + point[1] * point[1] + point[2] * point[2];
            if squared < min_range * min_range {
                dropped.near += 1;
            } else if body.is_some_and(|body| body.holds(point)) {
                dropped.body += 1;
            } else if squared > max_range * max_range {
                dropped.far += 1;
                open.push(open_beam(time, point.map(|part| part / squared.sqrt()), max_range, true));
            } else {
                let (kept, (moved, origin)) = (origin_of.len(), motion.undo(time, point, 1.0));
                [x[kept], y[kept], z[kept]] = moved;
                origin_of.push(origin);
                if let Some(colors) = &mut colors {
                    colors[kept] = colors[index];
                }
            }
        }
        [&mut x, &mut y, &mut z].into_iter().for_each(|values| values.truncate(origin_of.len()));
        colors.iter_mut().for_each(|colors| colors.truncate(origin_of.len()));
        (Self { x, y, z, colors, origins: motion.origins(), origin_of, open }, dropped)
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{Isometry3, Vector3};
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::{Cloud, LaserScan, Stamp};

    const RANGES: LidarSettings = LidarSettings { min_range: 1.0, max_range: 50.0 };
    const START: Stamp = Stamp::from_nanos(0);

    #[test]
    fn each_point_is_moved_by_the_pose_of_its_own_time_within_the_stated_bound() {
        let pose_at = |time: f64| {
            Pose(Isometry3::new(Vector3::new(30.0, 9.0 * time, 1.0) * time, Vector3::new(0.0, 0.6, 0.8) * 6.2 * time))
        };
        let mut random = SmallRng::seed_from_u64(1);
        let points: Vec<[f32; 3]> = (0..2000).map(|_| [(); 3].map(|()| random.random_range(1.0..28.0))).collect();
        let times: Vec<f32> = (0..2000).map(|_| random.random_range(-0.07..0.03)).collect();
        let decoded = Cloud::from_points("laser", START, &points, Some(&times)).unwrap().decode();
        let motion = SweepMotion::sample(decoded.sweep().unwrap(), |time| Some(pose_at(time))).unwrap();
        let (sweep, _) = Sweep::new(decoded, &motion, &RANGES, None);
        for (index, (point, time)) in points.into_iter().zip(times).enumerate() {
            let pose = pose_at(time.into());
            let apart = |found: [f32; 3], exact: [f64; 3]| (Vector3::from(found).cast() - Vector3::from(exact)).norm();
            let error = apart([sweep.x[index], sweep.y[index], sweep.z[index]], pose.transform(point.map(f64::from)));
            assert!(error < apart(point, [0.0; 3]) / 20_000.0 + 5e-5, "{index}: {error}");
            assert!(apart(sweep.origins[usize::from(sweep.origin_of[index])], pose.translation()) < 0.05);
        }
    }

    #[test]
    fn points_that_are_cut_are_counted_by_reason_and_take_their_colours_with_them() {
        let rows =
            [[0.5, 0.0, 0.0, 1.0], [0.0, 60.0, 0.0, 1.0], [f32::NAN; 4], [2.0, 0.0, 0.0, 1.0], [4.0, 0.0, 0.0, 0.0]];
        let points = Cloud::from_floats("laser", START, ["x", "y", "z", "i"], rows.into_iter()).unwrap().decode();
        let body = BodyBox::new([[2.5, -1.0, -1.0], [3.5, 1.0, 1.0]], &Pose::at(Vector3::x()));
        let (sweep, dropped) = Sweep::new(points, &SweepMotion::still(), &RANGES, Some(&body));
        assert_eq!(dropped, DroppedPoints { invalid: 1, near: 1, far: 1, body: 1 });
        assert_eq!((sweep.x, sweep.colors, sweep.origins), (vec![4.0], Some(vec![0]), vec![[0.0; 3]]));
        assert_eq!(sweep.open, [OpenBeam { origin: 0, direction: [0.0, 1.0, 0.0], length: 50.0, returned: true }]);
    }

    #[test]
    fn a_beam_that_met_nothing_is_open_only_as_far_as_the_scanner_is_known_to_see() {
        let scan = LaserScan::new(0.0, 0.1, vec![f32::INFINITY, 3.0]);
        for (limit, length) in [(12.0, 12.0), (80.0, 50.0), (f32::INFINITY, 3.0)] {
            let points = Cloud::from_scan("laser", START, scan.clone().with_range_limits(0.0, limit)).unwrap().decode();
            let (sweep, _) = Sweep::new(points, &SweepMotion::still(), &RANGES, None);
            assert_eq!(sweep.open, [OpenBeam { origin: 0, direction: [1.0, 0.0, 0.0], length, returned: false }]);
        }
    }
}
