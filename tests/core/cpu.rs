//! Every kernel that this CPU can run, against an f64 product.

use rand::Rng;
use watersic::cpu::{CpuLayer, Kernel};
use watersic::half::{bf16, f16};
use watersic::{Batch, Codebook, Element, PackedLayer};

use crate::common::*;

const TOLERANCE: f64 = 1e-3;

fn kernels(layer: &PackedLayer) -> impl Iterator<Item = CpuLayer> {
    Kernel::available().into_iter().map(|kernel| CpuLayer::with_kernel(layer, kernel).unwrap())
}

fn product(layer: &CpuLayer, x: &[f32], bias: Option<&[f32]>) -> Vec<f32> {
    let mut y = vec![f32::NAN; x.len() / layer.in_features() * layer.out_features()];
    layer.matmul(x, bias, &mut y).unwrap();
    y
}

/// Checks calls with each of these numbers of tokens, taken from the start of `x`.
#[track_caller]
fn check(layer: &PackedLayer, x: &[f32], token_counts: &[usize]) {
    let (n, k) = (layer.out_features(), layer.in_features());
    let expected = exact_product(layer, x, None);
    for cpu in kernels(layer) {
        for &m in token_counts {
            let case = format!("{} on {layer:?}, M = {m}", cpu.kernel());
            assert_tokens_close(&product(&cpu, &x[..m * k], None), &expected[..m * n], n, TOLERANCE, &case);
        }
    }
}

#[test]
fn every_width_of_both_codebooks() {
    for codebook in CODEBOOKS {
        for width in 1..=8 {
            check(&random_layer(1, codebook, 130, 300, &[width]), &gaussian(2, 17 * 300), &[1, 2, 3, 7, 17]);
        }
    }
}

#[test]
fn every_tail_of_tokens_outputs_and_channels() {
    for codebook in CODEBOOKS {
        let counts: Vec<usize> = (0..=26).chain([127, 128, 129, 300]).collect();
        check(&random_layer(3, codebook, 100, 200, &EVERY_WIDTH), &gaussian(4, 300 * 200), &counts);
        for size in 1..=160 {
            let width = [size as u8 % 8 + 1];
            check(&random_layer(5, codebook, 64, size, &width), &gaussian(6, 9 * size), &[1, 9]);
            check(&random_layer(7, codebook, size + 8, 40, &EVERY_WIDTH), &gaussian(8, 9 * 40), &[1, 9]);
        }
    }
}

#[test]
fn a_long_token_is_prepared_in_parts() {
    let (layer, mut x) = (random_layer(27, Codebook::Int, 64, 10944, &EVERY_WIDTH), gaussian(28, 13 * 10944));
    check(&layer, &x, &[1, 3, 13]);
    x[10943] = f32::NAN;
    kernels(&layer).for_each(|cpu| assert!(product(&cpu, &x[..10944], None).iter().all(|value| value.is_nan())));
}

#[test]
fn a_single_output_meets_the_bound_even_where_it_is_near_zero() {
    let (layer, x) = (random_layer(9, Codebook::Trellis, 1, 576, &EVERY_WIDTH), gaussian(10, 500 * 576));
    let y = product(&CpuLayer::new(&layer).unwrap(), &x, None);
    assert_tokens_close(&y, &exact_product(&layer, &x, None), 1, TOLERANCE, "N = 1");
}

#[test]
fn a_layer_without_codes_gives_its_bias() {
    let (layer, bias) = (random_layer(11, Codebook::Int, 70, 10, &[0]), gaussian(12, 70));
    kernels(&layer).for_each(|cpu| assert_eq!(product(&cpu, &[1.0; 10], Some(&bias)), bias));
}

