//! Calibration and evaluation text as people save it. Equal perplexities stand for equal tokens.

use std::fs;

use serde_json::{Value, json};
use watersic::model::{EvalOptions, evaluate};

use crate::common::*;
use crate::tiny::*;

fn perplexity(workspace: &Workspace, name: &str, bytes: impl AsRef<[u8]>) -> watersic::Result<(usize, f64)> {
    fs::write(workspace.at(name), bytes).unwrap();
    let found = evaluate(&workspace.open("dense"), workspace.at(name), &EvalOptions::new().context(100), drop)?;
    Ok((found.tokens, found.perplexity))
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
    let cases: [(&str, Vec<u8>); 11] = [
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
