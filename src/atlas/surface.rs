//! The whole map as one surface, a piece at a time and in bounded memory.
//!
//! Submaps are merged before meshing, so overlaps leave no second sheet. Space is halved again and again. Only the
//! submaps round the present cell are open, and only vertices on the faces of unfinished cells are remembered.

use std::collections::VecDeque;
use std::sync::Arc;

use super::submap::LATTICE;
use super::union::{Part, Recent, Union};
use super::{Atlas, Situation, Submap};
use crate::config::VolumeSettings;
use crate::geometry::{Region, Warp};
use crate::mesh::{Patch, Welder, mesh_bricks};
use crate::volume::{BrickKey, BrickSet, CHUNK_VOXELS, ChunkKey, Regularized, SIDE, Source, Volume, Window};
use crate::{Config, Error, Mesh, Pose, Result};

/// The indices of this many submaps stay open after their last use.
const KEPT_OPEN: usize = 8;

/// A part of the map. The default is all of it, as it was fused.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Selection {
    pub region: Option<Region>,
    pub frame: Option<u64>,
    /// Of a trajectory: the number of one robot.
    pub robot: Option<u32>,
    /// The strength with which its surface is regularised.
    pub regularize: Option<f64>,
}

impl Selection {
    /// All of the map, regularised if the settings say so.
    pub fn all(config: &Config) -> Self {
        Self { regularize: config.regularize.strength(), ..Self::default() }
    }
}

struct Member {
    submap: Arc<Submap>,
    /// Taken at the start, if the submap may still change.
    snapshot: Option<Arc<Volume>>,
    situation: Arc<Situation>,
    /// In the finest chunks of the map, both included.
    bounds: [[i64; 3]; 2],
}

/// A box of the finest chunks, whose corners lie on the lattice. `high` is the first beyond it.
#[derive(Clone, Copy)]
struct Cell {
    low: [i64; 3],
    high: [i64; 3],
}

impl Cell {
    fn round(members: &[Member]) -> Self {
        let step = |at: i64| at.div_euclid(LATTICE.into()) * i64::from(LATTICE);
        let along = |axis: usize| members.iter().flat_map(move |member| member.bounds.map(|corner| step(corner[axis])));
        let high = std::array::from_fn(|a| along(a).max().unwrap_or(0) + i64::from(LATTICE));
        Self { low: std::array::from_fn(|a| along(a).min().unwrap_or(0)), high }
    }

    /// Cut across its longest side, so that the two share the least surface. `None` for one step of the lattice.
    fn halves(self) -> Option<[Self; 2]> {
        let (steps, axis) = (0..3).map(|a| ((self.high[a] - self.low[a]) / i64::from(LATTICE), a)).max()?;
        let (middle, [mut first, mut second]) = (self.low[axis] + steps / 2 * i64::from(LATTICE), [self; 2]);
        (first.high[axis], second.low[axis]) = (middle, middle);
        (steps > 1).then_some([first, second])
    }

    fn meets(self, [low, high]: [[i64; 3]; 2], margin: i64) -> bool {
        (0..3).all(|a| low[a] < self.high[a] + margin && high[a] >= self.low[a] - margin)
    }

    /// In metres, with all that its patches may reach.
    fn region(self, settings: &VolumeSettings) -> Region {
        let metres = |at: i64| at as f64 * settings.chunk();
        Region { low: self.low.map(|at| metres(at - 1)), high: self.high.map(|at| metres(at + 1)) }
    }
}

/// The submaps that hold voxels, in groups that can be merged: those of one frame and one voxel size.
fn groups(survey: &[(Arc<Submap>, Arc<Situation>)], frame: Option<u64>) -> Result<Vec<Vec<Member>>> {
    let (mut groups, mut submaps) = (Vec::<Vec<Member>>::new(), survey.to_vec());
    submaps.retain(|(_, situation)| frame.is_none_or(|frame| frame == situation.placement.frame));
    submaps.sort_by_key(|(_, situation)| situation.placement.part);
    for (submap, situation) in submaps {
        let snapshot = (!submap.is_finished()).then(|| submap.voxels.read()).transpose()?;
        let Some(Region { low, high }) = submap.bounds().map(|own| situation.placement.warp.bounds(&own)) else {
            continue;
        };
        let (kind, chunk) = ((situation.placement.frame, submap.place.settings), submap.place.settings.chunk());
        let bounds = [low.map(|at| at / chunk + 1e-3), high.map(|at| at / chunk - 1e-3)]
            .map(|at| at.map(|at| at.floor() as i64));
        let alike =
            |group: &&mut Vec<Member>| (group[0].situation.placement.frame, group[0].submap.place.settings) == kind;
        let member = Member { submap, snapshot, situation, bounds };
        match groups.iter_mut().find(alike) {
            Some(group) => group.push(member),
            None => groups.push(vec![member]),
        }
    }
    Ok(groups)
}

impl Atlas {
    /// Hands the surface to `take` in pieces, whose triangles count the vertices of the pieces before. About `room`
    /// bytes of voxels are open at a time.
    pub fn surface(
        &self,
        selection: Selection,
        room: usize,
        take: &mut (dyn FnMut(Mesh) -> Result<()> + Send),
    ) -> Result<()> {
        let (mut welder, _steady) = (Welder::default(), self.steady());
        let survey = &self.survey();
        for group in groups(survey, selection.frame)? {
            let (settings, window, open) = (group[0].submap.place.settings, Window::new(room), VecDeque::new());
            let (whole, recent) = (Cell::round(&group), Recent::new(room / 2));
            let mut walk = Walk { survey, settings, selection, whole, window, recent, open, welder: &mut welder, take };
            walk.descend(whole, &group.iter().collect::<Vec<_>>())?;
            walk.close(0);
            welder.forget([0; 3], |_| true);
        }
        Ok(())
    }

