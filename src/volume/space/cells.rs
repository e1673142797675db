//! A page of 32³ cells.

use bytes::Bytes;

use crate::paging::{Content, Kind, columns, slots};
use crate::volume::beams::Point;

/// Cells along a page's edge.
pub(crate) const PAGE: i32 = 32;

/// A bit for each cell: a word is a row along x, and rows run along y first.
pub(super) type Plane = [u32; (PAGE * PAGE) as usize];

/// A new site outlasts one frame that sees past it, and one that is met often five.
const FIRST_STRENGTH: u8 = 2;
const MOST_STRENGTH: u8 = 6;
/// The spacing of beams is kept in sixteenths of a cell.
const SIXTEENTHS: f32 = 16.0;

/// Where a cell is in its page.
#[inline(always)]
pub(super) fn index([x, y, z]: [i32; 3]) -> u16 {
    ((z & 31) << 10 | (y & 31) << 5 | x & 31) as u16
}

/// The surface in a cell: a point on it, and its normal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Site {
    index: u16,
    /// From the cell's corner, in 256ths of it.
    offset: [u8; 3],
    /// In 127ths.
    normal: [i8; 3],
    strength: u8,
    /// The least spacing of beams at which it was met.
    spacing: u8,
    /// It was met from behind too, so it has no inside.
    pub thin: bool,
}

impl Site {
    /// `at` is in cells from the page's corner, and `spacing` in cells.
    #[inline(always)]
    pub(super) fn new(at: Point, normal: Point, spacing: f32) -> Self {
        let fine = [at.x, at.y, at.z].map(|at| ((at * 256.0) as i32).clamp(0, PAGE * 256 - 1));
        Self {
            index: index(fine.map(|at| at >> 8)),
            offset: fine.map(|at| at as u8),
            normal: [normal.x, normal.y, normal.z].map(|part| (part * 127.0) as i8),
            strength: FIRST_STRENGTH,
            spacing: (spacing * SIXTEENTHS) as u8,
            thin: false,
        }
    }

    /// Elsewhere: `at` is in cells from its new page's corner.
    pub(super) fn moved(&self, at: Point, normal: Point) -> Self {
        Self { strength: self.strength, spacing: self.spacing, thin: self.thin, ..Self::new(at, normal, 0.0) }
    }

    /// In its page.
    #[inline(always)]
    pub fn cell(&self) -> [i32; 3] {
        [0, 5, 10].map(|shift| i32::from(self.index >> shift & 31))
    }

    /// In cells from its page's corner.
    #[inline(always)]
    pub fn position(&self) -> Point {
        let cell = self.cell();
        Point::from_fn(|a, _| cell[a] as f32 + (f32::from(self.offset[a]) + 0.5) / 256.0)
    }

    pub fn normal(&self) -> Point {
        Point::from(self.normal.map(f32::from)).try_normalize(0.0).unwrap_or(Point::z())
    }

    #[inline(always)]
    pub(super) fn is_in(&self, plane: &Plane) -> bool {
        plane[usize::from(self.index >> 5 & 1023)] >> (self.index & 31) & 1 == 1
    }

    /// Whether beams that lie `spacing` cells apart could be expected to meet it. A wire that was seen from nearby is
    /// not cleared from afar.
    pub(super) fn is_resolved(&self, spacing: f32) -> bool {
        spacing <= (1.5 * f32::from(self.spacing) + 1.5).max(8.0) / SIXTEENTHS
    }

    /// Counts a frame that saw past it, and says whether it stays.
    pub(super) fn doubt(&mut self) -> bool {
        self.strength = self.strength.saturating_sub(1);
        self.strength > 0
    }

