//! A LoRA adapter as PEFT saves it, which is merged into a model's tensors as they are read.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use fancy_regex::Regex;
use serde_json::Value;

use super::companions::{self, Companion, TOKENIZER_CONFIG};
use crate::error::{ensure, error};
use crate::format::{Tensor, TensorFile};
use crate::model::text::json;
use crate::model::text::settings::{Object, Settings};
use crate::{Error, Result};

pub const CONFIG: &str = "adapter_config.json";
pub const WEIGHTS: &str = "adapter_model.safetensors";
const HEAD: &str = "lm_head.weight";
const EMBEDDINGS: [&str; 4] = ["embed_tokens", "wte", "word_embeddings", "embed_in"];
const ADVICE: &str = "merge it into the dense model with PEFT's `merge_and_unload`, and quantize that";

/// Settings that are read here, or that have no say in what a trained adapter computes. Any other must be off.
const KNOWN: &str = "alpha_pattern auto_mapping base_model_name_or_path bias corda_config ensure_weight_tying \
    eva_config exclude_modules fan_in_fan_out inference_mode init_lora_weights layers_pattern layers_to_transform \
    lora_alpha lora_bias lora_dropout megatron_core modules_to_save modules_to_tie peft_type peft_version \
    qalora_group_size r rank_pattern revision target_modules target_modules_to_tie task_type use_dora use_rslora";
/// Every other named initialisation changes the model's own weights too.
const PLAIN_STARTS: [&str; 3] = ["gaussian", "eva", "orthogonal"];

/// What the adapter does to one tensor. Each name is one in the adapter's file.
#[derive(Debug, Default)]
struct Change {
    /// Takes the tensor's place.
    whole: Option<String>,
    /// A and B. For a bias, B is a vector that is added alone.
    factors: [Option<String>; 2],
    /// DoRA's length for each output.
    magnitudes: Option<String>,
    scale: f32,
    /// Whether the tensor is stored as inputs by outputs.
    is_transposed: bool,
}

#[derive(Debug)]
pub struct Adapter {
    folder: PathBuf,
    /// By the model's name for the tensor.
    changes: BTreeMap<String, Change>,
    /// A head that was tied, and the embedding that it starts from. The adapter changes each on its own.
    pub untied: Option<(String, String)>,
}

impl Adapter {
    /// The adapter in `given`, or else the one beside the weights of `model`, which transformers would apply. `shapes`
    /// has the model's tensors.
    pub fn find(model: &Path, given: Option<&Path>, config: &Object, shapes: Shapes<'_>) -> Result<Option<Self>> {
        let beside = model.join(CONFIG).exists().then_some(model);
        if let Some((given, beside)) = given.zip(beside) {
            let is_same = fs::canonicalize(given).ok() == fs::canonicalize(beside).ok();
            ensure!(is_same, InvalidInput, "{} has an adapter of its own, and only one is merged", model.display());
        }
        let open = |folder: &Path| {
            let about = |cause: Error| cause.about(format_args!("the adapter {}", folder.display()));
            Self::open(folder, config, shapes).map_err(about)
        };
        given.or(beside).map(open).transpose()
    }

