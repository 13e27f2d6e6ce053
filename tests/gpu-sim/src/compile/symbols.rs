//! Scoped names, and the rows and addresses that they are given.

use std::collections::HashMap;

use crate::error::{Result, bail, error};
use crate::kernel::{Address, Label, Predicate, Preset};
use crate::memory::Layout;
use crate::ptx::{Declaration, Module, Operand, Space, Statement, Type};
use crate::registers::Reg;

#[derive(Clone, Copy)]
enum Symbol {
    Register(Type, Reg),
    /// A variable, and the register that holds its address.
    Variable(Space, Reg),
}

#[derive(Default)]
struct Scope<'a> {
    names: HashMap<String, Symbol>,
    /// Numbered registers, which get rows when they are first used.
    families: HashMap<&'a str, (Type, u32)>,
    labels: HashMap<&'a str, Label>,
    branch_targets: HashMap<&'a str, Vec<Label>>,
}

pub struct Symbols<'a> {
    module: &'a Module,
    addresses: &'a HashMap<String, u64>,
    /// Outermost first; the first is never left.
    scopes: Vec<Scope<'a>>,
    pub rows: u32,
    pub presets: HashMap<Preset, Reg>,
    pub labels: Vec<usize>,
    pub params: Layout,
    pub shared: Layout,
    pub local: Layout,
}

impl<'a> Symbols<'a> {
    pub fn new(module: &'a Module, addresses: &'a HashMap<String, u64>) -> Self {
        Self {
            module,
            addresses,
            scopes: vec![Scope::default()],
            rows: 1,
            presets: HashMap::new(),
            labels: Vec::new(),
            params: Layout::default(),
            shared: Layout::default(),
            local: Layout::default(),
        }
    }