    /// Moves towards a new sighting: less the more it has had, and hardly at all if that one's normal is a guess.
    #[inline(always)]
    fn follow(&mut self, new: &Self, fitted: bool) {
        let facing: i32 = (0..3).map(|a| i32::from(self.normal[a]) * i32::from(new.normal[a])).sum();
        let (side, parts) = (if facing < 0 { -1 } else { 1 }, 256 / i32::from(self.strength.max(FIRST_STRENGTH)));
        let toward = |old: i32, new: i32, parts: i32| old + (((new - old) * parts + 128) >> 8);
        for a in 0..3 {
            self.offset[a] = toward(self.offset[a].into(), new.offset[a].into(), parts) as u8;
            let parts = if fitted { parts } else { parts / 4 };
            self.normal[a] = toward(self.normal[a].into(), side * i32::from(new.normal[a]), parts) as i8;
        }
        self.thin |= facing < -8000;
        (self.strength, self.spacing) = ((self.strength + 1).min(MOST_STRENGTH), self.spacing.min(new.spacing));
    }

    fn pack(&self) -> [u8; 10] {
        let ([low, high], [x, y, z], [a, b, c]) =
            (self.index.to_le_bytes(), self.offset, self.normal.map(|it| it as u8));
        [low, high, x, y, z, a, b, c, self.strength | u8::from(self.thin) << 7, self.spacing]
    }

