use std::f64::consts::FRAC_PI_2;

use proptest::prelude::*;

use super::FieldType::*;
use super::*;

const NOW: f64 = 1_700_000_000.5;
const XYZ: [(&str, FieldType); 3] = [("x", F32), ("y", F32), ("z", F32)];

fn bytes_of(value: f64, kind: FieldType, big_endian: bool) -> Vec<u8> {
    let mut bytes = match kind {
        F32 => (value as f32).to_le_bytes().to_vec(),
        F64 => value.to_le_bytes().to_vec(),
        _ => (value.round() as i64).to_le_bytes()[..kind.bytes() as usize].to_vec(),
    };
    if big_endian {
        bytes.reverse();
    }
    bytes
}

/// The points (1, 2, 3), each with these further values.
fn decode(stamp: f64, extra: &[(&str, FieldType)], points: &[&[f64]]) -> Points {
    let fields = [&XYZ[..], extra].concat();
    let mut layout = CloudLayout::new(points.len() as u32, 1, 0);
    for &(name, kind) in &fields {
        layout.fields.push(Field { name: name.into(), offset: layout.point_bytes, kind });
        layout.point_bytes += kind.bytes();
    }
    let values = points.iter().flat_map(|point| [1.0, 2.0, 3.0].iter().chain(*point).zip(&fields));
    let data = values.flat_map(|(&value, field)| bytes_of(value, field.1, false)).collect();
    Cloud::new("laser", Stamp::from_seconds(stamp), layout, data).unwrap().decode()
}

fn timed(stamp: f64, field: (&str, FieldType), [first, last]: [f64; 2]) -> Points {
    decode(stamp, &[field], &[&[first], &[last]])
}

fn doubt(points: &Points) -> String {
    points.doubt.as_ref().map_or(String::new(), |doubt| doubt.1.to_string())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn every_layout_gives_the_same_points(
        (width, height) in (1_u32..6, 1_u32..4),
        order in Just([0_usize, 1, 2]).prop_shuffle(),
        (gap, row_padding) in (0_u32..5, 0_u32..9),
        (double, big_endian) in any::<(bool, bool)>(),
        values in prop::collection::vec(prop_oneof![8 => -99.0_f32..99.0, 1 => Just(f32::NAN)], 45),
    ) {
        let kind = if double { F64 } else { F32 };
        let step = kind.bytes() + gap;
        let row_bytes = if row_padding == 0 { 0 } else { width * 3 * step + row_padding };
        let mut layout = CloudLayout::new(width, height, 3 * step).with_row_bytes(row_bytes).with_big_endian(big_endian);
        for (place, axis) in (0..).zip(order) {
            layout = layout.with_field(["x", "Y", "z"][axis], place * step + gap, kind);
        }
        let points = &values.as_chunks::<3>().0[..(width * height) as usize];
        let mut data = Vec::new();
        for row in points.chunks(width as usize) {
            for value in row.iter().flat_map(|point| order.map(|axis| point[axis])) {
                data.extend([vec![0xff; gap as usize], bytes_of(value.into(), kind, big_endian)].concat());
            }
            data.extend(vec![0xff; row_padding as usize]);
        }
        let found = Cloud::new("laser", Stamp::from_nanos(0), layout, data).unwrap().decode();
        let expected: Vec<_> = points.iter().copied().filter(|point| !point.iter().any(|v| v.is_nan())).collect();
        prop_assert_eq!(found.invalid, points.len() - expected.len());
        prop_assert_eq!(found.positions().collect::<Vec<_>>(), expected);
    }

    #[test]
    fn whatever_passes_the_check_decodes_to_finite_points_within_a_sweep(
        (width, height, point_bytes, row_bytes) in (0_u32..4, 0_u32..3, 6_u32..10, 0_u32..30),
        offsets in [0_u32..4, 0_u32..4, 0_u32..4, 0_u32..4],
        time in prop::sample::select(vec![I8, U16, I32, F32]),
        short in 0_usize..2,
        mut data in prop::collection::vec(any::<u8>(), 60),
    ) {
        let mut layout = CloudLayout::new(width, height, point_bytes).with_row_bytes(row_bytes);
        for ((name, kind), offset) in XYZ.into_iter().chain([("t", time)]).zip(offsets) {
            layout = layout.with_field(name, offset, kind);
        }
        data.truncate(((row_bytes.max(width * point_bytes) * height) as usize).saturating_sub(short));
        if let Ok(points) = Cloud::new("laser", Stamp::from_nanos(0), layout, data).map(|cloud| cloud.decode()) {
            prop_assert_eq!(points.len() + points.invalid, (width * height) as usize);
            prop_assert!(points.positions().flatten().all(f32::is_finite));
            prop_assert!(points.seconds.iter().flatten().all(|time| time.abs() <= MAX_SWEEP as f32));
        }
    }
}

