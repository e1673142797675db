//! A bag's topics and frame tree, and what was chosen from them.

use std::fmt::{Display, Formatter, Result};

use serde::Serialize;

use super::display::line;
use crate::formats::bag::Surveyed;
use crate::formats::ros::{Cadence, Edge, Facts, Sample};

/// In seconds. A longer delay is no latency, but another clock.
const OTHER_CLOCK: f64 = 2.0;

#[derive(Debug, Serialize)]
pub(super) struct BagSummary {
    pub storage: &'static str,
    files: usize,
    messages: u64,
    duration_s: f64,
    topics: Vec<TopicSummary>,
    frame_tree: Vec<Transform>,
    /// By role.
    pub chosen: serde_json::Map<String, serde_json::Value>,
}

#[derive(Debug, Serialize)]
struct Rhythm {
    /// From the median interval, so that gaps do not lower it.
    rate_hz: Option<f64>,
    gaps: u64,
    longest_interval_s: f64,
    steps_back: u64,
}

#[derive(Debug, Serialize)]
struct TopicSummary {
    name: String,
    #[serde(rename = "type")]
    type_name: String,
    messages: u64,
    unusable: u64,
    frame: String,
    first_stamp_ns: Option<i64>,
    last_stamp_ns: Option<i64>,
    #[serde(flatten)]
    rhythm: Rhythm,
    /// The mean time from a stamp to its recording.
    clock_offset_s: Option<f64>,
    first: Option<Sample>,
}

#[derive(Debug, Serialize)]
struct Transform {
    parent: String,
    child: String,
    #[serde(rename = "static")]
    is_static: bool,
    moves: bool,
    #[serde(flatten)]
    rhythm: Rhythm,
    translation: [f64; 3],
    rotation_xyzw: [f64; 4],
}

impl From<&Cadence> for Rhythm {
    fn from(stamps: &Cadence) -> Self {
        let (rate_hz, steps_back) = (stamps.usual().map(f64::recip), stamps.steps_back);
        Self { rate_hz, gaps: stamps.gaps(), longest_interval_s: stamps.longest, steps_back }
    }
}

impl BagSummary {
    pub fn of(bag: &Surveyed) -> Self {
        let topic = |facts: &Facts| TopicSummary {
            name: facts.name().into(),
            type_name: facts.topic.type_name.clone(),
            messages: facts.count,
            unusable: facts.faults.as_ref().map_or(0, |faults| faults.0),
            frame: facts.frame.clone(),
            first_stamp_ns: facts.stamps.span.map(|span| span.0.nanos()),
            last_stamp_ns: facts.stamps.span.map(|span| span.1.nanos()),
            rhythm: (&facts.stamps).into(),
            clock_offset_s: facts.delay(),
            first: facts.first.clone(),
        };
        let transform = |edge: &Edge| Transform {
            parent: edge.parent.clone(),
            child: edge.child.clone(),
            is_static: edge.is_static,
            moves: edge.moves,
            rhythm: (&edge.stamps).into(),
            translation: edge.pose.translation(),
            rotation_xyzw: edge.pose.rotation_xyzw(),
        };
        let survey = &bag.survey;
        Self {
            storage: bag.kind(),
            files: bag.files(),
            messages: survey.topics.values().map(|facts| facts.count).sum(),
            duration_s: survey.times.seconds(),
            topics: survey.topics.values().map(topic).collect(),
            frame_tree: survey.tree.edges().map(transform).collect(),
            chosen: serde_json::Map::new(),
        }
    }

    /// Sensors whose clocks differ from each other. That all differ from the recorder's does no harm.
    pub fn clock_warning(&self) -> Option<String> {
        let sensors = self.topics.iter().filter(|it| it.messages > 1 && !matches!(it.first, Some(Sample::Camera(_))));
        let offsets = sensors.filter_map(|topic| Some((topic.clock_offset_s?, &topic.name)));
        let order = |a: &(f64, _), b: &(f64, _)| a.0.total_cmp(&b.0);
        let ((least, early), (most, late)) = (offsets.clone().min_by(order)?, offsets.max_by(order)?);
        let apart = most - least;
        (apart > OTHER_CLOCK)
            .then(|| format!("the stamps of {late} lag those of {early} by {apart:.3} s; use one clock"))
    }

