//! Loads, stores, atomics and `ldmatrix`.

use std::array::from_fn;

use super::{Machine, Site};
use crate::error::{Error, Result, bail};
use crate::kernel::{Address, Atomic, LoadMatrix, Semantics, Transfer};
use crate::memory::{Actor, Read, Scope, read_chunk, write_chunk};
use crate::ptx::Space;
use crate::registers::{WARP, Word, members};

/// Where one lane's access goes.
#[derive(Clone, Copy, PartialEq)]
pub struct Place {
    pub space: Space,
    pub address: u64,
}

impl Place {
    #[inline]
    pub fn check_alignment(self, size: usize) -> Result {
        if self.address & (size as u64 - 1) != 0 {
            bail!(MisalignedAddress, "misaligned access of {size} bytes");
        }
        Ok(())
    }

    #[cold]
    pub fn name(self, actor: Actor, error: Box<Error>) -> Box<Error> {
        let space = format!("{:?}", self.space).to_lowercase();
        error.at(format!("thread {}, {space} address {:#x}", actor.thread, self.address))
    }
}

impl Machine<'_> {
    pub(super) fn load(&mut self, site: Site, load: &Transfer) -> Result {
        let (width, semantics) = (load.ty.bytes(), load.semantics);
        let size = width * load.values.len();
        let places = self.places(site, load.address);
        let mut values = [0; WARP];
        let first = site.lanes.trailing_zeros() as usize;
        if places[first].space == Space::Param && places == [places[first]; WARP] {
            values.fill(self.read(self.actor(site, first, None), places[first], size, Read::Coherent)?);
        } else {
            let kind = if semantics.non_coherent { Read::NonCoherent } else { Read::Coherent };
            for lane in members(site.lanes) {
                values[lane] = self.read(self.actor(site, lane, semantics.scope), places[lane], size, kind)?;
            }
        }
        for (index, &reg) in load.values.iter().enumerate() {
            let elements = from_fn(|lane| load.ty.extend((values[lane] >> (8 * width * index)) as u64));
            u64::write(&mut self.warps[site.warp].registers, reg, site.lanes, &elements);
        }
        self.idle_polls += u32::from(semantics.scope.is_some());
        self.acquire(site, semantics);
        if let Some(counters) = &mut self.counters {
            counters.shared_access(site, &places, size);
            counters.global_load(site.lanes, &places, &[size as u32; WARP]);
        }
        Ok(())
    }

    pub(super) fn store(&mut self, site: Site, store: &Transfer) -> Result {
        let width = store.ty.bytes();
        let size = width * store.values.len();
        let places = self.places(site, store.address);
        let mut values = [0; WARP];
        for (index, &reg) in store.values.iter().enumerate() {
            for (value, element) in values.iter_mut().zip(u64::read(&self.warps[site.warp].registers, reg)) {
                *value |= u128::from(element & u64::MAX >> (64 - 8 * width)) << (8 * width * index);
            }
        }
        self.release(site, store.semantics);
        for lane in members(site.lanes) {
            if places[lane].space == Space::Global {
                self.order.overwrite(places[lane].address);
            }
            self.write(self.actor(site, lane, store.semantics.scope), places[lane], size, values[lane])?;
        }
        self.idle_polls = 0;
        if let Some(counters) = &mut self.counters {
            counters.shared_access(site, &places, size);
        }
        Ok(())
    }

    pub(super) fn atomic(&mut self, site: Site, atomic: &Atomic) -> Result {
        let size = atomic.ty.bytes();
        let truncate = |value: u64| value & u64::MAX >> (64 - 8 * size);
        let places = self.places(site, atomic.address);
        let [a, b] = atomic.operands.map(|reg| u64::read(&self.warps[site.warp].registers, reg));
        let mut old = [0; WARP];
        self.idle_polls += 1;
        self.release(site, atomic.semantics);
        for lane in members(site.lanes) {
            let actor = self.actor(site, lane, atomic.semantics.scope);
            old[lane] = truncate(self.read(actor, places[lane], size, Read::Coherent)? as u64);
            let new = truncate((atomic.update)([old[lane], a[lane], b[lane]]));
            self.write(actor, places[lane], size, new.into())?;
            if new != old[lane] {
                self.idle_polls = 0;
            }
        }
        u64::write(&mut self.warps[site.warp].registers, atomic.old, site.lanes, &old);
        self.acquire(site, atomic.semantics);
        if let Some(counters) = &mut self.counters {
            counters.shared_access(site, &places, size);
        }
        Ok(())
    }

    /// Lane `8 * i + r` gives the address of row `r` of matrix `i`. The lanes that receive a row are its readers.
    pub(super) fn load_matrix(&mut self, site: Site, load: &LoadMatrix) -> Result {
        let places = self.places(site, load.address);
        for (reg, places) in load.matrices.iter().zip(places.as_chunks::<8>().0) {
            let mut rows = [0; 8];
            for (row, &place) in places.iter().enumerate() {
                if place.space != Space::Shared {
                    bail!(IllegalAddress, "warp {}: {:#x} is not a shared address", site.warp, place.address);
                }
                for reader in 0..4 {
                    let lane = if load.transposed { 8 * reader + row / 2 } else { 4 * row + reader };
                    rows[row] = self.read(self.actor(site, lane, None), place, 16, Read::Coherent)?;
                }
            }
            let element = |row: usize, column: usize| u32::from((rows[row] >> (16 * column)) as u16);
            let words = from_fn(|lane| match (lane / 4, 2 * (lane % 4)) {
                (column, row) if load.transposed => element(row, column) | element(row + 1, column) << 16,
                (row, column) => (rows[row] >> (16 * column)) as u32,
            });
            self.warps[site.warp].registers.set_row(reg.low, site.lanes, &words);
        }
        if let Some(counters) = &mut self.counters {
            let lanes = u32::MAX >> (WARP - 8 * load.matrices.len());
            counters.shared_access(Site { lanes, ..site }, &places, 16);
        }
        Ok(())
    }

    pub(super) fn places(&self, site: Site, address: Address) -> [Place; WARP] {
        let bases = u64::read(&self.warps[site.warp].registers, address.base);
        // Shared addresses, and any held in a 32-bit register, wrap at 32 bits.
        let wide = address.base.is_wide() && address.space != Some(Space::Shared);
        let mask = if wide { u64::MAX } else { u32::MAX.into() };
        let addresses = bases.map(|base| base.wrapping_add_signed(address.offset) & mask);
        match address.space {
            Some(space) => addresses.map(|address| Place { space, address }),
            None => addresses.map(|generic| {
                let space = Space::of(generic);
                Place { space, address: generic - space.window() }
            }),
        }
    }

    #[inline]
    pub(super) fn actor(&self, site: Site, lane: usize, scope: Option<Scope>) -> Actor {
        Actor { thread: site.thread(lane) as u16, scope, line: self.kernel.origins[site.pc].line }
    }

    /// The bytes above `size` in the result are arbitrary.
    #[inline]
    fn read(&mut self, actor: Actor, place: Place, size: usize, kind: Read) -> Result<u128> {
        let Place { space, address } = place;
        let value = place.check_alignment(size).and_then(|()| match space {
            Space::Shared => self.shared.read(&self.order, actor, address, size),
            Space::Const => self.global.read(&self.order, actor, address, size, Read::NonCoherent),
            Space::Global => {
                self.check_early_read(actor, address, size)?;
                if actor.scope == Some(Scope::Device) {
                    self.order.observe(actor.thread.into(), address);
                }
                self.global.read(&self.order, actor, address, size, kind)
            }
            Space::Param => Ok(read_chunk(self.params, self.kernel.params.locate(address, size)?)),
            Space::Local => Ok(read_chunk(&self.local, self.local_offset(actor, address, size)?)),
        });
        value.map_err(|error| place.name(actor, error))
    }

    #[inline]
    pub(super) fn write(&mut self, actor: Actor, place: Place, size: usize, value: u128) -> Result {
        let Place { space, address } = place;
        let result = place.check_alignment(size).and_then(|()| match space {
            Space::Shared => self.shared.write(&self.order, actor, address, size, value),
            Space::Global if self.is_early(actor) => {
                bail!(LaunchFailed, "write before griddepcontrol.wait, while an earlier kernel may use the memory")
            }
            Space::Global => {
                if actor.scope == Some(Scope::Device) {
                    self.order.publish(actor.thread.into(), address);
                }
                self.global.write(&self.order, actor, address, size, value)
            }
            Space::Local => {
                let offset = self.local_offset(actor, address, size)?;
                write_chunk(&mut self.local, offset, size, value);
                Ok(())
            }
            Space::Const | Space::Param => bail!(IllegalAddress, "write to read-only memory"),
        });
        result.map_err(|error| place.name(actor, error))
    }

    #[inline]
    fn is_early(&self, actor: Actor) -> bool {
        let thread = usize::from(actor.thread);
        self.warps[thread / WARP].early >> (thread % WARP) & 1 == 1
    }

    #[inline]
    pub(super) fn check_early_read(&self, actor: Actor, address: u64, size: usize) -> Result {
        if self.is_early(actor) && self.overlapped.is_some_and(|written| written.meets(address, size)) {
            bail!(LaunchFailed, "read before griddepcontrol.wait of memory that an earlier kernel writes");
        }
        Ok(())
    }

    fn local_offset(&self, actor: Actor, address: u64, size: usize) -> Result<usize> {
        let layout = &self.kernel.local;
        Ok(usize::from(actor.thread) * layout.extent() + layout.locate(address, size)?)
    }

    fn release(&mut self, site: Site, semantics: Semantics) {
        if semantics.release && semantics.scope == Some(Scope::Device) {
            self.order.fence_writes(site.warp, site.lanes);
        }
    }

    fn acquire(&mut self, site: Site, semantics: Semantics) {
        if semantics.acquire && semantics.scope == Some(Scope::Device) {
            self.order.fence_reads(site.warp, site.lanes);
        }
    }
}
