//! The methods of Python's strings, lists and dictionaries that `minijinja-contrib` lacks.

use minijinja::value::{Tuple, ValueKind, from_args};
use minijinja::{Error, State, Value};
use minijinja_contrib::pycompat::unknown_method_callback;

use super::invalid;

pub fn call(state: &mut State, value: &Value, method: &str, args: &[Value]) -> Result<Value, Error> {
    if let Some(text) = value.as_str() {
        // A search costs the template as much as a copy does.
        state.consume_fuel(text.len() as u64 / 64)?;
        if let Some(result) = of_string(text, method, args)? {
            return Ok(result);
        }
    }
    match (value.kind(), method) {
        (ValueKind::Seq | ValueKind::Map, "copy") => Ok(value.clone()),
        (ValueKind::Seq, "index") => {
            let (wanted,): (&Value,) = from_args(args)?;
            state.consume_fuel(value.len().unwrap_or(0) as u64)?;
            let place = value.try_iter()?.position(|item| item == *wanted);
            place.map(Value::from).ok_or_else(|| invalid("the item is not in the list"))
        }
        _ => unknown_method_callback(state, value, method, args),
    }
}

fn of_string(text: &str, method: &str, args: &[Value]) -> Result<Option<Value>, Error> {
    let part = || from_args(args).map(|(part,): (&str,)| part);
    let triple = |parts: [&str; 3]| Value::from(Tuple::from(parts.map(Value::from)));
    let characters_before = |place: Option<usize>| {
        place.map(|place| Value::from(text[..place].chars().count())).ok_or_else(|| invalid("substring not found"))
    };
    Ok(Some(match method {
        "removeprefix" => text.strip_prefix(part()?).unwrap_or(text).into(),
        "removesuffix" => text.strip_suffix(part()?).unwrap_or(text).into(),
        "index" => characters_before(text.find(part()?))?,
        "rindex" => characters_before(text.rfind(part()?))?,
        "partition" => {
            let sign = part()?;
            triple(text.split_once(sign).map_or([text, "", ""], |(before, after)| [before, sign, after]))
        }
        "rpartition" => {
            let sign = part()?;
            triple(text.rsplit_once(sign).map_or(["", "", text], |(before, after)| [before, sign, after]))
        }
        "rsplit" => {
            let (sign, cuts): (Option<&str>, Option<i64>) = from_args(args)?;
            let most =
                cuts.and_then(|cuts| usize::try_from(cuts).ok()).map_or(usize::MAX, |cuts| cuts.saturating_add(1));
            let parts = sign.map_or_else(|| last_words(text, most), |sign| text.rsplitn(most, sign).collect());
            parts.into_iter().rev().map(Value::from).collect()
        }
        _ => return Ok(None),
    }))
}

/// At most `most` parts, from the end: words, and then all that is before them.
fn last_words(text: &str, most: usize) -> Vec<&str> {
    let (mut words, mut rest) = (Vec::new(), text.trim_end());
    while !rest.is_empty() {
        let cut = rest.rsplit_once(char::is_whitespace).filter(|_| words.len() + 1 < most);
        let (before, word) = cut.unwrap_or(("", rest));
        words.push(word);
        rest = before.trim_end();
    }
    words
}
