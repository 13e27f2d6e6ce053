//! How the host code treats streams, graphs, contexts and drivers.

use cudarc::driver::sys::{CUgraphInstantiate_flags, CUstreamCaptureMode};
use cudarc::driver::{DevicePtr, DevicePtrMut, result};
use tempfile::TempDir;
use watersic::cuda::{self, CudaLayer, DevicePointer, Layout, RawCall, Workspace};
use watersic::format::{FileWriter, TensorFile};
use watersic::{Batch, Codebook, FloatType, PackedLayer};

use crate::common::*;
use crate::rig::{Rig, stream_on};
use crate::simulator;

const N: usize = 200;
const K: usize = 6000;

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

pub fn a_call_is_only_its_launches_on_the_callers_stream() {
    for (ordinal, launch) in [(0, "cuLaunchKernelEx"), (1, "cuLaunchKernel")] {
        let rig = Rig::owning(ordinal, &[&layer()]);
        let (stream, layer) = (&rig.stream, &rig.layer);
        let (x, mut y) = (stream.clone_htod(&gaussian(2, 17 * K)).unwrap(), rig.unwritten::<f32>(17 * N));
        let mut kept = Workspace::new(stream, layer.workspace_bytes(17).unwrap()).unwrap();
        let mut fresh = rig.unwritten::<u8>(layer.workspace_bytes(17).unwrap());
        let report = simulator::observe(|| {
            layer.matmul_in(stream, Batch::new(16), &x, None, &mut y, &mut kept).unwrap();
            layer.matmul_batch(stream, Batch::new(17), &x, None, &mut y, &mut fresh).unwrap();
            layer.matmul_batch(stream, Batch::new(1), &x, None, &mut y, &mut fresh).unwrap();
        });
        let calls = report["calls"].as_array().unwrap().iter().filter(|call| call["name"] != "cuCtxGetCurrent");
        assert!(calls.clone().all(|call| call["stream"] == stream.cu_stream() as u64));
        let names: Vec<_> = calls.map(|call| call["name"].as_str().unwrap()).collect();
        assert_eq!(names, [launch, launch, launch, "cuMemsetD8Async", "cuLaunchKernel"]);
    }
}

/// Each call reads, as its activations and bias, what the kernel before it wrote, and writes over what that one read.
pub fn overlapping_calls_wait_for_each_other() {
    let square = random_layer(5, Codebook::Int, 700, 700, &EVERY_WIDTH);
    let rig = Rig::new(&square);
    let stream = &rig.stream;
    let mut workspace = Workspace::new(stream, rig.layer.workspace_bytes(20).unwrap()).unwrap();
    for tokens in [1, 9, 20] {
        let values = gaussian(6, tokens * 700);
        let (mut x, mut y) = (stream.clone_htod(&values).unwrap(), rig.unwritten::<f32>(tokens * 700));
        rig.layer.matmul_in(stream, Batch::new(tokens), &x, None, &mut y, &mut workspace).unwrap();
        rig.layer.matmul_in(stream, Batch::new(tokens), &y, Some(&y.slice(..700)), &mut x, &mut workspace).unwrap();
        let between = rig.download(&y);
        let expected = exact_product(&square, &between, Some(&between[..700]));
        assert_tokens_close(&rig.download(&x), &expected, 700, 1e-3, "the second product");
    }
}

pub fn overlap_can_be_turned_off() {
    let rig = Rig::new(&layer());
    let (stream, x) = (&rig.stream, rig.stream.clone_htod(&gaussian(2, 17 * K)).unwrap());
    let (y, workspace) = (rig.unwritten::<f32>(17 * N), rig.workspace(17));
    let [x_at, y_at] = [&x, &y].map(|buffer| DevicePointer::new(buffer.device_ptr(stream).0, FloatType::F32));
    let call = RawCall::new(Batch::new(17), x_at, y_at, workspace.device_ptr(stream).0, workspace.len()).overlap(false);
    // SAFETY: the buffers have the right sizes, and the stand-in has run the work when the call returns.
    let report = simulator::observe(|| unsafe { rig.layer.matmul_raw(stream.cu_stream().cast(), &call) }.unwrap());
    assert_eq!(report["launches"].as_array().unwrap().len(), 2);
    assert!(report["calls"].as_array().unwrap().iter().all(|call| call["name"] != "cuLaunchKernelEx"));
}

