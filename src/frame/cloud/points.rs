//! A cloud's points as plain arrays.

use super::{CloudLayout, Field, color, times};
use crate::frame::Doubt;
use crate::{Error, Stamp};

/// In metres. No laser measures nearer or farther, and drivers write zeros for a beam that gave nothing.
const NEAREST: f32 = 1e-3;
const FARTHEST: f32 = 1e4;

/// The valid points of a cloud, in their order and in the sensor's frame at the time of each.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Points {
    pub x: Vec<f32>,
    pub y: Vec<f32>,
    pub z: Vec<f32>,
    /// From the frame's stamp to each point; finite, and within [`MAX_SWEEP`](super::MAX_SWEEP) either way.
    pub seconds: Option<Vec<f32>>,
    /// Red is the lowest byte, as in a [`ColorImage`](crate::frame::ColorImage).
    pub colors: Option<Vec<u32>>,
    /// Beams that met nothing within the sensor's range, where their directions are known.
    pub no_returns: Vec<NoReturn>,
    /// The metres for which those are known to have met nothing.
    pub reach: f32,
    /// How many points were left out: NaN, infinite, at the origin, beyond 10 km or outside a scan's limits.
    pub invalid: usize,
    /// To be told once for each kind.
    pub doubt: Option<Doubt>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct NoReturn {
    /// A unit vector.
    pub direction: [f32; 3],
    /// From the frame's stamp; 0 if the cloud has no times.
    pub seconds: f32,
}

impl Points {
    pub(crate) fn len(&self) -> usize {
        self.x.len()
    }

    pub(crate) fn positions(&self) -> impl Iterator<Item = [f32; 3]> {
        self.x.iter().zip(&self.y).zip(&self.z).map(|((&x, &y), &z)| [x, y, z])
    }

    /// The seconds from the stamp to the first beam and to the last, if beams have times.
    pub(crate) fn sweep(&self) -> Option<(f32, f32)> {
        let (timed, silent) = (extent(self.seconds.as_ref()?), self.no_returns.iter().map(|beam| beam.seconds));
        Some(silent.fold(timed, |(first, last), time| (first.min(time), last.max(time)))).filter(|(a, b)| a <= b)
    }
}

/// The least and the greatest value that is not NaN; the infinities, swapped, if there is none.
pub(super) fn extent<T: Copy + PartialOrd + From<f32>>(values: &[T]) -> (T, T) {
    let (lesser, greater) = (|a: T, b: T| if b < a { b } else { a }, |a: T, b: T| if b > a { b } else { a });
    // Eight at a time, since one running extreme would wait for each comparison.
    let (mut least, mut most) = ([T::from(f32::INFINITY); 8], [T::from(f32::NEG_INFINITY); 8]);
    let (whole, rest) = values.as_chunks::<8>();
    for chunk in whole {
        least = std::array::from_fn(|lane| lesser(least[lane], chunk[lane]));
        most = std::array::from_fn(|lane| greater(most[lane], chunk[lane]));
    }
    (least.iter().chain(rest).copied().fold(least[0], lesser), most.iter().chain(rest).copied().fold(most[0], greater))
}

pub(super) fn is_plausible(squared_range: f32) -> bool {
    (NEAREST * NEAREST..=FARTHEST * FARTHEST).contains(&squared_range)
}

/// Reads the values of the valid points alone.
pub(super) struct Columns<'a> {
    pub layout: &'a CloudLayout,
    data: &'a [u8],
    /// `None` if all are.
    valid: Option<Vec<bool>>,
}

impl Columns<'_> {
    pub(super) fn read<T: Copy>(&self, field: &Field, narrow: impl Fn(f64) -> T + Copy) -> Vec<T> {
        self.sifted(self.layout.column(self.data, field, narrow))
    }

    fn sifted<T: Copy>(&self, mut values: Vec<T>) -> Vec<T> {
        let Some(valid) = &self.valid else { return values };
        // No branch, since returns and gaps alternate unpredictably.
        let mut kept = 0;
        for (index, &is_valid) in valid.iter().enumerate() {
            values[kept] = values[index];
            kept += usize::from(is_valid);
        }
        values.truncate(kept);
        values.shrink_to_fit();
        values
    }
}

/// Times are read only if there is a `stamp` to count them from.
pub(super) fn unpack(layout: &CloudLayout, data: &[u8], stamp: Option<Stamp>) -> Points {
    let [Some(x), Some(y), Some(z)] = ["x", "y", "z"].map(|axis| layout.find(&[axis])) else {
        // Only an empty cloud passes the check without them.
        return Points::default();
    };
    let [x, y, z] = [x, y, z].map(|field| layout.column(data, field, |value| value as f32));
    let valid: Vec<bool> = x.iter().zip(&y).zip(&z).map(|((x, y), z)| is_plausible(x * x + y * y + z * z)).collect();
    let invalid = valid.iter().filter(|&&is_valid| !is_valid).count();
    if invalid == valid.len() {
        return Points { invalid, doubt: Some(nothing_valid(invalid)), ..Points::default() };
    }
    let columns = Columns { layout, data, valid: (invalid > 0).then_some(valid) };
    let [x, y, z] = [x, y, z].map(|values| columns.sifted(values));
    let (seconds, doubt) = stamp.map_or((None, None), |stamp| times::read(&columns, stamp));
    Points { x, y, z, seconds, colors: color::read(&columns), invalid, doubt, ..Points::default() }
}

fn nothing_valid(points: usize) -> Doubt {
    let problem = format_args!("all {points} are NaN, infinite, at the origin or beyond {FARTHEST} m");
    let mend = "give metres in the sensor's own frame, and check the fields' offsets and byte order";
    ("cloud_points", Error::input("points", problem, mend))
}
