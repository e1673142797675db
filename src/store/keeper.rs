//! Keeps the map within its memory and saved (Vempati et al., 2017).
//!
//! A page that is not used for a while is packed, and let go once it is saved. When memory runs short, the same
//! happens sooner, to those unused for longest. Pages that a sensor is about to see are asked back.

use std::sync::Arc;
use std::sync::Weak;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rayon::ThreadPool;
use rayon::prelude::*;

use super::save::Save;
use super::{Budget, CalibrationRecord, Contents, Store, allocator};
use crate::atlas::{Atlas, Pulse, Room};
use crate::config::{StoreSettings, WhenFull};
use crate::paging::{AnyPage, AnyShelf, Patience, Standing};
use crate::{Config, Error, Result};

/// A page is idle after this many frames, and still in use for this many.
const IDLE: u64 = 300;
const HOT: u64 = 2;
/// Once no idle page is left, all are looked at again after this many frames.
const PATROL: u64 = 90;
/// With no frames, the clock runs as if they came at this rate.
const FRAMES_A_SECOND: f64 = 30.0;
/// The most pages that one step packs for being idle, and the most that it asks back.
const TRANSFERS: usize = 256;
/// Above the first share of the allowance, pages are swapped out until the second is reached.
const MARKS: [f64; 2] = [0.8, 0.65];
/// The wait before a disk that failed is tried again.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(crate) struct StoreStatus {
    /// Whether the map outlasts the process.
    pub lasting: bool,
    /// Why the last save or read failed, if none has succeeded since.
    pub failure: Option<String>,
    pub damage: Vec<String>,
    /// Frames are refused, since the map has reached its quota.
    pub full: bool,
    /// The age of the oldest change that may not be on disk.
    pub unsaved: Duration,
    pub saves: u64,
}

impl StoreStatus {
    /// What keeps new frames from lasting, in one word.
    pub fn trouble(&self) -> Option<&'static str> {
        self.failure.as_ref().map(|_| "failing").or(self.full.then_some("full"))
    }

    pub fn state(&self) -> &'static str {
        self.trouble().unwrap_or(if self.lasting { "ok" } else { "temporary" })
    }
}

struct Health {
    failure: Option<String>,
    full: bool,
    /// All from before this is on disk.
    saved_up_to: Instant,
    saves: u64,
}

struct Turn {
    last_attempt: Instant,
    last_weighed: Instant,
    /// The pool's clock at the last step.
    last_step: (Instant, u64),
    /// The first submap and the next serial number at the last save.
    saved_roll: (Option<u64>, u64),
    /// When idle pages are next looked for, on the pool's clock.
    next_patrol: u64,
    closed: bool,
}

pub(crate) struct Keeper {
    pub atlas: Arc<Atlas>,
    pub budget: Budget,
    store: Arc<Store>,
    settings: StoreSettings,
    /// Whether all of the process's memory counts against the limit.
    whole_process: bool,
    run: u64,
    threads: ThreadPool,
    /// Held by whoever swaps or saves.
    turn: Mutex<Turn>,
    health: Mutex<Health>,
    unsaved_calibrations: Mutex<Vec<CalibrationRecord>>,
    /// What a frame that was shed had asked for.
    wanted: AtomicUsize,
    /// Taken off the allowance, since the rest of the process takes more than its share.
    squeeze: AtomicUsize,
}

impl Keeper {
    /// Resumes the map that the settings name, or begins one.
    pub fn open(config: &Config, run: u64, threads: ThreadPool) -> Result<Self> {
        let settings = config.store.clone();
        let (store, contents) = settings.folder.as_deref().map_or_else(|| Ok(Store::temporary()), Store::resume)?;
        let Contents { pool, submaps, bygones, next_serial, .. } = contents;
        let (now, saved_roll) = (Instant::now(), (submaps.first().map(|first| first.place.serial), next_serial));
        let keeper = Self {
            atlas: Arc::new(Atlas::new(pool, (submaps, bygones), next_serial, run, settings.same_frame)),
            budget: Budget::of(config),
            whole_process: config.memory.whole_process,
            turn: Mutex::new(Turn {
                last_attempt: now,
                last_weighed: now,
                last_step: (now, 0),
                saved_roll,
                next_patrol: 0,
                closed: false,
            }),
            health: Mutex::new(Health { failure: None, full: false, saved_up_to: now, saves: 0 }),
            unsaved_calibrations: Mutex::default(),
            wanted: 0.into(),
            squeeze: 0.into(),
            store,
            settings,
            run,
            threads,
        };
        keeper.keep_quota();
        Ok(keeper)
    }

