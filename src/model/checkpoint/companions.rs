//! The files beside a model's weights that go with it to an output folder.
//!
//! People upload outputs, and a training run's folder also holds keys, data and logs. So a file goes only if a loader
//! reads it, another file that goes names it, or it is the model card or the licence.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde_json::Value;
use wildmatch::WildMatch;

use super::staging::MARKER;
use crate::error::ensure;
use crate::format::readers::Readers;
use crate::format::tensor_file::map;
use crate::model::Event;
use crate::model::text::{encoding, json};
use crate::{Error, Result};

pub const CONFIG: &str = "config.json";
pub const GENERATION_CONFIG: &str = "generation_config.json";
pub const TOKENIZER: &str = "tokenizer.json";
pub const TOKENIZER_CONFIG: &str = "tokenizer_config.json";
pub const SPECIAL_TOKENS: &str = "special_tokens_map.json";
pub const TEMPLATE: &str = "chat_template.jinja";
/// sentence-transformers lists the folders of a model's later stages here.
const MODULES: &str = "modules.json";

/// What the tokenizers of transformers and vLLM read.
const OF_TOKENIZERS: &str = "tokenizer.json tokenizer_config.json special_tokens_map.json added_tokens.json vocab.json \
    vocab.txt merges.txt tokenizer.model tokenizer.model.v? spiece.model sentencepiece.model sentencepiece.bpe.model \
    spm.model spm_char.model source.spm target.spm target_vocab.json vocab-src.json vocab-tgt.json *.tiktoken \
    tiktoken.model tekken.json bpe.codes dict.txt normalizer.json entity_vocab.json emoji.json byte_maps.json \
    prophetnet.tokenizer word_shape.json word_pronunciation.json chat_template.jinja chat_template.json \
    additional_chat_templates/*.jinja";
/// What other loaders read.
const OF_LOADERS: &str = "generation_config.json preprocessor_config.json processor_config.json \
    video_preprocessor_config.json audio_tokenizer_config.json spk_dict.pt custom_generate/generate.py \
    custom_generate/requirements.txt modules.json sentence_*_config.json config_sentence_transformers.json";
/// What the folder of a later stage holds besides.
const OF_STAGES: &str = "config.json router_config.json model.safetensors pytorch_model.bin";
/// The card and the terms of use, in any case.
const FOR_PEOPLE: &str = "readme readme.md readme_??.md modelcard.md model_card.md *license *licence *license.txt \
    *licence.txt *license.md *licence.md license-* license.pdf copying copying.txt notice notice.txt notice.md \
    use?policy.md citation.cff";
const PICTURES: &str = "*.png *.jpg *.jpeg *.gif *.svg *.webp";
/// A config may name other weights, which are of no use beside ours.
const WEIGHTS: &str =
    "*.safetensors *.safetensors.index.json *model*.bin *.bin.index.json *.gguf *.onnx *.h5 *.msgpack";

/// Only so many of the files that stay behind are named.
const MOST_NAMED: usize = 12;
const MOST_DEPTH: usize = 8;

/// The contents of one file.
pub enum Companion {
    Copied(PathBuf, Readers),
    Made(String),
}

impl Companion {
    /// Settings and templates come back without a byte-order mark and as UTF-8, which is all that other loaders read.
    pub fn bytes(&self) -> Result<Bytes> {
        let path = match self {
            Self::Made(text) => return Ok(text.clone().into()),
            Self::Copied(path, _) => path,
        };
        let bytes = map(path)?;
        let is_settings = path.extension().is_some_and(|extension| extension == "json" || extension == "jinja");
        let is_plain =
            || str::from_utf8(&bytes).is_ok_and(|text| !text.starts_with('\u{feff}') && !text.contains('\0'));
        if !is_settings || is_plain() { Ok(bytes) } else { encoding::read(path).map(Bytes::from) }
    }
}

