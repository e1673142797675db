use super::*;
use crate::frame::Points;

fn read_as(format: CloudFormat, bytes: &[u8]) -> Result<Points> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    read_cloud(file.path(), format, "laser", Stamp::from_nanos(0)).map(|cloud| cloud.decode())
}

fn read(bytes: &[u8]) -> Result<Points> {
    read_as(CloudFormat::Described, bytes)
}

fn pcd(encoding: &str, body: &[u8]) -> Vec<u8> {
    let header =
        "# .PCD v0.7\r\nFIELDS z _ y x t rgb\nSIZE 8 1 4 4 4 4\nTYPE F U F F U F\nCOUNT 1 3 1 1 1 1\nWIDTH 1\nHEIGHT 2";
    [format!("{header}\nDATA {encoding}\n").as_bytes(), body].concat()
}

fn ply(format: &str, body: &[u8]) -> Vec<u8> {
    let header = "element camera 1\nproperty short id\nelement vertex 2\nproperty double z\nproperty uchar a\nproperty \
                  uchar b\nproperty uchar c\nproperty float y\nproperty float32 x\nproperty uint t\nproperty uint rgb\n\
                  element face 0\nproperty list uchar int vertex_indices";
    [format!("ply\r\nformat {format} 1.0\ncomment é\n{header}\nend_header\n").as_bytes(), body].concat()
}

/// The same two points in every encoding.
pub(in crate::formats) fn files() -> Vec<Vec<u8>> {
    let values = |x: f32, t: u32| -> [Vec<u8>; 6] {
        let (z, y, rgb) = (3_f64.to_le_bytes(), 2_f32.to_le_bytes(), 0x10_2030_u32.to_le_bytes());
        [z.into(), vec![0; 3], y.into(), x.to_le_bytes().into(), t.to_le_bytes().into(), rgb.into()]
    };
    let (first, second) = (values(1.0, 0), values(-1.5, 62_500_000));
    let little = [first.concat(), second.concat()].concat();
    let big: Vec<u8> = first.iter().chain(&second).flat_map(|value| value.iter().rev().copied()).collect();
    let rest: Vec<u8> = (2..6).flat_map(|field| [&first[field][..], &second[field]].concat()).collect();
    // z and a copy of it; a zero and five copies of the byte before; the rest as it is.
    let lzf = [&[7][..], &first[0], &[6 << 5, 7], &[0, 0], &[3 << 5, 0], &[31], &rest].concat();
    let text = format!("3 0 0 0 2 1 0 1056816\r\n\n3.0 0 0 0 2e0 -1.5 62500000 {:e}\n", f32::from_bits(0x10_2030));
    vec![
        pcd("ascii", text.as_bytes()),
        pcd("binary", &[&little[..], &[0; 9]].concat()),
        pcd("binary_compressed", &[&[lzf.len() as u8, 0, 0, 0, 54, 0, 0, 0], &lzf[..]].concat()),
        ply("ascii", b"7\n3 0 0 0 2 1 0 1056816\n3 0 0 0 2 -1.5 62500000 1056816"),
        ply("binary_little_endian", &[&[7, 0], &little[..]].concat()),
        ply("binary_big_endian", &[&[0, 7], &big[..]].concat()),
    ]
}

#[test]
fn every_encoding_gives_the_same_points() {
    let (seconds, colors) = (Some(vec![0.0, 0.0625]), Some(vec![0x30_2010; 2]));
    let expected =
        Points { x: vec![1.0, -1.5], y: vec![2.0; 2], z: vec![3.0; 2], seconds, colors, ..Points::default() };
    for (index, file) in files().into_iter().chain([encode_pcd(&expected)]).enumerate() {
        assert_eq!(read(&file).as_ref(), Ok(&expected), "{index}");
    }
}

#[test]
fn a_file_that_is_cut_is_refused_and_one_with_a_wrong_byte_causes_no_panic() {
    for (index, file) in files().into_iter().enumerate() {
        let unpack = if index < 3 { pcd::unpack } else { ply::unpack };
        for at in 0..file.len() {
            assert!(unpack(&Bytes::copy_from_slice(&file[..at])).is_err() || at + 16 > file.len(), "{index} {at}");
            for wrong in [b'0', b'9', b' ', 0xff] {
                let mut damaged = file.clone();
                damaged[at] = wrong;
                let cloud = |(layout, data)| Cloud::from_bytes("laser", Stamp::from_nanos(0), layout, data);
                assert!(unpack(&damaged.into()).and_then(cloud).map_or(true, |cloud| cloud.decode().len() <= 18));
            }
        }
    }
}

#[test]
fn faults_are_named() {
    let header = |rest: &str| format!("FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\n{rest}").into_bytes();
    for (file, part) in [
        (header("POINTS 4000000000\nDATA binary\n"), "more than the 4194304"),
        (header("COUNT 1 1 4000000000\nPOINTS 9\nDATA binary\n"), "within 512 MiB"),
        (header("POINTS 2\nDATA binary\n123"), "cut short, at 3 of 24 bytes"),
        (header("POINTS 2\nDATA ascii\n1 2 3\n1,5 2 3"), "point 2 of 2: \"1,5\" is no x"),
        (header("POINTS 1\nDATA ascii\n1 2 3 4"), "\"4\" is left over"),
        (header("POINTS 1\nDATA zip\n"), "\"zip\" is unknown"),
        (Vec::new(), "has no line `DATA`"),
    ] {
        let message = read(&file).unwrap_err().to_string();
        assert!(message.contains(part), "{message}");
    }
}

#[test]
fn a_kitti_scan_sees_the_left_before_its_stamp_and_the_right_after() {
    let bytes = [[0.0, 5.0, 0.0, 1.0], [5.0, 0.0, 0.0, 1.0], [0.0, -5.0, 0.0, 1.0]].map(|p| p.map(f32::to_le_bytes));
    let read = |turn, length| read_as(CloudFormat::Kitti { turn }, &bytes.as_flattened().as_flattened()[..length]);
    assert_eq!(read(Some(0.125), 48).unwrap().seconds, Some(vec![-0.03125, 0.0, 0.03125]));
    assert!(matches!(read(None, 48), Ok(Points { seconds: None, doubt: None, .. })));
    assert!(read(None, 47).unwrap_err().to_string().contains("47 bytes are no whole number of points"));
}
