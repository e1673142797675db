//! An extended Kalman filter over the motion of an IMU and the landmarks that a camera sees.
//!
//! Landmarks are kept in the camera's frame at the last image, as in ROVIO (Bloesch et al., 2015). So a sighting
//! measures a part of the state directly, and nothing that is measured depends on the position or the heading, about
//! which the filter can thus gain no false certainty. Nothing here knows of pixels.

mod fit;
mod landmark;
mod motion;
mod start;
#[cfg(test)]
mod tests;

use nalgebra::{DMatrix, DVector, Isometry3, Matrix3, Vector2, Vector3};

pub(super) use self::landmark::{Carrier, Place};
use self::motion::{ACCELEROMETER, DELAY, GYROSCOPE, SIZE, SQUINT, STEP_TURN, Square, TURN, VELOCITY};
pub(super) use self::motion::{GRAVITY, Motion, Reckoning, Step};
pub(super) use self::start::{Start, View};
use crate::Stamp;

/// Measurements are taken in this many at a time, which makes nearly all of the work one product of matrices.
const BLOCK: usize = 32;
/// In seconds. A larger offset between the clocks is not a camera's latency.
const MAX_DELAY: f64 = 0.1;
/// The share of their first doubt by which the delay and the squint wander in a second, as clocks and rigs warm up.
const WANDER: f64 = 0.003;
/// In m/s: how fast something may creep whose images stand still.
const CREEP: f64 = 0.01;

/// One landmark in one image or pair.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting {
    pub id: u64,
    /// The first two parts of its [`Place`], and their standard deviation.
    pub ray: Vector2<f64>,
    pub error: f64,
    /// The standard deviation of how far the tracked spot has slid over the surface since the last image.
    pub slip: f64,
    /// Its inverse depth and the standard deviation of that, if a second camera saw it.
    pub nearness: Option<(f64, f64)>,
}

/// The standard deviations of a first guess.
#[derive(Clone, Copy)]
pub(super) struct Doubts {
    pub tilt: f64,
    pub velocity: f64,
    pub gyroscope_bias: f64,
    pub accelerometer_bias: f64,
    pub delay: f64,
    pub squint: f64,
}

/// That one part of the state, plus a multiple of another, is `residual` more than it seems.
struct Row {
    at: usize,
    other: (usize, f64),
    residual: f64,
    variance: f64,
}

#[derive(Clone)]
pub(super) struct Filter {
    imu_from_camera: Isometry3<f64>,
    motion: Motion,
    now: Stamp,
    /// The gyroscope's last reading.
    turn: Vector3<f64>,
    /// The variances that the delay and the squint gain in a second.
    wander: [f64; 2],
    /// In the order of their ids.
    landmarks: Vec<(u64, Place)>,
    /// Of the motion, then of each landmark.
    covariance: DMatrix<f64>,
}

fn first_row(landmark: usize) -> usize {
    SIZE + 3 * landmark
}

impl Filter {
    /// The position and the heading of `motion` define the world, so they are certain. `turn` is what the gyroscope
    /// reads now.
    pub fn new(
        imu_from_camera: Isometry3<f64>,
        now: Stamp,
        turn: Vector3<f64>,
        motion: Motion,
        doubts: Doubts,
    ) -> Self {
        let mut covariance = DMatrix::zeros(SIZE, SIZE);
        for (first, count, error) in [
            (TURN, 2, doubts.tilt),
            (VELOCITY, 3, doubts.velocity),
            (GYROSCOPE, 3, doubts.gyroscope_bias),
            (ACCELEROMETER, 3, doubts.accelerometer_bias),
            (DELAY, 1, doubts.delay),
            (SQUINT, 1, doubts.squint),
        ] {
            (first..first + count).for_each(|at| covariance[(at, at)] = error * error);
        }
        let wander = [doubts.delay, doubts.squint].map(|doubt| (WANDER * doubt).powi(2));
        Self { imu_from_camera, motion, now, turn, wander, landmarks: Vec::new(), covariance }
    }

    pub fn motion(&self) -> &Motion {
        &self.motion
    }

    pub fn now(&self) -> Stamp {
        self.now
    }

    pub fn landmarks(&self) -> &[(u64, Place)] {
        &self.landmarks
    }

    pub fn reckoning(&self) -> Reckoning {
        Reckoning {
            motion: self.motion,
            now: self.now,
            covariance: self.covariance.fixed_view::<SIZE, SIZE>(0, 0).into(),
        }
    }

    /// Carries landmarks over the steps that were taken since the last image.
    pub fn carrier(&self) -> Carrier {
        Carrier::new(&self.imu_from_camera, &self.motion.anchor_from_now)
    }

