//! A plain read with the kernels' vectors and prefetching: the speed limit that benchmarks compare with.

use super::Kernel;
use super::direct::prefetch;
use super::simd::{Job, Simd};

const STEP: usize = 256;

/// Reads every byte of a page-aligned buffer.
pub(crate) fn consume(bytes: &[u8]) {
    if let Ok(Some(isa)) = Kernel::best().isa() {
        isa.run(Read(bytes));
    }
}

struct Read<'a>(&'a [u8]);

impl Job for Read<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let (mut cursor, mut check) = (self.0.as_ptr(), simd.splat(0));
        for vectors in bytemuck::cast_slice::<_, S::Vector>(self.0).chunks_exact(STEP / size_of::<S::Vector>()) {
            prefetch(simd, &mut cursor, STEP);
            for &vector in vectors {
                check = simd.xor(check, vector);
            }
        }
        std::hint::black_box(check);
    }
}
