//! YAML as calibration tools write it, which is not always as the standard has it, and JSON.

use std::collections::HashMap;

use serde_json::{Map, Value};
use yaml_rust2::parser::{Event, Parser};

use crate::{Error, Result};

/// A chain of eight cameras takes 8 KiB.
const MAX_BYTES: usize = 1 << 20;
const MAX_DEPTH: usize = 16;
/// Aliases that repeat each other could make a small file fill the memory.
const MAX_NODES: usize = 50_000;

/// The keys of the first document. Scalars of YAML stay text.
pub(super) fn parse(text: &str) -> Result<Map<String, Value>> {
    const MEND: &str = "use the file as the calibration tool wrote it";
    if text.len() > MAX_BYTES {
        return Err(Error::input(
            "size",
            "over 1 MiB is too much for a calibration",
            "check that it is the right file",
        ));
    }
    let text = text.replace('\u{a0}', " ");
    if let Ok(Value::Object(keys)) = serde_json::from_str(&text) {
        return Ok(keys);
    }
    let text = standard(&text);
    let mut builder = Builder { parser: Parser::new_from_str(&text), anchors: HashMap::new(), nodes: 0 };
    loop {
        match builder.node(0).map_err(|problem| Error::input("YAML", problem, MEND))? {
            Some(Value::Object(keys)) => return Ok(keys),
            Some(_) => {}
            None => return Err(Error::input("YAML", "it holds no keys", MEND)),
        }
    }
}

/// Drops comments and OpenCV's `%YAML:1.0`, and joins the lines of each list in brackets, however they are indented.
fn standard(text: &str) -> String {
    let (mut joined, mut depth, mut owed) = (String::new(), 0_usize, 0);
    for line in text.lines() {
        let line = line.replace('\t', "  ").replace(":[", ": [");
        let line = if line.trim_start().starts_with(['%', '#']) { "" } else { line.split(" #").next().unwrap_or("") };
        depth = (depth + line.matches('[').count()).saturating_sub(line.matches(']').count());
        joined += line;
        // The line ends are made up for afterwards, so that an error names the right line.
        owed += 1;
        joined += &if depth > 0 { " ".into() } else { "\n".repeat(std::mem::take(&mut owed)) };
    }
    joined
}

struct Builder<'a> {
    parser: Parser<std::str::Chars<'a>>,
    /// With the number of their nodes.
    anchors: HashMap<usize, (Value, usize)>,
    nodes: usize,
}

impl Builder<'_> {
    /// `None` at the end of a list, a map or the file.
    fn node(&mut self, depth: usize) -> Result<Option<Value>, String> {
        let before = self.nodes;
        let event = loop {
            self.nodes += 1;
            if depth > MAX_DEPTH || self.nodes > MAX_NODES {
                return Err("it is too deep or too large for a calibration".into());
            }
            match self
                .parser
                .next_token()
                .map_err(|error| format!("line {}: {}", error.marker().line(), error.info()))?
            {
                (Event::Nothing | Event::StreamStart | Event::DocumentStart | Event::DocumentEnd, _) => {}
                (event, _) => break event,
            }
        };
        let mut items = || std::iter::from_fn(|| self.node(depth + 1).transpose()).collect::<Result<Vec<_>, _>>();
        let (value, anchor) = match event {
            Event::Scalar(text, _, anchor, _) => (Value::String(text), anchor),
            Event::SequenceStart(anchor, _) => (Value::Array(items()?), anchor),
            Event::MappingStart(anchor, _) => {
                let (items, mut keys) = (items()?, Map::new());
                for [key, value] in items.as_chunks().0 {
                    let key = key.as_str().unwrap_or_default();
                    if keys.insert(key.to_owned(), value.clone()).is_some_and(|first| first != *value) {
                        return Err(format!("{key:.40} is given twice, with different values"));
                    }
                }
                (Value::Object(keys), anchor)
            }
            Event::Alias(anchor) => {
                let (value, nodes) = self.anchors.get(&anchor).ok_or("an alias refers to itself")?;
                self.nodes += nodes;
                (value.clone(), 0)
            }
            _ => return Ok(None),
        };
        // A long text counts as many nodes.
        self.nodes += value.as_str().map_or(0, |text| text.len() / 64);
        if anchor != 0 {
            self.anchors.insert(anchor, (value.clone(), self.nodes - before));
        }
        Ok(Some(value))
    }
}
