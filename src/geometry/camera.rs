//! Camera models: where a direction lands in the image, and back.

use nalgebra::{Matrix2, Vector2};

use crate::{Error, Result};

/// The longest side of an image, in pixels.
const MAX_IMAGE_SIDE: u32 = 8192;
/// The most pixels in an image. A 4096 x 3072 colour camera fits, and every pixel's index is exact in an `f32`.
const MAX_IMAGE_PIXELS: u32 = 1 << 24;

/// Depth is measured along the optical axis, which means little beyond this tangent (80°).
const MAX_TANGENT: f64 = 5.67;

/// How a lens bends rays.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Lens {
    /// No distortion.
    Pinhole,
    /// OpenCV's k1, k2, p1, p2, k3, k4, k5, k6; ROS calls it `plumb_bob` or `rational_polynomial`.
    #[non_exhaustive]
    RadialTangential([f64; 8]),
    /// The fisheye model of Kannala and Brandt: k1 to k4.
    #[non_exhaustive]
    Equidistant([f64; 4]),
}

impl Lens {
    /// From up to eight coefficients in OpenCV's order; those left out are zero.
    pub fn radial_tangential(coefficients: &[f64]) -> Result<Self> {
        padded(coefficients, "k1, k2, p1, p2 and, if there are any, k3 to k6").map(Self::RadialTangential)
    }

    /// From up to four coefficients; those left out are zero.
    pub fn equidistant(coefficients: &[f64]) -> Result<Self> {
        padded(coefficients, "k1 to k4").map(Self::Equidistant)
    }

    pub(crate) fn coefficients(&self) -> &[f64] {
        match self {
            Self::Pinhole => &[],
            Self::RadialTangential(k) => k,
            Self::Equidistant(k) => k,
        }
    }

    /// Bends the ray through `(x, y, 1)`.
    fn distort(&self, ray: Vector2<f64>) -> Vector2<f64> {
        let r2 = ray.norm_squared();
        match *self {
            Self::Pinhole => ray,
            Self::RadialTangential([k1, k2, p1, p2, k3, k4, k5, k6]) => {
                let radial = (1.0 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1.0 + r2 * (k4 + r2 * (k5 + r2 * k6)));
                ray * (radial + 2.0 * (p1 * ray.y + p2 * ray.x)) + Vector2::new(p2, p1) * r2
            }
            Self::Equidistant([k1, k2, k3, k4]) => {
                let radius = r2.sqrt().max(1e-12);
                let angle = radius.atan();
                let a2 = angle * angle;
                ray * (angle * (1.0 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4)))) / radius)
            }
        }
    }

    /// The tangent up to which rays spread outward. Beyond it a polynomial folds rays back into the image.
    fn reach(&self) -> f64 {
        let spread = |radius: f64| self.distort(Vector2::new(radius, 0.0)).x;
        let radii = (0..).map(|step| f64::from(step) * 0.01);
        radii.take_while(|&r| r < MAX_TANGENT).find(|&r| spread(r + 0.01) <= spread(r)).unwrap_or(MAX_TANGENT)
    }
}

fn padded<const N: usize>(coefficients: &[f64], names: &str) -> Result<[f64; N]> {
    if coefficients.iter().skip(N).any(|&extra| extra != 0.0) {
        let problem = format_args!("{} coefficients are too many for this lens model", coefficients.len());
        return Err(Error::input("distortion", problem, format_args!("give {names}")));
    }
    Ok(std::array::from_fn(|index| coefficients.get(index).copied().unwrap_or(0.0)))
}

/// Refuses an image size before any memory is taken for it.
pub(crate) fn check_image_size(width: u32, height: u32) -> Result<()> {
    let sides = 1..=MAX_IMAGE_SIDE;
    if sides.contains(&width) && sides.contains(&height) && width * height <= MAX_IMAGE_PIXELS {
        return Ok(());
    }
    Err(Error::input(
        "width and height",
        format_args!("{width} x {height} is outside the limits"),
        format_args!("keep each side from 1 to {MAX_IMAGE_SIDE} pixels, and their product within {MAX_IMAGE_PIXELS}"),
    ))
}

/// A camera's image size, intrinsics and lens. The centre of the top left pixel is at (0, 0).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Camera {
    pub(crate) width: u32,
    pub(crate) height: u32,
    pub(crate) fx: f64,
    pub(crate) fy: f64,
    pub(crate) cx: f64,
    pub(crate) cy: f64,
    pub(crate) lens: Lens,
    /// Rays with a larger tangent are not seen.
    pub(crate) reach: f64,
}

impl Camera {
    /// From the size and `[fx, fy, cx, cy]` in pixels. A negative focal length mirrors its axis.
    pub fn new(width: u32, height: u32, [fx, fy, cx, cy]: [f64; 4], lens: Lens) -> Result<Self> {
        check_image_size(width, height)?;
        for (name, focal, side) in [("fx", fx, width), ("fy", fy, height)] {
            if !(f64::from(side) / 20.0..=1e6).contains(&focal.abs()) {
                let problem = format_args!("{focal} is no focal length for an image of {width} x {height}");
                return Err(Error::input(name, problem, "give it in pixels, such as 525"));
            }
        }
        for (name, centre, side) in [("cx", cx, f64::from(width)), ("cy", cy, f64::from(height))] {
            if !(-2.0 * side..=3.0 * side).contains(&centre) {
                let problem = format_args!("{centre} lies far outside an image of {width} x {height}");
                return Err(Error::input(name, problem, format_args!("give it in pixels, such as {}", side / 2.0)));
            }
        }
        let coefficients = lens.coefficients();
        let straight = matches!(lens, Lens::RadialTangential(k) if k == [0.0; 8]);
        let reach = lens.reach();
        if !coefficients.iter().all(|k| k.is_finite()) || reach < 0.1 {
            let problem = format_args!("{coefficients:?} describes no lens");
            return Err(Error::input("distortion", problem, "check the model and the order of its coefficients"));
        }
        Ok(Self { width, height, fx, fy, cx, cy, lens: if straight { Lens::Pinhole } else { lens }, reach })
    }

