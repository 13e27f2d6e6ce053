//! The syntax tree of functions and declarations, and its parser.

use super::lexer::Lexer;
use super::{Space, Type};
use crate::error::{Result, bail, error};

#[derive(Clone, Debug, PartialEq)]
pub enum Operand<'a> {
    Name(&'a str),
    /// A negated predicate.
    Not(&'a str),
    Integer(i64),
    /// The bits of a `0f` literal.
    Single(u32),
    Double(f64),
    Address(Option<&'a str>, i64),
    /// Operands in braces, or a call's arguments in parentheses.
    Vector(Vec<Operand<'a>>),
    /// Two destinations, written `a|b`.
    Both(&'a str, &'a str),
}

pub struct Instruction<'a> {
    pub line: u32,
    pub guard: Option<Operand<'a>>,
    /// The mnemonic with all its modifiers.
    pub opcode: &'a str,
    pub operands: Vec<Operand<'a>>,
}

/// A variable in memory.
#[derive(Clone)]
pub struct Declaration {
    pub name: String,
    pub space: Space,
    pub align: u32,
    /// Zero for an array of unstated length.
    pub bytes: u32,
    pub initial: Vec<u8>,
}

pub enum Statement<'a> {
    Block(Vec<Statement<'a>>),
    Label(&'a str),
    BranchTargets(&'a str, Vec<&'a str>),
    /// One register, or with a count the registers `name0`, `name1` and so on.
    Registers {
        ty: Type,
        name: &'a str,
        count: Option<u32>,
    },
    Variable(Declaration),
    Instruction(Instruction<'a>),
}

#[derive(Default)]
pub struct Function<'a> {
    pub name: &'a str,
    pub results: Vec<Declaration>,
    pub params: Vec<Declaration>,
    pub max_threads: Option<u32>,
    pub required_block: Option<[u32; 3]>,
    pub body: Vec<Statement<'a>>,
}

impl<'a> Lexer<'a> {
    /// Parses what follows `.entry` or `.func`, up to the body.
    pub(super) fn signature(&mut self) -> Result<Function<'a>> {
        let mut function = Function { results: self.params()?, name: self.next()?, ..Function::default() };
        function.params = self.params()?;
        while self.peek().starts_with('.') {
            match self.next()? {
                ".maxntid" => function.max_threads = Some(self.extent()?.iter().product()),
                ".reqntid" => function.required_block = Some(self.extent()?),
                ".minnctapersm" | ".maxnreg" => _ = self.integer()?,
                ".noreturn" => {}
                other => return self.unknown(other),
            }
        }
        Ok(function)
    }

    /// Parses statements up to and including the closing brace.
    pub(super) fn block(&mut self) -> Result<Vec<Statement<'a>>> {
        let mut statements = Vec::new();
        loop {
            let line = self.line();
            if self.peek() == ".loc" {
                self.skip_line();
                continue;
            }
            match self.next()? {
                "}" => return Ok(statements),
                ";" => {}
                "{" => statements.push(Statement::Block(self.block()?)),
                ".pragma" => _ = self.list(";", Self::next)?,
                ".reg" => statements.extend(self.registers()?),
                "@" => {
                    let guard = if self.eat("!") { Operand::Not(self.next()?) } else { Operand::Name(self.next()?) };
                    let opcode = self.next()?;
                    statements.push(self.instruction(line, Some(guard), opcode)?);
                }
                directive if directive.starts_with('.') => {
                    statements.push(Statement::Variable(self.declaration(directive)?));
                    self.expect(";")?;
                }
                label if self.eat(":") => statements.push(match self.eat(".branchtargets") {
                    true => Statement::BranchTargets(label, self.list(";", Self::next)?),
                    false => Statement::Label(label),
                }),
                opcode => statements.push(self.instruction(line, None, opcode)?),
            }
        }
    }

    /// Parses the rest of a declaration that began with the state space `directive`.
    pub(super) fn declaration(&mut self, directive: &str) -> Result<Declaration> {
        let Some(space) = directive.strip_prefix('.').and_then(Space::parse) else { return self.unknown(directive) };
        let align = if self.eat(".align") { Some(self.integer()? as u32) } else { None };
        let ty = self.ty()?;
        if self.eat(".ptr") {
            // These describe what a parameter points at, not the parameter.
            self.eat(".global");
            if self.eat(".align") {
                self.integer()?;
            }
        }
        let name = self.next()?.to_owned();
        let mut bytes = ty.bytes() as u32;
        while self.eat("[") {
            bytes *= self.list("]", Self::integer)?.first().map_or(0, |&length| length as u32);
        }
        let mut initial = Vec::new();
        if self.eat("=") {
            self.operand()?.append_bytes(ty, &mut initial).map_err(|error| error.at(&name))?;
        }
        let bytes = bytes.max(initial.len() as u32);
        Ok(Declaration { name, space, align: align.unwrap_or(ty.bytes() as u32), bytes, initial })
    }

    pub(super) fn integer(&mut self) -> Result<i64> {
        let negative = self.eat("-");
        let line = self.line();
        let token = self.next()?;
        let digits = token.trim_end_matches('U');
        let value = match digits.split_at_checked(2) {
            Some(("0x" | "0X", digits)) => u64::from_str_radix(digits, 16),
            Some(("0b" | "0B", digits)) => u64::from_str_radix(digits, 2),
            _ => u64::from_str_radix(digits, if digits.starts_with('0') { 8 } else { 10 }),
        };
        let value = value.map_err(|_| error!(InvalidPtx, "PTX line {line}: `{token}` is not an integer"))? as i64;
        Ok(if negative { value.wrapping_neg() } else { value })
    }

    fn unknown<T>(&self, directive: &str) -> Result<T> {
        bail!(InvalidPtx, "PTX line {}: unknown directive `{directive}`", self.line())
    }

    fn ty(&mut self) -> Result<Type> {
        let token = self.next()?;
        token.strip_prefix('.').and_then(Type::parse).map_or_else(|| self.unknown(token), Ok)
    }

    fn params(&mut self) -> Result<Vec<Declaration>> {
        if !self.eat("(") {
            return Ok(Vec::new());
        }
        self.list(")", |lexer| lexer.next().and_then(|space| lexer.declaration(space)))
    }

    fn extent(&mut self) -> Result<[u32; 3]> {
        let mut extent = [self.integer()? as u32, 1, 1];
        for size in &mut extent[1..] {
            if self.eat(",") {
                *size = self.integer()? as u32;
            }
        }
        Ok(extent)
    }

    fn registers(&mut self) -> Result<Vec<Statement<'a>>> {
        let ty = self.ty()?;
        self.list(";", |lexer| {
            let name = lexer.next()?;
            let count = if lexer.eat("<") { lexer.list(">", Self::integer)?.pop() } else { None };
            Ok(Statement::Registers { ty, name, count: count.map(|count| count as u32) })
        })
    }

    fn instruction(&mut self, line: u32, guard: Option<Operand<'a>>, opcode: &'a str) -> Result<Statement<'a>> {
        Ok(Statement::Instruction(Instruction { line, guard, opcode, operands: self.list(";", Self::operand)? }))
    }

    fn operand(&mut self) -> Result<Operand<'a>> {
        if self.at_number() {
            return self.number();
        }
        Ok(match self.next()? {
            "{" => Operand::Vector(self.list("}", Self::operand)?),
            "(" => Operand::Vector(self.list(")", Self::operand)?),
            "!" => Operand::Not(self.next()?),
            "[" => {
                let base = if self.at_number() { None } else { Some(self.next()?) };
                let mut offset = 0;
                while !self.eat("]") {
                    self.eat("+");
                    offset += self.integer()?;
                }
                Operand::Address(base, offset)
            }
            name if self.eat("|") => Operand::Both(name, self.next()?),
            name => Operand::Name(name),
        })
    }

    fn at_number(&self) -> bool {
        self.peek().starts_with(|first: char| first.is_ascii_digit() || first == '-')
    }

    fn number(&mut self) -> Result<Operand<'a>> {
        let mut ahead = self.clone();
        let sign = if ahead.eat("-") { -1.0 } else { 1.0 };
        let token = ahead.next()?;
        let double = |value: f64| Operand::Double(value * sign);
        let float = match token.split_at_checked(2) {
            Some(("0f" | "0F", bits)) if sign > 0.0 => u32::from_str_radix(bits, 16).ok().map(Operand::Single),
            Some(("0d" | "0D", bits)) => u64::from_str_radix(bits, 16).ok().map(f64::from_bits).map(double),
            _ if token.contains('.') => token.parse().ok().map(double),
            _ => None,
        };
        let Some(float) = float else { return self.integer().map(Operand::Integer) };
        *self = ahead;
        Ok(float)
    }
}

impl Operand<'_> {
    /// The bits of a literal that is used as a `ty`.
    pub fn literal(&self, ty: Type) -> Result<u64> {
        let float = |value| ty.format().map(|format| format.nearest(value));
        Ok(match *self {
            Self::Integer(value) if ty == Type::Pred => u64::from(value != 0),
            Self::Integer(value) => float(value as f64).unwrap_or(value as u64),
            Self::Single(bits) if ty.bits() == 32 => bits.into(),
            Self::Single(bits) => float(f32::from_bits(bits).into()).unwrap_or(bits.into()),
            Self::Double(value) => float(value).unwrap_or(value.to_bits()),
            _ => bail!(InvalidPtx, "expected a literal, found {self:?}"),
        })
    }

    fn append_bytes(&self, ty: Type, bytes: &mut Vec<u8>) -> Result {
        if let Self::Vector(elements) = self {
            return elements.iter().try_for_each(|element| element.append_bytes(ty, bytes));
        }
        bytes.extend(&self.literal(ty)?.to_le_bytes()[..ty.bytes()]);
        Ok(())
    }
}
