//! Surveys the topics until a sensor and its poses are found, and from then on feeds the pipeline.

use std::sync::Arc;
use std::task::{Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::NAMESPACE;
use super::dds::{Dds, Delivery, Subscription};
use crate::actors::{Pace, Pipeline};
use crate::formats::{FrameNames, OpenOptions, Plan, Record, Survey, Topic, Translator};
use crate::{Error, Result};

/// How long the topics are surveyed after the last new one, so that each has sent something...
const SETTLING: Duration = Duration::from_secs(3);
/// ...but no longer than this, where new ones keep coming.
const MAX_SETTLING: Duration = Duration::from_secs(15);
const ROUND: Duration = Duration::from_millis(250);
/// How long the sensor may be silent before that is told.
const SILENCE: Duration = Duration::from_secs(5);

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Hands on what comes in, for one round.
fn receive(subscriptions: &[Subscription], mut take: impl FnMut(Record)) {
    let (waker, end) = (Waker::from(Arc::new(Unpark(thread::current()))), Instant::now() + ROUND);
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        // One from each in turn, so that none waits for another's backlog.
        if subscriptions.iter().filter_map(|it| it.take(&waker)).map(&mut take).count() == 0 {
            thread::park_timeout(left);
        }
    }
}

/// `chosen` is called once, when mapping starts.
pub(super) fn run(
    dds: &Dds,
    options: &OpenOptions,
    pipeline: &Pipeline,
    chosen: impl FnOnce(&FrameNames) -> Result<()>,
) -> Result<()> {
    let mut subscriptions = Vec::new();
    let Some((plan, survey)) = discover(dds, options, pipeline, &mut subscriptions)? else { return Ok(()) };
    plan.found.iter().for_each(|(role, choice)| tracing::info!("{role}: {choice}"));
    survey.warnings().iter().chain(&plan.warnings).for_each(|warning| tracing::warn!("{warning}"));
    let (topics, frames) = (plan.topics(), plan.frames_topic().to_owned());
    subscriptions.retain(|subscription| topics.contains(&subscription.topic.name));
    chosen(&plan.frame_names(&survey))?;

    let (mut translator, (feed, _)) = (Translator::new(plan, &survey), pipeline.open_feed(Pace::Live));
    let mut heard = Some(Instant::now());
    while pipeline.takes_frames() {
        receive(&subscriptions, |record| {
            if record.topic.name == frames {
                heard = Some(Instant::now());
            }
            translator.add(&record);
            while let Some(reading) = translator.next_reading().filter(|_| pipeline.takes_frames()) {
                pollster::block_on(pipeline.submit(&feed, 0, reading));
            }
        });
        if heard.take_if(|heard| heard.elapsed() > SILENCE).is_some() {
            tracing::warn!("{frames}: nothing has come for {} s", SILENCE.as_secs());
        }
    }
    Ok(())
}

/// `None` if the service stops first. A robot's nodes start in any order, so what is lacking is told and waited for.
fn discover(
    dds: &Dds,
    options: &OpenOptions,
    pipeline: &Pipeline,
    subscriptions: &mut Vec<Subscription>,
) -> Result<Option<(Plan, Survey)>> {
    let (mut survey, mut told) = (Survey::default(), None);
    let (mut due, mut latest) = (Instant::now() + SETTLING, None);
    while pipeline.takes_frames() {
        let offered = dds.offered();
        for (topic, is_latched) in &offered {
            let is_new = subscriptions.iter().all(|known| known.topic.name != topic.name);
            if is_new && is_wanted(topic, &offered, options) {
                subscriptions.push(dds.subscribe(Arc::clone(topic), delivery(topic, *is_latched))?);
                due = (Instant::now() + SETTLING).min(*latest.get_or_insert(Instant::now() + MAX_SETTLING));
            }
        }
        receive(subscriptions, |record| survey.add(&record));
        if Instant::now() < due {
            continue;
        }
        let lack: Error = match Plan::find(&survey, options) {
            Ok(plan) => match plan.lack() {
                None => return Ok(Some((plan, survey))),
                Some(lack) => lack.clone(),
            },
            Err(error) => error,
        };
        // Some messages hold times, which differ each round.
        let gist = lack.to_string().replace(|c: char| c.is_ascii_digit(), "");
        if told.replace(gist.clone()) != Some(gist) {
            tracing::warn!("waiting for ROS 2: {lack}");
        }
        (due, latest) = (Instant::now() + 4 * ROUND, None);
    }
    Ok(None)
}

fn is_wanted(topic: &Topic, offered: &[(Arc<Topic>, bool)], options: &OpenOptions) -> bool {
    let is_named = options.ros.topics.iter().any(|name| name.trim_start_matches('/') == &topic.name[1..]);
    // Subscribing makes a camera's driver compress, for nothing where the raw images are there.
    let raw = topic.name.rsplit_once('/').filter(|_| topic.type_name.ends_with("CompressedImage"));
    let is_copy = raw.is_some_and(|(raw, _)| offered.iter().any(|(other, _)| other.name == raw));
    let is_own = topic.name.strip_prefix(NAMESPACE).is_some_and(|rest| rest.starts_with('/'));
    topic.is_read() && !is_own && (is_named || !is_copy)
}

fn delivery(topic: &Topic, is_latched: bool) -> Delivery {
    match topic.type_name.rsplit('/').next() {
        _ if is_latched && topic.is_static() => Delivery::Latched(100),
        Some("CameraInfo") if is_latched => Delivery::Latched(1),
        Some("Image" | "CompressedImage" | "PointCloud2" | "CustomMsg" | "CameraInfo") => Delivery::BestEffort(5),
        _ => Delivery::BestEffort(200),
    }
}