    /// Takes steps, and returns `world_from_imu` after each.
    pub fn predict(&mut self, steps: impl Iterator<Item = Step>) -> Vec<(Stamp, Isometry3<f64>)> {
        let (mut reckoning, mut jacobian, mut path) = (self.reckoning(), Square::identity(), Vec::new());
        for step in steps {
            jacobian = reckoning.advance(&step) * jacobian;
            self.turn = step.turn;
            path.push((step.end, reckoning.motion.world_from_now()));
        }
        for (at, variance) in [DELAY, SQUINT].into_iter().zip(self.wander) {
            reckoning.covariance[(at, at)] += variance * reckoning.now.since(self.now);
        }
        (self.motion, self.now) = (reckoning.motion, reckoning.now);
        self.change_motion(&jacobian, &reckoning.covariance);
        path
    }

    fn change_motion(&mut self, jacobian: &Square, covariance: &Square) {
        let shared = DMatrix::from_column_slice(SIZE, SIZE, jacobian.as_slice()) * self.covariance.rows(0, SIZE);
        self.covariance.rows_mut(0, SIZE).copy_from(&shared);
        self.covariance.columns_mut(0, SIZE).tr_copy_from(&shared);
        self.covariance.fixed_view_mut::<SIZE, SIZE>(0, 0).copy_from(&((covariance + covariance.transpose()) / 2.0));
    }

    /// Takes in an image's sightings, in the order of their ids, and makes the present the anchor. Landmarks that were
    /// not seen, or not where the others say that they should be, are forgotten.
    pub fn update(&mut self, sightings: &[Sighting]) {
        let fit = self.fit(sightings);
        self.carry(&fit);
        let mut rows = Vec::new();
        for (index, (kept, (_, place))) in fit.kept.iter().zip(&self.landmarks).enumerate() {
            let (Sighting { ray, error, nearness, .. }, at, flow) = (kept.sighting, first_row(index), self.flow(place));
            rows.extend((0..2).map(|axis| Row {
                at: at + axis,
                other: (DELAY, flow[axis]),
                residual: ray[axis] - place[axis],
                variance: error * error,
            }));
            rows.extend(nearness.map(|(nearness, error)| Row {
                at: at + 2,
                other: (SQUINT, 1.0),
                residual: nearness - place.z - self.motion.squint,
                variance: error * error,
            }));
        }
        self.measure(&rows);
        let jacobian = self.motion.anchor();
        self.change_motion(&jacobian, &(jacobian * self.reckoning().covariance * jacobian.transpose()));
    }

    /// Takes in that the camera stands still, unless the velocity is known to be otherwise.
    pub fn rest(&mut self) {
        let (velocity, variance) = (self.motion.velocity, CREEP * CREEP);
        let spread = self.covariance.fixed_view::<3, 3>(VELOCITY, VELOCITY) + Matrix3::identity() * variance;
        if spread.try_inverse().is_some_and(|weight| velocity.dot(&(weight * velocity)) < 50.0) {
            let row =
                |axis: usize| Row { at: VELOCITY + axis, other: (DELAY, 0.0), residual: -velocity[axis], variance };
            self.measure(&[0, 1, 2].map(row));
        }
    }

    /// Adds landmarks with ids above all others, after an update. `delay` is the one by which their image was timed,
    /// and `guess` gives the inverse depth, with its standard deviation, of one that only one camera sees.
    pub fn add(&mut self, sightings: &[Sighting], delay: f64, guess: impl Fn(u64) -> (f64, f64)) {
        if sightings.is_empty() {
            return;
        }
        let (old, new) = (self.covariance.nrows(), 3 * sightings.len());
        // Errors of the delay and the squint displace all of them alike.
        let (mut jacobian, mut variances) = (DMatrix::zeros(new, 2), DVector::zeros(new));
        // So does one of the guesses, or else their number would seem to tell the scale.
        let mut guessed = DVector::zeros(new);
        for (at, &Sighting { id, ray, error, nearness, .. }) in (0..).step_by(3).zip(sightings) {
            jacobian[(at + 2, 1)] = -f64::from(nearness.is_some());
            let (nearness, doubt) =
                nearness.map_or_else(|| guess(id), |(seen, error)| (seen - self.motion.squint, error));
            guessed[at + 2] = if jacobian[(at + 2, 1)] == 0.0 { doubt / 2.0 } else { 0.0 };
            let flow = self.flow(&ray.push(nearness));
            self.landmarks.push((id, (ray - flow * (self.motion.delay - delay)).push(nearness)));
            jacobian.fixed_view_mut::<2, 1>(at, 0).copy_from(&-flow);
            variances.fixed_rows_mut::<3>(at).copy_from(&Vector3::new(error, error, doubt).map(|error| error * error));
        }
        let shared = &jacobian * self.covariance.rows(DELAY, 2);
        let own = shared.columns(DELAY, 2) * jacobian.transpose()
            + DMatrix::from_diagonal(&variances)
            + &guessed * guessed.transpose();
        self.covariance.resize_mut(old + new, old + new, 0.0);
        self.covariance.view_mut((old, 0), (new, old)).copy_from(&shared);
        self.covariance.view_mut((0, old), (old, new)).tr_copy_from(&shared);
        self.covariance.view_mut((old, old), (new, new)).copy_from(&own);
    }

