//! A second implementation of the layer record, written from `docs/format.md` alone.

use rand::Rng;
use rand::seq::IndexedRandom;
use watersic::Codebook;

/// Appends the checksum to the body of a record.
pub fn seal(mut body: Vec<u8>) -> Vec<u8> {
    body.extend(crc32fast::hash(&body).to_le_bytes());
    body
}

/// Random codes and scales. Where the widths are mixed, some channels have a second column.
pub fn random_record(seed: u64, codebook: Codebook, n: usize, k: usize, widths: &[u8]) -> Vec<u8> {
    let mut rng = super::rng(seed);
    let mut columns = Vec::new();
    for channel in 0..k {
        for repeat in 0..if widths.len() > 1 && channel % 13 == 5 { 2 } else { 1 } {
            let width = u16::from(*widths.choose(&mut rng).unwrap());
            columns.push(repeat << 15 | width << 11 | (32 * (width + 3 * repeat) + rng.random_range(0..64)));
        }
    }
    let mut body = b"WSIC\x01\x00".to_vec();
    body.extend([super::CODEBOOKS.iter().position(|&known| known == codebook).unwrap() as u8, 0]);
    [n, k, columns.len()].iter().for_each(|&count| body.extend((count as u32).to_le_bytes()));
    body.extend(0.37_f32.to_le_bytes());
    columns.iter().for_each(|column| body.extend(column.to_le_bytes()));
    body.extend((0..n).map(|_| rng.random_range(0..12_u8)));
    let planes: usize = columns.iter().map(|column| usize::from(column >> 11 & 15)).sum();
    (0..planes * n.div_ceil(64)).for_each(|_| body.extend(rng.random::<u64>().to_le_bytes()));
    seal(body)
}

fn level(codebook: u8, planes: &[u64], t: usize) -> f64 {
    let (b, bit) = (planes.len() as u32, |plane: usize, t: usize| (planes[plane] >> (t % 64) & 1) as i64);
    let code: i64 = (0..planes.len()).map(|plane| bit(plane, t) << plane).sum();
    if codebook == 0 {
        return (2 * code + 1 - 2_i64.pow(b)) as f64;
    }
    let u = |offset: isize| bit(0, (t + 64).strict_add_signed(offset));
    let d = if codebook == 1 { u(3) ^ u(1) ^ u(-2) } else { u(4) ^ u(2) ^ u(-4) };
    let index = 4 * (code >> 1) + 2 * d + u(0);
    let v = 2 * index + 1 - 2_i64.pow(b + 1);
    let q = 2_i64.pow(b - 1);
    let magnitude = match v.abs() {
        a if b == 1 || a < 2 * q => a,
        a if a < 3 * q => 2 * a - 2 * q,
        a => 4 * a - 8 * q,
    };
    let level = v.signum() * magnitude;
    let dither = (1 - 2 * u(3)) * [1, 3, 5, 7, 10, 14, 20, 28][(4 * u(-1) + 2 * u(-2) + u(-3)) as usize];
    match (codebook, b) {
        (1, _) => level as f64,
        (_, ..=4) => (2_i64.pow(4 - b) * level + dither) as f64,
        _ => (level + 2_i64.pow(b - 4) * dither) as f64,
    }
}

/// The dense weights, [N, K].
pub fn decode(record: &[u8]) -> Vec<f64> {
    let word = |at: usize| u32::from_le_bytes(record[at..at + 4].try_into().unwrap());
    let (codebook, first_row) = (record[6], usize::from(record[7]));
    let [n, k, count] = [8, 12, 16].map(|at| word(at) as usize);
    let (columns, rest) = record[24..].split_at(2 * count);
    let (rows, planes) = rest.split_at(n);
    let mut planes = planes.chunks_exact(8).map(|bytes| u64::from_le_bytes(bytes.try_into().unwrap()));
    let mut weights = vec![0.0; n * k];
    for tile in 0..(first_row + n).div_ceil(64) {
        let mut channels = 0;
        for column in columns.chunks(2).map(|bytes| u16::from_le_bytes([bytes[0], bytes[1]])) {
            channels += usize::from(column >> 15 == 0);
            let planes: Vec<u64> = planes.by_ref().take(usize::from(column >> 11 & 15)).collect();
            if planes.is_empty() {
                continue;
            }
            let levels: Vec<f64> = (0..64).map(|t| level(codebook, &planes, t)).collect();
            for r in 0..64_usize {
                let Some(j) = (64 * tile + r).checked_sub(first_row).filter(|&j| j < n) else { continue };
                let rotated: f64 = (0..64).map(|t| (-1_f64).powi((r & t).count_ones() as i32) * levels[t]).sum();
                let sign = if 0x243F_6A88_85A3_08D3_u64 >> r & 1 == 1 { -1.0 } else { 1.0 };
                let row_scale = if rows[j] == 255 { 0.0 } else { 2_f64.powf(-f64::from(rows[j]) / 8.0) };
                let alpha = 2_f64.powf(-f64::from(column & 2047) / 32.0);
                weights[j * k + channels - 1] +=
                    f64::from(f32::from_bits(word(20))) * row_scale * alpha * sign * rotated / 8.0;
            }
        }
    }
    weights
}
