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

#[test]
fn every_encoding_and_container_gives_the_same_tokens() {
    let (workspace, text) = (Tiny::new("llama").save(), prose(3, 60) + "end");
    let expected = perplexity(&workspace, "clean", &text).unwrap();
    let (marked, windows) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    let records = |key: &str| text.lines().map(|line| json!({"id": 1, key: line})).collect::<Vec<_>>();
    let lines = |key: &str, end: &str| records(key).iter().map(|record| format!("{record}{end}")).collect::<String>();
    let latin = |letter: char| match letter {
        '€' => 0x80,
        '“' => 0x93,
        '”' => 0x94,
        _ => letter as u8,
    };
    let cases: [(&str, Vec<u8>); 16] = [
        ("mark", marked.clone().into()),
        ("crlf", windows.clone().into()),
        ("little", utf16(&marked, u16::to_le_bytes)),
        ("big", utf16(&marked, u16::to_be_bytes)),
        ("unmarked", utf16(&windows, u16::to_le_bytes)),
        ("1252", windows.chars().map(latin).collect()),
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
        let (score, warnings) = workspace.score(name, bytes).unwrap();
        assert_eq!((score, warnings.contains("Windows-1252")), (expected, name == "1252"), "{name}");
    }
    assert_ne!(perplexity(&workspace, "other", text.replace('é', "e")).unwrap(), expected);
}

#[test]
fn conversations_go_through_the_chat_template() {
    let workspace = Tiny::new("llama").save();
    let record = json!({"messages": [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Yes?"}]});
    let expected = perplexity(&workspace, "plain", "<s>[USER]Hi[ASSISTANT]Yes?").unwrap();
    assert_eq!(perplexity(&workspace, "chat.jsonl", record.to_string()).unwrap(), expected);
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
    assert_mentions(fails(&mut eval("dense")), &["folder", "one file"]);
}

#[test]
fn what_is_not_usable_text_is_named() {
    let workspace = Tiny::new("llama").save();
    for (name, bytes, words) in [
        ("empty", &b""[..], &["empty", "no text"][..]),
        ("blank", b"\xef\xbb\xbf \r\n\r\n", &["no text"]),
        ("packed", b"\x1f\x8b\x08\0", &["gzip"]),
        ("table", b"PAR1\x15\x04", &["Parquet"]),
        ("binary", b"\0\0\0\0\x01\x02", &["zero bytes"]),
        ("cyrillic", &b"\xcf\xf0\xe8\xe2\xe5\xf2 ".repeat(9), &["save it as UTF-8"]),
        ("damaged", b"caf\xc3\xa9 caf\xc3\xa9\nca\xff", &["line 2", "UTF-8"]),
        ("cut.jsonl", b"{\"text\": \"a\"}\n{\"text\": \"b", &["JSON Lines", "line 2"]),
        ("keys.jsonl", b"{\"text\": \"a\"}\n{\"body\": \"b\"}", &["record 2", "`text`", "body"]),
    ] {
        assert_mentions(perplexity(&workspace, name, bytes).unwrap_err(), words);
    }
}