pub fn a_capture_survives_the_drop_of_a_layer() {
    // A GPU of its own, so that these two are alone in their slab, and no other test uploads meanwhile.
    let context = cuda::context(simulator::device(6)).unwrap();
    let (stream, layers) =
        (context.new_stream().unwrap(), [(); 2].map(|()| CudaLayer::new(&layer(), &context).unwrap()));
    stream.begin_capture(CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
    for doomed in layers {
        if simulator::is_present() {
            // Freeing is how a drop waits for the GPU, whether or not the layer is the last of its slab.
            let report = simulator::observe(|| drop(doomed));
            assert!(report["calls"].as_array().unwrap().iter().any(|call| call["name"] == "cuMemFree_v2"));
        }
    }
    stream.end_capture(CUgraphInstantiate_flags::CUDA_GRAPH_INSTANTIATE_FLAG_AUTO_FREE_ON_LAUNCH).unwrap();
}

/// The driver's documents say only that freeing may wait for kernels. The stand-in ends each before it returns.
pub fn a_layer_can_be_dropped_while_its_calls_run() {
    let (packed, values) = (random_layer(7, Codebook::Int, 4096, 4096, &[4]), gaussian(8, 4096));
    let rig = Rig::owning(0, &[&packed]);
    let x = rig.stream.clone_htod(&values).unwrap();
    let (mut y, mut workspace) = (rig.unwritten::<f32>(4096), rig.workspace(1));
    (0..1000).for_each(|_| rig.layer.matmul(&rig.stream, &x, None, &mut y, &mut workspace).unwrap());
    drop(rig.layer);
    assert_tokens_close(&rig.stream.clone_dtoh(&y).unwrap(), &exact_product(&packed, &values, None), 4096, 1e-3, "y");
}

pub fn layers_share_the_drivers_pages() {
    const PAGE: usize = 2 << 20;
    // Each ends just past a page, as most layers of 4 bits do.
    let (packed, stream) = (random_layer(7, Codebook::Int, 1030, 4096, &[4]), stream_on(2));
    let mut layers = Vec::new();
    let report =
        simulator::observe(|| layers.extend((0..12).map(|_| CudaLayer::new(&packed, stream.context()).unwrap())));
    let sizes = report["allocated"].as_array().unwrap().iter().map(|size| size.as_u64().unwrap() as usize);
    let taken: usize = sizes.map(|size| size.next_multiple_of(PAGE)).sum();
    let reported: usize = layers.iter().map(CudaLayer::resident_bytes).sum();
    assert!((reported..reported + PAGE).contains(&taken), "{taken} bytes are taken, and {reported} reported");
    assert!(reported < 12 * packed.as_bytes().len() * 103 / 100, "{reported} bytes");

    let (mut rig, x) = (Rig::owning(2, &[&layer()]), gaussian(8, 4096));
    rig.layer = layers.swap_remove(5);
    drop(layers);
    assert_tokens_close(&rig.product::<f32, f32>(&x, None), &exact_product(&packed, &x, None), 1030, 1e-3, "two parts");
}

pub fn threads_and_streams_share_a_layer() {
    let context = cuda::context(0).unwrap();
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
    let [first, second] = [0, 1].map(|ordinal| Rig::owning(ordinal, &[&layer()]));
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
    let owning = CudaLayer::new(&layer(), &cuda::context(0).unwrap()).unwrap();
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
        &["bias", "6000"],
    );
    assert_mentions(rig.layer.dequantize(&rig.stream, &mut y).unwrap_err(), &["200 x 6000"]);
    for (address, word) in [(0, "null"), (0x1002, "aligned")] {
        // SAFETY: the pointer is refused before anything is launched.
        let refused =
            unsafe { rig.layer.dequantize_raw(std::ptr::null_mut(), DevicePointer::new(address, FloatType::F32)) };
        assert_mentions(refused.unwrap_err(), &[word]);
    }
    // SAFETY: a new thread has no current context, so no layer is made.
    let unbound = std::thread::spawn(|| unsafe { CudaLayer::in_current_context(&layer()) }).join().unwrap();
    assert_mentions(unbound.unwrap_err(), &["no CUDA context"]);
    let other = random_layer(9, Codebook::Int, 10, 11, &[4]);
    assert_mentions(cuda::repack(&[&layer(), &other]).unwrap_err(), &["layer 1", "11 inputs", "6000"]);
    let layout = Layout::of(&[&other]).unwrap();
    for (address, bytes, word) in [(0, 1 << 20, "null"), (0x1008, 1 << 20, "aligned"), (0x1000, 10, "10 bytes")] {
        // SAFETY: the memory is refused.
        assert_mentions(unsafe { CudaLayer::borrowing(&layout, address, bytes) }.unwrap_err(), &[word]);
    }
    for index in 0..layout.to_words().len() {
        let mut words = layout.to_words();
        assert!(Layout::from_words(&words[..index]).is_err());
        words[index] = u32::MAX;
        assert_mentions(Layout::from_words(&words).unwrap_err(), &["no GPU layout"]);
    }
    assert_mentions(cuda::context(99).unwrap_err(), &["no GPU number 99"]);
}

