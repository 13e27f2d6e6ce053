//! Logits, evaluation and generation.

use std::fs;
use std::ops::ControlFlow;

use serde_json::json;
use watersic::ActivationBits;
use watersic::format::TensorFile;
use watersic::model::{Checkpoint, EvalOptions, GenerateOptions, Generation, Model, StopReason, evaluate};

use crate::common::*;
use crate::tiny::*;

fn generate(model: &Model, options: &GenerateOptions) -> watersic::Result<Generation> {
    model.generate(PROMPT, options, |_| ControlFlow::Continue(()))
}

fn argmax(values: &[f32]) -> u32 {
    (0..values.len()).max_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap() as u32
}

/// A Qwen3 model with biases, yarn, a sliding window in one block and a packed head. Its expected logits are those
/// of transformers on its dequantized weights. It must load in every later version, so it is never regenerated.
#[test]
fn the_golden_model_gives_its_logits() {
    let model = Model::load(&Checkpoint::open("./tests/golden/v1/model").unwrap()).unwrap();
    let expected = TensorFile::open("tests/golden/v1/model/expected.safetensors").unwrap();
    let expected = expected.tensor("logits").unwrap().to_f64().unwrap();
    let logits = model.logits(&model.tokenize("WaterSIC").unwrap()).unwrap();
    assert_tokens_close(&logits, &expected, model.vocabulary_size(), 2e-3, "golden");
}

#[test]
fn the_cache_gives_what_a_whole_pass_gives() {
    let window = json!({"sliding_window": 9, "max_position_embeddings": 1000});
    for (family, repeats) in [("llama", 1), ("mistral", 2), ("qwen2", 1), ("qwen3", 17)] {
        let model = Tiny::new(family).with(window.clone()).save().model("dense");
        let options = GenerateOptions::new().temperature(0.0).max_tokens(100).ignore_eos(true);
        let answer = model.generate(&PROMPT.repeat(repeats), &options, |_| ControlFlow::Continue(())).unwrap();
        assert_eq!((answer.token_ids.len(), answer.stop_reason), (100, StopReason::MaxTokens));
        let logits = model.logits(&[&answer.prompt_token_ids[..], &answer.token_ids].concat()).unwrap();
        for (row, &token) in logits.chunks(VOCABULARY).skip(answer.prompt_token_ids.len() - 1).zip(&answer.token_ids) {
            assert!(row[argmax(row) as usize] - row[token as usize] < 1e-4, "{family}");
        }
    }
}

#[test]
fn evaluation_agrees_with_the_logits() {
    let workspace = Tiny::new("llama").with(json!({"max_position_embeddings": 1000})).save();
    workspace.quantize("q", &workspace.options(2.5)).unwrap();
    let (text, dense, packed) = (prose(2, 200), workspace.model("dense"), workspace.model("q"));
    fs::write(workspace.at("other"), &text).unwrap();
    let options = EvalOptions::new().reference(&workspace.open("dense")).samples(2).context(531);
    let found = evaluate(&workspace.open("q"), workspace.at("other"), &options, drop).unwrap();

    let log_softmax = |row: &[f32]| {
        let total = row.iter().map(|&logit| f64::from(logit).exp()).sum::<f64>().ln();
        row.iter().map(|&logit| f64::from(logit) - total).collect::<Vec<_>>()
    };
    let mut sums = [0.0; 4];
    for labels in dense.tokenize(&text).unwrap()[1..].chunks(530).take(2) {
        let [own, reference] = [&packed, &dense].map(|model| model.logits(&[&[BOS], labels].concat()).unwrap());
        for ((own, reference), &label) in own.chunks(VOCABULARY).zip(reference.chunks(VOCABULARY)).zip(labels) {
            let (q, p) = (log_softmax(own), log_softmax(reference));
            let divergence = p.iter().zip(&q).map(|(p, q)| p.exp() * (p - q)).sum();
            let terms =
                [-q[label as usize], -p[label as usize], divergence, f64::from(argmax(own) == argmax(reference))];
            sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term / 1060.0);
        }
    }
    let compared = found.comparison.unwrap();
    let figures =
        [found.perplexity.ln(), compared.reference_perplexity.ln(), compared.kl_divergence, compared.top1_agreement];
    assert_eq!(found.tokens, 1060);
    assert!(figures.iter().zip(sums).all(|(figure, sum)| (figure / sum - 1.0).abs() < 3e-3), "{figures:?} {sums:?}");
    assert!(workspace.divergence("dense") == 0.0 && compared.kl_divergence > 0.01);
}

#[test]
fn activations_of_8_bits_move_the_logits_a_little() {
    let workspace = Tiny::new("llama").save();
    workspace.quantize("q", &workspace.options(3.0)).unwrap();
    let [usual, rounded] = [ActivationBits::Sixteen, ActivationBits::Eight].map(|bits| {
        Model::load(&workspace.open("q").activations(bits)).unwrap().logits(&[BOS, 5, 6, 7, 8, 9]).unwrap()
    });
    let error = relative_error(&rounded, &usual);
    assert!(error < 0.05 && (error > 0.0) == has_byte_kernel(), "{error}");
}

