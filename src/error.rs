//! The crate's one error type.

use std::fmt;

/// A result whose error is voxeld's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Whose fault an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting, file or message is wrong. The text names it and says how to mend it.
    Input,
    /// The link to a daemon could not be made, or broke. Trying again may help.
    Link,
    /// Anything else.
    Other,
}

/// What went wrong, in words meant for the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// Bad input: what holds it, what is wrong with it, and what the user can do.
    pub(crate) fn input(field: impl fmt::Display, problem: impl fmt::Display, mend: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Input, format_args!("{field}: {problem}; {mend}"))
    }

    pub(crate) fn other(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Other, message)
    }

    /// Puts the file, line or message that holds the faulty field in front of it.
    pub(crate) fn within(self, place: impl fmt::Display) -> Self {
        Self::new(self.kind, format_args!("{place}: {}", self.message))
    }

    /// Whose fault this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
