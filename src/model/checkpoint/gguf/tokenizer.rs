//! Writes a GGUF file's vocabulary as the tokenizer files of a Hugging Face folder.
//!
//! The rules for splitting text are those that llama.cpp applies.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use super::Gguf;
use crate::Result;
use crate::error::{ensure, error};
use crate::model::checkpoint::companions::{GENERATION_CONFIG, TEMPLATE, TOKENIZER, TOKENIZER_CONFIG};
use crate::model::text::settings::{Object, Settings, required};

const LLAMA3_WORDS: &str = concat!(
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}|",
    r" ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+",
);
const TEKKEN_WORDS: &str = concat!(
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|",
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|",
    r"\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+",
);
const SPLITTING: &str = "tokenizer.ggml.pre";
const END_PIECES: [&str; 6] = ["<|eot_id|>", "<|eom_id|>", "<|end_of_text|>", "<|im_end|>", "<|endoftext|>", "<|end|>"];

/// llama.cpp's token types.
const NORMAL: u64 = 1;
const UNKNOWN: u64 = 2;
const CONTROL: u64 = 3;
const USER_DEFINED: u64 = 4;
/// Longer SentencePiece tokens get no merges, which bounds the search.
const MOST_PIECE_BYTES: usize = 256;

struct Vocabulary<'a> {
    metadata: Settings<'a>,
    pieces: Vec<&'a str>,
    kinds: &'a [Value],
}

pub fn files(file: &Gguf) -> Result<BTreeMap<String, String>> {
    let metadata = Settings(&file.metadata);
    let Some(model) = metadata.text("tokenizer.ggml.model")?.filter(|&model| !matches!(model, "none" | "no_vocab"))
    else {
        return Ok(BTreeMap::new());
    };
    let kinds = metadata.list("tokenizer.ggml.token_type")?.unwrap_or_default();
    let vocabulary = Vocabulary { metadata, pieces: strings(metadata, "tokenizer.ggml.tokens")?, kinds };
    let (mut tokenizer, opens_by_default) = match model {
        "gpt2" => vocabulary.byte_level()?,
        "llama" => (vocabulary.sentence_piece()?, true),
        other => return Err(error!(Unsupported, "the tokenizer `{other}` is not supported, only gpt2 and llama")),
    };
    tokenizer["version"] = "1.0".into();
    tokenizer["added_tokens"] = vocabulary.added_tokens();
    tokenizer["model"]["type"] = "BPE".into();
    tokenizer["model"]["vocab"] = vocabulary.pieces.iter().zip(0..).map(|(&piece, id)| (piece, id)).collect();
    let opens = metadata.flag("tokenizer.ggml.add_bos_token")?.unwrap_or(opens_by_default);
    if let Some((id, piece)) = vocabulary.special("bos").filter(|_| opens) {
        let opening = json!({"SpecialToken": {"id": piece, "type_id": 0}});
        let [first, second] = ["A", "B"].map(|id| json!({"Sequence": {"id": id, "type_id": 0}}));
        tokenizer["post_processor"] = json!({
            "type": "TemplateProcessing", "single": [opening, first], "pair": [opening, first, opening, second],
            "special_tokens": {piece: {"id": piece, "ids": [id], "tokens": [piece]}},
        });
    }

    let mut settings = Object::from_iter([("tokenizer_class".into(), "PreTrainedTokenizerFast".into())]);
    for (role, key) in [("bos", "bos_token"), ("eos", "eos_token"), ("unknown", "unk_token"), ("padding", "pad_token")]
    {
        settings.extend(vocabulary.special(role).map(|(_, piece)| (key.into(), piece.into())));
    }
    let mut ends: Vec<u32> =
        ["eos", "eot", "eom"].iter().filter_map(|role| Some(vocabulary.special(role)?.0)).collect();
    // Many files name only one end token, so llama.cpp also knows them by their text.
    for (id, piece) in (0..).zip(&vocabulary.pieces) {
        if END_PIECES.contains(piece) && !ends.contains(&id) {
            ends.push(id);
        }
    }
    let generation = json!({
        "bos_token_id": vocabulary.special("bos").map(|(id, _)| id), "eos_token_id": (!ends.is_empty()).then_some(ends),
    });
    let mut files = BTreeMap::from([
        (TOKENIZER.into(), tokenizer.to_string()),
        (TOKENIZER_CONFIG.into(), format!("{:#}\n", Value::Object(settings))),
        (GENERATION_CONFIG.into(), format!("{generation:#}\n")),
    ]);
    files.extend(metadata.text("tokenizer.chat_template")?.map(|template| (TEMPLATE.into(), template.into())));
    Ok(files)
}

fn strings<'a>(metadata: Settings<'a>, key: &str) -> Result<Vec<&'a str>> {
    let strings: Option<_> = required(key, metadata.list(key)?)?.iter().map(Value::as_str).collect();
    strings.ok_or_else(|| error!(Corrupt, "`{key}` is not a list of strings"))
}