    fn unpack(&[low, high, x, y, z, a, b, c, flags, spacing]: &[u8; 10]) -> Self {
        let (index, offset, normal) = (u16::from_le_bytes([low, high]), [x, y, z], [a, b, c].map(|it| it as i8));
        Self { index, offset, normal, strength: flags & 127, spacing, thin: flags > 127 }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Cells {
    /// The low and the high bit of how many frames crossed each cell, up to 3. Only dense beams count beyond 1.
    crossings: Box<[Plane; 2]>,
    /// At most one a cell, in the cells' order.
    pub(crate) sites: Vec<Site>,
}

impl Default for Cells {
    fn default() -> Self {
        Self { crossings: Box::new([[0; _]; 2]), sites: Vec::new() }
    }
}

impl Cells {
    #[inline(always)]
    pub(super) fn crossings(&self, index: u16) -> u32 {
        let bit = |plane: &Plane| plane[usize::from(index >> 5 & 1023)] >> (index & 31) & 1;
        bit(&self.crossings[0]) + 2 * bit(&self.crossings[1])
    }

    /// Of a cell that has none.
    #[inline(always)]
    pub(super) fn set_crossings(&mut self, index: u16, count: u32) {
        let row = usize::from(index >> 5 & 1023);
        self.crossings[0][row] |= (count & 1) << (index & 31);
        self.crossings[1][row] |= (count >> 1) << (index & 31);
    }

    /// Counts each crossed cell as crossed once, so that it is free but proves nothing gone.
    pub fn age(&mut self) {
        let [low, high] = &mut *self.crossings;
        low.iter_mut().zip(high).for_each(|(low, high)| *low |= std::mem::take(high));
    }

    pub(super) fn has_site(&self, index: u16) -> bool {
        self.sites.binary_search_by_key(&index, |site| site.index).is_ok()
    }

    /// The sites of some layers along z.
    pub(super) fn layers(&self, first: i32, last: i32) -> &[Site] {
        let start = |layer: i32| self.sites.partition_point(|site| i32::from(site.index >> 10) < layer);
        &self.sites[start(first)..start(last.max(first - 1) + 1)]
    }

    /// Counts a frame in the cells that it crossed. Its beams are dense within `dense` of `sensor`, both in cells.
    pub(super) fn cross(&mut self, crossed: &Plane, sensor: Point, dense: f32) {
        let [low, high] = &mut *self.crossings;
        let gap = sensor.map(|at| at - at.clamp(0.0, PAGE as f32));
        if gap.norm() > dense {
            return (0..crossed.len()).for_each(|row| low[row] |= crossed[row] & !high[row]);
        }
        for row in (0..crossed.len()).filter(|&row| crossed[row] != 0) {
            let (y, z) = ((row % 32) as f32 + 0.5 - sensor.y, (row / 32) as f32 + 0.5 - sensor.z);
            let half = (dense * dense - y * y - z * z).max(0.0).sqrt();
            let below = |x: f32| ((1_u64 << (x as u32).min(32)) - 1) as u32;
            let near = below(sensor.x + half) & !below(sensor.x - half);
            let counted = crossed[row] & (near | !(low[row] | high[row])) & !(low[row] & high[row]);
            (low[row], high[row]) = (low[row] ^ counted, high[row] | low[row] & counted);
        }
    }

    /// Takes sightings in any order, each with whether its normal was fitted.
    pub(super) fn meet(&mut self, sightings: impl Iterator<Item = (Site, bool)>) {
        let mut fresh = Vec::new();
        for (new, fitted) in sightings {
            match self.sites.binary_search_by_key(&new.index, |site| site.index) {
                Ok(at) => self.sites[at].follow(&new, fitted),
                Err(_) => fresh.push((new, fitted)),
            }
        }
        fresh.sort_by_key(|&(site, fitted)| (site.index, !fitted));
        fresh.dedup_by(|(later, fitted), (first, _)| {
            (later.index == first.index).then(|| first.follow(later, *fitted)).is_some()
        });
        self.insert(fresh.into_iter().map(|(site, _)| site));
    }

    /// Adds sites in their order. Each replaces any that its cell has.
    fn insert(&mut self, new: impl ExactSizeIterator<Item = Site>) {
        if new.len() > 0 {
            let (mut merged, mut old) = (Vec::with_capacity(self.sites.len() + new.len()), &self.sites[..]);
            for site in new {
                let before = old.iter().position(|other| other.index >= site.index).unwrap_or(old.len());
                merged.extend_from_slice(&old[..before]);
                merged.push(site);
                old = &old[before + usize::from(old.get(before).is_some_and(|other| other.index == site.index))..];
            }
            merged.extend_from_slice(old);
            self.sites = merged;
        }
    }
}

impl Cells {
    /// With loss, for a slow link: its crossings, and then each byte of its sites in a column of its own, to be deflated.
    /// A site keeps a sixteenth of a cell, and about 4° of its normal.
    pub fn pack_coarsely(&self) -> [Vec<u8>; 2] {
        let mut last = 0;
        let coarse = |site: &Site| Site {
            index: site.index - std::mem::replace(&mut last, site.index),
            offset: site.offset.map(|at| at & 0xf0 | 8),
            normal: site.normal.map(|part| ((i16::from(part) + 8) >> 4 << 4).clamp(-127, 127) as i8),
            spacing: site.spacing.checked_next_power_of_two().unwrap_or(u8::MAX),
            ..*site
        };
        let sites = Vec::from_iter(self.sites.iter().map(coarse).map(|site| site.pack()));
        let columns = (0..10).flat_map(|byte| sites.iter().map(move |site| site[byte]));
        [Self { crossings: self.crossings.clone(), sites: Vec::new() }.pack(), columns.collect()]
    }

    pub fn unpack_coarsely([crossings, columns]: [&[u8]; 2]) -> Option<Self> {
        let (count, mut packed, mut index) = (columns.len() / 10, crossings.to_vec(), 0_u16);
        for number in 0..count {
            let site = Site::unpack(&std::array::from_fn(|byte| columns[byte * count + number]));
            index = index.checked_add(site.index)?;
            packed.extend(Site { index, ..site }.pack());
        }
        Self::unpack(&packed.into()).filter(|_| columns.len() == 10 * count)
    }
}

impl Content for Cells {
    const KIND: Kind = Kind::Space;

    fn bytes(&self) -> usize {
        size_of::<Self>() + size_of::<[Plane; 2]>() + self.sites.capacity() * size_of::<Site>()
    }

    fn pack(&self) -> Vec<u8> {
        let (mut out, mut last) = (Vec::new(), 0);
        for rows in self.crossings.as_flattened().chunks(64) {
            let (start, mut changes) = (out.len(), 0_u64);
            out.extend([0; 8]);
            for (at, &row) in rows.iter().enumerate() {
                if row != std::mem::replace(&mut last, row) {
                    changes |= 1 << at;
                    out.extend(row.to_le_bytes());
                }
            }
            out[start..start + 8].copy_from_slice(&changes.to_le_bytes());
        }
        out.extend(self.sites.iter().flat_map(Site::pack));
        out
    }

    fn unpack(packed: &Bytes) -> Option<Self> {
        let (mut cells, input, mut last) = (Self::default(), &mut &packed[..], 0);
        for rows in cells.crossings.as_flattened_mut().chunks_mut(64) {
            let mut from = 0;
            for at in slots(u64::from_le_bytes(columns::take(input)?)) {
                rows[from..at].fill(last);
                (from, last) = (at, u32::from_le_bytes(columns::take(input)?));
            }
            rows[from..].fill(last);
        }
        let (sites, []) = input.as_chunks() else { return None };
        cells.sites = sites.iter().map(Site::unpack).collect();
        let in_order = cells.sites.is_sorted_by(|a, b| a.index < b.index);
        (in_order && cells.sites.last().is_none_or(|site| site.index < 1 << 15)).then_some(cells)
    }

    fn absorb(&mut self, newer: &Self) {
        let ([low, high], [other_low, other_high]) = (&mut *self.crossings, &*newer.crossings);
        // The greater count stands.
        for row in 0..low.len() {
            low[row] = low[row] & (high[row] | !other_high[row]) | other_low[row] & (other_high[row] | !high[row]);
            high[row] |= other_high[row];
        }
        self.insert(newer.sites.iter().copied());
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    use super::*;

    /// With how often each cell should count as crossed, and the cells that were met.
    fn random_cells(random: &mut SmallRng) -> (Cells, Vec<u32>, BTreeSet<u16>) {
        let (mut cells, mut counts, mut met) = (Cells::default(), vec![0; 1 << 15], BTreeSet::new());
        for dense in [1000.0, 0.0, 1000.0, 1000.0, 0.0, 1000.0] {
            let crossed: Plane = std::array::from_fn(|row| if row % 100 < 50 { random.random() } else { 0 });
            cells.cross(&crossed, Point::repeat(-50.0), dense);
            for (at, count) in counts.iter_mut().enumerate().filter(|(at, _)| crossed[at / 32] >> (at % 32) & 1 == 1) {
                *count = if dense > 0.0 { (*count + 1).min(3) } else { (*count).max(1) };
                assert_eq!(cells.crossings(at as u16), *count);
            }
            let site = |_| Site::new(Point::from_fn(|_, _| random.random_range(0.0..12.0)), Point::x(), 0.3);
            let sightings: Vec<_> = (0..300).map(site).collect();
            met.extend(sightings.iter().map(|site| site.index));
            cells.meet(sightings.into_iter().map(|site| (site, true)));
        }
        (cells, counts, met)
    }

    #[test]
    fn crossings_are_counted_sites_are_kept_once_and_merging_keeps_the_most_of_both() {
        let random = &mut SmallRng::seed_from_u64(1);
        let ((mut first, counts, met), (second, other_counts, other_met)) =
            (random_cells(random), random_cells(random));
        assert!(first.sites.iter().map(|site| &site.index).eq(&met));
        first.absorb(&second);
        assert!(first.sites.iter().map(|site| &site.index).eq(met.union(&other_met)));
        assert!((0..1 << 15).all(|at| first.crossings(at as u16) == counts[at].max(other_counts[at])));
    }

    #[test]
    fn packing_loses_nothing_and_no_damage_panics() {
        let random = &mut SmallRng::seed_from_u64(2);
        let (cells, ..) = random_cells(random);
        let packed = cells.pack();
        assert!(Cells::unpack(&packed.clone().into()) == Some(cells.clone()));
        for _ in 0..200 {
            let (mut damaged, at) = (packed.clone(), random.random_range(0..packed.len()));
            if random.random() {
                damaged[at] ^= 1 << random.random_range(0..8)
            } else {
                damaged.truncate(at)
            }
            assert!(Cells::unpack(&damaged.into()).is_none_or(|found| found != cells));
        }
    }
}
