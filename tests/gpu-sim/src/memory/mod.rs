//! Device memory, and the checks on every access to it.

mod allocation;
mod clocks;
mod global;
mod history;
mod layout;
mod order;
mod shadow;
mod shared;

pub use allocation::{Allocation, Memory, allocation_base};
pub use clocks::Times;
pub use global::{Footprint, Global, Read};
pub use history::{Actor, Scope};
pub use layout::Layout;
pub use order::{Knowledge, Order};
pub use shared::Shared;

/// The widest access. Accesses are aligned, so none spans two chunks.
const CHUNK: usize = 16;

/// The bytes from `offset` to the end of its chunk, in the low end of the result.
#[inline]
pub fn read_chunk(bytes: &[u8], offset: usize) -> u128 {
    u128::from_le_bytes(bytes.as_chunks().0[offset / CHUNK]) >> (8 * (offset % CHUNK))
}

#[inline]
pub fn write_chunk(bytes: &mut [u8], offset: usize, size: usize, value: u128) {
    bytes[offset..offset + size].copy_from_slice(&value.to_le_bytes()[..size]);
}

/// One bit for each byte of its chunk that an access covers.
#[inline]
fn chunk_mask(offset: usize, size: usize) -> u16 {
    (((1u32 << size) - 1) << (offset % CHUNK)) as u16
}
