//! Calibration and evaluation text as people save it. Equal perplexities stand for equal tokens.

use std::io::Write;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::common::*;
use crate::tiny::*;

fn perplexity(workspace: &Workspace, name: &str, bytes: impl AsRef<[u8]>) -> watersic::Result<(usize, f64)> {
    workspace.score(name, bytes).map(|(score, _)| score)
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).and_then(|()| encoder.finish()).unwrap()
}

/// As `zstd --long=28` writes a stream.
fn long_zstd(text: &str) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.window_log(28).and_then(|()| encoder.write_all(text.as_bytes())).and_then(|()| encoder.finish()).unwrap()
}

fn bzip2(text: &str) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).unwrap()
}

#[test]
fn every_encoding_and_container_gives_the_same_tokens() {
    let (workspace, text) = (Tiny::new("llama").save(), prose(3, 60) + "end");
    let expected = perplexity(&workspace, "clean", &text).unwrap();
    let (marked, windows) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    let records = |key: &str| text.lines().map(|line| json!({"id": 1, key: line})).collect::<Vec<_>>();
    let lines = |key: &str, end: &str| records(key).iter().map(|record| format!("{record}{end}")).collect::<String>();
    let cases: [(&str, Vec<u8>); 19] = [
        ("mark", marked.clone().into()),
        ("crlf", windows.clone().into()),
        ("little", utf16(&marked, u16::to_le_bytes)),
        ("big", utf16(&marked, u16::to_be_bytes)),
        ("string lines", text.lines().map(|line| format!("{}\n", json!(line))).collect::<String>().into()),
        ("padded", [gzip(&text), vec![0; 512]].concat()),
        ("pzstd", [b"\x50\x2a\x4d\x18\x01\0\0\0\0".into(), zstd::encode_all(text.as_bytes(), 1).unwrap()].concat()),
        ("long window", long_zstd(&text)),
        ("text.bz2", bzip2(&text)),
        ("a.jsonl", lines("text", "\n").into()),
        ("unnamed", format!("\u{feff}\r\n{}", lines("content", "\r\n\r\n")).into()),
        ("b.JSONL", utf16(&format!("\u{feff}{}", lines("text", "\r\n")), u16::to_le_bytes)),
        ("one.jsonl", json!(windows).to_string().into()),
        ("list.json", format!("{:#}", Value::from(records("text"))).into()),
        ("unnamed list", format!("{:#}", Value::from(records("text"))).into()),
        ("unnamed strings", json!(text.lines().collect::<Vec<_>>()).to_string().into()),
        ("c4.json.gz", gzip(lines("text", "\n"))),
        ("two members", [gzip(&text.as_bytes()[..9]), gzip(&text.as_bytes()[9..])].concat()),
        ("pile.jsonl.zst", zstd::encode_all(lines("text", "\n").as_bytes(), 1).unwrap()),
    ];
    for (name, bytes) in cases {
        assert_eq!(perplexity(&workspace, name, bytes).unwrap(), expected, "{name}");
    }
    assert_ne!(perplexity(&workspace, "other", text.replace('é', "e")).unwrap(), expected);
}

#[test]
fn conversations_go_through_the_chat_template() {
    let workspace = Tiny::new("llama").save();
    let record = json!({"messages": [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Yes?"}]});
    let expected = perplexity(&workspace, "plain", "<s>[USER]Hi[ASSISTANT]Yes?").unwrap();
    assert_eq!(perplexity(&workspace, "chat.jsonl", record.to_string()).unwrap(), expected);
    for bare in [record["messages"].clone(), json!([record["messages"]])] {
        assert_eq!(perplexity(&workspace, "bare", bare.to_string()).unwrap(), expected);
    }
}

#[cfg(unix)]
#[test]
fn text_can_come_through_a_pipe() {
    let (workspace, text) = (Tiny::new("llama").save(), prose(3, 60));
    workspace.put("file", &text);
    let eval = |path: &str| workspace.command(&format!("eval dense --text {path} --samples 2 --context 50 --json"));
    let expected = succeeds(&mut eval("file")).0;
    for (path, bytes) in [("-", text.clone().into()), ("/dev/stdin", gzip(json!({"text": text}).to_string()))] {
        let mut child = eval(path).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(&bytes).unwrap();
        assert_eq!(child.wait_with_output().unwrap().stdout, expected.as_bytes(), "{path}");
    }
    assert_mentions(fails(&mut eval("-")), &["standard input", "no text"]);
    assert_mentions(fails(&mut eval("dense")), &["folder", "files of text"]);
}

#[test]
fn what_is_not_usable_text_is_named() {
    let workspace = Tiny::new("llama").save();
    for (name, bytes, words) in [
        ("empty", &b""[..], &["empty", "no text"][..]),
        ("blank", b"\xef\xbb\xbf \r\n\r\n", &["no text"]),
        ("packed", b"\x1f\x8b\x08\0", &["gzip"]),
        ("table", b"PAR1\x15\x04", &["Parquet"]),
        ("binary", b"\0\0\0\0\x01\x02", &["line 1", "UTF-8"]),
        ("unmarked", b"a\0b\0", &["line 1", "save it as UTF-8"]),
        ("western", b"tea\ncaf\xe9 au lait", &["line 2", "save it as UTF-8"]),
        ("cyrillic", &b"\xcf\xf0\xe8\xe2\xe5\xf2 ".repeat(9), &["save it as UTF-8"]),
        ("damaged", b"caf\xc3\xa9 caf\xc3\xa9\nca\xff", &["line 2", "UTF-8"]),
        ("cut.jsonl", b"{\"text\": \"a\"}\n{\"text\": \"b", &["JSON Lines", "line 2"]),
        ("keys.jsonl", b"{\"text\": \"a\"}\n{\"body\": \"b\"}", &["record 2", "`text`", "body"]),
    ] {
        assert_mentions(perplexity(&workspace, name, bytes).unwrap_err(), words);
    }
}

#[test]
fn a_small_file_that_unpacks_to_too_much_is_refused() {
    let workspace = Tiny::new("llama").save();
    let ids = zstd::encode_all("0,".repeat(1 << 19).as_bytes(), 1).unwrap().repeat(100);
    let bomb = [zstd::encode_all(&br#"{"text": "a", "ids": ["#[..], 1).unwrap(), ids].concat();
    assert_mentions(perplexity(&workspace, "ids.jsonl.zst", bomb).unwrap_err(), &["200 times"]);
}
