//! The Euclidean signed distance field of one or more [`Space`]s, in tiles of 32³ cells.
//!
//! A tile holds the nearest site of each cell, not its distance. A point's distance is then taken from the sites of the
//! eight cells round it, each as a disc one cell wide. On planes that is exact, and at an edge it is up to half a cell
//! short. All lengths here are in cells.

mod gather;
mod own;
mod propagate;

use std::sync::Arc;

pub(crate) use self::own::OwnField;
use super::beams::Point;
use super::space::{PAGE, Space};
use crate::{Pose, Result, Stamp};

const CELLS: usize = (PAGE * PAGE * PAGE) as usize;

const DISC_RADIUS: f32 = 0.5;
/// Space counts as occupied to this depth behind a surface, where no beam has crossed it; beyond, it is unknown.
const THICKNESS: f32 = 2.0;
/// Beams stop short of a surface, but the space between where they stopped and it was seen all the same.
/// This is how far that goes from a disc, and from its axis.
const APPROACH: [f32; 2] = [1.5, 0.75];
/// How near a surface with no inside counts as on it.
const CONTACT: f32 = 0.25;

/// What is known of a place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Occupancy {
    /// No sensor has seen it.
    #[default]
    Unknown,
    /// A sensor has seen through it.
    Free,
    /// It lies on an observed surface, or just behind one.
    Occupied,
}

/// The distance field at one point.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Sample {
    /// Metres to the nearest observed surface, up to `space.max_distance`. It is negative where the point is occupied.
    pub distance: f32,
    /// The unit vector along which the distance grows; zero where no surface is near enough.
    pub gradient: [f32; 3],
    /// A large distance does not make a point free.
    pub occupancy: Occupancy,
}

/// A submap's part in a field.
pub(crate) struct Member {
    pub space: Arc<Space>,
    /// In metres.
    pub cell: f64,
    pub field_from_member: Pose,
    pub witness: Witness,
}

/// What decides whether one submap's beams can prove another's surface gone.
#[derive(Clone, Copy, Hash)]
pub(crate) struct Witness {
    /// Submaps of different parts may lie wrongly against each other.
    pub part: u64,
    /// The serial number of the newest submap that it holds.
    pub newest: u64,
    /// When it last saw anything, where serial numbers do not tell.
    pub stamp: Option<Stamp>,
}

impl Witness {
    pub fn overrules(&self, other: &Self) -> bool {
        self.part == other.part && self.newest > other.newest && self.stamp >= other.stamp
    }
}

#[derive(Clone, Copy)]
struct Disc {
    at: Point,
    normal: Point,
    thin: bool,
    /// Whether beams have come near it from the front, and from behind.
    approached: [bool; 2],
}

pub(crate) struct FieldTile {
    reach: f32,
    /// For each cell, an index in `discs` or one beyond. Empty if there are none.
    nearest: Vec<u16>,
    discs: Vec<Disc>,
    /// A bit for each cell that a beam has crossed, by rows along x. Empty if there are no members.
    crossed: Vec<u32>,
}

impl FieldTile {
    /// Tile `at` of a field with cells of `cell` metres, in which distances are known up to `reach`. The newest member
    /// comes first: where it has a surface or has seen that there is none, it overrules the others.
    pub fn new(at: [i32; 3], cell: f64, reach: i32, members: &[Member]) -> Result<Self> {
        let (all, crossed) = gather::gather(at, cell, reach + 1, members)?;
        let (nearest, discs) = propagate::nearest(&all, reach + 1);
        Ok(Self { reach: reach as f32, nearest, discs, crossed })
    }

    /// The first and the last of a member's cells that such a tile depends on.
    pub fn footprint(
        at: [i32; 3],
        cell: f64,
        reach: i32,
        (own_cell, field_from_member): (f64, &Pose),
    ) -> [[i32; 3]; 2] {
        gather::Frame::new(at, cell, own_cell, field_from_member).footprint(reach + 1)
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + size_of_val(&self.nearest[..])
            + size_of_val(&self.discs[..])
            + size_of_val(&self.crossed[..])
    }

    /// A bit for each cell of a row along x that a beam has crossed.
    #[inline]
    pub fn crossed(&self, y: usize, z: usize) -> u32 {
        self.crossed.get(z * 32 + y).copied().unwrap_or(0)
    }

    /// At a point counted from the tile's corner.
    #[inline]
    pub fn sample(&self, at: [f32; 3]) -> Sample {
        let [x, y, z] = at.map(|at| (at as usize).min(31));
        let crossed = self.crossed(y, z) >> x & 1 == 1;
        let open = if crossed { Occupancy::Free } else { Occupancy::Unknown };
        let Some((disc, height, aside)) = self.nearest_disc(at) else {
            return Sample { distance: self.reach, gradient: [0.0; 3], occupancy: open };
        };
        let beyond = (aside - DISC_RADIUS).max(0.0);
        let distance = (height * height + beyond * beyond).sqrt();
        let outward = (Point::from(at) - disc.at - disc.normal * height) * (beyond / aside.max(1e-6));
        let away = if distance > 1e-4 { (disc.normal * height + outward) / distance } else { disc.normal };
        // Neighbouring discs leave gaps between them.
        let faces = height.abs() >= beyond || aside < 0.9;
        let behind = faces && height <= 0.0 && !disc.thin && distance <= if crossed { 1.0 } else { THICKNESS };
        if behind {
            let gradient = if distance > 1e-4 { -away } else { away }.into();
            return Sample { distance: -distance, gradient, occupancy: Occupancy::Occupied };
        }
        let occupancy = match disc.thin && distance < CONTACT {
            true => Occupancy::Occupied,
            false if aside <= APPROACH[1] && disc.approached[usize::from(height < 0.0)] && distance <= APPROACH[0] => {
                Occupancy::Free
            }
            false => open,
        };
        Sample {
            distance: if occupancy == Occupancy::Occupied { -0.0 } else { distance },
            gradient: away.into(),
            occupancy,
        }
    }

    /// With the point's height above its plane, and its distance from its axis.
    #[inline(always)]
    fn nearest_disc(&self, at: [f32; 3]) -> Option<(&Disc, f32, f32)> {
        let [x, y, z] = at.map(|at| ((at - 0.5) as usize).min(30));
        let corners = self.nearest.get((z * 32 + y) * 32 + x..)?.get(..1058)?;
        let (mut best, mut least, mut last) = (None, self.reach * self.reach, u16::MAX);
        for index in [0, 1, 33, 32, 1056, 1057, 1025, 1024].map(|step| corners[step]) {
            if let Some(disc) = self.discs.get(usize::from(index)).filter(|_| index != last) {
                let offset = Point::from(at) - disc.at;
                let height = offset.dot(&disc.normal);
                let aside = (offset.norm_squared() - height * height).max(0.0).sqrt();
                let squared = height * height + (aside - DISC_RADIUS).max(0.0).powi(2);
                (best, least) = if squared < least { (Some((disc, height, aside)), squared) } else { (best, least) };
            }
            last = index;
        }
        best
    }
}
