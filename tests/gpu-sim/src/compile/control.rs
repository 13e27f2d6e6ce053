//! Branches and barriers.

use super::Decoder;
use crate::error::{Result, bail};
use crate::kernel::{Barrier, Op, Reduction};
use crate::ptx::{Operand, Type};

impl Decoder<'_, '_> {
    pub(super) fn branch(&mut self) -> Result<Op> {
        self.modifiers.take("uni");
        match (self.name, self.operands) {
            ("bra", [Operand::Name(target)]) => Ok(Op::Branch(self.symbols.label(target)?)),
            ("brx", [index, Operand::Name(targets)]) if self.modifiers.take("idx") => Ok(Op::Switch {
                index: self.symbols.source(index, Type::U32)?,
                targets: self.symbols.branch_targets(targets)?,
            }),
            _ => bail!(InvalidPtx, "expected a label"),
        }
    }

    /// Launches run one after another here, so letting the next one in changes nothing.
    pub(super) fn grid_dependency(&mut self) -> Result<Op> {
        let waits = self.modifiers.one_of(&["wait", "launch_dependents"])? == "wait";
        Ok(if waits { Op::GridWait } else { Op::LaunchDependents })
    }

    pub(super) fn barrier(&mut self) -> Result<Op> {
        if self.modifiers.take("warp") {
            self.modifiers.require(&["sync"])?;
            let [members] = self.exactly()?;
            return Ok(Op::WarpBarrier { members: self.symbols.source(members, Type::U32)? });
        }
        self.modifiers.take("cta");
        let aligned = self.name == "bar" || self.modifiers.take("aligned");
        let form = self.modifiers.one_of(&["sync", "arrive", "red"])?;
        let (reduction, operands) = match self.operands {
            [result, operands @ .., predicate] if form == "red" => {
                let (reduction, ty) = match self.modifiers.one_of(&["popc", "and", "or"])? {
                    "popc" => (Reduction::Count, "u32"),
                    "and" => (Reduction::All, "pred"),
                    _ => (Reduction::Any, "pred"),
                };
                self.modifiers.require(&[ty])?;
                (Some((reduction, self.symbols.destination(result)?, self.symbols.predicate(predicate)?)), operands)
            }
            operands => (None, operands),
        };
        let (id, threads) = match operands {
            [id] => (id, None),
            [id, threads] => (id, Some(self.symbols.source(threads, Type::U32)?)),
            _ => bail!(InvalidPtx, "wrong number of operands"),
        };
        let id = self.symbols.source(id, Type::U32)?;
        Ok(Op::Barrier(Barrier { id, threads, aligned, waits: form != "arrive", reduction }))
    }
}
