//! The threads that the CPU kernels and both backends' repacking run on.

pub(crate) mod pool;
pub(crate) mod shared;