    fn open(folder: &Path, model_config: &Object, mut shapes: Shapes<'_>) -> Result<Self> {
        ensure!(folder.join(CONFIG).exists(), InvalidInput, "it is no folder with an {CONFIG}");
        let config = json::read_object(&folder.join(CONFIG))?;
        ensure_plain(&config)?;
        ensure!(folder.join(WEIGHTS).exists(), InvalidInput, "it has no {WEIGHTS}: save it again with PEFT");
        let (config, file) = (Settings(&config), TensorFile::open(folder.join(WEIGHTS))?);
        let tied = tied_embedding(model_config, &shapes);
        shapes.extend(tied.map(|embedding| (HEAD, shapes[embedding])));
        let names = Names::new(&shapes);

        let mut changes = BTreeMap::<String, Change>::new();
        for (key, tensor) in file.iter() {
            let (name, role) = role_of(key);
            let place =
                names.find(&name).ok_or_else(|| error!(Unsupported, "the model has no place for `{key}`: {ADVICE}"))?;
            let (change, own) = (changes.entry(place.into()).or_default(), Some(key.to_owned()));
            match role {
                Role::Whole => change.whole = own,
                Role::Magnitudes => change.magnitudes = own,
                Role::Factor { index, is_of_embedding } => {
                    (change.factors[index], change.is_transposed) = (own, is_of_embedding);
                    if index == 0 {
                        change.scale = scale(config, &name, tensor.shape().first().copied().unwrap_or(1))?;
                    }
                }
            }
        }
        ensure!(!changes.is_empty(), InvalidInput, "{WEIGHTS} has no tensors");

        let scales: BTreeMap<String, f32> = changes.iter().map(|(name, change)| (name.clone(), change.scale)).collect();
        for (name, change) in &mut changes {
            if let Some(module) = name.strip_suffix(".bias") {
                change.scale = scales.get(&format!("{module}.weight")).copied().unwrap_or(0.0);
            }
            change.settle(name, shapes[name.as_str()], &file, config.flag("fan_in_fan_out")? == Some(true))?;
        }
        let ends =
            tied.map_or(0, |embedding| [HEAD, embedding].iter().filter(|end| changes.contains_key(**end)).count());
        let shares_ends = config.flag("ensure_weight_tying")? == Some(true);
        ensure!(ends != 1 || !shares_ends, Unsupported, "it has `ensure_weight_tying`: {ADVICE}");
        let untied = tied.filter(|_| ends > 0).map(|embedding| (HEAD.into(), embedding.into()));
        Ok(Self { folder: folder.into(), changes, untied })
    }

    pub fn files(&self) -> [PathBuf; 2] {
        [CONFIG, WEIGHTS].map(|name| self.folder.join(name))
    }

    pub fn changes(&self, name: &str) -> bool {
        self.changes.contains_key(name)
    }

    /// Says in a model's config that its head is a tensor of its own, if the adapter makes it one.
    pub fn untie(&self, config: &mut Object) {
        if self.untied.is_some() {
            config.insert("tie_word_embeddings".into(), false.into());
        }
    }

    /// The folder of the tokenizer that it was trained with, if that was saved.
    pub fn tokenizer_folder(&self) -> Option<&Path> {
        self.folder.join(TOKENIZER_CONFIG).exists().then_some(&self.folder)
    }

    /// Puts that tokenizer in the place of the model's.
    pub fn replace_tokenizer(&self, files: &mut BTreeMap<String, Companion>) -> Result<()> {
        let Some(folder) = self.tokenizer_folder() else { return Ok(()) };
        files.retain(|name, _| !companions::is_of_tokenizer(name));
        let own = companions::collect(folder, &[], &mut drop)?;
        files.extend(own.into_iter().filter(|(name, _)| companions::is_of_tokenizer(name)));
        Ok(())
    }

