//! The index of a PTX module. Function bodies stay as text until they are asked for.

use std::collections::HashMap;

use super::lexer::{Lexer, Mark};
use super::{Declaration, Function};
use crate::error::{Result, bail, error};

#[derive(Default)]
pub struct Module {
    text: String,
    /// The ISA version, as major and minor.
    pub version: (u32, u32),
    /// The compute capability that the module targets.
    pub target: u32,
    pub variables: Vec<Declaration>,
    kernels: HashMap<String, Mark>,
    device_functions: HashMap<String, Mark>,
}

impl Module {
    pub fn index(text: String) -> Result<Self> {
        let mut module = Self::default();
        let mut lexer = Lexer::new(&text, Mark::START);
        lexer.expect(".version")?;
        let version = lexer.next()?;
        module.version = version
            .split_once('.')
            .and_then(|(major, minor)| major.parse().ok().zip(minor.parse().ok()))
            .ok_or_else(|| error!(InvalidPtx, "`{version}` is not a PTX version"))?;
        lexer.expect(".target")?;
        let target = lexer.next()?;
        module.target = target
            .strip_prefix("sm_")
            .and_then(|number| number.parse().ok())
            .ok_or_else(|| error!(InvalidPtx, "unknown target `{target}`"))?;
        lexer.expect(".address_size")?;
        lexer.expect("64")?;
        while !lexer.peek().is_empty() {
            module.index_item(&mut lexer)?;
        }
        Ok(Self { text, ..module })
    }

    pub fn kernel(&self, name: &str) -> Result<Function<'_>> {
        let Some(&start) = self.kernels.get(name) else { bail!(NotFound, "the module has no kernel `{name}`") };
        self.parse(start)
    }

    pub fn device_function(&self, name: &str) -> Result<Function<'_>> {
        let Some(&start) = self.device_functions.get(name) else {
            bail!(InvalidPtx, "the module does not define the function `{name}`")
        };
        self.parse(start)
    }

    fn parse(&self, start: Mark) -> Result<Function<'_>> {
        let mut lexer = Lexer::new(&self.text, start);
        let signature = lexer.signature()?;
        lexer.expect("{")?;
        Ok(Function { body: lexer.block()?, ..signature })
    }

    fn index_item(&mut self, lexer: &mut Lexer) -> Result {
        if lexer.peek() == ".file" {
            lexer.skip_line();
            return Ok(());
        }
        match lexer.next()? {
            ".visible" | ".extern" | ".weak" | ".common" => {}
            ".pragma" => _ = lexer.list(";", Lexer::next)?,
            ".section" => {
                lexer.next()?;
                lexer.expect("{")?;
                lexer.skip_block()?;
            }
            kind @ (".entry" | ".func") => {
                let start = lexer.mark();
                let name = lexer.signature()?.name;
                if !lexer.eat(";") {
                    lexer.expect("{")?;
                    lexer.skip_block()?;
                    let table = if kind == ".entry" { &mut self.kernels } else { &mut self.device_functions };
                    table.insert(name.to_owned(), start);
                }
            }
            directive => {
                self.variables.push(lexer.declaration(directive)?);
                lexer.expect(";")?;
            }
        }
        Ok(())
    }
}
