//! What a container says of a tensor.

use safetensors::Dtype;

/// Where a tensor is.
#[derive(Clone)]
pub(super) struct Entry {
    pub file: usize,
    pub stored_name: String,
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub is_packed: bool,
}
