//! The forms that the records of data sets take.

use serde_json::{Value, json};

use super::conversation::{self, Conversation};
use crate::error::error;
use crate::{Error, Result};

const TEXTS: [&str; 2] = ["text", "content"];
/// OpenAI's name, ShareGPT's and that of LMSYS.
const CHATS: [&str; 3] = ["messages", "conversations", "conversation"];
/// What is asked and what is answered: in Alpaca, Dolly, and others.
const EXCHANGES: [(&str, &str); 5] = [
    ("instruction", "output"),
    ("instruction", "response"),
    ("prompt", "response"),
    ("question", "response"),
    ("question", "answer"),
];
/// A text in two halves, or a conversation in two, as TRL has them.
const HALVES: (&str, &str) = ("prompt", "completion");
/// What an instruction is about.
const INPUTS: [&str; 2] = ["input", "context"];
const SYSTEMS: [&str; 2] = ["system", "system_prompt"];
const HISTORY: &str = "history";
const TOOLS: &str = "tools";

pub enum Record {
    Text(String),
    Chat(Conversation),
    Empty,
}

/// Whether any form reads this key.
pub fn is_key(key: &str) -> bool {
    let mut pairs = EXCHANGES.into_iter().chain([HALVES]);
    [&TEXTS[..], &CHATS, &INPUTS, &SYSTEMS, &[HISTORY, TOOLS]].iter().any(|keys| keys.contains(&key))
        || pairs.any(|(first, second)| key == first || key == second)
}

/// Whether a record that `has` some keys is of a form that is read.
pub fn is_known_form(has: &dyn Fn(&str) -> bool) -> bool {
    let mut pairs = EXCHANGES.into_iter().chain([HALVES]);
    TEXTS.into_iter().chain(CHATS).any(has) || pairs.any(|(first, second)| has(first) && has(second))
}

pub fn is_message(value: &Value) -> bool {
    [("role", "content"), ("from", "value")]
        .iter()
        .any(|(who, what)| value[who].is_string() && value.get(what).is_some())
}

pub fn unknown_form<'a>(keys: impl Iterator<Item = &'a str>) -> Error {
    let keys: Vec<_> = keys.take(12).collect();
    error!(
        InvalidInput,
        "there is no `text`, `content`, `messages` or `conversations`, nor `instruction` with `output`, among the keys \
         {keys:?}: put the text under `text`"
    )
}

impl Record {
    pub fn new(record: Value, warn: &mut dyn FnMut(&str)) -> Result<Self> {
        let object = match record {
            Value::String(text) => return Ok(Self::Text(text)),
            Value::Null => return Ok(Self::Empty),
            Value::Array(messages) if messages.first().is_none_or(is_message) => {
                return Conversation::new(messages, Vec::new(), warn).map(Self::Chat);
            }
            Value::Object(ref object) if object.is_empty() => return Ok(Self::Empty),
            Value::Object(ref object) => object,
            other => {
                return Err(error!(
                    InvalidInput,
                    "{:.60} is neither a string nor an object, nor a list of messages",
                    other.to_string()
                ));
            }
        };
        if !is_known_form(&|key| object.contains_key(key)) {
            return Err(unknown_form(object.keys().map(String::as_str)));
        }
        if let Some(key) = first_filled(&record, &TEXTS) {
            return text(&record, key, warn).map(Self::Text);
        }

        let has = |(first, second): &(&str, &str)| object.contains_key(*first) && object.contains_key(*second);
        let is_filled = |&(first, second): &(&str, &str)| first_filled(&record, &[first, second]).is_some();
        let mut messages = if let Some(key) = first_filled(&record, &CHATS) {
            list(&record, key)?
        } else if has(&HALVES) && (record[HALVES.0].is_array() || record[HALVES.1].is_array()) {
            [list(&record, HALVES.0)?, list(&record, HALVES.1)?].concat()
        } else if has(&HALVES) && is_filled(&HALVES) {
            return Ok(Self::Text(text(&record, HALVES.0, warn)? + &text(&record, HALVES.1, warn)?));
        } else if let Some(keys) = EXCHANGES.into_iter().filter(has).find(is_filled) {
            exchange(&record, keys, warn)?
        } else {
            return Ok(Self::Empty);
        };

        let has_system = messages.first().is_some_and(|first| first["role"] == "system" || first["from"] == "system");
        if let Some(key) = first_filled(&record, &SYSTEMS).filter(|_| !has_system) {
            messages.insert(0, message("system", record[key].clone()));
        }
        Conversation::new(messages, list(&record, TOOLS)?, warn).map(Self::Chat)
    }
}

fn first_filled<'a>(record: &Value, keys: &[&'a str]) -> Option<&'a str> {
    keys.iter().copied().find(|&key| match &record[key] {
        Value::Null => false,
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => !items.is_empty(),
        _ => true,
    })
}

fn text(record: &Value, key: &str, warn: &mut dyn FnMut(&str)) -> Result<String> {
    conversation::content(&record[key], warn).map_err(|cause| cause.about(format_args!("`{key}`")))
}

/// Tables often hold a list as a string of JSON.
fn list(record: &Value, key: &str) -> Result<Vec<Value>> {
    let items = match &record[key] {
        _ if first_filled(record, &[key]).is_none() => Some(Vec::new()),
        Value::Array(items) => Some(items.clone()),
        Value::String(text) => serde_json::from_str(text).ok(),
        _ => None,
    };
    items.ok_or_else(|| error!(InvalidInput, "`{key}` is not a list"))
}

/// The earlier turns, if any, and then the request and its answer.
fn exchange(record: &Value, (request, answer): (&str, &str), warn: &mut dyn FnMut(&str)) -> Result<Vec<Value>> {
    let mut messages = Vec::new();
    for turn in list(record, HISTORY)? {
        match turn.as_array().map(Vec::as_slice) {
            Some([asked, answered]) => {
                messages.extend([message("user", asked.clone()), message("assistant", answered.clone())]);
            }
            _ => messages.push(turn),
        }
    }
    let keys = [Some(request), first_filled(record, &INPUTS)].into_iter().flatten();
    let mut paragraphs = keys.map(|key| text(record, key, warn)).collect::<Result<Vec<_>>>()?;
    paragraphs.retain(|paragraph| !paragraph.is_empty());
    messages.push(message("user", paragraphs.join("\n\n").into()));
    messages.push(message("assistant", text(record, answer, warn)?.into()));
    Ok(messages)
}

fn message(role: &str, content: Value) -> Value {
    json!({"role": role, "content": content})
}
