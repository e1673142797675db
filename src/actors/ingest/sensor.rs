//! What ingest keeps of each sensor.

use std::f64::consts::TAU;
use std::sync::Arc;

use crate::config::StereoSettings;
use crate::frame::{BodyBox, BodyMask, SensorKind, StereoRig};
use crate::stereo::StereoMatcher;
use crate::volume::View;
use crate::{Calibration, Camera, Result};

pub(super) struct Sensor {
    pub name: Arc<str>,
    pub calibration: Calibration,
    /// The kinds of doubt that were told since it was calibrated.
    told: Vec<&'static str>,
    /// With what it was made from.
    mask: Option<((BodyBox, Camera), BodyMask)>,
    matcher: Option<(StereoRig, StereoMatcher)>,
}

impl Sensor {
    pub fn new(calibration: Calibration) -> Self {
        let name = calibration.sensor.as_str().into();
        Self { name, calibration, told: Vec::new(), mask: None, matcher: None }
    }

    /// The angles that it spans, across and down. A laser is taken to look all round.
    pub fn spans(&self) -> [f64; 2] {
        let camera = match self.calibration.kind {
            SensorKind::Depth(rig) => rig.depth,
            SensorKind::Stereo(rig) => rig.left,
            SensorKind::Lidar => return [TAU, 0.0],
        };
        let span = |pixels: u32, focal: f64| 2.0 * (f64::from(pixels) / 2.0 / focal.abs()).atan();
        [span(camera.width, camera.fx), span(camera.height, camera.fy)]
    }

    pub fn matcher(&mut self, rig: &StereoRig, settings: StereoSettings) -> Result<&mut StereoMatcher> {
        self.matcher.take_if(|(made_for, _)| made_for != rig);
        match &mut self.matcher {
            Some((_, matcher)) => Ok(matcher),
            none => Ok(&mut none.insert((*rig, StereoMatcher::new(rig, settings.quality, settings.max_disparity)?)).1),
        }
    }

    /// True the first time for each kind.
    pub fn is_news(&mut self, kind: &'static str) -> bool {
        let news = !self.told.contains(&kind);
        self.told.extend(news.then_some(kind));
        news
    }

    /// Takes the robot's body out of a view, and counts the readings that go.
    pub fn cut_body(&mut self, view: &mut View, body: BodyBox) -> u64 {
        let source = (body, view.camera);
        self.mask.take_if(|(made_from, _)| *made_from != source);
        let (_, mask) = self.mask.get_or_insert_with(|| (source, body.mask(&view.camera)));
        mask.cut(&mut view.depth, view.metres_per_unit)
    }
}
