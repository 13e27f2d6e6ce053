//! The commands on a model, as a user runs them.

use std::time::Duration;

use serde_json::Value;
use watersic::encode::{Covariance, Options, encode};
use watersic::format::PackedFile;

use crate::common::*;
use crate::tiny::*;

const QUANTIZE: &str = "quantize dense --calibration text --samples 8 --context 80";

#[test]
fn quantize_inspect_evaluate_generate_and_dequantize() {
    let workspace = Tiny::new("qwen2").tied().save();
    let run = |line: &str| succeeds(&mut workspace.command(line));
    let report = |line: &str| serde_json::from_str::<Value>(&run(&format!("{line} --json")).0).unwrap();
    assert_mentions(run(&format!("{QUANTIZE} --bits 4.5 -o out/text")).0, &["14 trellis layers", "in all"]);
    let written = report(&format!("{QUANTIZE} --bits 4.5 --head-bits 5 -o out/q"));
    assert!(!workspace.at("out/q.partial").exists());
    let listing = report("inspect out/q");
    for key in ["bits_per_weight", "head_bits_per_weight", "file_bytes"] {
        assert!(listing[key].is_number() && listing[key] == written[key], "{key}");
    }
    assert_eq!((listing["layers"].as_array().unwrap().len(), &listing["layers"][0]["name"]), (15, &"lm_head".into()));
    assert!((listing["layers"][0]["bits_per_weight"].as_f64().unwrap() - 5.0).abs() < 0.03);

    let scores = report("eval out/q --reference dense --text text --samples 2 --context 50");
    assert!(scores["tokens"] == 98 && scores["kl_divergence"].as_f64().unwrap() < 0.05);
    assert_mentions(
        run("eval out/q --reference dense --text text --samples 1").0,
        &["perplexity", "KL divergence", "top-1"],
    );

    let generate =
        "generate out/q --prompt hello --max-tokens 20 --temperature 0.9 --top-k 50 --top-p 0.9 --seed 3 --ignore-eos";
    let ((text, speed), answer) = (run(generate), report(generate));
    assert_eq!(text, format!("{}\n", answer["text"].as_str().unwrap()));
    assert_mentions(speed, &["20 tokens", "tokens/s"]);
    assert!(answer["tokens_per_second"].as_f64().unwrap() > 0.0 && answer["stop_reason"] == "max_tokens");

    let greedy =
        |flags: &str| report(&format!("generate out/q --prompt hello --max-tokens 40 --temperature 0 {flags}"));
    assert_ne!(greedy("--ignore-eos")["token_ids"], greedy("--ignore-eos --repetition-penalty 9")["token_ids"]);

    assert_eq!(report("dequantize out/q -o back --dtype bf16")["layer_count"], 15);
    assert_eq!(report("logits back --prompt the -o logits")["token_ids"], serde_json::json!([BOS, 259]));
    assert_mentions(fails(&mut workspace.command("inspect back")), &["no packed layers"]);
    assert_mentions(
        fails(&mut workspace.command("quantize dense/model.safetensors --samples 2 -o x")),
        &["model's folder"],
    );
}

#[test]
fn the_bytes_do_not_depend_on_the_threads() {
    let workspace = Tiny::new("qwen3").save();
    for threads in [1, 2, 7] {
        succeeds(
            &mut workspace
                .command(&format!("quantize dense --samples 6 --context 90 -o {threads} --threads {threads}")),
        );
        assert!(contents(&workspace.at(&threads.to_string())) == contents(&workspace.at("1")), "{threads} threads");
    }
}

#[test]
fn a_killed_run_leaves_no_output_and_its_rerun_the_same_bytes() {
    let workspace = Tiny::new("llama").save();
    succeeds(&mut workspace.command(&format!("{QUANTIZE} -o whole")));
    let mut command = workspace.command(&format!("{QUANTIZE} -o q"));
    // Each run lives a little longer than the last, until one finishes.
    let mut life = Duration::from_millis(5);
    while !workspace.at("q").exists() {
        let mut child = command.stdout(std::process::Stdio::null()).spawn().unwrap();
        std::thread::sleep(life);
        child.kill().unwrap();
        assert_ne!(child.wait().unwrap().code(), Some(1));
        life = life * 5 / 4;
    }
    assert!(contents(&workspace.at("q")) == contents(&workspace.at("whole")));
}

