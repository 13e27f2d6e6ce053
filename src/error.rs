//! The crate's one error type.

use std::fmt::Display;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument or an input tensor is wrong: a size, a range, a NaN.
    InvalidInput,
    /// A file is damaged, or is not the kind of file that was asked for.
    Corrupt,
    /// The input is valid, but this version, build or CPU cannot handle it.
    Unsupported,
    /// The work needs more memory than there is.
    OutOfMemory,
    /// The operating system refused a read or a write.
    Io,
    /// The GPU or its driver is missing, unsuitable or has failed.
    Device,
    /// The caller stopped the job.
    Cancelled,
}

/// A failure, with a message that names its cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Prefixes the message with the file, layer or tensor that it is about.
    pub(crate) fn about(self, subject: impl Display) -> Self {
        Self { kind: self.kind, message: format!("{subject}: {}", self.message) }
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn io(path: &Path, cause: io::Error) -> Self {
        Self::new(ErrorKind::Io, cause).about(path.display())
    }
}

/// Runs another crate's parser on a user's file. Some of them panic on damage that they did not foresee.
pub(crate) fn catch_damage<T>(what: impl Display, parser: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(parser))
        .map_err(|_| Error::new(ErrorKind::Corrupt, format_args!("{what} is damaged")))
}

/// The same for a parser whose every failure means a damaged file.
#[cfg(feature = "model")]
pub(crate) fn parse_with<T, E: Display>(what: &str, parser: impl FnOnce() -> Result<T, E>) -> Result<T> {
    catch_damage(what, parser)?
        .map_err(|cause| Error::new(ErrorKind::Corrupt, format_args!("{what} cannot be read ({cause})")))
}

/// Builds an [`Error`] of the named kind from a format string.
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::Error::new($crate::ErrorKind::$kind, format_args!($($message)+))
    };
}

/// Returns an [`Error`] of the named kind unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $kind:ident, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::error!($kind, $($message)+));
        }
    };
}

pub(crate) use {ensure, error};