impl Vocabulary<'_> {
    fn kind(&self, id: usize) -> u64 {
        self.kinds.get(id).and_then(Value::as_u64).unwrap_or(NORMAL)
    }

    fn special(&self, role: &str) -> Option<(u32, &str)> {
        let id = *self.metadata.token_ids(&format!("tokenizer.ggml.{role}_token_id")).first()?;
        Some((id, self.pieces.get(id as usize)?))
    }

    fn added_tokens(&self) -> Value {
        let added = (0..self.pieces.len()).filter(|&id| matches!(self.kind(id), UNKNOWN | CONTROL | USER_DEFINED));
        let describe = |id: usize| {
            json!({
                "id": id, "content": self.pieces[id], "special": self.kind(id) != USER_DEFINED,
                "single_word": false, "lstrip": false, "rstrip": false, "normalized": false,
            })
        };
        added.map(describe).collect()
    }

    /// The tokenizer, and whether it opens a text with a special token where the file does not say.
    fn byte_level(&self) -> Result<(Value, bool)> {
        let bytes = |splits: bool| {
            json!({
                "type": "ByteLevel", "add_prefix_space": false, "trim_offsets": true, "use_regex": splits,
            })
        };
        let split = |words: &str| {
            json!({
                "type": "Split", "pattern": {"Regex": words}, "behavior": "Isolated", "invert": false,
            })
        };
        let (steps, is_tiktoken) = match self.metadata.text(SPLITTING)?.unwrap_or("default") {
            "default" => {
                return Err(error!(
                    InvalidInput,
                    "the file names no rule for splitting text in `{SPLITTING}`, so its tokenizer is unknown: convert \
                     the model again, or use its Hugging Face folder"
                ));
            }
            "gpt-2" => (json!([bytes(true)]), false),
            "smollm" | "refact" | "starcoder" => {
                (json!([{"type": "Digits", "individual_digits": true}, bytes(true)]), false)
            }
            "llama3" | "llama-v3" | "llama-bpe" | "falcon3" | "pixtral" => {
                (json!([split(LLAMA3_WORDS), bytes(false)]), true)
            }
            "tekken" => (json!([split(TEKKEN_WORDS), bytes(false)]), true),
            other => {
                return Err(error!(
                    Unsupported,
                    "the pre-tokenizer `{other}` is not supported: use the model's Hugging Face folder"
                ));
            }
        };
        let pair = |merge: &str| {
            let (left, right) =
                merge.split_once(' ').ok_or_else(|| error!(Corrupt, "the merge `{merge}` is not a pair"))?;
            Ok(json!([left, right]))
        };
        let merges =
            strings(self.metadata, "tokenizer.ggml.merges")?.into_iter().map(pair).collect::<Result<Value>>()?;
        let tokenizer = json!({
            "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps},
            "decoder": bytes(true),
            "model": {"merges": merges, "ignore_merges": is_tiktoken},
        });
        Ok((tokenizer, is_tiktoken))
    }

    /// SentencePiece joins the two neighbours whose union scores highest, so its merges are every way to cut a
    /// piece into two others, in the order of the scores.
    fn sentence_piece(&self) -> Result<Value> {
        let scores = required("tokenizer.ggml.scores", self.metadata.list("tokenizer.ggml.scores")?)?;
        ensure!(
            scores.len() == self.pieces.len(),
            Corrupt,
            "there are {} scores for {} tokens",
            scores.len(),
            self.pieces.len()
        );
        let ids: HashMap<&str, usize> = self.pieces.iter().copied().zip(0..).collect();
        let mut merges = Vec::new();
        for (id, piece) in self
            .pieces
            .iter()
            .enumerate()
            .filter(|&(id, piece)| self.kind(id) == NORMAL && piece.len() <= MOST_PIECE_BYTES)
        {
            let cuts = piece.char_indices().skip(1).map(|(place, _)| piece.split_at(place));
            let known = cuts.filter(|(left, right)| ids.contains_key(left) && ids.contains_key(right));
            merges.extend(known.map(|pair| (scores[id].as_f64().unwrap_or(f64::MIN), pair)));
        }
        merges.sort_by(|a, b| b.0.total_cmp(&a.0));
        let adds_space = self.metadata.flag("tokenizer.ggml.add_space_prefix")?.unwrap_or(true);
        let unknown = (0..self.pieces.len()).find(|&id| self.kind(id) == UNKNOWN).map(|id| self.pieces[id]);
        // A normalizer, unlike Metaspace, also adds the space after each special token, as SentencePiece models expect.
        let prefix = adds_space.then(|| json!({"type": "Prepend", "prepend": "▁"}));
        let spaces = json!({"type": "Replace", "pattern": {"String": " "}, "content": "▁"});
        Ok(json!({
            "normalizer": {"type": "Sequence", "normalizers": prefix.into_iter().chain([spaces]).collect::<Vec<_>>()},
            "decoder": {"type": "Sequence", "decoders": [
                {"type": "Replace", "pattern": {"String": "▁"}, "content": " "},
                {"type": "ByteFallback"},
                {"type": "Fuse"},
                {"type": "Strip", "content": " ", "start": u8::from(adds_space), "stop": 0},
            ]},
            "model": {
                "merges": merges.iter().map(|(_, pair)| pair).collect::<Vec<_>>(),
                "unk_token": unknown, "fuse_unk": true, "byte_fallback": true,
            },
        }))
    }
}
