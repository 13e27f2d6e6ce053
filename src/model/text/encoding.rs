//! Text files as people save them: any common encoding, with or without a byte-order mark, and any line ending.

use std::borrow::Cow;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Result;
use crate::error::{ensure, error};
use crate::format::tensor_file::{ensure_not_pointer, map};

/// The most bytes that are read from one text file.
pub const MOST_BYTES: usize = 256 << 20;

/// A whole file.
pub fn read(path: &Path) -> Result<String> {
    let bytes = map(path)?;
    ensure!(bytes.len() <= MOST_BYTES, InvalidInput, "{} is larger than {MOST_BYTES} bytes", path.display());
    decode(&bytes, true).map_err(|cause| cause.about(path.display()))
}

/// Says so if [`decode`] takes the bytes for a code page, since nothing in a file tells one from another.
pub fn guess_warning(bytes: &[u8], is_whole: bool) -> Option<&'static str> {
    let warning = "this is not UTF-8, and is read as Windows-1252: save it as UTF-8 if it is in another encoding";
    (detect(bytes, is_whole).0 == WINDOWS_1252).then_some(warning)
}

/// `is_whole` is false for the start of a longer file.
pub fn decode(bytes: &[u8], is_whole: bool) -> Result<String> {
    const NOT_TEXT: [(&[u8], &str); 8] = [
        (b"\x1f\x8b", "compressed with gzip: unpack it first"),
        (b"\x28\xb5\x2f\xfd", "compressed with zstd: unpack it first"),
        (b"PK\x03\x04", "a zip archive: unpack it first"),
        (b"\xfd7zXZ\0", "compressed with xz: unpack it first"),
        (b"BZh91AY&SY", "compressed with bzip2: unpack it first"),
        (b"ARROW1\0", "an Arrow file: save it as Parquet or JSON Lines"),
        (b"\xff\xff\xff\xff", "an Arrow stream: save it as Parquet or JSON Lines"),
        (b"\xff\xfe\0\0", "UTF-32: save it as UTF-8"),
    ];
    ensure_not_pointer(bytes)?;
    if let Some((_, what)) = NOT_TEXT.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        return Err(error!(InvalidInput, "this is {what}"));
    }
    let (encoding, mark) = detect(bytes, is_whole);
    // Western text is mostly ASCII. Cyrillic, Greek and East Asian code pages are not, and would decode to nonsense.
    let is_western = || bytes.iter().filter(|byte| !byte.is_ascii()).count() <= bytes.len() / 4 + 8;
    ensure!(
        encoding != WINDOWS_1252 || is_western(),
        InvalidInput,
        "this is not UTF-8, UTF-16 or Windows-1252: save it as UTF-8"
    );
    let (decoded, has_errors) = encoding.decode_without_bom_handling(&bytes[mark..]);
    // The cut through a large file can split a line, and a character.
    let text = if is_whole { &decoded[..] } else { decoded.rsplit_once('\n').map_or(&decoded[..], |(lines, _)| lines) };
    ensure!(!text.contains('\0'), InvalidInput, "this is not text in UTF-8, UTF-16 or Windows-1252: it has zero bytes");
    if has_errors && let Some(place) = text.find(char::REPLACEMENT_CHARACTER) {
        let line = 1 + text[..place].matches('\n').count();
        ensure!(!is_whole && place + 3 == text.len(), InvalidInput, "line {line} is not valid {}", encoding.name());
    }
    Ok(with_plain_line_ends(text).into_owned())
}

fn with_plain_line_ends(text: &str) -> Cow<'_, str> {
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n").into() } else { text.into() }
}

/// The encoding, and the length of its byte-order mark.
fn detect(bytes: &[u8], is_whole: bool) -> (&'static Encoding, usize) {
    // A character that the cut has split is no sign of another encoding.
    let split = if is_whole { 0 } else { bytes.iter().rev().take(3).take_while(|byte| !byte.is_ascii()).count() };
    Encoding::for_bom(bytes).unwrap_or_else(|| (guess_encoding(&bytes[..bytes.len() - split]), 0))
}

fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    // In UTF-16 the high bytes of spaces, digits and Latin letters are zero.
    let start = &bytes[..bytes.len().min(4096)];
    let [even, odd] = [0, 1].map(|offset| start.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count());
    if even.max(odd) > (start.len() / 32).max(4 * even.min(odd)) {
        return if odd > even { UTF_16LE } else { UTF_16BE };
    }
    // Windows-1252 text seldom holds a valid UTF-8 sequence by chance, so a file with many is damaged UTF-8.
    let (mut valid, mut invalid) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        valid += chunk.valid().bytes().filter(|&byte| byte >= 0xc0).count();
        invalid += chunk.invalid().len().min(1);
    }
    if invalid > valid { WINDOWS_1252 } else { UTF_8 }
}
