//! The calls that add to the map's graph, and the one that shows it.

use std::collections::BTreeSet;
use std::sync::Arc;

use tonic::{Response, Status};

use super::convert::{point, required};
use super::hub::{Hub, off_runtime};
use super::wire;
use crate::actors::{Reach, Shared};
use crate::atlas::LinkKind;
use crate::backend::{Closure, Diagram, Moment, Position};
use crate::geometry::check_position;
use crate::graph::{Measure, Standing};
use crate::{Error, Result, Stamp};

impl TryFrom<wire::SensorTime> for Moment {
    type Error = Error;

    fn try_from(wire::SensorTime { sensor, stamp_ns, robot }: wire::SensorTime) -> Result<Self> {
        Ok(Self { robot, sensor, stamp: Stamp::from_nanos(stamp_ns) })
    }
}

impl Hub {
    async fn add_link(
        &self,
        add: impl FnOnce(&Shared) -> Result<()> + Send + 'static,
    ) -> Result<Response<wire::LinkAdded>, Status> {
        let (shared, _seat) = (Arc::clone(&self.pipeline.shared), self.queries.wait().await);
        // The frames that it names may still be on their way.
        self.pipeline.wait_unless_frozen(Reach::Fused).await;
        off_runtime(move || add(&shared)).await?;
        self.pipeline.prompt_backend();
        Ok(Response::new(wire::LinkAdded {}))
    }

    pub async fn add_closure(&self, request: wire::AddClosureRequest) -> Result<Response<wire::LinkAdded>, Status> {
        self.add_link(move |shared| {
            let ends = [required("first", request.first)?, required("second", request.second)?];
            let first_from_second = required("first_from_second", request.first_from_second)?;
            Closure { ends, first_from_second, covariance: request.covariance }.add(&shared.atlas, &shared.config)
        })
        .await
    }

    pub async fn add_position(&self, request: wire::AddPositionRequest) -> Result<Response<wire::LinkAdded>, Status> {
        self.add_link(move |shared| {
            request.position.ok_or_else(|| Error::input("position", "is missing", "set it"))?;
            let (moment, position, antenna) =
                (required("time", request.time)?, point(request.position), point(request.antenna));
            check_position(position).map_err(|error| error.within("position"))?;
            check_position(antenna).map_err(|error| error.within("antenna"))?;
            Position { moment, antenna, position, covariance: request.covariance }.add(&shared.atlas, &shared.config)
        })
        .await
    }

    pub async fn graph(&self) -> Result<Response<wire::Graph>, Status> {
        let (atlas, _seat) = (Arc::clone(&self.pipeline.shared.atlas), self.queries.wait().await);
        off_runtime(move || Ok(Response::new(Diagram::of(&atlas).into()))).await
    }
}

impl From<Diagram> for wire::Graph {
    fn from(Diagram { graph, situations, links, .. }: Diagram) -> Self {
        let nodes = situations.iter().map(|it| wire::GraphNode {
            id: Some(it.place.id.into()),
            position: Some(it.pose().transform(it.centre()).into()),
            frame: it.placement.frame,
        });
        let decided = graph.factors.iter().zip(links).filter(|(factor, _)| factor.standing != Standing::New);
        let edges = decided.map(|(factor, (_, link))| {
            let ends = match factor.measure {
                Measure::Pivot(ends) => ends.map(|(node, _)| node as u32),
                Measure::Position { node, .. } => [node as u32; 2],
            };
            (ends, link.kind, factor.standing == Standing::Dropped)
        });
        let edge = |([first, second], kind, dropped): ([u32; 2], LinkKind, bool)| wire::GraphEdge {
            first,
            second,
            kind: kind.name().into(),
            dropped,
        };
        Self { nodes: nodes.collect(), edges: edges.collect::<BTreeSet<_>>().into_iter().map(edge).collect() }
    }
}