#[test]
fn times_in_every_unit_and_from_either_origin_become_seconds_from_the_stamp() {
    for (stamp, field, values, expected) in [
        (NOW, ("time", F32), [0.0, 0.1], [0.0, 0.1]),
        (NOW, ("time", F32), [-0.1, 0.0], [-0.1, 0.0]),
        (NOW, ("Time", F32), [0.0, 99.0], [0.0, 0.099]),
        (NOW, ("t", U32), [0.0, 99e6], [0.0, 0.099]),
        (NOW, ("t", U32), [0.0, 1.5e6], [0.0, 0.0015]),
        (NOW, ("t", I32), [-5e4, 5e4], [-0.05, 0.05]),
        (NOW, ("offset_time", U32), [1e3, 1e9], [1e-6, 1.0]),
        (NOW, ("timestamp", F64), [NOW - 0.1, NOW], [-0.1, 0.0]),
        (NOW, ("timestamp", F64), [NOW * 1e9, NOW * 1e9 + 1e8], [0.0, 0.1]),
        (NOW, ("timestamp", U64), [NOW * 1e6, NOW * 1e6 + 1e5], [0.0, 0.1]),
        (20.0, ("timestamp", U32), [20e6, 20.1e6], [0.0, 0.1]),
        (0.1, ("time", F32), [0.0, 0.1], [0.0, 0.1]),
        (0.1, ("time", F32), [0.1, 0.2], [0.0, 0.1]),
        (0.5, ("t", U64), [5e8, 6e8], [0.0, 0.1]),
        (0.1, ("offset_time", F32), [0.1, 0.2], [0.1, 0.2]),
    ] {
        let points = timed(stamp, field, values);
        let close = points.seconds.iter().flatten().zip(expected).filter(|&(a, b)| (a - b).abs() < 1e-6).count();
        assert!(close == 2 && points.doubt.is_none(), "{stamp} {field:?} {values:?}: {points:?}");
    }
}

#[test]
fn times_that_cannot_be_used_are_a_doubt() {
    for (points, part) in [
        (decode(NOW, &[], &[&[], &[]]), "points: have no times"),
        (timed(NOW, ("t", U32), [0.0, 0.0]), "t: all points have one time"),
        (timed(NOW, ("time", F32), [NOW, NOW + 0.1]), "needs 64 bits"),
        (timed(NOW, ("time", F64), [0.0, NOW]), "not deskewed"),
        (timed(NOW, ("time", F32), [0.0, f64::INFINITY]), "not deskewed"),
    ] {
        assert!(points.seconds.is_none() && points.len() == 2 && doubt(&points).contains(part), "{points:?}");
    }
    for (kind, values) in [(F64, [1234.5, 1234.625]), (U32, [9e8, 9e8 + 125e3])] {
        let other_clock = timed(NOW, ("time", kind), values);
        assert!(doubt(&other_clock).contains("taken to start at its stamp"));
        assert_eq!(other_clock.seconds, Some(vec![0.0, 0.125]));
    }
    let deskewed = Cloud::from_points("laser", Stamp::from_nanos(0), &[[1.0; 3]; 2], None).unwrap().deskewed();
    assert_eq!(deskewed.decode().doubt, None);
}

#[test]
fn invalid_points_are_counted_and_take_their_times_with_them() {
    let points = [[1.0, 0.0, 0.0], [0.0; 3], [f32::NAN; 3], [0.0, f32::INFINITY, 0.0], [1e30; 3], [0.0, 0.0, -2.0]];
    let cloud = |points: &[_], seconds| Cloud::from_points("laser", Stamp::from_nanos(0), points, seconds);
    let found = cloud(&points, Some(&[0.01, 0.0, 0.0, 0.0, 0.0, 0.06])).unwrap().decode();
    assert_eq!((&found.z, found.invalid, found.sweep()), (&vec![0.0, -2.0], 4, Some((0.01, 0.06))));
    assert!(doubt(&cloud(&points[1..5], None).unwrap().decode()).contains("all 4 are NaN"));
    assert_eq!(cloud(&[], None).unwrap().decode(), Points::default());
    assert!(cloud(&points, Some(&[0.0])).unwrap_err().to_string().contains("1 times for 6 points"));
    assert!(cloud(&points[..1], Some(&[50.0])).unwrap_err().to_string().contains("50 is no time"));
}

