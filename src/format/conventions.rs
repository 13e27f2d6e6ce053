//! What a packed file adds to safetensors: its metadata keys, the names of its layers and its checksums.

use safetensors::Dtype;

use super::Tensor;

pub(super) const VERSION_KEY: &str = "watersic.version";
pub(super) const CHECKSUMS_KEY: &str = "watersic.checksums";
/// Marks an ordinary file as ours, and so as one that a later run may replace.
pub(super) const PLAIN_KEY: &str = "watersic.plain";
/// Layer `NAME` is stored as a byte vector under the dense weights' own name. A loader that does not know the
/// format then stops at the wrong shape, where a missing name would leave it with random weights.
pub(super) const LAYER_SUFFIX: &str = ".weight";

/// The layer's name, if this tensor is a packed layer.
pub(super) fn layer_name<'a>(name: &'a str, tensor: &Tensor) -> Option<&'a str> {
    name.strip_suffix(LAYER_SUFFIX).filter(|_| tensor.dtype == Dtype::U8 && tensor.shape.len() == 1)
}

/// Covers the tensor's description and its data. For a layer, its record's own checksum stands for the data.
pub(super) fn checksum(name: &str, tensor: &Tensor) -> u32 {
    let shape: Vec<_> = tensor.shape.iter().map(usize::to_string).collect();
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(format!("{name}\n{}\n{}\n", tensor.dtype, shape.join(",")).as_bytes());
    let skipped = if layer_name(name, tensor).is_some() { tensor.data.len().saturating_sub(4) } else { 0 };
    hasher.update(&tensor.data[skipped..]);
    hasher.finalize()
}
