//! The vector operations that the kernels are written over, with one thin file per instruction set.

#[cfg(target_arch = "x86_64")]
pub(super) mod avx2;
#[cfg(target_arch = "x86_64")]
pub(super) mod avx512;
#[cfg(target_arch = "aarch64")]
pub(super) mod neon;
pub(super) mod portable;

use super::decode::unroll;
use crate::format::TILE;

/// The most that [`Simd::RUN_SLOTS`] is.
pub(super) const MAX_RUN_SLOTS: usize = 4;

/// The most that [`Simd::LANES`] is.
const MAX_LANES: usize = 16;

/// Work that is compiled once for each instruction set. `run` must be `#[inline(always)]`, as must all that it
/// calls, or the intrinsics stay out of line.
pub(super) trait Job {
    fn run<S: Simd>(self, simd: S);
}

/// An instruction set. Holding a value proves that this CPU has it.
///
/// A vector's 32-bit lanes are outputs. Lane `i` of the `j`th vector of a tile is position `ROWS·i + j`, so a
/// position's trellis neighbours are in the same lane of other vectors, or one lane over.
pub(super) trait Simd: Copy {
    type Vector: bytemuck::Pod;

    const LANES: usize;
    /// Vectors that cover the 64 outputs of a tile.
    const ROWS: usize = TILE / Self::LANES;

    /// The most tokens for which weights are multiplied as bytes, straight from the decoder.
    const DIRECT_LIMIT: usize;
    /// Row vectors and tokens whose sums the direct kernel keeps in registers.
    const DIRECT_SHAPE: (usize, usize);
    /// The same for the panel kernel.
    const PANEL_SHAPE: (usize, usize);
    /// [`Simd::DIRECT_LIMIT`] and [`Simd::PANEL_SHAPE`] for activations of 8 bits.
    const BYTE_DIRECT_LIMIT: usize = Self::DIRECT_LIMIT;
    const BYTE_SHAPE: (usize, usize) = Self::PANEL_SHAPE;
    /// Above one, [`Simd::dot_runs`] adds the products of so many slots in 16 bits, two columns of each to a sum.
    const RUN_SLOTS: usize = 1;
    /// The most slots that the direct kernel gives [`Simd::dot_bytes`] at once.
    const STEP_SLOTS: usize = 2;
    /// The direct kernel splits an activation into two signed digits of this many bits.
    const DIGIT_BITS: u32;
    /// Whether its byte products are of two signed values.
    const HAS_SIGNED_CODES: bool = false;
    /// Whether nibbles that [`Packing::may_rotate`](super::layout::Packing::may_rotate) do so. It saves a shift where
    /// [`Simd::lookup`] chooses between two tables by a byte's top bit.
    const ROTATES_NIBBLES: bool = false;

    /// What [`Simd::dot_bytes`] first takes from each of codes up to `max_code`.
    #[inline(always)]
    fn code_shift(max_code: i32) -> i32 {
        if Self::HAS_SIGNED_CODES && max_code > i32::from(i8::MAX) { 128 } else { 0 }
    }

    /// Whether the CPU has vector adders to spare beside its multipliers, so that the panel kernel gains by trading
    /// multiplications for additions.
    #[inline(always)]
    fn has_spare_adders(self) -> bool {
        false
    }

    /// The position of a tile that is at `index` in vector order.
    #[inline(always)]
    fn position(index: usize) -> usize {
        Self::ROWS * (index % Self::LANES) + index / Self::LANES
    }

    /// The reverse of [`Simd::position`].
    #[inline(always)]
    fn index(position: usize) -> usize {
        Self::LANES * (position % Self::ROWS) + position / Self::ROWS
    }

    /// Runs `job` with this instruction set enabled.
    fn enter(self, job: impl Job);

    /// Runs `work`, which must be `#[inline(always)]`, as a part of the caller that is optimised before it is inlined.
    /// LLVM's time grows with the square of a function's size, so this shortens the build.
    #[inline(always)]
    fn part(self, work: impl FnOnce()) {
        work();
    }

