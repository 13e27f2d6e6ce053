//! A warp's register file, and operations over all of its lanes at once.

use std::array::from_fn;

pub const WARP: usize = 32;

/// One 32-bit word for each lane.
pub type Row = [u32; WARP];

/// A set of lanes, one bit each.
pub type Lanes = u32;

/// The members of a bit set, lowest first.
#[inline]
pub fn members(mut set: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let member = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        member
    })
}

/// The rows that hold an operand's low and high words. Literals and special registers have rows too.
///
/// A predicate is 0 or 1. The bits above a 16-bit value are arbitrary, so readers extend by their type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reg {
    pub low: u32,
    pub high: u32,
}

impl Reg {
    /// Reads as zero. Its row is also the high word of every narrow operand, and writes to it are dropped.
    pub const ZERO: Self = Self { low: 0, high: 0 };

    pub fn is_wide(self) -> bool {
        self.high != 0
    }
}

pub struct Registers {
    /// Flat, so that the allocator can hand out untouched zero pages.
    words: Vec<u32>,
}

impl Registers {
    pub fn new(rows: u32) -> Self {
        Self { words: vec![0; rows as usize * WARP] }
    }

    #[inline]
    pub fn row(&self, row: u32) -> &Row {
        &self.words.as_chunks().0[row as usize]
    }

    pub fn set_row(&mut self, row: u32, lanes: Lanes, values: &Row) {
        if row == 0 {
            return;
        }
        let row: &mut Row = &mut self.words.as_chunks_mut().0[row as usize];
        if lanes == Lanes::MAX {
            *row = *values;
        } else {
            members(lanes).for_each(|lane| row[lane] = values[lane]);
        }
    }

    /// The lanes in which a predicate is true.
    #[inline]
    pub fn ballot(&self, predicate: Reg) -> Lanes {
        const BITS: Row = {
            let mut bits = [1; WARP];
            let mut lane = 1;
            while lane < WARP {
                bits[lane] = bits[lane - 1] << 1;
                lane += 1;
            }
            bits
        };
        self.row(predicate.low)
            .iter()
            .zip(&BITS)
            .fold(0, |lanes, (value, bit)| lanes | (value & 1).wrapping_neg() & bit)
    }
}

/// A value that a lane reads from or writes to a register.
pub trait Word: Copy + Default {
    fn read(registers: &Registers, reg: Reg) -> [Self; WARP];
    fn write(registers: &mut Registers, reg: Reg, lanes: Lanes, values: &[Self; WARP]);
}

impl Word for u32 {
    #[inline]
    fn read(registers: &Registers, reg: Reg) -> Row {
        *registers.row(reg.low)
    }

    #[inline]
    fn write(registers: &mut Registers, reg: Reg, lanes: Lanes, values: &Row) {
        registers.set_row(reg.low, lanes, values);
    }
}

impl Word for u64 {
    #[inline(never)]
    fn read(registers: &Registers, reg: Reg) -> [u64; WARP] {
        let (low, high) = (registers.row(reg.low), registers.row(reg.high));
        from_fn(|lane| u64::from(low[lane]) | u64::from(high[lane]) << 32)
    }

    #[inline(never)]
    fn write(registers: &mut Registers, reg: Reg, lanes: Lanes, values: &[u64; WARP]) {
        registers.set_row(reg.low, lanes, &from_fn(|lane| values[lane] as u32));
        if reg.is_wide() {
            registers.set_row(reg.high, lanes, &from_fn(|lane| (values[lane] >> 32) as u32));
        }
    }
}

/// An instruction that touches only registers, ready to run on a set of lanes.
pub type Compute = Box<dyn Fn(&mut Registers, Lanes) + Send + Sync>;

/// A function of one lane's operands. It also runs on the junk in inactive lanes, so it must not panic.
pub trait LaneFn<In, Out>: Fn(In) -> Out + Copy + Send + Sync + 'static {}

impl<In, Out, F: Fn(In) -> Out + Copy + Send + Sync + 'static> LaneFn<In, Out> for F {}

/// Applies `f` lane by lane.
pub fn map<T: Word, const N: usize>(destination: Reg, sources: [Reg; N], f: impl LaneFn<[T; N], T>) -> Compute {
    map_many([destination], sources, move |operands| [f(operands)])
}

/// As [`map`], with several results.
pub fn map_many<T: Word, const N: usize, const M: usize>(
    destinations: [Reg; M],
    sources: [Reg; N],
    f: impl LaneFn<[T; N], [T; M]>,
) -> Compute {
    Box::new(move |registers, lanes| {
        let inputs: [_; N] = from_fn(|source| T::read(registers, sources[source]));
        let mut outputs = [[T::default(); WARP]; M];
        for lane in 0..WARP {
            for (output, value) in outputs.iter_mut().zip(f(from_fn(|source| inputs[source][lane]))) {
                output[lane] = value;
            }
        }
        for (destination, output) in destinations.iter().zip(&outputs) {
            T::write(registers, *destination, lanes, output);
        }
    })
}
