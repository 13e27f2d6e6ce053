//! The parts of a conversation that a chat template supplies, so that a model can write the turns between them.

use serde::Serialize;
use serde_json::{Value, json};

use super::tokenizer::Tokenizer;

/// A model that has not been trained on users' turns may never end one.
const MOST_USER_TOKENS: usize = 64;
/// They stand for the turns, and no template has them or changes them.
const MARKS: [&str; 4] = ["Xq0qX", "Xq1qX", "Xq2qX", "Xq3qX"];

#[derive(Clone, Hash, Serialize)]
pub struct Script {
    /// All that comes before the user's first turn.
    pub opening: Vec<u32>,
    /// What follows a turn of the user, and one of the assistant.
    transitions: [Vec<u32>; 2],
    /// The tokens with which the model ends a turn.
    ends: Vec<u32>,
    most_user_tokens: usize,
}

impl Script {
    /// There is none without a template that can write a plain conversation in under half of `context`.
    pub fn new(tokenizer: &Tokenizer, context: usize) -> Option<Self> {
        let turn = |(role, mark)| json!({"role": role, "content": mark});
        let messages: Vec<_> = ["user", "assistant"].into_iter().cycle().zip(MARKS).map(turn).collect();
        let text = tokenizer.chat(&messages, &Value::Null, false).ok()??;

        let mut rest = text.as_str();
        let mut before = |mark: &str| {
            let part;
            (part, rest) = rest.split_once(mark)?;
            tokenizer.encode(part).ok()
        };
        let opening = before(MARKS[0])?;
        let transitions = [before(MARKS[1])?, before(MARKS[2])?];
        let first_mark = |tokens: &Vec<u32>| tokens.iter().copied().find(|&token| tokenizer.is_added(token));
        let ends = transitions.iter().filter_map(first_mark).chain(tokenizer.end_token()).collect();
        let fits = !opening.is_empty() && 2 * (opening.len() + transitions[0].len()) < context;
        let is_sound = fits && transitions.iter().all(|tokens| !tokens.is_empty());
        is_sound.then_some(Self { opening, transitions, ends, most_user_tokens: MOST_USER_TOKENS.min(context / 4) })
    }

    /// Whether the sequence of this number is a conversation. Half are, and so are half of any evenly spread choice.
    pub fn is_followed_by(number: usize) -> bool {
        number.count_ones() % 2 == 1
    }
}

/// Where one conversation is in its script.
#[derive(Default)]
pub struct Turn {
    is_assistants: bool,
    tokens: usize,
}

impl Turn {
    /// Adds the token that the model has drawn, or what the script has in its place.
    pub fn write(&mut self, script: &Script, token: u32, text: &mut Vec<u32>) {
        if script.ends.contains(&token) || (!self.is_assistants && self.tokens == script.most_user_tokens) {
            text.extend(&script.transitions[usize::from(self.is_assistants)]);
            *self = Self { is_assistants: !self.is_assistants, tokens: 0 };
        } else {
            text.push(token);
            self.tokens += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn script(template: &str, context: usize) -> Option<Script> {
        let mark = json!({
            "id": 0, "content": "<end>", "special": true,
            "single_word": false, "lstrip": false, "rstrip": false, "normalized": false,
        });
        let definition = json!({
            "added_tokens": [mark], "pre_tokenizer": {"type": "WhitespaceSplit"},
            "model": {"type": "WordLevel", "unk_token": "?", "vocab": {"<end>": 0, "user": 1, "assistant": 2, "?": 3}},
        });
        let tokenizer = Tokenizer::new(&definition.to_string(), Default::default(), Some(template.into()), 9).unwrap();
        Script::new(&tokenizer, context)
    }

    const TEMPLATE: &str = "{% for one in messages %}{{ one.role }} {{ one.content }}<end>{% endfor %}";

    #[test]
    fn turns_end_at_the_templates_mark_and_a_users_is_cut_short() {
        let script = script(TEMPLATE, 8).unwrap();
        let (mut text, mut turn) = (script.opening.clone(), Turn::default());
        [7, 7, 7, 8, 8, 8, 0, 7, 0].into_iter().for_each(|token| turn.write(&script, token, &mut text));
        assert_eq!(text, [1, 7, 7, 0, 2, 8, 8, 8, 0, 1, 7, 0, 2]);
    }

    #[test]
    fn a_template_that_is_of_no_use_gives_no_script() {
        assert!(script(TEMPLATE, 6).is_none());
        assert!(
            script("{{ messages[-1].content }}", 64).is_none() && script("{{ raise_exception('no') }}", 64).is_none()
        );
    }
}
