//! A layer's memory lasts for as long as calls and graphs use it. The stand-in fails any earlier freeing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cudarc::driver::sys::{CUgraphInstantiate_flags, CUstreamCaptureMode};
use cudarc::driver::{CudaGraph, CudaStream, result};
use watersic::Codebook;
use watersic::cuda::{self, CudaLayer};

use crate::common::*;
use crate::host::{K, N, assert_is_product, layer};
use crate::rig::Rig;
use crate::simulator;

fn capture(stream: &Arc<CudaStream>, enqueue: impl FnOnce()) -> Option<CudaGraph> {
    stream.begin_capture(CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
    enqueue();
    stream.end_capture(CUgraphInstantiate_flags::CUDA_GRAPH_INSTANTIATE_FLAG_AUTO_FREE_ON_LAUNCH).unwrap()
}

pub fn a_capture_survives_the_drop_of_a_layer() {
    let Rig { layer: used, stream, .. } = {
        let rig = Rig::owning(0, &[&layer()]);
        rig.product::<f32, f32>(&gaussian(1, K), None);
        rig
    };
    let unused = CudaLayer::new(&layer(), stream.context()).unwrap();
    capture(&stream, || drop((used, unused)));
}

pub fn a_drop_waits_for_the_layers_calls() {
    static HAS_PASSED: AtomicBool = AtomicBool::new(false);
    extern "C" fn hold_up(_: *mut std::ffi::c_void) {
        std::thread::sleep(Duration::from_millis(500));
        HAS_PASSED.store(true, Ordering::SeqCst);
    }

    // It is large enough for an allocation of its own.
    let (packed, values) = (random_layer(7, Codebook::Int, 1100, 4096, &[4]), gaussian(8, 4096));
    let rig = Rig::owning(0, &[&packed]);
    let x = rig.stream.clone_htod(&values).unwrap();
    let (mut y, mut workspace) = (rig.unwritten::<f32>(1100), rig.workspace(1));
    if !simulator::is_present() {
        // SAFETY: the function takes no data, and calls nothing of the driver.
        unsafe { result::stream::launch_host_function(rig.stream.cu_stream(), hold_up, std::ptr::null_mut()) }.unwrap();
    }
    rig.layer.matmul(&rig.stream, &x, None, &mut y, &mut workspace).unwrap();
    if simulator::is_present() {
        let report = simulator::observe(|| drop(rig.layer));
        let calls = report["calls"].as_array().unwrap();
        assert!(calls.iter().any(|call| call["name"] == "cuMemFree_v2"));
        assert!(calls.iter().all(|call| call["error"].is_null()), "{report}");
    } else {
        drop(rig.layer);
        assert!(HAS_PASSED.load(Ordering::SeqCst));
    }
    assert_tokens_close(&rig.stream.clone_dtoh(&y).unwrap(), &exact_product(&packed, &values, None), 1100, 1e-3, "y");
}

pub fn a_graph_keeps_the_memory_of_a_dropped_layer() {
    // A GPU of its own, so that the layer is alone in its slab.
    let (rig, values) = (Rig::owning(simulator::device(6), &[&layer()]), gaussian(8, K));
    let (x, mut y, mut workspace) =
        (rig.stream.clone_htod(&values).unwrap(), rig.unwritten::<f32>(N), rig.workspace(1));
    let graph = capture(&rig.stream, || rig.layer.matmul(&rig.stream, &x, None, &mut y, &mut workspace).unwrap());
    let free_bytes = || cuda::cudarc::driver::result::mem_get_info().unwrap().0;
    drop(rig.layer);
    graph.as_ref().unwrap().launch().unwrap();
    assert_is_product(&rig.stream.clone_dtoh(&y).unwrap(), &values);

    let before = free_bytes();
    drop(graph);
    let is_freed = (0..500).any(|_| {
        std::thread::sleep(Duration::from_millis(10));
        free_bytes() > before
    });
    assert!(is_freed || !simulator::is_present());
}
