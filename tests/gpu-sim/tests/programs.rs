//! Whole kernels from nvcc give the right results.

mod common;

use std::collections::HashSet;
use std::process::Command;
use std::sync::LazyLock;

use common::*;
use gpu_sim::driver::*;
use serde_json::json;

static WARPS: LazyLock<Vec<u8>> = LazyLock::new(|| ptx("warps.cu"));

#[test]
fn ordinary_code_agrees_with_the_host_compiler() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("portable");
    nvcc_to(&program, "portable.cu", &["-x", "c++", "-cudart=none", "-cudadevrt=none", "-Xcompiler=-ffp-contract=off"]);
    let expected = Command::new(program).output().unwrap().stdout;
    let (cases, results) = (4096, 96);
    assert_eq!(expected.len(), 4 * cases * results);

    context(0);
    let out = upload(&vec![0; cases * results]);
    ok(Launch::new(41, 100).run(kernel(&ptx("portable.cu"), "portable"), &[out]));
    for (index, (actual, expected)) in download(out, cases * results).iter().zip(expected.as_chunks().0).enumerate() {
        assert_eq!(*actual, u32::from_le_bytes(*expected), "case {}, result {}", index / results, index % results);
    }
}

#[test]
fn lanes_exchange_values_and_reconverge() {
    context(0);
    let out = allocate(4 * 640);
    ok(Launch::new(1, 100).run(kernel(&WARPS, "collectives"), &[out]));
    for (tid, actual) in (0u32..).zip(download(out, 640).chunks(10)) {
        let expected = [
            tid ^ 5,
            if tid % 8 < 3 { tid } else { tid - 3 },
            if tid % 16 > 12 { tid } else { tid + 3 },
            tid / 4 * 4 + 2,
            0xaaaa << (tid & 16),
            (0..16).map(|lane| tid / 16 * 16 + lane).sum(),
            if tid < 32 { 1 } else { 2 },
            16,
            1,
            u32::MAX,
        ];
        assert_eq!(actual, expected, "thread {tid}");
    }
}

#[test]
fn the_seed_decides_the_order_of_blocks_and_warps() {
    context(0);
    let kernel = kernel(&WARPS, "schedule");
    let order = |seed, blocks, threads| {
        let out = upload(&[0; 17]);
        gpuSimSetSeed(seed);
        ok(Launch::new(blocks, threads).run(kernel, &[out]));
        download(out, 17)
    };
    for (blocks, threads) in [(16, 32), (1, 512)] {
        assert_eq!(order(3, blocks, threads), order(3, blocks, threads));
        assert_eq!((0..5).map(|seed| order(seed, blocks, threads)).collect::<HashSet<_>>().len(), 5);
    }
}

#[test]
fn a_pipeline_of_eight_megabytes_is_summed_and_counted() {
    let (blocks, steps, bytes) = (128, 32, 8 << 20);
    context(0);
    let words: Vec<u32> = (0..bytes / 4).map(|index: u32| index.wrapping_mul(0x9e37_79b9)).collect();
    let (weights, out) = (upload(&words), allocate(4 * 128 * blocks));
    gpuSimSetCounting(1);
    ok(Launch::new(blocks as u32, 128).run(kernel(&WARPS, "stream"), &[weights, out, steps]));

    // The nibbles are f16 subnormals, and four lanes hold each row's sum.
    let sum: f64 = download(out, 128 * blocks).into_iter().map(|bits| f64::from(f32::from_bits(bits))).sum();
    let nibbles: u32 = words.iter().flat_map(|word| (0..8).map(move |index| word >> (4 * index) & 15)).sum();
    assert_eq!(sum * f64::from(1 << 22), f64::from(nibbles));

    let report = take_report();
    let launch = &report["launches"][0];
    assert_eq!(report["distinct_global_bytes"], bytes as usize + 4 * 128 * blocks);
    assert_eq!(launch["shared_bytes"], 8192);
    assert_eq!(launch["async_in_flight"], json!([{"base": weights, "max_bytes": 6144, "median_bytes": 6144}]));
    let traffic = json!({
        "base": weights,
        "distinct_bytes_read": bytes,
        "distinct_bytes_written": 0,
        "bytes_requested": bytes,
        "sectors_fetched": bytes / 32,
    });
    assert_eq!(launch["allocations"][0], traffic);
    assert_eq!(launch["allocations"][1]["distinct_bytes_written"], 4 * 128 * blocks);
}
