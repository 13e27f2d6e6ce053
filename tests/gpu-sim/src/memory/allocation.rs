//! Global allocations: sparse pages that know which of their bytes have been written.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{CHUNK, chunk_mask, read_chunk, write_chunk};
use crate::error::{Result, bail};

pub(super) const PAGE: usize = 16 << 10;
/// One bit for each byte of a page.
pub(super) type PageMask = [u16; PAGE / CHUNK];

/// What the host gets for an unwritten byte. Repeated, it is a NaN in every format.
const UNWRITTEN: u8 = 0xff;

/// Each allocation lies amid 2^39 addresses of its own, so that no stray offset reaches another.
const SLOT_BITS: u32 = 39;

/// The base of the allocation that `address` lies in or near. It is aligned to 256 bytes and to no more.
#[inline]
pub fn allocation_base(address: u64) -> u64 {
    address >> SLOT_BITS << SLOT_BITS | 1 << (SLOT_BITS - 2) | 256
}

#[derive(Clone)]
enum Page {
    Unwritten,
    /// Holds one word, repeated.
    Filled([u8; 4]),
    Data(Box<Data>),
}

#[derive(Clone)]
struct Data {
    bytes: [u8; PAGE],
    written: PageMask,
}

impl Page {
    #[inline]
    fn data(&mut self) -> &mut Data {
        match self {
            Self::Data(data) => data,
            _ => self.expand(),
        }
    }

    #[cold]
    fn expand(&mut self) -> &mut Data {
        let mut data = Box::new(Data { bytes: [UNWRITTEN; PAGE], written: [0; _] });
        if let Self::Filled(word) = *self {
            data.bytes.as_chunks_mut().0.fill(word);
            data.written.fill(u16::MAX);
        }
        *self = Self::Data(data);
        self.data()
    }
}

impl Data {
    fn mark_written(&mut self, range: Range<usize>) {
        for (chunk, within) in pieces(range, CHUNK) {
            self.written[chunk] |= chunk_mask(within.start, within.len());
        }
    }
}

/// Cuts a range at multiples of `unit`, into each unit's index and the part of it that is covered.
fn pieces(range: Range<usize>, unit: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    (range.start / unit..range.end.div_ceil(unit))
        .map(move |index| (index, range.start.saturating_sub(index * unit)..(range.end - index * unit).min(unit)))
}

pub struct Allocation {
    pub base: u64,
    pub size: usize,
    pages: Vec<Page>,
}

impl Allocation {
    /// The base of the allocation with this serial number. Its high bits make it invalid as a host pointer.
    pub fn base_of(serial: u64) -> u64 {
        allocation_base((1 << 60) + (serial << SLOT_BITS))
    }

    pub fn new(base: u64, size: usize) -> Self {
        Self { base, size, pages: vec![Page::Unwritten; size.div_ceil(PAGE)] }
    }

    /// The offset of an access that lies within the allocation.
    #[inline]
    pub(super) fn locate(&self, address: u64, size: usize) -> Result<usize> {
        let offset = address.wrapping_sub(self.base) as usize;
        if offset.saturating_add(size) > self.size {
            let (offset, total, base) = (offset as isize, self.size, self.base);
            bail!(
                IllegalAddress,
                "out of bounds: {size} bytes at offset {offset} of the {total} allocated at {base:#x}"
            );
        }
        Ok(offset)
    }

    #[inline]
    pub(super) fn read(&self, offset: usize, size: usize) -> Result<u128> {
        let mask = chunk_mask(offset, size);
        match &self.pages[offset / PAGE] {
            Page::Data(data) if data.written[offset % PAGE / CHUNK] & mask == mask => {
                Ok(read_chunk(&data.bytes, offset % PAGE))
            }
            Page::Filled(word) => Ok(read_chunk([*word; 4].as_flattened(), offset % CHUNK)),
            _ => {
                bail!(LaunchFailed, "read of unwritten memory at offset {offset} of the allocation at {:#x}", self.base)
            }
        }
    }

