//! `watersic._native`: the crate's layers, encoder and kernels for Python.
//!
//! It takes buffers and raw addresses, and so links against neither numpy nor libtorch. Only `PackedLayer` is public
//! as it stands; the package wraps the rest. `watersic/_native.pyi` has the signatures.

#![deny(clippy::undocumented_unsafe_blocks)]

mod call;
mod cpu;
#[cfg(feature = "cuda")]
mod cuda;
mod doctor;
mod eager;
mod encode;
mod experts;
mod file;
mod layer;
mod pages;
mod recipe;
mod threads;
mod work;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::cpu::{
        CpuLayer, cpu_dequantize, cpu_lookup, cpu_matmul, cpu_matmul_transposed, cpu_repack, cpu_try_linear,
    };
    #[cfg(feature = "cuda")]
    #[pymodule_export]
    use crate::cuda::{CudaExpertsView, CudaView, cuda_is_captured, cuda_prepare, cuda_repack, cuda_repack_experts};
    #[pymodule_export]
    use crate::doctor::doctor;
    #[pymodule_export]
    use crate::eager::Torch;
    #[pymodule_export]
    use crate::encode::{Covariance, encode};
    #[pymodule_export]
    use crate::experts::{CpuExperts, cpu_expert_products, cpu_experts};
    #[pymodule_export]
    use crate::file::{load, save};
    #[pymodule_export]
    use crate::layer::PackedLayer;
    #[pymodule_export]
    use crate::recipe::{
        StoredTensors, chat_script, companion_names, ensure_as_published, quantize_model, text_windows,
    };
    #[pymodule_export]
    use crate::threads::{set_cpus, set_threads};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    #[pymodule_export]
    const HAS_CUDA: bool = cfg!(feature = "cuda");
}
