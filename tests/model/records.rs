//! The records of data sets. Equal perplexities stand for equal tokens.

use std::fs;
use std::sync::Arc;

use parquet::basic::Compression;
use parquet::data_type::{ByteArray, ByteArrayType};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use serde_json::{Value, json};
use watersic::encode::Covariance;
use watersic::model::{Calibration, for_each_layer};

use crate::common::*;
use crate::tiny::*;

fn chat(turns: &[(&str, Value)]) -> Value {
    turns.iter().map(|(role, content)| json!({"role": role, "content": content})).collect()
}

#[test]
fn every_form_of_record_gives_its_text() {
    let workspace = Tiny::new("llama").save();
    let messages = chat(&[("user", json!("Add\n\n1 2")), ("assistant", json!("3"))]);
    let parts = json!([{"type": "text", "text": "Add\n\n"}, {"type": "text", "text": "1 2"}]);
    let shared = json!([{"from": "human", "value": "Add\n\n1 2"}, {"from": "gpt", "value": "3", "weight": null}]);
    let exchange = "[USER]Add\n\n1 2[ASSISTANT]3";
    for (record, before) in [
        (json!({"prompt": "Add", "messages": messages}), ""),
        (json!({"text": null, "conversation": messages}), ""),
        (json!({"messages": messages.to_string()}), ""),
        (json!({"messages": chat(&[("user", parts), ("assistant", json!(["3"]))])}), ""),
        (json!({"conversations": shared, "system": "Be brief"}), "[SYSTEM]Be brief"),
        (json!({"instruction": "Add", "input": "1 2", "output": "3"}), ""),
        (
            json!({"instruction": "Add\n\n1 2", "input": null, "output": 3, "history": [["a", "b"]]}),
            "[USER]a[ASSISTANT]b",
        ),
        (json!({"instruction": "Add", "context": "1 2", "response": "3"}), ""),
        (json!({"question": "Add\n\n1 2", "answer": "3"}), ""),
        (json!({"prompt": [messages[0]], "completion": [messages[1]]}), ""),
        (json!({"prompt": &exchange[..9], "completion": &exchange[9..]}), ""),
    ] {
        let expected = workspace.score("plain", format!("{before}{exchange}")).unwrap();
        assert_eq!(workspace.score("a.jsonl", record.to_string()).unwrap(), expected, "{record}");
    }
}

