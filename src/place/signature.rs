//! A short signature of each keyframe, and the search for those of other visits that are like it.
//!
//! A camera's is a bag of binary words. A word is 16 bits of a descriptor, so no vocabulary is trained: only how rare
//! each word is, and that is learnt from the map. A search reads the map's signatures once, a submap at a time.

use std::ops::Deref;

use bytes::Bytes;
use rayon::prelude::*;

use super::Keyframe;
use super::rings::{self, RINGS, Rings, SECTORS};
use crate::Pose;
use crate::paging::{Content, Kind, columns, slots};
use crate::volume::Outline;

/// Of each feature.
const WORDS: usize = 4;
/// The finds that a search keeps, and of those the most in one submap.
const KEPT: usize = 48;
const KEPT_EACH: usize = 4;
/// Two lasers' profiles that are less alike are not compared further, and rings that are less alike are no find.
const ALIKE: [f32; 2] = [0.93, 0.55];

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Signature {
    /// The first 64 bits of each descriptor.
    Words(Vec<u64>),
    Rings(Box<Rings>),
}

impl Signature {
    pub fn of_camera(keyframe: &Keyframe) -> Self {
        Self::Words(keyframe.features.iter().map(|feature| feature.descriptor[0]).collect())
    }

    pub fn of_laser(outline: &Outline, outline_from_sensor: &Pose) -> Self {
        Self::Rings(Box::new(rings::rings(outline, outline_from_sensor)))
    }

    fn words(&self) -> impl Iterator<Item = usize> {
        let features = if let Self::Words(features) = self { &features[..] } else { &[] };
        features.iter().flat_map(|bits| (0..WORDS).map(move |part| part << 16 | (bits >> (16 * part)) as u16 as usize))
    }
}

/// One for each keyframe of a submap.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Signatures(pub Vec<Signature>);

/// How often each word has been met.
pub(crate) struct Vocabulary {
    counts: Vec<u16>,
    keyframes: u32,
}

impl Vocabulary {
    pub fn new() -> Self {
        Self { counts: vec![0; WORDS << 16], keyframes: 0 }
    }

    pub fn learn(&mut self, Signatures(signatures): &Signatures) {
        self.keyframes += signatures.len() as u32;
        signatures
            .iter()
            .flat_map(Signature::words)
            .for_each(|word| self.counts[word] = self.counts[word].saturating_add(1));
    }

    fn rarity(&self, word: usize) -> f32 {
        ((self.keyframes as f32 + 8.0) / (f32::from(self.counts[word]) + 1.0)).ln().max(0.0)
    }
}

/// A keyframe of another submap that is like one of those searched for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Find {
    pub own: usize,
    /// The number that the other submap was shown under.
    pub submap: usize,
    pub other: usize,
    /// Of lasers: the turn about z of `other_from_own`.
    pub heading: Option<f32>,
    pub score: f32,
}

pub(crate) struct Search<'a> {
    /// Up to 32, spread over the submap, each with its number.
    own: Vec<(usize, &'a Signature)>,
    /// For each word, a bit for each of those that has it.
    holders: Vec<u32>,
    /// Of the words that any has.
    rarities: Vec<f32>,
}

impl<'a> Search<'a> {
    pub fn new(vocabulary: &Vocabulary, Signatures(own): &'a Signatures) -> Self {
        let (own, mut holders) =
            (Vec::from_iter(own.iter().enumerate().step_by(own.len() / 32 + 1)), vec![0; WORDS << 16]);
        let mut rarities = vec![0.0; holders.len()];
        for (bit, (_, signature)) in own.iter().enumerate() {
            for word in signature.words() {
                (holders[word], rarities[word]) = (holders[word] | 1 << bit, vocabulary.rarity(word));
            }
        }
        Self { own, holders, rarities }
    }

    /// Adds the best of some submaps, each with its number, to `finds`. That keeps the best of all, first to last.
    pub fn look(&self, submaps: &[(usize, impl Deref<Target = Signatures> + Sync)], finds: &mut Vec<Find>) {
        finds.par_extend(submaps.par_iter().flat_map_iter(|(number, others)| self.best_in(*number, others)));
        finds.sort_by(|a, b| b.score.total_cmp(&a.score));
        finds.truncate(KEPT);
    }

    fn best_in(&self, submap: usize, Signatures(others): &Signatures) -> Vec<Find> {
        let mut found = Vec::new();
        for (other, signature) in others.iter().enumerate() {
            let mut shared = [0.0; 32];
            for word in signature.words().filter(|&word| self.holders[word] != 0) {
                slots(self.holders[word].into()).for_each(|bit| shared[bit % 32] += self.rarities[word]);
            }
            let profile =
                if let Signature::Rings(rings) = signature { rings::profile(rings) } else { Default::default() };
            let find = |(&(own, own_signature), shared): (&(usize, &Signature), f32)| {
                let (score, heading) = match (signature, own_signature) {
                    (Signature::Words(a), Signature::Words(b)) => {
                        (shared / ((a.len() * b.len()) as f32 + 2500.0).sqrt(), None)
                    }
                    (Signature::Rings(a), Signature::Rings(b)) if profile.dot(&rings::profile(b)) > ALIKE[0] => {
                        Some(rings::compare(a, b))
                            .filter(|it| it.0 > ALIKE[1])
                            .map(|(score, turn)| (score, Some(turn)))?
                    }
                    _ => return None,
                };
                (score > 0.0).then_some(Find { own, submap, other, heading, score })
            };
            found.extend(self.own.iter().zip(shared).filter_map(find).max_by(|a, b| a.score.total_cmp(&b.score)));
        }
        found.sort_by(|a, b| b.score.total_cmp(&a.score));
        found.truncate(KEPT_EACH);
        found
    }
}

impl Content for Signatures {
    const KIND: Kind = Kind::Signatures;

    fn bytes(&self) -> usize {
        let own = |signature: &Signature| match signature {
            Signature::Words(features) => 8 * features.capacity(),
            Signature::Rings(_) => size_of::<Rings>(),
        };
        size_of::<Self>() + self.0.iter().map(|signature| size_of::<Signature>() + own(signature)).sum::<usize>()
    }

    fn pack(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for signature in &self.0 {
            match signature {
                Signature::Words(features) => {
                    out.extend(
                        (features.len() as u16)
                            .to_le_bytes()
                            .into_iter()
                            .chain(features.iter().flat_map(|bits| bits.to_le_bytes())),
                    );
                }
                Signature::Rings(rings) => out.extend([255, 255].iter().chain(rings.as_flattened())),
            }
        }
        out
    }

    fn unpack(packed: &Bytes) -> Option<Self> {
        let (input, mut signatures) = (&mut &packed[..], Vec::new());
        while !input.is_empty() {
            signatures.push(match u16::from_le_bytes(columns::take(input)?) {
                u16::MAX => Signature::Rings(Box::new(bytemuck::cast(columns::take::<{ RINGS * SECTORS }>(input)?))),
                count => Signature::Words(
                    (0..count).map(|_| columns::take(input).map(u64::from_le_bytes)).collect::<Option<_>>()?,
                ),
            });
        }
        Some(Self(signatures))
    }

    fn absorb(&mut self, newer: &Self) {
        self.clone_from(newer);
    }
}
