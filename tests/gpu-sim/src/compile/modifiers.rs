//! An opcode's dotted modifiers. Decoding takes those it understands, and any that remain are an error.

use crate::error::{Result, bail, error};
use crate::float::Rounding;
use crate::ptx::{Space, Type};

pub struct Modifiers<'a>(Vec<&'a str>);

impl<'a> Modifiers<'a> {
    /// Splits an opcode into its mnemonic and modifiers.
    pub fn split(opcode: &'a str) -> (&'a str, Self) {
        let mut parts = opcode.split('.');
        (parts.next().unwrap_or_default(), Self(parts.collect()))
    }

    /// Takes the first modifier that `parse` accepts.
    pub fn take_with<T>(&mut self, parse: impl Fn(&'a str) -> Option<T>) -> Option<T> {
        let (index, value) = self.0.iter().enumerate().find_map(|(index, name)| Some((index, parse(name)?)))?;
        self.0.remove(index);
        Some(value)
    }

    pub fn any_of(&mut self, names: &[&str]) -> Option<&'a str> {
        self.take_with(|name| names.contains(&name).then_some(name))
    }

    pub fn one_of(&mut self, names: &[&str]) -> Result<&'a str> {
        self.any_of(names)
            .ok_or_else(|| error!(InvalidPtx, "expected `.{}` among `.{}`", names.join("` or `."), self.0.join(".")))
    }

    pub fn take(&mut self, name: &str) -> bool {
        self.any_of(&[name]).is_some()
    }

    pub fn require(&mut self, names: &[&str]) -> Result {
        names.iter().try_for_each(|name| self.one_of(&[name]).map(drop))
    }

    pub fn ty(&mut self) -> Result<Type> {
        self.take_with(Type::parse).ok_or_else(|| error!(InvalidPtx, "no known type among `.{}`", self.0.join(".")))
    }

    pub fn has_float(&self) -> bool {
        self.0.iter().any(|name| Type::parse(name).and_then(Type::format).is_some())
    }

    pub fn space(&mut self) -> Option<Space> {
        self.take_with(Space::parse)
    }

    /// A rounding mode; `suffix` is `"i"` for those that round to an integer.
    pub fn rounding(&mut self, suffix: &str) -> Option<Rounding> {
        self.take_with(|name| match name.strip_suffix(suffix)? {
            "rn" => Some(Rounding::Nearest),
            "rz" => Some(Rounding::Zero),
            "rm" => Some(Rounding::Down),
            "rp" => Some(Rounding::Up),
            _ => None,
        })
    }

    pub fn finish(self) -> Result {
        if let Some(name) = self.0.first() {
            bail!(InvalidPtx, "unknown modifier `.{name}`");
        }
        Ok(())
    }
}