/// A limit on the size of files makes writes fail as a full disk does.
#[cfg(unix)]
#[test]
fn a_full_disk_leaves_no_output_and_the_work_is_kept() {
    use std::os::unix::process::CommandExt;

    let workspace = Tiny::new("llama").save();
    let line = |output: &str| format!("quantize dense --calibration text --samples 4 --context 64 -o {output}");
    succeeds(&mut workspace.command(&line("whole")));
    for (bytes, file) in [(50_000, "input-0"), (200_000, "model.safetensors")] {
        let mut limited = workspace.command(&line("q"));
        // SAFETY: the child only makes two system calls, which are safe between `fork` and `exec`.
        unsafe {
            limited.pre_exec(move || {
                libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
                libc::setrlimit(libc::RLIMIT_FSIZE, &libc::rlimit { rlim_cur: bytes, rlim_max: bytes });
                Ok(())
            })
        };
        assert_mentions(fails(&mut limited), &[file, "too large"]);
        assert!(!workspace.at("q").exists());
    }
    assert_mentions(succeeds(&mut workspace.command(&line("q"))).1, &["resuming"]);
    assert!(contents(&workspace.at("q")) == contents(&workspace.at("whole")));
}

#[test]
fn analyze_takes_a_model() {
    let workspace = Tiny::new("llama").save();
    let line = "analyze dense --calibration text --samples 8 --context 80 --json --layer";
    let report: Value =
        serde_json::from_str(&succeeds(&mut workspace.command(&format!("{line} *.1.mlp.up*"))).0).unwrap();
    let [layer] = &report["layers"].as_array().unwrap()[..] else { panic!("{report}") };
    let distortion = |curve: &str| layer["curves"][curve][3]["distortion"].as_f64().unwrap();
    assert!(layer["name"] == "model.layers.1.mlp.up_proj" && distortion("waterfilling") < distortion("trellis"));
    assert_mentions(fails(&mut workspace.command(&format!("{line} nothing"))), &["no linear layer"]);
}

#[test]
fn nothing_of_the_users_is_overwritten() {
    let workspace = Tiny::new("llama").save_as(watersic::FloatType::F32, 2);
    let before = contents(&workspace.at("dense"));
    for name in ["config.json", "model.safetensors"] {
        assert_mentions(
            fails(&mut workspace.command(&format!("logits dense --prompt a -o dense/{name}"))),
            &["another name"],
        );
    }
    assert_eq!(contents(&workspace.at("dense")), before);

    std::fs::create_dir(workspace.at("q.partial")).unwrap();
    ["watersic.lock", "notes"]
        .iter()
        .for_each(|name| std::fs::write(workspace.at("q.partial").join(name), "").unwrap());
    succeeds(&mut workspace.command(&format!("{QUANTIZE} -o q")));
    assert!(workspace.at("q.partial/notes").exists());
}

#[test]
fn unused_tensors_are_reported() {
    let workspace = Tiny::new("llama").with(serde_json::json!({"num_hidden_layers": 1})).save();
    let (_, warnings) = succeeds(&mut workspace.command("eval dense --text text --samples 1"));
    assert_mentions(warnings, &["model.layers.1.", "unused"]);
    let (report, _) = succeeds(&mut workspace.command(&format!("{QUANTIZE} -o q --json")));
    assert_mentions(&serde_json::from_str::<Value>(&report).unwrap()["warnings"][0], &["unused"]);
}

#[cfg(target_os = "linux")]
#[test]
fn what_is_too_large_is_refused_under_a_memory_cap() {
    let workspace = Tiny::new("llama").save();
    let write = |name: &str, parts: &[&[u8]]| std::fs::write(workspace.at(name), parts.concat()).unwrap();
    write("long", &["the cat ".repeat(4 << 20).as_bytes()]);
    write("list.json", &[b"[\n", &b"\"the cat sat on the mat\",\n".repeat(11 << 20), b"\"\"]"]);
    write("header", &[&(1_u64 << 40).to_le_bytes(), b"{}"]);
    let sizes = br#"{"a.weight":{"dtype":"U8","shape":[1099511627776],"data_offsets":[0,1099511627776]}}"#;
    write("sizes", &[&(sizes.len() as u64).to_le_bytes(), sizes]);
    write("counts.gguf", &[b"GGUF\x03\0\0\0", &(1_u64 << 40).to_le_bytes(), &(1_u64 << 40).to_le_bytes()]);
    for (line, words) in [
        ("eval dense --text long --samples 100000 --context 80", &["tokenizing", "GB"][..]),
        ("eval dense --text list.json", &["JSON list", "256 MiB"]),
        ("quantize dense --samples 65536 --context 256 -o q", &["calibrating", "GB"]),
        ("bench --shape 1000000x100000", &["benchmark", "GB"]),
        ("bench --tokens 1000000", &["benchmark", "GB"]),
        ("inspect header", &["header"]),
        ("inspect sizes", &["truncated"]),
        ("quantize counts.gguf -o q", &["counts.gguf"]),
    ] {
        let mut capped = std::process::Command::new("sh");
        let script = format!("ulimit -v 2000000 && ulimit -t 60 && exec \"$0\" {line} --threads 2");
        capped.current_dir(workspace.at("")).args(["-c", &script, env!("CARGO_BIN_EXE_watersic")]);
        assert_mentions(fails(&mut capped), words);
    }
    assert!(!workspace.at("q").exists() && !workspace.at("q.partial").exists());
}

