//! Text files of rows and columns, as scripts, editors and spreadsheets write them.

use std::path::{Path, PathBuf};

use crate::text::read_text;
use crate::{Error, Result, Stamp};

const COMMENT_MARKS: [&str; 3] = ["#", "%", "//"];

pub(super) struct Table {
    path: PathBuf,
    text: String,
}

/// One line that holds data.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    path: &'a Path,
    line: usize,
    pub text: &'a str,
}

impl Table {
    pub(super) fn read(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), text: read_text(path)? })
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    /// The comments, titles and column names above the first row.
    pub(super) fn preamble(&self) -> impl Iterator<Item = &str> {
        self.lines().map(|row| row.text).take_while(|text| is_comment(text) || is_heading(text))
    }

    pub(super) fn rows(&self) -> Vec<Row<'_>> {
        self.lines().skip(self.preamble().count()).filter(|row| !is_comment(row.text)).collect()
    }

    fn lines(&self) -> impl Iterator<Item = Row<'_>> {
        // Joining two files leaves a byte-order mark in the middle, and DOS tools end a file with Ctrl-Z.
        let trimmed = self.text.lines().map(|line| line.trim_matches(|c| is_gap(c) || "\u{feff}\u{1a}".contains(c)));
        trimmed.zip(1..).map(|(text, line)| Row { path: &self.path, line, text }).filter(|row| !row.text.is_empty())
    }
}

impl Row<'_> {
    /// `file:line`.
    pub(super) fn place(&self) -> String {
        format!("{}:{}", self.path.display(), self.line)
    }

    pub(super) fn cut_short(&self) -> String {
        format!("{}: the last row is cut short, and is skipped", self.place())
    }

    /// The columns of a row of numbers, with decimal commas made points.
    pub(super) fn fields(&self) -> Vec<String> {
        let text = COMMENT_MARKS.iter().fold(self.text, |text, mark| text.split(mark).next().unwrap_or(text));
        let words =
            || text.split(|c| c != ',' && is_gap(c)).map(|word| word.trim_matches(',')).filter(|w| !w.is_empty());
        // A comma inside a word is a decimal one only where something else parts the columns.
        if !text.contains('.') && words().count() > 1 && words().all(|word| word.matches(',').count() <= 1) {
            return words().map(|word| word.replace(',', ".")).collect();
        }
        split(text).map(str::to_owned).collect()
    }

    /// The columns as numbers, NaN and the infinities included.
    pub(super) fn numbers(&self) -> Result<Vec<f64>> {
        let parse = |(field, column): (&String, usize)| {
            field.parse().map_err(|_| {
                let problem = format_args!("{} is not a number", quoted(field));
                Error::input(format_args!("column {column}"), problem, "mend the row, or put # in front of it")
            })
        };
        self.fields().iter().zip(1..).map(parse).collect::<Result<_>>().map_err(|error| error.within(self.place()))
    }
}

/// Whether a character parts columns or wraps one.
pub(super) fn is_gap(character: char) -> bool {
    character.is_whitespace() || matches!(character, ',' | ';' | '"')
}

pub(super) fn split(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_gap).filter(|word| !word.is_empty())
}

pub(super) fn is_comment(text: &str) -> bool {
    COMMENT_MARKS.iter().any(|mark| text.starts_with(mark))
}

/// A line that is mostly words. A first row with one bad field is not one, so it gets its error.
fn is_heading(text: &str) -> bool {
    let is_data = |word: &str| word.parse::<f64>().is_ok() || image_name_end(word).is_some();
    text.starts_with(|c: char| !c.is_ascii_digit())
        && split(text).next().is_some_and(|first| !is_data(first))
        && image_name_end(text).is_none()
        && 2 * split(text).filter(|word| is_data(word)).count() <= split(text).count()
}

/// Where the first name of an image file ends. Its extension tells, since a name may hold spaces and commas.
pub(super) fn image_name_end(text: &str) -> Option<usize> {
    // Those that cannot be decoded are here so that the decoder gets to say so.
    const EXTENSIONS: [&str; 9] = ["png", "jpg", "jpeg", "pgm", "ppm", "bmp", "tif", "tiff", "exr"];
    text.match_indices('.').find_map(|(dot, _)| {
        let rest = &text[dot + 1..];
        let (extension, after) = rest.split_at(rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len()));
        let known = EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(extension));
        (known && after.chars().next().is_none_or(is_gap)).then_some(text.len() - after.len())
    })
}

