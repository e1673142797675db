//! The flags of a robot that has a station.

use std::path::PathBuf;

use nalgebra::{Isometry3, Vector3};

use super::access::connect_options;
use super::serve::Part;
use crate::api::UplinkOptions;
use crate::config::Correct;
use crate::{Config, ConnectOptions, Pose, Result};

#[derive(clap::Args)]
#[command(next_help_heading = "Station")]
pub(super) struct Identity {
    /// This robot's name at the station [default: the computer's]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Where this run's odometry frame lies in the station's map: metres and degrees, or a quaternion in place of YAW
    #[arg(long, value_name = "X,Y,Z,YAW", value_parser = start_pose, allow_hyphen_values = true)]
    start_pose: Option<Pose>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Station", mut_group("Identity", |group| group.requires("station")))]
pub(super) struct Station {
    /// Send finished submaps to this station, such as http://10.0.0.2:7700
    #[arg(long, value_name = "URL")]
    station: Option<String>,
    #[command(flatten)]
    identity: Identity,
    /// A file with this robot's token [or env: VOXELD_STATION_TOKEN]
    #[arg(long, value_name = "FILE", requires = "station")]
    station_token_file: Option<PathBuf>,
    /// Trust this PEM certificate for the station, in place of the system's
    #[arg(long, value_name = "FILE", requires = "station")]
    station_tls_ca: Option<PathBuf>,
    /// This robot's own PEM certificate, for a station that asks for one
    #[arg(long, value_name = "FILE", requires_all = ["station", "station_tls_key"])]
    station_tls_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "station_tls_cert")]
    station_tls_key: Option<PathBuf>,
}

fn start_pose(text: &str) -> Result<Pose, String> {
    let numbers = text.split(',').map(|number| number.trim().parse()).collect::<Result<Vec<f64>, _>>();
    let (position, turn) = match numbers.as_deref() {
        Ok(&[x, y, z, yaw]) => ([x, y, z], Pose(Isometry3::rotation(Vector3::z() * yaw.to_radians())).rotation_xyzw()),
        Ok(&[x, y, z, i, j, k, w]) => ([x, y, z], [i, j, k, w]),
        _ => return Err("give X,Y,Z,YAW or X,Y,Z,QX,QY,QZ,QW, with commas between the numbers".into()),
    };
    Pose::new(position, turn).map_err(|error| error.to_string())
}

impl Identity {
    pub fn is_given(&self) -> bool {
        self.name.is_some() || self.start_pose.is_some()
    }

    pub fn options(&self, url: &str, connect: ConnectOptions, config: &Config) -> UplinkOptions {
        let name = self.name.clone().unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into());
        let (bandwidth, follows) = (config.uplink.bandwidth, config.backend.correct == Correct::Station);
        UplinkOptions { url: url.into(), connect, name, bandwidth, start: self.start_pose, follows }
    }
}

impl Station {
    pub fn part(&self, config: &mut Config) -> Result<Part> {
        let Some(url) = &self.station else { return Ok(Part::Robot(None)) };
        config.uplink.linked = true;
        let identity = self.station_tls_cert.as_deref().zip(self.station_tls_key.as_deref());
        let connect = connect_options(
            (self.station_token_file.as_deref(), "VOXELD_STATION_TOKEN"),
            self.station_tls_ca.as_deref(),
            identity,
        )?;
        Ok(Part::Robot(Some(Box::new(self.identity.options(url, connect, config)))))
    }
}
