//! A plain read with the kernels' vectors and prefetching: the speed limit that benchmarks compare with.

use super::Kernel;
use super::prefetch::{CACHE_LINE, Prefetcher};
use super::simd::{Job, Simd};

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
        let (mut ahead, mut check) = (Prefetcher::ahead_of(self.0), simd.splat(0));
        for vectors in bytemuck::cast_slice::<_, S::Vector>(self.0).chunks_exact(CACHE_LINE / size_of::<S::Vector>()) {
            ahead.step();
            for &vector in vectors {
                check = simd.xor(check, vector);
            }
        }
        std::hint::black_box(check);
    }
}
