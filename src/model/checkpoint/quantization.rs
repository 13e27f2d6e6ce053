//! The `quantization_config` of a `config.json`.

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

/// Refuses another quantizer's checkpoint, and one of ours from a later version.
pub fn check(config: Settings<'_>) -> Result<()> {
    let Some(section) = config.section(KEY)? else { return Ok(()) };
    let method = section.text("quant_method")?.unwrap_or("an unnamed method");
    ensure!(method != "fp8", Unsupported, "the checkpoint is already quantized, with fp8. {PYTHON_ADVICE}");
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
