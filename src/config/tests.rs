use std::fs;

use super::*;
use crate::ErrorKind;

fn with(pairs: &[(&str, &str)]) -> Result<Config> {
    let pairs: Vec<_> = pairs.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())).collect();
    Config::layered(None, &pairs)
}

fn refusal(key: &str, value: &str) -> String {
    let error = with(&[(key, value)]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Input);
    error.to_string()
}

#[test]
fn the_default_file_gives_every_key() {
    let file: toml::Table = DEFAULTS.parse().unwrap();
    for key in keys::KEYS {
        let (section, field) = key.name.split_once('.').unwrap();
        assert!(file[section].get(field).is_some(), "{} has no default", key.name);
    }
    let config = Config::default();
    assert_eq!(config.volume, VolumeSettings { voxel: 0.01, levels: 3, band: 4.0 });
    assert_eq!(config.poses.wait, Duration::from_millis(500));
    assert_eq!(config.server.max_message, 64 << 20);
    assert!((config.submap.max_turn_rate - 4.0 * std::f64::consts::PI).abs() < 1e-12);
}

#[test]
fn every_preset_loads() {
    let files = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("config")).unwrap();
    let (files, folders): (Vec<_>, Vec<_>) = files.map(|file| file.unwrap().path()).partition(|path| path.is_file());
    for file in folders.iter().flat_map(|folder| fs::read_dir(folder).unwrap()) {
        Config::load(file.unwrap().path()).unwrap();
    }
    let mut voxels: Vec<_> = files.iter().map(|file| Config::load(file).unwrap().volume.voxel).collect();
    voxels.sort_by(f64::total_cmp);
    assert_eq!(voxels, [0.005, 0.01, 0.02, 0.04, 0.05]);
}

#[test]
fn a_value_means_the_same_however_it_is_spelt() {
    for voxel in ["9mm", "9 MM", "0.009", "9e-3m", "\"9000um\"", " '0.009 m' "] {
        assert_eq!(with(&[("volume.voxel", voxel)]).unwrap().volume.voxel, 0.009, "{voxel}");
    }
    let text =
        "submap.frames = 2_000\n[depth]\nmax_range\u{a0}= 4\nscale = '0.5mm'\ncolor = false\n[poses]\nwait = '1.5s'";
    let Config { submap, depth, poses, .. } = Config::from_toml(text).unwrap();
    assert_eq!((submap.frames, depth.max_range, depth.scale, depth.color), (2000, 4.0, Some(0.0005), false));
    assert_eq!(poses.wait, Duration::from_millis(1500));
}

#[test]
fn the_body_is_a_toml_array_or_a_typed_list() {
    let file =
        Config::from_toml("[robot]\nbody = [\n  [-0.4, '-30 cm', 0], # rear, right\n  [1, 0.3, 0.5],\n]").unwrap();
    assert_eq!(file.robot.body, Some([[-0.4, -0.3, 0.0], [1.0, 0.3, 0.5]]));
    assert_eq!(with(&[("robot.body", "-40cm,-0.3,0,1m,0.3,0.5")]).unwrap(), file);
    assert!(with(&[("depth.max_range", "0.8"), ("lidar.max_range", "0.8")]).is_ok());
}

