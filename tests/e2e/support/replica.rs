//! A subscriber to the mesh, written from the comments of `mesh.proto` alone, so that it tests them too.

use std::array::from_fn;
use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

use super::wire::{self, mapping_client::MappingClient};
use super::{Mesh, patiently};

type SubmapKey = (u32, u64, u32);
/// The level, and the brick's place.
type PatchKey = (u32, [i32; 3]);

fn submap_key(id: Option<wire::SubmapId>) -> SubmapKey {
    id.map(|id| (id.robot, id.run, id.number)).unwrap()
}

impl wire::Transform {
    pub fn position(&self) -> [f64; 3] {
        self.translation.map_or([0.0; 3], |at| [at.x, at.y, at.z])
    }

    pub fn apply(&self, point: [f64; 3]) -> [f64; 3] {
        let (axis, w) = self.rotation.map_or(([0.0; 3], 1.0), |q| ([q.x, q.y, q.z], q.w));
        let cross = |v: [f64; 3]| from_fn(|a| axis[(a + 1) % 3] * v[(a + 2) % 3] - axis[(a + 2) % 3] * v[(a + 1) % 3]);
        let once = cross(point);
        let twice = cross(once);
        from_fn(|a| self.position()[a] + point[a] + 2.0 * (w * once[a] + twice[a]))
    }
}

pub struct Subscriber {
    pub patches: BTreeMap<(SubmapKey, PatchKey), Bytes>,
    /// Of all deltas so far.
    pub bytes: usize,
    pub cursor: Bytes,
    submaps: BTreeMap<SubmapKey, wire::Submap>,
    deltas: Streaming<wire::MeshDelta>,
}

impl Subscriber {
    pub async fn open(mut rpc: MappingClient<Channel>, request: wire::WatchMeshRequest) -> Result<Self, Status> {
        let deltas = patiently("a subscription", rpc.watch_mesh(request)).await?.into_inner();
        Ok(Self { patches: BTreeMap::new(), bytes: 0, cursor: Bytes::new(), submaps: BTreeMap::new(), deltas })
    }

    /// Subscribes again from its cursor, and keeps what it has.
    pub async fn resume(&mut self, rpc: MappingClient<Channel>) {
        let request = wire::WatchMeshRequest { cursor: self.cursor.clone(), ..Default::default() };
        self.deltas = Self::open(rpc, request).await.unwrap().deltas;
    }

    /// Waits for the next delta and applies it.
    pub async fn advance(&mut self) -> Result<wire::MeshDelta, Status> {
        let delta = patiently("a delta", self.deltas.message()).await?.ok_or(Status::ok("the stream ended"))?;
        if delta.reset {
            (self.submaps, self.patches) = Default::default();
        }
        self.submaps.extend(delta.submaps.iter().map(|submap| (submap_key(submap.id), submap.clone())));
        for group in &delta.patches {
            let submap = submap_key(group.id);
            assert!(self.submaps.contains_key(&submap), "a patch came before its submap");
            let key = |patch: &wire::Patch| (submap, (patch.level, [patch.x, patch.y, patch.z]));
            self.patches.extend(group.changed.iter().map(|patch| (key(patch), Bytes::copy_from_slice(&patch.data))));
            group.removed.iter().for_each(|patch| drop(self.patches.remove(&key(patch))));
        }
        for merged in delta.redirects.iter().map(|redirect| submap_key(redirect.from)) {
            self.submaps.remove(&merged);
            self.patches.retain(|(submap, _), _| *submap != merged);
        }
        (self.bytes, self.cursor) = (self.bytes + delta.encoded_len(), delta.cursor.clone());
        Ok(delta)
    }

    /// Follows until the daemon owes nothing, and returns the deltas on the way.
    pub async fn catch_up(&mut self) -> Vec<wire::MeshDelta> {
        let mut deltas = Vec::<wire::MeshDelta>::new();
        while !deltas.last().is_some_and(|delta| delta.caught_up) {
            deltas.push(self.advance().await.unwrap());
        }
        deltas
    }

    /// Whether it holds exactly the patches that the daemon counts.
    pub fn holds(&self, map: &wire::MapSize) -> bool {
        let checksum = self.patches.values().fold(0_u32, |sum, data| sum.wrapping_add(crc32fast::hash(data)));
        (self.patches.len() as u64, checksum) == (map.patches, map.checksum)
    }

    pub async fn reach(&mut self, map: &wire::MapSize) {
        while !self.holds(map) {
            self.advance().await.unwrap();
        }
    }

    /// In the map's frame. Neighbouring patches share no vertex.
    pub fn mesh(&self) -> Mesh {
        let mut mesh = Mesh::default();
        for ((submap, (level, brick)), data) in &self.patches {
            let submap = &self.submaps[submap];
            let unit = submap.voxel * f64::from(1 << level) / 64.0;
            decode(data, &mut mesh, |vertex| {
                let in_submap = from_fn(|a| (i64::from(brick[a]) * 512 + vertex[a]) as f64 * unit);
                submap.map_from_submap.unwrap().apply(corrected(submap, in_submap))
            });
        }
        mesh
    }
}

fn corrected(submap: &wire::Submap, vertex: [f64; 3]) -> [f64; 3] {
    let weighted = submap.corrections.iter().map(|correction| {
        let wire::Vector3 { x, y, z } = correction.anchor.unwrap();
        let squared: f64 = [x, y, z].iter().zip(vertex).map(|(anchor, at)| (at - anchor).powi(2)).sum();
        ((squared + 0.01).powi(-2), correction.corrected_from_fused.unwrap().apply(vertex))
    });
    let total: f64 = weighted.clone().map(|(weight, _)| weight).sum();
    if total == 0.0 { vertex } else { from_fn(|a| weighted.clone().map(|(weight, at)| weight / total * at[a]).sum()) }
}

fn decode(data: &[u8], mesh: &mut Mesh, place: impl Fn([i64; 3]) -> [f64; 3]) {
    let mut bits = Bits { data, at: 0 };
    let (vertices, triangles, first) = (bits.take(16) as usize, bits.take(16) as usize, mesh.vertices.len() as i64);
    let [x, y, z, green, red, blue] = [(); 6].map(|()| {
        let steps = bits.channel(vertices).into_iter().map(|n| if n % 2 == 0 { n / 2 } else { -(n + 1) / 2 });
        let mut sum = 0;
        Vec::from_iter(steps.map(|step| {
            sum += step;
            sum
        }))
    });
    for at in 0..vertices {
        mesh.vertices.push(place([x[at], y[at], z[at]]));
        mesh.colors.push([red[at], 0, blue[at]].map(|offset| (green[at] + offset).try_into().unwrap()));
    }
    let mut used = 0;
    for corners in bits.channel(3 * triangles).as_chunks().0 {
        mesh.triangles.push(corners.map(|n| {
            let index = first + used - n;
            used += i64::from(n == 0);
            index as u32
        }));
    }
    assert_eq!((used as usize, bits.at.div_ceil(8)), (vertices, data.len()));
}

struct Bits<'a> {
    data: &'a [u8],
    at: usize,
}

impl Bits<'_> {
    fn take(&mut self, count: i64) -> i64 {
        let start = self.at;
        self.at += count as usize;
        (start..self.at).fold(0, |value, at| 2 * value + i64::from(self.data[at / 8] >> (7 - at % 8) & 1))
    }

    fn channel(&mut self, length: usize) -> Vec<i64> {
        let k = self.take(4);
        let value = |_| ((0..).take_while(|_| self.take(1) == 0).count() as i64) << k | self.take(k);
        (0..length).map(value).collect()
    }
}