#[test]
fn half_precision_types_with_bias() {
    fn run<T: Element + Into<f32> + Into<f64>>(round: fn(f32) -> T, rounding: f64) {
        let (layer, bias) = (random_layer(13, Codebook::Trellis, 200, 333, &EVERY_WIDTH), gaussian(14, 200));
        let x: Vec<T> = gaussian(15, 11 * 333).into_iter().map(round).collect();
        let expected = exact_product(&layer, &x.iter().map(|&value| value.into()).collect::<Vec<f32>>(), Some(&bias));
        for cpu in kernels(&layer) {
            let (mut wide, mut narrow) = (vec![0.0_f32; 11 * 200], vec![round(0.0); 11 * 200]);
            cpu.matmul(&x, Some(&bias), &mut wide).unwrap();
            cpu.matmul(&x, Some(&bias), &mut narrow).unwrap();
            assert_tokens_close(&wide, &expected, 200, TOLERANCE, "f32 output");
            assert_tokens_close(&narrow, &expected, 200, TOLERANCE + rounding, "narrow output");
        }
    }
    run(f16::from_f32, 2_f64.powi(-11));
    run(bf16::from_f32, 2_f64.powi(-8));
}

#[test]
fn extreme_and_lopsided_activations() {
    for codebook in CODEBOOKS {
        let layer = random_layer(16, codebook, 128, 4096, &EVERY_WIDTH[1..]);
        let mut x = gaussian(17, 9 * 4096);
        for (token, scale) in x.chunks_mut(4096).zip([6e4, 1e-6, 1e25, 1e-25]) {
            token.iter_mut().for_each(|value| *value *= scale);
        }
        x[4 * 4096..5 * 4096].fill(6e4);
        x[5 * 4096 + 77] = 3e4;
        x[6 * 4096 + 99] = 3e3;
        x[7 * 4096..8 * 4096].fill(0.0);
        check(&layer, &x, &[1, 2, 9]);
        x.chunks(4096).for_each(|token| check(&layer, token, &[1]));
    }
}

#[test]
fn the_largest_codes_with_the_largest_activations_do_not_overflow() {
    for codebook in CODEBOOKS {
        for width in 1..=8 {
            let mut record = spec::random_record(0, codebook, 64, 256, &[width]);
            record.truncate(record.len() - 4);
            record[24..24 + 2 * 256].chunks_mut(2).for_each(|column| column.copy_from_slice(&[0, width << 3]));
            record[24 + 2 * 256 + 64..].fill(0xff);
            let layer = PackedLayer::from_bytes(spec::seal(record)).unwrap();
            [1.0, -1.0].iter().for_each(|&value| check(&layer, &[value; 20 * 256], &[1, 20]));
        }
    }
}

#[test]
fn a_nan_spoils_only_its_own_token() {
    let layer = random_layer(18, Codebook::Trellis, 96, 200, &EVERY_WIDTH);
    for (cpu, m) in [2, 20].into_iter().flat_map(|m| kernels(&layer).map(move |cpu| (cpu, m))) {
        let clean = gaussian(19, m * 200);
        let expected = product(&cpu, &clean, None);
        for channel in 0..200 {
            let mut x = clean.clone();
            x[200 + channel] = f32::NAN;
            let y = product(&cpu, &x, None);
            assert!(y[96..192].iter().all(|value| value.is_nan()));
            assert_eq!((&y[..96], &y[192..]), (&expected[..96], &expected[192..]));
        }
    }
}

#[test]
fn a_nan_among_equal_activations_overflows_nothing() {
    for cpu in kernels(&random_layer(18, Codebook::Trellis, 64, 128, &[8])) {
        for level in 1..100 {
            let mut x = [level as f32 / 50.0; 128];
            x[0] = f32::NAN;
            assert!(product(&cpu, &x, None).iter().all(|value| value.is_nan()));
        }
    }
}

#[test]
fn strided_and_unaligned_rows_leave_the_gaps_alone() {
    let layer = random_layer(20, Codebook::Int, 70, 90, &EVERY_WIDTH);
    let x = gaussian(21, 5 * 90);
    let mut spread = vec![f32::NAN; 1 + 4 * 101 + 90];
    spread[1..].chunks_mut(101).zip(x.chunks(90)).for_each(|(row, token)| row[..90].copy_from_slice(token));
    for cpu in kernels(&layer) {
        let mut y = vec![7.0_f32; 1 + 4 * 73 + 70];
        cpu.matmul_batch(Batch::new(5).x_stride(101).y_stride(73), &spread[1..], None, &mut y[1..]).unwrap();
        for (row, expected) in y[1..].chunks(73).zip(product(&cpu, &x, None).chunks(70)) {
            assert_eq!(&row[..70], expected);
            assert!(row[70..].iter().all(|&gap| gap == 7.0));
        }
    }
}

