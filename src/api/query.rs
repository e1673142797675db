//! Distance queries on the wire: the daemon's side, and the client's.

use std::sync::Arc;

use tonic::{Response, Status};

use super::client::failure;
use super::convert::{optional, point};
use super::hub::{Hub, off_runtime};
use super::{Client, wire};
use crate::atlas::Probe;
use crate::geometry::Region;
use crate::{Error, Grid, Occupancy, PathCheck, RayCast, Result, Sample};

/// The most samples for each kind of call. With them, requests and answers stay below gRPC's usual 4 MiB.
const MOST_POINTS: usize = 1 << 17;
const MOST_IN_GRID: usize = 1 << 19;
const MOST_IN_WALKS: usize = 1 << 22;

const ORIGIN: Region = Region { low: [0.0; 3], high: [0.0; 3] };

const OCCUPANCIES: [(wire::Occupancy, Occupancy); 3] = [
    (wire::Occupancy::Unknown, Occupancy::Unknown),
    (wire::Occupancy::Free, Occupancy::Free),
    (wire::Occupancy::Occupied, Occupancy::Occupied),
];

fn to_wire(occupancy: Occupancy) -> i32 {
    OCCUPANCIES.iter().find(|(_, own)| *own == occupancy).map_or(0, |&(number, _)| number.into())
}

/// What a newer daemon may add is unknown.
fn from_wire(number: i32) -> Occupancy {
    OCCUPANCIES.iter().find(|&&(known, _)| number == known as i32).map_or(Occupancy::Unknown, |&(_, own)| own)
}

fn grouped<'a, T, const N: usize>(field: &str, items: &'a [T], mend: &str) -> Result<&'a [[T; N]]> {
    match items.as_chunks() {
        (groups, []) => Ok(groups),
        _ => Err(Error::input(field, format_args!("{} is no multiple of {N}", items.len()), mend)),
    }
}

fn points<'a>(field: &str, numbers: &'a [f64]) -> Result<&'a [[f64; 3]]> {
    grouped(field, numbers, "give x, y and z for each point")
}

impl Hub {
    async fn query<T: Send + 'static>(
        &self,
        limit: usize,
        ask: impl FnOnce(&mut Probe) -> Result<T> + Send + 'static,
    ) -> Result<Response<T>, Status> {
        let (shared, seat) = (Arc::clone(&self.pipeline.shared), self.queries.wait().await);
        off_runtime(move || (ask(&mut shared.field.probe(limit)?), seat).0).await.map(Response::new)
    }

    pub async fn distances(&self, request: wire::GetDistancesRequest) -> Result<Response<wire::Distances>, Status> {
        let ask = move |probe: &mut Probe| {
            let samples = probe.points(points("points", &request.points)?)?;
            Ok(wire::Distances {
                distances: samples.iter().map(|sample| sample.distance).collect(),
                gradients: samples.iter().flat_map(|sample| sample.gradient).collect(),
                occupancy: samples.iter().map(|sample| to_wire(sample.occupancy)).collect(),
            })
        };
        self.query(MOST_POINTS, ask).await
    }

    pub async fn check_paths(&self, request: wire::CheckPathsRequest) -> Result<Response<wire::PathChecks>, Status> {
        let ask = move |probe: &mut Probe| {
            let paths: Vec<_> =
                request.paths.iter().map(|path| points("paths", &path.points)).collect::<Result<_>>()?;
            let checks = probe.paths(&paths, request.radius)?.into_iter().map(|check| {
                let PathCheck { occupancy, free_length, clearance } = check;
                wire::PathCheck { occupancy: to_wire(occupancy), free_length, clearance }
            });
            Ok(wire::PathChecks { checks: checks.collect() })
        };
        self.query(MOST_IN_WALKS, ask).await
    }

    pub async fn cast_rays(&self, request: wire::CastRaysRequest) -> Result<Response<wire::RayCasts>, Status> {
        let ask = move |probe: &mut Probe| {
            let rays =
                grouped("the number of ends", points("ends", &request.ends)?, "give a start and an end for each ray")?;
            let casts =
                probe.rays(rays)?.into_iter().map(|RayCast { free_length, hit }| wire::RayCast { free_length, hit });
            Ok(wire::RayCasts { casts: casts.collect() })
        };
        self.query(MOST_IN_WALKS, ask).await
    }

    pub async fn grid(&self, request: wire::GridRequest, flat: bool) -> Result<Response<wire::Grid>, Status> {
        let ask = move |probe: &mut Probe| {
            let sample = if flat { Probe::slice } else { Probe::block };
            let Grid { origin, spacing, size, distances, occupancy } =
                sample(probe, optional("region", request.region)?.unwrap_or(ORIGIN), request.spacing)?;
            let ([size_x, size_y, size_z], origin) = (size.map(|size| size as u32), Some(origin.into()));
            let occupancy = occupancy.into_iter().map(to_wire).collect();
            Ok(wire::Grid { origin, spacing, size_x, size_y, size_z, distances, occupancy })
        };
        self.query(MOST_IN_GRID, ask).await
    }
}

