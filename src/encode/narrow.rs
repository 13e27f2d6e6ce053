//! Tensors that are published in 8 or 4 bits with scales beside them: FP8, MXFP8 and MXFP4.
//!
//! A scale that is not understood is refused by name, since weights without it would be silently wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, PoisonError};

use safetensors::Dtype;

use crate::error::{ensure, error};
use crate::format::Tensor;
use crate::threads::pool;
use crate::{Result, memory};

/// What follows a tensor's name in that of its scales. All are factors, `_scale_inv` too.
const SCALES: [&str; 3] = ["_scale", "_scale_inv", "_weight_scale"];
/// The same in place of `weight`, in DeepSeek's checkpoints and ComfyUI's.
const MODULE_SCALES: [&str; 2] = ["scale", "scale_weight"];
/// These scale activations or the key-value cache, which stay at full precision here.
const ACTIVATION_SCALES: [&str; 10] = [
    "input_scale",
    "input_scale_ub",
    "activation_scale",
    "output_scale",
    "scale_input",
    "q_scale",
    "k_scale",
    "v_scale",
    "kv_scale",
    "prob_scale",
];
/// How the names begin that only quantizers put beside a `weight`.
const QUANTIZERS_OWN: [&str; 9] = [
    "weight_scale",
    "weight_global_scale",
    "weight_zero_point",
    "weight_packed",
    "scale_weight",
    "pre_quant_scale",
    "qweight",
    "qzeros",
    "SCB",
];
/// Weights that share a scale in MXFP4.
const MX_GROUP: usize = 32;
/// The magnitudes of E2M1. The fourth bit is the sign.
const FP4: [f32; 8] = [0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0];

