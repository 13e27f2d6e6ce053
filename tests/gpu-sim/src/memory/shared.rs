//! One block's shared memory.

use super::history::History;
use super::shadow::Shadow;
use super::{Actor, Layout, Order, read_chunk, write_chunk};
use crate::error::{Result, bail};

pub struct Shared {
    layout: Layout,
    bytes: Vec<u8>,
    shadow: Shadow<History>,
}

impl Shared {
    /// Gives the contents away, and starts afresh.
    pub fn take(&mut self) -> Self {
        let fresh = Self::new(self.layout.clone());
        std::mem::replace(self, fresh)
    }

    pub fn new(layout: Layout) -> Self {
        Self { bytes: vec![0; layout.extent()], shadow: Shadow::new(layout.extent()), layout }
    }

    /// Makes every byte unwritten, for the next block.
    pub fn clear(&mut self) {
        self.shadow.clear();
    }

    #[inline]
    pub fn read(&mut self, order: &Order, actor: Actor, address: u64, size: usize) -> Result<u128> {
        let offset = self.layout.locate(address, size)?;
        for cell in self.shadow.cells(offset, size) {
            if !cell.is_written() {
                bail!(LaunchFailed, "read of unwritten memory");
            }
            cell.read(order, actor)?;
        }
        Ok(read_chunk(&self.bytes, offset))
    }

    #[inline]
    pub fn write(&mut self, order: &Order, actor: Actor, address: u64, size: usize, value: u128) -> Result {
        let offset = self.layout.locate(address, size)?;
        self.shadow.cells(offset, size).iter_mut().try_for_each(|cell| cell.write(order, actor))?;
        write_chunk(&mut self.bytes, offset, size, value);
        Ok(())
    }

    /// Turns a write into a `cp.async` in flight: any access to it faults until [`Self::complete`].
    #[inline]
    pub fn suspend(&mut self, address: u64, size: usize) {
        self.shadow.cells(address as usize, size).iter_mut().for_each(History::suspend_write);
    }

    #[inline]
    pub fn complete(&mut self, order: &Order, address: u64, size: usize) {
        self.shadow.cells(address as usize, size).iter_mut().for_each(|cell| cell.complete_write(order));
    }
}
