//! Brings what the members know round a tile into the tile's own cells.

use nalgebra::{Matrix3, Vector3};

use super::{Disc, Member, PAGE, Point, Witness};
use crate::paging::Patience;
use crate::volume::space::{Reader, cell_of};
use crate::{Pose, Result};

/// Between a tile's cells and a member's. The latter are counted from `anchor`, so that both stay small.
pub(super) struct Frame {
    anchor: [i32; 3],
    own_from_tile: Matrix3<f32>,
    shift: Point,
    scale: f32,
}

impl Frame {
    pub fn new(tile: [i32; 3], cell: f64, own_cell: f64, field_from_member: &Pose) -> Self {
        let member_from_field = field_from_member.inverse();
        let corner = Vector3::from(member_from_field.transform(tile.map(|at| f64::from(at) * f64::from(PAGE) * cell)));
        let (corner, turn) = (corner / own_cell, member_from_field.0.rotation.to_rotation_matrix().into_inner());
        let anchor = corner.map(|at| at.round().clamp(-1e9, 1e9));
        Self {
            anchor: anchor.map(|at| at as i32).into(),
            own_from_tile: (turn * (cell / own_cell)).cast(),
            shift: (corner - anchor).cast(),
            scale: (cell / own_cell) as f32,
        }
    }

    #[inline(always)]
    fn own_cell(&self, at: Point) -> [i32; 3] {
        let cell = cell_of(self.own_from_tile * at + self.shift);
        std::array::from_fn(|a| self.anchor[a].saturating_add(cell[a]).clamp(-1 << 30, 1 << 30))
    }

    pub fn footprint(&self, margin: i32) -> [[i32; 3]; 2] {
        let corner =
            |n: usize| Point::from_fn(|a, _| [0.01 - margin as f32, (PAGE + margin) as f32 - 0.01][n >> a & 1]);
        (0..8).map(|n| self.own_cell(corner(n))).fold([[i32::MAX; 3], [i32::MIN; 3]], |[low, high], cell| {
            [std::array::from_fn(|a| low[a].min(cell[a])), std::array::from_fn(|a| high[a].max(cell[a]))]
        })
    }
}

/// The sites within `margin` of a tile, at most one a cell and each with its cell, and the tile's crossed cells.
#[expect(clippy::type_complexity, reason = "it is taken apart at once")]
pub(super) fn gather(
    tile: [i32; 3],
    cell: f64,
    margin: i32,
    members: &[Member],
) -> Result<(Vec<([i32; 3], Disc)>, Vec<u32>)> {
    let (side, mut discs) = ((PAGE + 2 * margin) as usize, Vec::new());
    let (mut taken, mut crossed) = (vec![0_u128; side * side], vec![0_u32; 1024 * members.len().min(1)]);
    let mut newer: Vec<(Frame, Reader, Witness)> = Vec::new();
    for member in members {
        let frame = Frame::new(tile, cell, member.cell, &member.field_from_member);
        let (mut reader, [low, high]) = (Reader::new(&member.space, Patience::Wait), frame.footprint(margin));
        let first = discs.len();
        let turn = frame.own_from_tile.transpose() / frame.scale;
        reader.sites(low, high, |page, site| {
            let own = Point::from_fn(|a, _| (page[a] - frame.anchor[a]) as f32) + site.position();
            let at = turn * (own - frame.shift) / frame.scale;
            let [x, y, z] = cell_of(at).map(|at| (at + margin) as usize);
            if x.max(y).max(z) < side
                && taken[z * side + y] >> x & 1 == 0
                && !newer.iter_mut().any(|(frame, reader, witness)| {
                    witness.overrules(&member.witness) && reader.is_vacant(frame.own_cell(at))
                })
            {
                taken[z * side + y] |= 1 << x;
                discs.push((
                    cell_of(at),
                    Disc { at, normal: turn * site.normal(), thin: site.thin, approached: [false; 2] },
                ));
            }
        });
        for (_, disc) in discs[first..].iter_mut().filter(|(cell, _)| cell.iter().all(|at| (-2..PAGE + 2).contains(at)))
        {
            let mut is_crossed = |height: f32| reader.is_crossed(frame.own_cell(disc.at + disc.normal * height));
            disc.approached =
                [1.0, -1.0].map(|side| (side > 0.0 || disc.thin) && [1.0, 2.0].iter().any(|it| is_crossed(side * it)));
        }
        for (row, bits) in crossed.iter_mut().enumerate() {
            for x in crate::paging::slots((!*bits).into()) {
                let centre = Point::new(x as f32, (row % 32) as f32, (row / 32) as f32).add_scalar(0.5);
                *bits |= u32::from(reader.is_crossed(frame.own_cell(centre))) << x;
            }
        }
        newer.push((frame, reader, member.witness));
    }
    newer.into_iter().try_for_each(|(_, reader, _)| reader.finish())?;
    Ok((discs, crossed))
}
