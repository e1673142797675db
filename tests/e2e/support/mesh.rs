//! A triangle mesh, read from the PLY files that voxeld writes.

use std::collections::HashMap;
use std::fmt;

use bytes::Buf;

#[derive(Clone, Default, PartialEq)]
pub struct Mesh {
    pub vertices: Vec<[f64; 3]>,
    pub colors: Vec<[u8; 3]>,
    pub triangles: Vec<[u32; 3]>,
}

impl Mesh {
    pub fn from_ply(file: &[u8]) -> Self {
        const END: &[u8] = b"end_header\n";
        let (header, mut body) =
            file.split_at(file.windows(END.len()).position(|word| word == END).unwrap() + END.len());
        let header = str::from_utf8(header).unwrap();
        assert!(header.starts_with("ply\nformat binary_little_endian 1.0\n"), "{header}");
        let count = |element| header.lines().find_map(|line| line.strip_prefix(element)?.parse::<usize>().ok());
        let (mut mesh, double) = (Self::default(), header.contains("property double x"));
        for _ in 0..count("element vertex ").unwrap() {
            mesh.vertices.push([(); 3].map(|()| if double { body.get_f64_le() } else { body.get_f32_le().into() }));
            mesh.colors.push([(); 3].map(|()| body.get_u8()));
        }
        for _ in 0..count("element face ").unwrap() {
            assert_eq!(body.get_u8(), 3);
            mesh.triangles.push([(); 3].map(|()| body.get_u32_le()));
        }
        assert!(body.is_empty() && mesh.triangles.as_flattened().iter().all(|&at| (at as usize) < mesh.vertices.len()));
        mesh
    }

    /// The least and the greatest coordinate along an axis.
    pub fn span(&self, axis: usize) -> (f64, f64) {
        let along = self.vertices.iter().map(|vertex| vertex[axis]);
        along.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), at| (low.min(at), high.max(at)))
    }

    /// The share of the points that have a vertex within `radius`.
    pub fn share_near(&self, points: &[[f64; 3]], radius: f64) -> f64 {
        let cell = |point: &[f64; 3]| point.map(|at| (at / radius).floor() as i64);
        let mut cells = HashMap::<_, Vec<_>>::new();
        self.vertices.iter().for_each(|vertex| cells.entry(cell(vertex)).or_default().push(vertex));
        let is_near = |point: &&[f64; 3]| {
            let [x, y, z] = cell(point);
            let around = (0..27).filter_map(|n| cells.get(&[x + n % 3 - 1, y + n / 3 % 3 - 1, z + n / 9 - 1]));
            around.flatten().any(|vertex| (0..3).map(|a| (vertex[a] - point[a]).powi(2)).sum::<f64>() <= radius.powi(2))
        };
        points.iter().filter(is_near).count() as f64 / points.len() as f64
    }

    /// Each vertex of either mesh lies within `radius` of one of the other.
    #[track_caller]
    pub fn assert_matches(&self, other: &Self, radius: f64) {
        let shares = [self.share_near(&other.vertices, radius), other.share_near(&self.vertices, radius)];
        assert_eq!(shares, [1.0; 2], "{self:?} is not {other:?}");
    }
}

/// Short enough for a failed comparison.
impl fmt::Debug for Mesh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (vertices, triangles) = (self.vertices.len(), self.triangles.len());
        write!(f, "{vertices} vertices and {triangles} triangles in {:.3?}", [0, 1, 2].map(|axis| self.span(axis)))
    }
}
