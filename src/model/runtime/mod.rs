//! Our own transformer, and what runs on it: generation, evaluation, and the statistics that quantizing needs.

pub mod calibrator;
pub mod evaluate;
pub mod generate;
mod gradients;
mod net;
mod probe;
mod products;
mod sampler;
mod source;
pub mod statistics;
mod stored_settings;
mod streams;
mod windows;
