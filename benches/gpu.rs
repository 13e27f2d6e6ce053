//! The linear layers of one Llama-3-8B decoder block as a server runs them, beside cuBLAS, Marlin and a plain read.
//!
//! Times come from CUDA events around a graph that visits enough copies of the weights to overflow L2. The run ends
//! in one Markdown table. Under `cargo test` everything is tiny, which checks only that the benchmark works.

use std::process::Command;
use std::time::Duration;

use criterion::{Criterion, SamplingMode};
use cudarc::cublas::sys::cublasOperation_t::{CUBLAS_OP_N, CUBLAS_OP_T};
use cudarc::cublas::sys::cublasSetWorkspace_v2;
use cudarc::cublas::{CudaBlas, Gemm, GemmConfig};
use cudarc::driver::{DevicePtr, DeviceRepr, ValidAsZeroBits};
use serde_json::{Value, json};
use watersic::bench::{CudaRotation, DECODER_BLOCK, WORKING_SET, gaussian, median, time_on_stream, typical_group};
use watersic::half::{bf16, f16};
use watersic::{Codebook, Element};

const TOKENS: [usize; 10] = [1, 4, 8, 16, 32, 64, 128, 256, 1024, 2048];
const PACKINGS: [(Codebook, f64); 5] = [
    (Codebook::Trellis, 4.0),
    (Codebook::Int, 4.0),
    (Codebook::Window, 4.0),
    (Codebook::Trellis, 3.0),
    (Codebook::Trellis, 2.0),
];
/// NVIDIA's advice for Hopper, which is enough for the others too.
const CUBLAS_WORKSPACE: usize = 32 << 20;

trait Half: Element + DeviceRepr + ValidAsZeroBits {
    const NAME: &str;
    fn rounded(value: f32) -> Self;
}

impl Half for f16 {
    const NAME: &str = "f16";
    fn rounded(value: f32) -> Self {
        Self::from_f32(value)
    }
}

impl Half for bf16 {
    const NAME: &str = "bf16";
    fn rounded(value: f32) -> Self {
        Self::from_f32(value)
    }
}

struct Bench {
    criterion: Criterion,
    shapes: Vec<(Vec<usize>, usize)>,
    tokens: Vec<usize>,
    /// For each of the four calls.
    working_set: usize,
    /// The column, the type, the tokens and the seconds of a block.
    cells: Vec<(String, &'static str, usize, f64)>,
}

impl Bench {
    fn new() -> Self {
        let is_trial = !std::env::args().any(|argument| argument == "--bench");
        let shrink = if is_trial { 64 } else { 1 };
        Self {
            criterion: Criterion::default().configure_from_args(),
            shapes: DECODER_BLOCK.map(|(outputs, k)| (outputs.iter().map(|n| n / shrink).collect(), k / shrink)).into(),
            tokens: if is_trial { vec![1, 17] } else { TOKENS.into() },
            working_set: if is_trial { 1 << 10 } else { WORKING_SET / 2 },
            cells: Vec::new(),
        }
    }

    /// The median of the samples that criterion asks for, unless its filter leaves this case out.
    fn measure(&mut self, name: &str, mut seconds: impl FnMut() -> f64) -> Option<f64> {
        let (mut group, mut samples) = (self.criterion.benchmark_group("gpu"), Vec::new());
        group.sampling_mode(SamplingMode::Flat).sample_size(10);
        group.warm_up_time(Duration::from_millis(100)).measurement_time(Duration::from_millis(300));
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|iterations| {
                let sample = seconds();
                samples.push(sample);
                Duration::from_secs_f64(sample * iterations as f64)
            });
        });
        (!samples.is_empty()).then(|| median(samples))
    }

    fn column<T: Half>(&mut self, column: &str, mut seconds: impl FnMut(usize) -> f64) {
        for tokens in self.tokens.clone() {
            let median = self.measure(&format!("{column}/{}/{tokens}", T::NAME), || seconds(tokens));
            self.cells.extend(median.map(|median| (column.into(), T::NAME, tokens, median)));
        }
    }

    fn upload(&self, codebook: Codebook, bits: f64) -> Vec<CudaRotation> {
        let rotate = |(outputs, k): &(Vec<usize>, usize)| {
            let layers = typical_group(outputs, *k, bits, codebook).unwrap();
            CudaRotation::new(&Vec::from_iter(&layers), 0, self.working_set).unwrap()
        };
        self.shapes.iter().map(rotate).collect()
    }

    fn packed<T: Half>(&mut self, column: &str, block: &[CudaRotation]) {
        self.column::<T>(column, |tokens| block.iter().map(|call| call.pass(tokens, T::rounded).unwrap()).sum());
    }

    fn dense<T: Half>(&mut self, block: &[CudaRotation])
    where
        CudaBlas: Gemm<T>,
    {
        let mut calls: Vec<_> = block.iter().map(|call| dense_call::<T>(call, self.working_set)).collect();
        self.column::<T>("cuBLAS, dense", |tokens| calls.iter_mut().map(|call| call(tokens)).sum());
    }

    /// Runs `benches/marlin.py` in the Python that `WATERSIC_VLLM_PYTHON` names.
    fn marlin(&mut self) -> Result<(), String> {
        let shapes: Vec<_> = self.shapes.iter().map(|(outputs, k)| [outputs.iter().sum(), *k]).collect();
        let job = json!({"shapes": shapes, "tokens": self.tokens, "working_set": self.working_set});
        let python = std::env::var("WATERSIC_VLLM_PYTHON").map_err(|_| "WATERSIC_VLLM_PYTHON is not set")?;
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/marlin.py");
        let run = Command::new(&python).args([script, &job.to_string()]).output();
        let output = run.map_err(|cause| format!("cannot run {python}: {cause}"))?;
        let last_line = |bytes: &[u8]| String::from_utf8_lossy(bytes).lines().last().unwrap_or_default().to_owned();
        let totals: Value = serde_json::from_str(&last_line(&output.stdout)).map_err(|_| last_line(&output.stderr))?;
        for name in [f16::NAME, bf16::NAME] {
            for (index, &tokens) in self.tokens.iter().enumerate() {
                let seconds = totals[name][index].as_f64().ok_or("its script left a figure out")?;
                self.cells.push(("Marlin, 4 bits".into(), name, tokens, seconds));
            }
        }
        Ok(())
    }

    fn print_table(&self) {
        let mut columns: Vec<&str> = self.cells.iter().map(|(column, ..)| column.as_str()).collect();
        columns.dedup();
        println!("| Tokens | Type | {} |\n|---|---|{}", columns.join(" | "), "---|".repeat(columns.len()));
        for (tokens, name) in self.tokens.iter().flat_map(|&tokens| [f16::NAME, bf16::NAME].map(|name| (tokens, name)))
        {
            let cell = |column: &&str| {
                let found = self.cells.iter().find(|cell| (cell.0.as_str(), cell.1, cell.2) == (*column, name, tokens));
                found.map_or(" |".into(), |&(.., seconds)| format!(" {:.1} |", 1e6 * seconds))
            };
            println!("| {tokens} | {name} |{}", columns.iter().map(cell).collect::<String>());
        }
    }
}

