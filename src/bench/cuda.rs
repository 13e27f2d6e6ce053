//! Times the GPU kernels with CUDA events.

use std::sync::Arc;

use cudarc::driver::sys::{CUevent_flags, CUgraphInstantiate_flags, CUstreamCaptureMode};
use cudarc::driver::{CudaGraph, CudaSlice, CudaStream, DeviceRepr, ValidAsZeroBits};

use super::{MOST_COPIES, TypicalExperts, copies_to_fill, gaussian};
use crate::cuda::{self, CudaExperts, CudaLayer, Reader, Workspace, failure};
use crate::error::error;
use crate::{Activation, Batch, Element, PackedLayer, Result};

/// The work that `enqueue` puts on the stream, as a graph.
pub(crate) fn capture(stream: &Arc<CudaStream>, enqueue: impl FnOnce() -> Result<()>) -> Result<CudaGraph> {
    let failed = failure("capturing a graph");
    stream.begin_capture(CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).map_err(&failed)?;
    let enqueued = enqueue();
    let graph = stream.end_capture(CUgraphInstantiate_flags::CUDA_GRAPH_INSTANTIATE_FLAG_AUTO_FREE_ON_LAUNCH);
    enqueued?;
    graph.map_err(&failed)?.ok_or_else(|| error!(Device, "capturing a graph: nothing was captured"))
}

/// Gaussians on the GPU. Beyond a stretch they repeat, since drawing them would take longer than the timing.
pub(super) fn activations<T: DeviceRepr + Copy>(
    stream: &Arc<CudaStream>,
    count: usize,
    round: fn(f32) -> T,
) -> Result<CudaSlice<T>> {
    let stretch: Vec<T> = gaussian(count.min(100_003))?.into_iter().map(round).collect();
    let values = stretch.repeat(count.div_ceil(stretch.len().max(1)));
    stream.clone_htod(&values[..count]).map_err(failure("allocating"))
}

/// The GPU seconds that the work enqueued by `enqueue` takes.
///
/// The work is captured in a graph and timed on its second launch, as a server would run it, so the host's launch
/// overhead is left out.
pub(super) fn time_on_stream(stream: &Arc<CudaStream>, enqueue: impl FnOnce() -> Result<()>) -> Result<f64> {
    let (graph, failed) = (capture(stream, enqueue)?, failure("timing"));
    let launch = || {
        graph.launch()?;
        stream.record_event(Some(CUevent_flags::CU_EVENT_DEFAULT))
    };
    let (start, end) = (launch().map_err(&failed)?, launch().map_err(&failed)?);
    Ok(f64::from(start.elapsed_ms(&end).map_err(&failed)?) / 1e3)
}

/// Copies of one layer, or of one group, on a GPU, multiplied in turn so that L2 holds none of them.
pub struct CudaRotation {
    stream: Arc<CudaStream>,
    layers: Vec<CudaLayer>,
}

impl CudaRotation {
    /// Enough copies on GPU number `ordinal` to fill `bytes`.
    pub fn new(group: &[&PackedLayer], ordinal: usize, bytes: usize) -> Result<Self> {
        let stream = private_stream(ordinal)?;
        let each = group.iter().map(|layer| layer.as_bytes().len()).sum::<usize>().max(1);
        let (layout, image) = cuda::repack(group)?;
        let layers = (0..copies_to_fill(bytes, each)).map(|_| CudaLayer::from_image(&layout, &image, stream.context()));
        Ok(Self { layers: layers.collect::<Result<_>>()?, stream })
    }

    /// The stream that the work runs on.
    pub fn stream(&self) -> &Arc<CudaStream> {
        &self.stream
    }

    /// The first copy.
    pub fn layer(&self) -> &CudaLayer {
        &self.layers[0]
    }

