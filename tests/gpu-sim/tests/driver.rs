//! The driver's rules for contexts, memory, images, limits and capture.

mod common;

use std::ptr::from_mut;

use common::*;
use gpu_sim::Status::{self, *};
use gpu_sim::driver::*;

const NON_BLOCKING: u32 = 1;
const THREAD_LOCAL: u32 = 1;
const MAX_DYNAMIC_SHARED: u32 = 8;

/// A kernel that adds one to the word at its parameter, for each thread.
fn increment() -> Handle {
    kernel(&inline_ptx("red.global.add.u32 [%out], 1;"), "k")
}

fn stream() -> Handle {
    get(|out| cuStreamCreate(out, NON_BLOCKING))
}

fn end_capture(stream: Handle) -> Result<Handle, Status> {
    try_get(|out| cuStreamEndCapture(stream, out))
}

#[test]
fn each_thread_has_its_own_stack_of_contexts() {
    let (first, second) = (context(0), context(1));
    assert_eq!(get(|out| cuCtxGetDevice(out)), 1);
    std::thread::spawn(|| assert_eq!(try_get(|out| cuMemAlloc_v2(out, 4)), Err(InvalidContext))).join().unwrap();
    assert_eq!(get(|out| cuCtxPopCurrent_v2(out)), second);
    assert_eq!(get(|out| cuCtxGetCurrent(out)), first);
    ok(cuCtxDestroy_v2(second));
    assert_eq!(cuCtxPushCurrent_v2(second), InvalidContext);
}

#[test]
fn nothing_crosses_between_contexts() {
    let owner = context(1);
    let (foreign_kernel, foreign_word, foreign_stream) = (increment(), upload(&[0]), stream());
    context(0);
    let (kernel, word, launch) = (increment(), upload(&[0]), Launch::new(1, 1));
    ok(launch.run(kernel, &[word]));
    assert_eq!(launch.run(foreign_kernel, &[word]), InvalidHandle);
    assert_eq!(launch.run(kernel, &[foreign_word]), IllegalAddress);
    assert_eq!(Launch { stream: foreign_stream, ..launch }.run(kernel, &[word]), InvalidHandle);
    assert_eq!(cuMemsetD8_v2(foreign_word, 0, 4), InvalidValue);

    assert_eq!(get(|out| cuStreamGetCtx(foreign_stream, out)), owner);
    for (attribute, expected) in [(1, owner), (9, 1)] {
        let mut value = 0usize;
        // SAFETY: both attributes fit in a `usize`.
        ok(unsafe { cuPointerGetAttribute(from_mut(&mut value).cast(), attribute, foreign_word + 3) });
        assert_eq!(value, expected);
    }
}

#[test]
fn memory_is_sparse_and_remembers_what_is_unwritten() {
    context(0);
    let (kernel, size) = (increment(), 40 << 30);
    let (huge, small) = (allocate(size), allocate(8));
    let last = huge + size as u64 - 4;
    ok(cuMemsetD32_v2(huge + 4, 6, size / 4 - 1));
    ok(Launch::new(1, 1).run(kernel, &[last]));
    assert_eq!(download(last - 4, 2), [6, 7]);

    ok(cuMemcpyDtoD_v2(small, huge, 8));
    assert_eq!(download(small, 2), [u32::MAX, 6]);
    assert_eq!(Launch::new(1, 1).run(kernel, &[small]), LaunchFailed);
    assert_eq!(cuMemsetD8_v2(small, 0, 9), InvalidValue);
    assert_eq!(try_get(|out| cuMemAlloc_v2(out, size + 1)), Err(OutOfMemory));
    ok(cuMemFree_v2(huge));
    assert_eq!(Launch::new(1, 1).run(kernel, &[last]), IllegalAddress);
    assert_eq!(cuMemFree_v2(huge), InvalidValue);
}

#[test]
fn launches_keep_to_the_limits() {
    context(1);
    let text = String::from_utf8(inline_ptx(".shared .b8 s[1024];")).unwrap();
    let (free, bounded) =
        (kernel(text.as_bytes(), "k"), kernel(text.replace(") {", ") .maxntid 64 {").as_bytes(), "k"));
    let one = Launch::new(1, 1);
    ok(Launch::new(1, 64).run(bounded, &[0]));
    assert_eq!(Launch::new(1, 65).run(bounded, &[0]), InvalidValue);
    for launch in [
        Launch::new(0, 1),
        Launch { grid: [1, 65536, 1], ..one },
        Launch { block: [1, 1, 65], ..one },
        Launch { block: [32, 33, 1], ..one },
        Launch { shared: (47 << 10) + 1, ..one },
    ] {
        assert_eq!(launch.run(free, &[0]), InvalidValue);
    }
    ok(Launch { shared: 47 << 10, ..one }.run(free, &[0]));
    assert_eq!(cuFuncSetAttribute(free, MAX_DYNAMIC_SHARED, (162 << 10) + 1), InvalidValue);
    ok(cuFuncSetAttribute(free, MAX_DYNAMIC_SHARED, 162 << 10));
    ok(Launch { shared: 162 << 10, ..one }.run(free, &[0]));
}