    /// The surface, in memory.
    pub fn mesh(&self, selection: Selection, room: usize) -> Result<Mesh> {
        let mut mesh = Mesh::default();
        self.surface(selection, room, &mut |piece| {
            mesh.append(piece);
            Ok(())
        })?;
        Ok(mesh)
    }
}

struct Walk<'a> {
    /// As of the start, since a correction may move submaps meanwhile.
    survey: &'a [(Arc<Submap>, Arc<Situation>)],
    settings: VolumeSettings,
    selection: Selection,
    whole: Cell,
    window: Window,
    recent: Arc<Recent>,
    /// The last one used comes first.
    open: VecDeque<(&'a Member, Arc<Part>)>,
    welder: &'a mut Welder,
    take: &'a mut (dyn FnMut(Mesh) -> Result<()> + Send),
}

impl<'a> Walk<'a> {
    /// False if nothing lies in the cell.
    fn descend(&mut self, cell: Cell, members: &[&'a Member]) -> Result<bool> {
        let outside = self.selection.region.is_some_and(|region| !region.meets(&cell.region(&self.settings)));
        if outside || !members.iter().any(|member| cell.meets(member.bounds, 0)) {
            return Ok(false);
        }
        let coarsest = 1 << (self.settings.levels - 1);
        let near: Vec<_> = members.iter().copied().filter(|member| cell.meets(member.bounds, coarsest)).collect();
        match cell.halves() {
            None => self.mesh(cell, &near)?,
            Some([first, second]) => match [self.descend(first, &near)?, self.descend(second, &near)?] {
                [true, true] => {}
                // Forgetting looks at every vertex, and can wait for a cell that joins two parts.
                [first, second] => return Ok(first || second),
            },
        }
        // A patch reaches at most half a brick beyond its own, and none comes from outside the whole.
        let (margin, whole) = (SIDE as i64 * coarsest, self.whole);
        let inset = |at: i64, outer: i64, side: i64| match at == outer {
            true => -side as f64 * f64::INFINITY,
            false => (at * i64::from(CHUNK_VOXELS) + side * margin) as f64,
        };
        let low = std::array::from_fn(|a| inset(cell.low[a], whole.low[a], 1));
        let done = Region { low, high: std::array::from_fn(|a| inset(cell.high[a], whole.high[a], -1)) };
        self.welder.forget(cell.low.map(|at| at * i64::from(CHUNK_VOXELS)), |at| done.holds(at));
        Ok(true)
    }

    fn mesh(&mut self, cell: Cell, members: &[&'a Member]) -> Result<()> {
        let parts = members.iter().map(|member| self.part(member)).collect::<Result<_>>()?;
        self.close(members.len() + KEPT_OPEN);
        let (union, VolumeSettings { voxel, levels, .. }) = (Union { parts, band: self.settings.band }, self.settings);
        let keys = (0..levels).flat_map(|level| {
            let (low, side) = (cell.low.map(|at| (at >> level) as i32), LATTICE >> level);
            (0..side.pow(3))
                .map(move |n| ChunkKey { level, at: std::array::from_fn(|a| low[a] + n / side.pow(a as u32) % side) })
        });
        let bricks: BrickSet = keys.map(|key| (key, union.mask(key))).collect();
        let in_metres = |at: [f64; 3]| at.map(|at| at * voxel);
        let finish = |key, patch: &Patch| match self.selection.region {
            Some(region) => patch.cut(key, |at| region.holds(in_metres(at))),
            None => patch.clone(),
        };
        let weld = |patches: Vec<(BrickKey, Patch)>| {
            patches.iter().for_each(|(key, patch)| self.welder.add(*key, patch, in_metres));
            if self.welder.vertices() > i32::MAX as u32 {
                return Err(Error::input("the mesh", "has more vertices than a file can index", "export it by region"));
            }
            (self.take)(std::mem::take(&mut self.welder.piece))
        };
        match self.selection.regularize {
            None => mesh_bricks((&union, levels), &bricks, &mut self.window, finish, weld),
            Some(strength) => {
                let source = Regularized { source: &union, band: union.band, strength };
                mesh_bricks((&source, levels), &bricks, &mut self.window, finish, weld)
            }
        }
    }

    fn part(&mut self, member: &'a Member) -> Result<Arc<Part>> {
        let known = self.open.iter().position(|(other, _)| std::ptr::eq(*other, member));
        let part = match known.and_then(|at| self.open.remove(at)) {
            Some((_, part)) => part,
            None => {
                let volume = member.snapshot.clone().map_or_else(|| member.submap.voxels.read(), Ok)?;
                let ghosts = member.submap.ghosts(&member.submap.vacated(&member.situation, self.survey)?, &volume)?;
                Arc::new(Part::new(&member.situation, (volume, ghosts), &Warp::rigid(Pose::identity()), &self.recent))
            }
        };
        self.open.push_front((member, part.clone()));
        Ok(part)
    }

    fn close(&mut self, kept: usize) {
        for (Member { submap, .. }, part) in self.open.drain(kept.min(self.open.len())..) {
            drop(part);
            submap.put_away(u64::MAX);
        }
    }
}
