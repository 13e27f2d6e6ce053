//! How the host code treats streams, graphs, contexts and drivers.

use std::ffi::CStr;

use cudarc::driver::sys::{CUgraphInstantiate_flags, CUstreamCaptureMode};
use cudarc::driver::{DevicePtr, DevicePtrMut, result};
use tempfile::TempDir;
use watersic::cuda::{self, CudaLayer, DevicePointer, Layout, RawCall, Workspace};
use watersic::format::{FileWriter, TensorFile};
use watersic::{Batch, Codebook, FloatType, PackedLayer};

use crate::common::*;
use crate::rig::{Rig, stream_on};
use crate::simulator;

pub const N: usize = 200;
pub const K: usize = 6000;

pub fn layer() -> PackedLayer {
    random_layer(1, Codebook::Trellis, N, K, &[3, 4, 4, 5])
}

#[track_caller]
pub fn assert_is_product(y: &[f32], x: &[f32]) {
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
        let rig = Rig::borrowing(ordinal, &[&layer()]);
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
    let (stream, x) = (&rig.stream, rig.stream.clone_htod(&gaussian(2, 40 * K)).unwrap());
    let (y, workspace) = (rig.unwritten::<f32>(40 * N), rig.unwritten::<u8>(rig.layer.workspace_bytes(40).unwrap()));
    let counters = stream.alloc_zeros::<u8>(cuda::COUNTER_BYTES).unwrap();
    let [x_at, y_at] = [&x, &y].map(|buffer| DevicePointer::new(buffer.device_ptr(stream).0, FloatType::F32));
    for (tokens, overlap) in [(1, true), (1, false), (40, true), (40, false)] {
        let call = RawCall::new(Batch::new(tokens), x_at, y_at, workspace.device_ptr(stream).0, workspace.len());
        let call = call.counters(counters.device_ptr(stream).0).overlap(overlap);
        // SAFETY: the buffers have the right sizes, and are freed in the order of the stream.
        let report = simulator::observe(|| unsafe { rig.layer.matmul_raw(stream.cu_stream().cast(), &call) }.unwrap());
        assert!(report["launches"].as_array().unwrap().iter().all(|launch| launch["launches_dependents"] == overlap));
        assert_eq!(report["calls"].as_array().unwrap().iter().any(|call| call["name"] == "cuLaunchKernelEx"), overlap);
    }
}

/// Copies 16 bytes with each thread, and lets the next kernel start at once.
const COPY: &CStr = c"
.version 8.0
.target sm_90
.address_size 64
.visible .entry copy(.param .u64 target, .param .u64 source) {
    .reg .b32 %r<8>;
    .reg .b64 %rd<6>;
    griddepcontrol.launch_dependents;
    mov.u32 %r5, %ctaid.x;
    mov.u32 %r6, %tid.x;
    mad.lo.s32 %r7, %r5, 8, %r6;
    mul.wide.u32 %rd1, %r7, 16;
    ld.param.u64 %rd2, [target];
    ld.param.u64 %rd3, [source];
    add.s64 %rd4, %rd2, %rd1;
    add.s64 %rd5, %rd3, %rd1;
    ld.global.v4.u32 {%r1, %r2, %r3, %r4}, [%rd5];
    st.global.v4.u32 [%rd4], {%r1, %r2, %r3, %r4};
    ret;
}";

/// As a broadcast, a gather or an offloader does.
pub fn the_kernel_before_may_write_the_weights() {
    let (stream, (layout, image)) = (stream_on(0), cuda::repack(&[&layer()]).unwrap());
    let (source, mut target) = (stream.clone_htod(&image).unwrap(), stream.alloc_zeros::<u8>(image.len()).unwrap());
    let mut addresses = [&target, &source].map(|buffer| buffer.device_ptr(&stream).0);
    // SAFETY: the text is a whole module, and the context and the memory outlive the layer's calls.
    let (copy, borrower) = unsafe {
        let module = result::module::load_data(COPY.as_ptr().cast()).unwrap();
        let copy = result::module::get_function(module, c"copy".into()).unwrap();
        (copy, CudaLayer::borrowing(&layout, addresses[0], image.len()).unwrap())
    };
    let mut workspace = Workspace::new(&stream, borrower.workspace_bytes(70).unwrap()).unwrap();
    for tokens in [1, 12, 70] {
        let values = gaussian(2, tokens * K);
        let (x, mut y) = (stream.clone_htod(&values).unwrap(), stream.alloc_zeros::<f32>(tokens * N).unwrap());
        stream.memset_zeros(&mut target).unwrap();
        let (grid, mut parameters) =
            ((image.len() as u32 / 128, 1, 1), addresses.each_mut().map(|at| (at as *mut u64).cast()));
        // SAFETY: the kernel takes two addresses, and the image is whole lines of 128 bytes.
        unsafe { result::launch_kernel(copy, grid, (8, 1, 1), 0, stream.cu_stream(), &mut parameters) }.unwrap();
        borrower.matmul_in(&stream, Batch::new(tokens), &x, None, &mut y, &mut workspace).unwrap();
        assert_is_product(&stream.clone_dtoh(&y).unwrap(), &values);
    }
}

pub fn buffers_of_another_context_value_are_refused() {
    let (rig, other) = (Rig::new(&layer()), cuda::context(0).unwrap().default_stream());
    let (x, mut y) = (other.clone_htod(&gaussian(2, K)).unwrap(), rig.unwritten::<f32>(N));
    let refusal = rig.layer.matmul(&rig.stream, &x, None, &mut y, &mut rig.workspace(1)).unwrap_err();
    assert_mentions(refusal, &["x and the stream", "two `CudaContext` values"]);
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
