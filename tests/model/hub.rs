//! Hub ids, against a cache laid out by hand and a mock hub on the loopback interface.
#![cfg(unix)]

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use watersic::FloatType;

use crate::common::*;
use crate::mock_hub::*;
use crate::tiny::*;

const REPOSITORY: &str = "hf/hub/models--owner--tiny";
const AT_ONCE: &str = "retry-after: 0\r\n";

fn eval(workspace: &Workspace, model: &str) -> Command {
    workspace.command(&format!("eval {model} --text text --samples 1 --context 20"))
}

/// The model `dense` on a hub, and nothing in the cache yet.
struct Scene {
    workspace: Workspace,
    hub: Hub,
    weights: Vec<u8>,
    blob: PathBuf,
}

impl Scene {
    fn new() -> Self {
        let workspace = Tiny::new("llama").save_as(FloatType::BF16, 1);
        let files = contents(&workspace.at("dense"));
        let weights = files[WEIGHTS].clone();
        let blob = workspace.at(REPOSITORY).join("blobs").join(tag(WEIGHTS, &weights));
        Self { workspace, hub: Hub::start(files), weights, blob }
    }

    fn eval(&self) -> Command {
        self.hub.connect(eval(&self.workspace, "owner/tiny"))
    }

    fn leave_unfinished(&self, bytes: &[u8]) {
        fs::create_dir_all(self.blob.parent().unwrap()).unwrap();
        fs::write(self.blob.with_extension("incomplete"), bytes).unwrap();
    }

    /// The first byte of each request for the weights.
    fn starts(&self) -> Vec<usize> {
        self.hub.take_fetched().into_iter().filter(|(name, _)| name == WEIGHTS).map(|(_, start)| start).collect()
    }

    #[track_caller]
    fn assert_cached(&self) {
        assert!(fs::read(&self.blob).unwrap() == self.weights && !self.blob.with_extension("incomplete").exists());
    }
}

#[test]
fn a_cache_of_symbolic_links_gives_the_same_bytes() {
    let workspace = Tiny::new("llama").save_as(FloatType::BF16, 2);
    let repository = workspace.at("cache/models--owner--tiny");
    let snapshot = repository.join("snapshots").join(COMMIT);
    [&snapshot, &repository.join("blobs"), &repository.join("refs")]
        .iter()
        .for_each(|path| fs::create_dir_all(path).unwrap());
    fs::write(repository.join("refs/main"), COMMIT).unwrap();
    for (blob, (name, bytes)) in contents(&workspace.at("dense")).into_iter().enumerate() {
        fs::write(repository.join(format!("blobs/{blob}")), bytes).unwrap();
        std::os::unix::fs::symlink(format!("../../blobs/{blob}"), snapshot.join(name)).unwrap();
    }
    for (model, output) in [("dense", "a"), ("owner/tiny", "b"), (&format!("owner/tiny@{COMMIT}"), "c")] {
        let line = format!("quantize {model} --calibration text --samples 4 --context 64 -o {output}");
        succeeds(workspace.command(&line).env("HF_HUB_CACHE", workspace.at("cache")));
        assert!(contents(&workspace.at(output)) == contents(&workspace.at("a")));
    }
    assert_mentions(fails(&mut eval(&workspace, "owner/tiny")), &["not a local", "HF_HUB_OFFLINE"]);
}

#[test]
fn only_what_is_needed_is_downloaded_and_only_once() {
    for is_mirror in [false, true] {
        let workspace = Tiny::new("llama").save_as(FloatType::BF16, 2);
        for (name, text) in [("USE POLICY.md", "Be kind."), ("additional_chat_templates/a.jinja", "a")] {
            workspace.put(&format!("dense/{name}"), text);
        }
        let (needed, expected) = (contents(&workspace.at("dense")), succeeds(&mut eval(&workspace, "dense")).0);
        let others =
            ["consolidated.safetensors", "original/model.pth", "original/params.json", "train.jsonl", ".gitattributes"];
        let hub = Hub::start(needed.clone().into_iter().chain(others.map(|name| (name.into(), vec![0]))).collect());
        hub.state().is_mirror = is_mirror;
        let online = |model| hub.connect(eval(&workspace, model));
        assert_mentions(fails(online("owner/tiny").env_remove("HF_TOKEN")), &["401", "HF_TOKEN"]);
        assert_mentions(fails(&mut online("owner/other")), &["not a local", "404"]);

        assert_eq!(succeeds(&mut online("owner/tiny")).0, expected);
        let snapshot = workspace.at(REPOSITORY).join("snapshots").join(COMMIT);
        assert!(contents(&snapshot) == needed && !hub.state().store_saw_token);
        assert!(
            fs::read_link(snapshot.join("additional_chat_templates/a.jinja")).unwrap().starts_with("../../../blobs")
        );
        assert_eq!(fs::read_to_string(workspace.at(REPOSITORY).join("refs/main")).unwrap(), COMMIT);

        hub.take_fetched();
        assert_eq!(succeeds(&mut online("owner/tiny")).0, expected);
        assert_mentions(succeeds(online("owner/tiny").env_remove("HF_TOKEN")).1, &["from the cache", "401"]);
        assert_eq!(succeeds(&mut eval(&workspace, "owner/tiny")).0, expected);
        assert!(hub.take_fetched().is_empty());
    }
}

