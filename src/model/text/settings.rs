//! Typed reads from a JSON object such as `config.json`, with errors that name the key.

use serde_json::Value;

use super::json;
pub use super::json::Object;
use crate::Result;
use crate::error::error;

/// A null value counts as a missing one.
#[derive(Clone, Copy)]
pub struct Settings<'a>(pub &'a Object);

impl<'a> Settings<'a> {
    pub fn get(self, key: &str) -> Option<&'a Value> {
        self.0.get(key).filter(|value| !value.is_null())
    }

    fn read<T>(self, key: &str, expected: &str, convert: impl FnOnce(&'a Value) -> Option<T>) -> Result<Option<T>> {
        let wrong = |value| error!(InvalidInput, "`{key}` is {}, but it must be {expected}", json::show(value));
        self.get(key).map(|value| convert(value).ok_or_else(|| wrong(value))).transpose()
    }

    /// A whole number from 1 to `most`.
    pub fn size(self, key: &str, most: usize) -> Result<Option<usize>> {
        self.read(key, &format!("a whole number from 1 to {most}"), |value| {
            value.as_f64().filter(|size| size.fract() == 0.0 && (1.0..=most as f64).contains(size)).map(|s| s as usize)
        })
    }

    /// A number that is zero or more.
    pub fn number(self, key: &str) -> Result<Option<f64>> {
        self.read(key, "a number that is not negative", |value| value.as_f64().filter(|&number| number >= 0.0))
    }

    pub fn positive(self, key: &str) -> Result<Option<f64>> {
        self.read(key, "a positive number", |value| value.as_f64().filter(|&number| number > 0.0))
    }

    pub fn flag(self, key: &str) -> Result<Option<bool>> {
        self.read(key, "true or false", Value::as_bool)
    }

    pub fn text(self, key: &str) -> Result<Option<&'a str>> {
        self.read(key, "a string", Value::as_str)
    }

    pub fn list(self, key: &str) -> Result<Option<&'a [Value]>> {
        self.read(key, "a list", |value| value.as_array().map(Vec::as_slice))
    }

    /// An empty object counts as a missing one.
    pub fn section(self, key: &str) -> Result<Option<Self>> {
        Ok(self.read(key, "an object", Value::as_object)?.filter(|object| !object.is_empty()).map(Self))
    }

    /// One token id or a list of them.
    pub fn token_ids(self, key: &str) -> Vec<u32> {
        let values = self.get(key).map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
        values.into_iter().flatten().filter_map(|id| id.as_u64()?.try_into().ok()).collect()
    }
}

/// Fails if a key that has no default was not found.
pub fn required<T>(key: &str, value: Option<T>) -> Result<T> {
    value.ok_or_else(|| error!(InvalidInput, "`{key}` is missing"))
}
