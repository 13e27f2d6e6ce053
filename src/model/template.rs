//! Chat templates, as transformers renders them.

use jiff::Timestamp;
use minijinja::syntax::SyntaxConfig;
use minijinja::value::Kwargs;
use minijinja::{Environment, ErrorKind};
use serde_json::Value;

/// Renders with the settings and extensions that transformers gives Jinja.
pub(super) fn render(template: &str, variables: &Value, now: Timestamp) -> Result<String, minijinja::Error> {
    let mut environment = Environment::new();
    environment.set_syntax(SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build()?);
    environment.set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
    environment.add_filter("tojson", to_json);
    environment.add_function("raise_exception", |message: String| {
        Err::<String, _>(minijinja::Error::new(ErrorKind::InvalidOperation, message))
    });
    environment.add_function("strftime_now", move |format: String| {
        jiff::fmt::strtime::format(format, now)
            .map_err(|cause| minijinja::Error::new(ErrorKind::InvalidOperation, cause.to_string()))
    });
    // The `generation` block only marks the answer, for training.
    let mut template = template.to_owned();
    for opening in ["{% ", "{%- "] {
        for (tag, plain) in [("generation ", "if true "), ("endgeneration ", "endif ")] {
            template = template.replace(&format!("{opening}{tag}"), &format!("{opening}{plain}"));
        }
    }
    environment.render_str(&template, to_jinja(variables))
}

/// Jinja's own filter escapes what is special in HTML, and that of transformers does not.
fn to_json(value: &minijinja::Value, options: Kwargs) -> Result<String, minijinja::Error> {
    let only_ascii = options.get::<Option<bool>>("ensure_ascii")?.unwrap_or(false);
    let escaped = minijinja::filters::tojson(value, None, options)?.to_string();
    let escape = |unit: u16| format!("\\u{unit:04x}");
    let plain = |part: &str| {
        "<>&'".chars().fold(part.to_owned(), |part, sign| part.replace(&escape(sign as u16), &sign.to_string()))
    };
    // An escaped backslash starts no escape.
    let text = escaped.split(r"\\").map(plain).collect::<Vec<_>>().join(r"\\");
    if !only_ascii {
        return Ok(text);
    }
    Ok(text.encode_utf16().map(|unit| if unit < 128 { char::from(unit as u8).into() } else { escape(unit) }).collect())
}

fn to_jinja(value: &Value) -> minijinja::Value {
    match value {
        Value::Null => ().into(),
        Value::Bool(flag) => (*flag).into(),
        Value::Number(number) => number.as_i64().map_or_else(|| number.as_f64().into(), Into::into),
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => items.iter().map(to_jinja).collect::<Vec<_>>().into(),
        Value::Object(entries) => {
            minijinja::Value::from_pairs(entries.iter().map(|(key, value)| (key.as_str(), to_jinja(value))))
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn json_is_written_as_python_writes_it() {
        let variables = json!({"call": {"z": "<a> & 'é'", "a": [1, r"\u003c"]}});
        let text = |template| render(template, &variables, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(text("{{ call | tojson }}"), r#"{"z": "<a> & 'é'", "a": [1, "\\u003c"]}"#);
        assert_eq!(text("{{ call.z | tojson(ensure_ascii=true) }}"), r#""<a> & '\u00e9'""#);
        assert_eq!(text("{{ [1] | tojson(indent=2) }}"), "[\n  1\n]");
    }

    #[test]
    fn templates_can_ask_for_the_date() {
        let text = render("{{ strftime_now('%d %b %Y') }}", &json!({}), Timestamp::constant(1_721_952_000, 0));
        assert_eq!(text.unwrap(), "26 Jul 2024");
    }
}