#[test]
fn what_cannot_be_used_is_refused_before_its_weights_are_fetched() {
    let workspace = Tiny::new("gemma").save();
    let hub = Hub::start(contents(&workspace.at("dense")));
    let refusal = || fails(&mut hub.connect(eval(&workspace, "owner/tiny")));
    assert_mentions(refusal(), &["gemma", "not supported"]);
    assert_eq!(hub.take_fetched(), [("config.json".into(), 0)]);
    for (name, text, words) in [
        ("adapter_config.json", r#"{"base_model_name_or_path": "owner/base"}"#, ["adapter", "owner/base"]),
        ("tiny.Q4_0.gguf", "", ["tiny.Q4_0.gguf", "hf download"]),
    ] {
        hub.state().files = [(name.into(), text.into())].into();
        assert_mentions(refusal(), &words);
    }

    let scene = Scene::new();
    scene.hub.state().claimed_size = Some(50_000_000_001);
    assert_mentions(fails(&mut scene.eval()), &[WEIGHTS, "50 GB", "Xet"]);
    assert!(scene.starts().is_empty());
}

#[test]
fn a_download_goes_on_from_where_it_was_whatever_it_meets() {
    let scene = Scene::new();
    scene.leave_unfinished(&scene.weights[..40_000]);
    scene.hub.state().listing_faults.push_back(Fault::Status(429, "ratelimit: \"api\";r=0;t=0\r\nretry-after: 7\r\n"));
    scene.hub.state().weight_faults = [Fault::Status(503, AT_ONCE), Fault::Cut(1000), Fault::Stall(500)].into();
    let (_, warnings) = succeeds(scene.eval().env("HF_HUB_DOWNLOAD_TIMEOUT", "2"));
    assert_mentions(warnings, &["rate limit; trying again in 1 s", "503", "timed out"]);
    assert_eq!(scene.starts(), [40_000, 40_000, 41_000, 41_500]);
    scene.assert_cached();
}

#[test]
fn wrong_bytes_never_enter_the_cache() {
    let size = Scene::new().weights.len();
    for (unfinished, faults, starts) in [
        (100, &[Fault::IgnoredRange][..], &[0][..]),
        (100, &[], &[100, 0]),
        (size, &[], &[0]),
        (size + 1, &[], &[0]),
        (0, &[Fault::FlippedBit], &[0, 0]),
    ] {
        let scene = Scene::new();
        scene.leave_unfinished(&vec![7; unfinished]);
        scene.hub.state().weight_faults.extend(faults);
        succeeds(&mut scene.eval());
        assert_eq!(scene.starts(), starts);
        scene.assert_cached();
    }
    let scene = Scene::new();
    scene.hub.state().weight_faults = [Fault::FlippedBit; 9].into();
    assert_mentions(fails(&mut scene.eval()), &[WEIGHTS, "hash"]);
    assert!(!scene.blob.exists());
}

#[test]
fn a_lasting_failure_is_named_for_what_it_is() {
    for (fault, tries, words) in [
        (Fault::Status(503, AT_ONCE), 6, &["6 tries", "503"][..]),
        (Fault::Status(429, "retry-after: 86400\r\n"), 1, &["rate limit", "86400 s"]),
        (Fault::Status(403, "x-error-code: GatedRepo\r\n"), 1, &["gated", "ask for access"]),
    ] {
        let scene = Scene::new();
        scene.hub.state().weight_faults = [fault; 9].into();
        let message = fails(&mut scene.eval());
        assert_mentions(message.lines().last().unwrap(), words);
        assert!(!message.contains("HF_TOKEN") && scene.starts().len() == tries, "{message}");
    }
}

#[test]
fn a_damaged_or_edited_file_in_the_cache_is_neither_used_nor_replaced() {
    let scene = Scene::new();
    succeeds(&mut scene.eval());
    let mut flipped = scene.weights.clone();
    *flipped.last_mut().unwrap() ^= 1;
    for damaged in [[&scene.weights[..40_000], &scene.weights].concat(), flipped] {
        fs::write(&scene.blob, &damaged).unwrap();
        for mut command in [eval(&scene.workspace, "owner/tiny"), scene.eval()] {
            assert_mentions(fails(&mut command), &[WEIGHTS, "damaged or edited", "delete"]);
        }
        assert!(fs::read(&scene.blob).unwrap() == damaged);
        fs::remove_file(&scene.blob).unwrap();
        succeeds(&mut scene.eval());
        scene.assert_cached();
    }
    let settings = scene.workspace.at(REPOSITORY).join("snapshots").join(COMMIT).join("tokenizer_config.json");
    fs::write(&settings, "{}").unwrap();
    for mut command in [eval(&scene.workspace, "owner/tiny"), scene.eval()] {
        assert_mentions(fails(&mut command), &["tokenizer_config.json", "damaged or edited"]);
    }
    assert_eq!(fs::read_to_string(settings).unwrap(), "{}");
}

#[test]
fn a_cache_that_cannot_be_added_to_is_still_of_use() {
    let scene = Scene::new();
    succeeds(&mut scene.eval());
    // A file in the place of a folder stops even root from writing.
    fs::remove_dir_all(scene.workspace.at("hf/hub/.locks")).unwrap();
    scene.workspace.put("hf/hub/.locks", "");
    scene.hub.state().files.insert("README.md".into(), b"A card".into());
    assert_mentions(succeeds(&mut scene.eval()).1, &["README.md", "left out"]);
    scene.hub.state().files.insert("chat_template.jinja".into(), b"A template".into());
    assert_mentions(fails(&mut scene.eval()), &["chat_template.jinja could not be downloaded"]);
}

#[test]
fn the_lock_of_another_program_is_waited_for() {
    let scene = Scene::new();
    let name = format!("hf/hub/.locks/models--owner--tiny/{}.lock", tag(WEIGHTS, &scene.weights));
    scene.workspace.put(&name, "");
    let lock = File::open(scene.workspace.at(&name)).unwrap();
    lock.lock().unwrap();
    let mut child = scene.eval().stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("waiting for another program")));

    fs::write(&scene.blob, &scene.weights).unwrap();
    lock.unlock().unwrap();
    assert!(child.wait().unwrap().success() && scene.starts().is_empty());
}