/// Times cuBLAS on copies of a layer's dense weights, for a number of tokens.
fn dense_call<T: Half>(rotation: &CudaRotation, working_set: usize) -> impl FnMut(usize) -> f64
where
    CudaBlas: Gemm<T>,
{
    let (stream, n, k) = (rotation.stream(), rotation.layer().out_features(), rotation.layer().in_features());
    // Without a workspace of its own, cuBLAS would record an allocation in the graph for every call.
    let workspace = stream.alloc_zeros::<u8>(CUBLAS_WORKSPACE).unwrap();
    let blas = CudaBlas::new(stream.clone()).unwrap();
    let expand = |_| {
        let mut weights = stream.alloc_zeros::<T>(n * k).unwrap();
        rotation.layer().dequantize(stream, &mut weights).unwrap();
        weights
    };
    let copies: Vec<_> = (0..working_set.div_ceil(2 * n * k)).map(expand).collect();

    move |tokens| {
        let address = workspace.device_ptr(stream).0;
        // SAFETY: the workspace has this size, and lives as long as the handle is used.
        unsafe { cublasSetWorkspace_v2(*blas.handle(), address as *mut _, CUBLAS_WORKSPACE) }.result().unwrap();
        let x: Vec<T> = gaussian(tokens * k).unwrap().into_iter().map(T::rounded).collect();
        let (x, mut y) = (stream.clone_htod(&x).unwrap(), stream.alloc_zeros::<T>(tokens * n).unwrap());
        // cuBLAS is column-major, so this is yᵀ = W · xᵀ.
        let [m, columns, depth] = [n, tokens, k].map(|size| size as i32);
        let (transa, transb, alpha, beta) = (CUBLAS_OP_T, CUBLAS_OP_N, T::rounded(1.0), T::rounded(0.0));
        let config =
            GemmConfig { transa, transb, m, n: columns, k: depth, alpha, lda: depth, ldb: depth, beta, ldc: m };
        let mut pass = || {
            // SAFETY: the three buffers have the sizes in `config`.
            copies.iter().for_each(|weights| unsafe { blas.gemm(config, weights, &x, &mut y) }.unwrap());
            Ok(())
        };
        // cuBLAS sets itself up on its first call, which a capture would not allow.
        pass().unwrap();
        time_on_stream(stream, pass).unwrap() / copies.len() as f64
    }
}

fn main() {
    let context = match watersic::cuda::context(0) {
        Ok(context) => context,
        Err(reason) => return println!("skipped the GPU benchmarks: {reason}"),
    };
    let (mut bench, mut notes) = (Bench::new(), Vec::new());
    for (codebook, bits) in PACKINGS {
        let (block, column) = (bench.upload(codebook, bits), format!("{codebook}, {bits} bits"));
        bench.packed::<f16>(&column, &block);
        bench.packed::<bf16>(&column, &block);
    }

    let (block, bytes) = (bench.upload(PACKINGS[0].0, PACKINGS[0].1), bench.working_set);
    let read = bench.measure("read", || block[0].read(bytes).unwrap());
    notes.extend(read.map(|seconds| format!("A plain read runs at {:.0} GB/s.", bytes as f64 / seconds / 1e9)));
    let expanding = bench.measure("dequantize", || block.iter().map(|call| call.expand().unwrap()).sum());
    notes.extend(expanding.map(|seconds| format!("Expanding the block to f16 takes {:.1} µs.", 1e6 * seconds)));
    // SAFETY: this only tries to load the library.
    if unsafe { cudarc::cublas::sys::is_culib_present() } {
        bench.dense::<f16>(&block);
        bench.dense::<bf16>(&block);
    } else {
        notes.push("cuBLAS was skipped: libcublas is not on the library path.".into());
    }
    drop(block);
    notes.extend(bench.marlin().err().map(|reason| format!("Marlin was skipped: {reason}.")));

    bench.criterion.final_summary();
    let (gpu, version) = (context.name().unwrap(), env!("CARGO_PKG_VERSION"));
    println!("\nMicroseconds for the four matmuls of a Llama-3-8B block on {gpu}, with watersic {version}.");
    println!("{}\n", notes.join(" "));
    bench.print_table();
}
