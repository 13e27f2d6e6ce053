//! Every kernel that this CPU can run, against an f64 product.

use rand::Rng;
use watersic::cpu::{CpuLayer, CpuView, Kernel, Repacker};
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
fn every_width_of_every_codebook() {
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
fn the_transposed_product_is_the_gradient() {
    let check = |layers: &[&PackedLayer], tokens: usize| {
        let dense: Vec<f32> = layers.iter().flat_map(|layer| layer.dequantize().unwrap()).collect();
        let k = layers[0].in_features();
        let (n, mut expected) = (dense.len() / k, vec![0.0; tokens * k]);
        let gradient = gaussian(9, tokens * n);
        for (sums, gradient) in expected.chunks_mut(k).zip(gradient.chunks(n)) {
            for (row, &value) in dense.chunks(k).zip(gradient) {
                sums.iter_mut().zip(row).for_each(|(sum, &weight)| *sum += f64::from(weight) * f64::from(value));
            }
        }
        for kernel in Kernel::available() {
            let (cpu, mut found) =
                (Repacker::with_kernel(layers, kernel).unwrap().layer().unwrap(), vec![f32::NAN; tokens * k]);
            cpu.matmul_transposed(&gradient, &mut found).unwrap();
            assert_tokens_close(&found, &expected, k, TOLERANCE, &format!("{kernel} on {layers:?}, M = {tokens}"));
            assert_mentions(cpu.matmul_transposed(&vec![0.0_f32; n + 1], &mut found).unwrap_err(), &["gradient"]);
        }
    };
    for codebook in CODEBOOKS {
        (1..=8).for_each(|width| check(&[&random_layer(1, codebook, 130, 300, &[width])], 7));
        let mixed = random_layer(2, codebook, 330, 1100, &EVERY_WIDTH);
        [0, 1, 6, 13].into_iter().for_each(|tokens| check(&[&mixed], tokens));
        check(&[&mixed.slice_outputs(37..201).unwrap(), &mixed.slice_outputs(3..5).unwrap()], 3);
        check(&[&random_layer(3, codebook, 70, 40, &EVERY_WIDTH)], 300);
        (9..160).step_by(7).for_each(|size| check(&[&random_layer(4, codebook, size, 170 - size, &EVERY_WIDTH)], 2));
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

/// A mapping, and where `len` bytes start that end at an unreadable page.
#[cfg(unix)]
fn guarded(len: usize) -> (memmap2::MmapMut, usize) {
    const GUARD: usize = 1 << 16;
    let bytes = len.next_multiple_of(GUARD);
    let mut map = memmap2::MmapOptions::new().len(bytes + GUARD).no_reserve_swap().map_anon().unwrap();
    // SAFETY: the range is the end of our own mapping, and no reference to it is ever read.
    assert_eq!(unsafe { libc::mprotect(map.as_mut_ptr().add(bytes).cast(), GUARD, libc::PROT_NONE) }, 0);
    (map, bytes - len)
}

/// Activations and outputs that end at an unreadable page, at every tail size; and rows over 2^31 elements apart.
#[cfg(unix)]
#[test]
fn no_access_strays_past_a_buffer_and_offsets_do_not_wrap() {
    let cases = (1..=70).map(|size| (size + 8, size, size % 9 + 1, 0)).chain([(64, 64, 3, 1 << 30)]);
    for (n, k, m, gap) in cases {
        let layer = random_layer(22, Codebook::Trellis, n, k, &EVERY_WIDTH[1..]);
        let (x_len, y_len) = ((m - 1) * (k + gap) + k, (m - 1) * (n + gap) + n);
        let ((mut x_map, x_start), (mut y_map, y_start)) = (guarded(2 * x_len), guarded(2 * y_len));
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

/// Memory for an image, which ends at an unreadable page.
#[cfg(unix)]
fn image_of(repacker: &Repacker<'_>) -> (memmap2::MmapMut, std::ops::Range<usize>) {
    let (mut map, start) = guarded(repacker.image_bytes());
    let place = start..start + repacker.image_bytes();
    map[place.clone()].fill(0xa5);
    repacker.write(&mut map[place.clone()]).unwrap();
    (map, place)
}

#[test]
fn a_lookup_gives_the_rows_of_the_dense_weights() {
    for (codebook, k) in CODEBOOKS.into_iter().flat_map(|codebook| [1, 37, 700].map(|k| (codebook, k))) {
        let layer = random_layer(30, codebook, 200, k, &EVERY_WIDTH).slice_outputs(13..190).unwrap();
        let (dense, rows) = (layer.dequantize().unwrap(), (0..177).rev().chain([5, 5]).collect::<Vec<u32>>());
        let expected: Vec<f64> =
            rows.iter().flat_map(|&row| &dense[row as usize * k..][..k]).map(|&weight| weight.into()).collect();
        for cpu in kernels(&layer) {
            let (mut wide, mut narrow) = (vec![f32::NAN; expected.len()], vec![bf16::NAN; expected.len()]);
            cpu.lookup(&rows, &mut wide).unwrap();
            cpu.lookup(&rows, &mut narrow).unwrap();
            let mut alone = vec![0.0_f32; k];
            cpu.lookup(&rows[70..71], &mut alone).unwrap();
            assert_eq!(alone, wide[70 * k..][..k]);
            assert_tokens_close(&wide, &expected, k, 1e-5, cpu.kernel().name());
            assert_eq!(narrow, wide.into_iter().map(bf16::from_f32).collect::<Vec<_>>());
            cpu.lookup::<f32>(&[], &mut []).unwrap();
            assert_mentions(cpu.lookup(&[177], &mut narrow[..k]).unwrap_err(), &["no row 177"]);
            assert_mentions(cpu.lookup(&[0, 1], &mut narrow[..k]).unwrap_err(), &["2 rows"]);
        }
    }
}

#[cfg(unix)]
#[test]
fn a_copy_of_an_image_is_its_layers_side_by_side() {
    let layers = [(Codebook::Trellis, 130), (Codebook::Int, 3), (Codebook::Int, 70)]
        .map(|(codebook, n)| random_layer(n as u64, codebook, n, 300, &EVERY_WIDTH));
    let (group, x, bias) = (layers.each_ref(), gaussian(31, 7 * 300), gaussian(32, 203));
    let dense: Vec<f32> = layers.iter().flat_map(|layer| layer.dequantize().unwrap()).collect();
    let dot = |token: &[f32], row: &[f32]| token.iter().zip(row).map(|(&x, &w)| f64::from(x * w)).sum::<f64>();
    let expected: Vec<f64> = x
        .chunks(300)
        .flat_map(|token| dense.chunks(300).zip(&bias).map(move |(row, &bias)| dot(token, row) + f64::from(bias)))
        .collect();
    let owned = product(&CpuLayer::group(&group).unwrap(), &x, Some(&bias));
    assert_tokens_close(&owned, &expected, 203, TOLERANCE, "a group");

    for kernel in Kernel::available() {
        let (original, place) = image_of(&Repacker::with_kernel(&group, kernel).unwrap());
        let (mut copy, start) = guarded(place.len());
        copy[start..][..place.len()].copy_from_slice(&original[place.clone()]);
        drop(original);
        let view = CpuView::new(&copy[place]).unwrap();
        let (mut y, mut expanded, mut rows) = (vec![0.0_f32; 7 * 203], vec![0.0_f32; 203 * 300], vec![0.0; 203 * 300]);
        view.matmul_batch(Batch::new(7), &x, Some(&bias), &mut y).unwrap();
        view.dequantize(&mut expanded).unwrap();
        view.lookup(&(0..203).collect::<Vec<_>>(), &mut rows).unwrap();
        assert_tokens_close(&y, &expected, 203, TOLERANCE, kernel.name());
        assert!(relative_error(&expanded, &dense) < 1e-6);
        assert_eq!(expanded, rows);
    }
}

#[cfg(unix)]
#[test]
fn wrong_memory_for_an_image_is_named() {
    let [layer, other] = [30, 31].map(|k| random_layer(33, Codebook::Int, 20, k, &[4]));
    assert_mentions(Repacker::new(&[&layer, &other]).unwrap_err(), &["30", "31"]);
    assert_mentions(Repacker::new(&[]).unwrap_err(), &["at least one"]);
    let repacker = Repacker::new(&[&layer]).unwrap();
    let (mut map, place) = image_of(&repacker);
    for length in 0..place.len() {
        assert_mentions(CpuView::new(&map[place.start..][..length]).unwrap_err(), &[&length.to_string()]);
    }
    assert_mentions(CpuView::new(&map[place.start - 64..place.end]).unwrap_err(), &["not a layer"]);
    assert_mentions(CpuView::new(&map[place.start + 1..place.end]).unwrap_err(), &["multiple of 64"]);
    assert_mentions(repacker.write(&mut map[place.start - 1..place.end - 1]).unwrap_err(), &["multiple of 64"]);
    assert_mentions(repacker.write(&mut map[..64]).unwrap_err(), &["64", &place.len().to_string()]);
}

#[cfg(unix)]
#[test]
fn a_damaged_image_is_refused_or_stays_in_bounds() {
    let (mut rng, mut ran) = (rng(34), 0);
    let layer = random_layer(35, Codebook::Trellis, 70, 200, &EVERY_WIDTH);
    for kernel in Kernel::available() {
        let repacker = Repacker::with_kernel(&[&layer], kernel).unwrap();
        let (mut map, place) = image_of(&repacker);
        let image = &mut map[place];
        // Every bit of the header in turn, with noise in all that follows it.
        for bit in 0..8 * 52 {
            repacker.write(image).unwrap();
            image[bit / 8] ^= 1 << (bit % 8);
            rng.fill(&mut image[52..]);
            let Ok(view) = CpuView::new(image) else { continue };
            let (n, k) = (view.out_features(), view.in_features());
            if k > 1000 {
                continue;
            }
            let (x_map, start) = guarded(4 * 6 * k);
            let x: &[f32] = bytemuck::cast_slice(&x_map[start..][..4 * 6 * k]);
            for m in [1, 6] {
                view.matmul_batch(Batch::new(m), &x[(6 - m) * k..], None, &mut vec![0.0_f32; m * n]).unwrap();
            }
            view.lookup(&[0, n as u32 - 1], &mut vec![0.0_f32; 2 * k]).unwrap();
            view.dequantize(&mut vec![0.0_f32; n * k]).unwrap();
            view.matmul_transposed(&vec![1.0_f32; n], &mut vec![0.0_f32; k]).unwrap();
            ran += 1;
        }
    }
    assert!(ran > 20);
}

#[test]
#[cfg(feature = "cli")]
fn a_repacked_layer_is_little_larger_than_its_record() {
    for codebook in CODEBOOKS {
        for (n, k, most) in [(576, 576, 1.10), (1536, 576, 1.10), (1024, 4096, 1.05)] {
            for bits in [3.0, 4.0, 4.5, 6.0, 7.5] {
                let layer = watersic::bench::typical_layer(n, k, bits, codebook).unwrap();
                let ratio = CpuLayer::new(&layer).unwrap().resident_bytes() as f64 / layer.as_bytes().len() as f64;
                // A column of `window` that is left over takes two bytes from 5 bits on, and one of the others from 6.
                let most = if codebook == Codebook::Window && k < 1024 { 1.13 } else { most };
                assert!(ratio <= most, "{layer:?} grows by {ratio}");
            }
        }
    }
}
