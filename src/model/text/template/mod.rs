//! Chat templates, as transformers renders them. A template comes with a model, so its time and memory are bounded.

mod bounds;
mod builtins;
mod error;
mod methods;
mod to_json;

use std::thread;

use jiff::Zoned;
use minijinja::syntax::SyntaxConfig;
use minijinja::{Environment, Error, ErrorKind, Value};

use self::error::invalid;
use crate::error::error;

pub struct Template {
    source: String,
}

impl Template {
    pub fn new(source: String) -> Self {
        Self { source }
    }

    /// Runs on a thread of its own, since the engine recurses and the caller's stack may be small.
    pub fn render(&self, variables: &serde_json::Value, now: Zoned) -> crate::Result<String> {
        let outcome = thread::scope(|scope| {
            let worker = thread::Builder::new().stack_size(bounds::STACK_BYTES);
            worker.spawn_scoped(scope, || render(&self.source, variables, now)).map(|worker| worker.join())
        });
        match outcome.map_err(|cause| error!(OutOfMemory, "the chat template could not be started ({cause})"))? {
            Ok(Ok(text)) => Ok(text),
            Ok(Err(cause)) if is_out_of_fuel(&cause) => {
                Err(error!(InvalidInput, "the chat template was stopped at its limit of time and memory"))
            }
            Ok(Err(cause)) => Err(error!(InvalidInput, "the chat template failed ({cause})")),
            Err(_) => Err(error!(InvalidInput, "the chat template made its engine fail")),
        }
    }
}

fn is_out_of_fuel(cause: &Error) -> bool {
    let inner = std::error::Error::source(cause).and_then(|inner| inner.downcast_ref());
    cause.kind() == ErrorKind::OutOfFuel || inner.is_some_and(is_out_of_fuel)
}

/// Renders with the settings and extensions that transformers gives Jinja.
fn render(source: &str, variables: &serde_json::Value, now: Zoned) -> Result<String, Error> {
    let syntax = SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build()?;
    let source = bounds::prepare(source, &syntax)?;
    let mut environment = Environment::new();
    environment.set_syntax(syntax);
    bounds::apply(&mut environment);
    builtins::add(&mut environment);

    environment.add_filter("tojson", to_json::filter);
    environment.add_function("raise_exception", |message: Value| Err::<String, _>(invalid(message.to_string())));
    environment.add_function("strftime_now", move |format: String| {
        jiff::fmt::strtime::format(format, &now).map_err(|cause| invalid(cause.to_string()))
    });
    environment.render_str(&source, to_jinja(variables))
}

fn to_jinja(value: &serde_json::Value) -> Value {
    use serde_json::Value as Json;
    match value {
        Json::Null => ().into(),
        Json::Bool(flag) => (*flag).into(),
        Json::Number(number) => number.as_i64().map_or_else(|| number.as_f64().into(), Into::into),
        Json::String(text) => text.as_str().into(),
        Json::Array(items) => items.iter().map(to_jinja).collect::<Vec<_>>().into(),
        Json::Object(entries) => Value::from_pairs(entries.iter().map(|(key, value)| (key.as_str(), to_jinja(value)))),
    }
}
