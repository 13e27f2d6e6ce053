//! Known answers for instructions that C++ does not reach, and the counters of single instructions.

mod common;

use common::*;
use gpu_sim::Status;
use gpu_sim::driver::*;

/// What each lane of a warp leaves in `%r0`. `%r7` holds the lane's number, and `%out` points at 32 zeros.
fn lanes(body: &str) -> Vec<u32> {
    let store = "bar.warp.sync -1; mad.wide.u32 %d0, %r7, 4, %out; st.u32 [%d0], %r0;";
    let out = upload(&[0; 32]);
    ok(Launch::new(1, 32).run(kernel(&inline_ptx(&format!("mov.u32 %r7, %laneid; {body}; {store}")), "k"), &[out]));
    download(out, 32)
}

#[track_caller]
fn check(cases: &[(&str, u32)]) {
    context(0);
    for &(body, expected) in cases {
        let actual = lanes(body)[31];
        assert_eq!(actual, expected, "`{body}` gave {actual:#x}");
    }
}

#[test]
fn bit_manipulation() {
    check(&[
        ("prmt.b32 %r0, 0x33221100, 0x77665544, 0x2705", 0x2277_0055),
        ("prmt.b32 %r0, 0x00807f00, 0xf0000000, 0xf9a2", 0xff00_ff80),
        ("prmt.b32 %r0, 0x33221100, 0x77665544, %r7", 0x1100),
        ("lop3.b32 %r0, 0xf0f0, 0xcccc, 0xaaaa, 0xea", 0xeaea),
        ("lop3.b32 %r0, 0xf0, 0xcc, 0xaa, 0x35", 0xffff_ff35),
        ("shf.l.wrap.b32 %r0, 0x89abcdef, 0x01234567, 36", 0x1234_5678),
        ("shf.r.wrap.b32 %r0, 0x89abcdef, 0x01234567, 4", 0x789a_bcde),
        ("shf.r.clamp.b32 %r0, 1, 2, 40", 2),
        ("shl.b32 %r0, 1, 32", 0),
        ("shr.s32 %r0, -8, 99", u32::MAX),
        ("bfe.u32 %r0, 0xabcd1234, 28, 8", 0xa),
        ("bfe.s32 %r0, 0x00000a00, 8, 4", 0xffff_fffa),
        ("bfe.s32 %r0, -1, 8, 0", 0),
        ("bfi.b32 %r0, 0xfa, 0x11111111, 8, 4", 0x1111_1a11),
        ("popc.b64 %r0, 0xf00000000f", 8),
        ("clz.b32 %r0, 0x10000", 15),
        ("brev.b32 %r0, 6", 0x6000_0000),
        ("bfind.s32 %r0, -5", 2),
        ("bfind.shiftamt.u32 %r0, 1", 31),
        ("mov.b32 {%h0, %h1}, 0x12345678; mov.b32 %r0, {%h1, %h0}", 0x5678_1234),
        ("mov.u32 %r0, %lanemask_lt", 0x7fff_ffff),
    ]);
}

#[test]
fn arithmetic_and_conversion() {
    check(&[
        ("mad.hi.s32 %r0, -2, 0x40000000, 5", 4),
        ("add.sat.s32 %r0, 0x7fffffff, 1", 0x7fff_ffff),
        ("abs.s32 %r0, -3", 3),
        ("cvt.sat.s8.s32 %r0, -300", 0xffff_ff80),
        ("cvt.pack.sat.u8.s32.b32 %r0, 300, -1, 0x1234", 0x1234_ff00),
        ("cvt.rni.s32.f32 %r0, 2.5", 2),
        ("cvt.rzi.u32.f32 %r0, -2.5", 0),
        ("cvt.rn.relu.f16x2.f32 %r0, 1.0, -1.0", 0x3c00_0000),
        ("cvt.rn.satfinite.f16x2.f32 %r0, 70000.0, -70000.0", 0x7bff_fbff),
        ("add.rp.f32 %r0, 1.0, 0f00000001", 0x3f80_0001),
        ("mul.ftz.f32 %r0, 0f00000001, 0f7f000000", 0),
        ("add.sat.f32 %r0, 0.75, 0.75", 0x3f80_0000),
        ("max.f32 %r0, 0f7fc00000, 1.0", 0x3f80_0000),
        ("max.NaN.f32 %r0, 0f7fc00000, 1.0", 0x7fff_ffff),
        ("ex2.approx.ftz.f32 %r0, -1.0", 0x3f00_0000),
        ("mov.b32 %r1, 0x3c013c01; mov.b32 %r2, 0xbc020000; fma.rn.f16x2 %r0, %r1, %r1, %r2", 0x0010_3c02),
        ("testp.subnormal.f32 %p0, 0f00000001; selp.u32 %r0, 7, 8, %p0", 7),
        ("setp.eq.u32 %p0, 1, 1; setp.lt.and.s32 %p1|%p2, 1, -1, %p0; selp.u32 %r0, 7, 8, %p2", 7),
        ("set.gtu.u32.f32 %r0, 0f7fc00000, 1.0", u32::MAX),
    ]);
}

