//! The `tojson` filter of transformers, which is Python's `json.dumps`. Jinja's own escapes what is special in HTML.

use minijinja::value::{Kwargs, ValueKind};
use minijinja::{Error, State, Value};

use super::bounds;
use super::builtins::{float, float_text};
use super::error::invalid;

const MOST_INDENT: usize = 256;

pub fn filter(state: &State, value: &Value, only_ascii: Option<Value>, options: Kwargs) -> Result<String, Error> {
    let option = |name| Ok::<_, Error>(options.get::<Option<Value>>(name)?.filter(|value| !value.is_none()));
    let indent = option("indent")?.map(|indent| match indent.as_str() {
        Some(text) => text.to_owned(),
        None => " ".repeat(indent.as_usize().unwrap_or(0).min(MOST_INDENT)),
    });
    let separators = match option("separators")? {
        Some(pair) => [pair.get_item_by_index(0)?.to_string(), pair.get_item_by_index(1)?.to_string()],
        None => [if indent.is_some() { "," } else { ", " }.into(), ": ".into()],
    };
    let only_ascii = option("ensure_ascii")?.or(only_ascii).is_some_and(|flag| flag.is_true());
    let sorts_keys = option("sort_keys")?.is_some_and(|flag| flag.is_true());
    options.assert_all_used()?;

    let mut writer = Writer { state, text: String::new(), indent, separators, only_ascii, sorts_keys };
    writer.value(value, 0)?;
    Ok(writer.text)
}

struct Writer<'a, 'template, 'env> {
    state: &'a State<'template, 'env>,
    text: String,
    indent: Option<String>,
    /// Between items, and between a key and its value.
    separators: [String; 2],
    only_ascii: bool,
    sorts_keys: bool,
}

impl Writer<'_, '_, '_> {
    fn put(&mut self, text: &str) -> Result<(), Error> {
        self.state.consume_fuel(text.len().div_ceil(64) as u64)?;
        self.text += text;
        Ok(())
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<(), Error> {
        bounds::descend(self.state, depth)?;
        match value.kind() {
            ValueKind::String => self.string(value.as_str().unwrap_or_default()),
            ValueKind::Seq | ValueKind::Iterable => self.items(value.try_iter()?, None, depth),
            ValueKind::Map => {
                let mut keys: Vec<Value> = value.try_iter()?.collect();
                if self.sorts_keys {
                    keys.sort();
                }
                self.items(keys, Some(value), depth)
            }
            _ => self.put(&scalar(value)?),
        }
    }

    /// Writes a list, or the entries of `map` under the keys `items`.
    fn items(
        &mut self,
        items: impl IntoIterator<Item = Value>,
        map: Option<&Value>,
        depth: usize,
    ) -> Result<(), Error> {
        let [comma, colon] = self.separators.clone();
        let mut is_empty = true;
        self.put(if map.is_some() { "{" } else { "[" })?;
        for item in items {
            if !std::mem::take(&mut is_empty) {
                self.put(&comma)?;
            }
            self.new_line(depth + 1)?;
            let Some(map) = map else {
                self.value(&item, depth + 1)?;
                continue;
            };
            self.string(&item.as_str().map_or_else(|| scalar(&item), |key| Ok(key.into()))?)?;
            self.put(&colon)?;
            self.value(&map.get_item(&item)?, depth + 1)?;
        }
        if !is_empty {
            self.new_line(depth)?;
        }
        self.put(if map.is_some() { "}" } else { "]" })
    }

    fn new_line(&mut self, depth: usize) -> Result<(), Error> {
        let Some(indent) = self.indent.clone() else { return Ok(()) };
        self.put("\n")?;
        (0..depth).try_for_each(|_| self.put(&indent))
    }

    fn string(&mut self, text: &str) -> Result<(), Error> {
        // An escape takes up to six bytes for one.
        self.state.consume_fuel(6 * text.len() as u64 / 64)?;
        let quoted = serde_json::Value::from(text).to_string();
        if !self.only_ascii {
            return self.put(&quoted);
        }
        let escape = |unit: u16| if unit < 127 { char::from(unit as u8).into() } else { format!("\\u{unit:04x}") };
        self.put(&quoted.encode_utf16().map(escape).collect::<String>())
    }
}

fn scalar(value: &Value) -> Result<String, Error> {
    match value.kind() {
        ValueKind::None => Ok("null".into()),
        ValueKind::Bool => Ok(value.is_true().to_string()),
        ValueKind::Number => {
            let text = float(value).map_or_else(|| value.to_string(), float_text);
            Ok(text.replace("inf", "Infinity").replace("nan", "NaN"))
        }
        kind => Err(invalid(format!("a value of type {kind} cannot be written as JSON"))),
    }
}