#[test]
fn variables_mean_what_they_do_in_python() {
    let scene = Scene::new();
    let run = |variables: &[(&str, &str)]| {
        let mut command = scene.eval();
        command.env_remove("HF_TOKEN").env("HOME", scene.workspace.at("home")).env("NAME", "named");
        command.envs(variables.iter().copied());
        command
    };
    scene.workspace.put("home/secret", format!("\u{feff}{TOKEN}\r\n"));
    scene.workspace.put("home/a/token", format!("{TOKEN}\n"));
    for (variables, cache) in [
        (&[("HF_HOME", "~/a")][..], "home/a/hub"),
        (&[("HF_TOKEN_PATH", "~/secret"), ("HF_HUB_CACHE", "$HOME/${NAME}")], "home/named"),
        (&[("HUGGING_FACE_HUB_TOKEN", TOKEN), ("HUGGINGFACE_HUB_CACHE", "old"), ("HTTPS_PROXY", "127.0.0.1:1")], "old"),
        (&[("HF_TOKEN", TOKEN), ("HF_HUB_DISABLE_SYMLINKS", "1")], "hf/hub"),
    ] {
        succeeds(&mut run(variables));
        let weights = scene.workspace.at(&format!("{cache}/models--owner--tiny/snapshots/{COMMIT}/{WEIGHTS}"));
        assert!(weights.exists() && weights.is_symlink() == (cache != "hf/hub"), "{cache}");
    }
    for (variables, word) in [
        (&[("HF_HUB_DISABLE_IMPLICIT_TOKEN", "1")][..], "401"),
        (&[("HF_HUB_OFFLINE", ""), ("TRANSFORMERS_OFFLINE", "yes")], "TRANSFORMERS_OFFLINE"),
        (&[("HF_HUB_ETAG_TIMEOUT", "soon")], "HF_HUB_ETAG_TIMEOUT"),
    ] {
        assert_mentions(fails(run(variables).env("HF_TOKEN", TOKEN).env("HF_HOME", "new")), &[word]);
    }
}

#[test]
fn a_private_certificate_authority_is_trusted_once_it_is_named() {
    let mut own = CertificateParams::default();
    own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    own.distinguished_name.push(DnType::CommonName, "a private authority");
    let authority = CertifiedIssuer::self_signed(own, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority).unwrap();
    #[allow(deprecated, reason = "it is the client's provider")]
    let tls = rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let tls = tls.with_single_cert(vec![certificate.der().clone()], PrivateKeyDer::Pkcs8(key.serialize_der().into()));

    let workspace = Tiny::new("llama").save();
    workspace.put("authority.pem", authority.pem());
    let hub = Hub::start_with(contents(&workspace.at("dense")), Some(tls.unwrap()));
    let online = || hub.connect(eval(&workspace, "owner/tiny"));
    let refusal = fails(&mut online());
    assert!(
        refusal.contains("not trusted") && refusal.contains("SSL_CERT_FILE") && !refusal.contains("again"),
        "{refusal}"
    );
    succeeds(online().env("SSL_CERT_FILE", "authority.pem"));
}

#[test]
fn a_mistyped_path_is_not_taken_for_a_hub_id() {
    let workspace = Tiny::new("llama").save();
    for path in ["dens", "./a/b", "dense/inner", "a/b/c", "models/m.gguf", "a/b@../c"] {
        let message = fails(&mut eval(&workspace, path));
        assert!(message.contains(path) && message.contains("No such file") && !message.contains("hub"), "{message}");
    }
    assert_mentions(fails(&mut eval(&workspace, "https://example.org/owner/tiny")), &["URL", "owner/name"]);
}
