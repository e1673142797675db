//! How `memory.limit` is shared out.

use crate::Config;

/// The program, its threads, the database's cache and a camera's tables.
const BASE: usize = 24 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    pub limit: usize,
}

impl Budget {
    pub fn of(config: &Config) -> Self {
        Self { limit: config.memory.limit as usize }
    }

    /// For the map's pages. A quarter of the limit is left for what the methods below give out.
    pub fn pages(self) -> usize {
        self.limit - BASE - self.limit / 4
    }

    /// For the voxels that one mesh update or export holds open.
    pub fn window(self) -> usize {
        (self.limit / 24).min(24 << 20)
    }

    /// For tiles of the distance field. They count among the pages.
    pub fn field(self) -> usize {
        self.limit / 12
    }

    /// The most frames in each of the two queues, at about 2 MiB a frame.
    pub fn queue(self) -> usize {
        (self.limit >> 26).max(2)
    }

    /// For frames that wait for their poses, or at a station for submaps on their way.
    pub fn waiting(self) -> usize {
        self.limit / 8
    }
}
