//! The tests and filters that Jinja has and the engine lacks, or answers otherwise.

use minijinja::value::{Kwargs, Rest, ValueKind, ValueOrKwargs, from_args};
use minijinja::{Environment, Error, State, Value};

use super::methods;

pub fn add(environment: &mut Environment<'_>) {
    minijinja_contrib::add_to_environment(environment);
    environment.set_unknown_method_callback(methods::call);
    environment.set_formatter(|output, state, value| match float(value) {
        Some(number) => Ok(output.write_str(&float_text(number))?),
        None => minijinja::escape_formatter(output, state, value),
    });

    environment.add_test("iterable", |value: &Value| !value.is_none() && value.try_iter().is_ok());
    environment.add_test("sequence", |value: &Value| {
        value.is_undefined() || matches!(value.kind(), ValueKind::Seq | ValueKind::String | ValueKind::Map)
    });
    // A function is an opaque object, and a macro looks like a map that describes it.
    environment.add_test("callable", |value: &Value| {
        value.kind() == ValueKind::Plain || value.get_attr("caller").is_ok_and(|flag| flag.kind() == ValueKind::Bool)
    });

    environment.add_filter("center", |state: &mut State, value: &Value, width: Option<usize>| {
        methods::call(state, &value.to_string().into(), "center", &[width.unwrap_or(80).into()])
    });
    environment.add_filter("wordcount", |text: &str| {
        text.split(|sign: char| !sign.is_alphanumeric() && sign != '_').filter(|word| !word.is_empty()).count()
    });
    environment.add_filter("int", |value: &Value, fallback: Option<Value>, options: Kwargs| {
        let exact = value.as_i64().or_else(|| value.as_str()?.trim().parse().ok());
        let whole = exact.or(number(value).filter(|number| number.is_finite()).map(|number| number as i64));
        or_default(whole.map(Value::from), fallback, &options, 0.into())
    });
    environment.add_filter("float", |value: &Value, fallback: Option<Value>, options: Kwargs| {
        or_default(number(value).map(Value::from), fallback, &options, 0.0.into())
    });
    for name in ["d", "default"] {
        environment.add_filter(name, default);
    }
    for name in ["e", "escape", "forceescape"] {
        environment.add_filter(name, escape);
    }
}

/// The value, if it is of Python's type `float`.
pub fn float(value: &Value) -> Option<f64> {
    (value.is_number() && !value.is_integer()).then(|| f64::try_from(value.clone()).ok())?
}

/// As Python writes it. Rust's `Debug` turns to an exponent at the same sizes, but gives it no plus and no zero.
pub fn float_text(number: f64) -> String {
    let text = format!("{number:?}").to_lowercase();
    match text.split_once('e').and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?))) {
        Some((digits, exponent)) => format!("{digits}e{exponent:+03}"),
        None => text,
    }
}

fn number(value: &Value) -> Option<f64> {
    match value.kind() {
        ValueKind::Bool => Some(f64::from(value.is_true())),
        ValueKind::String => value.as_str()?.trim().parse().ok(),
        _ => f64::try_from(value.clone()).ok(),
    }
}

/// A conversion that fails gives the template's default, or else zero.
fn or_default(found: Option<Value>, fallback: Option<Value>, options: &Kwargs, zero: Value) -> Result<Value, Error> {
    let named = options.get::<Option<Value>>("default")?;
    options.assert_all_used()?;
    Ok(found.or(fallback).or(named).unwrap_or(zero))
}

fn default(value: &Value, arguments: Rest<ValueOrKwargs>) -> Result<Value, Error> {
    let arguments: Vec<Value> = arguments.0.into_iter().map(Value::from).collect();
    let (given, options): (&[Value], Kwargs) = from_args(&arguments)?;
    let argument = |place: usize, name: &str| match options.has(name) {
        true => options.get::<Value>(name).map(Some),
        false => Ok(given.get(place).cloned()),
    };
    let (fallback, when_false) = (argument(0, "default_value")?, argument(1, "boolean")?);
    options.assert_all_used()?;
    let is_missing = value.is_undefined() || !value.is_true() && when_false.is_some_and(|flag| flag.is_true());
    Ok(if is_missing { fallback.unwrap_or_else(|| "".into()) } else { value.clone() })
}

fn escape(value: &Value) -> String {
    const ENTITIES: [(char, &str); 5] = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&#34;"), ('\'', "&#39;")];
    ENTITIES.into_iter().fold(value.to_string(), |text, (sign, entity)| text.replace(sign, entity))
}
