//! The paper's lemmas, limits and schemes, and `watersic analyze`.

mod algorithms;
mod cli;
#[path = "../common/mod.rs"]
mod common;
mod dense;
mod hard_cases;
mod limits;
mod rates;
mod shaping;
