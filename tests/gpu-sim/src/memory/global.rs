//! Global memory as one launch sees it.

use std::collections::BTreeMap;

use super::allocation::{PAGE, PageMask};
use super::history::History;
use super::shadow::Shadow;
use super::{Actor, Allocation, CHUNK, Memory, Order, allocation_base, chunk_mask};
use crate::error::{Result, bail};

/// The kinds of read, which are checked differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Read {
    Coherent,
    /// `ld.global.nc`: the launch must not write these bytes at all.
    NonCoherent,
    /// The source of a `cp.async`: checked against earlier writes, but too bulky to leave a history.
    Streamed,
}

/// What the launch has done to one page.
#[derive(Clone)]
struct Trace {
    read: PageMask,
    non_coherent: PageMask,
    written: PageMask,
    shadow: Shadow<History>,
}

/// An allocation that the launch has touched. It is out of its [`Memory`] until the launch ends.
struct Open {
    allocation: Allocation,
    traces: Vec<Option<Box<Trace>>>,
}

impl Open {
    #[inline]
    fn trace(&mut self, offset: usize) -> &mut Trace {
        #[cold]
        fn blank() -> Box<Trace> {
            Box::new(Trace { read: [0; _], non_coherent: [0; _], written: [0; _], shadow: Shadow::new(PAGE) })
        }
        self.traces[offset / PAGE].get_or_insert_with(blank)
    }
}

pub struct Global<'a> {
    memory: &'a mut Memory,
    open: Vec<Open>,
}

impl<'a> Global<'a> {
    pub fn new(memory: &'a mut Memory) -> Self {
        Self { memory, open: Vec::new() }
    }

    /// Only a [`Read::Streamed`] may have a size that is not a power of two.
    #[inline]
    pub fn read(&mut self, order: &Order, actor: Actor, address: u64, size: usize, kind: Read) -> Result<u128> {
        let open = self.open(address)?;
        let offset = open.allocation.locate(address, size)?;
        let value = open.allocation.read(offset, size)?;
        let trace = open.trace(offset);
        let (offset, mask) = (offset % PAGE, chunk_mask(offset, size));
        let written = trace.written[offset / CHUNK] & mask != 0;
        trace.read[offset / CHUNK] |= mask;
        match kind {
            Read::Coherent => {
                trace.shadow.cells(offset, size).iter_mut().try_for_each(|cell| cell.read(order, actor))?
            }
            Read::NonCoherent if written => bail!(LaunchFailed, "ld.global.nc of memory that this launch writes"),
            Read::NonCoherent => trace.non_coherent[offset / CHUNK] |= mask,
            Read::Streamed if written => {
                let step = if size.is_power_of_two() { size } else { 1 };
                for offset in (offset..offset + size).step_by(step) {
                    trace
                        .shadow
                        .cells(offset, step)
                        .iter()
                        .try_for_each(|cell| cell.check_after_write(order, actor))?;
                }
            }
            Read::Streamed => {}
        }
        Ok(value)
    }

    #[inline]
    pub fn write(&mut self, order: &Order, actor: Actor, address: u64, size: usize, value: u128) -> Result {
        let open = self.open(address)?;
        let offset = open.allocation.locate(address, size)?;
        let trace = open.trace(offset);
        let (chunk, mask) = (offset % PAGE / CHUNK, chunk_mask(offset, size));
        if trace.non_coherent[chunk] & mask != 0 {
            bail!(LaunchFailed, "write to memory that this launch reads with ld.global.nc");
        }
        trace.written[chunk] |= mask;
        trace.shadow.cells(offset % PAGE, size).iter_mut().try_for_each(|cell| cell.write(order, actor))?;
        open.allocation.write(offset, size, value);
        Ok(())
    }

    /// The bytes read and the bytes written so far.
    pub fn footprints(&self) -> (Footprint, Footprint) {
        let (mut read, mut written) = (Footprint::default(), Footprint::default());
        for open in &self.open {
            for (index, trace) in open.traces.iter().enumerate() {
                if let Some(trace) = trace {
                    let page = open.allocation.base + (index * PAGE) as u64;
                    read.add_page(page, &trace.read);
                    written.add_page(page, &trace.written);
                }
            }
        }
        (read, written)
    }

    #[inline]
    fn open(&mut self, address: u64) -> Result<&mut Open> {
        let base = allocation_base(address);
        match self.open.iter().position(|open| open.allocation.base == base) {
            Some(index) => Ok(&mut self.open[index]),
            None => self.open_new(base),
        }
    }

    #[cold]
    fn open_new(&mut self, base: u64) -> Result<&mut Open> {
        let Some(allocation) = self.memory.allocations.remove(&base) else {
            bail!(IllegalAddress, "out of bounds: in no live allocation of this context")
        };
        Ok(self.open.push_mut(Open { traces: vec![None; allocation.size.div_ceil(PAGE)], allocation }))
    }
}

impl Drop for Global<'_> {
    fn drop(&mut self) {
        self.open.drain(..).for_each(|open| self.memory.insert(open.allocation));
    }
}

/// A set of global bytes.
#[derive(Clone, Default)]
pub struct Footprint {
    pages: BTreeMap<u64, Box<PageMask>>,
}

impl Footprint {
    pub fn add(&mut self, other: &Self) {
        other.pages.iter().for_each(|(&page, mask)| self.add_page(page, mask));
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        let share = |own: &PageMask, others: &PageMask| own.iter().zip(others).any(|(own, others)| own & others != 0);
        self.pages.iter().any(|(page, own)| other.pages.get(page).is_some_and(|others| share(own, others)))
    }

    /// Whether an aligned access touches any of the bytes.
    pub fn meets(&self, address: u64, size: usize) -> bool {
        let offset = address.wrapping_sub(allocation_base(address)) as usize % PAGE;
        let page = self.pages.get(&address.wrapping_sub(offset as u64));
        page.is_some_and(|mask| mask[offset / CHUNK] & chunk_mask(offset, size) != 0)
    }

    /// The number of bytes in each allocation, by base address.
    pub fn bytes(&self) -> BTreeMap<u64, u64> {
        let mut bytes = BTreeMap::new();
        for (&page, mask) in &self.pages {
            let count: u32 = mask.iter().map(|chunk| chunk.count_ones()).sum();
            *bytes.entry(allocation_base(page)).or_default() += u64::from(count);
        }
        bytes
    }

    fn add_page(&mut self, page: u64, mask: &PageMask) {
        if *mask != [0; _] {
            let known = self.pages.entry(page).or_insert_with(|| Box::new([0; _]));
            known.iter_mut().zip(mask).for_each(|(known, chunk)| *known |= chunk);
        }
    }
}
