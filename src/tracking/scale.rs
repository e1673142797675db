//! How much farther a depth camera goes than visual odometry says. One camera's scale can be far off, and drifts.

use nalgebra::Vector3;

/// In seconds.
const MEMORY: f64 = 0.5;
/// Steps count by their squared speed. Slower ones than this, in metres a second, say little.
const SLOW: f64 = 0.03;

/// The fading sums of a least-squares fit.
#[derive(Clone, Copy, Default)]
pub(super) struct Scale {
    products: f64,
    squares: f64,
}

impl Scale {
    /// With one more step, as tracking and as odometry have it.
    pub fn after(self, tracked: &Vector3<f64>, given: &Vector3<f64>, seconds: f64) -> Self {
        let kept = (-seconds / MEMORY).exp();
        Self {
            products: self.products * kept + tracked.dot(given) / seconds,
            squares: self.squares * kept + given.norm_squared() / seconds,
        }
    }

    pub fn factor(self) -> f64 {
        let benefit = SLOW * SLOW * MEMORY;
        ((self.products + benefit) / (self.squares + benefit)).clamp(0.2, 5.0)
    }
}