const MATMUL: &str = "matmul packed --layer l --input x -o y --device cuda";

fn files() -> TempDir {
    let (folder, mut writer) = (tempfile::tempdir().unwrap(), FileWriter::new());
    writer.add_layer("l", &layer()).unwrap();
    writer.add_layer("m", &random_layer(2, Codebook::Int, 3, K, &[2])).unwrap();
    writer.save_packed(folder.path().join("packed")).unwrap();
    save_tensors(&folder.path().join("x"), &[("x", &[3, K], &gaussian(4, 3 * K))]);
    folder
}

pub fn the_command_line_multiplies_and_benchmarks() {
    let folder = files();
    assert_mentions(succeeds(&mut watersic(folder.path(), MATMUL)).0, &["ws_matmul_trellis_8"]);
    let y = TensorFile::open(folder.path().join("y")).unwrap().tensor("y").unwrap().to_f32().unwrap();
    assert_is_product(&y, &gaussian(4, 3 * K));
    for device in ["cuda", "cpu"] {
        succeeds(&mut watersic(
            folder.path(),
            &format!("matmul packed --layer m --layer l --input x -o y --device {device}"),
        ));
        let both = TensorFile::open(folder.path().join("y")).unwrap().tensor("y").unwrap().to_f32().unwrap();
        assert_is_product(
            &both.chunks(3 + N).flat_map(|row| &row[3..]).copied().collect::<Vec<_>>(),
            &gaussian(4, 3 * K),
        );
    }
    save_tensors(&folder.path().join("x"), &[("x", &[0, K], &[])]);
    assert_mentions(succeeds(&mut watersic(folder.path(), MATMUL)).0, &["[0, 200]"]);
    let (report, _) =
        succeeds(&mut watersic(folder.path(), "bench --shape 512+256+256x1024 --working-set 1 --device cuda --json"));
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

pub fn a_toolkits_stub_does_not_hide_the_driver() {
    let folder = files();
    let (stubs, system) = (folder.path().join("stubs"), folder.path().join("system"));
    [&stubs, &system].into_iter().for_each(|path| std::fs::create_dir(path).unwrap());
    std::fs::write(stubs.join("stub.c"), "int cuInit(unsigned flags) { return 34; }").unwrap();
    let flags = ["-shared", "-fPIC", "stub.c", "-Wl,-soname,libcuda.so.1", "-o", "libcuda.so"];
    succeeds(std::process::Command::new("cc").current_dir(&stubs).args(flags));

    let search = std::env::var_os("LD_LIBRARY_PATH").unwrap();
    let stand_in = std::env::split_paths(&search).map(|path| path.join("libcuda.so")).find(|path| path.exists());
    std::fs::copy(stand_in.unwrap(), system.join("libcuda.so.1")).unwrap();
    succeeds(watersic(folder.path(), MATMUL).env("LD_LIBRARY_PATH", std::env::join_paths([&stubs, &system]).unwrap()));

    std::fs::copy(stubs.join("libcuda.so"), stubs.join("libcuda.so.1")).unwrap();
    assert_mentions(fails(watersic(folder.path(), MATMUL).env("LD_LIBRARY_PATH", &stubs)), &["stub", "library path"]);
}

pub fn a_missing_driver_is_explained() {
    let folder = files();
    // Hiding the GPUs makes this hold on a machine that does have a driver.
    let message = fails(watersic(folder.path(), MATMUL).env_remove("LD_LIBRARY_PATH").env("CUDA_VISIBLE_DEVICES", ""));
    assert_mentions(message, &["NVIDIA driver", "use the CPU"]);
}
