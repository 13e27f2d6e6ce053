//! `mma`, `ldmatrix` and `cp.async` agree with the layouts that NVIDIA states in CuTe.

mod common;

use common::*;
use half::{bf16, f16};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const SIZE: usize = 64;

#[test]
fn a_gemm_built_on_cute_gives_the_exact_product() {
    let include = tool_path("CUTLASS_INCLUDE", "the folder that holds cute/tensor.hpp");
    let ptx =
        nvcc("cute_gemm.cu", &["-ptx", "-arch=compute_80", "-DNDEBUG", "--expt-relaxed-constexpr", "-I", &include]);
    context(0);
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let [a, b] = [(); 2].map(|()| (0..SIZE * SIZE).map(|_| rng.random_range(-100..=100) as f32).collect::<Vec<_>>());
    for name in ["f16_by_rows", "f16_k8_by_rows", "bf16_by_columns"] {
        let by_rows = name.ends_with("rows");
        let bits =
            |value| u32::from(if by_rows { f16::from_f32(value).to_bits() } else { bf16::from_f32(value).to_bits() });
        let pack =
            |values: &[f32]| upload(&values.chunks(2).map(|two| bits(two[0]) | bits(two[1]) << 16).collect::<Vec<_>>());
        let c = allocate(4 * SIZE * SIZE);
        ok(Launch { grid: [2, 2, 1], ..Launch::new(1, 128) }.run(kernel(&ptx, name), &[pack(&a), pack(&b), c]));

        let at = |row, k| if by_rows { row * SIZE + k } else { k * SIZE + row };
        for (index, bits) in download(c, SIZE * SIZE).into_iter().enumerate() {
            let expected: f32 = (0..SIZE).map(|k| a[at(index / SIZE, k)] * b[at(index % SIZE, k)]).sum();
            assert_eq!(f32::from_bits(bits), expected, "{name}, element {index}");
        }
    }
}