    #[inline]
    pub(super) fn write(&mut self, offset: usize, size: usize, value: u128) {
        let data = self.pages[offset / PAGE].data();
        write_chunk(&mut data.bytes, offset % PAGE, size, value);
        data.written[offset % PAGE / CHUNK] |= chunk_mask(offset, size);
    }
}

/// The allocations of one context, with the operations that the host has on them.
#[derive(Default)]
pub struct Memory {
    pub(super) allocations: BTreeMap<u64, Allocation>,
}

impl Memory {
    pub fn insert(&mut self, allocation: Allocation) {
        self.allocations.insert(allocation.base, allocation);
    }

    pub fn remove(&mut self, base: u64) {
        self.allocations.remove(&base);
    }

    pub fn upload(&mut self, address: u64, mut bytes: &[u8]) -> Result {
        for (page, within) in self.pages(address, bytes.len())? {
            let data = page.data();
            let (piece, rest) = bytes.split_at(within.len());
            data.bytes[within.clone()].copy_from_slice(piece);
            data.mark_written(within);
            bytes = rest;
        }
        Ok(())
    }

    pub fn download(&mut self, address: u64, size: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for (page, within) in self.pages(address, size)? {
            match page {
                Page::Unwritten => bytes.resize(bytes.len() + within.len(), UNWRITTEN),
                Page::Filled(word) => bytes.extend(within.map(|index| word[index % 4])),
                Page::Data(data) => bytes.extend(&data.bytes[within]),
            }
        }
        Ok(bytes)
    }

    /// Sets each byte to the one of `word` that its address selects.
    pub fn fill(&mut self, address: u64, size: usize, word: [u8; 4]) -> Result {
        for (page, within) in self.pages(address, size)? {
            if within.len() == PAGE {
                *page = Page::Filled(word);
            } else {
                let data = page.data();
                within.clone().for_each(|index| data.bytes[index] = word[index % 4]);
                data.mark_written(within);
            }
        }
        Ok(())
    }

    /// The bytes of a range, with `None` for those that are unwritten.
    pub fn export(&mut self, address: u64, size: usize) -> Result<Vec<Option<u8>>> {
        let mut bytes = Vec::new();
        for (page, within) in self.pages(address, size)? {
            bytes.extend(within.map(|index| match page {
                Page::Unwritten => None,
                Page::Filled(word) => Some(word[index % 4]),
                Page::Data(data) => {
                    (data.written[index / CHUNK] & chunk_mask(index, 1) != 0).then(|| data.bytes[index])
                }
            }));
        }
        Ok(bytes)
    }

    /// The inverse of [`Self::export`].
    pub fn import(&mut self, address: u64, bytes: &[Option<u8>]) -> Result {
        let mut rest = bytes.iter();
        for (page, within) in self.pages(address, bytes.len())? {
            let data = page.data();
            for (index, byte) in within.zip(&mut rest) {
                data.bytes[index] = byte.unwrap_or(UNWRITTEN);
                let (written, mask) = (&mut data.written[index / CHUNK], chunk_mask(index, 1));
                *written = if byte.is_some() { *written | mask } else { *written & !mask };
            }
        }
        Ok(())
    }

    fn pages(&mut self, address: u64, size: usize) -> Result<impl Iterator<Item = (&mut Page, Range<usize>)>> {
        let Some(allocation) = self.allocations.get_mut(&allocation_base(address)) else {
            bail!(InvalidValue, "{address:#x} is in no allocation of this context")
        };
        let Ok(offset) = allocation.locate(address, size) else {
            let (total, base) = (allocation.size, allocation.base);
            bail!(InvalidValue, "{size} bytes at {address:#x} overrun the {total} allocated at {base:#x}")
        };
        let ranges = pieces(offset..offset + size, PAGE).map(|(_, within)| within);
        Ok(allocation.pages[offset / PAGE..].iter_mut().zip(ranges))
    }
}
