//! Lowers a kernel's syntax tree to decoded steps. Device functions are expanded in place.

mod access;
mod bits;
mod collective;
mod compare;
mod control;
mod convert;
mod floating;
mod integer;
mod joins;
mod modifiers;
mod symbols;
mod tensor;

use std::collections::HashMap;

use self::modifiers::Modifiers;
use self::symbols::Symbols;
pub use self::tensor::TensorCores;
use crate::error::{Result, bail, error};
use crate::kernel::{Kernel, Label, Op, Origin, Predicate, Step};
use crate::ptx::{Instruction, Module, Operand, Statement, Type};
use crate::registers::{Compute, LaneFn, Reg, map};

/// Compiles the kernel `name`. `addresses` places the module's global and constant variables.
pub fn compile(module: &Module, addresses: &HashMap<String, u64>, name: &str, cores: TensorCores) -> Result<Kernel> {
    let function = module.kernel(name)?;
    let symbols = Symbols::new(module, addresses);
    let mut compiler = Compiler { module, cores, symbols, code: Vec::new(), origins: Vec::new(), calls: Vec::new() };
    function.params.iter().for_each(|param| compiler.symbols.declare_kernel_param(param));
    compiler.block(&function.body)?;
    compiler.emit(None, Op::Exit, 0, "exit");

    let Compiler { symbols, mut code, origins, .. } = compiler;
    joins::annotate(&mut code, &symbols.labels);
    Ok(Kernel {
        name: name.to_owned(),
        code,
        origins,
        rows: symbols.rows,
        presets: symbols.presets.into_iter().map(|(preset, reg)| (reg, preset)).collect(),
        labels: symbols.labels,
        params: symbols.params,
        shared: symbols.shared,
        local: symbols.local,
        max_threads: function.max_threads,
        required_block: function.required_block,
    })
}

struct Compiler<'a> {
    module: &'a Module,
    cores: TensorCores,
    symbols: Symbols<'a>,
    code: Vec<Step>,
    origins: Vec<Origin>,
    /// The device functions being expanded, each with the label that its `ret` goes to.
    calls: Vec<(&'a str, Label)>,
}

impl<'a> Compiler<'a> {
    fn block(&mut self, statements: &[Statement<'a>]) -> Result {
        self.symbols.enter(statements)?;
        for statement in statements {
            match statement {
                Statement::Block(inner) => self.block(inner)?,
                Statement::Label(name) => self.place(self.symbols.label(name)?),
                Statement::Instruction(instruction) => self
                    .instruction(instruction)
                    .map_err(|error| error.at(format!("PTX line {} `{}`", instruction.line, instruction.opcode)))?,
                Statement::Registers { .. } | Statement::Variable(_) | Statement::BranchTargets(..) => {
                    self.symbols.declare(statement)?;
                }
            }
        }
        self.symbols.leave();
        Ok(())
    }

    fn place(&mut self, label: Label) {
        self.symbols.labels[label] = self.code.len();
    }

    fn emit(&mut self, guard: Option<Predicate>, op: Op, line: u32, opcode: &str) {
        self.code.push(Step { guard, op, join: None });
        self.origins.push(Origin { line, opcode: opcode.to_owned() });
    }

    fn instruction(&mut self, instruction: &Instruction<'a>) -> Result {
        let guard = instruction.guard.as_ref().map(|guard| self.symbols.predicate(guard)).transpose()?;
        if matches!(instruction.opcode, "call" | "call.uni") {
            return self.call(guard, instruction);
        }
        let (name, modifiers) = Modifiers::split(instruction.opcode);
        let (operands, cores) = (&instruction.operands, self.cores);
        let mut decoder = Decoder { name, modifiers, operands, cores, symbols: &mut self.symbols };
        let op = decoder.decode(self.calls.last().map(|&(_, label)| label))?;
        decoder.modifiers.finish()?;
        self.emit(guard, op, instruction.line, instruction.opcode);
        Ok(())
    }

    fn call(&mut self, guard: Option<Predicate>, instruction: &Instruction<'a>) -> Result {
        let (results, name, arguments) = match &instruction.operands[..] {
            [Operand::Name(name)] => (&[][..], *name, &[][..]),
            [Operand::Name(name), Operand::Vector(arguments)] => (&[][..], *name, &arguments[..]),
            [Operand::Vector(results), Operand::Name(name), Operand::Vector(arguments)] => {
                (&results[..], *name, &arguments[..])
            }
            _ => bail!(InvalidPtx, "only direct calls are supported"),
        };
        if self.calls.iter().any(|&(caller, _)| caller == name) {
            bail!(InvalidPtx, "`{name}` is recursive, which is not supported");
        }
        let callee = self.module.device_function(name)?;
        let end = self.symbols.new_label();
        if let Some(guard) = guard {
            let skip = Predicate { negated: !guard.negated, ..guard };
            self.emit(Some(skip), Op::Branch(end), instruction.line, instruction.opcode);
        }
        let bindings = callee.results.iter().zip(results).chain(callee.params.iter().zip(arguments));
        self.symbols.enter_call(bindings)?;
        self.calls.push((name, end));
        self.block(&callee.body)?;
        self.calls.pop();
        self.symbols.leave();
        self.place(end);
        Ok(())
    }
}

/// Decodes one instruction. Each family of instructions adds its methods in a file of its own.
struct Decoder<'d, 'a> {
    name: &'a str,
    modifiers: Modifiers<'a>,
    operands: &'d [Operand<'a>],
    cores: TensorCores,
    symbols: &'d mut Symbols<'a>,
}

