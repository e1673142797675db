//! Gathers values from files and command lines, and applies them with all their faults reported together.

use std::path::Path;

use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use super::Config;
use super::keys::{self, Key};
use super::resolve::RULES;
use super::units::Fault;
use crate::{Error, ErrorKind, Result};

/// The last value given for each key, and the faults found so far.
#[derive(Default)]
pub(super) struct Layers {
    values: Vec<Value>,
    faults: Vec<Error>,
}

struct Value {
    key: &'static Key,
    text: String,
    /// The file and line, if it came from one.
    place: Option<String>,
}

/// A TOML text and the file that it came from.
struct Document<'a> {
    text: &'a str,
    file: Option<&'a Path>,
}

impl Document<'_> {
    fn place(&self, offset: usize) -> String {
        let line = 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        self.file.map_or_else(|| format!("line {line}"), |file| format!("{}:{line}", file.display()))
    }
}

impl Layers {
    /// Adds a value as typed on a command line.
    pub fn add_typed(&mut self, name: &str, value: &str) {
        let value = value.trim();
        let unquoted = ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote));
        self.add(name.trim(), unquoted.unwrap_or(value), None);
    }

    pub fn add_toml(&mut self, text: &str, file: Option<&Path>) {
        // Text pasted from a web page has no-break spaces, which TOML refuses and nobody can see.
        let text = text.replace('\u{a0}', " ");
        let document = Document { text: text.trim_start_matches('\u{feff}'), file };
        let (table, mut errors) = DeTable::parse_recoverable(document.text);
        if errors.is_empty() {
            return self.add_table(&document, "", table.get_ref());
        }
        // What the parser recovers is a guess, so it is not checked further; nor is more than one error a line useful.
        let offset = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
        errors.sort_by_key(offset);
        errors.dedup_by_key(|error| document.place(offset(error)));
        let mend = r#"write [section] or key = value, each once, with a unit inside straight quotes: voxel = "1cm""#;
        self.faults.extend(errors.iter().map(|error| {
            let problem = format_args!("is not TOML ({})", error.message().replace('\n', ", "));
            Error::input(document.place(offset(error)), problem, mend)
        }));
    }

    fn add_table(&mut self, document: &Document, prefix: &str, table: &DeTable) {
        let mut entries: Vec<(&Spanned<DeString>, &Spanned<DeValue>)> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in entries {
            let name = format!("{prefix}{}", key.get_ref());
            let place = document.place(key.span().start);
            let written = document.text.get(value.span()).unwrap_or_default();
            match value.get_ref() {
                DeValue::Table(section) if keys::is_section(&name) => self.add_table(document, &(name + "."), section),
                DeValue::Table(_) if prefix.is_empty() => self.faults.push(keys::unknown_section(&name).within(place)),
                DeValue::String(text) => self.add(&name, text, Some(place)),
                DeValue::Integer(_) | DeValue::Float(_) => self.add(&name, &written.replace('_', ""), Some(place)),
                _ => self.add(&name, written, Some(place)),
            }
        }
    }

    fn add(&mut self, name: &str, text: &str, place: Option<String>) {
        match keys::find(name) {
            Ok(key) => {
                self.values.retain(|earlier| earlier.key.name != name);
                self.values.push(Value { key, text: text.trim().to_owned(), place });
            }
            Err(error) => self.faults.push(placed(error, place.as_deref())),
        }
    }

    /// `config` with these values in it, or every fault.
    pub fn over(self, mut config: Config) -> Result<Config> {
        let Self { values, mut faults } = self;
        let mut report = |name: &str, Fault { problem, mend }| {
            let place = values.iter().find(|value| value.key.name == name).and_then(|value| value.place.as_deref());
            faults.push(placed(Error::input(name, problem, mend), place));
        };
        let mut refused = Vec::new();
        for Value { key, text, .. } in &values {
            if let Err(fault) = (key.store)(&mut config, text) {
                report(key.name, fault);
                refused.push(key.name);
            }
        }
        // A rule on a refused key would judge a value that the user did not give.
        for rule in RULES.iter().filter(|rule| !rule.keys.iter().any(|key| refused.contains(key))) {
            if let Err(fault) = (rule.apply)(&mut config) {
                report(rule.keys[0], fault);
            }
        }
        if faults.is_empty() {
            return Ok(config);
        }
        Err(Error::new(ErrorKind::Input, faults.iter().map(Error::to_string).collect::<Vec<_>>().join("\n")))
    }
}

fn placed(error: Error, place: Option<&str>) -> Error {
    match place {
        Some(place) => error.within(place),
        None => error,
    }
}
