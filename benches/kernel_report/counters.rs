//! Runs the real host code and PTX in the simulator, and reads its counters.

use serde_json::Value;
use watersic::PackedLayer;
use watersic::bench::typical_layer;
use watersic::cuda::{self, CudaLayer, Plan};
use watersic::half::f16;

use crate::{Budgets, CODEBOOKS, simulator};

/// What one f16 call did.
struct Call {
    report: Value,
    plan: Plan,
    packed_bytes: f64,
}

impl Call {
    fn run(ordinal: usize, packed: &PackedLayer, layer: &CudaLayer, tokens: usize) -> Self {
        let stream = cuda::context(ordinal).unwrap().default_stream();
        let x = stream.clone_htod(&vec![f16::ONE; tokens * layer.in_features()]).unwrap();
        let mut y = stream.alloc_zeros::<f16>(tokens * layer.out_features()).unwrap();
        let mut workspace = stream.alloc_zeros::<u8>(layer.workspace_bytes(tokens).unwrap()).unwrap();
        let report = simulator::observe(|| layer.matmul(&stream, &x, None, &mut y, &mut workspace).unwrap());
        Self { report, plan: layer.plan(tokens).unwrap(), packed_bytes: packed.as_bytes().len() as f64 }
    }

    fn matmul(&self, list: &str) -> impl Iterator<Item = &Value> {
        self.report["launches"].as_array().unwrap().last().unwrap()[list].as_array().unwrap().iter()
    }

    /// The layer is the allocation that is read most.
    fn weights(&self) -> &Value {
        self.matmul("allocations").max_by_key(|allocation| allocation["distinct_bytes_read"].as_u64()).unwrap()
    }

    fn touched(&self) -> f64 {
        number(&self.report["distinct_global_bytes"]) / self.packed_bytes
    }

    fn sector_percent(&self) -> f64 {
        100.0 * number(&self.weights()["bytes_requested"]) / (32.0 * number(&self.weights()["sectors_fetched"]))
    }

    fn conflicts(&self) -> f64 {
        assert!(self.matmul("shared_instructions").count() > 0);
        self.matmul("shared_instructions").map(|instruction| number(&instruction["extra_wavefronts"])).sum()
    }

    /// With a full pipeline, just after a wait: the low point before the next stage is requested.
    fn kilobytes_in_flight(&self) -> f64 {
        let pending = self.matmul("async_in_flight").find(|pending| pending["base"] == self.weights()["base"]);
        number(&pending.unwrap()["max_bytes"]) / 1024.0
    }
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

pub fn check(ordinal: usize, arch: u32, budgets: &mut Budgets) {
    assert!(simulator::is_present(), "the stand-in driver is not on the library path: run `make kernel-report`");
    let context = cuda::context(ordinal).unwrap();
    let (major, minor) = context.compute_capability().unwrap();
    assert_eq!(10 * major + minor, arch as i32, "GPU_SIM_DEVICES must list the report's architectures in order");
    for codebook in CODEBOOKS {
        let run = |n, k, bits, token_counts: &[usize]| -> Vec<Call> {
            let packed = typical_layer(n, k, bits, codebook).unwrap();
            let layer = CudaLayer::new(&packed, &context).unwrap();
            token_counts.iter().map(|&tokens| Call::run(ordinal, &packed, &layer, tokens)).collect()
        };
        let decode = run(4096, 4096, 4.0, &[1]);
        println!("  {codebook}, 4 bits, 4096 x 4096, M = 1: {}", decode[0].plan);
        budgets.at_most("  distinct global bytes over the packed size", decode[0].touched(), 1.05);
        budgets.at_least("  sector efficiency of weight loads, percent", decode[0].sector_percent(), 98.0);
        budgets.at_least("  KB of weights in flight per SM", decode[0].kilobytes_in_flight(), 30.0);
        // These three layers have every width between them.
        let calls = [1.6, 4.5, 7.5].into_iter().flat_map(|bits| run(256, 1024, bits, &[1, 16, 32, 64]));
        let conflicts = calls.chain(decode).map(|call| call.conflicts()).sum();
        budgets.at_most("  bank conflicts in the matmul, at every width and variant", conflicts, 0.0);
    }
}