#[test]
fn a_reference_with_another_vocabulary_is_refused() {
    let (workspace, other) = (Tiny::new("llama").save(), Tiny::new("llama").save());
    let mut tokenizer = other.json("dense/tokenizer.json");
    (tokenizer["model"]["vocab"]["a"], tokenizer["model"]["vocab"]["b"]) = (98.into(), 97.into());
    fs::write(other.at("dense/tokenizer.json"), tokenizer.to_string()).unwrap();
    let options = EvalOptions::new().reference(&other.open("dense"));
    assert_mentions(
        evaluate(&workspace.open("dense"), workspace.at("text"), &options, drop).unwrap_err(),
        &["token 97"],
    );
}

#[test]
fn the_prompt_goes_through_the_chat_template() {
    let workspace = Tiny::new("llama").save();
    let prompt = |options: GenerateOptions| {
        generate(&workspace.model("dense"), &options.max_tokens(1)).map(|answer| answer.prompt_token_ids)
    };
    let tokens = |text: String| workspace.model("dense").tokenize(&text).unwrap();
    assert_eq!(prompt(GenerateOptions::new().system("Hi")).unwrap(), tokens(format!("[SYSTEM]Hi[USER]{PROMPT}>")));
    assert_eq!(prompt(GenerateOptions::new().raw(true)).unwrap(), tokens(PROMPT.into()));

    let template = workspace.at("dense/chat_template.jinja");
    fs::write(&template, "<s>{%- generation %}{{ messages[-1].content.split(' ')[1] }}{% endgeneration -%}\r\n")
        .unwrap();
    assert_eq!(prompt(GenerateOptions::new()).unwrap(), tokens("water".into()));
    fs::write(&template, "{{ raise_exception('roles must alternate') }}").unwrap();
    assert_mentions(prompt(GenerateOptions::new()).unwrap_err(), &["chat template", "roles must alternate"]);
    fs::remove_file(template).and_then(|()| fs::remove_file(workspace.at("dense/tokenizer_config.json"))).unwrap();
    assert_eq!(prompt(GenerateOptions::new()).unwrap(), tokens(PROMPT.into()));
}

#[test]
fn the_stream_is_the_text_of_the_tokens() {
    let (model, mut streamed) = (Tiny::new("llama").save().model("dense"), String::new());
    let options = GenerateOptions::new().temperature(5.0).top_k(0).top_p(1.0).ignore_eos(true);
    let on_text = |piece: &str| {
        streamed += piece;
        ControlFlow::Continue(())
    };
    let answer = model.generate("a", &options, on_text).unwrap();
    assert_eq!(
        (answer.stop_reason, answer.prompt_token_ids.len() + answer.token_ids.len()),
        (StopReason::ContextFull, 257)
    );
    let pieces = pieces();
    let bytes = answer.token_ids.iter().flat_map(|&token| match token {
        0..256 => vec![token as u8],
        BOS | EOS => Vec::new(),
        _ => pieces.get(token as usize).cloned().unwrap_or_default().into_bytes(),
    });
    let whole = String::from_utf8_lossy(&bytes.collect::<Vec<_>>()).replace(char::REPLACEMENT_CHARACTER, "");
    assert!(streamed == answer.text && !whole.is_ascii());
    assert_eq!(streamed.replace(char::REPLACEMENT_CHARACTER, ""), whole);
}

#[test]
fn seeds_settings_and_end_tokens_are_honoured() {
    let workspace = Tiny::new("llama").save();
    let (model, short) = (workspace.model("dense"), GenerateOptions::new().max_tokens(12));
    let tokens = |options: GenerateOptions| generate(&model, &options.ignore_eos(true)).unwrap().token_ids;
    let greedy = tokens(short.clone().temperature(0.0));
    assert_eq!(tokens(short.clone().seed(1)), tokens(short.clone().seed(1)));
    assert_ne!(tokens(short.clone().seed(1)), tokens(short.clone().seed(2)));
    assert_eq!(tokens(short.clone().top_k(1)), greedy);
    assert_eq!(model.generate(PROMPT, &short, |_| ControlFlow::Break(())).unwrap().stop_reason, StopReason::Caller);

    let settings = json!({"do_sample": false, "eos_token_id": [EOS, greedy[5]]});
    fs::write(workspace.at("dense/generation_config.json"), settings.to_string()).unwrap();
    let answer = generate(&workspace.model("dense"), &short).unwrap();
    let expected = greedy.iter().copied().take_while(|&token| token != greedy[5]).collect();
    assert_eq!((answer.token_ids, answer.stop_reason), (expected, StopReason::EndToken));
}