/// The start of a field, fit for a message.
pub(super) fn quoted(field: &str) -> String {
    format!("{:?}", field.chars().take(40).collect::<String>())
}

/// Decimal seconds, to the nanosecond. An `f64` would keep only a quarter of a microsecond of a time since 1970.
pub(super) fn parse_stamp(field: &str) -> Result<Stamp> {
    exact_nanos(field).map(Stamp::from_nanos).ok_or_else(|| {
        let problem = format_args!("{} is not a time in seconds", quoted(field));
        let too_large = field.parse().is_ok_and(f64::is_finite);
        let mend = if too_large { "convert milli-, micro- or nanoseconds" } else { "write it like 1700000000.25" };
        Error::input("timestamp", problem, mend)
    })
}

fn exact_nanos(field: &str) -> Option<i64> {
    let (mantissa, exponent) = field.split_once(['e', 'E']).unwrap_or((field, "0"));
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if digits().next().is_none() || !digits().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    // Tenths of a nanosecond, so that the last digit can round.
    let places = (whole.len() as i64 + i64::from(exponent.parse::<i16>().ok()?) + 10).max(0) as usize;
    let mut padded = digits().chain(std::iter::repeat(b'0')).take(places);
    let tenths = padded.try_fold(0_u128, |sum, digit| sum.checked_mul(10)?.checked_add(u128::from(digit - b'0')))?;
    let nanos = i64::try_from(tenths.checked_add(5)? / 10).ok()?;
    Some(if mantissa.starts_with('-') { -nanos } else { nanos })
}

/// Seconds with six decimals, or nine where six would lose something.
pub(super) fn format_stamp(stamp: Stamp) -> String {
    let nanos = stamp.nanos().unsigned_abs();
    if nanos.is_multiple_of(1000) {
        return stamp.to_string();
    }
    format!("{}{}.{:09}", if stamp.nanos() < 0 { "-" } else { "" }, nanos / 1_000_000_000, nanos % 1_000_000_000)
}

/// Sorts by time and keeps the first row of each stamp. Rows that disagree about one stamp get a warning.
pub(super) fn in_time_order<T: PartialEq>(rows: &mut Vec<(Stamp, T)>, path: &Path, warnings: &mut Vec<String>) {
    rows.sort_by_key(|row| row.0);
    let mut conflicts = rows.windows(2).filter(|two| two[0].0 == two[1].0 && two[0].1 != two[1].1);
    if let Some(first) = conflicts.next() {
        let (path, count, stamp) = (path.display(), 1 + conflicts.count(), first[0].0);
        warnings.push(format!("{path}: rows that repeat a time with other values are skipped: {count}, from {stamp}"));
    }
    rows.dedup_by_key(|row| row.0);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_keep_every_nanosecond() {
        let nanos = |field| parse_stamp(field).map(Stamp::nanos).ok();
        for field in ["1700000000.123456789", "1.700000000123456789e+09", "+1700000000.12345678851"] {
            assert_eq!(nanos(field), Some(1_700_000_000_123_456_789), "{field}");
        }
        assert_eq!(["7", "-.5", "25E-2", "1e-99"].map(nanos), [7_000_000_000, -500_000_000, 250_000_000, 0].map(Some));
        assert_eq!(["", ".", "nan", "1.2.3", "1e", "1e999", "1700000000123456789"].map(nanos), [None; 7]);
        for stamp in [1, -1_500_000_001, 1_700_000_000_250_000_000].map(Stamp::from_nanos) {
            assert_eq!(parse_stamp(&format_stamp(stamp)), Ok(stamp));
        }
    }

    #[test]
    fn columns_are_the_same_whatever_parts_them() {
        for text in ["1.5 2 -3", "1.5,\t2, -3 # note", "1.5,2,-3", "1,5;2;-3", "1,5\t2\t-3", "\"1.5\",\"2\",\"-3\""] {
            assert_eq!(Row { path: Path::new("a"), line: 1, text }.numbers().unwrap(), [1.5, 2.0, -3.0], "{text}");
        }
    }
}
