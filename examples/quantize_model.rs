//! Quantizes a model to 4 bits and asks it a question.
//!
//! `cargo run --release --example quantize_model -- MODEL OUT "Why is the sky blue?"`

use std::ops::ControlFlow;

use watersic::model::{Calibration, Checkpoint, GenerateOptions, Model, QuantizeOptions, quantize};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [source, output, question] = &std::env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("give a model, an output folder and a question".into());
    };
    let options = QuantizeOptions::new(4.0).calibration(Calibration::new().samples(16).context(256));
    let report = quantize(&Checkpoint::open(source)?, output, &options, |event| eprintln!("{event}"))?;
    println!("{:.3} bits per weight, {} bytes in all", report.bits_per_weight, report.file_bytes);

    let model = Model::load(&Checkpoint::open(output)?)?;
    model.generate(question, &GenerateOptions::new(), |text| {
        print!("{text}");
        ControlFlow::Continue(())
    })?;
    println!();
    Ok(())
}
