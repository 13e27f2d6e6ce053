//! How the host code treats streams, graphs, contexts and drivers.

use cudarc::driver::sys::{CUgraphInstantiate_flags, CUstreamCaptureMode};
use cudarc::driver::{DevicePtr, DevicePtrMut, result};
use tempfile::TempDir;
use watersic::cuda::{CudaLayer, DevicePointer, RawCall};
use watersic::format::{FileWriter, TensorFile};
use watersic::{Batch, Codebook, FloatType, PackedLayer};

use crate::common::*;
use crate::rig::Rig;
use crate::simulator;

const N: usize = 200;
const K: usize = 1500;

fn layer() -> PackedLayer {
    random_layer(1, Codebook::Trellis, N, K, &[3, 4, 4, 5])
}

#[track_caller]
fn assert_is_product(y: &[f32], x: &[f32]) {
    assert_tokens_close(y, &exact_product(&layer(), x, None), N, 1e-3, "the product");
}

pub fn a_graph_replays_with_new_activations() {
    let rig = Rig::new(&layer());
    let stream = &rig.stream;
    let (mut x, mut y, mut workspace) = (rig.unwritten::<f32>(2 * K), rig.unwritten::<f32>(2 * N), rig.workspace(2));
    stream.begin_capture(CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
    rig.layer.matmul(stream, &x, None, &mut y, &mut workspace).unwrap();
    let graph = stream.end_capture(CUgraphInstantiate_flags::CUDA_GRAPH_INSTANTIATE_FLAG_AUTO_FREE_ON_LAUNCH);
    let graph = graph.unwrap().unwrap();
    for seed in 0..3 {
        let values = gaussian(seed, 2 * K);
        stream.memcpy_htod(&values, &mut x).unwrap();
        graph.launch().unwrap();
        assert_is_product(&rig.download(&y), &values);
    }
}

pub fn a_call_is_two_launches_on_the_callers_stream() {
    let rig = Rig::new(&layer());
    let x = rig.stream.clone_htod(&gaussian(2, K)).unwrap();
    let (mut y, mut workspace) = (rig.unwritten::<f32>(N), rig.workspace(1));
    let report = simulator::observe(|| rig.layer.matmul(&rig.stream, &x, None, &mut y, &mut workspace).unwrap());
    let calls: Vec<_> =
        report["calls"].as_array().unwrap().iter().filter(|call| call["name"] != "cuCtxGetCurrent").collect();
    assert_eq!(calls.len(), 2, "{calls:?}");
    assert!(
        calls.iter().all(|call| call["name"] == "cuLaunchKernel" && call["stream"] == rig.stream.cu_stream() as u64)
    );
}

pub fn threads_and_streams_share_a_layer() {
    let context = watersic::cuda::context(0).unwrap();
    let shared = CudaLayer::new(&layer(), &context).unwrap();
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let (shared, context) = (&shared, &context);
            scope.spawn(move || {
                let stream = context.new_stream().unwrap();
                let mut workspace = stream.alloc_zeros::<u8>(shared.workspace_bytes(20).unwrap()).unwrap();
                for tokens in [20, 1, 9, 3] {
                    let values = gaussian(thread, tokens * K);
                    let (x, mut y) =
                        (stream.clone_htod(&values).unwrap(), stream.alloc_zeros::<f32>(tokens * N).unwrap());
                    shared.matmul(&stream, &x, None, &mut y, &mut workspace).unwrap();
                    let y = stream.clone_dtoh(&y).unwrap();
                    stream.synchronize().unwrap();
                    assert_is_product(&y, &values);
                }
            });
        }
    });
}

pub fn each_device_keeps_to_its_own_context() {
    let [first, second] = [0, 1].map(|ordinal| Rig::on(ordinal, &layer()));
    let values = gaussian(3, K);
    assert_is_product(&first.product::<f32, f32>(&values, None), &values);
    let x = second.stream.clone_htod(&values).unwrap();
    let (mut y, mut workspace) = (second.unwritten::<f32>(N), second.workspace(1));
    let mixed = first.layer.matmul(&first.stream, &x, None, &mut y, &mut workspace);
    assert_mentions(mixed.unwrap_err(), &["x belongs to another context", "GPU 1"]);

    second.stream.context().bind_to_thread().unwrap();
    // SAFETY: `second` keeps the context alive for longer than this layer.
    let borrowed = unsafe { CudaLayer::in_current_context(&layer()) }.unwrap();
    let (stream, bytes) = (&second.stream, workspace.len());
    let [x_at, y_at] =
        [x.device_ptr(stream).0, y.device_ptr_mut(stream).0].map(|at| DevicePointer::new(at, FloatType::F32));
    let call = RawCall::new(Batch::new(1), x_at, y_at, workspace.device_ptr_mut(stream).0, bytes);
    first.stream.context().bind_to_thread().unwrap();
    // SAFETY: the buffers are on the second GPU, have the right sizes, and outlive the download below.
    unsafe { borrowed.matmul_raw(stream.cu_stream().cast(), &call) }.unwrap();
    drop(borrowed);
    assert_eq!(result::ctx::get_current().unwrap(), Some(first.stream.context().cu_ctx()));
    assert_is_product(&second.download(&y), &values);
}

