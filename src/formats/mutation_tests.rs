//! Seeded damage to sound files. Nothing may panic, hang, or ask for much memory.
//!
//! Each test runs again in a process of its own, with limits on memory and processor time that end it if passed.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rustix::process::{Resource, Rlimit, setrlimit};

use super::bag::Parts;
use super::bag::tests::sample;
use super::calibration::{Calibrations, EXAMPLE, Hints, STEREO_EXAMPLE};
use super::cloud::{CloudFormat, read_cloud};
use super::ros::{Plan, Record, Survey, Translator};
use super::{Choices, Input, OpenOptions};
use crate::frame::{Modality, Reading};
use crate::mesh::Patch;
use crate::{Measurement, Stamp};

/// A small file is believed up to 64 MiB, and a buffer that grows to that size takes twice as much.
const MEMORY: u64 = 192 << 20;
const CHILD: &str = "VOXELD_MUTATION_CHILD";

/// `MUTATION_FACTOR` multiplies the rounds, for a longer search.
fn limited(rounds: u64, mut round: impl FnMut(&mut SmallRng)) {
    let factor = std::env::var("MUTATION_FACTOR").map_or(1, |factor| factor.parse().unwrap());
    if std::env::var_os(CHILD).is_none() {
        let name = std::thread::current().name().unwrap().to_owned();
        let child = Command::new(std::env::current_exe().unwrap()).args(["--exact", &name]).env(CHILD, "1").output();
        let child = child.unwrap();
        let said = String::from_utf8_lossy(&[child.stdout, child.stderr].concat()).into_owned();
        return assert!(child.status.success() && said.contains("1 passed"), "{}\n{said}", child.status);
    }
    for (resource, most) in [(Resource::Data, MEMORY), (Resource::Cpu, 120 * factor)] {
        setrlimit(resource, Rlimit { current: Some(most), maximum: Some(most) }).unwrap();
    }
    (0..rounds * factor).for_each(|seed| round(&mut SmallRng::seed_from_u64(seed)));
}

/// A few wrong bytes, false lengths, odd numbers, and pieces that are lost or repeated.
fn mutated(sound: &[u8], random: &mut SmallRng) -> Vec<u8> {
    const PIECES: [&[u8]; 14] = [
        &[0; 8],
        &[0xff; 8],
        &[0xff, 0xff, 0xff, 0x7f],
        &[0, 0, 0, 0x0c],
        &[0, 0, 0xc0, 0x7f],
        &[0, 0, 0, 0, 0, 0, 0xf0, 0x7f],
        &[1, 0, 0, 0],
        &[0, 0x10, 0, 0],
        b"4294967295",
        b"1e308",
        b"-0",
        b"nan",
        b"[{",
        b"\n- &a *a",
    ];
    let mut bytes = sound.to_vec();
    for _ in 0..random.random_range(1..5) {
        // Padding is a waste of a round.
        let places = std::iter::repeat_with(|| random.random_range(0..bytes.len().max(1))).take(20);
        let is_content = |&at: &usize| bytes[at..].iter().take(12).any(|byte| !b"\0 ".contains(byte));
        let at = places.into_iter().find(is_content).unwrap_or(0);
        let end = bytes.len().min(at + random.random_range(1..40));
        match random.random_range(0..12) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(at..end)),
            2 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
            3..7 => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte = random.random()),
            _ => bytes.iter_mut().skip(at).zip(*PIECES.choose(random).unwrap()).for_each(|(byte, new)| *byte = *new),
        }
    }
    bytes
}

/// Emptying the file first would make ext4 write it to the disk in each round.
fn refill(file: &tempfile::NamedTempFile, bytes: &[u8]) {
    file.as_file().write_all_at(bytes, 0).unwrap();
    file.as_file().set_len(bytes.len().max(1) as u64).unwrap();
}

/// How many frames decode.
fn decode(readings: impl Iterator<Item = Reading>) -> usize {
    let decodes = |reading: &Reading| match reading {
        Ok(Measurement::Depth(frame)) => {
            frame.color.iter().for_each(|color| drop(color.decode_color()));
            frame.depth.decode_depth().is_ok()
        }
        Ok(Measurement::Stereo(pair)) => pair.left.decode_color().and(pair.right.decode_color()).is_ok(),
        Ok(Measurement::Cloud(cloud)) => cloud.decode().len() > 0,
        _ => false,
    };
    readings.filter(decodes).count()
}

#[test]
fn bags() {
    let names = ["plain.bag", "bz2.bag", "lz4.bag", "plain.mcap", "ros1-zstd.mcap", "plain.db3"];
    let frames = |path: &Path| Input::open(path, &OpenOptions::default()).map_or(0, |bag| decode(bag.readings()));
    assert_eq!(names.map(|name| frames(&sample(name))), [3; 6]);
    let (sound, file) =
        (names.map(|name| std::fs::read(sample(name)).unwrap()), tempfile::NamedTempFile::new().unwrap());
    limited(1500, |random| {
        refill(&file, &mutated(sound.choose(random).unwrap(), random));
        frames(file.path());
    });
}