#[test]
fn records_without_text_are_passed_over() {
    let workspace = Tiny::new("llama").save();
    let empty = r#"null {} {"text": null} {"text": NaN} {"messages": []} {"instruction": "", "output": null}"#;
    let lines =
        format!(r#"{{"text": "a"}} {empty} {{"messages": [{{"role": "user", "content": ""}}]}} {{"text": "b\ud83d"}}"#);
    assert_eq!(workspace.score("a.jsonl", lines).unwrap(), workspace.score("plain", "a\nb\u{fffd}").unwrap());
    assert_mentions(workspace.score("a.jsonl", empty).unwrap_err(), &["no text"]);
}

#[test]
fn records_past_the_tokens_that_are_needed_are_not_read() {
    let workspace = Tiny::new("llama").save();
    let needed = json!({"text": prose(0, 2500)}).to_string();
    assert_eq!(
        workspace.score("a.jsonl", format!("{needed}\n{{\"cut")).unwrap(),
        workspace.score("b", needed).unwrap()
    );
}

#[test]
fn all_of_every_calibration_file_counts() {
    let workspace = Tiny::new("llama").save();
    let record = |seed| json!({"text": prose(seed, 150)}).to_string();
    let calibrate = |texts: &[String]| {
        let (mut calibration, mut energy) = (Calibration::new(), 0.0);
        for (number, text) in texts.iter().enumerate() {
            workspace.put(&format!("{number}.jsonl"), text);
            calibration = calibration.file(workspace.at(&format!("{number}.jsonl")));
        }
        let visit = |_: &str, _: &[f32], covariance: &Covariance| -> watersic::Result<()> {
            energy = covariance.to_matrix()?[0];
            Ok(())
        };
        let (model, is_first) = (workspace.open("dense"), |name: &str| name.ends_with("0.self_attn.q_proj"));
        for_each_layer(&model, &calibration.samples(4).context(100), is_first, visit, drop).map(|()| energy)
    };
    // This is over a megabyte, and so is read in several chunks.
    let start = vec![record(0); 2000].join("\n");
    let [one, other] = [3, 4].map(|seed| calibrate(&[format!("{start}\n{}", vec![record(seed); 1500].join("\n"))]));
    assert_ne!(one.unwrap(), other.unwrap());
    let [one, other] = [3, 4].map(|seed| calibrate(&[start.clone(), record(seed)]));
    assert_ne!(one.unwrap(), other.unwrap());
    assert_mentions(calibrate(&[format!("{start}\n{{\"cut")]).unwrap_err(), &["0.jsonl", "line 2001"]);
}

#[test]
fn text_that_the_template_drops_is_an_error() {
    let workspace = Tiny::new("llama").save();
    let score = |body: &str, turns: &[(&str, Value)]| {
        workspace.put("dense/chat_template.jinja", format!("{{% for m in messages %}}{body}{{% endfor %}}"));
        workspace.score("a.jsonl", json!({"messages": chat(turns)}).to_string())
    };
    let turns = [("system", json!("the same words")), ("user", json!([{"type": "text", "text": "the same words"}]))];
    let expected = workspace.score("plain", "the same words".repeat(2)).unwrap();
    for body in ["{{ m.content if m.content is string }}", "{% for part in m.content %}{{ part.text }}{% endfor %}"] {
        assert_eq!(score(body, &turns).unwrap(), expected, "{body}");
    }
    for body in
        ["{{ m.content if m.role != 'system' }}", "{{ m.role }}", "{{ m.content[:8] }}", "{{ m.content.split()[-1] }}"]
    {
        assert_mentions(score(body, &turns).unwrap_err(), &["record 1", "drops the content of message 1", "system"]);
    }

    let thinking = [("assistant", json!("<think>Let me see what it is.</think>Blue"))];
    assert_mentions(score("{{ m.content.split('</think>')[-1] }}", &thinking).unwrap().1, &["reasoning"]);
    let picture = [("user", json!([{"type": "image"}, {"type": "text", "text": "What?"}]))];
    assert_mentions(score("{{ m.content }}", &picture).unwrap().1, &["`image` is left out"]);
    assert_eq!(score("{{ m.content | tojson }}", &[("tool", json!("a\nb\nc"))]).unwrap().1, "");
}

#[test]
fn a_message_in_an_unknown_form_is_named() {
    let workspace = Tiny::new("llama").save();
    for (message, words) in [
        (json!({"role": "user", "body": "a"}), ["`content`", "body"]),
        (json!({"who": "user", "content": "a"}), ["`role`", "who"]),
        (json!({"role": "user", "content": [{"body": "a"}]}), ["`text`", "body"]),
    ] {
        assert_mentions(workspace.score("a.jsonl", json!({"messages": [message]}).to_string()).unwrap_err(), &words);
    }
}

#[test]
fn without_a_template_messages_are_paragraphs() {
    let workspace = Tiny::new("llama").save();
    fs::remove_file(workspace.at("dense/tokenizer_config.json")).unwrap();
    let (score, warnings) = workspace.score("a.json", r#"[{"instruction": "Add 1 2", "output": "3"}]"#).unwrap();
    assert_eq!(score, workspace.score("plain", "Add 1 2\n\n3").unwrap().0);
    assert_mentions(warnings, &["no chat template"]);
}

/// A column's values, with their levels of definition and of repetition.
type Column<'a> = (&'a [&'a [u8]], &'a [i16], &'a [i16]);

/// Two row groups with the same rows.
fn parquet(schema: &str, compression: Compression, columns: &[Column<'_>]) -> Vec<u8> {
    let schema = Arc::new(parse_message_type(&format!("message schema {{ {schema} }}")).unwrap());
    let settings = Arc::new(WriterProperties::builder().set_compression(compression).build());
    let mut file = SerializedFileWriter::new(Vec::new(), schema, settings).unwrap();
    for _ in 0..2 {
        let mut group = file.next_row_group().unwrap();
        for &(values, defined, repeated) in columns {
            let (mut column, values) =
                (group.next_column().unwrap().unwrap(), values.iter().map(|&v| ByteArray::from(v)));
            column
                .typed::<ByteArrayType>()
                .write_batch(&values.collect::<Vec<_>>(), Some(defined), Some(repeated))
                .unwrap();
            column.close().unwrap();
        }
        group.close().unwrap();
    }
    file.into_inner().unwrap()
}

#[test]
fn parquet_gives_what_json_does() {
    let workspace = Tiny::new("llama").save();
    let expected = workspace.score("plain", ["café\n\ndeep"; 2].join("\n")).unwrap();
    let columns: [Column<'_>; 2] =
        [(&[b"\xff"], &[1, 0, 0, 0], &[0; 4]), (&["café\n".as_bytes(), b"", b"deep"], &[1, 1, 0, 1], &[0; 4])];
    let table = |text: &str, compression| {
        parquet(&format!("optional binary image; optional binary {text};"), compression, &columns)
    };
    for (text, compression) in [
        ("text (STRING)", Compression::SNAPPY),
        ("text (STRING)", Compression::ZSTD(Default::default())),
        ("content (STRING)", Compression::GZIP(Default::default())),
        ("text", Compression::LZ4_RAW),
    ] {
        assert_eq!(workspace.score("table", table(text, compression)).unwrap(), expected, "{compression}");
    }
    assert_mentions(
        workspace.score("table", table("body", Compression::SNAPPY)).unwrap_err(),
        &["`text`", "image", "body"],
    );
    let whole = table("text", Compression::SNAPPY);
    assert_mentions(workspace.score("table", &whole[..whole.len() - 9]).unwrap_err(), &["table", "Parquet"]);

    let schema = "optional group messages (LIST) { repeated group list { optional group element {
        optional binary content (STRING); optional binary role (STRING); } } }";
    let columns: [Column<'_>; 2] =
        [(&[b"Hi", b"Yes?"], &[4, 4], &[0, 1]), (&[b"user", b"assistant"], &[4, 4], &[0, 1])];
    let expected = workspace.score("plain", ["<s>[USER]Hi[ASSISTANT]Yes?"; 2].join("\n")).unwrap();
    assert_eq!(workspace.score("chats", parquet(schema, Compression::SNAPPY, &columns)).unwrap(), expected);
}