/// Whether a name matches one of `patterns`, whose stars stay within a folder.
fn is_among(patterns: &str, name: &str) -> bool {
    let depth = |text: &str| text.matches('/').count();
    patterns.split_whitespace().any(|pattern| depth(pattern) == depth(name) && WildMatch::new(pattern).matches(name))
}

fn leaf(name: &str) -> &str {
    name.rsplit('/').next().unwrap_or(name)
}

pub fn is_of_tokenizer(name: &str) -> bool {
    is_among(OF_TOKENIZERS, name)
}

/// Whether the model loads without this file.
pub fn is_optional(name: &str) -> bool {
    let name = leaf(name).to_lowercase();
    is_among(FOR_PEOPLE, &name) || is_among(PICTURES, &name)
}

/// The files of `folder` that go to an output. The others, but for `weights`, are named in a warning.
pub fn collect(
    folder: &Path,
    weights: &[PathBuf],
    notify: &mut dyn FnMut(Event),
) -> Result<BTreeMap<String, Companion>> {
    let (all, mut files) = (list(folder), BTreeMap::new());
    for name in select(&all, &mut |name| Ok(folder.join(name))) {
        let path = folder.join(&name);
        let within = path.ancestors().take(name.matches('/').count() + 2);
        let file = Companion::Copied(path.clone(), within.fold(Readers::default(), Readers::and_of));
        // Whatever is wrong with it shows now, and not when the work is done.
        match ensure_own(folder, &path).and_then(|()| file.bytes()) {
            Ok(_) => drop(files.insert(name, file)),
            Err(cause) if !is_optional(&name) => return Err(cause),
            Err(_) => {}
        }
    }

    let is_used =
        |name: &String| name == CONFIG || name.ends_with(".index.json") || weights.contains(&folder.join(name));
    let left = all.iter().filter(|name| !files.contains_key(*name) && !is_used(name));
    let kept: BTreeSet<&str> = files.keys().filter_map(|name| Some(name.split_once('/')?.0)).collect();
    let shorten = |name: &String| match name.split_once('/') {
        Some((first, _)) if !kept.contains(first) => format!("{first}/"),
        _ => name.clone(),
    };
    let left: Vec<String> = left.map(shorten).collect::<BTreeSet<_>>().into_iter().collect();
    if !left.is_empty() {
        let more =
            if left.len() > MOST_NAMED { format!(" and {} more", left.len() - MOST_NAMED) } else { String::new() };
        let named = left[..left.len().min(MOST_NAMED)].join(", ");
        notify(Event::warning(format!("left behind, as no part of the model: {named}{more}")));
    }
    Ok(files)
}

/// A link could bring any of the user's files into the output under a harmless name. In a folder that is made of links,
/// as the hub's cache is, they are all followed.
fn ensure_own(folder: &Path, path: &Path) -> Result<()> {
    let resolve = |path: &Path| fs::canonicalize(path).map_err(|cause| Error::io(path, cause));
    let (home, target) = (resolve(folder)?, resolve(path)?);
    let is_made_of_links = || resolve(&folder.join(CONFIG)).is_ok_and(|config| !config.starts_with(&home));
    ensure!(
        target.starts_with(&home) || target.file_name() == path.file_name() || is_made_of_links(),
        InvalidInput,
        "{} is a link to {}, outside the model: put a copy in its place if it belongs in the output",
        path.display(),
        target.display()
    );
    Ok(())
}

/// The files in `folder`, as paths from it with `/` between their parts. Hidden ones belong to tools.
pub fn list(folder: &Path) -> BTreeSet<String> {
    fn add(folder: &Path, prefix: &str, found: &mut BTreeSet<String>) {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let is_shown = |name: &String| !name.starts_with('.') && name != "__pycache__";
            let Some(name) = entry.file_name().into_string().ok().filter(is_shown) else { continue };
            // A link to a folder is not followed, since it may lead anywhere.
            if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                found.insert(format!("{prefix}{name}"));
            } else if prefix.matches('/').count() < MOST_DEPTH && !entry.path().join(MARKER).exists() {
                add(&entry.path(), &format!("{prefix}{name}/"), found);
            }
        }
    }
    let mut found = BTreeSet::new();
    add(folder, "", &mut found);
    found
}