#[test]
fn a_fatbin_needs_uncompressed_ptx_for_the_device() {
    context(1);
    let fatbin = |code: &str, compression| nvcc("warps.cu", &["-fatbin", "-gencode", code, compression]);
    let both = fatbin("arch=compute_80,code=[sm_80,compute_80]", "--no-compress");
    let out = upload(&[0; 2]);
    ok(Launch::new(1, 1).run(kernel(&both, "schedule"), &[out]));
    assert_eq!(download(out, 1), [1]);
    assert_eq!(function(load(&both).unwrap(), "absent"), Err(NotFound));
    assert_eq!(load(&fatbin("arch=compute_90,code=compute_90", "--no-compress")), Err(NoBinaryForGpu));
    assert_eq!(load(&fatbin("arch=compute_80,code=compute_80", "--compress-mode=size")), Err(InvalidImage));
}

#[test]
fn captured_work_runs_at_each_graph_launch() {
    context(0);
    let (kernel, word, other, stream) = (increment(), upload(&[0]), upload(&[0]), stream());
    let mut params = [word];
    ok(cuStreamBeginCapture_v2(stream, THREAD_LOCAL));
    ok(Launch { stream, ..Launch::new(1, 5) }.run(kernel, &params));
    params[0] = other;
    ok(Launch { stream, ..Launch::new(1, 1) }.run(kernel, &params));
    let graph = get(|out| cuGraphInstantiateWithFlags(out, end_capture(stream).unwrap(), 0));
    assert_eq!(download(word, 1), [0]);

    take_report();
    (0..2).for_each(|_| ok(cuGraphLaunch(graph, stream)));
    let report = take_report();
    let call = serde_json::json!({"name": "cuGraphLaunch", "stream": stream, "error": null});
    assert_eq!(report["calls"], serde_json::json!([call, call]));
    assert_eq!(report["launches"].as_array().unwrap().len(), 4);
    assert_eq!(report["distinct_global_bytes"], 8);
    assert_eq!([download(word, 1), download(other, 1)], [[10], [2]]);
}

#[test]
fn forbidden_calls_invalidate_a_capture() {
    context(0);
    let (kernel, word, stream, event) = (increment(), upload(&[0]), stream(), get(|out| cuEventCreate(out, 0)));
    ok(cuEventRecord(event, stream));
    let calls: [(&dyn Fn() -> Status, Status); 7] = [
        (&|| cuMemAlloc_v2((&mut 0).into(), 4), CaptureUnsupported),
        (&|| cuMemFree_v2(word), CaptureUnsupported),
        (&|| cuStreamSynchronize(stream), CaptureUnsupported),
        (&|| cuCtxSynchronize(), CaptureUnsupported),
        (&|| cuMemcpyDtoD_v2(word, word, 4), CaptureImplicit),
        (&|| Launch::new(1, 1).run(kernel, &[word]), CaptureImplicit),
        (&|| cuStreamWaitEvent(stream, event, 0), CaptureIsolation),
    ];
    for (call, status) in calls {
        ok(cuStreamBeginCapture_v2(stream, THREAD_LOCAL));
        assert_eq!(call(), status);
        assert_eq!(cuMemsetD8Async(word, 0, 4, stream), CaptureInvalidated);
        assert_eq!(end_capture(stream), Err(CaptureInvalidated));
    }
}

#[test]
fn a_forked_capture_must_be_joined() {
    context(0);
    let (word, main, side, event) = (upload(&[0]), stream(), stream(), get(|out| cuEventCreate(out, 0)));
    let wait = |waiter, other| [cuEventRecord(event, other), cuStreamWaitEvent(waiter, event, 0)].map(ok);
    for joined in [false, true] {
        ok(cuStreamBeginCapture_v2(main, THREAD_LOCAL));
        wait(side, main);
        ok(cuMemsetD8Async(word, 1, 4, side));
        if joined {
            wait(main, side);
        }
        assert_eq!(end_capture(main).err(), (!joined).then_some(CaptureUnjoined));
        assert_eq!(download(word, 1), [0]);
    }
}

#[test]
fn a_relaxed_thread_may_free_during_a_capture_but_not_synchronise() {
    const RELAXED: u32 = 2;
    context(0);
    let (stream, word, mut mode) = (stream(), allocate(4), RELAXED);
    ok(cuThreadExchangeStreamCaptureMode(Some(&mut mode)));
    ok(cuStreamBeginCapture_v2(stream, THREAD_LOCAL));
    ok(cuMemFree_v2(word));
    assert!(end_capture(stream).is_ok());
    ok(cuStreamBeginCapture_v2(stream, THREAD_LOCAL));
    assert_eq!(cuCtxSynchronize(), CaptureUnsupported);
    assert_eq!(end_capture(stream), Err(CaptureInvalidated));
    ok(cuThreadExchangeStreamCaptureMode(Some(&mut mode)));
    assert_eq!(mode, RELAXED);
}
