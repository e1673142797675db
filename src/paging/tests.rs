use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{Error, Result};

pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() }
}

/// A store in memory.
#[derive(Default)]
pub(crate) struct Cupboard {
    pages: Mutex<HashMap<Address, Bytes>>,
    indices: Mutex<HashMap<Address, Vec<Row>>>,
    failing: AtomicBool,
    reads: AtomicUsize,
}

impl Backing for Cupboard {
    fn page(&self, address: Address) -> Result<Option<Bytes>> {
        self.reads.fetch_add(1, Relaxed);
        if self.failing.load(Relaxed) {
            Err(Error::other("no disk"))
        } else {
            Ok(Some(self.pages.lock()[&address].clone()))
        }
    }

    fn index(&self, address: Address) -> Result<Option<Vec<Row>>> {
        Ok(Some(self.indices.lock()[&address].clone()))
    }

    fn refuse(&self, address: Address) {
        panic!("{address:?} does not unpack");
    }
}

impl Cupboard {
    fn save(&self, pool: &Pool, shelf: &dyn AnyShelf) {
        pool.take_garbage().iter().for_each(|address| drop(self.pages.lock().remove(address)));
        let Draft { extent, pages, edits } = shelf.draft().unwrap();
        for (row, page) in pages.iter().filter(|(_, page)| !page.standing().saved) {
            self.pages.lock().insert(Address { owner: 0, id: row.id }, page.payload().unwrap().unwrap());
            page.written(1);
            page.saved();
        }
        let index = pool.new_id();
        let rows = pages.iter().map(|(row, _)| Row { stored: 1, ..*row }).collect();
        self.indices.lock().insert(Address { owner: 0, id: index }, rows);
        shelf.saved(edits, Home { index, stored: 0, extent });
    }
}

/// A pool whose pages never leave memory.
pub(crate) fn pool() -> Arc<Pool> {
    Pool::new(Arc::new(Cupboard::default()), 0)
}

#[derive(Clone, Default)]
struct Log(Vec<u8>);

impl Content for Log {
    const KIND: Kind = Kind::Trajectory;

    fn bytes(&self) -> usize {
        100 + self.0.len()
    }

    fn pack(&self) -> Vec<u8> {
        [&[0], &self.0[..]].concat()
    }

    fn unpack(packed: &Bytes) -> Option<Self> {
        Some(Self(packed[1..].into()))
    }

    fn absorb(&mut self, newer: &Self) {
        self.0.extend(&newer.0);
    }
}

fn contents(layer: &Layer<Log>) -> BTreeMap<i32, Vec<u8>> {
    layer.entries().iter().map(|entry| (entry.key.at[0], entry.load().unwrap().0.clone())).collect()
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn wherever_pages_go_a_layer_and_its_snapshots_read_like_plain_maps(
        steps in prop::collection::vec((0..11, 0..4, any::<u8>()), 0..80),
    ) {
        let cupboard = Arc::new(Cupboard::default());
        let pool = Pool::new(Arc::clone(&cupboard) as _, 0);
        let (shelf, mut plain, mut snapshots) = (Shelf::<Log>::new(&pool, 0, None), BTreeMap::new(), Vec::new());
        for (step, at, byte) in steps {
            let key = PageKey { level: 0, at: [at, 0, 0] };
            let on_page = |act: fn(&dyn AnyPage)| shelf.visit(&mut |other, page| if other == key { act(&*page) });
            match step {
                0..=2 => {
                    let (patience, reads) = ([Patience::Wait, Patience::Hurry][step as usize % 2], cupboard.reads.load(Relaxed));
                    cupboard.failing.store(step == 2, Relaxed);
                    shelf.edit(|layer| layer.turns(1, [(key, 1)]).remove(0).edit(patience, |log| log.0.push(byte))).unwrap();
                    cupboard.failing.store(false, Relaxed);
                    prop_assert!(patience == Patience::Wait || cupboard.reads.load(Relaxed) == reads);
                    plain.entry(at).or_insert_with(Vec::new).push(byte);
                }
                3 => on_page(|page| page.compress()),
                4 => on_page(|page| page.release()),
                5 => on_page(|page| page.fetch().unwrap()),
                6 => cupboard.save(&pool, &shelf),
                7 => shelf.put_away(u64::MAX),
                8 => shelf.rejoin(2).unwrap(),
                9 => snapshots.push((shelf.read().unwrap(), plain.clone())),
                _ => {
                    let (layer, reads) = (shelf.read().unwrap(), cupboard.reads.load(Relaxed));
                    let found = layer.get(key).and_then(|entry| entry.at_hand(Patience::Hurry).ok());
                    prop_assert!(found.is_none_or(|log| log.0 == plain[&at]) && cupboard.reads.load(Relaxed) == reads);
                }
            }
        }
        prop_assert_eq!(&contents(&shelf.read().unwrap()), &plain);
        for (snapshot, then) in snapshots {
            prop_assert_eq!(contents(&snapshot), then);
        }
        shelf.rejoin(5).unwrap();
        cupboard.save(&pool, &shelf);
        shelf.put_away(u64::MAX);
        prop_assert_eq!((pool.used(), cupboard.pages.lock().len()), (0, plain.len()), "memory or disk has leaked");
    }
}
