//! The transformer itself, in f32 on plain buffers. Activations are row-major, with one row for each token.

mod attention;
mod backward;
mod block;
mod dense;
mod linear;
mod network;
mod norm;
pub mod ops;
pub mod parallel;

pub use backward::Reversible;
pub use block::{Activations, Block};
pub use dense::Dense;
pub use linear::Linear;
pub use network::{Head, Network, Session, embed};
