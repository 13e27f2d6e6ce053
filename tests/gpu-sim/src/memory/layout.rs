//! Where the variables of a shared, local or parameter space lie.

use std::ops::Range;

use crate::error::{Result, bail};

/// The unmapped bytes before each variable, which turn an overrun into a fault. Being a large power of two, the gap
/// leaves each variable with the alignment and banks that dense packing gives it.
const GAP: u32 = 1024;

#[derive(Clone, Default)]
pub struct Layout {
    variables: Vec<Range<u32>>,
    packed: u32,
}

impl Layout {
    /// Adds a variable and returns its address.
    pub fn place(&mut self, bytes: u32, align: u32) -> u32 {
        let offset = self.packed.next_multiple_of(align.max(1));
        let start = offset + GAP * (self.variables.len() as u32 + 1);
        self.packed = offset + bytes;
        self.variables.push(start..start + bytes);
        start
    }

    pub fn variables(&self) -> &[Range<u32>] {
        &self.variables
    }

    /// The bytes that the variables take on hardware.
    pub fn packed_bytes(&self) -> u32 {
        self.packed
    }

    /// The size of a buffer that backs the space.
    pub fn extent(&self) -> usize {
        self.variables.last().map_or(0, |last| last.end.next_multiple_of(super::CHUNK as u32) as usize)
    }

    /// The offset of an access that lies within one variable.
    #[inline]
    pub fn locate(&self, address: u64, size: usize) -> Result<usize> {
        let end = address.saturating_add(size as u64);
        if !self.variables.iter().rev().any(|variable| address >= variable.start.into() && end <= variable.end.into()) {
            bail!(IllegalAddress, "out of bounds: {size} bytes outside the variables at {:x?} (hex)", self.variables);
        }
        Ok(address as usize)
    }
}