    fn flow(&self, place: &Place) -> Vector2<f64> {
        let (turn, camera) = (self.turn - self.motion.gyroscope_bias, &self.imu_from_camera);
        let velocity = self.motion.anchor_from_now.inverse_transform_vector(&self.motion.velocity)
            + turn.cross(&camera.translation.vector);
        landmark::flow(place, &camera.inverse_transform_vector(&velocity), &camera.inverse_transform_vector(&turn))
    }

    /// Moves the landmarks that are kept into the camera's present frame, linearised where the fit puts the camera.
    fn carry(&mut self, fit: &fit::Fit) {
        let size = first_row(fit.kept.len());
        // The product with the Jacobian's transpose, which has nine values for each part of a landmark.
        let times_jacobian = |matrix: &DMatrix<f64>| {
            let (rows, mut product) = (matrix.nrows(), Vec::with_capacity(matrix.nrows() * size));
            let column = |at: usize| &matrix.as_slice()[at * rows..][..rows];
            product.extend_from_slice(&matrix.as_slice()[..SIZE * rows]);
            for (kept, part) in fit.kept.iter().flat_map(|kept| [(kept, 0), (kept, 1), (kept, 2)]) {
                let own: [_; 3] = std::array::from_fn(|k| column(first_row(kept.index) + k));
                let step: [_; 6] = std::array::from_fn(|k| column(STEP_TURN + k));
                let by_place: [f64; 3] = kept.moved.by_place.row(part).transpose().into();
                let by_step: [f64; 6] = kept.moved.by_step.row(part).transpose().into();
                product.extend((0..rows).map(|row| {
                    (0..3).map(|k| own[k][row] * by_place[k]).sum::<f64>()
                        + (0..6).map(|k| step[k][row] * by_step[k]).sum::<f64>()
                }));
            }
            DMatrix::from_vec(rows, size, product)
        };
        self.covariance = times_jacobian(&times_jacobian(&self.covariance).transpose());
        self.landmarks.clear();
        for (index, kept) in fit.kept.iter().enumerate() {
            self.landmarks.push((kept.sighting.id, kept.moved.place - kept.moved.by_step * fit.shift));
            (first_row(index)..).take(2).for_each(|at| self.covariance[(at, at)] += kept.sighting.slip.powi(2));
        }
    }

    fn measure(&mut self, rows: &[Row]) {
        let size = self.covariance.nrows();
        let mut error = DVector::<f64>::zeros(size);
        for rows in rows.chunks(BLOCK) {
            let mut shared = DMatrix::zeros(size, rows.len());
            for (mut column, row) in shared.column_iter_mut().zip(rows) {
                column.copy_from(&self.covariance.column(row.at));
                column.axpy(row.other.1, &self.covariance.column(row.other.0), 1.0);
            }
            let spread = DMatrix::from_fn(rows.len(), rows.len(), |i, j| {
                let noise = if i == j { rows[i].variance } else { 0.0 };
                shared[(rows[i].at, j)] + rows[i].other.1 * shared[(rows[i].other.0, j)] + noise
            });
            let mut whitening = DMatrix::identity(rows.len(), rows.len());
            let Some(root) = spread.cholesky() else { continue };
            root.l_dirty().solve_lower_triangular_unchecked_mut(&mut whitening);
            let left = |row: &Row| row.residual - error[row.at] - row.other.1 * error[row.other.0];
            let residuals = &whitening * DVector::from_iterator(rows.len(), rows.iter().map(left));
            let gain = shared * whitening.transpose();
            error.gemv(1.0, &gain, &residuals, 1.0);
            self.covariance.gemm(-1.0, &gain, &gain.transpose(), 1.0);
        }
        self.covariance.fill_upper_triangle_with_lower_triangle();
        self.motion.correct(&error.fixed_rows::<SIZE>(0).into());
        self.motion.delay = self.motion.delay.clamp(-MAX_DELAY, MAX_DELAY);
        for (index, (_, place)) in self.landmarks.iter_mut().enumerate() {
            *place += error.fixed_rows::<3>(first_row(index));
        }
    }
}