/// Chooses the companions among `all` of a model's files. `fetch` gives the path of one whose text is needed.
pub fn select(all: &BTreeSet<String>, fetch: &mut dyn FnMut(&str) -> Result<PathBuf>) -> BTreeSet<String> {
    let is_read = |name: &str| is_of_tokenizer(name) || is_among(OF_LOADERS, name);
    let is_wanted = |name: &&String| *name == CONFIG || is_read(name) || is_among(FOR_PEOPLE, &name.to_lowercase());
    let (mut pending, mut chosen) = (all.iter().filter(is_wanted).collect::<Vec<_>>(), BTreeSet::new());
    while let Some(name) = pending.pop() {
        let is_config = name.ends_with("config.json") || name == MODULES;
        if !chosen.insert(name.clone()) || !(is_config || name.ends_with(".py") || name.ends_with(".md")) {
            continue;
        }
        // A file that cannot be read names nothing. Whoever needs it says why.
        let Ok(text) = fetch(name).and_then(|path| map(&path)) else { continue };
        let text = encoding_rs::UTF_8.decode(&text).0;
        if name.ends_with(".md") {
            let is_shown = |file: &&String| is_among(PICTURES, &leaf(file).to_lowercase()) && text.contains(*file);
            pending.extend(all.iter().filter(is_shown));
            continue;
        }
        let named = if is_config { named_by_config(&text) } else { named_by_code(&text) };
        let parent = &name[..name.len() - leaf(name).len()];
        let files = named.iter().filter_map(|file| all.get(&format!("{parent}{file}")));
        pending.extend(files.filter(|file| !is_among(WEIGHTS, leaf(file))));
        for stage in named.iter().filter(|stage| name == MODULES && !stage.is_empty()) {
            let is_own = |file: &&String| is_read(leaf(file)) || is_among(OF_STAGES, leaf(file));
            pending.extend(all.iter().filter(|file| file.starts_with(&format!("{stage}/"))).filter(is_own));
        }
    }
    chosen.remove(CONFIG);
    chosen
}

/// Every string, and the module of each that could be a class, such as `modeling_own.OwnModel`.
fn named_by_config(text: &str) -> Vec<String> {
    let (mut pending, mut named) = (Vec::from_iter(serde_json::from_str(&json::without_odd_numbers(text))), Vec::new());
    while let Some(value) = pending.pop() {
        match value {
            Value::Array(items) => pending.extend(items),
            Value::Object(entries) => pending.extend(entries.into_values()),
            Value::String(text) => {
                let class = text.rsplit_once('.').filter(|(_, class)| class.starts_with(char::is_uppercase));
                named.extend(class.map(|(module, _)| module_file(module)));
                named.push(text.trim_start_matches("./").into());
            }
            _ => {}
        }
    }
    named
}

/// The modules that Python code imports from its own folder, and the vocabularies that a tokenizer's code lists.
fn named_by_code(text: &str) -> Vec<String> {
    let mut named = Vec::new();
    for line in text.lines() {
        let words: Vec<&str> = line.split([' ', '\t', ',', '(', ')']).filter(|word| !word.is_empty()).collect();
        match words[..] {
            ["from", ".", "import", ref modules @ ..] => named.extend(modules.iter().copied().map(module_file)),
            ["from" | "import", module, ..] if module.starts_with('.') => named.push(module_file(&module[1..])),
            _ if line.contains("_file\"") || line.contains("_file'") => {
                named.extend(line.split(['"', '\'']).skip(1).step_by(2).map(String::from));
            }
            _ => {}
        }
    }
    named
}

fn module_file(module: &str) -> String {
    format!("{}.py", module.replace('.', "/"))
}
