//! Text as UTF-8, or as UTF-16 with a byte-order mark, and with any line ending. No encoding is guessed.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Decoder, DecoderResult, UTF_8};

use crate::error::{ensure, error};
use crate::format::tensor_file::{ensure_not_pointer, map};
use crate::{Error, ErrorKind, Result};

/// The most bytes of text that are held at once: a config, a tokenizer, or one JSON value.
pub const MOST_BYTES: usize = 256 << 20;
const CHUNK_BYTES: u64 = 1 << 20;

/// A whole file.
pub fn read(path: &Path) -> Result<String> {
    let bytes = map(path)?;
    ensure!(bytes.len() <= MOST_BYTES, InvalidInput, "{} is larger than {MOST_BYTES} bytes", path.display());
    decode(&bytes).map_err(|cause| cause.about(path.display()))
}

pub fn decode(bytes: &[u8]) -> Result<String> {
    let (mut reader, mut text) = (TextReader::new(bytes), String::new());
    while reader.append_to(&mut text)? {}
    Ok(text)
}

/// Decodes a stream a chunk at a time.
pub struct TextReader<R> {
    stream: R,
    decoder: Decoder,
    lines: usize,
    ends_in_return: bool,
}

impl<R: Read> TextReader<R> {
    pub fn new(stream: R) -> Self {
        Self { stream, decoder: UTF_8.new_decoder(), lines: 0, ends_in_return: false }
    }

    /// Adds the next chunk to `text`, and says whether more may follow. It must not be called after the last.
    pub fn append_to(&mut self, text: &mut String) -> Result<bool> {
        let mut bytes = Vec::new();
        let read = self.stream.by_ref().take(CHUNK_BYTES).read_to_end(&mut bytes);
        let has_more = read.map_err(|cause| Error::new(ErrorKind::Io, cause))? as u64 == CHUNK_BYTES;
        if self.lines == 0 {
            ensure_not_pointer(&bytes)?;
        }

        let room = self.decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut chunk = String::with_capacity(room.unwrap_or_default());
        let (outcome, _) = self.decoder.decode_to_string_without_replacement(&bytes, &mut chunk, !has_more);
        let start = usize::from(self.ends_in_return && chunk.starts_with('\n'));
        self.ends_in_return = chunk.ends_with('\r');
        if start > 0 || chunk.contains('\r') {
            chunk = chunk[start..].replace("\r\n", "\n").replace('\r', "\n");
        }

        // Without its mark, UTF-16 is valid UTF-8 with many zeros.
        let zero = chunk.find('\0');
        self.lines += chunk[..zero.unwrap_or(chunk.len())].matches('\n').count();
        if outcome != DecoderResult::InputEmpty || zero.is_some() {
            let (line, encoding) = (self.lines + 1, self.decoder.encoding().name());
            return Err(error!(InvalidInput, "line {line} is not {encoding} text: save it as UTF-8"));
        }
        *text += &chunk;
        Ok(has_more)
    }
}