    pub fn status(&self) -> StoreStatus {
        let (health, lasting) = (self.health.lock(), self.settings.folder.is_some());
        let (failure, damage) = (health.failure.clone(), self.store.damage.lock().values().cloned().collect());
        let unsaved = if lasting { health.saved_up_to.elapsed() } else { Duration::ZERO };
        StoreStatus { lasting, failure, damage, full: health.full, unsaved, saves: health.saves }
    }

    pub fn is_full(&self) -> bool {
        self.health.lock().full
    }

    /// Keeps a sensor's calibration with the map.
    pub fn calibrated(&self, sensor: &str, toml: String) {
        let mut unsaved = self.unsaved_calibrations.lock();
        unsaved.retain(|other| other.sensor != sensor);
        unsaved.push(CalibrationRecord { run: self.run, sensor: sensor.into(), toml });
    }

    fn allowance(&self) -> usize {
        self.budget.pages() - self.squeeze.load(Relaxed)
    }

    fn mark(&self, which: usize) -> usize {
        (self.allowance() as f64 * MARKS[which]) as usize
    }

    /// Whether the next step should not wait.
    pub fn is_pressed(&self) -> bool {
        self.atlas.pool.used() + self.wanted.load(Relaxed) > self.mark(0)
    }

    fn take_turn(&self, pulse: Pulse) -> MutexGuard<'_, Turn> {
        loop {
            match self.turn.try_lock_for(Duration::from_millis(50)) {
                Some(turn) => return turn,
                None => pulse(),
            }
        }
    }

    /// One round of all that is due. `pulse` is called now and then while it makes progress.
    pub fn step(&self, pulse: Pulse) {
        let turn = &mut *self.take_turn(pulse);
        if turn.closed {
            return;
        }
        self.follow_time(turn);
        self.follow_memory(turn);
        if let Err(error) = self.ask_back() {
            self.health.lock().failure = Some(error.to_string());
        }
        let (pool, now) = (&self.atlas.pool, self.atlas.pool.now());
        if now >= turn.next_patrol {
            let before = pool.used();
            self.swap_out(0, now.saturating_sub(IDLE), TRANSFERS, pulse);
            turn.next_patrol = if pool.used() < before { now } else { now + PATROL };
        }
        if self.is_pressed() {
            self.make_room(turn, self.mark(1).saturating_sub(self.wanted.swap(0, Relaxed)), pulse);
        }
        let failing = self.health.lock().failure.is_some();
        let interval = if failing { RETRY.min(self.settings.save_interval) } else { self.settings.save_interval };
        if turn.last_attempt.elapsed() >= interval && (self.settings.folder.is_some() || failing) {
            let _ = self.save_in(turn, pulse);
        }
    }

    /// The time until a step is next worth taking with no frames coming.
    pub fn rest(&self) -> Duration {
        self.settings.save_interval.min(Duration::from_secs(1)) / 4
    }

    pub fn save(&self, pulse: Pulse) -> Result<()> {
        self.save_in(&mut self.take_turn(pulse), pulse)
    }

    /// A snapshot pins the unsaved pages that are edited while it lives. Before a long one, this keeps those few.
    pub fn prepare_snapshot(&self) {
        if self.atlas.pool.used() > self.allowance() / 3 {
            let _ = self.save(&|| ());
        }
    }

    /// Leaves the map to other processes. Nothing more is saved.
    pub fn close(&self) {
        self.take_turn(&|| ()).closed = true;
        self.store.database.close();
        self.store.folder.iter().for_each(|folder| folder.unlock());
    }

    fn save_in(&self, turn: &mut Turn, pulse: Pulse) -> Result<()> {
        let (start, (submaps, next_serial)) = (Instant::now(), self.atlas.roll());
        let roll = (submaps.first().map(|first| first.place.serial), next_serial);
        let (calibrations, failing) = (self.unsaved_calibrations.lock().clone(), self.health.lock().failure.is_some());
        let changed = roll != turn.saved_roll || !calibrations.is_empty() || submaps.iter().any(|it| !it.is_saved());
        drop(submaps);
        if changed || failing {
            turn.last_attempt = start;
            let save = Save { atlas: &self.atlas, calibrations: &calibrations, everything: false, progressed: pulse };
            if let Err(trouble) = self.threads.install(|| save.run(&self.store)) {
                let mend = "make room on its disk or check the disk; saving is tried again every second";
                let error =
                    Error::other(format_args!("{}: the map cannot be saved ({trouble}); {mend}", self.store.name()));
                if self.health.lock().failure.replace(error.to_string()).is_none() {
                    tracing::error!("{error}");
                }
                return Err(error);
            }
            if failing {
                tracing::info!("the map is saved again");
            }
            turn.saved_roll = roll;
            self.unsaved_calibrations.lock().retain(|calibration| !calibrations.contains(calibration));
            self.keep_quota();
        }
        let mut health = self.health.lock();
        (health.failure, health.saved_up_to, health.saves) = (None, start, health.saves + u64::from(changed));
        Ok(())
    }

    fn keep_quota(&self) {
        let (mut stored, quota) = (self.atlas.size().stored, self.settings.quota.unwrap_or(u64::MAX));
        while stored > quota && self.settings.when_full == WhenFull::ForgetOldest {
            let Some(submap) = self.atlas.forget_oldest() else { break };
            tracing::info!("the map is over store.quota, so submap {} is forgotten", submap.place.serial);
            stored = stored.saturating_sub(submap.stored());
        }
        self.health.lock().full = stored > quota && self.settings.when_full == WhenFull::Stop;
    }

    fn follow_time(&self, turn: &mut Turn) {
        let (pool, (then, clock)) = (&self.atlas.pool, turn.last_step);
        let frames = (then.elapsed().as_secs_f64() * FRAMES_A_SECOND) as u64;
        if pool.now() == clock {
            if frames == 0 {
                return;
            }
            pool.advance(frames);
        }
        turn.last_step = (Instant::now(), pool.now());
    }

    /// The shares in the budget are estimates. What the system says of the process corrects them.
    fn follow_memory(&self, turn: &mut Turn) {
        if !self.whole_process || turn.last_weighed.elapsed() < Duration::from_millis(100) {
            return;
        }
        turn.last_weighed = Instant::now();
        let (limit, resident) = (self.budget.limit, || memory_stats::memory_stats().map_or(0, |it| it.physical_mem));
        if resident() > limit {
            allocator::give_back();
        }
        let (resident, squeeze) = (resident(), self.squeeze.load(Relaxed));
        // Swapping takes a while to show, so each step makes up only a part.
        let squeeze = match resident.checked_sub(limit) {
            Some(over) => (squeeze + over / 2).min(self.budget.pages() / 2),
            None => squeeze.saturating_sub((limit - resident) / 8),
        };
        self.squeeze.store(squeeze, Relaxed);
    }

    /// Merges pages that frames could not wait for, then fetches those that the next frames will need, nearest first.
    fn ask_back(&self) -> Result<()> {
        for submap in self.atlas.submaps().iter().filter(|submap| submap.settled().is_none()) {
            submap.shelves().iter().try_for_each(|shelf| shelf.rejoin(TRANSFERS))?;
        }
        let Some(foresight) = self.atlas.foresight.lock().take() else { return Ok(()) };
        let mut away = Vec::new();
        foresight.submap.voxels.visit(&mut |key, page| {
            let distance = (page.standing().bytes == 0).then(|| foresight.distance(key)).flatten();
            away.extend(distance.map(|distance| (distance, Arc::downgrade(&page))));
        });
        away.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let room = (self.mark(0) + self.mark(1)) / 2;
        let affordable = away.iter().take(TRANSFERS).take_while(|_| self.atlas.pool.used() < room);
        affordable.filter_map(|(_, page)| page.upgrade()).try_for_each(|page| page.fetch())
    }

    /// Swaps out until the pages take `target` bytes, or only those in use are left.
    fn make_room(&self, turn: &mut Turn, target: usize, pulse: Pulse) {
        let hot_from = self.atlas.pool.now().saturating_sub(HOT - 1);
        let may_save = self.health.lock().failure.is_none() || turn.last_attempt.elapsed() > RETRY;
        let unsaved = self.swap_out(target, hot_from, usize::MAX, pulse);
        if unsaved && self.atlas.pool.used() > target && may_save {
            // Only a save frees the disk of replaced pages, and reports a failure.
            let is_due = turn.last_attempt.elapsed() >= self.settings.save_interval;
            let spill = Save { atlas: &self.atlas, calibrations: &[], everything: false, progressed: pulse };
            if !is_due && self.threads.install(|| spill.spill(&self.store)).is_ok() || self.save_in(turn, pulse).is_ok()
            {
                self.swap_out(target, hot_from, usize::MAX, pulse);
            }
        }
    }

    /// Lets saved pages go and packs up to `limit` others, of those last used before `used_before` and the oldest
    /// first, until `target` bytes are left. Says whether a save would let more go.
    fn swap_out(&self, target: usize, used_before: u64, mut limit: usize, pulse: Pulse) -> bool {
        let (pool, submaps) = (&self.atlas.pool, self.atlas.submaps());
        let mut pages: Vec<(Standing, Weak<dyn AnyPage>)> = Vec::new();
        for shelf in submaps.iter().flat_map(|submap| submap.shelves()) {
            shelf.visit(&mut |_, page| {
                let standing = Some(page.standing()).filter(|it| it.bytes > 0 && it.used < used_before);
                pages.extend(standing.map(|standing| (standing, Arc::downgrade(&page))));
            });
        }
        let unsaved = pages.iter().any(|(standing, _)| !standing.saved);
        pages.retain(|(standing, _)| standing.saved || standing.open);
        pages.sort_unstable_by_key(|(standing, _)| standing.used);
        for batch in pages.chunks(32).take_while(|_| pool.used() > target) {
            let (saved, open): (Vec<_>, Vec<_>) = batch.iter().partition(|(standing, _)| standing.saved);
            saved.iter().filter_map(|(_, page)| page.upgrade()).for_each(|page| page.release());
            let open = &open[..limit.min(open.len())];
            limit -= open.len();
            if !open.is_empty() {
                self.threads.install(|| {
                    open.par_iter().filter_map(|(_, page)| page.upgrade()).for_each(|page| page.compress())
                });
                pulse();
            }
        }
        submaps.iter().take_while(|_| pool.used() > target).for_each(|submap| submap.put_away(used_before));
        unsaved
    }
}

