//! Text: files as people save them, the records of data sets, chat templates and the tokenizer.

pub mod calibration;
mod conversation;
pub mod corpus;
pub mod encoding;
mod input;
pub mod json;
mod parquet;
mod record;
mod sample;
pub mod script;
pub mod settings;
mod template;
pub mod tokenizer;
mod unpack;