impl<'d, 'a> Decoder<'d, 'a> {
    fn decode(&mut self, return_to: Option<Label>) -> Result<Op> {
        let compute = match self.name {
            "add" | "sub" | "mul" | "mad" | "div" | "min" | "max" | "abs" | "neg" if self.modifiers.has_float() => {
                self.floating()
            }
            "fma" | "rcp" | "sqrt" | "rsqrt" | "ex2" | "lg2" | "sin" | "cos" | "tanh" => self.floating(),
            "copysign" => self.copysign(),
            "add" | "sub" | "div" | "rem" | "min" | "max" | "abs" | "neg" => self.integer(),
            "mul" | "mad" => self.multiply(),
            "and" | "or" | "xor" | "not" | "cnot" | "shl" | "shr" => self.logic(),
            "bfe" | "bfi" | "bfind" | "popc" | "clz" | "brev" => self.bit_field(),
            "lop3" => self.lop3(),
            "prmt" => self.permute(),
            "shf" => self.funnel_shift(),
            "mov" => self.mov(),
            "setp" | "set" => self.compare(),
            "selp" => self.select(),
            "testp" => self.classify(),
            "cvt" => self.convert(),
            "cvta" => self.convert_address(),
            "activemask" => self.active_mask(),
            "shfl" => return self.shuffle(),
            "vote" => return self.vote(),
            "redux" => return self.reduce(),
            "mma" => return self.mma(),
            "ld" | "ldu" | "st" => return self.transfer(),
            "atom" | "red" => return self.atomic(),
            "ldmatrix" => return self.load_matrix(),
            "cp" => return self.async_copy(),
            "prefetch" => return self.prefetch(),
            "membar" | "fence" => return self.fence(),
            "bar" | "barrier" => return self.barrier(),
            "griddepcontrol" => return self.grid_dependency(),
            "bra" | "brx" => return self.branch(),
            "ret" => return Ok(return_to.map_or(Op::Exit, Op::Branch)),
            "exit" => return Ok(Op::Exit),
            "trap" => return Ok(Op::Trap),
            "nanosleep" => return self.modifiers.ty().map(|_| Op::Nothing),
            name => bail!(InvalidPtx, "unknown instruction `{name}`"),
        };
        compute.map(Op::Compute)
    }

    fn exactly<const N: usize>(&self) -> Result<&'d [Operand<'a>; N]> {
        self.operands.try_into().map_err(|_| error!(InvalidPtx, "expected {N} operands, found {}", self.operands.len()))
    }

    /// The registers of an instruction with one destination and `N` sources of type `ty`.
    fn registers<const N: usize>(&mut self, ty: Type) -> Result<(Reg, [Reg; N])> {
        if self.operands.len() != N + 1 {
            bail!(InvalidPtx, "expected {} operands, found {}", N + 1, self.operands.len());
        }
        let mut sources = [Reg::ZERO; N];
        for (source, operand) in sources.iter_mut().zip(&self.operands[1..]) {
            *source = self.symbols.source(operand, ty)?;
        }
        Ok((self.symbols.destination(&self.operands[0])?, sources))
    }

    /// Applies `f` to 32-bit operands.
    fn words<const N: usize>(&mut self, ty: Type, f: impl LaneFn<[u32; N], u32>) -> Result<Compute> {
        let (destination, sources) = self.registers(ty)?;
        Ok(map(destination, sources, f))
    }

    /// Applies `f` to operands of any width, held in 64 bits.
    fn wide<const N: usize>(&mut self, ty: Type, f: impl LaneFn<[u64; N], u64>) -> Result<Compute> {
        let (destination, sources) = self.registers(ty)?;
        Ok(map(destination, sources, f))
    }

    /// As [`Self::wide`], with copies of `f` specialised for the common 32-bit types.
    fn typed<const N: usize>(&mut self, ty: Type, f: impl LaneFn<(Type, [u64; N]), u64>) -> Result<Compute> {
        match ty {
            Type::U32 => self.words(ty, move |operands| f((Type::U32, operands.map(u64::from))) as u32),
            Type::S32 => self.words(ty, move |operands| f((Type::S32, operands.map(u64::from))) as u32),
            _ => self.wide(ty, move |operands| f((ty, operands))),
        }
    }

    /// As [`Self::wide`], for an `f` whose low word depends only on its operands' low words.
    fn modular<const N: usize>(&mut self, ty: Type, f: impl LaneFn<[u64; N], u64>) -> Result<Compute> {
        if ty.bits() == 64 {
            self.wide(ty, f)
        } else {
            self.words(ty, move |operands| f(operands.map(u64::from)) as u32)
        }
    }
}
