//! `watersic doctor` on a GPU, and with failures planted in the stand-in.

use std::process::Command;

use serde_json::Value;
use watersic::Codebook;
use watersic::format::FileWriter;

use crate::common::*;

fn doctor(options: &str) -> Command {
    let mut command = watersic(&std::env::temp_dir(), &format!("doctor --quick --gpu 0 --json {options}"));
    command.env("GPU_SIM_DEVICES", "90/6");
    command
}

fn report_of(command: &mut Command, passes: bool) -> Value {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(i32::from(!passes)), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn checks<'a>(report: &'a Value, status: &str) -> Vec<(&'a str, &'a str)> {
    let own = report["checks"].as_array().unwrap().iter().filter(|check| check["status"] == status);
    own.map(|check| (check["name"].as_str().unwrap(), check["detail"].as_str().unwrap())).collect()
}

pub fn streams_and_graphs_pass_and_the_tables_are_whole() {
    let report = report_of(&mut doctor("--only streams --bench"), true);
    assert!(report["gpus"][0]["architecture"].as_str().unwrap().starts_with("sm_"));
    assert!(checks(&report, "passed").iter().any(|(name, _)| name.contains("chain")));
    let timings = report["timings"].as_array().unwrap();
    assert!(timings.iter().all(|cell| cell["seconds"].as_f64().unwrap() > 0.0));
    let at_two_bits = timings.iter().filter(|cell| cell["column"] == "trellis 2 bits");
    assert_eq!(at_two_bits.count(), 4, "two tables of two rows");
}

pub fn a_fault_a_hang_and_a_wrong_result_are_named_and_the_rest_goes_on() {
    let plants = "fault:ws_dequantize_int,hang:ws_lookup_trellis,skip:ws_experts_window";
    let report = report_of(doctor("--only kernels --timeout 8").env("GPU_SIM_PLANT", plants), false);
    let [fault, hang, wrong] = checks(&report, "failed")[..] else { panic!("{report:#}") };
    assert_eq!([fault.0, hang.0, wrong.0], ["ws_dequantize_int", "ws_lookup_trellis", "ws_experts_window"]);
    assert_mentions(fault.1, &["180 x 300", "ILLEGAL_ADDRESS"]);
    assert_mentions(hang.1, &["180 x 300", "hung"]);
    assert_mentions(wrong.1, &["70 x 200", "wrong result"]);

    let image = std::fs::read(concat!(env!("OUT_DIR"), "/watersic.fatbin")).unwrap();
    let image = String::from_utf8_lossy(&image);
    let names = [checks(&report, "passed"), vec![fault, hang, wrong]].concat();
    for kernel in image.split(".entry ").skip(1).map(|rest| rest.split('(').next().unwrap()) {
        assert!(names.iter().any(|(name, _)| *name == kernel), "{kernel} was not checked");
    }
}

pub fn a_models_block_is_checked_in_a_servers_groups() {
    let (file, mut writer) = (tempfile::NamedTempFile::new().unwrap(), FileWriter::new());
    let attention = ["q", "k", "v", "o"].map(|name| format!("self_attn.{name}_proj"));
    let experts = [0, 1].map(|number| ["gate", "up", "down"].map(|name| format!("mlp.experts.{number}.{name}_proj")));
    for (seed, name) in (0..).zip(attention.iter().chain(experts.as_flattened())) {
        for block in [0, 1] {
            let layer = random_layer(seed, Codebook::Trellis, 70, 70, &EVERY_WIDTH);
            writer.add_layer(&format!("layers.{block}.{name}"), &layer).unwrap();
        }
    }
    writer.save_packed(file.path()).unwrap();
    let report = report_of(doctor("--only model --block 1 --model").arg(file.path()), true);
    let names: Vec<_> =
        checks(&report, "passed").iter().filter_map(|(name, _)| name.strip_prefix("layers.1.")).collect();
    assert_eq!(names, ["mlp.experts", "self_attn.o_proj", "self_attn.q_proj+k_proj+v_proj"]);
    assert_mentions(fails(doctor("--block 2 --model").arg(file.path())), &["no packed layers in block 2"]);
}

pub fn no_gpu_is_explained_and_an_unsuitable_one_fails() {
    let plain = || watersic(&std::env::temp_dir(), "doctor --only cpu");
    let (text, _) = succeeds(plain().env("GPU_SIM_DEVICES", ""));
    assert_mentions(text, &["nothing failed", "sees no GPU", "| cpu |", "| torch |"]);
    assert_mentions(fails(plain().env("GPU_SIM_DEVICES", "75")), &["FAILED", "sm_75"]);
    assert_mentions(fails(plain().env("GPU_SIM_DRIVER_VERSION", "12040")), &["FAILED", "newer driver"]);
    assert_mentions(fails(doctor("--only cpu").env("GPU_SIM_DEVICES", "")), &["GPU 0 was asked for"]);
}
