//! A conversation from a data set, put through the chat template with a check that its text comes out.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::tokenizer::Tokenizer;
use crate::Result;
use crate::error::error;

/// The keys that a message's reasoning can be under, in the order in which transformers looks.
const REASONING_KEYS: [&str; 3] = ["reasoning_content", "thinking", "reasoning"];
/// What closes the reasoning inside a message. Many templates leave out all before it, by design.
const REASONING_ENDS: [&str; 3] = ["</think>", "[/THINK]", "<channel|>"];

pub struct Conversation {
    /// Each has a `role`, and a string as its `content`.
    messages: Vec<Value>,
    /// Null or a list.
    tools: Value,
}

/// How a template is given the content. Those of some multimodal models read only lists of parts.
#[derive(Clone, Copy)]
enum Form {
    Text,
    Parts,
}

/// The text of a string, or of a list of parts.
pub fn content(value: &Value, warn: &mut dyn FnMut(&str)) -> Result<String> {
    match value {
        Value::Null => Ok(String::new()),
        Value::String(text) => Ok(text.clone()),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        Value::Array(parts) => parts.iter().map(|part| content(part, warn)).collect(),
        Value::Object(part) => {
            if let Some(text) = ["text", "content", "value"].iter().find_map(|&key| part.get(key)?.as_str()) {
                return Ok(text.into());
            }
            let kind = value["type"].as_str();
            let kind = kind.ok_or_else(|| error!(InvalidInput, "{:.60} has no `text`", value.to_string()))?;
            if kind != "text" {
                warn(&format!("content of type `{kind}` is left out"));
            }
            Ok(String::new())
        }
    }
}

impl Conversation {
    /// Takes messages with `role` and `content`, or with ShareGPT's `from` and `value`.
    pub fn new(messages: Vec<Value>, tools: Vec<Value>, warn: &mut dyn FnMut(&str)) -> Result<Self> {
        let numbered = messages.into_iter().zip(1..).filter(|(message, _)| !message.is_null());
        let messages = numbered.map(|(message, number)| {
            normalized(message, warn).map_err(|cause| cause.about(format_args!("message {number}")))
        });
        let tools = if tools.is_empty() { Value::Null } else { tools.into() };
        Ok(Self { messages: messages.collect::<Result<_>>()?, tools })
    }

