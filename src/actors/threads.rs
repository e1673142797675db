//! A pool of threads for each kind of heavy work.
//!
//! A rayon thread that waits takes any other job of its pool. In a shared pool a save could so end up under an export,
//! or a frame that holds a submap's lock under a job that wants it.

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::{Error, Result};

pub(super) fn for_frames(name: &'static str) -> Result<ThreadPool> {
    build(name, ThreadPoolBuilder::new())
}

/// Of lower priority, so that frames come first. Only Linux has a priority for each thread.
pub(crate) fn in_background(name: &'static str) -> Result<ThreadPool> {
    yielding(name, 5)
}

/// Lower still, so that the live mesh comes first too.
pub(super) fn in_idle_time(name: &'static str) -> Result<ThreadPool> {
    yielding(name, 10)
}

fn yielding(name: &'static str, niceness: i32) -> Result<ThreadPool> {
    let yielding = ThreadPoolBuilder::new().start_handler(move |_| {
        if cfg!(target_os = "linux") {
            let _ = rustix::process::nice(niceness);
        }
    });
    build(name, yielding)
}

fn build(name: &'static str, builder: ThreadPoolBuilder) -> Result<ThreadPool> {
    let pool = builder.thread_name(move |number| format!("{name}-{number}")).build();
    pool.map_err(|error| Error::other(format_args!("cannot start the {name} threads: {error}")))
}