    /// The model's tensor of this name, as the adapter leaves it. A changed one is F32, since a narrower type would
    /// round much of a small change away.
    pub fn merge(&self, name: &str, tensor: Tensor) -> Result<Tensor> {
        let Some(change) = self.changes.get(name) else { return Ok(tensor) };
        let file = TensorFile::open(self.folder.join(WEIGHTS))?;
        change.ensure_fits(name, tensor.shape(), &file)?;
        let read = |key: &Option<String>| key.as_ref().map(|key| file.tensor(key)?.to_f32()).transpose();
        let mut values = read(&change.whole)?.map_or_else(|| tensor.to_f32(), Ok)?;
        match (read(&change.factors[0])?, read(&change.factors[1])?, tensor.shape()) {
            (Some(a), Some(b), &[rows, columns]) => {
                let matrix = MatMut::from_row_major_slice_mut(&mut values, rows, columns);
                let mut matrix = if change.is_transposed { matrix.transpose_mut() } else { matrix };
                let ((n, k), rank) = (matrix.shape(), a.len() / matrix.ncols());
                let (b, a) = (MatRef::from_row_major_slice(&b, n, rank), MatRef::from_row_major_slice(&a, rank, k));
                matmul(&mut matrix, Accum::Add, b, a, change.scale, Par::Seq);
                for (row, magnitude) in matrix.row_iter_mut().zip(read(&change.magnitudes)?.unwrap_or_default()) {
                    let factor = magnitude / row.norm_l2().max(f32::MIN_POSITIVE);
                    row.iter_mut().for_each(|value| *value *= factor);
                }
            }
            (None, Some(b), _) => values.iter_mut().zip(b).for_each(|(value, b)| *value += change.scale * b),
            _ => {}
        }
        Tensor::new(tensor.shape(), &values)
    }
}

impl Change {
    /// Finds which way a matrix is stored: by its shape, or if it is square by what the config says.
    fn settle(&mut self, name: &str, shape: &[usize], file: &TensorFile, is_transposed: bool) -> Result<()> {
        if !self.is_transposed {
            self.is_transposed = is_transposed;
            self.is_transposed ^= self.ensure_fits(name, shape, file).is_err();
        }
        self.ensure_fits(name, shape, file)
    }

    fn ensure_fits(&self, name: &str, shape: &[usize], file: &TensorFile) -> Result<()> {
        let shape_of = |key: &Option<String>| key.as_ref().map(|key| file.tensor(key).map(|one| one.shape)).transpose();
        if let Some(whole) = shape_of(&self.whole)?.filter(|whole| whole != shape) {
            return Err(error!(Unsupported, "it has `{name}` as {whole:?}, where the model has {shape:?}: {ADVICE}"));
        }
        let [a, b, magnitudes] =
            [shape_of(&self.factors[0])?, shape_of(&self.factors[1])?, shape_of(&self.magnitudes)?];
        let fits = match (a.as_deref(), b.as_deref(), magnitudes.as_deref()) {
            (Some(&[rank, k]), Some(&[n, same]), magnitudes) => {
                let expected = if self.is_transposed { [k, n] } else { [n, k] };
                rank == same && rank * k > 0 && shape == expected && magnitudes.is_none_or(|found| found == [n])
            }
            (None, Some(bias @ [_]), None) => bias == shape,
            (None, None, None) => true,
            _ => false,
        };
        ensure!(fits, InvalidInput, "its factors do not fit `{name}`, which is {shape:?}: is it for another model?");
        Ok(())
    }
}

fn ensure_plain(config: &Object) -> Result<()> {
    let kind = Settings(config).text("peft_type")?.unwrap_or("of no known type");
    ensure!(kind == "LORA", Unsupported, "it is {kind}, and only LoRA is merged: {ADVICE}");
    let start = config.get("init_lora_weights").and_then(Value::as_str);
    if let Some(start) = start.filter(|start| !PLAIN_STARTS.contains(&start.to_lowercase().as_str())) {
        return Err(error!(Unsupported, "`init_lora_weights` is {start}, which changes the model too: {ADVICE}"));
    }
    let is_off = |value: &Value| match value {
        Value::Array(items) => items.is_empty(),
        Value::Object(items) => items.is_empty(),
        other => other.is_null() || *other == false,
    };
    match config.iter().find(|(key, value)| !is_off(value) && !KNOWN.split_whitespace().any(|known| known == *key)) {
        Some((key, _)) => Err(error!(Unsupported, "it has `{key}`: {ADVICE}")),
        None => Ok(()),
    }
}

