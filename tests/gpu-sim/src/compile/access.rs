//! Instructions that access memory.

use super::Decoder;
use super::floating::Element;
use super::integer::combiner;
use crate::error::{Result, bail};
use crate::kernel::{AsyncCopy, Atomic, LoadMatrix, Op, Semantics, Transfer, Update};
use crate::memory::Scope;
use crate::ptx::{Operand, Space, Type};
use crate::registers::Reg;

const CACHE_OPERATORS: &[&str] = &["ca", "cg", "cs", "lu", "cv", "wb", "wt"];
const EVICTION_PRIORITIES: &[&str] =
    &["L1::evict_normal", "L1::evict_unchanged", "L1::evict_first", "L1::evict_last", "L1::no_allocate"];
const PREFETCH_SIZES: &[&str] = &["L2::64B", "L2::128B", "L2::256B"];

impl Decoder<'_, '_> {
    pub(super) fn transfer(&mut self) -> Result<Op> {
        let space = self.modifiers.space();
        let ty = self.modifiers.ty()?;
        let count = self.modifiers.any_of(&["v2", "v4"]).map_or(1, |vector| if vector == "v2" { 2 } else { 4 });
        if count * ty.bytes() > 16 {
            bail!(InvalidPtx, "a vector holds at most 16 bytes");
        }
        for hints in [CACHE_OPERATORS, EVICTION_PRIORITIES, PREFETCH_SIZES, &["weak"]] {
            self.modifiers.any_of(hints);
        }
        let mut semantics = self.semantics();
        let store = self.name == "st";
        semantics.non_coherent = !store && (self.name == "ldu" || self.modifiers.take("nc"));
        let [first, second] = self.exactly()?;
        let (address, values) = match store {
            true => (first, self.symbols.sources(second, ty, count)?),
            false => (second, self.symbols.destinations(first, count)?),
        };
        let transfer = Transfer { address: self.symbols.address(address, space)?, semantics, ty, values };
        Ok(if store { Op::Store(transfer) } else { Op::Load(transfer) })
    }

    pub(super) fn atomic(&mut self) -> Result<Op> {
        let space = self.modifiers.space();
        let mut semantics = self.semantics();
        semantics.scope.get_or_insert(Scope::Device);
        let ty = self.modifiers.ty()?;
        let (update, count): (Update, _) = if let Some(format) = ty.format() {
            self.modifiers.require(&["add"])?;
            self.modifiers.take("noftz");
            let element = Element { flush: ty == Type::F32 && space != Some(Space::Shared), ..Element::plain(format) };
            (Box::new(move |[old, a, _]| element.apply(matches!(ty, Type::Pair(_)), [old, a], |[old, a]| old + a)), 1)
        } else {
            let name =
                self.modifiers.one_of(&["add", "and", "or", "xor", "min", "max", "inc", "dec", "cas", "exch"])?;
            let combine = combiner(name);
            (Box::new(move |values| combine(ty, values)), if name == "cas" { 2 } else { 1 })
        };
        let (old, address, sources) = match (self.name, self.operands) {
            ("atom", [old, address, sources @ ..]) if sources.len() == count => {
                (self.symbols.destination(old)?, address, sources)
            }
            ("red", [address, sources @ ..]) if sources.len() == count => (Reg::ZERO, address, sources),
            _ => bail!(InvalidPtx, "wrong number of operands"),
        };
        let mut operands = [Reg::ZERO; 2];
        for (operand, source) in operands.iter_mut().zip(sources) {
            *operand = self.symbols.source(source, ty)?;
        }
        Ok(Op::Atomic(Atomic { address: self.symbols.address(address, space)?, semantics, ty, old, operands, update }))
    }

    pub(super) fn load_matrix(&mut self) -> Result<Op> {
        self.modifiers.require(&["sync", "aligned", "m8n8", "b16"])?;
        let count = match self.modifiers.one_of(&["x1", "x2", "x4"])? {
            "x1" => 1,
            "x2" => 2,
            _ => 4,
        };
        let [matrices, address] = self.exactly()?;
        Ok(Op::LoadMatrix(LoadMatrix {
            address: self.symbols.address(address, self.modifiers.space())?,
            transposed: self.modifiers.take("trans"),
            matrices: self.symbols.destinations(matrices, count)?,
        }))
    }

    pub(super) fn async_copy(&mut self) -> Result<Op> {
        self.modifiers.require(&["async"])?;
        let form = self.modifiers.one_of(&["commit_group", "wait_group", "wait_all", "ca", "cg"])?;
        match form {
            "commit_group" => return Ok(Op::AsyncCommit),
            "wait_all" => return Ok(Op::AsyncWait { commit: true, pending: 0 }),
            "wait_group" => {
                let [pending] = self.exactly()?;
                return Ok(Op::AsyncWait { commit: false, pending: pending.literal(Type::U32)? as u32 });
            }
            _ => {}
        }
        self.modifiers.one_of(&["shared", "shared::cta"])?;
        self.modifiers.require(&["global"])?;
        self.modifiers.any_of(PREFETCH_SIZES);
        let [destination, source, size, rest @ ..] = self.operands else { bail!(InvalidPtx, "too few operands") };
        let bytes = size.literal(Type::U32)?;
        if !matches!((form, bytes), ("ca", 4 | 8) | (_, 16)) {
            bail!(InvalidPtx, "`.{form}` cannot copy {bytes} bytes");
        }
        let (source_bytes, ignore_source): (&Operand, _) = match rest {
            [] => (size, Reg::ZERO),
            [ignore] if self.symbols.is_predicate(ignore)? => (size, self.symbols.source(ignore, Type::Pred)?),
            [source_bytes] => (source_bytes, Reg::ZERO),
            _ => bail!(InvalidPtx, "cache policies are not supported"),
        };
        Ok(Op::AsyncCopy(AsyncCopy {
            destination: self.symbols.address(destination, Some(Space::Shared))?,
            source: self.symbols.address(source, Some(Space::Global))?,
            bytes: bytes as usize,
            source_bytes: self.symbols.source(source_bytes, Type::U32)?,
            ignore_source,
        }))
    }

    /// A prefetch never faults and changes no value.
    pub(super) fn prefetch(&mut self) -> Result<Op> {
        self.modifiers.space();
        self.modifiers.one_of(&["L1", "L2", "L2::evict_last", "L2::evict_normal"])?;
        Ok(Op::Nothing)
    }

    pub(super) fn fence(&mut self) -> Result<Op> {
        self.modifiers.any_of(&["sc", "acq_rel"]);
        // Only barriers order the threads of one block here, so a block's fence has nothing to do.
        Ok(if self.modifiers.one_of(&["cta", "gl", "gpu", "sys"])? == "cta" { Op::Nothing } else { Op::DeviceFence })
    }

    fn semantics(&mut self) -> Semantics {
        let order = self.modifiers.any_of(&["volatile", "relaxed", "acquire", "release", "acq_rel"]);
        let scope = match self.modifiers.any_of(&["cta", "gpu", "sys"]) {
            Some("cta") => Some(Scope::Block),
            scope => scope.or(order).map(|_| Scope::Device),
        };
        Semantics {
            scope,
            acquire: matches!(order, Some("acquire" | "acq_rel")),
            release: matches!(order, Some("release" | "acq_rel")),
            non_coherent: false,
        }
    }
}