#[test]
fn memory_and_control() {
    let shared = ".shared .align 16 .b8 s[512]; mov.u32 %r1, s; mad.lo.u32 %r1, %r7, 16, %r1;";
    let ones = "mad.wide.u32 %d1, %r7, 4, %out; st.global.u32 [%d1], -1; bar.warp.sync -1;";
    check(&[
        ("atom.global.inc.u32 %r0, [%out], 9", 1),
        ("atom.cas.b32 %r0, [%out], 0, 5", 5),
        ("red.global.add.f32 [%out], 0.5; bar.warp.sync -1; ld.global.u32 %r0, [%out]", 0x4180_0000),
        (
            &format!(
                "{shared} st.shared.u8 [%r1], 0x80; cvt.u64.u32 %d1, %r1; cvta.shared.u64 %d1, %d1; ld.s8 %r0, [%d1]"
            ),
            !0x7f,
        ),
        (
            &format!(
                "{shared} {ones} cp.async.ca.shared.global [%r1], [%out], 8, 5;
                 cp.async.wait_all; ld.shared.u32 %r0, [%r1+4]"
            ),
            0xff,
        ),
        ("{ .reg .b32 %r0; mov.u32 %r0, 1; } mov.u32 %r0, 2; { .reg .b32 %r0; mov.u32 %r0, 3; }", 2),
        (
            "setp.lt.u32 %p0, %r7, 9; @%p0 bra A; bar.warp.sync -1; bra B; A: bar.warp.sync -1; B: activemask.b32 %r0",
            !0,
        ),
    ]);
    let switch = "rem.u32 %r1, %r7, 3; T: .branchtargets A, B, C; brx.idx %r1, T;
                  A: mov.u32 %r0, 10; bra END; B: mov.u32 %r0, 11; bra END; C: mov.u32 %r0, 12; END:";
    assert_eq!(lanes(switch), (0..32).map(|lane| 10 + lane % 3).collect::<Vec<_>>());
}

#[test]
fn mma_truncates_and_propagates_special_values() {
    let mma = |a: u32, b: u32, c: f32| {
        let opcode = "mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32";
        format!(
            "{opcode} {{%r0, %r1, %r2, %r3}}, {{{a}, 0, 0, 0}}, {{{b}, 0}}, {{0f{:08x}, 0.0, 0.0, 0.0}}",
            c.to_bits()
        )
    };
    // Four lanes contribute to each sum.
    check(&[
        (&mma(0x0001, 0x0001, 0.0), 0.5f32.powi(46).to_bits()),
        (&mma(0x0001, 0x3700, 1.0), 1f32.to_bits()),
        // Beside an accumulator of one, a product below 2^-25 is dropped whole.
        (&mma(0x0001, 0x37ff, -1.0), (-1f32).to_bits()),
        (&mma(0x0001, 0x3800, -1.0), (0.5f32.powi(23) - 1.0).to_bits()),
        // A subnormal counts as 2^-14, so its product with 2^14 does the same to an accumulator below 2^-25.
        (&mma(0x0001, 0x7400, 0.5f32.powi(26)), 0.5f32.powi(8).to_bits()),
        (&mma(0x0001, 0x7400, 0.5f32.powi(25)), (0.5f32.powi(8) + 0.5f32.powi(25)).to_bits()),
        (&mma(0x7c00, 0xbc00, 1.0), f32::NEG_INFINITY.to_bits()),
        (&mma(0x7c00, 0x0000, 1.0), 0x7fff_ffff),
    ]);
}

#[test]
fn what_is_unknown_is_named_when_its_kernel_is_asked_for() {
    context(0);
    for (body, name) in [("frobnicate.b32 %r0;", "`frobnicate`"), ("prmt.b32.f4e %r0, 1, 2, 3;", "`.f4e`")] {
        let module = load(&inline_ptx(body)).unwrap();
        assert_eq!(function(module, "k"), Err(Status::InvalidPtx));
        let message = diagnosis();
        assert!(message.contains(name) && message.contains("PTX line 5"), "{message}");
    }
}

#[test]
fn bank_conflicts_are_counted_by_phase() {
    context(0);
    gpuSimSetCounting(1);
    let fill = ".shared .align 16 .b8 s[4096]; mov.u32 %r1, s; mad.lo.u32 %r2, %r7, 128, %r1; add.u32 %r3, %r2, 128;
                L: st.shared.v2.u64 [%r2], {0, 0}; add.u32 %r2, %r2, 16; setp.ne.u32 %p0, %r2, %r3; @%p0 bra L;
                bar.warp.sync -1;";
    let matrices = "ldmatrix.sync.aligned.m8n8.x2.shared.b16 {%r0, %r3}, [%r2]";
    for (access, stride, extra) in [
        ("ld.shared.u32 %r0, [%r2]", 0, 0),
        ("ld.shared.u16 %r0, [%r2]", 2, 0),
        ("ld.shared.u32 %r0, [%r2]", 8, 1),
        ("ld.shared.u32 %r0, [%r2]", 128, 31),
        ("ld.shared.u64 %d1, [%r2]", 8, 0),
        ("ld.shared.u64 %d1, [%r2]", 16, 2),
        ("ld.shared.v2.u64 {%d1, %d2}, [%r2]", 48, 0),
        ("cp.async.cg.shared.global [%r2], [%out], 16, 0", 32, 4),
        (matrices, 16, 0),
        (matrices, 128, 14),
    ] {
        lanes(&format!("{fill} mad.lo.u32 %r2, %r7, {stride}, %r1; {access}"));
        let counts = &take_report()["launches"][0]["shared_instructions"];
        assert_eq!(counts[0]["executions"], 8);
        assert_eq!(counts[1]["extra_wavefronts"], extra, "`{access}` with stride {stride}");
    }
}

#[test]
fn a_strided_load_wastes_sectors() {
    context(0);
    gpuSimSetCounting(1);
    lanes("and.b32 %r1, %r7, 3; mad.wide.u32 %d1, %r1, 32, %out; ld.global.u32 %r0, [%d1]");
    let launch = &take_report()["launches"][0];
    assert_eq!(launch["warp_instructions"], 9);
    assert_eq!(launch["allocations"][0]["bytes_requested"], 16);
    assert_eq!(launch["allocations"][0]["sectors_fetched"], 4);
}