/// What B · A is multiplied by. As in PEFT, the first pattern that matches the end of the module's name counts.
fn scale(config: Settings<'_>, tensor: &str, rank: usize) -> Result<f32> {
    let (module, mut alpha) = (tensor.trim_end_matches(".weight"), config.number("lora_alpha")?.unwrap_or(8.0));
    if let Some(patterns) = config.section("alpha_pattern")? {
        for pattern in patterns.0.keys() {
            let matches = Regex::new(&format!(r"^(.*\.)?({pattern})$")).and_then(|regex| regex.is_match(module));
            if matches.map_err(|cause| error!(InvalidInput, "`{pattern}` in `alpha_pattern`: {cause}"))? {
                alpha = patterns.number(pattern)?.unwrap_or(alpha);
                break;
            }
        }
    }
    let rank = if config.flag("use_rslora")? == Some(true) { (rank as f64).sqrt() } else { rank as f64 };
    Ok((alpha / rank) as f32)
}

enum Role {
    Whole,
    Factor { index: usize, is_of_embedding: bool },
    Magnitudes,
}

/// The model's name for the tensor that a key of the adapter is about, and what it is to that.
fn role_of(key: &str) -> (String, Role) {
    let key = key.strip_prefix("base_model.model.").unwrap_or(key);
    let factor = |index, is_of_embedding| Role::Factor { index, is_of_embedding };
    let roles = [
        (".lora_A.weight", "weight", factor(0, false)),
        (".lora_B.weight", "weight", factor(1, false)),
        (".lora_B.bias", "bias", factor(1, false)),
        (".lora_embedding_A", "weight", factor(0, true)),
        (".lora_embedding_B", "weight", factor(1, true)),
        (".lora_magnitude_vector", "weight", Role::Magnitudes),
        (".lora_magnitude_vector.weight", "weight", Role::Magnitudes),
    ];
    let found =
        roles.into_iter().find_map(|(end, own, role)| Some((format!("{}.{own}", key.strip_suffix(end)?), role)));
    found.unwrap_or_else(|| (key.replace(".base_layer.", "."), Role::Whole))
}

pub type Shapes<'a> = BTreeMap<&'a str, &'a [usize]>;

/// The embedding of a causal model that stores no head.
fn tied_embedding<'a>(config: &Object, shapes: &Shapes<'a>) -> Option<&'a str> {
    let class = config.get("architectures").and_then(|names| names.get(0)).and_then(Value::as_str);
    let is_causal = class.is_none_or(|class| class.ends_with("ForCausalLM") || class.ends_with("LMHeadModel"));
    let is_embedding = |name: &&str| name.rsplit('.').nth(1).is_some_and(|module| EMBEDDINGS.contains(&module));
    let found: Vec<&str> = shapes.keys().copied().filter(is_embedding).collect();
    let has_head = shapes.keys().any(|name| name.ends_with(HEAD) || name.ends_with("embed_out.weight"));
    found.first().copied().filter(|_| found.len() == 1 && is_causal && !has_head)
}

/// Finds stored names. transformers moves the part `model` about, and adds or drops the base model's prefix.
struct Names<'a>(BTreeMap<String, Vec<&'a str>>);

impl<'a> Names<'a> {
    fn new(shapes: &Shapes<'a>) -> Self {
        let mut names = BTreeMap::<_, Vec<_>>::new();
        shapes.keys().for_each(|&name| names.entry(Self::bare(name)).or_default().push(name));
        Self(names)
    }

    fn bare(name: &str) -> String {
        name.split('.').filter(|part| !["model", "transformer"].contains(part)).collect::<Vec<_>>().join(".")
    }

    fn find(&self, name: &str) -> Option<&'a str> {
        let without_prefix =
            || self.0.get(&Self::bare(name.split_once('.')?.1)).filter(|_| name.matches('.').count() > 2);
        match self.0.get(&Self::bare(name)).or_else(without_prefix)?[..] {
            [only] => Some(only),
            ref several => several.iter().copied().find(|&stored| stored == name),
        }
    }
}
