//! Text, through the framework's tokenizer.

use std::path::PathBuf;

use serde::Deserialize;

use crate::Result;
use crate::model::Event;
use crate::model::text::corpus::{self, Extent, Spacing};
use crate::model::text::script::Script;
use crate::model::text::settings::Object;
use crate::model::text::tokenizer::Tokenizer;

/// A tokenizer, as transformers holds it.
#[derive(Deserialize)]
pub struct Vocabulary {
    /// What its `tokenizer.json` would hold.
    definition: String,
    special_tokens: Object,
    template: Option<String>,
    /// The model's number of tokens.
    size: usize,
}

impl Vocabulary {
    fn tokenizer(self) -> Result<Tokenizer> {
        Tokenizer::new(&self.definition, self.special_tokens, self.template, self.size)
    }

    /// What a model needs to write conversations of `context` tokens, as JSON: null if it has no template for them.
    pub fn script(self, context: usize) -> Result<String> {
        Ok(serde_json::json!(Script::new(&self.tokenizer()?, context)).to_string())
    }
}

/// Windows of tokens from files, as the command reads them.
pub fn windows(
    paths: &[PathBuf],
    vocabulary: Vocabulary,
    wanted: (Extent, Spacing),
    notify: &mut dyn FnMut(Event),
) -> Result<Vec<Vec<u32>>> {
    corpus::windows(paths, &vocabulary.tokenizer()?, wanted, notify)
}
