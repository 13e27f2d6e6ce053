//! Every check fires on a faulty kernel, and stays quiet on the repaired one, under several schedules.

mod common;

use std::sync::LazyLock;

use common::*;
use gpu_sim::Status::{self, *};
use gpu_sim::driver::*;

static PTX: LazyLock<Vec<u8>> = LazyLock::new(|| ptx("faults.cu"));
const SEEDS: u64 = 8;

/// Returns the status and the `data` buffer.
fn run(kernel: Handle, blocks: u32, bad: u64, seed: u64) -> (Status, u64) {
    let (data, fresh) = (upload(&[0; 1024]), allocate(4096));
    gpuSimSetSeed(seed);
    (Launch { shared: 1024, ..Launch::new(blocks, 64) }.run(kernel, &[data, fresh, bad, 0, 0, 0]), data)
}

fn check(blocks: u32, cases: &[(&str, Status, &str)]) {
    context(0);
    let module = load(&PTX).unwrap();
    for &(name, status, phrase) in cases {
        let kernel = function(module, name).unwrap();
        for seed in 0..SEEDS {
            assert_eq!(run(kernel, blocks, 0, seed).0, Success, "{name}");
            assert_eq!(run(kernel, blocks, 1, seed).0, status, "{name}");
            let message = diagnosis();
            assert!([name, phrase, "PTX line ", "thread "].iter().all(|part| message.contains(part)), "{message}");
        }
    }
}

#[test]
fn bad_addresses() {
    check(
        1,
        &[
            ("global_overrun", IllegalAddress, "thread 63, global address"),
            ("global_underrun", IllegalAddress, "at offset -4"),
            ("shared_overrun", IllegalAddress, "thread 63, shared address"),
            ("dynamic_overrun", IllegalAddress, "thread 63, shared address"),
            ("local_overrun", IllegalAddress, "local address"),
            ("param_overrun", IllegalAddress, "param address"),
            ("async_source_overrun", IllegalAddress, "global address"),
            ("global_misaligned", MisalignedAddress, "global address"),
            ("shared_misaligned", MisalignedAddress, "shared address"),
            ("param_misaligned", MisalignedAddress, "param address"),
        ],
    );
}

#[test]
fn unwritten_memory() {
    check(1, &[("global_unwritten", LaunchFailed, "unwritten"), ("shared_unwritten", LaunchFailed, "unwritten")]);
}

#[test]
fn shared_races() {
    check(
        1,
        &[
            ("read_after_write", LaunchFailed, "race"),
            ("write_after_read", LaunchFailed, "race"),
            ("write_after_write", LaunchFailed, "no barrier after the write"),
            ("lanes_race", LaunchFailed, "no barrier after the write"),
            ("half_warps_race", LaunchFailed, "no barrier after the write"),
            ("named_barrier_race", LaunchFailed, "no barrier after"),
        ],
    );
}

#[test]
fn asynchronous_copies() {
    check(
        1,
        &[
            ("async_before_wait", LaunchFailed, "not been waited for"),
            ("async_uncommitted", LaunchFailed, "not been waited for"),
            ("async_barrier_before_wait", LaunchFailed, "no barrier after the write"),
            ("async_over_reads", LaunchFailed, "no barrier after the read"),
        ],
    );
}

#[test]
fn barriers_and_deadlock() {
    check(
        1,
        &[
            ("lanes_at_two_barriers", LaunchFailed, "divergent barrier: other lanes"),
            ("warps_at_two_barriers", LaunchFailed, "divergent barrier: other warps"),
            ("barrier_never_fills", LaunchFailed, "deadlock"),
            ("shuffle_misses_lanes", LaunchFailed, "deadlock"),
            ("endless_wait", LaunchFailed, "deadlock"),
            ("traps", LaunchFailed, "trapped"),
        ],
    );
}

#[test]
fn races_between_blocks() {
    check(
        4,
        &[
            ("blocks_write_one_address", LaunchFailed, "no release and acquire after the write"),
            ("block_writes_what_others_read", LaunchFailed, "no release and acquire"),
            ("block_scope_atomic", LaunchFailed, "no release and acquire"),
            ("write_after_nc_load", LaunchFailed, "ld.global.nc"),
            ("relay", LaunchFailed, "no release and acquire after the write"),
        ],
    );
}

#[test]
fn the_last_block_reduces_only_with_every_step_of_the_pattern() {
    context(0);
    for name in ["reduce_all_fence", "reduce_one_fences"] {
        let kernel = kernel(&PTX, name);
        for seed in 0..SEEDS {
            let (status, data) = run(kernel, 4, 0, seed);
            ok(status);
            assert_eq!(download(data, 65), [&[0][..], &[10; 64]].concat());
            for (flaw, phrase) in (1..).zip(["no release and acquire"; 4].into_iter().chain(["ld.global.nc of"])) {
                assert_eq!(run(kernel, 4, flaw, seed).0, LaunchFailed, "{name}, flaw {flaw}");
                assert!(diagnosis().contains(phrase), "{name}, flaw {flaw}");
            }
        }
    }
}

#[test]
fn an_overlapping_kernel_keeps_off_memory_until_it_has_waited() {
    context(0);
    let (one, data) = (Launch::new(1, 1), upload(&[0; 8]));
    let writer = kernel(&inline_ptx("st.global.u32 [%out], 1;"), "k");
    let copy = ".shared .align 16 .b8 s[16]; cp.async.cg.shared.global [s], [%out], 16; cp.async.wait_all;";
    for (early, fault) in [
        ("ld.global.u32 %r0, [%out+4];", None),
        ("ld.global.u32 %r0, [%out];", Some("read before")),
        (copy, Some("read before")),
        ("st.global.u32 [%out+4], 2;", Some("write before")),
        ("exit;", Some("no griddepcontrol.wait")),
    ] {
        let follower = kernel(&inline_ptx(&format!("{early} griddepcontrol.wait; st.global.u32 [%out], 3;")), "k");
        ok(one.run(writer, &[data]));
        ok(one.run(follower, &[data]));
        ok(one.run(writer, &[data]));
        assert_eq!(
            one.run_overlapping(follower, data),
            if fault.is_some() { LaunchFailed } else { Success },
            "{early}"
        );
        assert!(fault.is_none_or(|phrase| diagnosis().contains(phrase)), "{early}");
    }
}
