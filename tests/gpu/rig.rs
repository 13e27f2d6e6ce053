//! A layer on the first GPU, with host-side conveniences.

use std::sync::Arc;

use cudarc::driver::{CudaSlice, CudaStream, DeviceRepr};
use watersic::cuda::{self, CudaLayer};
use watersic::{Element, PackedLayer};

pub struct Rig {
    pub layer: CudaLayer,
    pub stream: Arc<CudaStream>,
}

impl Rig {
    pub fn new(layer: &PackedLayer) -> Self {
        Self::on(0, layer)
    }

    pub fn on(ordinal: usize, layer: &PackedLayer) -> Self {
        let context = cuda::context(ordinal).unwrap();
        // SAFETY: each buffer of a rig is used on one stream.
        unsafe { context.disable_event_tracking() };
        Self { layer: CudaLayer::new(layer, &context).unwrap(), stream: context.new_stream().unwrap() }
    }

    /// Memory that nothing has written, so that the simulator catches any use of it.
    pub fn unwritten<T: DeviceRepr>(&self, len: usize) -> CudaSlice<T> {
        // SAFETY: the tests use only number types, for which any bits are a value.
        unsafe { self.stream.alloc(len.max(1)) }.unwrap()
    }

    /// The least workspace for the call, so that the simulator catches any overrun.
    pub fn workspace(&self, tokens: usize) -> CudaSlice<u8> {
        self.unwritten(self.layer.plan(tokens).unwrap().workspace_bytes())
    }

    pub fn product<X: Element + DeviceRepr, Y: Element + DeviceRepr>(&self, x: &[X], bias: Option<&[f32]>) -> Vec<Y> {
        let (stream, tokens) = (&self.stream, x.len() / self.layer.in_features());
        let (x, bias) = (stream.clone_htod(x).unwrap(), bias.map(|bias| stream.clone_htod(bias).unwrap()));
        let mut y = self.unwritten::<Y>(tokens * self.layer.out_features());
        self.layer
            .matmul(stream, &x, bias.as_ref().map(CudaSlice::as_view).as_ref(), &mut y, &mut self.workspace(tokens))
            .unwrap();
        self.download(&y)
    }

    pub fn download<T: DeviceRepr>(&self, buffer: &CudaSlice<T>) -> Vec<T> {
        let values = self.stream.clone_dtoh(buffer).unwrap();
        self.stream.synchronize().unwrap();
        values
    }
}
