//! How long each kind of work takes, for reports and as Prometheus histograms.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use metrics::{describe_histogram, histogram, with_local_recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use parking_lot::Mutex;
use serde::Serialize;

const BUCKETS: [f64; 14] = [0.001, 0.002, 0.004, 0.008, 0.016, 0.033, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0, 5.0];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Work {
    Decode,
    Stereo,
    Odometry,
    Tracking,
    Integrate,
    FreeSpace,
    Esdf,
    Mesh,
    Regularize,
    Backend,
    Fusion,
    Swap,
}

impl Work {
    const ALL: [Self; 12] = [
        Self::Decode,
        Self::Stereo,
        Self::Odometry,
        Self::Tracking,
        Self::Integrate,
        Self::FreeSpace,
        Self::Esdf,
        Self::Mesh,
        Self::Regularize,
        Self::Backend,
        Self::Fusion,
        Self::Swap,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Decode => "decode",
            Self::Odometry => "odometry",
            Self::Tracking => "tracking",
            Self::Integrate => "integrate",
            Self::Stereo => "stereo",
            Self::FreeSpace => "free_space",
            Self::Esdf => "esdf",
            Self::Mesh => "mesh",
            Self::Regularize => "regularize",
            Self::Backend => "backend",
            Self::Fusion => "fusion",
            Self::Swap => "swap",
        }
    }
}

/// One stage's line in a report.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Timing {
    /// The total over the number of integrated frames.
    pub ms_per_frame: f64,
    /// Of one call, which for `mesh` and `swap` may cover several frames.
    pub p99_ms: f64,
    pub total_s: f64,
}

struct Record {
    micros: Histogram<u64>,
    total: Duration,
    exported: metrics::Histogram,
}

pub(crate) struct Timings {
    /// The pipeline's own, so that a program that embeds it keeps the global recorder for itself.
    pub recorder: PrometheusRecorder,
    records: Mutex<[Record; Work::ALL.len()]>,
    latency: metrics::Histogram,
}

impl Timings {
    pub fn new() -> Self {
        let recorder = PrometheusBuilder::new().set_buckets(&BUCKETS).expect("there are buckets").build_recorder();
        let (records, latency) = with_local_recorder(&recorder, || {
            describe_histogram!(
                "voxeld_stage_duration_seconds",
                "Time for one frame, or for one update of the mesh or the store."
            );
            describe_histogram!(
                "voxeld_frame_to_delta_seconds",
                "Time from a frame's arrival until its mesh is offered."
            );
            let record = |work: Work| Record {
                micros: Histogram::new(2).expect("two digits are a valid precision"),
                total: Duration::ZERO,
                exported: histogram!("voxeld_stage_duration_seconds", "stage" => work.name()),
            };
            (Work::ALL.map(record), histogram!("voxeld_frame_to_delta_seconds"))
        });
        Self { recorder, records: Mutex::new(records), latency }
    }

    /// Runs `task` and records its time.
    pub fn time<T>(&self, work: Work, task: impl FnOnce() -> T) -> (T, Duration) {
        let start = Instant::now();
        let result = task();
        let time = start.elapsed();
        self.record(work, time);
        (result, time)
    }

    pub(super) fn record(&self, work: Work, time: Duration) {
        let record = &mut self.records.lock()[work as usize];
        // It grows to fit, and fails only beyond what a clock can measure.
        let _ = record.micros.record(time.as_micros() as u64);
        record.total += time;
        record.exported.record(time);
    }

    pub(super) fn offered(&self, arrived: Instant) {
        self.latency.record(arrived.elapsed());
    }

    /// Folds new samples into their buckets, which bounds their memory when nobody scrapes.
    pub(super) fn upkeep(&self) {
        self.recorder.handle().run_upkeep();
    }

    pub fn report(&self, frames: u64) -> BTreeMap<&'static str, Timing> {
        let timing = |record: &Record| Timing {
            ms_per_frame: record.total.as_secs_f64() * 1e3 / frames.max(1) as f64,
            p99_ms: record.micros.value_at_quantile(0.99) as f64 / 1e3,
            total_s: record.total.as_secs_f64(),
        };
        Work::ALL.map(Work::name).into_iter().zip(self.records.lock().iter().map(timing)).collect()
    }
}