pub fn dropping_a_layer_keeps_the_threads_context() {
    let owning = CudaLayer::new(&layer(), &watersic::cuda::context(0).unwrap()).unwrap();
    let after = std::thread::spawn(|| {
        drop(owning);
        result::ctx::get_current().unwrap().is_some()
    });
    assert!(!after.join().unwrap());
}

pub fn wrong_arguments_are_named() {
    let rig = Rig::new(&layer());
    let (x, mut y, mut small) = (rig.unwritten::<f32>(K), rig.unwritten::<f32>(N), rig.unwritten::<u8>(100));
    assert_mentions(rig.layer.matmul(&rig.stream, &x, None, &mut y, &mut small).unwrap_err(), &["workspace", "100"]);
    assert_mentions(
        rig.layer.matmul(&rig.stream, &x, Some(&x.as_view()), &mut y, &mut small).unwrap_err(),
        &["bias", "1500"],
    );
    assert_mentions(rig.layer.dequantize(&rig.stream, &mut y).unwrap_err(), &["200 x 1500"]);
    for (address, word) in [(0, "null"), (0x1002, "aligned")] {
        // SAFETY: the pointer is refused before anything is launched.
        let refused =
            unsafe { rig.layer.dequantize_raw(std::ptr::null_mut(), DevicePointer::new(address, FloatType::F32)) };
        assert_mentions(refused.unwrap_err(), &[word]);
    }
    // SAFETY: a new thread has no current context, so no layer is made.
    let unbound = std::thread::spawn(|| unsafe { CudaLayer::in_current_context(&layer()) }).join().unwrap();
    assert_mentions(unbound.unwrap_err(), &["no CUDA context"]);
    assert_mentions(watersic::cuda::context(99).unwrap_err(), &["no GPU number 99"]);
}

const MATMUL: &str = "matmul packed --layer l --input x -o y --device cuda";

fn files() -> TempDir {
    let (folder, mut writer) = (tempfile::tempdir().unwrap(), FileWriter::new());
    writer.add_layer("l", &layer()).unwrap();
    writer.save_packed(folder.path().join("packed")).unwrap();
    save_tensors(&folder.path().join("x"), &[("x", &[3, K], &gaussian(4, 3 * K))]);
    folder
}

pub fn the_command_line_multiplies_and_benchmarks() {
    let folder = files();
    assert_mentions(succeeds(&mut watersic(folder.path(), MATMUL)).0, &["ws_matmul_trellis_8"]);
    let y = TensorFile::open(folder.path().join("y")).unwrap().tensor("y").unwrap().to_f32().unwrap();
    assert_is_product(&y, &gaussian(4, 3 * K));
    save_tensors(&folder.path().join("x"), &[("x", &[0, K], &[])]);
    assert_mentions(succeeds(&mut watersic(folder.path(), MATMUL)).0, &["[0, 200]"]);
    let (report, _) =
        succeeds(&mut watersic(folder.path(), "bench --shape 1024x1024 --working-set 1 --device cuda --json"));
    assert!(serde_json::from_str::<serde_json::Value>(&report).unwrap()["seconds"].as_f64().unwrap() > 0.0);
}

pub fn unsuitable_drivers_and_gpus_are_explained() {
    let folder = files();
    let fail = |name: &str, value: &str| fails(watersic(folder.path(), MATMUL).env(name, value));
    assert_mentions(fail("GPU_SIM_DRIVER_VERSION", "11080"), &["supports CUDA 11.8", "newer driver"]);
    assert_mentions(fail("GPU_SIM_DEVICES", "75"), &["sm_75", "sm_80", "CPU"]);
    assert_mentions(fail("GPU_SIM_DEVICES", ""), &["sees no GPU"]);
    for capability in ["80", "86", "89", "100", "120"] {
        succeeds(watersic(folder.path(), MATMUL).env("GPU_SIM_DEVICES", capability));
    }
}

pub fn a_missing_driver_is_explained() {
    let folder = files();
    // Hiding the GPUs makes this hold on a machine that does have a driver.
    let message = fails(watersic(folder.path(), MATMUL).env_remove("LD_LIBRARY_PATH").env("CUDA_VISIBLE_DEVICES", ""));
    assert_mentions(message, &["NVIDIA driver", "use the CPU"]);
}