#[test]
fn impossible_requests_are_named() {
    let mut tiny = Tiny::new("llama");
    tiny.values("lm_head.weight")[0] = f32::INFINITY;
    let (model, options) = (tiny.save().model("dense"), GenerateOptions::new);
    assert_mentions(generate(&model, &options()).unwrap_err(), &["not finite"]);
    assert_mentions(generate(&model, &options().temperature(f32::NAN)).unwrap_err(), &["temperature"]);
    assert_mentions(generate(&model, &options().top_p(1.5)).unwrap_err(), &["top-p", "1.5"]);
    assert_mentions(generate(&model, &options().max_tokens(0)).unwrap_err(), &["1 or more"]);
    assert_mentions(model.logits(&[]).unwrap_err(), &["empty"]);
    assert_mentions(model.logits(&[1; 257]).unwrap_err(), &["257 tokens", "256 positions"]);
    assert_mentions(model.logits(&[320]).unwrap_err(), &["token 320"]);
}

#[test]
fn a_repetition_penalty_is_applied_as_transformers_applies_it() {
    let workspace = Tiny::new("llama").save();
    let short = GenerateOptions::new().max_tokens(40).temperature(0.0).ignore_eos(true);
    let plain = generate(&workspace.model("dense"), &short).unwrap();
    workspace.put("dense/generation_config.json", r#"{"repetition_penalty": 1.5}"#);
    let model = workspace.model("dense");
    let answer = generate(&model, &short).unwrap();
    assert!(answer.token_ids != plain.token_ids && answer.warnings.is_empty());
    assert_eq!(generate(&model, &short.clone().repetition_penalty(1.0)).unwrap().token_ids, plain.token_ids);
    assert_mentions(generate(&model, &short.repetition_penalty(0.0)).unwrap_err(), &["repetition penalty"]);

    let tokens = [answer.prompt_token_ids.clone(), answer.token_ids].concat();
    let logits = model.logits(&tokens).unwrap();
    for place in answer.prompt_token_ids.len()..tokens.len() {
        let row = logits[(place - 1) * VOCABULARY..][..VOCABULARY].iter().zip(0..);
        let penalized = |(&logit, token): (&f32, u32)| match tokens[..place].contains(&token) {
            true => (logit * 1.5).min(logit / 1.5),
            false => logit,
        };
        assert_eq!(argmax(&row.map(penalized).collect::<Vec<_>>()), tokens[place]);
    }
}

#[test]
fn a_stored_setting_is_applied_or_refused() {
    let workspace = Tiny::new("llama").save();
    let with = |settings: serde_json::Value, options: GenerateOptions| {
        workspace.put("dense/generation_config.json", settings.to_string());
        generate(&workspace.model("dense"), &options.ignore_eos(true))
    };
    let greedy = || GenerateOptions::new().temperature(0.0).max_tokens(40);
    let tokens = |settings| with(settings, greedy()).unwrap().token_ids;
    let plain = tokens(json!({}));
    assert_eq!(tokens(json!({"num_beams": 1, "typical_p": 0.5, "suppress_tokens": [], "bad_words_ids": null})), plain);
    assert!(!tokens(json!({"suppress_tokens": [plain[0]]})).contains(&plain[0]));
    assert_ne!(tokens(json!({"begin_suppress_tokens": [plain[0]]}))[0], plain[0]);
    let without_pair = tokens(json!({"bad_words_ids": [&plain[..2]]}));
    assert!(without_pair[0] == plain[0] && without_pair[1] != plain[1]);
    for settings in [json!({"no_repeat_ngram_size": 1}), json!({"presence_penalty": 1e4})] {
        assert_eq!(std::collections::BTreeSet::from_iter(tokens(settings)).len(), 40);
    }
    assert_eq!(with(json!({"min_p": 1.0}), greedy().temperature(3.0)).unwrap().token_ids, plain);

    let short = with(json!({"max_new_tokens": 5, "max_length": 9}), GenerateOptions::new()).unwrap();
    let longer = with(json!({"max_length": short.prompt_token_ids.len() + 7}), GenerateOptions::new()).unwrap();
    assert_eq!((short.token_ids.len(), longer.token_ids.len()), (5, 7));
    workspace.put("dense/generation_config.json", json!({"eos_token_id": plain[0], "min_new_tokens": 3}).to_string());
    assert!(generate(&workspace.model("dense"), &greedy()).unwrap().token_ids.len() >= 3);

    assert_mentions(
        with(json!({"num_beams": 4}), greedy()).unwrap_err(),
        &["`num_beams` is 4", "--no-generation-config"],
    );
    assert_mentions(with(json!({"typical_p": 0.5}), GenerateOptions::new()).unwrap_err(), &["typical_p"]);
    assert_eq!(with(json!({"num_beams": 4}), greedy().generation_config(false)).unwrap().token_ids, plain);
}
