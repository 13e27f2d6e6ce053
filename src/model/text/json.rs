//! JSON as Python's `json` module writes it: with `NaN` and `Infinity`, numbers of any size, and lone surrogates.

use std::borrow::Cow;
use std::path::Path;

use serde_json::{Map, Value};

use super::encoding;
use crate::Result;
use crate::error::error;

pub type Object = Map<String, Value>;

/// Comes before JSON text that must be written back as it is: `n` and a number that strict JSON cannot hold, or `u` and
/// the digits of an escape. It is a noncharacter. Where a string has it all the same, it becomes such an escape itself.
const MARK: &str = "\u{fdd0}";
const MARK_UNIT: u16 = 0xfdd0;

pub fn read_object(path: &Path) -> Result<Object> {
    parse_object(&encoding::read(path)?).map_err(|cause| cause.about(path.display()))
}

/// A number that is not strict JSON becomes a string, which [`to_text`] turns back into that number.
pub fn parse_object(text: &str) -> Result<Object> {
    let strict = to_strict(text, |odd| match odd {
        Odd::Number(number) => format!("\"{MARK}n{number}\""),
        Odd::Unit(unit) => format!("{MARK}u{unit:04x}"),
    });
    serde_json::from_str(&strict).map_err(|cause| error!(Corrupt, "this is not a JSON object ({cause})"))
}

/// The contents of a file that holds `object`.
pub fn to_text(object: &Object) -> String {
    unmarked(&format!("{:#}\n", Value::Object(object.clone())))
}

/// A value as its file has it, on one line.
pub fn show(value: &Value) -> String {
    unmarked(&value.to_string())
}

fn unmarked(text: &str) -> String {
    let (text, opening) = (text.replace(&format!("{MARK}u"), "\\u"), format!("\"{MARK}n"));
    let mut parts = text.split(&opening);
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |text, part| text + &part.replacen('"', "", 1))
}

/// Strict JSON in which each number that it cannot hold is null. pandas writes `NaN` for a missing text.
pub fn without_odd_numbers(text: &str) -> Cow<'_, str> {
    to_strict(text, |odd| match odd {
        Odd::Number(_) => "null".into(),
        Odd::Unit(unit) => char::from_u32(unit.into()).unwrap_or(char::REPLACEMENT_CHARACTER).into(),
    })
}

/// What cannot be parsed as it is.
enum Odd<'a> {
    Number(&'a str),
    /// In a string: half of a surrogate pair, or the mark.
    Unit(u16),
}

fn to_strict(text: &str, stand_in: impl Fn(Odd<'_>) -> String) -> Cow<'_, str> {
    let (mut strict, mut copied) = (String::new(), 0);
    let (mut place, mut is_in_string) = (0, false);
    while let Some(&byte) = text.as_bytes().get(place) {
        let rest = &text.as_bytes()[place..];
        let (length, replacement) = match byte {
            b'"' => {
                is_in_string = !is_in_string;
                (1, None)
            }
            b'\\' if is_in_string => escape(rest),
            0xef if is_in_string && rest.starts_with(MARK.as_bytes()) => (MARK.len(), Some(Odd::Unit(MARK_UNIT))),
            b'-' | b'0'..=b'9' | b'I' | b'N' if !is_in_string => {
                let length =
                    rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
                let word = &text[place..place + length];
                (length, is_odd_number(word).then_some(Odd::Number(word)))
            }
            _ => (1, None),
        };
        if let Some(replacement) = replacement {
            strict += &text[copied..place];
            strict += &stand_in(replacement);
            copied = place + length;
        }
        place += length;
    }
    if copied == 0 { text.into() } else { (strict + &text[copied..]).into() }
}

/// The length of the escape that `rest` starts with, and its unit if that is odd.
fn escape(rest: &[u8]) -> (usize, Option<Odd<'static>>) {
    let unit = |start: usize| {
        let digits = rest.get(start..start + 6)?.strip_prefix(b"\\u")?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    match unit(0) {
        Some(0xd800..0xdc00) if matches!(unit(6), Some(0xdc00..0xe000)) => (12, None),
        Some(unit @ (0xd800..0xe000 | MARK_UNIT)) => (6, Some(Odd::Unit(unit))),
        _ => (2, None),
    }
}

fn is_odd_number(word: &str) -> bool {
    let digits = word.strip_prefix('-').unwrap_or(word);
    if !digits.starts_with(|first: char| first.is_ascii_digit()) {
        return matches!(word, "NaN" | "Infinity" | "-Infinity");
    }
    if digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return word.parse::<i64>().is_err() && word.parse::<u64>().is_err();
    }
    word.parse().is_ok_and(f64::is_infinite)
}