impl From<wire::Grid> for Grid {
    fn from(wire::Grid { origin, spacing, size_x, size_y, size_z, distances, occupancy }: wire::Grid) -> Self {
        let (size, occupancy) =
            ([size_x, size_y, size_z].map(|size| size as usize), occupancy.into_iter().map(from_wire));
        Self { origin: point(origin), spacing, size, distances, occupancy: occupancy.collect() }
    }
}

fn grid_request(low: [f64; 3], high: [f64; 3], spacing: f64) -> wire::GridRequest {
    wire::GridRequest { region: Some(Region { low, high }.into()), spacing }
}

impl Client {
    /// As [`Mapper::distances`](crate::Mapper::distances). Many points take several calls.
    pub async fn distances(&self, points: &[[f64; 3]]) -> Result<Vec<Sample>> {
        let mut samples = Vec::with_capacity(points.len());
        for points in points.chunks(MOST_POINTS) {
            let request = wire::GetDistancesRequest { points: points.as_flattened().into() };
            let found = self.rpc.clone().get_distances(request).await.map_err(failure)?.into_inner();
            let all = found.distances.into_iter().zip(found.gradients.as_chunks().0).zip(found.occupancy);
            samples.extend(all.map(|((distance, &gradient), it)| Sample {
                distance,
                gradient,
                occupancy: from_wire(it),
            }));
        }
        Ok(samples)
    }

    /// As [`Mapper::check_paths`](crate::Mapper::check_paths).
    pub async fn check_paths(&self, paths: &[impl AsRef<[[f64; 3]]>], radius: f64) -> Result<Vec<PathCheck>> {
        let paths = paths.iter().map(|path| wire::Path { points: path.as_ref().as_flattened().into() }).collect();
        let found = self.rpc.clone().check_paths(wire::CheckPathsRequest { paths, radius }).await.map_err(failure)?;
        let own = |wire::PathCheck { occupancy, free_length, clearance }| PathCheck {
            occupancy: from_wire(occupancy),
            free_length,
            clearance,
        };
        Ok(found.into_inner().checks.into_iter().map(own).collect())
    }

    /// As [`Mapper::cast_rays`](crate::Mapper::cast_rays).
    pub async fn cast_rays(&self, rays: &[[[f64; 3]; 2]]) -> Result<Vec<RayCast>> {
        let request = wire::CastRaysRequest { ends: rays.as_flattened().as_flattened().into() };
        let casts = self.rpc.clone().cast_rays(request).await.map_err(failure)?.into_inner().casts;
        Ok(casts.into_iter().map(|wire::RayCast { free_length, hit }| RayCast { free_length, hit }).collect())
    }

    /// As [`Mapper::block`](crate::Mapper::block), with at most 524,288 samples.
    pub async fn block(&self, min: [f64; 3], max: [f64; 3], spacing: f64) -> Result<Grid> {
        Ok(self.rpc.clone().get_block(grid_request(min, max, spacing)).await.map_err(failure)?.into_inner().into())
    }

    /// As [`Mapper::slice`](crate::Mapper::slice), with at most 524,288 samples in the box.
    pub async fn slice(&self, min: [f64; 3], max: [f64; 3], spacing: f64) -> Result<Grid> {
        Ok(self.rpc.clone().get_slice(grid_request(min, max, spacing)).await.map_err(failure)?.into_inner().into())
    }
}