#[test]
fn flags_that_do_not_go_together_exit_with_2() {
    let workspace = Tiny::new("llama").save();
    for (line, code) in [
        ("quantize dense --no-measure -o q", 2),
        ("bench --shape 64x64 --device cuda --kernel avx2", 2),
        ("inspect dense", 1),
    ] {
        assert_eq!(workspace.command(line).output().unwrap().status.code(), Some(code), "{line}");
    }
}

#[test]
fn a_newcomers_slip_is_answered_with_what_to_do() {
    let workspace = Tiny::new("llama").save();
    for (line, words) in [
        ("quantize dense/model.safetensors -o q", &["model's folder, dense"][..]),
        ("quantize dense/config.json -o q", &["model's folder, dense"]),
        ("analyze dense/model.safetensors", &["model's folder, dense"]),
        ("generate dense/model.safetensors --prompt a", &["model's folder, dense"]),
        ("quantize dense -o out/q.gguf", &["not a GGUF file", "name it out/q"]),
        ("logits dense --prompt a -o q.gguf", &["not GGUF", "q.safetensors"]),
        ("quantize dense --bits-for up_proj -o q", &["down_proj=5"]),
        ("quantize dense --shrink -o q", &["file of layers"]),
    ] {
        assert_mentions(fails(&mut workspace.command(line)), words);
    }
    assert_eq!(std::fs::read_dir(workspace.at("")).unwrap().count(), 2);
    assert_mentions(succeeds(&mut workspace.command("quantize --help")).0, &["Llama", "Mistral", "Qwen2", "Qwen3"]);
}

#[cfg(unix)]
#[test]
fn ctrl_c_says_that_the_same_command_resumes() {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Stdio;

    // The run waits for its text until it is interrupted.
    let workspace = Tiny::new("llama").save();
    let mut command = workspace.command("quantize dense --calibration - -o q");
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let _open_pipe = child.stdin.take();
    while !workspace.at("q.partial").exists() {
        assert!(child.try_wait().unwrap().is_none());
        std::thread::sleep(Duration::from_millis(5));
    }
    // SAFETY: the call takes no memory, and the process is our child, which has not been reaped.
    unsafe { libc::kill(child.id() as i32, libc::SIGINT) };
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.signal(), Some(libc::SIGINT));
    assert_mentions(String::from_utf8_lossy(&output.stderr), &["the same command resumes"]);
}

#[test]
fn a_file_of_layers_can_have_its_covariances_shrunk() {
    const K: usize = 64;
    let workspace = Tiny::new("llama").save();
    let (weights, tokens) = (gaussian(0, 128 * K), correlated(1, 96, K));
    let mut covariance = Covariance::new(K).unwrap();
    covariance.add(&tokens).unwrap();
    let matrix: Vec<f32> = covariance.to_matrix().unwrap().iter().map(|&value| value as f32).collect();
    let weight = ("a.weight", &[128, K][..], &weights[..]);
    save_tensors(&workspace.at("tokens"), &[weight, ("a.activations", &[96, K], &tokens)]);
    save_tensors(&workspace.at("matrix"), &[weight, ("a.covariance", &[K, K], &matrix)]);

    let packed = |arguments: &str| {
        succeeds(&mut workspace.command(&format!("quantize {arguments} -o packed")));
        PackedFile::open(workspace.at("packed")).unwrap().layer("a").unwrap().dequantize().unwrap()
    };
    let expected = encode(&weights, &covariance.shrunk().unwrap(), &Options::new(4.0)).unwrap().layer;
    assert!(packed("tokens --shrink") == expected.dequantize().unwrap());
    // Weaker correlations leave less room to hide error, so the weights themselves come out closer.
    assert!(
        relative_error(&packed("matrix --shrink --tokens 96"), &weights)
            < 0.9 * relative_error(&packed("matrix"), &weights)
    );
    assert_mentions(
        fails(&mut workspace.command("quantize matrix --shrink -o packed")),
        &["a.activations", "--tokens"],
    );
}

#[test]
fn control_characters_in_a_name_do_not_reach_the_terminal() {
    let workspace = Tiny::new("llama").save();
    let [weight, tokens] = ["weight", "activations"].map(|part| format!("a\x1b[31m\n\u{9b}b.{part}"));
    save_tensors(
        &workspace.at("layers"),
        &[(&weight, &[64, 8], &gaussian(0, 512)), (&tokens, &[2, 8], &gaussian(1, 16))],
    );
    for line in ["quantize layers -o packed", "inspect packed", "analyze layers", "analyze layers --layer other"] {
        let output = workspace.command(line).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(said.contains(r"a\u{1b}[31m\n\u{9b}b") && !said.contains(['\x1b', '\u{9b}']), "{said}");
    }
}
