//! Where a cloud's bytes keep each value of each point.

use super::check_count;
use crate::{Error, Result};

const MAX_FIELDS: usize = 256;

/// The type of one value of a point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is the Rust type of that name")]
pub enum FieldType {
    I8,
    U8,
    I16,
    U16,
    I32,
    U32,
    I64,
    U64,
    F32,
    F64,
}

impl FieldType {
    pub(crate) fn bytes(self) -> u32 {
        match self {
            Self::I8 | Self::U8 => 1,
            Self::I16 | Self::U16 => 2,
            Self::I32 | Self::U32 | Self::F32 => 4,
            Self::I64 | Self::U64 | Self::F64 => 8,
        }
    }

    pub(super) fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Field {
    pub name: String,
    pub offset: u32,
    pub kind: FieldType,
}

/// How the bytes of a [`Cloud`](crate::Cloud) are laid out, as in a ROS `PointCloud2`.
///
/// These fields are used, in any order and any case, and others are passed over:
///
/// | Name | Meaning |
/// |---|---|
/// | `x`, `y`, `z` | Required: metres in the sensor's frame, as `F32` or `F64` |
/// | `t`, `time`, `timestamp`, `offset_time` | In s, ms, µs or ns, from the stamp or on its clock; the values tell |
/// | `rgb`, `rgba` | `0xRRGGBB` in four bytes of any type |
/// | `r`, `g`, `b` or `red`, `green`, `blue` | Colour |
/// | `reflectivity`, `intensity` | Grey, where there is no colour |
#[derive(Clone, Debug, PartialEq)]
pub struct CloudLayout {
    pub(crate) width: u32,
    pub(crate) height: u32,
    pub(crate) point_bytes: u32,
    pub(crate) row_bytes: u32,
    pub(crate) big_endian: bool,
    pub(crate) fields: Vec<Field>,
}

impl CloudLayout {
    /// `height` rows of `width` little-endian points, each `point_bytes` after the last. A plain list is one row.
    pub fn new(width: u32, height: u32, point_bytes: u32) -> Self {
        Self { width, height, point_bytes, row_bytes: 0, big_endian: false, fields: Vec::new() }
    }

    /// Adds a value that starts `offset` bytes into each point.
    #[must_use]
    pub fn with_field(mut self, name: impl Into<String>, offset: u32, kind: FieldType) -> Self {
        self.fields.push(Field { name: name.into(), offset, kind });
        self
    }

    /// Sets the step from one row to the next. 0, the default, means that rows have no padding.
    #[must_use]
    pub fn with_row_bytes(self, row_bytes: u32) -> Self {
        Self { row_bytes, ..self }
    }

    /// Sets whether values have their most significant byte first.
    #[must_use]
    pub fn with_big_endian(self, big_endian: bool) -> Self {
        Self { big_endian, ..self }
    }

    /// A list of points that are one `f32` for each name.
    pub(crate) fn of_floats(points: u32, names: &[&str]) -> Self {
        let layout = Self::new(points, 1, 4 * names.len() as u32);
        (0..).zip(names).fold(layout, |layout, (index, name)| layout.with_field(*name, 4 * index, FieldType::F32))
    }

    pub(super) fn points(&self) -> usize {
        self.width as usize * self.height as usize
    }

    /// The field with the first of these names that any has.
    pub(super) fn find(&self, names: &[&str]) -> Option<&Field> {
        names.iter().find_map(|name| self.fields.iter().find(|field| field.name.eq_ignore_ascii_case(name)))
    }

    /// The same with the true step between rows, if it describes `length` bytes.
    pub(super) fn checked(self, length: usize) -> Result<Self> {
        let points = check_count("width and height", u64::from(self.width) * u64::from(self.height))?;
        // Drivers send a cloud with nothing at all in it when they see nothing.
        if points == 0 && length == 0 {
            return Ok(Self::new(0, 0, 0));
        }
        self.check_fields()?;
        let Self { width, height, point_bytes, .. } = self;
        let (length, packed) = (length as u64, u64::from(width) * u64::from(point_bytes));
        // Filters that change a cloud's size often leave its row step as it was, and then the length is the truth.
        let is_packed = length == packed * u64::from(height);
        let step = if is_packed { packed } else { packed.max(self.row_bytes.into()) };
        let whole = step * u64::from(height);
        // The last row need not carry its padding.
        let fits = points > 0 && (whole - (step - packed)..=whole).contains(&length);
        let Some(row_bytes) = u32::try_from(step).ok().filter(|_| fits) else {
            let problem =
                format_args!("has {length} bytes, but {width} x {height} points of {point_bytes} bytes take {whole}");
            return Err(Error::input("data", problem, "check width, height, point_bytes and row_bytes"));
        };
        Ok(Self { row_bytes, ..self })
    }

    fn check_fields(&self) -> Result<()> {
        if self.fields.len() > MAX_FIELDS {
            let mend = format_args!("give at most {MAX_FIELDS}");
            return Err(Error::input("fields", format_args!("there are {}", self.fields.len()), mend));
        }
        let shown = |field: &Field| format!("{:?}", field.name.chars().take(32).collect::<String>());
        let end = |field: &Field| u64::from(field.offset) + u64::from(field.kind.bytes());
        if let Some(field) = self.fields.iter().find(|field| end(field) > self.point_bytes.into()) {
            let problem = format!("{} ends at byte {} of a point of {}", shown(field), end(field), self.point_bytes);
            return Err(Error::input("fields", problem, "check its offset and type, and point_bytes"));
        }
        for axis in ["x", "y", "z"] {
            let problem = match self.find(&[axis]) {
                Some(field) if field.kind.is_float() => continue,
                Some(field) => format!("{axis} is {:?}, whose unit is unknown", field.kind),
                None => {
                    let names: Vec<_> = self.fields.iter().take(16).map(shown).collect();
                    format!("there is no {axis} among [{}]", names.join(", "))
                }
            };
            return Err(Error::input("fields", problem, "give x, y and z in metres, as 32- or 64-bit floats"));
        }
        Ok(())
    }

    /// One value of every point. The layout must have been checked against `data`.
    pub(super) fn column<T>(&self, data: &[u8], field: &Field, narrow: impl Fn(f64) -> T + Copy) -> Vec<T> {
        // One loop for each type and byte order, so that none has a branch in it.
        macro_rules! read {
            ($number:ty) => {
                if self.big_endian {
                    self.gather(data, field.offset, |bytes| narrow(<$number>::from_be_bytes(bytes) as f64))
                } else {
                    self.gather(data, field.offset, |bytes| narrow(<$number>::from_le_bytes(bytes) as f64))
                }
            };
        }
        match field.kind {
            FieldType::I8 => read!(i8),
            FieldType::U8 => read!(u8),
            FieldType::I16 => read!(i16),
            FieldType::U16 => read!(u16),
            FieldType::I32 => read!(i32),
            FieldType::U32 => read!(u32),
            FieldType::I64 => read!(i64),
            FieldType::U64 => read!(u64),
            FieldType::F32 => read!(f32),
            FieldType::F64 => read!(f64),
        }
    }

    fn gather<const N: usize, T>(&self, data: &[u8], offset: u32, value: impl Fn([u8; N]) -> T) -> Vec<T> {
        let (offset, step) = (offset as usize, self.point_bytes as usize);
        let mut values = Vec::with_capacity(self.points());
        for row in data.chunks(self.row_bytes as usize) {
            let points = row[..self.width as usize * step].chunks_exact(step);
            values.extend(points.map(|point| value(*point[offset..].first_chunk().expect("fields lie in a point"))));
        }
        values
    }
}
