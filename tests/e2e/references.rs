//! Holds the manual's references to the code, and the `.proto` files to what has been released.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};

use crate::support::{Folder, until, wire};

const SAVED: &str = "tests/fixtures/voxeld-v1.descriptor";

fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn enum_facts(scope: &str, it: &EnumDescriptorProto) -> Vec<String> {
    it.value.iter().map(|value| format!("{scope}.{}: {} = {}", it.name(), value.name(), value.number())).collect()
}

fn message_facts(scope: &str, it: &DescriptorProto) -> Vec<String> {
    let scope = format!("{scope}.{}", it.name());
    let fields = it.field.iter().map(|field| {
        let oneof = field.oneof_index.map_or("", |index| it.oneof_decl[index as usize].name());
        format!(
            "{scope}: {oneof} {:?} {:?} {} {} = {}",
            field.label(),
            field.r#type(),
            field.type_name(),
            field.name(),
            field.number()
        )
    });
    let inner = it
        .nested_type
        .iter()
        .map(|it| message_facts(&scope, it))
        .chain(it.enum_type.iter().map(|it| enum_facts(&scope, it)));
    fields.chain(inner.flatten()).chain([scope.clone()]).collect()
}

/// All that a program may rely on, on the wire or in generated code.
fn facts(set: &FileDescriptorSet) -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    for file in &set.file {
        let scope = format!("{} {}", file.name(), file.package());
        facts.extend(file.message_type.iter().flat_map(|it| message_facts(&scope, it)));
        facts.extend(file.enum_type.iter().flat_map(|it| enum_facts(&scope, it)));
        for (service, call) in file.service.iter().flat_map(|it| it.method.iter().map(move |call| (it.name(), call))) {
            let ends = [(call.client_streaming(), call.input_type()), (call.server_streaming(), call.output_type())];
            facts.insert(format!("{scope}.{service}/{} {ends:?}", call.name()));
        }
    }
    facts
}

#[test]
fn the_proto_files_keep_all_that_the_saved_descriptor_has() {
    let mut set = FileDescriptorSet::decode(wire::DESCRIPTORS).unwrap();
    let (now, saved) = (facts(&set), facts(&FileDescriptorSet::decode(&*fs::read(project(SAVED)).unwrap()).unwrap()));
    assert!(saved.is_subset(&now), "this would break clients; bring back {:#?}", saved.difference(&now));
    if std::env::var_os("VOXELD_SAVE_DESCRIPTOR").is_some() {
        set.file.iter_mut().for_each(|file| file.source_code_info = None);
        return fs::write(project(SAVED), set.encode_to_vec()).unwrap();
    }
    assert!(now == saved, "run this test with VOXELD_SAVE_DESCRIPTOR=1 to save {:#?}", now.difference(&saved));

    set.file.iter_mut().flat_map(|file| &mut file.message_type).next().unwrap().field[0].number = Some(99);
    assert!(!saved.is_subset(&facts(&set)), "a new number for a field went unnoticed");
}

/// A row of `docs/metrics.md` for each metric on a page.
fn rows(page: &str) -> Vec<String> {
    let row = |line: &str| {
        let (name, help) = line.strip_prefix("# HELP ")?.split_once(' ')?;
        let kind = page.lines().find_map(|line| line.strip_prefix("# TYPE ")?.strip_prefix(name)?.strip_prefix(' '))?;
        let series = page
            .lines()
            .filter_map(|line| line.strip_prefix(name))
            .map(|rest| rest.strip_prefix("_count").unwrap_or(rest));
        let label = series
            .filter_map(|rest| rest.strip_prefix('{')?.split_once('='))
            .map(|(label, _)| format!("`{label}`"))
            .next();
        Some(format!("| `{name}` | {kind} | {} | {help} |", label.unwrap_or_default()).replace("|  |", "| |"))
    };
    page.lines().filter_map(row).collect()
}

#[tokio::test]
async fn the_manual_lists_exactly_the_metrics_that_a_robot_and_its_station_have() {
    let folder = Folder::new();
    let station = folder.voxeld("station").listen().await;
    let robot = folder.serve(&format!("--poses estimate --name one --station {}", station.url)).listen().await;
    until("the link", async || robot.status().await.uplink.unwrap().connected).await;
    let mut served = BTreeSet::new();
    for daemon in [robot, station] {
        served.extend(rows(&daemon.get("/metrics").send().await.unwrap().text()));
    }
    let manual = fs::read_to_string(project("docs/metrics.md")).unwrap();
    let listed = BTreeSet::from_iter(manual.lines().filter(|line| line.starts_with("| `")).map(String::from));
    let lines = |rows: Vec<&String>| rows.into_iter().map(|row| format!("\n{row}")).collect::<String>();
    assert!(
        served == listed,
        "add:{}\nremove:{}",
        lines(served.difference(&listed).collect()),
        lines(listed.difference(&served).collect())
    );
}

/// The library's own tests hold `config/default.toml` to the code.
#[test]
fn each_setting_that_the_manual_names_is_in_the_reference() {
    let reference: toml::Table = fs::read_to_string(project("config/default.toml")).unwrap().parse().unwrap();
    let (pages, mut named) = (fs::read_dir(project("docs")).unwrap().map(|page| page.unwrap().path()), 0);
    for page in pages.chain([project("README.md")]).filter(|page| page.extension().unwrap() == "md") {
        let text = fs::read_to_string(&page).unwrap();
        for (section, key) in text
            .split(|c: char| !c.is_ascii_alphanumeric() && !"_./".contains(c))
            .filter_map(|word| word.trim_end_matches('.').split_once('.'))
        {
            let is_file = ["md", "toml", "proto", "txt", "rs", "yaml", "pem", "key", "csv", "pfm"].contains(&key);
            // The page on settings shows what a typing error is answered with.
            let is_typo = (section, key) == ("volume", "level") && page.ends_with("settings.md");
            if let Some(keys) = reference.get(section).filter(|_| !is_file && !is_typo) {
                assert!(keys.get(key).is_some(), "{} names {section}.{key}", page.display());
                named += 1;
            }
        }
    }
    assert!(named > 30, "only {named} were found");
}