    /// The mean seconds of a whole call on this type, over one call on each copy.
    pub fn pass<T: Element + DeviceRepr + ValidAsZeroBits>(&self, tokens: usize, round: fn(f32) -> T) -> Result<f64> {
        let (stream, first, failed) = (&self.stream, self.layer(), failure("allocating"));
        let mut workspace = Workspace::new(stream, first.plan(tokens)?.workspace_bytes())?;
        let x = activations(stream, tokens * first.in_features(), round)?;
        let mut y: CudaSlice<T> = stream.alloc_zeros(tokens * first.out_features()).map_err(&failed)?;
        let multiply =
            |layer: &CudaLayer| layer.matmul_in(stream, Batch::new(tokens), &x, None, &mut y, &mut workspace);
        let enqueue = || self.layers.iter().try_for_each(multiply);
        Ok(time_on_stream(stream, enqueue)? / self.layers.len() as f64)
    }

    /// The mean seconds of expanding a copy to f16.
    pub fn expand(&self) -> Result<f64> {
        let (stream, first) = (&self.stream, self.layer());
        let dense = stream.alloc_zeros::<half::f16>(first.out_features() * first.in_features());
        let mut dense = dense.map_err(failure("allocating"))?;
        let enqueue = || self.layers.iter().try_for_each(|layer| layer.dequantize(stream, &mut dense));
        Ok(time_on_stream(stream, enqueue)? / self.layers.len() as f64)
    }

    /// The seconds that a plain read of `bytes` takes.
    pub fn read(&self, bytes: usize) -> Result<f64> {
        time_of_read(&self.stream, bytes)
    }
}

/// The seconds that a plain read of `bytes` takes.
pub fn time_of_read(stream: &Arc<CudaStream>, bytes: usize) -> Result<f64> {
    let mut reader = Reader::new(stream)?;
    let data = stream.alloc_zeros::<u8>(bytes).map_err(failure("allocating"))?;
    time_on_stream(stream, || reader.read(&data))
}

/// A stream on GPU number `ordinal` whose work can be captured.
pub(crate) fn private_stream(ordinal: usize) -> Result<Arc<CudaStream>> {
    let context = cuda::context(ordinal)?;
    // SAFETY: this handle to the context is private, and everything made from it is used on the one stream.
    unsafe { context.disable_event_tracking() };
    context.new_stream().map_err(failure("making a stream"))
}

/// Copies of a set of experts on a GPU, called in turn.
pub struct CudaExpertRotation {
    typical: TypicalExperts,
    stream: Arc<CudaStream>,
    sets: Vec<CudaExperts>,
    bytes: usize,
}

impl CudaExpertRotation {
    /// Enough copies on GPU number `ordinal` to fill `bytes`.
    pub fn new(typical: TypicalExperts, ordinal: usize, bytes: usize) -> Result<Self> {
        let stream = private_stream(ordinal)?;
        let load = |_| CudaExperts::new(&typical.experts(), Activation::Silu, stream.context());
        let sets = (0..typical.copies(bytes)).map(load).collect::<Result<_>>()?;
        Ok(Self { typical, stream, sets, bytes })
    }

    /// The stream that the work runs on.
    pub fn stream(&self) -> &Arc<CudaStream> {
        &self.stream
    }

    /// The mean seconds of a whole call on this type, and the mean stored bytes that one reads, over enough calls to
    /// read as much as the copies were made for.
    pub fn pass<T: Element + DeviceRepr>(&mut self, tokens: usize, round: fn(f32) -> T) -> Result<(f64, usize)> {
        let (stream, first, failed) = (&self.stream, &self.sets[0], failure("allocating"));
        let (mut routes, mut read) = (Vec::new(), 0);
        while read < self.bytes && routes.len() < MOST_COPIES {
            let (ids, weights, bytes) = self.typical.routes(tokens)?;
            routes.push((stream.clone_htod(&ids).map_err(&failed)?, stream.clone_htod(&weights).map_err(&failed)?));
            read += bytes;
        }
        let mut workspace = Workspace::new(stream, first.workspace_bytes(tokens, routes[0].0.len() / tokens)?)?;
        let rows = || activations(stream, tokens * first.features(), round);
        let (x, mut y) = (rows()?, rows()?);
        let enqueue = || {
            let mut calls = self.sets.iter().cycle().zip(&routes);
            calls.try_for_each(|(set, (ids, weights))| {
                set.forward(stream, Batch::new(tokens), &x, (ids, weights), &mut y, &mut workspace)
            })
        };
        Ok((time_on_stream(stream, enqueue)? / routes.len() as f64, read / routes.len()))
    }
}
