//! What a server does beside single calls: graphs, several streams, and long runs of launches that overlap.

use cudarc::driver::CudaSlice;

use super::rig::{Floats, Rig};
use crate::bench::capture;
use crate::cuda::{CudaLayer, failure};
use crate::doctor::compare::{PRODUCT_TOLERANCE, Tally, cpu_product, inputs, mixed_layer, scaled_layer};
use crate::doctor::worker::{Check, Verdict, announce};
use crate::error::ensure;
use crate::{Codebook, FloatType, PackedLayer, Result, cpu};

/// They take different kernels.
const TOKENS: [usize; 3] = [1, 12, 40];

pub fn checks(gpu: usize, quick: bool) -> Vec<Check<'static>> {
    let (size, calls) = if quick { (320, 4) } else { (2048, 200) };
    let check = |name, run: fn(&Square, usize) -> Result<Verdict>| {
        Check::new(name, move || run(&Square::new(gpu, size)?, calls))
    };
    vec![
        check("graph capture and replay", replay),
        check("two streams", two_streams),
        check("a chain of overlapped launches", chain),
    ]
}

/// A layer whose output can be its next input.
struct Square {
    rig: Rig,
    packed: PackedLayer,
    layer: CudaLayer,
    size: usize,
}

/// Two buffers that calls go back and forth between, on one stream.
struct Chain<'a> {
    layer: &'a CudaLayer,
    rig: &'a Rig,
    tokens: usize,
    buffers: [Floats; 2],
    scratch: CudaSlice<u8>,
}

impl Square {
    fn new(gpu: usize, size: usize) -> Result<Self> {
        // Scaled so that hundreds of products in a row stay within the range of f32.
        let (trial, x) = (mixed_layer(5, Codebook::default(), size, size)?, inputs(size, FloatType::F32)?);
        let y = cpu_product(cpu::Kernel::best(), &[&trial], &x, None)?;
        let [before, after] = [x, y].map(|values| values.iter().map(|value| value * value).sum::<f32>().sqrt());
        let (rig, packed) = (Rig::new(gpu)?, scaled_layer(5, Codebook::default(), size, size, before / after)?);
        Ok(Self { layer: CudaLayer::new(&packed, rig.stream.context())?, rig, packed, size })
    }

    fn chain<'a>(&'a self, rig: &'a Rig, x: &[f32]) -> Result<Chain<'a>> {
        let (layer, tokens) = (&self.layer, x.len() / self.size);
        let buffers = [rig.floats(x, FloatType::F32)?, rig.poisoned(x.len(), FloatType::F32)?];
        Ok(Chain { layer, rig, tokens, buffers, scratch: rig.scratch(layer.workspace_bytes(tokens)?)? })
    }

    fn inputs(&self, tokens: usize, doing: &str) -> Result<Vec<f32>> {
        announce(format_args!("{0} x {0}, {tokens} tokens, {doing}, by {1}", self.size, self.layer.plan(tokens)?));
        inputs(tokens * self.size, FloatType::F32)
    }

    /// What so many calls give when each has ended before the next starts.
    fn one_by_one(&self, x: &[f32], calls: usize) -> Result<Vec<f32>> {
        let chain = self.chain(&self.rig, x)?;
        (0..calls).try_for_each(|index| chain.step(index, false).and_then(|()| self.rig.wait()))?;
        let y = chain.result(calls)?;
        ensure!(
            y.iter().all(|value| value.is_finite()) && y.iter().any(|&value| value != 0.0),
            Device,
            "wrong result: it is zero or not finite"
        );
        Ok(y)
    }
}

impl Chain<'_> {
    fn step(&self, index: usize, overlap: bool) -> Result<()> {
        let call = self.rig.call(self.tokens, &self.buffers[index % 2], &self.buffers[1 - index % 2], &self.scratch);
        // SAFETY: the buffers were made for this layer and this stream.
        unsafe { self.rig.multiply(self.layer, &call.overlap(overlap)) }
    }

    fn run(&self, calls: usize) -> Result<()> {
        (0..calls).try_for_each(|index| self.step(index, true))
    }

    fn restart(&mut self, x: &[f32]) -> Result<()> {
        self.rig.refill(&mut self.buffers[0], x)
    }

    fn result(&self, calls: usize) -> Result<Vec<f32>> {
        self.rig.download(&self.buffers[calls % 2])
    }

    fn ensure_gives(&self, calls: usize, expected: &[f32]) -> Result<()> {
        ensure!(
            self.result(calls)? == expected,
            Device,
            "wrong result: the bits differ from those of calls made one by one"
        );
        Ok(())
    }
}

fn replay(square: &Square, _: usize) -> Result<Verdict> {
    let mut tally = Tally::default();
    for tokens in TOKENS {
        let mut x = square.inputs(tokens, "in a graph")?;
        let mut chain = square.chain(&square.rig, &x)?;
        let graph = capture(&square.rig.stream, || chain.run(1))?;
        for _ in 0..2 {
            x.rotate_left(7);
            chain.restart(&x)?;
            graph.launch().map_err(failure("launching a graph"))?;
            let expected = cpu_product(cpu::Kernel::best(), &[&square.packed], &x, None)?;
            tally.compare((&chain.result(1)?, &expected), square.size, PRODUCT_TOLERANCE, FloatType::F32)?;
        }
    }
    tally.verdict()
}

fn two_streams(square: &Square, calls: usize) -> Result<Verdict> {
    let other = square.rig.beside()?;
    for pair in TOKENS.windows(2) {
        let x = [square.inputs(pair[0], "on one stream")?, square.inputs(pair[1], "beside another stream")?];
        let expected = [square.one_by_one(&x[0], calls)?, square.one_by_one(&x[1], calls)?];
        let chains = [square.chain(&square.rig, &x[0])?, square.chain(&other, &x[1])?];
        (0..calls).try_for_each(|index| chains.iter().try_for_each(|chain| chain.step(index, true)))?;
        chains.iter().zip(&expected).try_for_each(|(chain, expected)| chain.ensure_gives(calls, expected))?;
    }
    Ok(Verdict::Passed(format!("{calls} calls on each give the same bits as alone")))
}

fn chain(square: &Square, calls: usize) -> Result<Verdict> {
    for tokens in TOKENS {
        let x = square.inputs(tokens, &format!("{calls} calls"))?;
        let (expected, mut chain) = (square.one_by_one(&x, calls)?, square.chain(&square.rig, &x)?);
        chain.run(calls)?;
        chain.ensure_gives(calls, &expected)?;
        // Only in a graph are the launches close enough together to overlap for certain.
        let graph = capture(&square.rig.stream, || chain.run(calls))?;
        for _ in 0..3 {
            chain.restart(&x)?;
            graph.launch().map_err(failure("launching a graph"))?;
            chain.ensure_gives(calls, &expected)?;
        }
    }
    Ok(Verdict::Passed(format!("{calls} calls repeat their bits, launched directly and from a graph")))
}