    /// What the model would read. It is empty if no message says anything.
    pub fn text(&self, tokenizer: &Tokenizer, warn: &mut dyn FnMut(&str)) -> Result<String> {
        let says_more = |message: &Value| ["tool_calls", REASONING_KEYS[0]].iter().any(|key| !message[key].is_null());
        if self.spoken().next().is_none() && !self.messages.iter().any(says_more) {
            return Ok(String::new());
        }
        if !tokenizer.has_template() {
            warn("the model has no chat template, so the messages of a conversation are taken as paragraphs");
            return Ok(self.spoken().map(|(_, text)| text).collect::<Vec<_>>().join("\n\n"));
        }
        let as_text = self.checked(tokenizer, Form::Text, warn);
        // A template that is not made for parts may print the list itself.
        let reads_parts = |text: &String| !text.contains("'type': 'text'") && !text.contains(r#""type": "text""#);
        as_text.or_else(|cause| self.checked(tokenizer, Form::Parts, warn).ok().filter(reads_parts).ok_or(cause))
    }

    /// About the length of its text.
    pub fn bytes(&self) -> usize {
        const TURN_BYTES: usize = 16;
        self.spoken().map(|(_, text)| text.len()).sum::<usize>() + TURN_BYTES * self.messages.len()
    }

    /// The place and content of each message that has some.
    fn spoken(&self) -> impl Iterator<Item = (usize, &str)> {
        let contents = self.messages.iter().map(|message| message["content"].as_str().unwrap_or_default());
        contents.enumerate().filter(|(_, text)| !text.trim().is_empty())
    }

    /// A message may repeat another or the template's own words, so finding its text proves little. The conversation is
    /// rendered again with a tag at the end of each message, and every tag must come out.
    fn checked(&self, tokenizer: &Tokenizer, form: Form, warn: &mut dyn FnMut(&str)) -> Result<String> {
        let tag = |place: usize| format!("watersic{place}tag");
        let rendered = self.render(tokenizer, form, |_, text| text.into())?;
        let tagged = self.render(tokenizer, form, |place, text| format!("{text}{}", tag(place))).ok();
        let written: HashSet<&str> = words(&rendered).collect();

        let mut is_shortened = false;
        for (place, text) in self.spoken() {
            let has_tag = tagged.as_ref().is_none_or(|tagged| tagged.contains(&tag(place)));
            let answer = REASONING_ENDS.iter().fold(text, |text, end| text.rsplit(end).next().unwrap_or(text));
            let lost = |text| words(text).filter(|word| !written.contains(word) && !rendered.contains(word)).count();
            if !has_tag || 2 * lost(answer) > words(answer).count() {
                let (number, role) = (place + 1, &self.messages[place]["role"]);
                return Err(error!(
                    InvalidInput,
                    "the chat template drops the content of message {number}, whose role is {role}: change that \
                     message, or put the conversation under `text`"
                ));
            }
            is_shortened |= lost(text) > 0;
        }
        let mut reasoning = self.messages.iter().filter_map(|message| message[REASONING_KEYS[0]].as_str());
        if is_shortened || reasoning.any(|text| !rendered.contains(text.trim())) {
            warn("the chat template leaves out a part of some messages, such as their reasoning");
        }
        Ok(rendered)
    }

    fn render(&self, tokenizer: &Tokenizer, form: Form, write: impl Fn(usize, &str) -> String) -> Result<String> {
        let mut messages = self.messages.clone();
        for (place, text) in self.spoken() {
            messages[place]["content"] = write(place, text).into();
        }
        if let Form::Parts = form {
            for message in &mut messages {
                message["content"] = json!([{"type": "text", "text": message["content"]}]);
            }
        }
        Ok(tokenizer.chat(&messages, &self.tools, false)?.unwrap_or_default())
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|sign: char| !sign.is_alphanumeric()).filter(|word| !word.is_empty())
}

fn normalized(message: Value, warn: &mut dyn FnMut(&str)) -> Result<Value> {
    let Value::Object(mut fields) = message else {
        return Err(error!(InvalidInput, "it is not an object with `role` and `content`"));
    };
    let keys: Vec<String> = fields.keys().take(12).cloned().collect();
    let lacking = |what: &str| error!(InvalidInput, "there is no {what} among the keys {keys:?}");
    let has_content = ["content", "value", "text", "tool_calls"].iter().any(|&key| fields.contains_key(key));
    if !has_content {
        return Err(lacking("`content` or `value`"));
    }
    // A table gives every message every key, and templates ask whether a key is there.
    fields.retain(|_, value| !value.is_null());

    let mut take = |keys: &[&str]| keys.iter().find_map(|&key| fields.shift_remove(key)).unwrap_or_default();
    let (speaker, said) = (take(&["role", "from"]), take(&["content", "value", "text"]));
    let role = role(speaker.as_str().ok_or_else(|| lacking("`role` or `from`"))?);
    let text = match said {
        // What a tool answers can be any JSON.
        Value::Object(_) if role == "tool" => said.to_string(),
        _ => content(&said, warn)?,
    };
    fields.insert("role".into(), role.into());
    fields.insert("content".into(), text.into());

    if let Some(reasoning) = REASONING_KEYS.iter().find_map(|&key| fields.get(key)).cloned() {
        fields.entry(REASONING_KEYS[1]).or_insert_with(|| reasoning.clone());
        fields.insert(REASONING_KEYS[0].into(), reasoning);
    }
    Ok(fields.into())
}

/// The name that templates know a speaker by.
fn role(speaker: &str) -> &str {
    match speaker.to_lowercase().as_str() {
        "user" | "human" | "prompter" => "user",
        "assistant" | "gpt" | "chatgpt" | "bard" | "bing" | "bot" | "function_call" => "assistant",
        "system" => "system",
        "tool" | "observation" | "function_response" => "tool",
        _ => speaker,
    }
}