    /// The same camera at another resolution, if the aspect is the same.
    pub(crate) fn resized(&self, width: u32, height: u32) -> Option<Self> {
        if (width, height) == (self.width, self.height) {
            return Some(*self);
        }
        let (sx, sy) = (f64::from(width) / f64::from(self.width), f64::from(height) / f64::from(self.height));
        let (cx, cy) = ((self.cx + 0.5) * sx - 0.5, (self.cy + 0.5) * sy - 0.5);
        ((sx / sy - 1.0).abs() < 0.01).then_some(Self {
            width,
            height,
            fx: self.fx * sx,
            fy: self.fy * sy,
            cx,
            cy,
            ..*self
        })
    }

    /// About the angle from the axis to the farthest corner of the image.
    pub(crate) fn half_angle(&self) -> f64 {
        let tangent = |size: u32, centre: f64, focal: f64| centre.max(f64::from(size) - centre) / focal;
        tangent(self.width, self.cx, self.fx).hypot(tangent(self.height, self.cy, self.fy)).atan()
    }

    /// The pixel at which a point in the camera's frame appears. It may lie outside the image.
    pub(crate) fn project(&self, [x, y, z]: [f64; 3]) -> Option<[f64; 2]> {
        let ray = Vector2::new(x / z, y / z);
        let bent = self.lens.distort(ray);
        (z > 0.0 && ray.norm() < self.reach).then_some([self.fx * bent.x + self.cx, self.fy * bent.y + self.cy])
    }

    /// The `[x, y]` of the ray `(x, y, 1)` that a pixel sees, if it sees one.
    pub(crate) fn ray(&self, [u, v]: [f64; 2]) -> Option<[f64; 2]> {
        const STEP: f64 = 1e-7;
        let target = Vector2::new((u - self.cx) / self.fx, (v - self.cy) / self.fy);
        let mut ray = if self.lens == Lens::Pinhole { target } else { target.cap_magnitude(0.8 * self.reach) };
        for _ in 0..30 {
            let bent = self.lens.distort(ray);
            if (bent - target).norm_squared() < 1e-16 {
                return (ray.norm() < self.reach).then_some(ray.into());
            }
            let slope = |along: Vector2<f64>| (self.lens.distort(ray + along * STEP) - bent) / STEP;
            let jacobian = Matrix2::from_columns(&[slope(Vector2::x()), slope(Vector2::y())]);
            ray = (ray + jacobian.try_inverse()? * (target - bent)).cap_magnitude(self.reach);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pixels_ray_projects_back_onto_it_for_every_lens() {
        let lenses = [
            Lens::Pinhole,
            Lens::radial_tangential(&[-0.28, 0.07, 2e-4, 2e-5]).unwrap(),
            Lens::radial_tangential(&[0.6, 0.2, 1e-3, -1e-3, 0.01, 0.9, 0.3, 0.05]).unwrap(),
            Lens::equidistant(&[-0.01, 0.03, -0.02, 0.003]).unwrap(),
        ];
        for lens in lenses {
            let camera = Camera::new(640, 480, [420.0, -415.0, 322.0, 236.0], lens).unwrap();
            for pixel in (0..=8).flat_map(|u| (0..=6).map(move |v| [f64::from(u) * 80.0, f64::from(v) * 80.0])) {
                let [x, y] = camera.ray(pixel).unwrap();
                let [u, v] = camera.project([2.0 * x, 2.0 * y, 2.0]).unwrap();
                assert!((u - pixel[0]).hypot(v - pixel[1]) < 1e-4, "{lens:?} {pixel:?}");
            }
        }
    }

    #[test]
    fn distortion_follows_the_published_formulas() {
        let at =
            |lens| Camera::new(100, 100, [100.0, 100.0, 0.0, 0.0], lens).unwrap().project([0.3, 0.4, 1.0]).unwrap();
        // r² = 0.25: x (1 + 0.1 r²) + 2 p1 x y + p2 (r² + 2 x²), and likewise for y.
        let [u, v] = at(Lens::radial_tangential(&[0.1, 0.0, 0.01, 0.02]).unwrap());
        assert!((u - 31.85).abs() < 1e-9 && (v - 42.05).abs() < 1e-9, "{u} {v}");
        let [u, _] = at(Lens::Equidistant([0.0; 4]));
        assert!((u - 60.0 * 0.5_f64.atan()).abs() < 1e-9);
    }

    #[test]
    fn rays_that_a_polynomial_folds_back_into_the_image_are_not_seen() {
        let camera = Camera::new(640, 480, [500.0, 500.0, 320.0, 240.0], Lens::radial_tangential(&[-0.3]).unwrap());
        assert_eq!(camera.unwrap().project([1.8, 0.0, 1.0]), None);
    }

    #[test]
    fn impossible_intrinsics_are_refused_by_name() {
        let refusal = |width, k| Camera::new(width, 480, k, Lens::Pinhole).unwrap_err().to_string();
        assert!(refusal(640, [0.0, 500.0, 320.0, 240.0]).starts_with("fx: "));
        assert!(refusal(640, [500.0, 500.0, 320.0, f64::NAN]).starts_with("cy: "));
        assert!(refusal(1 << 30, [500.0, 500.0, 320.0, 240.0]).starts_with("width and height: "));
    }
}