/// The type and shape of each stored tensor.
pub(crate) type Listing<'a> = BTreeMap<&'a str, (Dtype, &'a [usize])>;

/// How one tensor of floats is made from stored ones.
#[derive(Clone, Debug)]
pub(crate) struct Narrow {
    pub values: String,
    pub scales: Option<String>,
    pub shape: Vec<usize>,
    /// Two values in a byte, the low half first.
    is_fp4: bool,
    /// gpt-oss stores each expert as [N, K] in MXFP4, and as [K, N] otherwise.
    is_transposed: bool,
    /// For each axis as it is stored, how many weights share a scale.
    steps: Vec<usize>,
}

/// What the narrow tensors of a checkpoint stand for.
#[derive(Clone, Debug, Default)]
pub(crate) struct NarrowTensors {
    /// By the name that each has in a checkpoint of plain floats.
    pub tensors: BTreeMap<String, Narrow>,
    /// The stored tensors that such a checkpoint does not have.
    pub consumed: BTreeSet<String>,
}

impl NarrowTensors {
    /// `block` is the rows and columns under one scale, where a config gives them.
    pub fn new(stored: &Listing<'_>, block: Option<[usize; 2]>) -> Result<Self> {
        let mut found = Self::default();
        for &name in stored.keys() {
            let about = |cause: crate::Error| cause.about(format_args!("`{name}`"));
            let Some((plain, scaled)) = recognize(name, stored, block).map_err(about)? else { continue };
            found.consumed.extend(scaled.scales.clone().into_iter().chain((plain != name).then(|| name.into())));
            found.tensors.insert(plain, scaled);
        }
        if !found.tensors.is_empty() {
            let is_for_activations = |name: &&&str| {
                let leaf = split(name).1;
                ACTIVATION_SCALES.contains(&leaf.split_once("_proj_").map_or(leaf, |(_, rest)| rest))
            };
            found.consumed.extend(stored.keys().filter(is_for_activations).map(|&name| name.into()));
        }

        let modules: BTreeSet<&str> = found.tensors.keys().map(|name| split(name).0).collect();
        for (&name, &(dtype, shape)) in stored.iter().filter(|(name, _)| !found.consumed.contains(**name)) {
            let (module, leaf) = split(name);
            let is_foreign = QUANTIZERS_OWN.iter().any(|start| leaf.starts_with(start));
            if is_foreign || name.contains(".weight.") || modules.contains(module) && is_like_a_scale(leaf) {
                return Err(not_understood(name));
            }
            let is_codes = leaf == "weight" && shape.len() > 1 && matches!(dtype, Dtype::I8 | Dtype::U8 | Dtype::I32);
            ensure!(
                !is_codes || found.tensors.contains_key(name),
                InvalidInput,
                "`{name}` is already quantized, to {dtype} codes: start from FP8, MXFP4 or wider weights"
            );
        }
        Ok(found)
    }
}

pub(crate) fn is_like_a_scale(leaf: &str) -> bool {
    leaf.contains("scale") || leaf.contains("zero")
}

pub(crate) fn not_understood(name: &str) -> crate::Error {
    error!(InvalidInput, "`{name}` is a quantizer's tensor of a kind that is not understood: start from wider weights")
}

/// A tensor's module, with its dot, and the rest.
fn split(name: &str) -> (&str, &str) {
    name.split_at(name.rfind('.').map_or(0, |dot| dot + 1))
}

/// The plain name and the recipe of a stored tensor that is narrow.
fn recognize(name: &str, stored: &Listing<'_>, block: Option<[usize; 2]>) -> Result<Option<(String, Narrow)>> {
    let (dtype, shape) = stored[name];
    let is_fp8 = matches!(dtype, Dtype::F8_E4M3 | Dtype::F8_E5M2) && !is_like_a_scale(split(name).1);
    if !is_fp8 && !matches!(dtype, Dtype::U8 | Dtype::I8 | Dtype::F4) {
        return Ok(None);
    }
    let in_blocks = name.strip_suffix("_blocks").filter(|_| shape.len() == 4 && shape[3] == MX_GROUP / 2);
    let plain = in_blocks.or(name.strip_suffix("_packed")).unwrap_or(name);
    let (module, leaf) = split(plain);
    let own = SCALES.iter().chain(in_blocks.map(|_| &"_scales")).map(|end| format!("{plain}{end}"));
    let of_module = MODULE_SCALES.iter().filter(|_| leaf == "weight").map(|leaf| format!("{module}{leaf}"));
    // A second one is left over, and so refused.
    let scales = own.chain(of_module).find(|scales| stored.contains_key(&scales[..]));
    let described = scales.as_ref().map(|scales| stored[&scales[..]]);

    let mut shape = shape.to_vec();
    if !is_fp8 {
        if in_blocks.is_some() {
            shape = vec![shape[0], shape[1], shape[2] * shape[3]];
        }
        let Some(last) = shape.last_mut() else { return Ok(None) };
        *last *= if dtype == Dtype::F4 { 1 } else { 2 };
        let is_mx = |(kind, counts): (Dtype, &[usize])| {
            is_exponent(kind) && counts.last().is_some_and(|count| count * MX_GROUP == *last)
        };
        if !described.is_some_and(is_mx) {
            return Ok(None);
        }
    }
    let steps = match (&scales, described) {
        (Some(scales), Some((kind, counts))) => {
            let is_float = matches!(kind, Dtype::F64 | Dtype::F32 | Dtype::F16 | Dtype::BF16);
            let steps = steps(&shape, counts, block.filter(|_| is_fp8)).filter(|_| is_float || is_exponent(kind));
            let unclear = || {
                error!(
                    InvalidInput,
                    "it is unclear how the {kind} scales `{scales}` of shape {counts:?} cover {shape:?}"
                )
            };
            steps.ok_or_else(unclear)?
        }
        _ => shape.iter().map(|&size| size.max(1)).collect(),
    };
    if in_blocks.is_some() {
        shape.swap(1, 2);
    }
    let (values, is_transposed) = (name.into(), in_blocks.is_some());
    Ok(Some((plain.into(), Narrow { values, scales, shape, is_fp4: !is_fp8, is_transposed, steps })))
}

/// Whether each byte `s` stands for `2^(s - 127)`.
fn is_exponent(dtype: Dtype) -> bool {
    matches!(dtype, Dtype::U8 | Dtype::F8_E8M0)
}

/// How many weights share a scale along each axis, if only one answer is plausible.
fn steps(shape: &[usize], counts: &[usize], block: Option<[usize; 2]>) -> Option<Vec<usize>> {
    let counts = match *counts {
        _ if counts.iter().all(|&count| count == 1) => Vec::new(),
        // ModelOpt keeps an axis for the inside of a block.
        [rows, 1, columns, 1] if shape.len() == 2 => vec![rows, columns],
        _ => counts.to_vec(),
    };
    if counts.len() > shape.len() || shape.contains(&0) {
        return None;
    }
    let step = |(axis, &size): (usize, &usize)| {
        let count = counts.get(axis).copied().unwrap_or(1);
        if count == 1 || count == size {
            return Some(size / count);
        }
        let in_matrix = (axis + 2).checked_sub(shape.len()).filter(|_| counts.len() == shape.len() && count > 0)?;
        let covers = |step: &usize| *step > 0 && size.div_ceil(*step) == count;
        let (even, power) =
            (Some(size / count).filter(covers), Some(size.div_ceil(count).next_power_of_two()).filter(covers));
        let inferred = if even.zip(power).is_some_and(|(even, power)| even != power) { None } else { even.or(power) };
        block.map(|block| block[in_matrix]).filter(covers).or(inferred)
    };
    shape.iter().enumerate().map(step).collect()
}

impl Narrow {
    /// The floats, in the row-major order of `shape`. `read` gives a stored tensor.
    pub fn read(&self, read: impl Fn(&str) -> Result<Tensor>) -> Result<Vec<f32>> {
        let (values, mut shape) = (read(&self.values)?, self.shape.clone());
        if self.is_transposed {
            shape.swap(1, 2);
        }
        let factors = match self.scales.as_deref().map(&read).transpose()? {
            Some(scales) if is_exponent(scales.dtype) => scales.data.iter().map(|&byte| power_of_two(byte)).collect(),
            Some(scales) => scales.to_f32()?,
            None => vec![1.0],
        };
        let levels = self.levels(values.dtype)?;

        let mut floats = memory::zeroed::<f32>(shape.iter().product(), &format!("a tensor of shape {shape:?}"))?;
        let (columns, step) = (shape.last().map_or(1, |&size| size.max(1)), self.steps.last().copied().unwrap_or(1));
        let (scales_in_row, row_bytes) = (columns.div_ceil(step), if self.is_fp4 { columns / 2 } else { columns });
        for_each_chunk(&mut floats, columns, &|row, out| {
            let codes = &values.data[row * row_bytes..];
            if self.is_fp4 {
                for (pair, &code) in out.chunks_exact_mut(2).zip(codes) {
                    pair.copy_from_slice(&[code & 15, code >> 4].map(|half| levels[usize::from(half)]));
                }
            } else {
                out.iter_mut().zip(codes).for_each(|(value, &code)| *value = levels[usize::from(code)]);
            }
            let first = self.row_of_scales(&shape, row) * scales_in_row;
            for (run, factor) in out.chunks_mut(step).zip(&factors[first..]) {
                run.iter_mut().for_each(|value| *value *= factor);
            }
        });
        if self.is_transposed {
            for_each_chunk(&mut floats, shape[1] * shape[2], &|_, matrix| transpose(matrix, shape[1], shape[2]));
        }
        Ok(floats)
    }

    /// The value of each code.
    fn levels(&self, dtype: Dtype) -> Result<Vec<f32>> {
        if self.is_fp4 {
            return Ok(FP4.into_iter().chain(FP4.map(|level| -level)).collect());
        }
        Tensor { dtype, shape: vec![256], data: (0..=u8::MAX).collect() }.to_f32()
    }

    fn row_of_scales(&self, shape: &[usize], mut row: usize) -> usize {
        let (mut found, mut stride) = (0, 1);
        for (&size, &step) in shape.iter().zip(&self.steps).rev().skip(1) {
            found += row % size / step * stride;
            (row, stride) = (row / size, stride * size.div_ceil(step));
        }
        found
    }
}

/// Not on rayon's pool: the recipe may be waiting there, on its only thread, for the framework that asks for this.
fn for_each_chunk(values: &mut [f32], size: usize, work: &(dyn Fn(usize, &mut [f32]) + Sync)) {
    let (threads, chunks) = (1 + values.len() / (1 << 18), values.chunks_mut(size).map(Mutex::new).collect::<Vec<_>>());
    pool::for_ranges(chunks.len(), threads, &|range| {
        range.for_each(|index| work(index, &mut chunks[index].lock().unwrap_or_else(PoisonError::into_inner)));
    });
}

fn power_of_two(exponent: u8) -> f32 {
    if exponent == u8::MAX { f32::NAN } else { (f32::from(exponent) - 127.0).exp2() }
}

fn transpose(matrix: &mut [f32], rows: usize, columns: usize) {
    let stored = matrix.to_vec();
    let source = faer::MatRef::from_row_major_slice(&stored, rows, columns);
    faer::MatMut::from_column_major_slice_mut(matrix, rows, columns).copy_from(source);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tensor(dtype: Dtype, shape: &[usize], data: &[u8]) -> Tensor {
        Tensor { dtype, shape: shape.into(), data: data.to_vec().into() }
    }

    fn read(stored: &[(&str, Tensor)], plain: &str) -> Result<(Vec<usize>, Vec<f32>)> {
        let listing = stored.iter().map(|(name, tensor)| (*name, (tensor.dtype, tensor.shape()))).collect();
        let scaled = &NarrowTensors::new(&listing, None)?.tensors[plain];
        let find = |name: &str| Ok(stored.iter().find(|(own, _)| *own == name).unwrap().1.clone());
        Ok((scaled.shape.clone(), scaled.read(find)?))
    }

    #[test]
    fn scales_cover_a_tensor_its_rows_or_its_blocks() {
        let ones = tensor(Dtype::F8_E4M3, &[3, 2], &[0x38; 6]);
        for (name, scales, expected) in [
            ("a.weight_scale", Tensor::new(&[], &[2.0_f32]).unwrap(), [2.0; 6]),
            ("a.scale", Tensor::new(&[3], &[1.0_f32, 2.0, 3.0]).unwrap(), [1.0, 1.0, 2.0, 2.0, 3.0, 3.0]),
            ("a.weight_scale_inv", tensor(Dtype::U8, &[2, 2], &[127, 128, 126, 129]), [1.0, 2.0, 1.0, 2.0, 0.5, 4.0]),
        ] {
            assert_eq!(read(&[("a.weight", ones.clone()), (name, scales)], "a.weight").unwrap().1, expected, "{name}");
        }
    }

    #[test]
    fn mxfp4_stacks_are_unpacked_and_transposed() {
        let codes = [[0x92; 16], [0x07; 16]].concat();
        let stored = [
            ("e.up_blocks", tensor(Dtype::U8, &[1, 2, 1, 16], &codes)),
            ("e.up_scales", tensor(Dtype::U8, &[1, 2, 1], &[128, 126])),
        ];
        assert_eq!(read(&stored, "e.up").unwrap(), (vec![1, 32, 2], [2.0, 3.0, -1.0, 0.0].repeat(16)));
    }

    #[test]
    fn a_block_size_is_never_guessed() {
        assert_eq!(steps(&[192, 256], &[2, 2], None), None);
        assert_eq!(steps(&[192, 256], &[2, 2], Some([128, 128])), Some(vec![128, 128]));
        assert_eq!(steps(&[192, 64], &[3], None), None);
    }

    #[test]
    fn other_scales_are_refused_by_name() {
        let (narrow, one) = (tensor(Dtype::F8_E4M3, &[1, 1], &[0x38]), Tensor::new(&[1, 1], &[1.0_f32]).unwrap());
        for (weight, name) in [(&narrow, "a.weight_scale_2"), (&narrow, "a.zero_point"), (&one, "a.weight_scale")] {
            let refusal = read(&[("a.weight", weight.clone()), (name, one.clone())], "a.weight").unwrap_err();
            assert!(refusal.to_string().contains(name), "{refusal}");
        }
    }
}
