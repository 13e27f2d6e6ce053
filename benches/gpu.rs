//! The GPU kernels on Llama-3-8B and 70B shapes, beside cuBLAS in f16 and a plain read.
//!
//! Times come from CUDA events around a graph that visits enough copies of the weights to overflow L2. Throughput
//! is in bytes of the weights that each side reads.

use std::time::Duration;

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, BenchmarkId, Criterion, SamplingMode, Throughput};
use cudarc::cublas::sys::cublasOperation_t::{CUBLAS_OP_N, CUBLAS_OP_T};
use cudarc::cublas::sys::cublasSetWorkspace_v2;
use cudarc::cublas::{CudaBlas, Gemm, GemmConfig};
use cudarc::driver::DevicePtr;
use watersic::Codebook;
use watersic::bench::{CudaRotation, WORKING_SET, gaussian, time_on_stream, typical_layer};
use watersic::half::f16;

/// Fused q, k and v; o; gate or up; down.
const SHAPES: [(usize, usize); 8] = [
    (6144, 4096),
    (4096, 4096),
    (14336, 4096),
    (4096, 14336),
    (10240, 8192),
    (8192, 8192),
    (28672, 8192),
    (8192, 28672),
];
const TOKENS: [usize; 7] = [1, 8, 16, 32, 64, 128, 256];
/// NVIDIA's advice for Hopper, which is enough for the others too.
const CUBLAS_WORKSPACE: usize = 32 << 20;

/// Reports `seconds`, the mean of a whole pass, for each iteration that criterion asks for.
fn measure(group: &mut BenchmarkGroup<'_, WallTime>, id: BenchmarkId, bytes: usize, mut seconds: impl FnMut() -> f64) {
    group.throughput(Throughput::BytesDecimal(bytes as u64));
    group.bench_function(id, |bencher| {
        bencher.iter_custom(|iterations| (0..iterations).map(|_| Duration::from_secs_f64(seconds())).sum());
    });
}

fn dense(group: &mut BenchmarkGroup<'_, WallTime>, rotation: &CudaRotation, n: usize, k: usize) {
    let stream = rotation.stream();
    // Without a workspace of its own, cuBLAS would record an allocation in the graph for every call.
    let workspace = stream.alloc_zeros::<u8>(CUBLAS_WORKSPACE).unwrap();
    let (blas, address) = (CudaBlas::new(stream.clone()).unwrap(), workspace.device_ptr(stream).0);
    // SAFETY: the workspace has this size, and is dropped after the handle.
    unsafe { cublasSetWorkspace_v2(*blas.handle(), address as *mut _, CUBLAS_WORKSPACE) }.result().unwrap();
    let expand = |_| {
        let mut weights = stream.alloc_zeros::<f16>(n * k).unwrap();
        rotation.layer().dequantize(stream, &mut weights).unwrap();
        weights
    };
    let copies: Vec<_> = (0..WORKING_SET.div_ceil(2 * n * k)).map(expand).collect();
    for tokens in TOKENS {
        let x: Vec<f16> = gaussian(tokens * k).unwrap().into_iter().map(f16::from_f32).collect();
        let (x, mut y) = (stream.clone_htod(&x).unwrap(), stream.alloc_zeros::<f16>(tokens * n).unwrap());
        // cuBLAS is column-major, so this is yᵀ = W · xᵀ.
        let [m, columns, depth] = [n, tokens, k].map(|size| size as i32);
        let (transa, transb, alpha, beta) = (CUBLAS_OP_T, CUBLAS_OP_N, f16::ONE, f16::ZERO);
        let config =
            GemmConfig { transa, transb, m, n: columns, k: depth, alpha, lda: depth, ldb: depth, beta, ldc: m };
        let mut pass = || {
            // SAFETY: the three buffers have the sizes in `config`.
            copies.iter().for_each(|weights| unsafe { blas.gemm(config, weights, &x, &mut y) }.unwrap());
            Ok(())
        };
        // cuBLAS sets itself up on its first call, which a capture would not allow.
        pass().unwrap();
        let seconds = || time_on_stream(stream, &mut pass).unwrap() / copies.len() as f64;
        measure(group, BenchmarkId::new("cublas-f16", tokens), 2 * n * k, seconds);
    }
}

fn main() {
    if let Err(reason) = watersic::cuda::context(0) {
        return println!("skipped the GPU benchmarks: {reason}");
    }
    // SAFETY: this only tries to load the library.
    let has_cublas = unsafe { cudarc::cublas::sys::is_culib_present() };
    if !has_cublas {
        println!("skipped cuBLAS: libcublas is not on the library path");
    }
    let mut criterion = Criterion::default().configure_from_args();
    for (n, k) in SHAPES {
        let mut group = criterion.benchmark_group(format!("gpu/{n}x{k}"));
        group.sampling_mode(SamplingMode::Flat).sample_size(10);
        group.warm_up_time(Duration::from_millis(100)).measurement_time(Duration::from_millis(300));
        for (codebook, bits) in
            [(Codebook::Int, 4.0), (Codebook::Trellis, 4.0), (Codebook::Trellis, 3.0), (Codebook::Trellis, 2.0)]
        {
            let layer = typical_layer(n, k, bits, codebook).unwrap();
            let rotation = CudaRotation::new(&layer, 0, WORKING_SET).unwrap();
            if codebook == Codebook::Int {
                measure(&mut group, BenchmarkId::from_parameter("read"), WORKING_SET, || {
                    rotation.read(WORKING_SET).unwrap()
                });
                if has_cublas {
                    dense(&mut group, &rotation, n, k);
                }
            }
            for tokens in TOKENS {
                let id = BenchmarkId::new(format!("{codebook}-{bits}-bit"), tokens);
                measure(&mut group, id, layer.as_bytes().len(), || rotation.pass(tokens).unwrap());
            }
        }
    }
    criterion.final_summary();
}