#[test]
fn bad_values_are_refused_with_key_and_mend() {
    for (key, value, expected) in [
        ("poses.wait", "500", "500 has no unit; give a time from \"0s\" to \"1min\""),
        ("server.max_message", "64", "64 has no unit; give a size"),
        ("volume.voxel", "20", "20 means metres and is out of range; give a length from \"1mm\" to \"10m\""),
        ("volume.voxel", "0,5cm", "decimals take a point"),
        ("volume.voxel", "5ms", "is not a length"),
        ("volume.voxel", "nan", "is not a length"),
        ("volume.voxel", "", "is not a length"),
        ("volume.band", "5mm", "narrower than one voxel of 0.01 m; give 1 to 16 voxels"),
        ("volume.band", "4", "4 m is wider than 16 voxels"),
        ("volume.levels", "2.5", "not a whole number"),
        ("depth.scale", "5000", "\"0.2mm\" for 5000 units a metre"),
        ("depth.fill_holes", "9", "from 0 to 8"),
        ("depth.max_range", "201m", "out of range"),
        ("depth.max_range", "10cm", "not above depth.min_range"),
        ("lidar.max_range", "50cm", "not above lidar.min_range"),
        ("robot.body", "1, 1, 1", "has 3 lengths, not 6"),
        ("robot.body", "-1, 1, -1, 1, -1, 1", "not below the second"),
        ("robot.body", "-400, -300, 0, 400, 300, 500", "means metres and is out of range"),
        ("depth.color", "red", "give true or false"),
        ("poses.wait", "-1s", "out of range"),
        ("space.max_distance", "3m", "more than 30 cells of 0.08 m; lower it, or raise space.cell"),
        ("stereo.max_disparity", "0", r#"from 1 to 1000, or "auto""#),
        ("stereo.quality", "good", r#"give "fast" or "best""#),
        ("regularize.strength", "nan", "from 0.01 to 100"),
    ] {
        let message = refusal(key, value);
        assert!(message.starts_with(&format!("{key}: ")) && message.contains(expected), "{message}");
    }
}

#[test]
fn a_wrong_name_gets_a_suggestion() {
    for (typed, meant) in [
        ("volume.voxle", "volume.voxel"),
        ("volume.voxel_size", "volume.voxel"),
        ("voxel", "volume.voxel"),
        ("volume_voxel", "volume.voxel"),
        ("volume.max_range", "depth.max_range"),
        ("depth.colour", "depth.color"),
        ("Depth.Max-Range", "depth.max_range"),
    ] {
        assert_eq!(refusal(typed, "1"), format!("{typed}: no such setting; did you mean {meant}?"));
    }
    assert!(
        refusal("poses.zzz", "1")
            .ends_with("use one of poses.source, poses.sensors, poses.drift, poses.level, poses.wait, poses.max_gap")
    );
}

#[test]
fn all_faults_are_reported_at_once_with_their_lines() {
    let text = "[volume]\nband = '1mm'\nlevel = 2\n[dept]\nnoise = 1\n[poses]\nwait = [\n1]\n";
    let message = Config::from_toml(text).unwrap_err().to_string();
    let starts = [
        "line 3: volume.level: no such setting; did you mean volume.levels?",
        "line 4: [dept]: no such section; did you mean [depth]?",
        "line 7: poses.wait: ",
        "line 2: volume.band: ",
    ];
    assert_eq!(message.lines().count(), starts.len(), "{message}");
    assert!(message.lines().zip(starts).all(|(line, start)| line.starts_with(start)), "{message}");
}

#[test]
fn levels_and_band_follow_later_changes_of_range_and_voxel() {
    let mut config = Config::default();
    for (range, levels) in [("2m", 1), ("2.1m", 2), ("4m", 2), ("8m", 3), ("200m", 4)] {
        config.set("depth.max_range", range).unwrap();
        assert_eq!(config.volume.levels, levels, "{range}");
    }
    let before = config.clone();
    assert!(config.set("volume.levels", "5").unwrap_err().to_string().contains("within 16 m"));
    assert_eq!(config, before);
    assert_eq!(with(&[("volume.levels", "8"), ("depth.max_range", "16")]).unwrap().volume.levels, 4);

    config.set("volume.band", "4cm").unwrap();
    config.set("volume.voxel", "2cm").unwrap();
    assert_eq!(config.volume.band, 2.0);
    assert!(config.set("volume.voxel", "5cm").unwrap_err().to_string().starts_with("volume.band: "));
}

#[test]
fn later_layers_win_and_only_the_outcome_is_checked() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("my robot.toml");
    fs::write(&path, "[volume]\nband = '5mm'\nvoxel = '3cm'").unwrap();
    assert!(Config::load(&path).is_err());
    let overrides = ["1m", "2.5mm"].map(|value| ("volume.voxel".to_owned(), value.to_owned()));
    let volume = Config::layered(Some(&path), &overrides).unwrap().volume;
    assert_eq!((volume.voxel, volume.band), (0.0025, 2.0));
}

#[test]
fn files_saved_on_windows_load_and_syntax_errors_name_file_and_line() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("robot.toml");
    let text = "\u{feff}[volume]\r\nvoxel = \"2cm\"\r\n";
    for bytes in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        fs::write(&path, bytes).unwrap();
        assert_eq!(Config::load(&path).unwrap().volume.voxel, 0.02);
    }
    fs::write(&path, "[volume]\n\nvoxel = 2 cm\n").unwrap();
    let message = Config::load(&path).unwrap_err().to_string();
    assert!(message.starts_with(&format!("{}:3: is not TOML", path.display())), "{message}");
}
