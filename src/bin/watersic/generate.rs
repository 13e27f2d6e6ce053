//! `watersic generate`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;

use anyhow::Result;
use watersic::model::{GenerateOptions, Model, StopReason};

use crate::args::Activations;
use crate::events;
use crate::output::{self, Output};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// A quantized or dense model
    model: PathBuf,
    /// The user's message, or with --raw the text to continue
    #[arg(long, allow_hyphen_values = true)]
    prompt: String,
    /// A system message
    #[arg(long, conflicts_with = "raw")]
    system: Option<String>,
    /// Do not use the model's chat template
    #[arg(long)]
    raw: bool,
    /// The most tokens to generate [default: the model's, or 256]
    #[arg(long)]
    max_tokens: Option<usize>,
    /// 0 takes the likeliest token, after any repetition penalty [default: the model's, or 0.7]
    #[arg(long)]
    temperature: Option<f32>,
    /// Draw from this many tokens; 0 means all [default: the model's, or 40]
    #[arg(long)]
    top_k: Option<usize>,
    /// Draw from the tokens that hold this share of the probability [default: the model's, or 0.95]
    #[arg(long)]
    top_p: Option<f32>,
    /// Above 1, tokens that have occurred become less likely [default: the model's, or 1]
    #[arg(long)]
    repetition_penalty: Option<f32>,
    /// Do not apply the settings of the model's generation_config.json
    #[arg(long)]
    no_generation_config: bool,
    /// Seeds the draws
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Go on past the model's end tokens, for measuring speed
    #[arg(long)]
    ignore_eos: bool,
    #[command(flatten)]
    activations: Activations,
}

impl Args {
    fn options(&self) -> GenerateOptions {
        let options =
            GenerateOptions::new().seed(self.seed).raw(self.raw).generation_config(!self.no_generation_config);
        let options = self.max_tokens.into_iter().fold(options, GenerateOptions::max_tokens);
        let options = self.repetition_penalty.into_iter().fold(options, GenerateOptions::repetition_penalty);
        let options = self.temperature.into_iter().fold(options, GenerateOptions::temperature);
        let options = self.top_k.into_iter().fold(options, GenerateOptions::top_k);
        let options = self.top_p.into_iter().fold(options, GenerateOptions::top_p);
        self.system.iter().fold(options, GenerateOptions::system).ignore_eos(self.ignore_eos)
    }
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let checkpoint = events::open(&args.model)?.activations(args.activations.rounding);
    output::warn(&checkpoint.warnings());
    let model = Model::load(&checkpoint)?;
    let (mut stdout, mut written) = (io::stdout(), Ok(()));
    let generation = model.generate(&args.prompt, &args.options(), |text| {
        if !output.json {
            written = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
        }
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    written?;
    // The text has been streamed, and needs only its line ended.
    output.report(&generation, String::new)?;
    output::warn(&generation.warnings);
    if !output.json {
        let speed = generation.tokens_per_second.map_or(String::new(), |speed| format!(" at {speed:.1} tokens/s"));
        let cut = match generation.stop_reason {
            StopReason::MaxTokens => "; stopped by --max-tokens",
            StopReason::ContextFull => "; the model's context is full",
            _ => "",
        };
        let (read, prompt_speed) = (generation.prompt_token_ids.len(), generation.prompt_tokens_per_second);
        let count = generation.token_ids.len();
        output::notice(format_args!(
            "{count} tokens{speed}, after a prompt of {read} at {prompt_speed:.0} tokens/s{cut}"
        ));
    }
    Ok(())
}