/// Activations and outputs that end at an unreadable page, at every tail size; and rows over 2^31 elements apart.
#[cfg(unix)]
#[test]
fn no_access_strays_past_a_buffer_and_offsets_do_not_wrap() {
    fn guarded(len: usize) -> (memmap2::MmapMut, usize) {
        const GUARD: usize = 1 << 16;
        let bytes = (2 * len).next_multiple_of(GUARD);
        let mut map = memmap2::MmapOptions::new().len(bytes + GUARD).no_reserve_swap().map_anon().unwrap();
        // SAFETY: the range is the end of our own mapping, and no reference to it is ever read.
        assert_eq!(unsafe { libc::mprotect(map.as_mut_ptr().add(bytes).cast(), GUARD, libc::PROT_NONE) }, 0);
        (map, bytes - 2 * len)
    }
    let cases = (1..=70).map(|size| (size + 8, size, size % 9 + 1, 0)).chain([(64, 64, 3, 1 << 30)]);
    for (n, k, m, gap) in cases {
        let layer = random_layer(22, Codebook::Trellis, n, k, &EVERY_WIDTH[1..]);
        let (x_len, y_len) = ((m - 1) * (k + gap) + k, (m - 1) * (n + gap) + n);
        let ((mut x_map, x_start), (mut y_map, y_start)) = (guarded(x_len), guarded(y_len));
        let x: &mut [f16] = bytemuck::cast_slice_mut(&mut x_map[x_start..][..2 * x_len]);
        let y: &mut [f16] = bytemuck::cast_slice_mut(&mut y_map[y_start..][..2 * y_len]);
        let last: Vec<f16> = gaussian(23, k).into_iter().map(f16::from_f32).collect();
        x[x_len - k..].copy_from_slice(&last);
        let expected = exact_product(&layer, &last.iter().map(|value| value.to_f32()).collect::<Vec<_>>(), None);
        for cpu in kernels(&layer) {
            cpu.matmul_batch(Batch::new(m).x_stride(k + gap).y_stride(n + gap), x, None, y).unwrap();
            assert_tokens_close(&y[y_len - n..], &expected, n, 2e-3, "the last token");
        }
    }
}

#[test]
fn calls_give_the_same_bits_whatever_the_threads() {
    let layer = CpuLayer::new(&random_layer(24, Codebook::Trellis, 1000, 700, &EVERY_WIDTH)).unwrap();
    let x = gaussian(25, 12 * 700);
    let expected = [1, 12].map(|m| product(&layer, &x[..m * 700], None));
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (layer, x, expected, mut rng) = (&layer, &x, &expected, rng(seed));
            scope.spawn(move || {
                for call in 0..100 {
                    watersic::cpu::set_threads(rng.random_range(0..6));
                    assert_eq!(product(layer, &x[..[1, 12][call % 2] * 700], None), expected[call % 2]);
                }
            });
        }
    });
    watersic::cpu::set_threads(0);
}

#[test]
fn wrong_sizes_are_named() {
    let layer = CpuLayer::new(&random_layer(26, Codebook::Int, 20, 30, &[4])).unwrap();
    let (x, mut y) = ([0.0_f32; 60], [0.0_f32; 40]);
    assert_mentions(layer.matmul(&x[1..], None, &mut y).unwrap_err(), &["59", "30"]);
    assert_mentions(layer.matmul(&x, None, &mut y[1..]).unwrap_err(), &["39", "40"]);
    assert_mentions(layer.matmul(&x, Some(&[0.0; 3]), &mut y).unwrap_err(), &["bias", "3", "20"]);
    assert_mentions(layer.matmul_batch(Batch::new(2).y_stride(19), &x, None, &mut y).unwrap_err(), &["stride", "19"]);
    assert_mentions(layer.matmul_batch(Batch::new(usize::MAX), &x, None, &mut y).unwrap_err(), &["address space"]);
}
