//! The nearest site of each cell of a tile: an exact distance transform, one axis after another.
//!
//! A word holds a squared distance above a site's number, so one unsigned minimum picks both, eight or more at a time.

use fearless_simd::{Level, dispatch};

use super::{CELLS, Disc};

const SHIFT: u32 = 20;
/// Farther than any site, with room for one more axis on top.
const NONE: u32 = 3071 << SHIFT;

type Line = [u32; 32];

#[inline(always)]
fn lower(into: &mut [u32], from: &[u32], steps: i32) {
    let cost = ((steps * steps) as u32) << SHIFT;
    into.iter_mut().zip(from).for_each(|(into, from)| *into = (*into).min(from + cost));
}

/// For each cell, an index in the discs that are returned, or `u16::MAX`. Sites lie within `margin` of the tile.
pub(super) fn nearest(sites: &[([i32; 3], Disc)], margin: i32) -> (Vec<u16>, Vec<Disc>) {
    if sites.is_empty() {
        return Default::default();
    }
    let mut layers = vec![Vec::new(); 32 + 2 * margin as usize];
    for (number, ([x, y, z], _)) in (0..).zip(sites) {
        layers[(z + margin) as usize].push((number, *x, (y + margin) as usize));
    }
    let mut words = vec![NONE; CELLS];
    dispatch!(Level::new(), _ => spread(&layers, margin, &mut words));

    let (mut places, mut discs) = (vec![u16::MAX; sites.len()], Vec::new());
    let place = |word: &u32| {
        let number = (word & ((1 << SHIFT) - 1)) as usize;
        if word >> SHIFT <= (margin * margin) as u32 && places[number] == u16::MAX {
            places[number] = discs.len() as u16;
            discs.push(sites[number].1);
        }
        if word >> SHIFT <= (margin * margin) as u32 { places[number] } else { u16::MAX }
    };
    let nearest = words.iter().map(place).collect();
    discs.shrink_to_fit();
    (nearest, discs)
}

#[inline(always)]
fn spread(layers: &[Vec<(u32, i32, usize)>], margin: i32, words: &mut [u32]) {
    let squares: [u32; 96] = std::array::from_fn(|at| ((at as i32 - 63).pow(2).min(1024) as u32) << SHIFT);
    let squares = [&squares[..], &[1024 << SHIFT; 32]].concat();
    let within = |at: i32| (at - margin).max(0)..(at + margin + 1).min(32);
    let mut lines: Vec<Line> = vec![[NONE; 32]; layers.len()];
    for (z, sites) in (-margin..).zip(layers).filter(|(_, sites)| !sites.is_empty()) {
        let (mut plane, mut used): ([Line; 32], u128) = ([[NONE; 32]; 32], 0);
        for &(number, x, y) in sites {
            used |= 1 << y;
            let costs = &squares[(63 - x) as usize..][..32];
            lines[y].iter_mut().zip(costs).for_each(|(word, cost)| *word = (*word).min(cost | number));
        }
        for (y, line) in (-margin..).zip(&mut lines).filter(|(y, _)| used >> (y + margin) & 1 == 1) {
            within(y).for_each(|row| lower(&mut plane[row as usize], line, row - y));
            *line = [NONE; 32];
        }
        within(z).for_each(|layer| lower(&mut words[layer as usize * 1024..][..1024], plane.as_flattened(), layer - z));
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::volume::beams::Point;

    #[test]
    fn each_cell_gets_a_site_as_near_as_a_search_of_all_finds() {
        let random = &mut SmallRng::seed_from_u64(1);
        for (margin, count) in [(3, 40), (12, 5), (31, 60)] {
            let site = |_| {
                let cell = [(); 3].map(|()| random.random_range(-margin..32 + margin));
                (
                    cell,
                    Disc {
                        at: Point::from(cell.map(|at| at as f32)),
                        normal: Point::z(),
                        thin: false,
                        approached: [false; 2],
                    },
                )
            };
            let sites: Vec<_> = (0..count).map(site).collect();
            let (places, discs) = nearest(&sites, margin);
            for (index, place) in places.into_iter().enumerate() {
                let squared =
                    |disc: &Disc| (disc.at - Point::from_fn(|a, _| (index >> (5 * a) & 31) as f32)).norm_squared();
                let least = sites.iter().map(|(_, disc)| squared(disc)).reduce(f32::min);
                assert_eq!(discs.get(usize::from(place)).map(squared), least.filter(|&it| it <= margin.pow(2) as f32));
            }
        }
    }
}
