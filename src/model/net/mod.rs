//! The transformer itself, in f32 on plain buffers. Activations are row-major, with one row for each token.

mod attention;
mod backward;
mod block;
mod dense;
mod linear;
mod network;
mod norm;
pub(super) mod ops;
pub(super) mod parallel;

pub(super) use block::{Activations, Block};
pub(super) use dense::Dense;
pub(super) use linear::Linear;
pub(super) use network::{Head, Network, Session, embed};
