//! ROS 2's topics as DDS has them. Messages pass as bytes.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::task::Waker;
use std::time::SystemTime;

use bytes::Bytes;
use rustdds::no_key::{DataWriter, Decode, DeserializerAdapter, SerializerAdapter, SimpleDataReader};
use rustdds::policy::{Durability, History, Reliability, ResourceLimits};
use rustdds::{
    DomainParticipant, DomainParticipantBuilder, GUID, Publisher, QosPolicies, QosPolicyBuilder,
    RepresentationIdentifier, Subscriber, TopicKind,
};

use super::cdr::Cdr;
use crate::formats::{Encoding, Record, Topic};
use crate::{Error, Result, Stamp};

/// Higher ones have no ports.
const MAX_DOMAIN: u16 = 232;

#[derive(Clone)]
struct Raw;

impl DeserializerAdapter<Bytes> for Raw {
    type Error = Infallible;
    type Decoded = Bytes;

    fn supported_encodings() -> &'static [RepresentationIdentifier] {
        &[RepresentationIdentifier::CDR_LE, RepresentationIdentifier::CDR_BE]
    }

    fn transform_decoded(decoded: Bytes) -> Bytes {
        decoded
    }
}

impl Decode<'_, Bytes> for Raw {
    type Error = Infallible;

    /// With the four bytes in front that a bag keeps too.
    fn decode_bytes(self, body: &[u8], encoding: RepresentationIdentifier) -> Result<Bytes, Infallible> {
        Ok([&encoding.to_bytes(), &[0; 2], body].concat().into())
    }
}

impl SerializerAdapter<Bytes> for Raw {
    type Error = Infallible;

    fn output_encoding() -> RepresentationIdentifier {
        RepresentationIdentifier::CDR_LE
    }

    fn to_bytes(body: &Bytes) -> Result<Bytes, Infallible> {
        Ok(body.clone())
    }
}

/// How a topic's messages are delivered.
#[derive(Clone, Copy)]
pub(super) enum Delivery {
    /// ROS's profile for sensors: what is lost stays lost.
    BestEffort(i32),
    /// Of the newest so many.
    Reliable(i32),
    /// Likewise, and to those who come later.
    Latched(i32),
    /// Of all. A full queue makes the writer wait, and then fail.
    Complete(i32),
}

impl Delivery {
    fn policies(self) -> QosPolicies {
        let (Self::BestEffort(depth) | Self::Reliable(depth) | Self::Latched(depth) | Self::Complete(depth)) = self;
        let reliable = Reliability::Reliable { max_blocking_time: rustdds::Duration::from_secs(5) };
        QosPolicyBuilder::new()
            .reliability(if matches!(self, Self::BestEffort(_)) { Reliability::BestEffort } else { reliable })
            .durability(if matches!(self, Self::Latched(_)) {
                Durability::TransientLocal
            } else {
                Durability::Volatile
            })
            .history(if matches!(self, Self::Complete(_)) { History::KeepAll } else { History::KeepLast { depth } })
            .resource_limits(ResourceLimits { max_samples: depth, max_instances: 1, max_samples_per_instance: depth })
            .build()
    }
}

pub(super) struct Dds {
    participant: DomainParticipant,
    subscriber: Subscriber,
    publisher: Publisher,
}

fn failure(error: impl std::fmt::Display) -> Error {
    Error::other(format_args!("DDS: {error}"))
}

