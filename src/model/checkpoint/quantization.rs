//! The `quantization_config` of a `config.json`.

use std::collections::BTreeSet;

use crate::Result;
use crate::error::{ensure, error};
use crate::format::VERSION;
use crate::model::text::settings::{Settings, required};

pub const KEY: &str = "quantization_config";
pub const METHOD: &str = "watersic";
/// Lists the embeddings that are packed.
pub const PACKED_EMBEDDINGS: &str = "packed_embeddings";
/// Lists the modules of experts that are packed.
pub const PACKED_EXPERTS: &str = "packed_experts";
/// The `format_version` of a folder that has either. A reader of version 1 could not run it, and so refuses it.
pub const EXTENDED_VERSION: u16 = 2;

/// Ends the refusal of a folder that only the other route takes.
pub const PYTHON_ADVICE: &str = "The Python package can quantize and evaluate this model with `python -m watersic`";

/// Whether another quantizer's section is that of floats with scales, which the Python route reads.
pub fn is_of_floats(section: Settings<'_>) -> bool {
    let text = |key| section.text(key).ok().flatten().unwrap_or_default().to_lowercase();
    // Such a transform is applied to the activations as the model runs.
    let is_rotated = section.section("transform_config").is_ok_and(|found| found.is_some());
    match text("quant_method").as_str() {
        "fp8" | "fbgemm_fp8" | "mxfp4" | "mxfp8" => true,
        "compressed-tensors" => !is_rotated && !["pack-quantized", "int-quantized"].contains(&text("format").as_str()),
        method => method.starts_with("modelopt") || method.is_empty() && text("quant_algo").contains("fp8"),
    }
}

/// The rows and columns under one scale, if a section gives one such size.
pub fn block_size(section: Settings<'_>) -> Option<[usize; 2]> {
    let groups = section.section("config_groups").ok().flatten().into_iter().flat_map(|groups| groups.0.values());
    let given =
        section.get("weight_block_size").into_iter().chain(groups.map(|group| &group["weights"]["block_structure"]));
    let parse = |size: &serde_json::Value| {
        let text = size.as_str().map_or_else(|| size.to_string(), |text| format!("[{}]", text.replace('x', ",")));
        serde_json::from_str::<[usize; 2]>(&text).ok()
    };
    let sizes: BTreeSet<_> = given.filter_map(parse).collect();
    sizes.first().copied().filter(|_| sizes.len() == 1)
}

/// Refuses another quantizer's checkpoint, and one of ours from a later version.
pub fn check(config: Settings<'_>) -> Result<()> {
    let Some(section) = config.section(KEY)? else { return Ok(()) };
    let method = section.text("quant_method")?.unwrap_or("an unnamed method");
    ensure!(!is_of_floats(section), Unsupported, "the checkpoint is already quantized, with {method}. {PYTHON_ADVICE}");
    ensure!(
        method == METHOD,
        Unsupported,
        "the checkpoint is already quantized, with {method}: start from F32, F16 or BF16 weights"
    );
    let version = required("format_version", section.size("format_version", u32::MAX as usize)?)?;
    let lists = [section.list(PACKED_EMBEDDINGS)?, section.list(PACKED_EXPERTS)?];
    let is_extended = lists.iter().flatten().any(|names| !names.is_empty());
    if version <= usize::from(if is_extended { EXTENDED_VERSION } else { VERSION }) {
        return Ok(());
    }
    let known = format_args!("version {VERSION}, and version {EXTENDED_VERSION} with packed embeddings or experts");
    Err(error!(
        Unsupported,
        "format version {version} is newer than this watersic, which reads {known}: upgrade watersic"
    ))
}
