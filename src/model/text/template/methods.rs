//! The methods of Python's strings, lists and dictionaries that `minijinja-contrib` lacks.

use minijinja::value::{Kwargs, Tuple, ValueKind, from_args};
use minijinja::{Error, State, Value};
use minijinja_contrib::pycompat::unknown_method_callback;

use super::error::invalid;

pub fn call(state: &mut State, value: &Value, method: &str, args: &[Value]) -> Result<Value, Error> {
    if let Some(text) = value.as_str() {
        // A search costs the template as much as a copy does.
        state.consume_fuel(text.len() as u64 / 64)?;
        let result = match method {
            "split" | "rsplit" => Some(split(state, value, method, args)?),
            "center" | "ljust" | "rjust" | "zfill" => Some(pad(state, text, method, args)?),
            "find" | "index" => Some(find(text, method, args)?),
            _ => of_string(text, method, args)?,
        };
        if let Some(result) = result {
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
    Ok(Some(match method {
        "removeprefix" => text.strip_prefix(part()?).unwrap_or(text).into(),
        "removesuffix" => text.strip_suffix(part()?).unwrap_or(text).into(),
        "isdecimal" => (!text.is_empty() && text.bytes().all(|digit| digit.is_ascii_digit())).into(),
        "partition" => {
            let sign = part()?;
            triple(text.split_once(sign).map_or([text, "", ""], |(before, after)| [before, sign, after]))
        }
        "rpartition" => {
            let sign = part()?;
            triple(text.rsplit_once(sign).map_or(["", "", text], |(before, after)| [before, sign, after]))
        }
        _ => return Ok(None),
    }))
}

fn find(text: &str, method: &str, args: &[Value]) -> Result<Value, Error> {
    let (part, start): (&str, Option<usize>) = from_args(args)?;
    let skipped: usize = text.chars().take(start.unwrap_or(0)).map(char::len_utf8).sum();
    match text[skipped..].find(part) {
        Some(place) => Ok(text[..skipped + place].chars().count().into()),
        None if method == "find" => Ok((-1).into()),
        None => Err(invalid("substring not found")),
    }
}

fn pad(state: &State, text: &str, method: &str, args: &[Value]) -> Result<Value, Error> {
    let (width, filler): (usize, Option<char>) = from_args(args)?;
    let missing = width.saturating_sub(text.chars().count());
    state.consume_fuel(missing as u64 / 16)?;
    let fill = |count: usize| filler.unwrap_or(' ').to_string().repeat(count);
    let before = match method {
        "zfill" => {
            let (sign, digits) = text.split_at(usize::from(text.starts_with(['+', '-'])));
            return Ok(format!("{sign}{}{digits}", "0".repeat(missing)).into());
        }
        "ljust" => 0,
        "rjust" => missing,
        // Python puts the odd character on the left of an odd width, and on the right of an even one.
        _ => missing / 2 + (missing & width & 1),
    };
    Ok(format!("{}{text}{}", fill(before), fill(missing - before)).into())
}

fn split(state: &mut State, value: &Value, method: &str, args: &[Value]) -> Result<Value, Error> {
    let (sign, cuts, options): (Option<&str>, Option<i64>, Kwargs) = from_args(args)?;
    let (sign, cuts) = (sign.or(options.get("sep")?), cuts.or(options.get("maxsplit")?));
    options.assert_all_used()?;
    if method == "split" {
        return unknown_method_callback(state, value, method, &[sign.into(), cuts.into()]);
    }
    let text = value.as_str().unwrap_or_default();
    let most = cuts.and_then(|cuts| usize::try_from(cuts).ok()).map_or(usize::MAX, |cuts| cuts.saturating_add(1));
    let parts = sign.map_or_else(|| last_words(text, most), |sign| text.rsplitn(most, sign).collect());
    Ok(parts.into_iter().rev().map(Value::from).collect())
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