    fn branch(&self, f: &mut Formatter, parent: &str, depth: usize) -> Result {
        for Transform { child, is_static, moves, rhythm, .. } in self.frame_tree.iter().filter(|it| it.parent == parent)
        {
            let how = match (is_static, moves) {
                (true, _) => "static".into(),
                (false, true) => format!("moves{rhythm}"),
                (false, false) => format!("constant{rhythm}"),
            };
            writeln!(f, "    {:1$}{child}: {how}", "", 2 * depth)?;
            if depth < 64 {
                self.branch(f, child, depth + 1)?;
            }
        }
        Ok(())
    }
}

impl Display for Rhythm {
    fn fmt(&self, f: &mut Formatter) -> Result {
        if let Some(rate) = self.rate_hz {
            write!(f, ", {rate:.1} Hz")?;
        }
        if self.gaps > 0 {
            write!(f, ", gaps: {} of up to {:.3} s", self.gaps, self.longest_interval_s)?;
        }
        if self.steps_back > 0 { write!(f, ", steps back: {}", self.steps_back) } else { Ok(()) }
    }
}

impl Display for Sample {
    fn fmt(&self, f: &mut Formatter) -> Result {
        match self {
            Self::Picture(look) => write!(f, "{} x {} {}", look.size.0, look.size.1, look.encoding),
            Self::Camera(info) => write!(f, "{} x {}, fx {}", info.width, info.height, info.k[0] as f32),
            Self::Cloud { points, fields } => write!(f, "{points} points of {}", fields.join(" ")),
            Self::Scan { beams } => write!(f, "{beams} beams"),
            Self::Imu { angular_velocity, acceleration } => {
                write!(f, "first {angular_velocity:.3?} rad/s and {acceleration:.2?} m/s²")
            }
            Self::Fix { latitude, longitude, altitude } => {
                write!(f, "first {latitude:.6}°, {longitude:.6}°, {altitude:.1} m")
            }
            Self::Pose { child, translation, .. } => write!(f, "first {child:?} at {translation:.2?}"),
            Self::DepthUnits { metres_per_unit } => write!(f, "{metres_per_unit} m"),
        }
    }
}

impl Display for BagSummary {
    fn fmt(&self, f: &mut Formatter) -> Result {
        let parts = if self.files > 1 { format!(", in {} files", self.files) } else { String::new() };
        line(f, "messages", format_args!("{} over {:.2} s{parts}", self.messages, self.duration_s))?;
        // A recorder's settings can take hundreds of topics, of one message each.
        let is_minor = |topic: &&TopicSummary| topic.clock_offset_s.is_none() && topic.messages == 1;
        let minor = Some(self.topics.iter().filter(is_minor).count()).filter(|&count| count > 10);
        writeln!(f, "  topics")?;
        for topic in self.topics.iter().filter(|topic| minor.is_none() || !is_minor(topic)) {
            write!(f, "    {}: {} {}{}", topic.name, topic.messages, topic.type_name, topic.rhythm)?;
            topic
                .clock_offset_s
                .iter()
                .try_for_each(|offset| write!(f, ", recorded {offset:.3} s after its stamps"))?;
            writeln!(f)?;
            topic.first.iter().try_for_each(|first| writeln!(f, "      {first}, in {:?}", topic.frame))?;
        }
        minor.iter().try_for_each(|count| writeln!(f, "    and {count} of one message each, which --json lists"))?;
        let is_root = |frame: &&String| self.frame_tree.iter().all(|it| it.child != **frame);
        let roots: std::collections::BTreeSet<_> =
            self.frame_tree.iter().map(|it| &it.parent).filter(is_root).collect();
        if roots.is_empty() {
            line(f, "frame tree", "none")?
        } else {
            writeln!(f, "  frame tree")?
        }
        roots.iter().try_for_each(|root| writeln!(f, "    {root}").and_then(|()| self.branch(f, root, 1)))?;
        self.chosen.iter().try_for_each(|(role, choice)| line(f, role, choice.as_str().unwrap_or_default()))
    }
}
