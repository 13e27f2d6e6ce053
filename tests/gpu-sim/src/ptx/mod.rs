//! PTX text to syntax trees.

mod lexer;
mod module;
mod syntax;
mod types;

pub use module::Module;
pub use syntax::{Declaration, Function, Instruction, Operand, Statement};
pub use types::{Space, Type};