/// One frame's claim on the keeper.
pub(crate) struct Lease<'a> {
    pub keeper: &'a Keeper,
    pub patience: Patience,
    pub pulse: Pulse<'a>,
}

impl Room for Lease<'_> {
    fn patience(&self) -> Patience {
        self.patience
    }

    fn portion(&self) -> usize {
        if self.patience == Patience::Wait { self.keeper.allowance() / 4 } else { usize::MAX }
    }

    fn reserve(&self, bytes: usize) -> Result<()> {
        let Self { keeper, patience, pulse } = *self;
        let fits = || keeper.atlas.pool.used() + bytes <= keeper.allowance();
        if !fits() && patience == Patience::Wait {
            let turn = &mut *keeper.take_turn(pulse);
            if !fits() {
                keeper.make_room(turn, keeper.mark(1).saturating_sub(bytes), pulse);
            }
            // The frame's own pages go too, and come back as it needs them.
            if !fits() && keeper.health.lock().failure.is_none() && keeper.save_in(turn, pulse).is_ok() {
                keeper.swap_out(keeper.mark(1).saturating_sub(bytes), u64::MAX, usize::MAX, pulse);
            }
        }
        if fits() {
            return Ok(());
        }
        keeper.wanted.store(bytes, Relaxed);
        let problem = format_args!(
            "there is no room for {:.1} MiB more within {} MiB",
            bytes as f64 / 1048576.0,
            keeper.budget.limit >> 20
        );
        let failure = keeper.health.lock().failure.clone();
        Err(Error::input(
            "memory.limit",
            problem,
            failure.as_deref().unwrap_or("raise --memory or --voxel, or use a faster disk"),
        ))
    }
}