    /// Opens a block's scope. Its labels are visible from its start.
    pub fn enter(&mut self, statements: &[Statement<'a>]) -> Result {
        let mut scope = Scope::default();
        for statement in statements {
            if let Statement::Label(name) = statement
                && scope.labels.insert(name, self.new_label()).is_some()
            {
                bail!(InvalidPtx, "the label `{name}` is defined twice");
            }
        }
        self.scopes.push(scope);
        Ok(())
    }

    /// Opens a scope in which a callee's parameters name the caller's arguments.
    pub fn enter_call<'b>(&mut self, bindings: impl Iterator<Item = (&'b Declaration, &'b Operand<'b>)>) -> Result {
        let mut scope = Scope::default();
        for (param, argument) in bindings {
            let Operand::Name(name) = argument else { bail!(InvalidPtx, "{argument:?} is not a parameter") };
            scope.names.insert(param.name.clone(), self.lookup(name)?);
        }
        self.scopes.push(scope);
        Ok(())
    }

    pub fn leave(&mut self) {
        self.scopes.pop();
    }

    pub fn declare_kernel_param(&mut self, param: &Declaration) {
        let address = self.params.place(param.bytes, param.align);
        let symbol = Symbol::Variable(Space::Param, self.literal(address.into()));
        self.scopes[0].names.insert(param.name.clone(), symbol);
    }

    pub fn declare(&mut self, statement: &Statement<'a>) -> Result {
        let depth = self.scopes.len() - 1;
        match *statement {
            Statement::Registers { ty, name, count: Some(count) } => {
                self.scopes[depth].families.insert(name, (ty, count));
            }
            Statement::Registers { ty, name, count: None } => {
                let symbol = Symbol::Register(ty, self.new_register(ty.bits() == 64));
                self.scopes[depth].names.insert(name.to_owned(), symbol);
            }
            Statement::Variable(ref variable) => _ = self.declare_variable(depth, variable)?,
            Statement::BranchTargets(name, ref targets) => {
                let targets = targets.iter().map(|target| self.label(target)).collect::<Result<_>>()?;
                self.scopes[depth].branch_targets.insert(name, targets);
            }
            Statement::Block(_) | Statement::Label(_) | Statement::Instruction(_) => {}
        }
        Ok(())
    }

    pub fn new_label(&mut self) -> Label {
        self.labels.push(0);
        self.labels.len() - 1
    }

    pub fn label(&self, name: &str) -> Result<Label> {
        let label = self.scopes.iter().rev().find_map(|scope| scope.labels.get(name));
        label.copied().ok_or_else(|| error!(InvalidPtx, "unknown label `{name}`"))
    }

    pub fn branch_targets(&self, name: &str) -> Result<Vec<Label>> {
        let targets = self.scopes.iter().rev().find_map(|scope| scope.branch_targets.get(name));
        targets.cloned().ok_or_else(|| error!(InvalidPtx, "unknown list of branch targets `{name}`"))
    }

    pub fn literal(&mut self, bits: u64) -> Reg {
        if bits == 0 { Reg::ZERO } else { self.preset(Preset::Literal(bits)) }
    }

    /// A register, a literal of type `ty`, or a variable's address.
    pub fn source(&mut self, operand: &Operand, ty: Type) -> Result<Reg> {
        let Operand::Name(name) = operand else { return Ok(self.literal(operand.literal(ty)?)) };
        let (Symbol::Register(_, reg) | Symbol::Variable(_, reg)) = self.lookup(name)?;
        Ok(reg)
    }

    pub fn destination(&mut self, operand: &Operand) -> Result<Reg> {
        match operand {
            Operand::Name("_") => Ok(Reg::ZERO),
            Operand::Name(name) if let Symbol::Register(_, reg) = self.lookup(name)? => Ok(reg),
            _ => bail!(InvalidPtx, "expected a register, found {operand:?}"),
        }
    }

    /// A destination written `a` or `a|b`.
    pub fn both(&mut self, operand: &Operand) -> Result<[Reg; 2]> {
        match *operand {
            Operand::Both(a, b) => Ok([self.destination(&Operand::Name(a))?, self.destination(&Operand::Name(b))?]),
            _ => Ok([self.destination(operand)?, Reg::ZERO]),
        }
    }

    pub fn sources(&mut self, operand: &Operand, ty: Type, count: usize) -> Result<Vec<Reg>> {
        elements(operand, count)?.iter().map(|element| self.source(element, ty)).collect()
    }

    pub fn destinations(&mut self, operand: &Operand, count: usize) -> Result<Vec<Reg>> {
        elements(operand, count)?.iter().map(|element| self.destination(element)).collect()
    }

    pub fn is_predicate(&mut self, operand: &Operand) -> Result<bool> {
        Ok(matches!(operand, Operand::Name(name) if matches!(self.lookup(name)?, Symbol::Register(Type::Pred, _))))
    }

    pub fn predicate(&mut self, operand: &Operand) -> Result<Predicate> {
        Ok(match *operand {
            Operand::Not(name) => Predicate { reg: self.source(&Operand::Name(name), Type::Pred)?, negated: true },
            _ => Predicate { reg: self.source(operand, Type::Pred)?, negated: false },
        })
    }

    pub fn address(&mut self, operand: &Operand, space: Option<Space>) -> Result<Address> {
        let &Operand::Address(base, offset) = operand else {
            bail!(InvalidPtx, "expected an address, found {operand:?}")
        };
        Ok(match base.map(|name| self.lookup(name)).transpose()? {
            None => Address { space, base: Reg::ZERO, offset },
            Some(Symbol::Register(_, base)) => Address { space, base, offset },
            Some(Symbol::Variable(space, base)) => Address { space: Some(space), base, offset },
        })
    }

    fn lookup(&mut self, name: &str) -> Result<Symbol> {
        let family = name.trim_end_matches(|character: char| character.is_ascii_digit());
        let number = name[family.len()..].parse().unwrap_or(u32::MAX);
        for depth in (0..self.scopes.len()).rev() {
            let scope = &self.scopes[depth];
            if let Some(&symbol) = scope.names.get(name) {
                return Ok(symbol);
            }
            if let Some(&(ty, _)) = scope.families.get(family).filter(|(_, count)| number < *count) {
                let symbol = Symbol::Register(ty, self.new_register(ty.bits() == 64));
                self.scopes[depth].names.insert(name.to_owned(), symbol);
                return Ok(symbol);
            }
        }
        if let Some(preset) = special_register(name) {
            return Ok(Symbol::Register(Type::U32, self.preset(preset)));
        }
        match self.module.variables.iter().find(|variable| variable.name == name) {
            Some(variable) => self.declare_variable(0, variable),
            None => bail!(InvalidPtx, "unknown name `{name}`"),
        }
    }

    fn declare_variable(&mut self, depth: usize, variable: &Declaration) -> Result<Symbol> {
        let Declaration { ref name, space, bytes, align, .. } = *variable;
        let (space, address) = match space {
            Space::Shared if bytes == 0 => (space, Preset::DynamicSharedAddress),
            Space::Shared => (space, Preset::Literal(self.shared.place(bytes, align).into())),
            // A call's parameters belong to one thread, as local variables do.
            Space::Local | Space::Param => (Space::Local, Preset::Literal(self.local.place(bytes, align).into())),
            Space::Global | Space::Const => match self.addresses.get(name) {
                Some(&address) => (space, Preset::Literal(address)),
                None => bail!(InvalidPtx, "`{name}` must be declared outside the function"),
            },
        };
        let symbol = Symbol::Variable(space, self.preset(address));
        self.scopes[depth].names.insert(name.clone(), symbol);
        Ok(symbol)
    }

    fn preset(&mut self, preset: Preset) -> Reg {
        if let Some(&reg) = self.presets.get(&preset) {
            return reg;
        }
        let reg = self.new_register(matches!(preset, Preset::Literal(bits) if bits >> 32 != 0));
        self.presets.insert(preset, reg);
        reg
    }

    fn new_register(&mut self, wide: bool) -> Reg {
        let low = self.rows;
        self.rows += 1 + u32::from(wide);
        Reg { low, high: if wide { low + 1 } else { 0 } }
    }
}

/// The `count` elements of a vector; a single one needs no braces.
fn elements<'o, 'a>(operand: &'o Operand<'a>, count: usize) -> Result<&'o [Operand<'a>]> {
    let elements = if let Operand::Vector(elements) = operand { elements } else { std::slice::from_ref(operand) };
    if elements.len() != count {
        bail!(InvalidPtx, "expected {count} elements, found {}", elements.len());
    }
    Ok(elements)
}

fn special_register(name: &str) -> Option<Preset> {
    if let Some((vector, axis)) = name.split_once('.') {
        let axis = ["x", "y", "z"].iter().position(|&name| name == axis)?;
        return match vector {
            "%tid" => Some(Preset::Thread(axis)),
            "%ntid" => Some(Preset::BlockSize(axis)),
            "%ctaid" => Some(Preset::Block(axis)),
            "%nctaid" => Some(Preset::GridSize(axis)),
            _ => None,
        };
    }
    Some(match name {
        "%laneid" => Preset::Lane,
        "%warpid" => Preset::Warp,
        "%lanemask_lt" => Preset::LaneMask([true, false, false]),
        "%lanemask_le" => Preset::LaneMask([true, true, false]),
        "%lanemask_eq" => Preset::LaneMask([false, true, false]),
        "%lanemask_ge" => Preset::LaneMask([false, true, true]),
        "%lanemask_gt" => Preset::LaneMask([false, false, true]),
        "%dynamic_smem_size" => Preset::DynamicSharedBytes,
        "WARP_SZ" => Preset::Literal(32),
        _ => return None,
    })
}
