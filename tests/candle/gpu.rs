//! Streams, graphs and devices.

use candle_core::{DType, Device, Module, Tensor};
use cudarc::driver::sys::{CUgraphInstantiate_flags, CUstreamCaptureMode};
use watersic::Codebook;
use watersic::candle::{PackedEmbedding, PackedExperts, PackedLinear};

use crate::common::experts::Mixture;
use crate::common::*;
use crate::{simulator, tensor, values};

const K: usize = 48;

/// A lookup, a product and experts, one after another.
fn network(device: &Device) -> impl Fn(&Tensor) -> Tensor + use<> {
    let table = PackedEmbedding::new(&random_layer(1, Codebook::Trellis, 70, K, &[6]), DType::F32, device).unwrap();
    let linear = PackedLinear::group(&[&random_layer(2, Codebook::Trellis, K, K, &[3, 4])], device).unwrap();
    let (linear, mixture) =
        (linear.with_bias(&gaussian(3, K)).unwrap(), Mixture::new(Codebook::Trellis, 2, [K, 40], true));
    let experts = PackedExperts::new(&mixture.borrowed(), mixture.activation, device).unwrap();
    let (routes, shares) =
        (Tensor::new(&[[1_u32], [0]], device).unwrap(), tensor(&[0.5, 1.0], &[2, 1], DType::F32, device));
    move |ids| experts.forward(&linear.forward(&table.forward(ids).unwrap()).unwrap(), &routes, &shares).unwrap()
}

pub fn a_graph_replays_with_new_inputs(_: &Device) {
    let device = Device::new_cuda_with_stream(0).unwrap();
    let (gpu, run) = (device.as_cuda_device().unwrap(), |ids: [i64; 2]| Tensor::new(&ids, &device).unwrap());
    // SAFETY: this device has one stream.
    unsafe { gpu.disable_event_tracking() };
    let (network, stream) = (network(&device), gpu.cuda_stream());
    let (ids, output) = (run([0, 0]), Tensor::zeros((2, K), DType::F32, &device).unwrap());
    // candle loads each of its kernels when it is first used.
    output.slice_set(&network(&ids), 0, 0).unwrap();

    stream.begin_capture(CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
    output.slice_set(&network(&ids), 0, 0).unwrap();
    let flags = CUgraphInstantiate_flags::CUDA_GRAPH_INSTANTIATE_FLAG_AUTO_FREE_ON_LAUNCH;
    let graph = stream.end_capture(flags).unwrap().unwrap();
    for next in [[69, 3], [5, 64]] {
        ids.slice_set(&run(next), 0, 0).unwrap();
        graph.launch().unwrap();
        assert_eq!(values(&output), values(&network(&run(next))));
    }
}

pub fn another_device_is_named(device: &Device) {
    let layer = random_layer(1, Codebook::Int, 70, K, &[4]);
    let refusal = |own: &Device, other: &Device| {
        let x = Tensor::zeros(K, DType::F32, other).unwrap();
        PackedLinear::group(&[&layer], own).unwrap().forward(&x).unwrap_err()
    };
    assert_mentions(refusal(device, &Device::Cpu), &["layer is on Cuda { gpu_id: 0 }", "input is on Cpu"]);
    assert_mentions(refusal(&Device::Cpu, device), &["layer is on Cpu", "input is on Cuda"]);
    assert_mentions(refusal(device, &Device::new_cuda(0).unwrap()), &["a second time"]);
    if let Ok(second) = Device::new_cuda(1) {
        assert_mentions(refusal(device, &second), &["gpu_id: 0", "gpu_id: 1"]);
    }
}

/// Only the stand-in reports the driver's calls.
pub fn a_call_only_enqueues(device: &Device) {
    let (network, ids) = (network(device), Tensor::new(&[3_i64, 69], device).unwrap());
    let report = simulator::observe(|| drop(network(&ids)));
    let own = device.as_cuda_device().unwrap().cuda_stream().cu_stream().addr();
    let launches = report["launches"].as_array().unwrap();
    assert!(launches.len() == 6 && launches.iter().all(|launch| launch["stream"] == own), "{launches:?}");
    for call in report["calls"].as_array().unwrap() {
        let name = call["name"].as_str().unwrap();
        assert!(!["Synchronize", "Memcpy", "Memset", "MemAlloc_v2"].iter().any(|word| name.contains(word)), "{name}");
    }
}
