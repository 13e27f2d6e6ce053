//! Compressed streams, known by their first bytes.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};
use std::rc::Rc;

use crate::Result;
use crate::error::error;

/// Text seldom packs to less than a tenth. Past both of these it is taken for a file that is made to exhaust us.
const HARMLESS_BYTES: u64 = 64 << 20;
const MOST_RATIO: u64 = 200;
/// `zstd --long` goes up to this.
const MOST_WINDOW_BITS: u32 = 31;
const MAGIC_BYTES: u64 = 10;

pub fn is_plausible(unpacked: u64, packed: u64) -> bool {
    unpacked <= HARMLESS_BYTES || unpacked / MOST_RATIO <= packed
}

pub fn implausible() -> crate::Error {
    error!(InvalidInput, "it unpacks to over {MOST_RATIO} times its size: unpack it first, if that is right")
}

/// The first bytes of a stream, and the whole of it.
pub fn peek<'a>(mut stream: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    stream.by_ref().take(MAGIC_BYTES).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(io::Cursor::new(start).chain(stream))))
}

/// The stream's contents, unpacked if they are packed.
pub fn unpacked<'a>(stream: impl Read + 'a) -> Result<Box<dyn Read + 'a>> {
    let io = |cause| crate::Error::new(crate::ErrorKind::Io, cause);
    let (start, stream) = peek(stream).map_err(io)?;
    let packed = Rc::new(Cell::new(0));
    let stream = BufReader::new(Counted { stream, bytes: Rc::clone(&packed) });
    let refuse = |what: &str| Err(error!(InvalidInput, "this is {what}"));
    let (kind, stream): (_, Box<dyn Read>) = match start[..] {
        [0x1f, 0x8b, ..] => ("gzip", Box::new(Members(Some(flate2::bufread::GzDecoder::new(stream))))),
        // pzstd starts with a frame that is to be skipped.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(stream).map_err(io)?;
            decoder.window_log_max(MOST_WINDOW_BITS).map_err(io)?;
            ("zstd", Box::new(decoder))
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => ("xz", Box::new(lzma_rust2::XzReader::new(stream, true))),
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => {
            ("bzip2", Box::new(bzip2::bufread::MultiBzDecoder::new(stream)))
        }
        [0x04, 0x22, 0x4d, 0x18, ..] => return refuse("compressed with lz4: unpack it first"),
        [b'P', b'K', 3, 4, ..] => return refuse("a zip archive: unpack it first"),
        [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => {
            return refuse("an Arrow file: save it as Parquet or JSON Lines");
        }
        _ => return Ok(Box::new(stream)),
    };
    Ok(Box::new(Bounded { kind, stream, packed, unpacked: 0 }))
}

struct Counted<R> {
    stream: R,
    bytes: Rc<Cell<u64>>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer).inspect(|&count| self.bytes.update(|bytes| bytes + count as u64))
    }
}

struct Bounded<'a> {
    kind: &'static str,
    stream: Box<dyn Read + 'a>,
    packed: Rc<Cell<u64>>,
    unpacked: u64,
}

impl Read for Bounded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |cause| io::Error::other(format!("its {} data cannot be unpacked ({cause})", self.kind));
        let count = self.stream.read(buffer).map_err(damaged)?;
        self.unpacked += count as u64;
        if is_plausible(self.unpacked, self.packed.get()) { Ok(count) } else { Err(io::Error::other(implausible())) }
    }
}

/// The members of a gzip file. As `gzip` does, it passes over the zeros with which some writers fill a last block.
struct Members<R>(Option<flate2::bufread::GzDecoder<R>>);

impl<R: BufRead> Read for Members<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(mut member) = self.0.take() {
            let count = member.read(buffer)?;
            if count > 0 || buffer.is_empty() {
                self.0 = Some(member);
                return Ok(count);
            }
            let mut rest = member.into_inner();
            while let zeros @ 1.. = rest.fill_buf()?.iter().take_while(|&&byte| byte == 0).count() {
                rest.consume(zeros);
            }
            self.0 = (!rest.fill_buf()?.is_empty()).then(|| flate2::bufread::GzDecoder::new(rest));
        }
        Ok(0)
    }
}
