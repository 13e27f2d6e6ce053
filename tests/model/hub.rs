//! Hub ids, against a cache laid out by hand and a mock hub on the loopback interface.
#![cfg(unix)]

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;
use std::sync::{Arc, Mutex};

use serde_json::json;
use watersic::FloatType;

use crate::common::*;
use crate::tiny::*;

const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";
const TOKEN: &str = "made-up-token";

fn eval(workspace: &Workspace, model: &str) -> Command {
    workspace.command(&format!("eval {model} --text text --samples 1 --context 20"))
}

/// Serves one gated repository, `owner/tiny`, and lists the files that were fetched.
struct Mock {
    endpoint: String,
    fetched: Arc<Mutex<Vec<String>>>,
}

impl Mock {
    fn start(files: BTreeMap<String, Vec<u8>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { endpoint: format!("http://{}/", listener.local_addr().unwrap()), fetched: Arc::default() };
        let siblings: Vec<_> = files.keys().map(|name| json!({"rfilename": name})).collect();
        let (listing, fetched) = (json!({"sha": COMMIT, "siblings": siblings}).to_string(), Arc::clone(&mock.fetched));
        std::thread::spawn(move || {
            for mut stream in listener.incoming().map(Result::unwrap) {
                let request: Vec<_> =
                    BufReader::new(&stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
                let has = |header: &str| request.iter().any(|line| line.eq_ignore_ascii_case(header));
                let path = request[0].split(' ').nth(1).unwrap();
                let file = path
                    .strip_prefix(&format!("/owner/tiny/resolve/{COMMIT}/"))
                    .and_then(|name| files.get_key_value(name));
                let (status, headers, body): (_, _, &[u8]) = match file {
                    _ if !has(&format!("authorization: Bearer {TOKEN}")) => (401, String::new(), b""),
                    Some((name, bytes)) if has("range: bytes=0-0") => {
                        let (tag, size) = (name.replace('.', "-"), bytes.len());
                        (
                            206,
                            format!(
                                "etag: \"{tag}\"\r\nx-repo-commit: {COMMIT}\r\ncontent-range: bytes 0-0/{size}\r\n"
                            ),
                            &bytes[..1],
                        )
                    }
                    Some((name, bytes)) => {
                        fetched.lock().unwrap().push(name.clone());
                        (200, String::new(), bytes)
                    }
                    None if path == "/api/models/owner/tiny/revision/main" => (200, String::new(), listing.as_bytes()),
                    None => (404, String::new(), b""),
                };
                let head = format!(
                    "HTTP/1.1 {status} Mock\r\n{headers}content-length: {}\r\nconnection: close\r\n\r\n",
                    body.len()
                );
                stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
            }
        });
        mock
    }

    fn eval(&self, workspace: &Workspace, model: &str) -> Command {
        let mut command = eval(workspace, model);
        command.env("HF_ENDPOINT", &self.endpoint).env("HF_HUB_OFFLINE", "0").env("HF_TOKEN", TOKEN);
        for proxy in ["ALL_PROXY", "HTTP_PROXY", "HTTPS_PROXY"] {
            command.env_remove(proxy).env_remove(proxy.to_lowercase());
        }
        command
    }

    fn take_fetched(&self) -> Vec<String> {
        std::mem::take(&mut self.fetched.lock().unwrap())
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
    let workspace = Tiny::new("llama").save_as(FloatType::BF16, 2);
    let (needed, expected) = (contents(&workspace.at("dense")), succeeds(&mut eval(&workspace, "dense")).0);
    let mock = Mock::start(needed.clone().into_iter().chain([("consolidated.safetensors".into(), vec![0])]).collect());
    assert_mentions(fails(mock.eval(&workspace, "owner/tiny").env_remove("HF_TOKEN")), &["401", "HF_TOKEN"]);
    assert_mentions(fails(&mut mock.eval(&workspace, "owner/other")), &["not a local", "404"]);

    assert_eq!(succeeds(&mut mock.eval(&workspace, "owner/tiny")).0, expected);
    let mut fetched = mock.take_fetched();
    fetched.sort();
    assert!(fetched.iter().eq(needed.keys()));
    assert_eq!(succeeds(&mut mock.eval(&workspace, "owner/tiny")).0, expected);
    assert_eq!(succeeds(mock.eval(&workspace, "owner/tiny").env_remove("HF_TOKEN")).0, expected);
    assert_eq!(succeeds(&mut eval(&workspace, "owner/tiny")).0, expected);
    assert!(mock.take_fetched().is_empty());
}

#[test]
fn an_unsupported_model_is_refused_before_its_weights_are_fetched() {
    let workspace = Tiny::new("gemma").save();
    let mock = Mock::start(contents(&workspace.at("dense")));
    assert_mentions(fails(&mut mock.eval(&workspace, "owner/tiny")), &["gemma", "not supported"]);
    assert_eq!(mock.take_fetched(), ["config.json"]);
}

#[test]
fn a_mistyped_path_is_not_taken_for_a_hub_id() {
    let workspace = Tiny::new("llama").save();
    for path in ["dens", "./a/b", "dense/inner", "a/b/c", "models/m.gguf", "a/b@../c"] {
        let message = fails(&mut eval(&workspace, path));
        assert!(message.contains(path) && message.contains("No such file") && !message.contains("hub"), "{message}");
    }
}