    fn splat(self, value: i32) -> Self::Vector;
    fn and(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// The bits of `a` where `mask` is set, and of `b` elsewhere.
    #[inline(always)]
    fn select(self, mask: Self::Vector, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.xor(self.and(self.xor(a, b), mask), b)
    }
    fn shl16(self, a: Self::Vector, bits: usize) -> Self::Vector;
    fn shr16(self, a: Self::Vector, bits: usize) -> Self::Vector;
    fn add16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn add32(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub32(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn shl32(self, a: Self::Vector, bits: u32) -> Self::Vector;
    /// Lane `i` takes lane `i + 1`, around the ends.
    fn next_lane(self, a: Self::Vector) -> Self::Vector;
    /// Lane `i` takes lane `i - 1`, around the ends.
    fn previous_lane(self, a: Self::Vector) -> Self::Vector;

    /// Looks each byte up in `table`. The index is the low nibble of `low`, under bits 4 and 5 of `high`. Only
    /// its first `bits` bits count, and the table repeats itself over the others.
    fn lookup(self, table: &[u8; 64], bits: usize, low: Self::Vector, high: Self::Vector) -> Self::Vector;

    /// Adds to each lane the products of its two signed 16-bit values in `a` and `b`, wrapping.
    fn dot_words(self, sum: Self::Vector, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Adds to each lane the products of its four unsigned bytes in `codes[e]`, none above `max_code`, with the
    /// four signed digits in `digits[spacing·e]`, for every `e`.
    fn dot_bytes(
        self,
        sum: Self::Vector,
        codes: &[Self::Vector],
        digits: &[i32],
        spacing: usize,
        max_code: i32,
    ) -> Self::Vector;
    /// As [`Simd::dot_bytes`] for activations that are whole bytes, and that keep the sums of each run in range.
    #[inline(always)]
    fn dot_runs(
        self,
        sum: Self::Vector,
        codes: &[Self::Vector],
        bytes: &[i32],
        spacing: usize,
        max_code: i32,
    ) -> Self::Vector {
        self.dot_bytes(sum, codes, bytes, spacing, max_code)
    }
    /// `sums + scale · integers`, where `sums` and the result hold the bits of floats.
    fn add_scaled(self, sums: Self::Vector, integers: Self::Vector, scale: f32) -> Self::Vector;
    /// The sum and the difference of two vectors of floats.
    fn butterfly(self, a: Self::Vector, b: Self::Vector) -> [Self::Vector; 2];
    /// The even lanes of `a` and then of `b`, and likewise the odd ones.
    fn unzip(self, a: Self::Vector, b: Self::Vector) -> [Self::Vector; 2];

    /// Its first [`Simd::LANES`] vectors are the transpose of the square whose rows lie `stride` apart.
    #[inline(always)]
    fn transpose(self, rows: &[Self::Vector], stride: usize) -> [Self::Vector; MAX_LANES] {
        let (rows, mut square) = (&rows[..=(Self::LANES - 1) * stride], [self.splat(0); MAX_LANES]);
        for lane in 0..Self::LANES {
            square[lane] = rows[lane * stride];
        }
        unroll!(pass in [0, 1, 2, 3] below Self::LANES.ilog2() => {
            let before = square;
            for pair in 0..Self::LANES / 2 {
                let dealt = self.deal(before[2 * pair], before[2 * pair + 1], pass);
                [square[pair], square[pair + Self::LANES / 2]] = dealt;
            }
        });
        square
    }

    /// One pass of [`Simd::transpose`] on two vectors.
    #[inline(always)]
    fn deal(self, a: Self::Vector, b: Self::Vector, _pass: usize) -> [Self::Vector; 2] {
        self.unzip(a, b)
    }

    #[inline(always)]
    fn splat16(self, value: i16) -> Self::Vector {
        self.splat(i32::from(value as u16).wrapping_mul(0x1_0001))
    }

    #[inline(always)]
    fn splat8(self, value: u8) -> Self::Vector {
        self.splat(i32::from_ne_bytes([value; 4]))
    }
}

/// An instruction set whose tables hold 16 bytes.
trait NibbleShuffle: Simd {
    /// `table[index]` for each byte of `indices`, all of which are below 16.
    fn shuffle(self, table: &[u8; 16], indices: Self::Vector) -> Self::Vector;
    /// The bytes of `set` where `signs` has its top bit, and of `clear` elsewhere.
    fn blend(self, signs: Self::Vector, set: Self::Vector, clear: Self::Vector) -> Self::Vector;

    #[inline(always)]
    fn lookup_by_nibbles(self, table: &[u8; 64], bits: usize, low: Self::Vector, high: Self::Vector) -> Self::Vector {
        let (parts, _) = table.as_chunks();
        let indices = self.and(low, self.splat8(0x0f));
        let first = self.shuffle(&parts[0], indices);
        if bits <= 4 {
            return first;
        }
        let bit4 = self.shl16(high, 3);
        let lower = self.blend(bit4, self.shuffle(&parts[1], indices), first);
        if bits == 5 {
            return lower;
        }
        let upper = self.blend(bit4, self.shuffle(&parts[3], indices), self.shuffle(&parts[2], indices));
        self.blend(self.shl16(high, 2), upper, lower)
    }
}

/// Defines [`Simd::enter`] and [`Simd::part`] for the target features that `detect` looks for.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! enabled_by {
    ($features:literal) => {
        // On `entered` this attribute has no effect, and all kernels would become one function that is slow to compile.
        #[inline(never)]
        fn enter(self, job: impl Job) {
            #[target_feature(enable = $features)]
            fn entered(simd: impl Simd, job: impl Job) {
                job.run(simd);
            }
            // SAFETY: `self` exists only where `detect` found these features.
            unsafe { entered(self, job) }
        }

        #[inline(always)]
        fn part(self, work: impl FnOnce()) {
            #[inline]
            #[target_feature(enable = $features)]
            fn part(work: impl FnOnce()) {
                work();
            }
            // SAFETY: `self` exists only where `detect` found these features.
            unsafe { part(work) }
        }
    };
}

/// Defines trait methods that are one expression of intrinsics each. They return a vector, or the type that comes first.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! intrinsics {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) $body:block)*) => {
        intrinsics! { Self::Vector: $(fn $name($($argument: $kind),*) $body)* }
    };
    ($result:ty: $(fn $name:ident($($argument:ident: $kind:ty),*) $body:block)*) => {$(
        #[inline(always)]
        fn $name(self, $($argument: $kind),*) -> $result {
            // SAFETY: `self` exists only where `detect` found these instructions, and none of them takes a pointer.
            unsafe { $body }
        }
    )*};
}
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
use {enabled_by, intrinsics};
