//! One submap's own distance field, from its outline. Its cells are grains.

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Disc, FieldTile, PAGE, Point, propagate};
use crate::volume::space::cell_of;
use crate::volume::{Outline, Reader};

/// How far it is known, in cells.
const REACH: i32 = 8;
/// A point that is farther from the nearest disc's axis lies off the edge of what was seen.
const EDGE: f32 = 1.0;

pub(crate) struct OwnField {
    grain: f32,
    tiles: FxHashMap<[i32; 3], FieldTile>,
}

impl OwnField {
    pub fn new(Outline { grain, points }: &Outline) -> Self {
        let mut near = FxHashMap::<_, Vec<u32>>::default();
        for (index, point) in (0..).zip(points) {
            let [low, high] = [-REACH, REACH].map(|side| cell_of(point.at / *grain).map(|at| at + side));
            Reader::keys(low, high).for_each(|key| near.entry(key.at).or_default().push(index));
        }
        let tile = |(key, members): ([i32; 3], Vec<u32>)| {
            let site = |index: u32| {
                let (point, corner) = (&points[index as usize], key.map(|at| at * PAGE));
                let (at, cell) =
                    (point.at / *grain - Point::from(corner.map(|at| at as f32)), cell_of(point.at / *grain));
                let disc = Disc { at, normal: point.normal(), thin: false, approached: [false; 2] };
                (std::array::from_fn(|a| cell[a] - corner[a]), disc)
            };
            let (nearest, discs) = propagate::nearest(&Vec::from_iter(members.into_iter().map(site)), REACH);
            (key, FieldTile { reach: REACH as f32, nearest, discs, crossed: Vec::new() })
        };
        let tiles: Vec<_> = Vec::from_iter(near).into_par_iter().map(tile).collect();
        Self { grain: *grain, tiles: tiles.into_iter().collect() }
    }

    /// In metres.
    pub fn grain(&self) -> f64 {
        self.grain.into()
    }

    /// In metres.
    pub fn reach(&self) -> f64 {
        self.grain() * f64::from(REACH)
    }

    /// The signed distance in metres and its gradient, at a point that lies over or under the observed surface.
    #[inline]
    pub fn sample(&self, point: Point) -> Option<(f32, Point)> {
        let at = point / self.grain;
        let key = cell_of(at).map(|at| at >> 5);
        let within = at - Point::from(key.map(|at| (at * PAGE) as f32));
        let (disc, height, aside) = self.tiles.get(&key)?.nearest_disc(within.into())?;
        (aside < EDGE + 0.3 * height.abs()).then_some((height * self.grain, disc.normal))
    }
}