impl Dds {
    pub fn join() -> Result<Self> {
        let variable = |name| std::env::var(name).unwrap_or_default();
        let domain = match variable("ROS_DOMAIN_ID").trim() {
            "" => 0,
            text => text.parse().ok().filter(|&domain| domain <= MAX_DOMAIN).ok_or_else(|| {
                Error::input(
                    "ROS_DOMAIN_ID",
                    format_args!("{text:?} is no domain"),
                    format_args!("give 0 to {MAX_DOMAIN}"),
                )
            })?,
        };
        let mut builder = DomainParticipantBuilder::new(domain);
        if variable("ROS_LOCALHOST_ONLY") == "1" || variable("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST" {
            builder = builder.with_only_networks([Ipv4Addr::LOCALHOST]);
        }
        let (participant, plain) = (builder.build().map_err(failure)?, QosPolicies::default());
        tracing::info!("joined ROS 2 domain {domain}");
        let subscriber = participant.create_subscriber(&plain).map_err(failure)?;
        Ok(Self { publisher: participant.create_publisher(&plain).map_err(failure)?, subscriber, participant })
    }

    /// What others publish, each with whether it is kept for those who come later.
    pub fn offered(&self) -> Vec<(Arc<Topic>, bool)> {
        let offers = self.participant.discovered_writers().into_iter().map(|writer| writer.publication_topic_data);
        let offers = offers.filter_map(|offer| {
            let (package, name) = offer.type_name.strip_suffix('_')?.split_once("::msg::dds_::")?;
            let (topic, type_name) = (offer.topic_name.strip_prefix("rt/")?, format!("{package}/{name}"));
            let is_kept = offer.durability >= Some(Durability::TransientLocal);
            let is_latched = is_kept && offer.reliability != Some(Reliability::BestEffort);
            Some((Topic::new(topic.as_bytes(), type_name.as_bytes(), Encoding::Cdr), is_latched))
        });
        offers.collect()
    }

    fn topic(&self, name: &str, type_name: &str, delivery: Delivery) -> Result<rustdds::Topic> {
        let (name, type_name) = (format!("rt{name}"), format!("{}_", type_name.replace('/', "::msg::dds_::")));
        self.participant.create_topic(name, type_name, &delivery.policies(), TopicKind::NoKey).map_err(failure)
    }

    pub fn subscribe(&self, topic: Arc<Topic>, delivery: Delivery) -> Result<Subscription> {
        let known = self.topic(&topic.name, &topic.type_name, delivery)?;
        let reader = self.subscriber.create_simple_datareader_no_key(&known, Some(delivery.policies()));
        Ok(Subscription { topic, reader: reader.map_err(failure)? })
    }

    pub fn advertise(&self, name: &str, type_name: &str, delivery: Delivery) -> Result<Publication> {
        let topic = self.topic(name, type_name, delivery)?;
        let writer = self.publisher.create_datawriter_no_key(&topic, Some(delivery.policies())).map_err(failure)?;
        Ok(Publication { name: format!("rt{name}"), participant: self.participant.clone(), writer })
    }
}

pub(super) struct Subscription {
    pub topic: Arc<Topic>,
    reader: SimpleDataReader<Bytes, Raw>,
}

impl Subscription {
    /// The next message. If there is none, `waker` is woken when one comes.
    pub fn take(&self, waker: &Waker) -> Option<Record> {
        self.reader.set_waker(Some(waker.clone()));
        self.reader.drain_read_notifications();
        let data = self.reader.try_take_one_with(Raw).ok()??.into_value();
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Some(Record { topic: Arc::clone(&self.topic), time: Stamp::from_nanos(now.as_nanos() as i64), data })
    }
}

pub(super) struct Publication {
    name: String,
    participant: DomainParticipant,
    writer: DataWriter<Bytes, Raw>,
}

impl Publication {
    pub fn subscribers(&self) -> BTreeSet<GUID> {
        let readers = self.participant.discovered_readers().into_iter().map(|reader| reader.subscription_topic_data);
        readers.filter(|reader| *reader.topic_name() == self.name).map(|reader| reader.key()).collect()
    }

    pub fn send(&self, Cdr(mut message): Cdr) -> Result<()> {
        // DDS carries whole words.
        message.resize(message.len().next_multiple_of(4), 0);
        self.writer.write(message.into(), None).map_err(failure)
    }
}
