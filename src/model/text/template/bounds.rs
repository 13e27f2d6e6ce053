//! The limits on a template.
//!
//! The engine's fuel bounds its steps and what it allocates, but not its stack. That grows with the length of an
//! expression, and with how deeply a value is nested. A loop can nest a value only through a namespace, so each
//! assignment to one is checked.

use minijinja::machinery::{Span, Token, tokenize};
use minijinja::syntax::SyntaxConfig;
use minijinja::value::{Tuple, ValueKind};
use minijinja::{Environment, Error, State, Value};

use super::error::invalid;

pub const STACK_BYTES: usize = 128 << 20;
/// A unit pays for one step, or for 64 bytes.
const FUEL: u64 = 5_000_000;
const MOST_TOKENS: usize = 50_000;
const MOST_TOKENS_IN_TAG: usize = 2048;
const MOST_DEPTH: usize = 64;
/// The filter that [`prepare`] puts on each value that a namespace is given.
const SNAPSHOT: &str = "watersic_snapshot";

pub fn apply(environment: &mut Environment<'_>) {
    environment.set_fuel(Some(FUEL));
    environment.add_filter(SNAPSHOT, |state: &State, value: &Value| snapshot(state, value, 0));
}

/// Checks the template's size, and returns the source that the engine is to run.
pub fn prepare(source: &str, syntax: &SyntaxConfig) -> Result<String, Error> {
    let (mut prepared, mut copied, mut tag) = (String::new(), 0, Vec::new());
    for (count, token) in tokenize(source, false, syntax.clone()).enumerate() {
        let token = token?;
        if matches!(token.0, Token::BlockStart | Token::VariableStart) {
            tag.clear();
        }
        tag.push(token);
        if count >= MOST_TOKENS || tag.len() > MOST_TOKENS_IN_TAG {
            return Err(invalid(format!("it is longer than {MOST_TOKENS} tokens, or {MOST_TOKENS_IN_TAG} in one tag")));
        }
        if let Some((span, text)) = rewrite(&tag, source) {
            prepared += &source[copied..span.start_offset as usize];
            prepared += &text;
            copied = span.end_offset as usize;
        }
    }
    Ok(prepared + &source[copied..])
}

/// The part of a complete tag that is to be replaced, and its replacement.
fn rewrite(tag: &[(Token<'_>, Span)], source: &str) -> Option<(Span, String)> {
    let [(Token::BlockStart, _), (Token::Ident(keyword), place), rest @ .., (Token::BlockEnd, _)] = tag else {
        return None;
    };
    match *keyword {
        // The `generation` block only marks the answer, for training.
        "generation" => Some((*place, "with".into())),
        "endgeneration" => Some((*place, "endwith".into())),
        "set" => {
            let (target, value) = rest.split_at(rest.iter().position(|(token, _)| matches!(token, Token::Assign))?);
            let has = |wanted: fn(&Token<'_>) -> bool| target.iter().any(|(token, _)| wanted(token));
            // After a pipe, the sign belongs to an argument of the filter of a block.
            if !has(|token| matches!(token, Token::Dot)) || has(|token| matches!(token, Token::Pipe)) {
                return None;
            }
            let span = Span { end_offset: value.last()?.1.end_offset, ..value.get(1)?.1 };
            let expression = &source[span.start_offset as usize..span.end_offset as usize];
            Some((span, format!("({expression})|{SNAPSHOT}")))
        }
        _ => None,
    }
}

/// Pays for one value of a walk through nested ones.
pub fn descend(state: &State, depth: usize) -> Result<(), Error> {
    if depth > MOST_DEPTH {
        return Err(invalid(format!("a value is nested more than {MOST_DEPTH} deep")));
    }
    state.consume_fuel(1)
}

/// A copy made of plain lists and maps, which therefore cannot come to hold itself.
fn snapshot(state: &State, value: &Value, depth: usize) -> Result<Value, Error> {
    descend(state, depth)?;
    let copy = |item: &Value| snapshot(state, item, depth + 1);
    match value.kind() {
        ValueKind::Seq | ValueKind::Iterable => {
            let items = value.try_iter()?.map(|item| copy(&item)).collect::<Result<Vec<_>, _>>()?;
            Ok(if value.is_tuple() { Tuple::from(items).into() } else { items.into() })
        }
        ValueKind::Map => {
            let pairs = value.try_iter()?.map(|key| Ok((copy(&key)?, copy(&value.get_item(&key)?)?)));
            Ok(Value::from_pairs(pairs.collect::<Result<Vec<_>, Error>>()?))
        }
        _ => Ok(value.clone()),
    }
}