#[test]
fn messages() {
    let read = |name| Parts::find(&sample(name), &mut Vec::new()).unwrap().records().flatten().collect::<Vec<_>>();
    let sound = ["plain.bag", "plain.mcap"].map(read);
    limited(6000, |random| {
        let mut records = sound.choose(random).unwrap().clone();
        let at = random.random_range(0..records.len());
        // Most of an image is pixels, in which nothing can be wrong.
        let (head, tail) = records[at].data.split_at(records[at].data.len().min(400));
        records[at].data = Bytes::from([&mutated(head, random), tail].concat());
        let topics = vec![records[at].topic.name.clone(), "/camera/depth/camera_info".into()];
        let options = OpenOptions { ros: Choices { topics, ..Choices::default() }, ..OpenOptions::default() };
        let options = OpenOptions { odometry: random.random::<bool>().then(Default::default), ..options };
        let mut survey = Survey::default();
        records.iter().for_each(|record: &Record| survey.add(record));
        if let Ok(plan) = Plan::find(&survey, &options) {
            let mut translator = Translator::new(plan, &survey);
            records.iter().for_each(|record| translator.add(record));
            translator.finish();
            decode(std::iter::from_fn(|| translator.next_reading()));
        }
    });
}

#[test]
fn calibrations() {
    const K: &str = "[500, 0, 320, 0, 500, 240, 0, 0, 1]";
    const P: &str = "500 0 320 -50 0 500 240 0 0 0 1 0";
    let camera = "\n  camera_model: pinhole\n  intrinsics: [500, 500, 320, 240]\n  resolution: [640, 480]\n  \
                  distortion_model: equidistant\n  distortion_coeffs: [0.1, 0, 0, 0]\n  T_cn_cnm1:\n  - [1, 0, 0, -0.1]\n  \
                  - [0, 1, 0, 0]\n  - [0, 0, 1, 0]\n  - [0, 0, 0, 1]\n";
    let sound = [
        EXAMPLE.into(),
        STEREO_EXAMPLE.into(),
        "500 0 320\n0 500 240\n0 0 1".into(),
        format!("cam0:{camera}cam1:{camera}"),
        format!("%YAML:1.0\nM1: !!opencv-matrix\n  data: &k {K}\nM2: *k\nR: [1,0,0,0,1,0,0,0,1]\nT: [-0.1, 0, 0]"),
        format!("image_width: 640\nimage_height: 480\ncamera_matrix:\n  data: {K}\nprojection_matrix: {P}"),
        format!("{{\"width\": 640, \"height\": 480, \"intrinsic_matrix\": {K}, \"depth_scale\": 1000}}"),
        format!("P0: {}\nP1: {P}\nTr: 1 0 0 0 0 1 0 0 0 0 1 0", P.replace("-50", "0")),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    let read = |text: &[u8]| {
        refill(&file, text);
        let files = Calibrations::read(&[file.path().into()])?;
        for modality in [Modality::Rgbd, Modality::Stereo, Modality::Lidar] {
            files.sensor(modality, Hints { size: Some((64, 48)), rectified: true });
        }
        files.likeliest(Hints::default())?.fitted([Some((640, 480)); 2], "", &mut Vec::new())
    };
    sound.iter().for_each(|text: &String| drop(read(text.as_bytes()).unwrap()));
    limited(4000, |random| drop(read(&mutated(sound.choose(random).unwrap().as_bytes(), random))));
}

#[test]
fn clouds() {
    let (sound, file) = (super::cloud::tests::files(), tempfile::NamedTempFile::new().unwrap());
    limited(4000, |random| {
        refill(&file, &mutated(sound.choose(random).unwrap(), random));
        let cloud = read_cloud(file.path(), CloudFormat::Described, "lidar", Stamp::from_nanos(0));
        decode([cloud.map(Into::into)].into_iter());
    });
}

#[test]
fn deltas() {
    limited(10_000, |random| {
        let count = random.random_range(3..60_u16);
        let patch = Patch {
            vertices: (0..count).map(|_| [(); 3].map(|()| random.random_range(0..512))).collect(),
            colors: (0..count).map(|_| random.random()).collect(),
            triangles: (2..count).map(|last| [last - 2, last - 1, last]).collect(),
        };
        if let Ok(found) = Patch::decode(&mutated(&patch.encode(), random)) {
            assert!(found.triangles.as_flattened().iter().all(|&at| usize::from(at) < found.vertices.len()));
        }
    });
}