#[test]
fn colour_comes_from_any_of_its_fields() {
    let color = |fields: &[_], values: &[f64]| decode(NOW, fields, &[values]).colors.map(|colors| colors[0]);
    assert_eq!(color(&[("rgb", F32)], &[f32::from_bits(0x10_2030).into()]), Some(0x30_2010));
    assert_eq!(color(&[("intensity", U8), ("rgba", U32)], &[9.0, 0xff10_2030_u32.into()]), Some(0x30_2010));
    assert_eq!(color(&[("blue", U8), ("green", U8), ("red", U8)], &[1.0, 0.0, 1.0]), Some(0x01_0001));
    assert_eq!(color(&[("r", F32), ("g", F32), ("b", F32)], &[1.0, 0.0, 0.2]), Some(0x33_00ff));
    for (kind, quarter) in [(F32, 0.25), (U8, 64.0), (U16, 3000.0)] {
        assert_eq!(color(&[("reflectivity", U8), ("intensity", kind)], &[0.0, quarter]), Some(0x7f_7f7f));
    }
    assert_eq!(color(&[("intensity", F32)], &[0.0]), None);
}

#[test]
fn a_layout_that_does_not_fit_is_refused_by_name_and_a_stale_row_step_is_not() {
    let make = |layout, length| Cloud::new("laser", Stamp::from_nanos(0), layout, vec![0x40; length]);
    let xyz = |points| CloudLayout::of_floats(points, &["x", "y", "z"]);
    for (layout, length, part) in [
        (xyz(2), 23, "data: has 23 bytes, but 2 x 1 points of 12 bytes take 24"),
        (xyz(0), 12, "data: has 12 bytes"),
        (CloudLayout { height: u32::MAX, ..xyz(u32::MAX) }, 12, "more than the 4194304"),
        (xyz(1).with_field("t", u32::MAX, F64), 12, "\"t\" ends at byte"),
        (CloudLayout::of_floats(1, &["x", "y", "range"]), 12, "no z among [\"x\", \"y\", \"range\"]"),
        (CloudLayout::new(1, 1, 2).with_field("x", 0, I16), 2, "x is I16"),
    ] {
        let message = make(layout, length).unwrap_err().to_string();
        assert!(message.contains(part), "{message}");
    }
    for stale in [12, 4096] {
        assert_eq!(make(CloudLayout { height: 2, ..xyz(2) }.with_row_bytes(stale), 48).unwrap().decode().len(), 4);
    }
}

#[test]
fn a_scan_gives_points_and_the_directions_of_beams_that_met_nothing() {
    let cloud = |scan| Cloud::from_scan("laser", Stamp::from_nanos(0), scan);
    let scan = LaserScan::new(FRAC_PI_2, -FRAC_PI_2, vec![2.0, f32::INFINITY, 3.0, 31.0, f32::NAN, 0.05, -1.0]);
    let points = cloud(scan.clone().with_time_increment(0.125).with_range_limits(0.1, 30.0)).unwrap().decode();
    let rounded = |point: [f32; 3]| point.map(|value| (value * 1e3).round() / 1e3);
    assert_eq!(points.positions().map(rounded).collect::<Vec<_>>(), [[0.0, 2.0, 0.0], [0.0, -3.0, 0.0]]);
    let open: Vec<_> = points.no_returns.iter().map(|beam| (rounded(beam.direction), beam.seconds)).collect();
    assert_eq!(open, [([1.0, 0.0, 0.0], 0.125), ([-1.0, 0.0, 0.0], 0.375)]);
    assert_eq!((points.seconds, points.invalid, points.doubt), (Some(vec![0.0, 0.25]), 3, None));

    assert!(doubt(&cloud(scan.clone()).unwrap().decode()).contains("set time_increment"));
    for (faulty, field) in [
        (LaserScan::new(-135.0, 0.25, vec![1.0; 1081]), "first_angle"),
        (LaserScan::new(0.0, 1.0, vec![1.0; 360]), "angle_increment"),
        (scan.clone().with_time_increment(f64::NAN), "time_increment"),
        (scan.with_range_limits(5.0, 1.0), "min_range"),
    ] {
        assert!(cloud(faulty).unwrap_err().to_string().starts_with(field));
    }
}
